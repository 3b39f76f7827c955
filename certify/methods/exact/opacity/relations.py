"""Opacity by an affine relation: x' = M x + c at every step, under u' = L x + N u + k.

In a nonlinear model the images of enough variables are first fixed: to themselves, their mirror images or a scaling.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice, product

from flint import fmpq

from certify.checker.certificate import Mode, Move
from certify.checker.exact.formulas import AllOf, Atom
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import atoms_of, conjuncts
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local
from certify.sets.regions import StartRegion
from certify.solvers.sos import Unknown
from certify.strategies.images import ImageProgram
from certify.strategies.plans import PieceArgument, Target, Values
from opacity_model.trusted.polynomials import Poly

MAX_STATES = 40
DENSE = 14  # States. Beyond this, M and N are diagonal.


def fixings(secret: StartRegion, decoy: StartRegion) -> Iterator[Values]:
    """Ways to fix the variables that the model is not affine in, the likeliest first."""
    system = secret.system
    scalings = {
        b / a
        for name in system.states
        for a, b in zip(secret.hull[name], decoy.hull[name], strict=True)
        if a and b and 0 < b / a < 1 and (b / a).height_bits() < 32
    }
    factors = [fmpq(1), fmpq(-1), *sorted(scalings, reverse=True)[:2]]
    factors += [factor**2 for factor in factors[2:3]]
    choices: list[tuple[int, int, dict[str, fmpq]]] = []
    for cover in _covers(system):
        names = sorted(cover)
        picks = [(factor,) * len(names) for factor in factors] + list(islice(product(factors, repeat=len(names)), 64))
        for rank, pick in enumerate(dict.fromkeys(picks)):
            choices.append((rank, len(choices), dict(zip(names, pick, strict=True))))
    for _, _, choice in sorted(choices):
        yield {name: _scaled(system, name, factor) for name, factor in choice.items()}


def _scaled(system: PolynomialModel, name: str, factor: fmpq) -> Poly:
    low, high = system.range(name)
    if factor == -1 and low is not None and high is not None:
        return -Poly.var(name) + low + high
    return Poly.var(name) * factor


def _covers(system: PolynomialModel) -> list[frozenset[str]]:
    """Small sets of variables without which each monomial of the model has at most one variable left."""
    polys = [*system.following.values(), *system.outputs]
    forced = set()
    for formula in conjuncts(system.in_x(system.x)) + conjuncts(system.in_u(system.u)):
        if isinstance(formula, Atom):
            polys.append(formula.poly)
        else:
            forced |= system.base(*(atom.poly for atom in atoms_of(formula)))
    forced |= system.base(*(Poly.var(name) for poly in polys for name in poly.variables if "#" in name))
    covers = [frozenset(forced)]
    for m in sorted({m for poly in polys for m in poly.terms if len(m) > 1}):
        grown = []
        for cover in covers:
            left = [name for name in m if name not in cover and "#" not in name]
            keepers = [name for name in left if left.count(name) == 1] or [""]
            grown += [cover | (set(left) - {keeper}) for keeper in keepers]
        covers = sorted(set(grown), key=lambda cover: (len(cover), sorted(cover)))[:4]
    return covers


def relation(
    secret: StartRegion, decoy: StartRegion, reach: Sequence[Atom], fixed: Values, target: Target, margins: bool
) -> PieceArgument:
    """`reach` holds every secret run. Without `margins`, a strict inequality is left to the secret's own strictness."""
    system, program = secret.system, ImageProgram(secret.system)
    lifting, every = system.lifting, [*system.x.values(), *system.u.values()]
    know = Knowledge(lifting, system.in_x(system.x), *reach)
    anywhere = Local(know, list(system.x.values()), proving=False)
    know = Knowledge(lifting, system.in_x(system.x), *reach, system.in_u(system.u), system.in_x(system.following))
    stepping = Local(know, every + list(system.following.values()), proving=False)
    starting = Local(secret.knowledge(), list(system.x.values()), proving=False)

    def template(name: str, sources: Sequence[str]) -> Unknown | Poly:
        return (
            fixed[name] if name in fixed else program.affine(name, sources if len(system.states) <= DENSE else [name])
        )

    states = {name: template(name, system.states) for name in system.states}
    inputs = {name: template(name, system.states + system.inputs) for name in system.inputs}
    program.step(states | inputs, states, stepping)
    program.keep(system.in_x(system.x), states, anywhere)
    program.keep(system.in_u(system.u), inputs, stepping)
    anchor = None if decoy.flat else next(iter(decoy.nearest(secret.centre, 1)), None)
    program.keep(AllOf(tuple(decoy.faces(anchor))), states, starting, decoy.margin if margins else None)
    program.stay_close(states, anywhere)

    delta = target.delta(program.least_squared_gap("no such relation holds"))
    start, policy = program.solved(states), program.solved(inputs)
    invariant = (*(Atom(system.x_hat[name] - start[name], "==") for name in system.states), *reach)
    words = "an affine relation between the secret run and its decoy"
    return PieceArgument(start, (Mode(invariant, Move(policy, 0)),), delta, words)
