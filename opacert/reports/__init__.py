"""Pages and figures of results. numpy and matplotlib load only when a figure is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

from opacert.reports import markup, pages
from opacert.reports.pages import evidence_in
from opacert.results import Audit, Bracket, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["figures", "page"]


def page(answer: Result | Bracket | Audit) -> str:
    """One self-contained HTML page, which needs no network."""
    body = pages.body(answer)
    return markup.document(f"{answer.model.name} - opacert", body)


def figures(answer: Result | Bracket | Audit) -> dict[str, Figure]:
    """The page's figures by name, which docs/guide/reports.md lists. pyplot does not know of them."""
    plots = {shown.prefix + name: plot for shown in evidence_in(answer) for name, plot in shown.plots().items()}
    if isinstance(answer, Bracket):
        from opacert.reports import bracket_plot

        plots = bracket_plot.plots(answer) | plots
    return {name: plot.figure for name, plot in plots.items()}
