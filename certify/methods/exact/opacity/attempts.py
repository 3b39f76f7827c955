"""The attempts at proving one piece of the secret starts opaque, as a table in the order in which they are made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from certify.checker.exact.formulas import Atom
from certify.failures import NoProof
from certify.methods.exact.opacity import relations
from certify.methods.exact.opacity.boxes import BoxSettings, boxes
from certify.methods.exact.opacity.planner import Planner
from certify.polynomials.numeric import spectral_radius
from certify.sets.propagation import reachable
from certify.sets.regions import StartRegion
from certify.strategies.plans import PieceArgument, SimulatedStrategy, Target, Template, Values

_BARRIER_STATES = 12  # Beyond this, the semidefinite program takes minutes.
_QUICK_BARRIER_STATES = 3  # Beyond this it takes seconds, so it waits a round unless boxes are hopeless.
_MOST_DOUBLINGS = 3  # The stages of boxes double with each effort, this many times.


@dataclass(frozen=True)
class Row:
    method: BoxSettings | Template | None
    """None is an affine relation."""
    effort: int = 0
    """The first effort at which it is tried."""
    plans: int = 2
    """How many start maps and policies it gets at that effort. Each later effort adds as many again."""
    most_states: float = math.inf
    only_if: str | None = None
    """A property of the model: see `Attempts._has`."""


# Cheapest first. An attempt that an earlier row has made is not made again.
ORDER = (
    # A linear model often has an exact relation, which is tight and the easiest proof to read.
    Row(None, most_states=8, only_if="linear"),
    # Boxes on a rotating error grow for ever, so a barrier goes before them.
    Row(Template(), most_states=_BARRIER_STATES, only_if="rotates"),
    # If the first policy may let the decoy out of X, another may well do without stages.
    Row(BoxSettings(stages=2), plans=6, most_states=8, only_if="leaves X"),
    # Plain boxes are tight for a monotone model, and are all that a large one can afford.
    Row(BoxSettings(), plans=3, most_states=8),
    Row(BoxSettings(), plans=1),
    # A flow from one state to another cancels in their total.
    Row(BoxSettings(strength=1, totals=True), plans=1, most_states=4, only_if="has totals"),
    # Bisection and guessed boxes serve where a slope is unbounded, or is exactly 1.
    Row(BoxSettings(stages=24, depth=8), most_states=4, only_if="nonlinear"),
    # A linear program for each bound sees how the sides of a box are linked, as by the test of a jump.
    Row(BoxSettings(stages=16, strength=1), effort=1, plans=3, most_states=4),
    # A nonlinear model has a relation only by a symmetry.
    Row(None, most_states=relations.DENSE),
    Row(None, effort=1, most_states=relations.MAX_STATES),
    # Barriers, by the size of their programs.
    Row(Template()),
    Row(Template(stages=6), effort=1),
    Row(Template(with_states=True), effort=1),
    Row(Template(stages=24), effort=2),
)


@dataclass(frozen=True)
class Restrictions:
    """The form and the degree of proof that the user asked for, if any."""

    form: str | None = None
    degree: int | None = None

    def allow(self, method: BoxSettings | Template | None) -> bool:
        if isinstance(method, Template):
            return self.form in (None, "staged" if method.stages else "stationary")
        own = "relation" if method is None else "boxes"
        return self.form == own or (self.form is None and self.degree is None)


@dataclass(frozen=True)
class Recipe:
    key: tuple[object, ...]
    """Equal for attempts that would do the same work."""
    words: str
    run: Callable[[Target], PieceArgument]


@dataclass
class Attempts:
    region: StartRegion
    planner: Planner
    restrictions: Restrictions
    _ellipsoid: tuple[Atom, ...] | None = None

    def at(self, effort: int, target: Target) -> Iterator[Recipe]:
        count = len(self.region.system.states)
        for row in ORDER:
            rounds = 1 + effort - row.effort
            if rounds < 1 or count > row.most_states or not self.restrictions.allow(row.method):
                continue
            if row.only_if and not self._has(row.only_if, target):
                continue
            if row.method is None:
                yield from self._relations(effort)
            elif isinstance(row.method, BoxSettings):
                yield from self._boxes(row.method, row.plans * rounds, effort, target)
            else:
                barrier_is_slow = count > _QUICK_BARRIER_STATES and not (self.restrictions.form or self._rotates)
                if barrier_is_slow:
                    rounds -= 1
                yield from self._barriers(row.method, row.plans * rounds, effort, target)

    def _has(self, feature: str, target: Target) -> bool:
        system = self.region.system
        if feature == "leaves X":
            # Each check of a policy's constraints on a model with calls takes as long as its boxes would.
            first = next(self.planner.plans(0, target), None) if target.fixed else None
            return bool(first and not system.lifting.calls and self.planner.constraints_of(first.policy).open)
        if feature == "rotates":
            return self._rotates
        if feature == "has totals":
            return bool(system.totals)
        return system.linear == (feature == "linear")

    @cached_property
    def _rotates(self) -> bool:
        """Whether the model is stable only thanks to signs that a box forgets, as a damped oscillator is."""
        slopes = self.region.system.linearised(self.region.centre)[0]
        return spectral_radius(slopes) < 1 < spectral_radius(np.abs(slopes)) - 1e-9

    @cached_property
    def _reach(self) -> tuple[Atom, ...]:
        return reachable(self.region.system, [self.region.piece])

    def _round_reach(self) -> tuple[Atom, ...]:
        from certify.methods.exact.opacity.ellipsoids import ellipsoid

        if self._ellipsoid is None:
            self._ellipsoid = ellipsoid(self.region, *self.planner.simulation.extremes())
        return self._ellipsoid

    def _relations(self, effort: int) -> Iterator[Recipe]:
        def run(decoy: StartRegion, fixed: Values, margins: bool, target: Target) -> PieceArgument:
            return relations.relation(self.region, decoy, self._reach, fixed, target, margins)

        tries = 4 * 4**effort if len(self.region.system.states) <= relations.DENSE else 2
        for decoy in self.planner.decoys:
            strict = any(isinstance(atom, Atom) and atom.relation == ">" for atom in decoy.piece)
            for k, fixed in enumerate(islice(relations.fixings(self.region, decoy), tries)):
                for margins in (True, False) if strict and fixed else (True,):
                    yield Recipe((decoy, k, margins), "an affine relation", partial(run, decoy, fixed, margins))

    def _boxes(self, asked: BoxSettings, count: int, effort: int, target: Target) -> Iterator[Recipe]:
        def run(plan: SimulatedStrategy, settings: BoxSettings, target: Target) -> PieceArgument:
            return boxes(self.region, plan, self.planner.constraints_of(plan.policy), target, settings)

        def suits(plan: SimulatedStrategy) -> bool:
            return not (plan.policy.has_cases and (asked.totals or asked.depth))

        for plan in islice(filter(suits, self.planner.plans(effort, target)), count):
            # The tests of a policy with cases are lost on a box alone.
            settings = BoxSettings(stages=16, strength=1) if plan.policy.has_cases else asked
            settings = replace(settings, stages=settings.stages << min(effort, _MOST_DOUBLINGS))
            key = "boxes", id(plan.start), plan.policy, settings
            yield Recipe(key, "boxes on the error", partial(run, plan, settings))

    def _barriers(self, asked: Template, count: int, effort: int, target: Target) -> Iterator[Recipe]:
        from certify.methods.exact.opacity.barriers import barrier

        system, stationary = self.region.system, self.restrictions.form == "stationary"
        template = replace(asked, degree=self.restrictions.degree or asked.degree)

        def run(plan: SimulatedStrategy, target: Target) -> PieceArgument:
            # The paper's form is one barrier and nothing else, so it gets a reach set only if it must.
            reach = self._reach if template.with_states or not stationary else ()
            constraints = self.planner.constraints_of(plan.policy)
            if not stationary and self._rotates and (constraints.open or not system.linear):
                reach += self._round_reach()
            return barrier(self.region, plan, constraints, reach, template, target)

        if len(system.states) > _BARRIER_STATES:
            if self.restrictions.form:
                raise NoProof(f"a barrier in {len(system.states)} states would need too large a program")
            return
        for plan in islice(self.planner.admissible_first(effort, target), count):
            key = "barrier", id(plan.start), plan.policy, template
            yield Recipe(key, "a polynomial barrier", partial(run, plan))
