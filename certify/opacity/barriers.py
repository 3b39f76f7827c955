"""Opacity by polynomial barriers, found by sums of squares for a given start map and policy.

B_0 <= 0 at the starts,  B_t >= gap^2 - delta^2,  B_t+1(next) <= B_t,  and for the last, B(next) <= lambda B
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq

from certify.budget import Budget, NoProof
from certify.checker.certificate import Mode, hat
from certify.checker.formulas import Atom
from certify.checker.system import pair
from certify.numeric import Array, decimal, real
from certify.opacity.duties import Duties
from certify.opacity.plans import Plan, Strategy, Target
from certify.opacity.regions import Region
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local, norm
from certify.proving.squares import require
from certify.solvers.sos import Program, Unknown, monomials
from opacity_model.polynomials import Poly

MAX_STATES = 12
_ONE = Poly.const(1)
_RATES = (fmpq(49, 50), fmpq(9, 10), fmpq(199, 200), fmpq(7, 10), fmpq(1999, 2000), fmpq(2, 5))
_ROOM = 4  # The barrier's level set must fit in this many times the simulated errors.


@dataclass(frozen=True)
class Shape:
    degree: int = 2
    stages: int = 0
    with_states: bool = False
    """Whether B may depend on x as well as on the error."""
    margin: float = 1e-5


class TooWide(NoProof):
    """There is a barrier, but for a larger delta. `hessian` is its quadratic part in the errors."""

    def __init__(self, message: str, hessian: Array) -> None:
        super().__init__(message)
        self.hessian = hessian


def barrier(
    region: Region, plan: Plan, duties: Duties, reach: Sequence[Atom], shape: Shape, target: Target, budget: Budget
) -> Strategy:
    """`reach` holds every secret run, and becomes part of each invariant."""
    synthesis = _Synthesis(region, plan, duties, reach, shape, budget)
    found: list[tuple[float, list[Poly]]] = []
    for rate in _RATES:
        result = synthesis.solve(rate)
        if result is not None:
            found.append(result)
            if result[0] <= max(real(target.goal), plan.gap * 1.002) ** 2:
                break
    if not found:
        raise NoProof(f"there is none of degree {shape.degree}")
    squared, barriers = min(found, key=lambda result: result[0])
    if not target.admits(gap := decimal(squared, 9)):
        raise TooWide(
            f"the best of degree {shape.degree} needs delta = {squared**0.5:.4g}", synthesis.hessian(barriers[-1])
        )
    last = len(barriers) - 1
    modes = tuple(Mode((Atom(-b), *reach), plan.policy.moves(min(k + 1, last))) for k, b in enumerate(barriers))
    staged = f" in {last + 1} stages" if last else ""
    words = f"a barrier of degree {shape.degree}{staged}, under {plan.policy.words}"
    return Strategy(plan.start, modes, target.delta(gap), words)


class _Synthesis:
    def __init__(
        self, region: Region, plan: Plan, duties: Duties, reach: Sequence[Atom], shape: Shape, budget: Budget
    ) -> None:
        self.setting = setting = region.setting
        self.plan, self.duties, self.shape, self.budget = plan, duties, shape, budget
        self.names = duties.relevant(setting)
        largest = max(plan.errors[name] / setting.units[name] for name in self.names) or 1e-3
        self.forms: dict[str, Poly] = {}
        for name in self.names:
            reach_of = decimal(max(plan.errors[name], 0.05 * largest * setting.units[name]), 1)
            self.forms[hat(name)] = (setting.x_hat[name] - setting.x[name]) * (1 / reach_of)
        room = [Atom(side + _ROOM) for form in self.forms.values() for side in (form, -form)]
        self.know = Knowledge(setting.lifting, setting.in_x(setting.x), *reach, setting.in_u(setting.u), *room)
        for name in self.names if shape.with_states else ():
            low, high = self.know.box(name)
            if low is not None and high is not None and low < high:
                centre, radius = decimal(real(low + high) / 2, 4), decimal(real(high - low) / 2, 2)
                self.forms[name] = (setting.x[name] - centre) * (1 / radius)
        self.start = Local(region.knowledge(), list(setting.x.values()), proving=False)
        self.unit = decimal(max(plan.gap, 1e-9), 2) ** 2

    def _at(self, b: Unknown, local: Local, values: dict[str, Poly]) -> Unknown:
        return b.substitute({v: local.convert(form.substitute(values)) for v, form in self.forms.items()})

    def solve(self, rate: fmpq) -> tuple[float, list[Poly]] | None:
        """The least delta^2, and its barriers, if the last may shrink by no more than `rate` at a step."""
        setting, know, program = self.setting, self.know, Program(self.budget)
        margin = Poly.const(decimal(self.shape.margin, 1))
        basis = monomials(self.forms, self.shape.degree)
        chain = [program.polynomial(basis) for _ in range(self.shape.stages + 1)]
        level = program.number()
        require(program, self.start, -self._at(chain[0], self.start, pair(setting.x, self.plan.start)) - margin, True)
        squared = Poly.sum(gap * gap for gap in setting.gaps) * (1 / self.unit)
        box = [_ONE - Poly.var(v) * Poly.var(v) for v in self.forms if not v.endswith("'")]
        with know.assuming():
            local = Local(know, [squared, *self.forms.values()], proving=False)
            for b in chain:
                require(program, local, self._at(b, local, {}) + level - local.convert(squared) - margin)
                # Everywhere, and not just in the room that the other conditions assume: so B <= 0 stays in it.
                steepness = program.number()
                program.nonnegative(steepness - margin * 10)
                for v in map(hat, self.names):
                    program.nonnegative(b - steepness * (Poly.var(v) * Poly.var(v) - _ROOM**2), box)
        for case in self.duties.cases:
            with know.assuming(*case.conditions):
                images = [form.substitute(case.arrival) for form in self.forms.values()]
                local = Local(know, [*images, *self.forms.values()], proving=False)
                for k, b in enumerate(chain):
                    now = self._at(b, local, {}) * Poly.const(rate if b is chain[-1] else 1)
                    following = self._at(chain[min(k + 1, len(chain) - 1)], local, dict(case.arrival))
                    require(program, local, now - following - margin)
        self._duties(program, chain, margin)
        if (solution := program.minimise(level)) is None or solution.number(level) > 1e4:
            return None
        grain = self.shape.margin * 1e-3
        rounded = [{m: decimal(round(c / grain) * grain, 9) for m, c in solution.terms(b).items()} for b in chain]
        return solution.number(level) * real(self.unit), [Poly(terms).substitute(self.forms) for terms in rounded]

    def _duties(self, program: Program, chain: list[Unknown], margin: Poly) -> None:
        """B + weight * duty > 0, so that the duty holds wherever B <= 0."""
        setting, know = self.setting, self.know
        for case, duty in self.duties.open:
            if not isinstance(duty, Atom) or duty.relation == "==":
                raise NoProof("a barrier cannot keep the decoy in a union or on an equation")
            with know.assuming(*case.conditions, setting.in_x(setting.x_hat), setting.in_x(setting.following)):
                local = Local(know, [duty.poly, *self.forms.values()], proving=False)
                wanted = local.convert(duty.poly)
                for b in chain:
                    weight = program.number()
                    program.nonnegative(weight)
                    require(
                        program, local, self._at(b, local, {}) + weight * (wanted * (1 / norm(wanted))) - margin, True
                    )

    def hessian(self, b: Poly) -> Array:
        names = [hat(name) for name in self.setting.states]
        half = np.array([[real(b.terms.get(tuple(sorted((v, w))), fmpq(0))) for v in names] for w in names])
        return half + np.diag(np.diag(half))
