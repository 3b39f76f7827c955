"""At which delta does the model turn opaque?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from opacert import arguments as given
from opacert.presenting.wording import span
from opacert.questions import answers
from opacert.questions.answers import Report, ask
from opacert.questions.verdicts import likely_slips
from opacert.results import Bracket, Options
from opacert.storage import plain_float, plain_number
from opacity_model import Model

TIMEOUT = 120


def threshold(
    model: Model | given.StrPath,
    tolerance: float = given.TOLERANCE,
    timeout: float = TIMEOUT,
    seed: int = 0,
    *,
    progress: Callable[[Bracket], None] | None = None,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Bracket:
    """Bracket the delta at which the model turns opaque, until upper/lower - 1 <= `tolerance` or the time is up."""
    source, seed = given.as_source(model, opacity, horizon), given.as_seed(seed)
    asked = given.as_positive("tolerance", tolerance), Options(seed)
    return ask(bracket, source, asked, timeout, lambda model: Bracket(model, seed=seed), progress)


def bracket(model: Model, tolerance: float, options: Options, deadline: float, report: Report) -> Bracket:
    from opacert.deciding.bracket import bracket

    slips = likely_slips(model)
    found = bracket(model, tolerance, options, deadline, lambda now: report(replace(now, warnings=slips)))
    return replace(found, warnings=slips)


@answers.own_keys.register
def _keys(answer: Bracket) -> dict[str, Any]:
    return {
        "lower": plain_number(answer.lower),
        "upper": plain_number(answer.upper),
        "estimate": plain_float(answer.estimate),
        "warnings": list(answer.warnings),
        "seed": answer.seed,
    }


@answers.status.register
def _status(interim: Bracket) -> str:
    return f"threshold {span(interim.lower, interim.upper)}"
