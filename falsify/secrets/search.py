"""The outer search as a whole: surveys at growing horizons, climbs from their best runs, and a table of leaders."""

from __future__ import annotations

import math
from collections.abc import Iterator

from falsify.decoys.search import DecoySearch, RunPair
from falsify.problem import Path
from falsify.secrets.ascent import Limits, climb
from falsify.secrets.seeds import variations
from falsify.secrets.survey import Survey
from falsify.secrets.sweep import divergent

PEAK = 1 - 5e-4
"""A gap that has reached this share of its largest value has stopped growing."""
_FIRST_HORIZON = 16
_KEPT = 24
_FIRST_WORK = 150.0
_GROWTH = 2.5
_FIRST_SWEEP = 2
"""The level from which a kernel is compiled for the model's shape. Most models are settled before it."""


def seriousness(level: int) -> int:
    """The effort of a search for decoys that a gap must survive to be believed."""
    return min(1 + level, 6)


class SecretSearch:
    """Keeps the widest gaps found, widest first, in `leaders`."""

    def __init__(self, decoy_search: DecoySearch) -> None:
        self.decoy_search, self.problem = decoy_search, decoy_search.problem
        self.leaders: list[RunPair] = []
        self.suggested: list[Path] = []
        self.challenged = False

    def explore(self, level: int, bar: float | None) -> Iterator[None]:
        """Do one round's work, pausing whenever the leaders deserve a look. A gap above `bar` is a leak."""
        problem, rng = self.problem, self.decoy_search.rng
        # Past this, a wider gap makes no better witness.
        enough = math.inf if bar is None else 2 * bar + 0.1 * problem.unit * (bar == 0)
        problem.trust = min(1e7, max(1e4 * 3 ** min(level, 4), 100 * (bar or 0) / problem.unit))
        work = _FIRST_WORK * _GROWTH ** min(level, 40) * problem.heft
        share, end = min(work, 10 * _FIRST_WORK) / 2, problem.spent + work
        hinted = self._revisit(enough, share)
        if hinted:
            yield
        longest = min(2e5 * 2 ** min(level, 4) / problem.plant.cost, 4096 * 4 ** min(level, 2))
        repeat = 0
        while not repeat or (level and problem.spent < end - work / 3):
            horizon, before = (_FIRST_HORIZON, 6, 24, 11)[repeat % 4], 0.0
            while True:
                known = hinted + [pair.secret for pair in self.leaders[:2]]
                extra = [variations(problem, rng, path, horizon, 16 * min(level, 3)) for path in known]
                if level >= _FIRST_SWEEP and horizon <= 96:
                    extra += divergent(problem, rng, horizon)
                survey = Survey(self.decoy_search, horizon, min(2**level, 8), extra)
                found: list[RunPair] = []
                yield from self._contest(survey, found, level, bar, Limits(horizon, enough, problem.spent + share))
                yield
                gap = max([float(survey.beyond.max(initial=0))] + [pair.gap for pair in found])
                if 4 * horizon > longest or not (survey.lengths == horizon).any():
                    break
                due = horizon < 64 * 2 ** min(level, 8) and problem.spent < end
                if not due and (repeat or gap * PEAK <= before or not self._growing(survey, found, horizon)):
                    break
                horizon, before = 4 * horizon, gap
            repeat += 1
        if self.leaders:
            # The leader's climb may have been cut short, and a threshold wants its very peak.
            leader = self.leaders[0]
            self._keep(climb(self.decoy_search, leader, Limits(leader.secret.steps, enough, problem.spent + share)))
            yield

    def confirm(self, level: int, least: float) -> None:
        """Search seriously for decoys, until the widest gap has survived that or is below `least`."""
        effort = seriousness(level)
        for _ in range(6 * effort):
            if not self.leaders or self.leaders[0].effort >= effort or self.leaders[0].gap < least:
                return
            self.retry(self.leaders[0], effort)

    def retry(self, pair: RunPair, effort: int) -> None:
        again = self.decoy_search.reply(pair.secret, [pair.decoy], effort)
        self.leaders = [other for other in self.leaders if other is not pair]
        self._keep(self.decoy_search.backed_off(again))

    def _revisit(self, enough: float, share: float) -> list[Path]:
        """Act on what the provers have said since the last round. Gives the secret runs that they suggested."""
        problem, decoy_search = self.problem, self.decoy_search
        if self.challenged:
            stale, self.leaders, self.challenged = self.leaders[:8], [], False
            for pair in stale:
                self._keep(decoy_search.reply(pair.secret, [pair.decoy]))
        hinted, self.suggested = self.suggested[-8:], []
        for path in hinted:
            if (steps := int(problem.trusted(path.start[:, None], path.inputs[:, :, None])[1][0])) >= 0:
                pair = decoy_search.reply(problem.resized(path, steps))
                self._keep(
                    climb(
                        decoy_search,
                        decoy_search.backed_off(pair),
                        Limits(path.steps, enough, problem.spent + share / len(hinted)),
                    )
                )
        return hinted

    def _contest(
        self, survey: Survey, found: list[RunPair], level: int, bar: float | None, limits: Limits
    ) -> Iterator[None]:
        """Fill `found` with the survey's best pairs, each climbed. Pauses at those that leak."""
        problem, effort = self.problem, min(2**level, 8)
        believed = [pair.gap for pair in self.leaders if pair.effort or pair.gap < (bar or 0)]
        floor = 0.5 * min(max(believed, default=0.0 if self.leaders else -1.0), math.inf if bar is None else bar)
        halfway = (problem.spent + limits.work) / 2
        first = limits.horizon == _FIRST_HORIZON
        waiting = []
        for pair in survey.pairs(effort * (8 if limits.horizon < 32 else 3), floor, effort + first):
            if bar is not None and pair.gap > bar * 1.001:
                found.append(climb(self.decoy_search, pair, limits))
                self._keep(found[-1])
                yield
            else:
                waiting.append(pair)
            if problem.spent > halfway and len(found) + len(waiting) >= 2:
                break
        waiting.sort(key=lambda pair: -pair.gap)
        for index, pair in enumerate(waiting):
            if index < effort + first:
                # The best run gets its climb even if the survey has used up the work.
                work = max(limits.work, problem.spent + (limits.work - halfway)) if index == 0 else limits.work
                pair = climb(self.decoy_search, pair, Limits(limits.horizon, limits.enough, work))
            found.append(pair)
            self._keep(pair)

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
