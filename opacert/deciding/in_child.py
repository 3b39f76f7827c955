"""What a child process is asked to do. The numerical libraries load here, and never in the caller's process."""

from __future__ import annotations

import time
from collections.abc import Callable
from fractions import Fraction

from certify import checker
from opacert.results import Audit, Bracket, Options, Result
from opacity_model import Candidate, Model, warnings


def decide(model: Model, delta: Fraction, options: Options, deadline: float, report: Callable[..., None]) -> Result:
    from opacert.deciding.decide import decide

    return decide(model, delta, options, deadline, report)


def bracket(model: Model, tolerance: float, options: Options, deadline: float, report: Callable[..., None]) -> Bracket:
    from opacert.deciding.bracket import bracket

    return bracket(model, tolerance, options, deadline, report)


def audit(model: Model, candidate: Candidate, delta: Fraction, deadline: float, _: object) -> Audit:
    from opacert.deciding.auditing import audit

    return audit(model, candidate, delta, deadline)


def suspect(model: Model, delta: Fraction, seed: int, deadline: float, _: object) -> Result:
    import falsify

    found = falsify.search(model, delta, seed, timeout=max(deadline - time.monotonic(), 0.001))
    return Result(
        model,
        delta,
        "unknown",
        "a search alone proves nothing",
        suspected="not_opaque" if found.suspected_leak else "opaque",
        witness=found.witness,
        best_decoy=found.best_decoy,
        gap=found.gap,
        seed=seed,
    )


def rejection(model: Model, certificate: checker.Certificate, delta: Fraction | None, *_: object) -> str | None:
    """Why the checker rejects the certificate, if it does."""
    try:
        checker.verify(model, certificate, delta)
    except checker.Rejected as error:
        return str(error)
    return None


def slips(model: Model, *_: object) -> list[str]:
    return list(warnings(model))
