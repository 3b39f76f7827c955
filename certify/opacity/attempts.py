"""The attempts at proving one piece of the secret starts opaque, and the order in which effort brings them in."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np

from certify.budget import Budget, NoProof
from certify.checker.certificate import Branch
from certify.checker.formulas import Atom
from certify.numeric import spectral_radius
from certify.opacity import relations
from certify.opacity.planner import Planner
from certify.opacity.plans import Plan, Strategy, Target, Values
from certify.opacity.regions import Region
from certify.opacity.tubes import Grade, tube
from certify.propagation import reachable

Suits = Callable[[Plan], bool]
_STAGES = (48, 128, 256, 512)
_BARRIER_STATES = 12


@dataclass(frozen=True)
class Wishes:
    """What the user asked for, if anything."""

    form: str | None = None
    degree: int | None = None


@dataclass(frozen=True)
class Attempt:
    key: tuple[object, ...]
    """Equal for attempts that would do the same work."""
    words: str
    run: Callable[[Target, Budget], Strategy]


@dataclass
class Attempts:
    planner: Planner
    wishes: Wishes
    _ellipsoid: tuple[Atom, ...] | None = None

    @property
    def region(self) -> Region:
        return self.planner.region

    @cached_property
    def _reach(self) -> tuple[Atom, ...]:
        return reachable(self.region.system, self.region.piece, self.region.budget)

    @cached_property
    def _turns(self) -> bool:
        """Whether the model is stable only thanks to signs that a box forgets, as a damped oscillator is."""
        slopes = self.region.system.linearised(self.region.centre)[0]
        return spectral_radius(slopes) < 1 < spectral_radius(np.abs(slopes)) - 1e-9

    def _round_reach(self, budget: Budget) -> tuple[Atom, ...]:
        from certify.opacity.ellipsoids import ellipsoid

        if self._ellipsoid is None:
            self._ellipsoid = ellipsoid(self.region, *self.planner.extremes(), budget)
        return self._ellipsoid

    def at(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        """Cheapest first. A linear model often has an exact relation, which is also the easiest proof to read."""
        families = [("boxes", self._tubes), ("relation", self._relations), ("barrier", self._barriers)]
        if self.region.system.linear and len(self.region.system.states) <= 8:
            families[:2] = reversed(families[:2])
        if len(self.region.system.states) <= _BARRIER_STATES and self._turns:
            families.sort(key=lambda family: family[0] == "boxes")
        wanted = "barrier" if self.wishes.form in ("stationary", "staged") else self.wishes.form
        wanted = wanted or ("barrier" if self.wishes.degree else None)
        for name, family in families:
            if wanted in (None, name):
                yield from family(effort, target, budget)

    def _relations(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        def run(decoy: Region, fixed: Values, margins: bool, target: Target, budget: Budget) -> Strategy:
            return relations.relation(self.region, decoy, self._reach, fixed, target, margins)

        count = len(self.region.system.states)
        if count > (relations.MAX_STATES if effort else relations.DENSE):
            return
        tries = 4 * 4**effort if count <= relations.DENSE else 2
        for decoy in self.planner.decoys:
            strict = any(isinstance(atom, Atom) and atom.relation == ">" for atom in decoy.piece)
            for k, fixed in enumerate(islice(relations.fixings(self.region, decoy), tries)):
                for margins in (True, False) if strict and fixed else (True,):
                    yield Attempt((decoy, k, margins), "an affine relation", partial(run, decoy, fixed, margins))

    def _tubes(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        def run(plan: Plan, grade: Grade, target: Target, budget: Budget) -> Strategy:
            return tube(self.region, plan, self.planner.duties_of(plan.policy, budget), target, grade, budget)

        for grade, tries, suits in self._ladder(effort, target, budget):
            for plan in islice(filter(suits, self.planner.plans(effort, target, budget)), tries):
                # The tests of a policy with cases are lost on a box alone.
                fitting = grade if _plain(plan) else Grade(_stages(effort) // 4, strength=1)
                key = "tube", id(plan.start), plan.policy, fitting
                yield Attempt(key, "boxes on the error", partial(run, plan, fitting))

    def _ladder(self, effort: int, target: Target, budget: Budget) -> Iterator[tuple[Grade, int, Suits | None]]:
        """Each grade of boxes, with how many plans may have it, and which."""
        system, stages = self.region.system, _stages(effort)
        count, curved = len(system.states), bool(system.lifting.calls)
        opening = target.fixed and effort == 0 and count <= 8
        first = next(self.planner.plans(0, target, budget), None) if opening else None
        escapes = first is not None and self.planner.duties_of(first.policy, budget).open
        if escapes and not curved:
            # If the first policy may let the decoy out of X, another may well do without stages.
            yield Grade(2), 6, None
        yield Grade(stages), 2 + 4 * effort if count <= 8 else 1 + effort, None
        if escapes and system.linear:
            # A decoy that shrinks towards the middle of X has room that grows where it is needed, at the edge.
            yield Grade(stages), 3, lambda plan: bool(plan.policy.ratios)
        if count <= 4 and system.totals:
            yield Grade(stages, strength=1, totals=True), 1 + effort, _plain
        if count <= 4 and not system.linear:
            yield Grade(stages // 2, depth=8), effort + 2 * curved, _plain
        if effort and count <= 4:
            yield Grade(stages // 4, strength=1), 3 * effort, None

    def _barriers(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        from certify.opacity.barriers import Shape, TooWide, barrier

        def run(plan: Plan, shape: Shape, target: Target, budget: Budget) -> Strategy:
            reach = self._reach if shape.with_states or self.wishes.form != "stationary" else ()
            duties, system = self.planner.duties_of(plan.policy, budget), self.region.system
            if self.wishes.form != "stationary" and self._turns and (duties.open or not system.linear):
                reach += self._round_reach(budget)
            try:
                return barrier(self.region, plan, duties, reach, shape, target, budget)
            except TooWide as wide:
                # Alternate: the barrier that fell short suggests a policy for the next effort.
                if shape == Shape(degree):
                    self.planner.learn(wide.hessian, effort + 1)
                raise

        count, form, degree = len(self.region.system.states), self.wishes.form, self.wishes.degree or 2
        if count > _BARRIER_STATES:
            if form:
                raise NoProof(f"a barrier in {count} states would need too large a program")
            return
        effort -= count > 3 and not (
            form or self._turns
        )  # A larger program waits for the boxes to have had a second chance.
        higher = self.wishes.degree or 4
        ladder = [
            [Shape(degree)],
            [Shape(degree, 6), Shape(degree, with_states=True)],
            [Shape(degree, 24), Shape(degree, 8, True), Shape(degree, 6, margin=1e-3)],
            [Shape(higher, margin=1e-4), Shape(degree, 64)],
            [Shape(higher, with_states=True, margin=1e-4)],
        ]
        for level, shapes in enumerate(ladder[: effort + 1]):
            for shape in shapes:
                if (form != "stationary" or not shape.stages) and (form != "staged" or shape.stages):
                    for plan in islice(self.planner.dutiful_first(effort, target, budget), 2 + 2 * (effort - level)):
                        key = "barrier", id(plan.start), plan.policy, shape
                        yield Attempt(key, "a polynomial barrier", partial(run, plan, shape))


def _stages(effort: int) -> int:
    return _STAGES[min(effort, len(_STAGES) - 1)]


def _plain(plan: Plan) -> bool:
    return not isinstance(plan.policy.tree, Branch)
