"""Any answer in words, as JSON and as a page. A kind of answer registers its own `words`, `own_keys` and `status`."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

from opacert.presenting import wording
from opacert.presenting.phrases import in_own_names, sentence
from opacert.questions.asking import Unread
from opacert.results import Audit, Bracket, Result
from opacert.storage import FORMAT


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
