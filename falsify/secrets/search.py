"""The outer search as a whole: surveys at growing horizons, climbs from their best runs, and a table of leaders.

It seeks the widest gap, and knows of no delta.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import count

from falsify.decoys.search import DecoySearch, RunPair
from falsify.problem import FloatRun
from falsify.secrets.ascent import Limits, backed_off, climb
from falsify.secrets.edges import at_edges
from falsify.secrets.seeds import marked, variations
from falsify.secrets.survey import Survey
from falsify.secrets.sweep import divergent
from falsify.secrets.witnesses import PEAK, UPHELD, Judge, Witness, tolerance

_FIRST_HORIZONS = (16, 6, 24, 11)  # Of each pass in a round. They differ, so that the passes do.
_KEPT = 24  # Leaders.
_COARSE_RUNS = 6  # Runs that get a search for a decoy before the first full survey.
_FIRST_WORK = 100.0  # Of the first round, in the units of `Meter`.
_MULTIMODAL_WORK = 400.0  # What the first round may add for a model that proves hard.
_GROWTH = 2.5  # Of the work, from round to round.
_MAGNIFICATIONS = (1e4, 1e6, 1e7)  # In each round, how many times a run may magnify a small error.
_FIRST_SWEEP = 2
"""The level from which a kernel is compiled for the model's shape. Most models are settled before it."""


