"""What a child process is asked to do. The numerical libraries load here, and never in the caller's process."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from certify import checker
from opacert.results import Audit, Bracket, Options, Result, exposed_by
from opacity_model import Candidate, Model, warnings


def decide(model: Model, delta: Fraction, options: Options, deadline: float, report: Callable[..., None]) -> Result:
    from opacert.deciding.decide import decide
    from opacity_model.review.slips import why_unknown

    # Before the work, so that an answer that the deadline cuts short has them too.
    slips, advice = likely_slips(model), why_unknown(model)

    def completed(result: Result) -> Result:
        result = replace(result, warnings=tuple(dict.fromkeys((*result.warnings, *slips))))
        if result.certificate is None:
            return replace(result, advice=(*result.advice, *advice))
        return replace(result, exposed=exposed_by(result.certificate))

    return completed(decide(model, delta, options, deadline, lambda now: report(completed(now))))


def bracket(model: Model, tolerance: float, options: Options, deadline: float, report: Callable[..., None]) -> Bracket:
    from opacert.deciding.bracket import bracket

    slips = likely_slips(model)
    found = bracket(model, tolerance, options, deadline, lambda now: report(replace(now, warnings=slips)))
    return replace(found, warnings=slips)


def likely_slips(model: Model) -> tuple[str, ...]:
    from opacity_model.review import slips

    return tuple(slips.likely_slips(model))


def audit(model: Model, candidate: Candidate, delta: Fraction, deadline: float, _: object) -> Audit:
    from opacert.deciding.auditing import audit

    return audit(model, candidate, delta, deadline)


def suspect(
    model: Model, delta: Fraction, seed: int, widest: bool, deadline: float, report: Callable[..., None]
) -> Result:
    import falsify

    slips = likely_slips(model)

    def opinion(found: falsify.Found, reason: str = "") -> Result:
        leaks = found.gap > delta if widest else found.suspected_leak
        unfinished = "timeout" in found.doubts
        return Result(
            model,
            delta,
            "unknown",
            reason,
            suspected="not_opaque" if leaks else None if unfinished else "opaque",
            witness=found.witness,
            best_decoy=found.best_decoy,
            gap=None if unfinished and found.witness is None else found.gap,
            seed=seed,
            warnings=slips,
            exposed=found.exposed,
            doubts=found.doubts,
        )

    report(Result(model, delta, "unknown", "", seed=seed, warnings=slips))
    seconds = max(deadline - time.monotonic(), 0.001)
    found = falsify.search(model, delta, seed, timeout=seconds, widest=widest, report=lambda now: report(opinion(now)))
    cut_short = "timeout" in found.doubts
    return opinion(found, "the timeout cut the search short" if cut_short else "a search alone proves nothing")


def rejection(model: Model, certificate: checker.Certificate, delta: Fraction | None, *_: object) -> str | None:
    """Why the checker rejects the certificate, if it does."""
    try:
        checker.verify(model, certificate, delta)
    except checker.Rejected as error:
        return str(error)
    return None


def slips(model: Model, *_: object) -> list[str]:
    return list(warnings(model))
