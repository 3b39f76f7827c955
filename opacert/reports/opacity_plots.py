"""Opacity in figures: pairs of runs that never enter the unsafe region."""

from __future__ import annotations

import numpy as np

from opacert.presenting.forms.view import Bands
from opacert.presenting.phrases import steps
from opacert.reports import canvas, tube_plot
from opacert.reports.canvas import BAD, BAD_WASH, DECOY, INK, Plot
from opacert.reports.pairs import Pairs
from opacert.reports.plant import DrawnPlant

_RUNAWAY = 200  # Runs that spread over this many times the size of the starts would shrink them to a dot.


def plots(plant: DrawnPlant, pairs: Pairs, bands: Bands | None, delta: float, runs: str) -> dict[str, Plot]:
    """Any tube and the plane of the output that differs most, those of the next if there is one, and the gap.

    `runs` is the word for a run that needs a decoy.
    """
    apart = np.nan_to_num(np.abs(pairs.decoy - pairs.secret)).max(axis=(0, 2))
    drawn = {}
    for suffix, row in zip(("", "_2"), np.argsort(-apart, kind="stable").tolist(), strict=False):
        if bands is not None:
            drawn["tube" + suffix] = tube_plot.plot(plant, pairs, bands, delta, row, runs)
        drawn["pairs" + suffix] = _plane(plant, pairs, delta, row, runs)
    return drawn | {"gap": _gap(plant, pairs, delta, runs)}


def _plane(plant: DrawnPlant, pairs: Pairs, delta: float, row: int, runs: str) -> Plot:
    names, unit = list(plant.model.outputs), plant.precision(row)
    secret, decoy = plant.as_reported(pairs.secret[:, row], row), plant.as_reported(pairs.decoy[:, row], row)
    starts, delta = [unit * side[row] for side in pairs.starts], unit * delta
    low, high = canvas.limits(secret, decoy, *starts)
    reach = float(np.ptp(starts)) + delta
    if cropped := 0 < _RUNAWAY * reach < high - low:
        low, high = max(low, np.min(starts) - 5 * reach), min(high, np.max(starts) + 5 * reach)
    if high - low < 2.5 * delta:
        low, high = (low + high) / 2 - 1.25 * delta, (low + high) / 2 + 1.25 * delta
    figure, (axes,) = canvas.panels(f"{runs.capitalize()}s against their decoys", height=4.4)
    ends = np.array([low, high])
    for edge, far in ((ends + delta, high + delta), (ends - delta, low - delta)):
        axes.fill_between(ends, edge, far, color=BAD_WASH, linewidth=0, label="unsafe")
        axes.plot(ends, edge, color=BAD, linewidth=0.8)
    axes.plot(secret, decoy, color=DECOY, linewidth=0.9, alpha=0.6, label="pairs of runs")
    axes.plot(*starts, linestyle="none", marker="o", markersize=2.5, color=INK, label="starts")
    axes.set(xlim=(low, high), ylim=(low, high))
    canvas.label(axes, f"{runs}'s {names[row]}", f"decoy's {names[row]}")
    canvas.legend(figure)
    allowed = f"δ times the precision, or {delta:.6g}," if plant.model.precision else f"δ = {delta:.6g}"
    caption = (
        f"{secret.shape[1]} {runs}s under extreme and random inputs, each against the decoy that the certified "
        f"start map and policy give it. In the unsafe region they would be more than {allowed} apart"
    )
    caption += "." if len(names) == 1 else f" in this output alone, which is one of {len(names)}."
    if cropped:
        caption += " The runs go on far beyond the part shown."
    if 0 < delta < canvas.THIN * (high - low):
        caption += " At this scale the safe strip is too thin to see into: the plot of the gap enlarges it."
    return Plot(figure, caption)


def _gap(plant: DrawnPlant, pairs: Pairs, delta: float, runs: str) -> Plot:
    figure, (axes,) = canvas.panels("The gap stays within δ", height=4.4)
    low, high = canvas.limits(pairs.secret)
    # At delta = 0 the gap is rounding error, which must not fill the plot.
    gaps, top = pairs.gaps, 1.2 * delta or 1e-3 * (high - low)
    axes.axhspan(delta, top, color=BAD_WASH, linewidth=0, label="unsafe")
    axes.axhline(delta, color=BAD, linewidth=0.8)
    axes.plot(gaps, color=DECOY, linewidth=0.9, alpha=0.6, label="pairs of runs")
    axes.plot(0 * gaps[0], gaps[0], linestyle="none", marker="o", markersize=2.5, color=INK, label="starts")
    axes.set_ylim(-0.04 * top, top)
    canvas.label(axes, y="distance, in precisions" if plant.model.precision else "distance between outputs")
    canvas.count_steps(axes)
    canvas.legend(figure)
    largest = f"The largest gap drawn is {np.nanmax(gaps):.4g}, where δ is {delta:.6g}." if delta else "δ is 0."
    length = "any length" if plant.model.horizon is None else f"up to {steps(plant.model.horizon)}"
    return Plot(figure, f"The same pairs, step by step. {largest} The proof covers every {runs}, of {length}.")
