"""What the page of a result, a bracket or an audit says."""

from __future__ import annotations

from opacert.reports.markup import TONES, banner, element, folded
from opacert.results import Audit, Bracket, Result
from opacert.telling import explain
from opacity_model import describe


def body(answer: Result | Bracket | Audit) -> str:
    headline, *lines = explain(answer).split("\n")
    tone = "plain" if isinstance(answer, Bracket) else TONES[answer.verdict]
    told = banner(headline, "\n".join(element("p", line) for line in lines), tone)
    return "\n".join(
        [element("h1", answer.model.name), told, folded("The model", element("pre", describe(answer.model)))]
    )
