"""The loop that decides a model: the falsifier and the provers take turns, each with more effort every round."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import count

from certify.budget import Budget, OutOfTime
from certify.checker import Certificate
from certify.strategies.plans import Target
from opacert.deciding.choosing import provers_for
from opacert.deciding.partial import partial_answers
from opacert.deciding.provers import LAST_EFFORT, Proved, witness_of
from opacert.results import Options, Result
from opacity_model.errors import ModelError
from opacity_model.model import Model
from opacity_model.review.summary import trivialities
from opacity_model.trusted.intervals import rational

_FIRST_SHARE = 4.0  # Seconds. What the first round gives to a turn that has no claim to more. It doubles each round.
# Of the time left, for the suspected side. A leak proof is one long piece of work, which is lost if it is cut short.
_LIKELY_SHARE = {"opaque": 0.92, "not_opaque": 0.9}
# Of the time, kept for what can be proved at other deltas and horizons, unless there are only a few seconds in all.
_SPARE_SHARE, _LEAST_TO_SPARE = 0.1, 5.0


def decide(
    model: Model, delta: Fraction, options: Options, deadline: float, report: Callable[[Result], None]
) -> Result:
    """`deadline` is on the clock of `time.monotonic`. `report` gets an `unknown` result before each piece of work."""
    budget = Budget(deadline, options.solver)
    spare = _SPARE_SHARE * budget.left if options.search and budget.left > _LEAST_TO_SPARE else 0.0
    loop = _Loop(model, delta, options, replace(budget, deadline=deadline - spare), report)
    if obstacle := loop.provers.obstacle():
        return loop.result(obstacle)
    try:
        proved = next(filter(None, loop.turns()), None)
        cut_short = any("time ran out" in attempt for attempt in loop.provers.tried())
        reason = (
            "no proof was found before the timeout" if cut_short else "every method was tried, and none found a proof"
        )
    except OutOfTime:
        proved, reason = None, "no proof was found before the timeout"
    if not proved:
        result = loop.result(reason)
        for result in partial_answers(loop.result(reason), options, budget) if spare else ():
            report(replace(result, reason="proving what it can at other deltas and horizons"))
        return result
    result = loop.result(proved[1], proved[0])
    has_decoys = result.verdict == "opaque" or result.best_decoy is not None
    return replace(result, warnings=tuple(trivialities(model, has_decoys)))


class _Loop:
    def __init__(
        self, model: Model, delta: Fraction, options: Options, budget: Budget, report: Callable[[Result], None]
    ) -> None:
        self.delta, self.options, self.budget, self.claims = delta, options, budget, _claims(options)
        self.provers = provers_for(model, options, budget, lambda doing: report(self.result(doing)))
        self._started = time.monotonic()

    def turns(self) -> Iterator[Proved | None]:
        """The outcome of each turn: first what an earlier certificate or a finite model offers, then the rounds."""
        options, budget = self.options, self.budget
        for old in options.earlier:
            if old.verdict in self.claims:
                yield self._attempt(old.verdict, 0, budget.left / 4)
        if not options.form and options.witness is None:
            listed = self.provers.by_enumeration(self.delta, budget.at_most(0.8 * budget.left))
            yield listed if listed and listed[0].verdict in self.claims else None
        if self.provers.needs_no_search:
            yield self.provers.by_matrices(self.delta, self.claims, budget.at_most(0.7 * budget.left))
        efforts = dict.fromkeys(self.claims, 0)
        for number in count():
            budget.check()
            if min(efforts.values()) > LAST_EFFORT:
                return
            share = _FIRST_SHARE * 2**number
            if self._searches(number):
                self.provers.search(self.delta, budget.at_most((min if number else max)(share, budget.left / 4)))
            likely = self.claims[0] if len(self.claims) == 1 else self.suspected or "opaque"
            for claim in sorted(self.claims, key=lambda claim: claim != likely):
                # Without a witness a turn at a leak costs nothing. An unlikely turn at opacity comes every other round.
                if efforts[claim] <= LAST_EFFORT and (claim in (likely, "not_opaque") or number % 2 == 1):
                    most = max(share, _LIKELY_SHARE[claim] * budget.left)
                    yield self._attempt(claim, efforts[claim], most if claim == likely else min(share, budget.left) / 4)
                    efforts[claim] += 1

    def _searches(self, number: int) -> bool:
        """With `search` off, the falsifier runs only once a leak is all that is left to try."""
        needed = "not_opaque" in self.claims and (number > 0 or len(self.claims) == 1)
        return self.options.witness is None and (self.options.search or needed)

    def _attempt(self, claim: str, effort: int, seconds: float) -> Proved | None:
        budget, delta = self.budget.at_most(seconds), rational(self.delta)
        if claim == "not_opaque":
            return self.provers.prove_leak(self.delta, effort, budget)
        return next(self.provers.prove_opacity(Target(delta, delta), effort, budget), None)

    @property
    def suspected(self) -> str | None:
        found = self.provers.found
        if found is None:
            return None if self.options.witness is None else "not_opaque"
        return "not_opaque" if found.suspected_leak else "opaque"

    def result(self, reason: str, certificate: Certificate | None = None) -> Result:
        found = self.provers.found
        unproved = found.witness if found is not None and found.suspected_leak else None
        return Result(
            self.provers.model,
            self.delta,
            "unknown" if certificate is None else certificate.verdict,
            reason,
            certificate,
            suspected=None if found is None else self.suspected,
            witness=unproved if certificate is None else witness_of(certificate),
            best_decoy=None if found is None else found.best_decoy,
            gap=None if found is None else found.gap,
            tried=self.provers.tried(),
            seed=self.options.seed,
            exposed=found.exposed if found and unproved and certificate is None else (),
            doubts=() if found is None else found.doubts,
            seconds=time.monotonic() - self._started,
        )


def _claims(options: Options) -> list[str]:
    claims = [options.claim] if options.claim else ["opaque", "not_opaque"]
    if options.form not in (None, "stationary", "matrices"):
        claims = [claim for claim in claims if (claim == "not_opaque") == (options.form == "run")]
    if not claims:
        raise ModelError(f"the form '{options.form}' cannot prove the claim '{options.claim}'. Leave one of them out.")
    return claims
