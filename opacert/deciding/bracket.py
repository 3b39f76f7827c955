"""Brackets the threshold: leaks proved just under the falsifier's gap, and opacity proved as low as it will go."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from flint import fmpq

from certify.budget import Budget, NoProof
from certify.checker import Certificate
from certify.polynomials.numeric import decimal, real
from certify.strategies.plans import Target
from opacert.deciding.choosing import provers_for
from opacert.deciding.provers import LAST_EFFORT
from opacert.results import Bracket, Options
from opacity_model.model import Model
from opacity_model.trusted.intervals import fraction, rational

_FIRST_SHARE = 8.0  # Seconds for each side in the first round.
_HUGE = 1000  # If a delta this many times the size of the outputs leaks, no sensor will keep the secret.


def bracket(
    model: Model, tolerance: float, options: Options, deadline: float, report: Callable[[Bracket], None]
) -> Bracket:
    """Tighten until upper <= lower (1 + tolerance). `report` gets the bracket so far before each piece of work."""
    search = _Bracketing(model, tolerance, options, Budget(deadline, options.solver), report)
    try:
        return search.now(search.provers.obstacle() or search.run())
    except NoProof:
        return search.now("the time ran out")


class _Bracketing:
    def __init__(
        self, model: Model, tolerance: float, options: Options, budget: Budget, report: Callable[[Bracket], None]
    ) -> None:
        self.tolerance, self.budget, self._report = tolerance, budget, report
        self.best = Bracket(model, seed=options.seed)
        self.provers = provers_for(model, options, budget, lambda doing: report(self.now(doing)))
        self._started = time.monotonic()

    def now(self, reason: str) -> Bracket:
        estimate, lower, upper = self.best.estimate, self.best.lower, self.best.upper
        if estimate is not None:
            estimate = min(max(estimate, float(lower or 0)), math.inf if upper is None else float(upper))
        return replace(self.best, estimate=estimate, reason=reason, seconds=time.monotonic() - self._started)

    def run(self) -> str:
        for effort in range(LAST_EFFORT + 1):
            share = _FIRST_SHARE * 2**effort
            self._raise_lower(effort, self.budget.at_most(min(2 * share, self.budget.left / 2)))
            if not self._finished():
                self._drop_upper(effort, self.budget.at_most(max(share, 0.6 * self.budget.left)))
            if reason := self._finished():
                return reason
            self.budget.check()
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
        return fraction(decimal(_HUGE * self.provers.output_size(), 1))

    def _record(self, certificate: Certificate) -> None:
        if certificate.verdict == "opaque":
            self.best = replace(self.best, upper=certificate.delta, upper_certificate=certificate)
        else:
            self.best = replace(self.best, lower=certificate.delta, lower_certificate=certificate)
        self._report(self.now(f"proved {certificate.verdict.replace('_', ' ')} at {float(certificate.delta):.6g}"))

    def _raise_lower(self, effort: int, budget: Budget) -> None:
        """Try just under the falsifier's gap, and back off towards what is already proved."""
        by_matrices = effort or self.provers.needs_no_search
        if by_matrices and (highest := self.provers.leak_by_matrices(None, effort, budget.at_most(budget.left / 2))):
            if self.best.lower is None or highest[0].delta > self.best.lower:
                self._record(highest[0])
            if self.provers.needs_no_search and (effort == 0 or self._finished()):
                return
        gap = self.provers.search(None, budget.at_most(budget.left / 2)).gap
        upper = math.inf if self.best.upper is None else float(self.best.upper)
        self.best = replace(self.best, estimate=min(gap, upper))
        top = min(gap, upper, 2 * float(self._ceiling))
        for shortfall in (min(self.tolerance / 8, 1e-3), self.tolerance / 2, 0.03, 0.08, 0.2, 0.5, 0.9):
            delta = fraction(decimal(top * (1 - shortfall), 6 if shortfall < 0.03 else 3, math.floor))
            if budget.left <= 0 or (
                self.best.lower is not None and delta <= self.best.lower * (1 + self.tolerance / 16)
            ):
                return
            if proved := self.provers.prove_leak(delta, effort, budget.at_most(budget.left / 2)):
                self._record(proved[0])
                return

    def _drop_upper(self, effort: int, budget: Budget) -> None:
        lower = fmpq(0) if self.best.lower is None else rational(self.best.lower)
        goal = decimal(real(lower) * (1 + self.tolerance), 7, math.floor)
        if listed := self.provers.by_enumeration(fraction(goal), budget):
            self._record(listed[0])
            return
        for certificate, _ in self.provers.prove_opacity(Target(goal, None), effort, budget):
            self._record(certificate)
