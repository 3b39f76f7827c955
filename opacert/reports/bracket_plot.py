"""The bracket around the threshold, on the axis of delta."""

from __future__ import annotations

import math
from typing import Any

from matplotlib.axes import Axes

from opacert.reports import canvas
from opacert.reports.canvas import BAD, BAD_WASH, GOOD, GOOD_WASH, INK, QUIET, Plot
from opacert.results import Bracket
from opacity_model import format_number

_REACH = 4  # A mark further out than this many times the bracket would squeeze the bracket out of sight.


def plots(bracket: Bracket) -> dict[str, Plot]:
    """There is none if a number is too large for floating point."""
    try:
        return {"bracket": _plot(bracket)}
    except OverflowError:
        return {}


def _plot(bracket: Bracket) -> Plot:
    lower, upper = (None if end is None else float(end) for end in (bracket.lower, bracket.upper))
    own = None if bracket.model.delta is None else float(bracket.model.delta)
    guess = bracket.estimate if bracket.estimate is not None and math.isfinite(bracket.estimate) else None
    scale = upper or lower or guess or own or 1.0
    right = max([1.8 * scale, *(1.15 * mark for mark in (own, guess) if mark and mark <= _REACH * scale)])

    figure, (axes,) = canvas.panels("Where the secret is lost", height=2.3)
    if lower is not None:
        _zone(axes, 0, lower, lower, (BAD, BAD_WASH), "not opaque")
    if (lower or 0) != upper:
        axes.fill_between([lower or 0, right if upper is None else upper], 0, 1, color="#e4e8ec", label="not decided")
    if upper is not None:
        _zone(axes, upper, right, upper, (GOOD, GOOD_WASH), "opaque")
    ends: dict[str, Any] = {"transform": axes.transAxes, "y": 0.76, "fontweight": "bold"}
    if bracket.lower is not None:
        axes.text(0, s=f"δ {'≤' if lower else '='} {format_number(bracket.lower)}", color=BAD, **ends)
    if bracket.upper is not None:
        axes.text(1, s=f"δ ≥ {format_number(bracket.upper)}", color=GOOD, ha="right", **ends)
    mark: dict[str, Any] = {"linestyle": "none", "clip_on": False, "zorder": 4}
    if guess is not None and guess <= right:
        axes.plot(guess, 0.7, marker="D", markersize=5, color=QUIET, label="search's guess", **mark)
    if own is not None:
        shape, text = ("o", "model's δ") if own <= right else (">", f"model's δ = {own:.3g}")
        axes.plot(min(own, right), 0.3, marker=shape, color=INK, label=text, **mark)
    axes.set(xlim=(0, right), ylim=(0, 1.45), xlabel="δ, the observer's precision")
    axes.yaxis.set_visible(False)
    axes.spines["left"].set_visible(False)
    canvas.legend(figure)
    return Plot(figure, "A smaller δ is a sharper observer. What is red or green is proved, and what is grey is open.")


def _zone(axes: Axes, left: float, right: float, end: float, colours: tuple[str, str], text: str) -> None:
    axes.fill_between([left, right], 0, 1, color=colours[1], linewidth=0, label=text)
    axes.plot([end, end], [0, 1], color=colours[0], linewidth=2, solid_capstyle="butt", clip_on=False, zorder=3)
