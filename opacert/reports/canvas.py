"""What all figures share: size, colours, literal labels, and the way into a page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from opacert.presenting.wording import harmless
from opacity_model.floating.tape import Array
from opacity_model.formulas.printing import abridged

SECRET, DECOY, OTHER, BAND = "#c2410c", "#0b5cad", "#86a9cf", "#fbe3cf"
BAD, BAD_WASH, GOOD, GOOD_WASH, INK, QUIET = "#b3261e", "#f6cdc9", "#16693f", "#c9e8d5", "#1b2530", "#7b8794"
ZONE, DECOY_WASH = "#e4dcf1", "#cfe0f3"
THIN = 0.03
"""A delta that is less than this share of an axis is too small to see on it."""
_WIDTH = 4.8  # Inches. Narrow, so that the labels can still be read at the width of a phone.
_PAGE_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "opacert"}


@dataclass(frozen=True)
class Plot:
    figure: Figure
    caption: str


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only after pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


def panels(title: str, rows: int = 1, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    """A figure with panels above each other, on one horizontal axis."""
    figure = _Figure(figsize=(_WIDTH, height), layout="constrained")
    stack = list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])
    stack[0].set_title(title, loc="left", fontweight="bold", fontsize=11)
    for axes in stack:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(QUIET)
        axes.tick_params(color=QUIET, labelsize=9)
        axes.ticklabel_format(useOffset=False, scilimits=(-4, 6))
        axes.locator_params(nbins=5 if rows < 3 else 3)
    return figure, stack


def literal(text: str, most: int = 44) -> dict[str, Any]:
    """Properties of a label that holds a user's names, which matplotlib must not read as mathematics."""
    return {"text": abridged(harmless(text), most), "parse_math": False, "usetex": False}


def label(axes: Axes, x: str = "", y: str = "", most: int = 36) -> None:
    axes.xaxis.label.set(**literal(x))
    axes.yaxis.label.set(**literal(y, most))


def count_steps(axes: Axes) -> None:
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def legend(figure: Figure) -> None:
    """Under the panels, with each label once."""
    entries = {text: mark for axes in figure.axes for mark, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    columns = 3 if len(entries) != 4 and max(map(len, entries)) < 16 else 2
    options: dict[str, Any] = {"frameon": False, "fontsize": 9, "columnspacing": 1.2, "handlelength": 1.6}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, **options)


def limits(*values: Array | float) -> tuple[float, float]:
    """A range that holds the finite values, with a margin."""
    finite = np.concatenate([np.ravel(part) for part in values])
    finite = finite[np.abs(finite) < 1e300]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    margin = 0.07 * (high - low) if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 1.0
    return low - margin, high + margin


@contextmanager
def page_style() -> Iterator[None]:
    """A page looks the same whatever the user's matplotlib settings are."""
    with matplotlib.style.context(["default", _PAGE_STYLE]), warnings.catch_warnings():
        # The text stays text, so the browser finds the glyphs that matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def data_address(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
