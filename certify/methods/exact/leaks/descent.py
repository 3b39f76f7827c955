"""A leak by descent: one polynomial V of the pair, which falls at each step while the decoy stays close."""

from __future__ import annotations

from fractions import Fraction

from flint import fmpq

from certify.checker.certificate import Certificate, LeakByDescent, hat
from certify.checker.exact.formulas import Atom, Formula
from certify.checker.exact.system import pair
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import decimal
from certify.proving.boxes import highest, upper_bound
from certify.proving.knowledge import Knowledge, finite
from certify.proving.local import Local, scaling
from certify.proving.search import certify
from certify.proving.squares import require
from certify.sets.pieces import pieces
from certify.sets.propagation import Flow, sides, upper_bounds
from certify.solvers.sos import Program, monomials
from opacity_model.runs import Run
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly


def prove_descent(system: PolynomialModel, witness: Run, delta: Fraction, degree: int) -> Certificate:
    """The secret run starts where the witness does, and holds one of the witness's inputs."""
    if system.model.horizon is not None:
        raise NoProof("a leak by descent does not say when the last decoy is lost, so it cannot keep to a horizon")
    failure = NoProof("the witness has no input to hold")
    held = dict.fromkeys([*witness.inputs[:1], *witness.inputs[-1:]] or [tuple(map(Fraction, system.input_centre))])
    for inputs in held:
        policy = {name: Poly.const(rational(value)) for name, value in zip(system.inputs, inputs, strict=True)}
        try:
            argument = _descent(system, witness.start, policy, rational(delta), degree)
            return certify(system.model, argument, delta)
        except NoProof as error:
            failure = error
    raise failure


def _descent(
    system: PolynomialModel, start: tuple[Fraction, ...], policy: dict[str, Poly], delta: fmpq, degree: int
) -> LeakByDescent:
    """V <= 0 at the starts, and V - V(next) >= 1 + a multiple of V on close pairs in a box that steps keep."""
    lifting, x, x_hat = system.lifting, system.x, system.x_hat
    first = {name: Poly.const(rational(value)) for name, value in zip(system.states, start, strict=True)}
    secret, decoy = system.step(x, policy), system.step(x_hat, system.u_hat)
    arrival = pair(secret, decoy)

    def close(a: dict[str, Poly], b: dict[str, Poly]) -> Formula:
        return system.close(a, b, delta, sides=True)

    starts = [
        Knowledge(lifting, *piece, close(first, x_hat))
        for piece in pieces(lifting, system.holds(system.model.decoy_starts, x_hat))
    ]
    public = system.same_inputs(policy, system.u_hat)
    know = Knowledge(lifting, system.in_x(x), system.in_x(x_hat), system.in_u(system.u_hat), public)
    flow = Flow(system, know, sides([*x.values(), *x_hat.values()]), arrival)
    seeds = [upper_bounds(facts, [form.substitute(first) for form in flow.forms], 2) for facts in starts]
    possible = [seed for seed in seeds if seed is not None]
    if not possible:
        return LeakByDescent(start, policy, Poly.const(1), (), fmpq(1), fmpq(0))
    box: tuple[Atom, ...] = flow.atoms(flow.close(flow.capped([highest(*c) for c in zip(*possible, strict=True)])))

    with know.assuming(*box):
        if loose := [name for name in x if not (finite(know.box(name)) and finite(know.box(hat(name))))]:
            raise NoProof(f"descent needs bounded states, and {loose[0]} has no bound")
        forms = scaling(know, dict.fromkeys([*x, *map(hat, x)], 1.0))
        program = Program()
        barrier, fall = program.bounded(monomials(forms, degree)), program.number()
        program.nonnegative(-fall + Poly.const(1))
        for facts, seed in zip(starts, seeds, strict=True):
            if seed is not None:
                local = Local(facts, list(x_hat.values()), proving=False)
                require(program, local, -local.place(barrier, forms, first) - fall, everything=True)
        with know.assuming(close(x, x_hat), system.in_x(decoy), close(secret, decoy)):
            local = Local(know, [*arrival.values(), *map(Poly.var, arrival)], proving=False)
            drop = local.place(barrier, forms, {}) - local.place(barrier, forms, arrival)
            require(program, local, drop - fall, everything=True)
        solution = program.minimise(-fall)
        if solution is None or solution.number(fall) < 1e-6:
            raise NoProof(f"no V of degree {degree} was found that falls at every step")
        found = solution.rounded(barrier, solution.number(fall) * 1e-3).substitute(forms)
        floor = upper_bound(know, -found)
    if floor is None:
        raise NoProof("no lower bound on V was found")
    return LeakByDescent(start, policy, found, box, decimal(solution.number(fall) / 2, 2), -fmpq(floor.ceil()) - 1)
