"""Brackets the threshold: leaks proved just under the falsifier's gap, and opacity proved as low as it will go."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from itertools import chain

from flint import fmpq

from certify.checker import Certificate
from certify.failures import NoProof
from certify.polynomials.expansion import at_rest
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import decimal, real, size
from certify.strategies.plans import Target
from opacert.deciding import rounds
from opacert.deciding.methods import is_large_linear
from opacert.deciding.provers import Provers
from opacert.results import Bracket, Options
from opacity_model.model import Model
from opacity_model.resumable import OutOfTime, until
from opacity_model.trusted.intervals import fraction, rational

_HUGE = 1000  # If a delta this many times the size of the outputs leaks, no sensor will keep the secret.
_LEAK_SHARE = 1 / 4  # Of their usual work, for the leak methods at each of the several deltas of a round.
_WIDEST = Target(fmpq(0), None)


def bracket(
    model: Model, tolerance: float, options: Options, deadline: float, report: Callable[[Bracket], None]
) -> Bracket:
    """Tighten until upper <= lower (1 + tolerance). `report` gets the bracket so far before each piece of work."""
    with rounds.provers_for(model, options, lambda doing: report(bracketing.now(doing))) as provers:
        bracketing: _Bracketing = _Bracketing(provers, tolerance, report)
        try:
            with until(deadline):
                return bracketing.now(rounds.obstacle(provers) or bracketing.run())
        except OutOfTime:
            return bracketing.now("the time ran out")


class _Bracketing:
    def __init__(self, provers: Provers, tolerance: float, report: Callable[[Bracket], None]) -> None:
        self.provers, self.tolerance, self._report = provers, tolerance, report
        self.best = Bracket(provers.model, seed=provers.options.seed)
        self._started = time.monotonic()

    def now(self, reason: str) -> Bracket:
        estimate, lower, upper = self.best.estimate, self.best.lower, self.best.upper
        if estimate is not None:
            estimate = min(max(estimate, float(lower or 0)), math.inf if upper is None else float(upper))
        return replace(self.best, estimate=estimate, reason=reason, seconds=time.monotonic() - self._started)

    def run(self) -> str:
        for _ in rounds.rounds(self.provers):
            for tighten in (self._raise_lower, self._drop_upper):
                tighten()
                if reason := self._finished():
                    return reason
        return "every method was tried"

    def _finished(self) -> str | None:
        lower, upper = self.best.lower, self.best.upper
        if upper == 0:
            return "the threshold is 0: even an exact observer cannot be sure"
        if upper is None:
            return "every delta tried leaks" if lower is not None and lower >= self._ceiling else None
        return "the tolerance was reached" if lower is not None and upper <= lower * (1 + self.tolerance) else None

    @property
    def _ceiling(self) -> Fraction:
        try:
            system = self.provers.polynomials
        except NoProof:
            system = PolynomialModel(at_rest(self.provers.model))
        return fraction(decimal(_HUGE * sum(size(output, system.units) for output in system.outputs), 1))

    def _record(self, certificate: Certificate) -> None:
        if certificate.verdict == "opaque":
            self.best = replace(self.best, upper=certificate.delta, upper_certificate=certificate)
        elif self.best.lower is None or certificate.delta > self.best.lower:
            self.best = replace(self.best, lower=certificate.delta, lower_certificate=certificate)
        self._report(self.now(f"proved {certificate.verdict.replace('_', ' ')} at {float(certificate.delta):.6g}"))

    def _raise_lower(self) -> None:
        """Try just under the falsifier's gap, and back off towards what is already proved."""
        provers, is_first = self.provers, self.provers.round == 0
        if is_large_linear(provers) or not is_first:
            # Matrices find the widest leak themselves.
            for certificate, _ in rounds.proofs(provers, ["not_opaque"], _WIDEST):
                self._record(certificate)
                if is_large_linear(provers) and (is_first or self._finished()):
                    return
        rounds.search(provers, None)
        if (found := provers.searching.found) is None:
            return
        upper = math.inf if self.best.upper is None else float(self.best.upper)
        self.best = replace(self.best, estimate=min(found.gap, upper))
        top = min(found.gap, upper, 2 * float(self._ceiling))
        # An easy delta comes second, so that there is a lower end before the hard ones take their turns.
        for shortfall in (min(self.tolerance / 8, 1e-3), 0.2, self.tolerance / 2, 0.03, 0.08, 0.5, 0.9):
            delta = decimal(top * (1 - shortfall), 6 if shortfall < 0.03 else 3, math.floor)
            if self.best.lower is not None and fraction(delta) <= self.best.lower * (1 + self.tolerance / 16):
                continue
            for certificate, _ in rounds.proofs(provers, ["not_opaque"], Target(delta, delta), _LEAK_SHARE):
                self._record(certificate)
                break

    def _drop_upper(self) -> None:
        lower = fmpq(0) if self.best.lower is None else rational(self.best.lower)
        goal = decimal(real(lower) * (1 + self.tolerance), 7, math.floor)
        provers, target = self.provers, Target(goal, None)
        # The list of a finite model's states may show a leak at the goal, too.
        listed = rounds.proofs(provers, ["opaque", "not_opaque"], target, before_search=True)
        for certificate, _ in chain(listed, rounds.proofs(provers, ["opaque"], target)):
            self._record(certificate)
            if certificate.verdict != "opaque" or certificate.delta <= fraction(goal):
                return
