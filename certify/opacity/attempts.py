"""The attempts at proving one piece of the secret starts opaque, and the order in which effort brings them in."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice

import numpy as np

from certify.budget import Budget, NoProof
from certify.checker.certificate import Branch, Opacity, leaves
from certify.checker.formulas import Atom
from certify.flow import reachable
from certify.numeric import real
from certify.opacity import relations
from certify.opacity.duties import Duties, duties
from certify.opacity.plans import Plan, Policy, Strategy, Target, Values
from certify.opacity.policies import fitted, from_barrier, policies
from certify.opacity.regions import Region
from certify.opacity.starts import start_maps
from certify.opacity.trials import Trials
from certify.opacity.tubes import Grade, tube
from certify.pieces import graft
from opacity_model.runs import Pair, Run

_STAGES = (48, 128, 256, 512)
_BARRIER_STATES = 12


@dataclass(frozen=True)
class Wishes:
    """What the user asked for, if anything."""

    form: str | None = None
    degree: int | None = None


@dataclass
class Hints:
    """What is known from the falsifier, and from certificates for an earlier version of the model."""

    pairs: Sequence[Pair] = ()
    witnesses: Sequence[Run] = ()
    earlier: Sequence[Opacity] = ()


@dataclass(frozen=True)
class Attempt:
    key: tuple[object, ...]
    """Equal for attempts that would do the same work."""
    words: str
    run: Callable[[Target, Budget], Strategy]


@dataclass
class Attempts:
    region: Region
    decoys: Sequence[Region]
    wishes: Wishes
    hints: Hints
    _starts: list[Values] = field(default_factory=list)
    _started: set[int] = field(default_factory=set)
    _policies: dict[int, list[Policy]] = field(default_factory=dict)
    _plans: dict[tuple[int, Policy], tuple[float, Plan]] = field(default_factory=dict)
    _duties: dict[Policy, Duties] = field(default_factory=dict)

    @cached_property
    def _trials(self) -> Trials:
        return Trials(self.region, [*self.hints.witnesses, *(pair.secret for pair in self.hints.pairs)])

    @cached_property
    def _reach(self) -> tuple[Atom, ...]:
        return reachable(self.region.setting, self.region.piece, self.region.budget)

    def _start_maps(self, effort: int) -> list[Values]:
        if effort in self._started:
            return self._starts
        self._started.add(effort)
        setting = self.region.setting
        found = [dict(move.values) for old in self.hints.earlier for _, move in leaves(old.start)]
        found = [values for values in found if self.region.maps_to_decoys(values)]
        pairs = sorted(self.hints.pairs, key=lambda pair: -pair.gap) if effort > 0 else []
        own = [p for p in pairs if self.region.inside(np.array(p.secret.start, dtype=float)[:, None])[0] >= -1e-9]
        hints = [np.array(pair.decoy.start, dtype=float) for pair in own[:2] if len(setting.states) <= 6]
        if effort == 0 or hints:
            found += [values for decoy in self.decoys for values in start_maps(self.region, decoy, hints)]
        for values in found:
            if values not in self._starts:
                self._starts.append(values)
        return self._starts

    def _policies_at(self, effort: int) -> list[Policy]:
        if effort not in self._policies:
            setting = self.region.setting
            earlier = [
                Policy("the stored policy", graft(old.modes[-1].policy, lambda move: dict(move.values)))
                for old in self.hints.earlier
                if effort == 0 and _fits(old, self.region)
            ]
            learnt = _learnt(self.region, self.hints.pairs) if effort == 1 else None
            self._policies[effort] = [
                *earlier,
                *policies(setting, self.region.centre, effort, self.region.budget),
                *filter(None, [learnt]),
            ]
        return self._policies[effort]

    def _plan(self, start: int, policy: Policy, limit: float) -> Plan | None:
        """The plan, if its gap in simulation is within the limit."""
        stopped_at, plan = self._plans.get((start, policy), (-1.0, None))
        if plan is None or stopped_at < plan.gap <= limit:
            plan = self._trials.run(self._starts[start], policy, limit)
            self._plans[start, policy] = limit, plan
        return plan if plan.gap <= limit and plan.gap < math.inf else None

    def all_failed_simulation(self) -> bool:
        """Whether plans were looked for, and none was worth an attempt at a proof."""
        return bool(self._started) and all(
            plan.gap > limit or plan.gap == math.inf for limit, plan in self._plans.values()
        )

    def promise(self) -> float:
        """The gap in simulation of the best start map, under the first policy that keeps its decoy in X and U."""
        best = math.inf
        for start in range(len(self._start_maps(0))):
            plans = (self._plan(start, policy, best) for policy in self._policies_at(0))
            best = next((plan.gap for plan in plans if plan), best)
        return best

    def plans(self, effort: int, target: Target, budget: Budget) -> Iterator[Plan]:
        """The plans that survive simulation: as they come for a fixed delta, and else the best first."""
        for level in range(effort + 1):
            self._start_maps(level), self._policies_at(level)
        limit = math.inf if target.limit is None else real(target.limit) * (1 + 1e-9) + 1e-300
        as_they_come = target.fixed and effort == 0
        found: list[Plan] = []
        for policy in [policy for level in range(effort + 1) for policy in self._policies[level]]:
            for start in range(len(self._starts)):
                budget.check()
                if plan := self._plan(start, policy, limit):
                    if as_they_come:
                        yield plan
                    elif (
                        all(abs(plan.gap - p.gap) > 1e-4 * p.gap or p.policy is not policy for p in found) or effort > 1
                    ):
                        found.append(plan)
                        limit = min(limit, plan.gap * 3 * 4**effort + 1e-300) if not target.fixed else limit
        # Among those that are good enough, the careful come first: the plain ones have had their turn and failed.
        found.sort(key=lambda p: (float(f"{max(p.gap, real(target.goal)):.3g}"), not p.policy.careful))
        # Copying the input is the easiest policy to prove things of, so it is never far down the list.
        copying = next((k for k, plan in enumerate(found) if plan.policy.tree == self.region.setting.u), 0)
        if copying > 1 and not target.fixed:
            found.insert(1, found.pop(copying))
        yield from found

    def at(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        """Cheapest first. A linear model often has an exact relation, which is also the easiest proof to read."""
        families = [("boxes", self._tubes), ("relation", self._relations), ("barrier", self._barriers)]
        if self.region.setting.linear and len(self.region.setting.states) <= 8:
            families[:2] = reversed(families[:2])
        wanted = "barrier" if self.wishes.form in ("stationary", "staged") else self.wishes.form
        wanted = wanted or ("barrier" if self.wishes.degree else None)
        for name, family in families:
            if wanted in (None, name):
                yield from family(effort, target, budget)

    def _duties_of(self, policy: Policy, budget: Budget) -> Duties:
        if policy not in self._duties:
            self._duties[policy] = duties(self.region.setting, policy, budget)
        return self._duties[policy]

    def _dutiful_first(self, effort: int, target: Target, budget: Budget) -> Iterator[Plan]:
        """Plans whose policy keeps to X and U unaided come first, since a barrier can seldom see to that as well."""
        later = []
        for plan in islice(self.plans(effort, target, budget), 12):
            if self._duties_of(plan.policy, budget).open:
                later.append(plan)
            else:
                yield plan
        yield from later

    def _relations(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        def run(decoy: Region, fixed: Values, margins: bool, target: Target, budget: Budget) -> Strategy:
            return relations.relation(self.region, decoy, self._reach, fixed, target, margins)

        count = len(self.region.setting.states)
        for d, decoy in enumerate(self.decoys if count <= (relations.MAX_STATES if effort else 14) else ()):
            strict = any(isinstance(atom, Atom) and atom.relation == ">" for atom in decoy.piece)
            for k, fixed in enumerate(
                islice(relations.fixings(self.region, decoy), 4 * 4**effort if count <= 14 else 2)
            ):
                for margins in (True, False) if strict and fixed else (True,):
                    yield Attempt(
                        ("relation", d, k, margins), "an affine relation", partial(run, decoy, fixed, margins)
                    )

    def _tubes(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        def run(plan: Plan, grade: Grade, target: Target, budget: Budget) -> Strategy:
            return tube(self.region, plan, self._duties_of(plan.policy, budget), target, grade, budget)

        # Each entry also says how many plans may have it.
        setting, stages = self.region.setting, _STAGES[min(effort, len(_STAGES) - 1)]
        count = len(setting.states)
        ladder = [(Grade(stages), 2 + 4 * effort if count <= 8 else 1 + effort)]
        if effort == 0 and count <= 8 and target.fixed:
            # If the first policy may let the decoy out of X, another may well do without stages.
            first = next(self.plans(effort, target, budget), None)
            if first is not None and self._duties_of(first.policy, budget).open:
                ladder.insert(0, (Grade(2), 6))
        if count <= 4 and not setting.linear:
            ladder.append((Grade(stages // 2, depth=8), effort + 2 * bool(setting.lifting.calls)))
        if effort and count <= 4:
            ladder.append((Grade(stages // 4, strength=1), 3 * effort))
        for grade, tries in ladder:
            for plan in islice(self.plans(effort, target, budget), tries):
                # The tests of a policy with cases are lost on a box alone.
                fitting = Grade(stages // 4, strength=1) if isinstance(plan.policy.tree, Branch) else grade
                yield Attempt(("tube", plan, fitting), "boxes on the error", partial(run, plan, fitting))

    def _barriers(self, effort: int, target: Target, budget: Budget) -> Iterator[Attempt]:
        from certify.opacity.barriers import Shape, TooWide, barrier

        def run(plan: Plan, shape: Shape, target: Target, budget: Budget) -> Strategy:
            reach = self._reach if shape.with_states or self.wishes.form != "stationary" else ()
            try:
                return barrier(self.region, plan, self._duties_of(plan.policy, budget), reach, shape, target, budget)
            except TooWide as wide:
                # Alternate: the barrier that fell short suggests a policy for the next effort.
                if len(later := self._policies_at(effort + 1)) < 40 and shape == Shape(degree):
                    later += from_barrier(self.region.setting, self.region.centre, wide.hessian)
                raise

        count, form, degree = len(self.region.setting.states), self.wishes.form, self.wishes.degree or 2
        if count > _BARRIER_STATES:
            if form:
                raise NoProof(f"a barrier in {count} states would need too large a program")
            return
        effort -= count > 3 and not form  # A larger program waits for the boxes to have had a second chance.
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
                    for plan in islice(self._dutiful_first(effort, target, budget), 2 + 2 * (effort - level)):
                        yield Attempt(("barrier", plan, shape), "a polynomial barrier", partial(run, plan, shape))


def _fits(old: Opacity, region: Region) -> bool:
    """Whether a stored policy speaks of this model's variables."""
    setting = region.setting
    known = {*setting.states, *(name + "'" for name in setting.states), *setting.inputs}
    return bool(old.modes) and all(
        move.values.keys() == setting.u.keys()
        and all(poly.variables <= known for poly in [*move.values.values(), *(atom.poly for atom in path)])
        for path, move in leaves(old.modes[-1].policy)
    )


def _learnt(region: Region, pairs: Sequence[Pair]) -> Policy | None:
    """A policy fitted to the falsifier's best decoys."""
    setting, samples = region.setting, []
    for pair in pairs:
        states = np.array([pair.secret.start, pair.decoy.start], dtype=float).T
        for step in list(zip(pair.secret.inputs, pair.decoy.inputs, strict=False))[:64]:
            inputs = np.array(step, dtype=float).T.reshape(-1, 2)
            samples.append((*states.T, *inputs.T))
            states = setting.dynamics(np.vstack([states, inputs]))
    columns = [np.array(column).T for column in zip(*samples, strict=True)]
    return fitted(setting, *columns) if samples and all(np.isfinite(column).all() for column in columns) else None