class Stage(Enum):
    CLIMBING = "its climb goes on"
    CLIMBED = "its stage has ended, but the next is likely to widen the gap"
    CONFIRMED = "the judge has ruled on it"


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A pair that is the widest so far."""

    pair: RunPair
    stage: Stage = Stage.CLIMBING


class SecretSearch:
    """Keeps the widest gaps found, widest first, in `leaders`, and the widest that is confirmed in `best`."""

    def __init__(self, decoy_search: DecoySearch) -> None:
        self.decoy_search, self.problem = decoy_search, decoy_search.problem
        self.leaders: list[RunPair] = []
        self.best: Witness | None = None
        self.suggested: list[FloatRun] = []
        self.has_new_decoys = False
        self._longest, self._share = 0, 0.0  # This round's most steps, and the work for one stage.
        self.overestimated = False
        """Whether the judge has ever found a better decoy than the quick search did."""
        self.growing = False
        """Whether the gap still grew at the longest horizon tried."""

    def explore(self, level: int, judge: Judge) -> Generator[Incumbent, None, None]:
        """Do one round's work, pausing at each new leader."""
        problem = self.problem
        problem.most_magnification = _MAGNIFICATIONS[min(level, len(_MAGNIFICATIONS) - 1)]
        work = _FIRST_WORK * _GROWTH ** min(level, 40) * problem.model_cost
        longest = int(min(max(64, 2e5 * 2 ** min(level, 4) / problem.plant.cost), 4096 * 4 ** min(level, 2)))
        self._longest, self._share = (
            min(longest + problem.dead_time, problem.most_steps),
            min(work, 10 * _FIRST_WORK) / 2,
        )
        hinted, self.suggested, end = self.suggested[-8:], [], problem.spent + work
        if hinted or self.has_new_decoys:
            yield from self._revisit(hinted)
            yield from self._confirm(judge)
        if not level:
            # Many gaps are widest on a plain run from a corner, which a coarse survey finds.
            coarse = Survey(self.decoy_search, min(_FIRST_HORIZONS[0], self._longest), 0)
            for pair in coarse.pairs(_COARSE_RUNS, -1.0, 1):
                yield from self._climb(pair, self._limits(0.15))
            yield from (Incumbent(pair, Stage.CLIMBED) for pair in self.leaders[:1])
        coarse_gap = self._widest
        yield from self._pass(judge, level, 0, hinted, end)
        if problem.plant.limits and self._longest:
            for pair in at_edges(self.decoy_search, 4 * min(2**level, 4), self._limits(4)):
                yield from self._climb(pair, self._limits(0.5))
        if not (level or problem.convex) and self._widest > 1.01 * coarse_gap + 1e-5 * problem.unit:
            # Where the coarse survey falls short there are several peaks, and one pass may have missed the highest.
            level, end = 1, problem.spent + _MULTIMODAL_WORK * problem.model_cost
        for repeat in count(1):
            if not level or problem.spent > end - work / 3:
                break
            yield from self._pass(judge, level, repeat, hinted, end)
        if self.leaders:
            # The leader's climb may have been cut short, and a threshold wants its very peak.
            before, limits = self.leaders[0], self._limits(1)
            yield from self._climb(before, limits)
            longer = self.leaders[0].secret.steps > before.secret.steps and self._widest > 1.01 * before.gap
            self.growing |= longer and problem.spent >= limits.work
            yield from self._confirm(judge)

    @property
    def _widest(self) -> float:
        return self.leaders[0].gap if self.leaders else -1.0

    def _limits(self, shares: float) -> Limits:
        return Limits(self._longest, self.problem.spent + shares * self._share)

    def _pass(self, judge: Judge, level: int, repeat: int, hinted: list[FloatRun], end: float) -> Iterator[Incumbent]:
        """Surveys at ever longer horizons: some in any case, and in a round's first pass more while the gap grows."""
        problem, before = self.problem, 0.0
        horizon = min(_FIRST_HORIZONS[repeat % 4] + problem.dead_time, self._longest)
        while True:
            survey, found = self._survey(level, horizon, hinted), list[RunPair]()
            yield from self._climb_best(survey, found, level, self._limits(1))
            gap = max([survey.reach] + [pair.gap for pair in found])
            lasting = horizon < problem.most_steps and bool((survey.lengths == horizon).any())
            growing = lasting and gap * PEAK > before and self._growing(survey, found, horizon)
            self.growing = self.growing if repeat else growing
            # A ruling on a long run is dear, and wasted if the next stage outdoes it.
            if growing and 0 <= self._widest < math.inf and not self.overestimated:
                yield Incumbent(self.leaders[0], Stage.CLIMBED)
            else:
                yield from self._confirm(judge)
            due = lasting and horizon < 64 * 2 ** min(level, 8) and problem.spent < end
            goes_on = due or (growing and not repeat)
            # A flat gap may open late, as when a charger leaves its limit. So the model's own horizon is always tried.
            to_the_end = lasting and not repeat and self._longest == problem.most_steps
            if horizon == self._longest or not (goes_on or to_the_end):
                return
            horizon, before = min(4 * horizon, self._longest) if goes_on else self._longest, gap

    def _survey(self, level: int, horizon: int, hinted: list[FloatRun]) -> Survey:
        problem, rng = self.problem, self.decoy_search.rng
        known = hinted + [pair.secret for pair in self.leaders[:2]]
        extra = [variations(problem, rng, path, horizon, 16 * min(level, 3)) for path in known if horizon]
        if level >= _FIRST_SWEEP and horizon <= 96 and problem.notion.initial:
            extra += divergent(problem, rng, horizon)
        return Survey(self.decoy_search, horizon, min(2**level, 8), extra)

    def _confirm(self, judge: Judge) -> Iterator[Incumbent]:
        """Put the leaders to the judge, until the widest is upheld."""
        for _ in range(4 * judge.effort):
            if not self.leaders:
                return
            pair = self.leaders[0]
            witness, work = judge.ruling(pair)
            upheld = witness is not None and witness.pair.gap >= pair.gap * UPHELD - tolerance(self.problem, pair)
            if pair not in judge.charged:
                judge.charged.add(pair)
                self.problem.meter.spent += work
            if witness is not None:
                # A ruling of an earlier round gives way, since it rests on less effort.
                if self.best is None or self.best.pair.effort < judge.effort or witness.pair.gap > self.best.pair.gap:
                    self.best = witness
                yield Incumbent(pair, Stage.CONFIRMED)
            if upheld:
                return
            self.leaders.remove(pair)
            self.overestimated = True
            if witness is not None:
                self.decoy_search.remember(witness.pair.decoy)
                self._keep(witness.pair)
                self._reconsider(witness.pair.decoy)

    def _reconsider(self, decoy: FloatRun | None) -> None:
        """A decoy that the quick search missed for one leader may serve against the next ones too."""
        for pair in [pair for pair in self.leaders[:3] if not pair.effort]:
            again = self.decoy_search.reply(pair.secret, [decoy, pair.decoy])
            if again.gap < pair.gap * UPHELD:
                self.leaders = [other for other in self.leaders if other is not pair]
                self._keep(again)

    def _revisit(self, hinted: list[FloatRun]) -> Iterator[Incumbent]:
        """Act on what the provers have said since the last round."""
        problem, decoy_search = self.problem, self.decoy_search
        if self.has_new_decoys:
            stale, self.leaders, self.best, self.has_new_decoys = self.leaders[:8], [], None, False
            for pair in stale:
                self._keep(decoy_search.reply(pair.secret, [pair.decoy]))
        for path in hinted:
            if (steps := problem.trusted_length(path)) >= 0:
                pair = backed_off(decoy_search, decoy_search.reply(marked(problem, problem.resized(path, steps))))
                yield from self._climb(pair, self._limits(1 / len(hinted)))

    def _climb(self, pair: RunPair, limits: Limits, found: list[RunPair] | None = None) -> Iterator[Incumbent]:
        widest, top = self._widest, pair
        try:
            for top in climb(self.decoy_search, pair, limits):
                if top.settled and top.gap > widest * 1.002:
                    widest = top.gap
                    yield Incumbent(top)
        finally:
            self._keep(top)  # Also when the deadline or a leak ends the round.
        if found is not None:
            found.append(top)

    def _climb_best(self, survey: Survey, found: list[RunPair], level: int, limits: Limits) -> Iterator[Incumbent]:
        """Fill `found` with the survey's best pairs, the very best of them climbed."""
        problem, effort, short = self.problem, min(2**level, 8), survey.steps < 32
        believed = [pair.gap for pair in self.leaders[:1] if problem.convex] + [self.best.pair.gap if self.best else -2]
        floor = 0.5 * min(max(believed), 1e6 * problem.unit)
        halfway, waiting = (problem.spent + limits.work) / 2, []
        for pair in survey.pairs(effort * (8 if short else 3), floor, effort + short):
            if not found and pair.gap > max(self._widest * 1.002, 0):
                yield from self._climb(pair, limits, found)
            else:
                waiting.append(pair)
                if pair.gap > self._widest * 1.002:
                    yield Incumbent(pair)
                self._keep(pair)
            if problem.spent > halfway and len(found) + len(waiting) >= 2:
                break
        waiting.sort(key=lambda pair: -pair.gap)
        for index, pair in enumerate(waiting[: max(1, effort + short - len(found))]):
            # The best run gets its climb even if the survey has used up the work.
            work = max(limits.work, problem.spent + (limits.work - halfway)) if index == 0 else limits.work
            yield from self._climb(pair, Limits(limits.horizon, work), found)

    def _growing(self, survey: Survey, found: list[RunPair], horizon: int) -> bool:
        best = max(found, key=lambda pair: pair.gap, default=None)
        if survey.growing or best is None or best.decisive < 0.75 * horizon or math.isinf(best.gap):
            return survey.growing
        early = self.problem.resized(best.secret, horizon * 3 // 4)
        return self.decoy_search.reply(early, [best.decoy], enough=best.gap * PEAK).gap <= best.gap * PEAK

    def _keep(self, pair: RunPair) -> None:
        if not pair.settled:
            return
        # Runs from one start with one gap mostly differ in an idle end, and the shortest stands for them all.
        ranked = sorted([*self.leaders, pair], key=lambda pair: (-_rounded(pair.gap), pair.secret.steps, -pair.effort))
        unlike: dict[tuple[bytes, float], RunPair] = {}
        for other in ranked:
            unlike.setdefault((other.secret.start.tobytes(), _rounded(other.gap)), other)
        self.leaders = list(unlike.values())[:_KEPT]


def _rounded(gap: float) -> float:
    return float(f"{gap:.6g}")
