"""How was the model understood?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from opacert import arguments as given
from opacert.questions import answers
from opacert.questions.answers import Report, ask
from opacity_model import Model, describe, warnings

if TYPE_CHECKING:
    from opacert.presenting.symbolic.models import SymbolicModel


@dataclass(frozen=True)
class Review:
    model: Model
    description: str | None = None
    warnings: tuple[str, ...] = ()
    reason: str = ""
    """What stopped it, if anything did."""
    seconds: float = 0.0


def review(source: given.ModelFile, timeout: float | None, progress: Report | None = None) -> Review:
    """The model in words, and its likely slips. The interim answer has the words."""
    return ask(_review, source, (), timeout, Review, progress, may_run_here=True)


def _review(model: Model, _: float, report: Report) -> Review:
    description = describe(model)
    report(Review(model, description))
    return Review(model, description, tuple(warnings(model)))


@answers.words.register
def _words(answer: Review, verbose: bool) -> str:
    return answer.description or f"The model was read, but not put in words: {answer.reason}."


@answers.own_keys.register
def _keys(answer: Review) -> dict[str, Any]:
    unfinished = [f"the search for slips did not finish: {answer.reason}."]
    return {"description": answer.description, "warnings": unfinished if answer.reason else list(answer.warnings)}


def to_sympy(model: Model | given.StrPath, names: bool = False) -> SymbolicModel:
    """The model as sympy expressions. With `names`, parameters and definitions stay symbols."""
    from opacert.presenting.symbolic.models import symbolic_model

    return symbolic_model(given.read(given.as_source(model)), names)
