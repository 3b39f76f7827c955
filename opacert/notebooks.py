"""Answers draw themselves in a notebook. The hook is set from here, since the reports are built on the answers."""

from __future__ import annotations

from opacert.results import Audit, Bracket, Result


def show_in_notebooks() -> None:
    for kind in (Result, Bracket, Audit):
        kind._repr_html_ = _cell  # type: ignore[union-attr]


def _cell(answer: Result | Bracket | Audit) -> str:
    from opacert.reports.pages import cell

    return cell(answer)
