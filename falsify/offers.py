"""All that a delta does to a round: it ends it early, and picks the witnesses to offer the provers.

Each test here that passes at one delta passes at every smaller one, and none has an effect on the search. So a leak
that is found at one delta is found at every smaller one.
"""

from __future__ import annotations

import contextlib

from falsify.decoys.search import RunPair
from falsify.problem import OutOfTime, Problem
from falsify.secrets.judge import UPHELD, Judge
from falsify.secrets.search import Lead, Ripeness
from falsify.secrets.witnesses import Witness, beginning, by_strictness, neighbours, tolerance
from opacity_model.runs import Run

_MOST = 3
_FAIR = 0.06  # A run of half the steps is easier to prove, if it passes delta by at least this share.
_LONGEST_TIE = 64  # Steps. A proof with no margin is exact, and beyond this too slow.


class Offers:
    """The witnesses of one round. `offered` has those of earlier rounds at this delta, and is added to."""

    def __init__(self, problem: Problem, judge: Judge, bar: float | None, margin: float, offered: set[Run]) -> None:
        self._margins = {Ripeness.CLIMBING: margin, Ripeness.CLIMBED: margin / 2}
        self._problem, self._judge, self._bar, self._offered = problem, judge, bar, offered
        self.fresh: list[Witness] = []
        """The likeliest to be proved come first."""
        self._passed: list[RunPair] = []

    @property
    def leak(self) -> Witness | None:
        return self.fresh[0] if self.fresh and self.leaks(self.fresh[0]) else None

    def leaks(self, witness: Witness) -> bool:
        pair, bar = witness.pair, self._bar
        if bar is None or not (pair.settled and pair.effort):
            return False
        return pair.gap > bar + tolerance(self._problem, pair) or (
            pair.gap > bar and by_strictness(self._problem, pair)
        )

    def consider(self, lead: Lead) -> bool:
        """Take the lead's witnesses, if they are new and leak or tie. Tells whether the round can end."""
        if (bar := self._bar) is None:
            return False
        noise = tolerance(self._problem, lead.pair)
        confirmed = lead.ripeness is Ripeness.CONFIRMED
        clear = bar if confirmed else bar + self._margins[lead.ripeness] * bar
        if not (confirmed or lead.pair.gap > clear + noise):
            self._passed += [lead.pair] * (lead.pair.gap > (1 + _FAIR) * bar + noise)
            return False
        witness = self._judge.ruling(lead.pair)[0]
        if witness is not None and not self.leaks(witness):
            if not (lead.pair.gap * UPHELD <= witness.pair.gap and lead.pair.gap >= bar - noise):
                witness = None
            else:
                witness = self._judge.ruling(lead.pair, whole=True)[0]
        if witness is not None and self.leaks(witness):
            self._take_leak(witness, bar)
        elif witness is not None and not self.fresh and len(witness.run.inputs) <= _LONGEST_TIE:
            self._take([witness] * (bar > 0 and abs(witness.pair.gap - bar) <= noise))
        return self.leak is not None

    def _take_leak(self, witness: Witness, bar: float) -> None:
        """A short run is cheap to prove, and a wide margin is easy to. Later rounds try other trades between them."""
        effort, margin, size = self._judge.effort, witness.pair.gap - bar, bar or self._problem.unit
        extras = [min(0.9 * margin, 0.12 * size), min(0.99 * margin, 0.25 * size * 2**effort)]
        extras += [min(0.3 * margin, 0.01 * size)] * (effort > 1)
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
        self._take([*clear[: _MOST - 1], witness])

    def _take(self, witnesses: list[Witness]) -> None:
        new = {witness.run: witness for witness in witnesses if witness.run not in self._offered}
        self._offered.update(new)
        self.fresh[:0] = new.values()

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
        if best is None or any(best.run == witness.run for witness in self.fresh):
            return
        if self.leaks(best) or (self._bar is None and best.pair.gap > tolerance(self._problem, best.pair)):
            self.fresh.insert(len(self.fresh) if self.leak else 0, best)
