"""Do someone's barrier and policy prove the model opaque?"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

from opacert import arguments as given
from opacert.arguments import StrPath
from opacert.questions import answers
from opacert.questions.asking import Report, ask, delta_of
from opacert.results import Audit
from opacert.storage import plain_number, plain_point
from opacity_model import Candidate, Model, load_candidate


def audit(
    model: Model | StrPath,
    candidate: Candidate | StrPath,
    delta: given.Number | None = None,
    timeout: float = given.TIMEOUT,
    *,
    progress: Report | None = None,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Audit:
    """Prove someone's barrier and policy, or find an exact point at which one of their obligations fails."""
    source, at = given.as_source(model, opacity, horizon), given.as_optional_delta(delta)
    return ask(_audit, source, (candidate, at), timeout, lambda m: Audit(m, delta_of(m, at), "unknown", ""), progress)


def _audit(
    model: Model, candidate: Candidate | StrPath, delta: Fraction | None, deadline: float, report: Report
) -> Audit:
    candidate = candidate if isinstance(candidate, Candidate) else load_candidate(candidate, model)
    delta = given.as_delta(model, delta)
    report(Audit(model, delta, "unknown", "auditing"))
    from opacert.deciding.auditing import audit

    return audit(model, candidate, delta, deadline)


@answers.own_keys.register
def _keys(answer: Audit) -> dict[str, Any]:
    return {
        "verdict": answer.verdict,
        "delta": plain_number(answer.delta),
        "obligation": answer.obligation,
        "point": None if answer.point is None else plain_point(answer.point),
    }
