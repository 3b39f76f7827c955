"""Opacity in figures: pairs of runs that never enter the unsafe region."""

from __future__ import annotations

import numpy as np

from opacert.presenting.phrases import steps
from opacert.reports import canvas
from opacert.reports.canvas import BAD, BAD_WASH, DECOY, INK, Plot
from opacert.reports.pairs import Pairs
from opacert.reports.plant import DrawnPlant
from opacity_model.notions import INITIAL_STATE

_RUNAWAY = 200  # Runs that spread over this many times the size of the starts would shrink them to a dot.


def plots(plant: DrawnPlant, pairs: Pairs, delta: float) -> dict[str, Plot]:
    """The plane of the output that differs most, that of the next if there is one, and the gap."""
    apart = np.nan_to_num(np.abs(pairs.decoy - pairs.secret)).max(axis=(0, 2))
    rows = zip(("pairs", "pairs_2"), np.argsort(-apart, kind="stable").tolist(), strict=False)
    return {key: _plane(plant, pairs, delta, row) for key, row in rows} | {"gap": _gap(plant, pairs, delta)}


def _plane(plant: DrawnPlant, pairs: Pairs, delta: float, row: int) -> Plot:
    names, unit = list(plant.model.outputs), plant.precision(row)
    secret, decoy = unit * pairs.secret[:, row], unit * pairs.decoy[:, row]
    starts, delta = [unit * side[row] for side in pairs.starts], unit * delta
    low, high = canvas.limits(secret, decoy, *starts)
    reach = float(np.ptp(starts)) + delta
    if cropped := 0 < _RUNAWAY * reach < high - low:
        low, high = max(low, np.min(starts) - 5 * reach), min(high, np.max(starts) + 5 * reach)
    if high - low < 2.5 * delta:
        low, high = (low + high) / 2 - 1.25 * delta, (low + high) / 2 + 1.25 * delta
    figure, (axes,) = canvas.panels(f"{_runs(plant).capitalize()}s against their decoys", height=4.4)
    ends = np.array([low, high])
    for edge, far in ((ends + delta, high + delta), (ends - delta, low - delta)):
        axes.fill_between(ends, edge, far, color=BAD_WASH, linewidth=0, label="unsafe")
        axes.plot(ends, edge, color=BAD, linewidth=0.8)
    axes.plot(secret, decoy, color=DECOY, linewidth=0.9, alpha=0.6, label="pairs of runs")
    axes.plot(*starts, linestyle="none", marker="o", markersize=2.5, color=INK, label="starts")
    axes.set(xlim=(low, high), ylim=(low, high))
    canvas.label(axes, f"{_runs(plant)}'s {names[row]}", f"decoy's {names[row]}")
    canvas.legend(figure)
    allowed = f"δ times the precision, or {delta:.6g}," if plant.model.precision else f"δ = {delta:.6g}"
    caption = (
        f"{secret.shape[1]} {_runs(plant)}s under extreme and random inputs, each against the decoy that the certified "
        f"start map and policy give it. In the unsafe region they would be more than {allowed} apart"
    )
    caption += "." if len(names) == 1 else f" in this output alone, which is one of {len(names)}."
    if cropped:
        caption += " The runs go on far beyond the part shown."
    if 0 < delta < canvas.THIN * (high - low):
        caption += " At this scale the safe strip is too thin to see into: the plot of the gap enlarges it."
    return Plot(figure, caption)


def _runs(plant: DrawnPlant) -> str:
    """For a secret at any time, every run needs a decoy, wherever it starts."""
    return "secret run" if plant.model.opacity == INITIAL_STATE else "run"


def _gap(plant: DrawnPlant, pairs: Pairs, delta: float) -> Plot:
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
    return Plot(figure, f"The same pairs, step by step. {largest} The proof covers every {_runs(plant)}, of {length}.")
