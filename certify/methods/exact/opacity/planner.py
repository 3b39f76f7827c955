"""Start maps and policies for one piece of the secret starts, sifted by simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np

from certify.checker.certificate import Move, Opacity, hat, leaves
from certify.methods.exact.opacity.constraints import Constraints, constraints
from certify.methods.exact.opacity.policies import policies
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import real
from certify.sets.regions import StartRegion
from certify.strategies.plans import Policy, SimulatedStrategy, Target, Values
from certify.strategies.simulation import Simulation
from certify.strategies.starts import start_maps
from opacity_model.resumable import checkpoint
from opacity_model.runs import Pair, Run


@dataclass
class Hints:
    """What is known from the falsifier, and from certificates for an earlier version of the model."""

    pairs: Sequence[Pair] = ()
    witnesses: Sequence[Run] = ()
    earlier: Sequence[Opacity] = ()


@dataclass
class Planner:
    region: StartRegion
    decoys: Sequence[StartRegion]
    hints: Hints
    _starts: list[Values] = field(default_factory=list)
    _started: set[int] = field(default_factory=set)
    _policies: dict[int, list[Policy]] = field(default_factory=dict)
    _plans: dict[tuple[int, int], tuple[float, SimulatedStrategy]] = field(default_factory=dict)
    _constraints: dict[Policy, Constraints] = field(default_factory=dict)

    @cached_property
    def simulation(self) -> Simulation:
        return Simulation(self.region, [*self.hints.witnesses, *(pair.secret for pair in self.hints.pairs)])

    def _start_maps(self, effort: int) -> list[Values]:
        if effort in self._started:
            return self._starts
        system = self.region.system
        found = [dict(move.values) for old in self.hints.earlier for _, move in leaves(old.start)]
        found = [values for values in found if self.region.maps_to_decoys(values)]
        pairs = sorted(self.hints.pairs, key=lambda pair: -pair.gap) if effort > 0 else []
        own = [p for p in pairs if self.region.starts(p.secret)]
        hints = [np.array(pair.decoy.start, dtype=float) for pair in own[:2] if len(system.states) <= 6]
        if effort == 0 or hints:
            found += [values for decoy in self.decoys for values in start_maps(self.region, decoy, hints)]
        for values in found:
            if not any(self.region.agree(values, other) for other in self._starts):
                self._starts.append(values)
        self._started.add(effort)
        return self._starts

    def _policies_at(self, effort: int) -> list[Policy]:
        if effort not in self._policies:
            system = self.region.system
            last = [mode.policy for old in self.hints.earlier for mode in old.modes[-1:] if effort == 0]
            earlier = [
                Policy("the stored policy", dict(move.values))
                for move in last
                if isinstance(move, Move) and _fits(move, system)
            ]
            self._policies[effort] = [*earlier, *policies(system, self.region.centre, effort)]
        return self._policies[effort]

    def _plan(self, start: int, policy: Policy, limit: float) -> SimulatedStrategy | None:
        """The plan, if its gap in simulation is within the limit."""
        key = start, id(policy.values)  # Policies that differ only in how to bound their errors share their values.
        stopped_at, plan = self._plans.get(key, (-1.0, None))
        if plan is None or stopped_at < plan.gap <= limit:
            plan = self.simulation.run(self._starts[start], policy, limit)
            self._plans[key] = limit, plan
        return replace(plan, policy=policy) if plan.gap <= limit and plan.gap < math.inf else None

    def all_failed_simulation(self) -> bool:
        """Whether plans were looked for, and none was worth an attempt at a proof."""
        return bool(self._started) and all(
            plan.gap > limit or plan.gap == math.inf for limit, plan in self._plans.values()
        )

    def simulated_gap(self) -> float:
        """The gap in simulation of the best start map, under the first policy that keeps its decoy in X and U."""
        best = math.inf
        for start in range(len(self._start_maps(0))):
            plans = (self._plan(start, policy, best) for policy in self._policies_at(0))
            best = next((plan.gap for plan in plans if plan), best)
        return best

    def _survivors(self, effort: int, target: Target) -> Iterator[SimulatedStrategy]:
        for level in range(effort + 1):
            self._start_maps(level)
        limit = math.inf if target.limit is None else real(target.limit) * (1 + 1e-9) + 1e-300
        for policy in [policy for level in range(effort + 1) for policy in self._policies_at(level)]:
            gaps: list[float] = []
            for start in range(len(self._starts)):
                checkpoint()
                plan = self._plan(start, policy, limit)
                if plan and (effort > 1 or not any(math.isclose(plan.gap, gap, rel_tol=1e-4) for gap in gaps)):
                    gaps.append(plan.gap)
                    if not target.fixed:
                        limit = min(limit, plan.gap * 3 * 4**effort + 1e-300)
                    yield plan

    def plans(self, effort: int, target: Target) -> Iterator[SimulatedStrategy]:
        """The plans that survive simulation: as they come at first for a fixed delta, and else the best first."""
        survivors = self._survivors(effort, target)
        if target.fixed and effort == 0:
            yield from survivors
            return
        # A first plan that meets the goal would head the list anyway, and the others may then never be needed.
        first = [] if effort else list(islice(survivors, 1))
        if first and first[0].gap <= real(target.goal):
            yield first.pop()
        # Among those that are good enough, the plainest come first, unless one guards X: they have had their turn.
        found = [*first, *survivors]
        found.sort(key=lambda plan: (float(f"{max(plan.gap, real(target.goal)):.3g}"), not plan.policy.has_cases))
        # Copying the input is the easiest policy to prove things of, so it is never far down the list.
        copying = next((k for k, plan in enumerate(found) if plan.policy.values == self.region.system.u), 0)
        if copying > 1 and not target.fixed:
            found.insert(1, found.pop(copying))
        yield from found

    def constraints_of(self, policy: Policy) -> Constraints:
        if policy not in self._constraints:
            self._constraints[policy] = constraints(self.region.system, policy)
        return self._constraints[policy]

    def admissible_first(self, effort: int, target: Target) -> Iterator[SimulatedStrategy]:
        """Plans whose policy keeps to X and U unaided come first, since a barrier can seldom see to that as well."""
        later = []
        # Ratios and cases are for boxes alone.
        plain = (plan for plan in self.plans(effort, target) if not (plan.policy.ratios or plan.policy.has_cases))
        for plan in islice(plain, 12):
            if self.constraints_of(plan.policy).open:
                later.append(plan)
            else:
                yield plan
        yield from later


def _fits(move: Move, system: PolynomialModel) -> bool:
    """Whether a stored policy speaks of this model's variables."""
    known = {*system.states, *map(hat, system.states), *system.inputs}
    return move.values.keys() == system.u.keys() and all(poly.variables <= known for poly in move.values.values())
