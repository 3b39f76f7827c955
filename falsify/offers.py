"""All that a delta does to a round: it ends it early, and picks the witnesses to offer the provers.

Each test here that passes at one delta passes at every smaller one, and none has an effect on the search. So a leak
that is found at one delta is found at every smaller one.
"""

from __future__ import annotations

import contextlib

from falsify.decoys.search import RunPair
from falsify.problem import Problem
from falsify.secrets.ascent import Limits, climb
from falsify.secrets.search import Incumbent, Stage
from falsify.secrets.survey import Survey
from falsify.secrets.witnesses import UPHELD, Judge, Witness, beginning, by_strictness, neighbours, tolerance
from opacity_model.resumable import OutOfTime
from opacity_model.runs import Run

_MOST_WITNESSES = 3
_SHORT_RUN_MARGIN = 0.06  # A run of half the steps is easier to prove, if it passes delta by at least this share.
_LEAST_MARGIN = 1e-4  # Of delta. It is what the rounding in a proof of the shortest leak may use.
# The first steps get a coarse search of their own, since what is widest later need not be what leaks soonest.
_BRIEF_HORIZONS, _BRIEF_RUNS, _BRIEF_WORK = (0, 1, 2, 4, 8), 3, 5.0
_LONGEST_TIE = 64  # Steps. A proof with no margin is exact, and beyond this too slow.


class WitnessSelection:
    """The witnesses of one round. `offered` has those of earlier rounds at this delta, and is added to."""

    def __init__(self, problem: Problem, judge: Judge, bar: float | None, margin: float, offered: set[Run]) -> None:
        self._margins = {Stage.CLIMBING: margin, Stage.CLIMBED: margin / 2}
        self._problem, self._judge, self._bar, self._offered = problem, judge, bar, offered
        self.witnesses: list[Witness] = []
        """The likeliest to be proved come first."""
        self._passed: list[RunPair] = []

    @property
    def leak(self) -> Witness | None:
        return self.witnesses[0] if self.witnesses and self.leaks(self.witnesses[0]) else None

    def leaks(self, witness: Witness) -> bool:
        pair, bar = witness.pair, self._bar
        if bar is None or not (pair.settled and pair.effort):
            return False
        return pair.gap > bar + tolerance(self._problem, pair) or (
            pair.gap > bar and by_strictness(self._problem, pair)
        )

    def consider(self, incumbent: Incumbent) -> bool:
        """Take the incumbent's witnesses, if they are new and leak or tie. Tells whether the round can end."""
        if (bar := self._bar) is None:
            return False
        noise = tolerance(self._problem, incumbent.pair)
        confirmed = incumbent.stage is Stage.CONFIRMED
        clear = bar if confirmed else bar + self._margins[incumbent.stage] * bar
        if not (confirmed or incumbent.pair.gap > clear + noise):
            if incumbent.pair.gap > (1 + _SHORT_RUN_MARGIN) * bar + noise:
                self._passed.append(incumbent.pair)
            return False
        witness = self._judge.ruling(incumbent.pair)[0]
        if witness is not None and not self.leaks(witness):
            may_tie = incumbent.pair.gap * UPHELD <= witness.pair.gap and incumbent.pair.gap >= bar - noise
            witness = self._judge.ruling(incumbent.pair, whole=True)[0] if may_tie else None
        if witness is not None and self.leaks(witness):
            self._take_leak(witness, bar)
        elif witness is not None and not self.witnesses and len(witness.run.inputs) <= _LONGEST_TIE:
            ties = bar > 0 and abs(witness.pair.gap - bar) <= noise
            if ties:
                self._take([witness])
        return self.leak is not None

    def _take_leak(self, witness: Witness, bar: float) -> None:
        """A short run is cheap to prove, and a wide margin is easy to. Later rounds try other trades between them."""
        effort, margin, size = self._judge.effort, witness.pair.gap - bar, bar or self._problem.unit
        extras = [min(0.9 * margin, 0.12 * size), min(0.99 * margin, 0.25 * size * 2**effort)]
        if effort > 1:
            extras.append(min(0.3 * margin, 0.01 * size))
        search, cuts = self._judge.search_for(witness.pair), []
        # The leak stands even if there is no time to shorten it.
        with contextlib.suppress(OutOfTime):
            shorter = [pair for pair in self._passed if 2 * pair.decisive < len(witness.run.inputs)]
            if shorter and (other := self._judge.ruling(shorter[-1])[0]) is not None:
                cuts.append(other)
            for extra in extras:
                if extra < 0.98 * margin:
                    cuts.append(beginning(search, witness, bar + extra, effort))
        clear = [cut for cut in cuts if self.leaks(cut) and cut.pair.gap > bar + 0.25 * min(extras)]
        self._take([*clear[: _MOST_WITNESSES - 1], witness])

    def shortest_leak(self, leak: Witness) -> Witness | None:
        """The shortest run whose gap passes delta, if it is not `leak` itself: another run, or a beginning of that."""
        if self._bar is None or not self.leaks(leak):
            return None
        goal = self._bar * (1 + _LEAST_MARGIN) + 2 * tolerance(self._problem, leak.pair)
        search, effort = self._judge.search_for(leak.pair), self._judge.effort
        cut = beginning(search, leak, goal, effort, worth=1.0)
        cut = cut if self.leaks(cut) else leak
        for horizon in (steps for steps in _BRIEF_HORIZONS if steps < len(cut.run.inputs)):
            for pair in Survey(search, horizon, 0).pairs(_BRIEF_RUNS, goal / 2, 1):
                *_, top = climb(search, pair, Limits(horizon, search.problem.spent + _BRIEF_WORK))
                other = self._judge.ruling(top)[0] if top.gap > goal else None
                if other is not None and self.leaks(other):
                    return self.shortest_leak(other) or other
        return None if cut is leak else cut

    def _take(self, witnesses: list[Witness]) -> None:
        new = {witness.run: witness for witness in witnesses if witness.run not in self._offered}
        self._offered.update(new)
        self.witnesses[:0] = new.values()

    def add_neighbour(self, best: Witness | None) -> None:
        """If the best leak has been offered already, offer a run near it, so that no round comes back empty."""
        if self._bar is not None and best is not None and self.leak is None and self.leaks(best):
            search = self._judge.search_for(best.pair)
            for witness in neighbours(search, best.pair, self._bar, self._judge.effort):
                if self.leaks(witness) and witness.run not in self._offered:
                    self._take([witness])
                    return

    def add_widest(self, best: Witness | None) -> None:
        """The widest so far comes last, for a prover that has since become stronger."""
        if best is None or any(best.run == witness.run for witness in self.witnesses):
            return
        if self.leaks(best) or (self._bar is None and best.pair.gap > tolerance(self._problem, best.pair)):
            self.witnesses.insert(len(self.witnesses) if self.leak else 0, best)
