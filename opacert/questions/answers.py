"""Put a question to a child process under one hard deadline, and give any answer in words, as JSON and as a page.

A kind of answer registers its own `words`, `own_keys` and `status`.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch
from pathlib import Path
from typing import Any, TypeVar

from opacert.arguments import ModelFile, as_positive, read
from opacert.presenting import wording
from opacert.presenting.phrases import in_own_names, sentence
from opacert.processes.parent import Task, run
from opacert.results import Audit, Bracket, Result
from opacert.storage import FORMAT
from opacity_model import Model, ModelError
from opacity_model.conditions import EVERYWHERE

Answer = TypeVar("Answer", bound=Any)
"""A frozen dataclass that has the fields `model`, `reason` and `seconds`."""
Report = Callable[[Any], None]
READING = "reading the model"


class Unread(Model):
    """Stands in for a model whose reading did not finish. Only its name means anything."""


def ask(
    work: Callable[..., Answer],
    source: Model | ModelFile,
    arguments: tuple[Any, ...],
    timeout: float | None,
    blank: Callable[[Model], Answer],
    progress: Callable[[Answer], None] | None = None,
    may_run_here: bool = False,
) -> Answer:
    """The answer of `work(model, *arguments, deadline, report)`, which may pass interim answers to `report`.

    If it is stopped, the last of those is the answer, or else `blank(model)`. Only what `may_run_here` can do
    without a timeout.
    """
    seconds = math.inf if may_run_here and timeout is None else as_positive("timeout", timeout)
    model = source if isinstance(source, Model) else Unread((), (), (), {}, EVERYWHERE, name=Path(source.path).stem)

    def hear(news: Any) -> None:
        nonlocal model
        if isinstance(news, Model):
            model = news
        elif progress:
            progress(news)

    outcome = run(Task(_read_then_work, (source, work, arguments), seconds, progress=hear, may_run_here=may_run_here))
    answer = outcome.value
    if answer is None or isinstance(answer, Model):
        answer = replace(blank(model), reason=READING if isinstance(model, Unread) else "")
    if outcome.stopped:
        answer = cut_short(answer, outcome.stopped, outcome.timed_out)
    return replace(answer, model=model, seconds=outcome.seconds)


def _read_then_work(
    source: Model | ModelFile, work: Callable[..., Any], arguments: tuple[Any, ...], deadline: float, report: Report
) -> Any:
    model = read(source)
    report(model)
    try:
        return work(model, *arguments, deadline, report)
    except ModelError as error:
        other_files = tuple(os.fspath(given) for given in arguments if isinstance(given, str | os.PathLike))
        if isinstance(source, Model) or str(error).startswith(other_files):
            raise
        raise ModelError(f"{source.path}, {error}") from None


def cut_short(interim: Answer, cause: str, timed_out: bool = False) -> Answer:
    """The last interim answer as the final one. Its reason said what was being done."""
    if timed_out and hasattr(interim, "unfinished"):
        interim = replace(interim, unfinished=True)
    return replace(interim, reason=f"{cause}; the last step was: {interim.reason}" if interim.reason else cause)


def delta_of(model: Model, delta: Any) -> Any:
    """The delta of a blank answer: the one asked for, or the model's own. It is None if neither is known."""
    return model.delta if delta is None else delta


@singledispatch
def words(answer: Any, verbose: bool) -> str:
    return wording.explain(answer, verbose=verbose)


@singledispatch
def own_keys(answer: Any) -> dict[str, Any]:
    """Those of its JSON that other kinds of answer do not have."""
    raise TypeError(f"expected an answer, found {type(answer).__name__}")


@singledispatch
def status(interim: Any) -> str:
    """For the progress line."""
    return interim.reason


def explain(answer: Any, *, verbose: bool = False) -> str:
    """A headline, and then a few lines of one paragraph each. `verbose` adds the proofs that were tried."""
    if isinstance(answer.model, Unread):
        return (
            f"UNKNOWN (the model was not read)\n{sentence(answer.reason)}\nA longer timeout, or fewer states, may help."
        )
    return words(answer, verbose)


def as_json(answer: Any) -> dict[str, Any]:
    """The object that `--json` prints. Exact numbers are strings."""
    own, model = own_keys(answer), answer.model
    question = {"opacity": None if isinstance(model, Unread) else model.opacity, "horizon": model.horizon}
    reason = in_own_names(model, answer.reason)
    ending = {"reason": reason, "sampling": model.sampling, "seconds": round(answer.seconds, 3)}
    return {"format": FORMAT, "model": model.name} | own | question | ending


def draw(answer: Any, *_: object) -> str:
    """The answer's page. It is the work of a child process, since a large model may take long to draw."""
    from opacert.reports import page

    return page(answer)


def _notebook_cell(answer: Result | Bracket | Audit) -> str | None:
    from opacert.reports.pages import cell

    return None if isinstance(answer.model, Unread) else cell(answer)


# The hook is set from here, since the reports are built on the answers.
for _kind in (Result, Bracket, Audit):
    _kind._repr_html_ = _notebook_cell  # type: ignore[union-attr]
