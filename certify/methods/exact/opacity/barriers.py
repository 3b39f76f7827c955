"""Opacity by polynomial barriers, found by sums of squares for a given start map and policy.

B_0 <= 0 at the starts,  B_t >= gap^2 - delta^2,  B_t+1(next) <= B_t,  and for the last, B(next) <= lambda B
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from flint import fmpq

from certify.checker.certificate import Mode, Move, hat, leaves
from certify.checker.exact.formulas import Atom
from certify.checker.exact.system import pair
from certify.failures import NoProof
from certify.methods.exact.opacity.constraints import Constraints
from certify.polynomials.numeric import Array, Function, decimal, real, spectral_radius
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local, norm
from certify.proving.squares import require
from certify.sets.pieces import graft
from certify.sets.regions import StartRegion
from certify.solvers.sos import Program, Unknown, monomials
from certify.strategies.plans import PieceArgument, SimulatedStrategy, Target, Template
from opacity_model.floating.evaluation import jacobian
from opacity_model.trusted.polynomials import Poly

_ONE = Poly.const(1)
_LEAST_STEEPNESS = Poly.const(fmpq(1, 100))
_MARGIN = Poly.const(fmpq(1, 100_000))  # What the conditions keep to spare while delta is minimised.
_ROOM = 4  # The barrier's level set must fit in this many times the simulated errors.


def barrier(
    region: StartRegion,
    plan: SimulatedStrategy,
    constraints: Constraints,
    reach: Sequence[Atom],
    template: Template,
    target: Target,
) -> PieceArgument:
    """`reach` holds every secret run, and becomes part of each invariant."""
    synthesis = _Synthesis(region, plan, constraints, reach, template)
    lambdas, barriers, gap = synthesis.lambdas(), None, target.goal**2
    if target.fixed:
        # With delta given, ask for the widest margin, which the solver's errors and the rounding then cannot eat.
        barriers = next((found[1] for rate in lambdas if (found := synthesis.solve(rate, gap))), None)
        if barriers is None and template != Template():
            raise synthesis.failure()
    if barriers is None:
        squared, barriers = _tightest(synthesis, lambdas, max(real(target.goal), plan.gap * 1.002) ** 2)
        gap = decimal(squared, 9)
    last = len(barriers) - 1
    system = region.system
    equal = [Atom(system.x_hat[name] - system.x[name], "==") for name in system.public_states]
    modes = tuple(
        Mode((Atom(-b), *reach, *equal), graft(plan.policy.values, partial(Move, mode=min(k + 1, last))))
        for k, b in enumerate(barriers)
    )
    staged = f" in {last + 1} stages" if last else ""
    words = f"a barrier of degree {template.degree}{staged}, under {plan.policy.words}"
    return PieceArgument(plan.start, modes, target.delta(gap), words)


def lambdas_for(slopes: Array) -> list[fmpq]:
    """Between the rate at which a linear step with these slopes shrinks a quadratic, and 1."""
    slack = 1 - min(spectral_radius(slopes), 0.99) ** 2
    return [1 - decimal(slack * share, 2) for share in (0.5, 0.15, 0.85, 0.03)]


def _tightest(synthesis: _Synthesis, lambdas: Sequence[fmpq], enough: float) -> tuple[float, list[Poly]]:
    found = []
    for rate in lambdas:
        if result := synthesis.solve(rate, None):
            found.append(result)
            if result[0] <= enough:
                break
    if not found:
        raise synthesis.failure()
    return min(found, key=lambda result: result[0])


class _Synthesis:
    def __init__(
        self,
        region: StartRegion,
        plan: SimulatedStrategy,
        constraints: Constraints,
        reach: Sequence[Atom],
        template: Template,
    ) -> None:
        self.system = system = region.system
        self.plan, self.constraints, self.template = plan, constraints, template
        self.names = constraints.relevant(system)
        largest = max(plan.errors[name] / system.units[name] for name in self.names) or 1e-3
        self.forms: dict[str, Poly] = {}
        for name in self.names:
            radius = decimal(_ROOM * max(plan.errors[name], 0.05 * largest * system.units[name]), 1)
            self.forms[hat(name)] = (system.x_hat[name] - system.x[name]) * (1 / radius)
        room = [Atom(side + 1) for form in self.forms.values() for side in (form, -form)]
        self.know = Knowledge(system.lifting, system.in_x(system.x), *reach, system.in_u(system.u), *room)
        for name in self.names if template.with_states else ():
            low, high = self.know.box(name)
            if low is not None and high is not None and low < high:
                centre, radius = decimal(real(low + high) / 2, 4), decimal(real(high - low) / 2, 2)
                self.forms[name] = (system.x[name] - centre) * (1 / radius)
        # What the invariant of the secret run and the room for the errors settle between them, the barrier need not.
        self._open = [one for one in constraints.open if not replace(constraints, open=[one]).met([*reach, *room])]
        self.centre = region.centre
        ((_, self._arrival),) = leaves(constraints.arrival)  # A policy with cases gets no barrier.
        self._answered = False
        self.start = Local(region.knowledge(), list(system.x.values()), proving=False)
        self.unit = decimal(max(plan.gap, 1e-9), 2) ** 2

    def failure(self) -> NoProof:
        """A solver's answer proves nothing, and another policy might have a barrier: so never say there is none."""
        if self._answered:
            return NoProof(f"none of degree {self.template.degree} was found")
        return NoProof(f"the solver gave no solution for one of degree {self.template.degree}")

    def lambdas(self) -> list[fmpq]:
        """For the error's step, linearised."""
        system, arrival = self.system, self._arrival
        names = [*map(hat, system.states), *system.states, *system.inputs]
        answer = Function([arrival[hat(name)] for name in self.names], names, system.lifting)
        point = np.concatenate([self.centre, self.centre, system.input_centre])
        slopes = jacobian(answer, point, system.unit_array([*system.states * 2, *system.inputs]))
        return lambdas_for(slopes[:, [system.states.index(name) for name in self.names]])

    def solve(self, rate: fmpq, squared_delta: fmpq | None) -> tuple[float, list[Poly]] | None:
        """Barriers for a delta^2, or for the least one, where the last of them obeys B(next) <= rate B."""
        system, know, program = self.system, self.know, Program()
        if squared_delta is None:
            margin, level = Unknown({None: _MARGIN}), program.number()
        else:
            margin, level = (
                program.number(),
                Unknown({None: Poly.const(min(squared_delta / self.unit, fmpq(_ROOM**2)))}),
            )
        basis = monomials(self.forms, self.template.degree)
        horizon = system.model.horizon
        stages = self.template.stages if horizon is None else min(self.template.stages, horizon)
        ends = stages == horizon  # Then no step leaves the last barrier.
        chain = [program.polynomial(basis) for _ in range(stages + 1)]
        first = self.start.place(chain[0], self.forms, pair(system.x, self.plan.start))
        require(program, self.start, -first - margin, everything=True)
        squares = [square * (1 / self.unit) for square in system.squared_gaps]
        box = [_ONE - Poly.var(v) * Poly.var(v) for v in self.forms if not v.endswith("'")]
        with know.assuming():
            local = Local(know, [*squares, *self.forms.values()], proving=False)
            for b in chain:
                for square in squares:
                    require(program, local, local.place(b, self.forms, {}) + level - local.convert(square) - margin)
                # Everywhere, and not just in the room that the other conditions assume: so B <= 0 stays in it.
                steepness = program.number()
                program.nonnegative(steepness - _LEAST_STEEPNESS)
                for v in map(hat, self.names):
                    program.nonnegative(b - steepness * (Poly.var(v) ** (self.template.degree // 2 * 2) - 1), box)
        arrival = self._arrival
        with know.assuming():
            images = [form.substitute(arrival) for form in self.forms.values()]
            local = Local(know, [*images, *self.forms.values()], proving=False)
            for k, b in enumerate(chain[:-1] if ends else chain):
                now = local.place(b, self.forms, {}) * Poly.const(rate if b is chain[-1] else 1)
                following = local.place(chain[min(k + 1, len(chain) - 1)], self.forms, arrival)
                require(program, local, now - following - margin)
        self._constraints(program, chain[:-1] if ends else chain, margin)
        solution = program.minimise(level) if squared_delta is None else program.minimise(-margin, accuracy=1e-4)
        self._answered |= solution is not None
        if solution is None or solution.number(level) > 1e4 or solution.number(margin) < 1e-7:
            return None
        grain = solution.number(margin) * 1e-4
        barriers = [solution.rounded(b, grain).substitute(self.forms) for b in chain]
        return solution.number(level) * real(self.unit), barriers

    def _constraints(self, program: Program, chain: list[Unknown], margin: Unknown) -> None:
        """B + weight * constraint > 0, so that the constraint holds wherever B <= 0."""
        system, know = self.system, self.know
        for constraint in self._open:
            if not isinstance(constraint, Atom) or constraint.relation == "==":
                raise NoProof("a barrier cannot keep the decoy in a union or on an equation")
            with know.assuming(system.in_x(system.x_hat), system.in_x(system.following)):
                local = Local(know, [constraint.poly, *self.forms.values()], proving=False)
                wanted = local.convert(constraint.poly)
                for b in chain:
                    weight = program.number()
                    program.nonnegative(weight)
                    kept = local.place(b, self.forms, {}) + weight * (wanted * (1 / norm(wanted)))
                    require(program, local, kept - margin, everything=True)
