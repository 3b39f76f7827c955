"""The falsifier as an attempt that takes turns, and the witnesses that it has for the provers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import falsify
from certify.scheduler import Attempt, Scheduler
from opacert.results import Options
from opacity_model.model import Model
from opacity_model.runs import Run

_LEVELS = 8  # Rounds of the search. Each takes 2.5 times the work of the one before.
_THOROUGH = 3  # Rounds that `falsify` makes before it says that it found no leak. The first may miss a wide gap.
_SHORTEST_WORK = 1.0  # Nominal seconds for each turn of the search for a shorter leak.
_AMPLE = 1.1  # Times delta. A search that has stopped below this has often missed a wider gap, or a decoy.
_CLEARLY = 1.001  # A gap of this many times delta is no tie, even if the search has yet to confirm it.


@dataclass(frozen=True)
class Suspect:
    """A secret run that may leak."""

    run: Run
    exposed: tuple[int, ...] = ()
    """The steps in question, if they are known."""


class Searching:
    def __init__(self, model: Model, options: Options, scheduler: Scheduler) -> None:
        self._model, self._options, self._scheduler = model, options, scheduler
        self.found: falsify.Found | None = None
        self._turn: tuple[Fraction | None, float] = None, 0.0
        self._shortest: dict[Fraction, list[Suspect]] = {}
        self.level, self._is_under_way, self._had_leak = 0, False, False
        runs = (old.argument.secret_prefix for old in options.earlier)
        self._stored = [run for run in runs if run is not None and self._fits(run)]

    def _fits(self, run: Run) -> bool:
        model = self._model
        return len(run.start) == len(model.states) and all(len(u) == len(model.inputs) for u in run.inputs)

    @cached_property
    def search(self) -> falsify.Search:
        search = falsify.Search(self._model, self._options.seed)
        for run in self._stored:
            search.add_secret(run)
        return search

    def take_turn(self, delta: Fraction | None, quota: float) -> None:
        """Go on with the round that is under way, or begin the next. With no delta, it seeks the widest gap."""
        self._turn = delta, quota
        if self.level < _LEVELS:
            attempt = Attempt("the search for a leak", (self, self.level), partial(self._round, delta))
            for found in self._scheduler.turn(attempt, quota):
                self.found = found
            self.level += self._scheduler.has_ended(attempt.key)
            self.take_stock()

    def _round(self, delta: Fraction | None) -> Iterator[falsify.Found]:
        search, self._is_under_way = self.search, True
        try:
            found = search.advance(delta)
        finally:
            self._is_under_way = False
        self._had_leak |= found.suspected_leak
        yield found

    def shortest(self, delta: Fraction) -> list[Suspect]:
        """The run that seems to leak soonest, if it is not the likeliest to be proved. It is sought once a round."""
        if self.found is not None and self.found.gap > delta and not self._is_under_way:
            key = (self, self.level, delta)
            attempt = Attempt("the search for a shorter leak", key, lambda: [self.search.shortest_leak(delta)])
            for leak in self._scheduler.turn(attempt, _SHORTEST_WORK):
                self._shortest[delta] = [] if leak is None else [Suspect(*leak)]
        return self._shortest.get(delta, [])

    def widen(self, delta: Fraction) -> bool:
        """Go on with a search that was led by this delta and left a thin margin. Tells whether the margin will do."""
        if self.found is None:
            return True
        for _ in range(self.level, _THOROUGH):
            if self._turn[0] == delta and self._had_leak and self.found.gap < _AMPLE * delta:
                self.take_turn(*self._turn)
        return self.is_thorough or self.found.gap >= _AMPLE * delta

    def take_stock(self) -> None:
        """Take what a round that was cut has found, unless an earlier round found as much."""
        if self._is_under_way:
            found = self.search.so_far()
            if found.witness is not None and (self.found is None or found.gap > self.found.gap):
                self.found = found

    def suspected(self, delta: Fraction) -> str | None:
        """The verdict that the search's gap points to. A first round that was cut says nothing of opacity."""
        if self.found is None:
            return None
        if self.found.suspected_leak or self.found.gap > _CLEARLY * delta:
            return "not_opaque"
        return "opaque" if self.level else None

    @property
    def is_thorough(self) -> bool:
        return self.level >= _THOROUGH

    @property
    def suspects(self) -> list[Suspect]:
        """The likeliest to be proved come first."""
        found, options = self.found, self._options
        given = [] if options.witness is None else [Suspect(options.witness, options.exposed)]
        if found is None:
            return [*given, *map(Suspect, self._stored)]
        if found.witness is not None and "timeout" in found.doubts:
            return [*given, Suspect(found.witness, found.exposed)]
        return [*given, *map(Suspect, found.witnesses, found.exposures)]

    @property
    def hardest_runs(self) -> list[Run]:
        """Those on which to test a decoy."""
        return [] if self.found is None else [*filter(None, [self.found.witness]), *self.found.witnesses]
