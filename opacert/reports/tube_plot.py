"""A proved tube in a figure: the bands of one output and of the decoy's error in it, with pairs of runs inside."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from opacert.presenting.forms.view import Bands
from opacert.reports import canvas
from opacert.reports.canvas import BAD, BAD_WASH, BAND, DECOY, DECOY_WASH, INK, SECRET, Plot
from opacert.reports.pairs import Pairs
from opacert.reports.plant import DrawnPlant
from opacity_model.floating.tape import Array

_ROOM = 1.0  # How far the axis follows a band beyond the runs, as a share of their own spread.


def plot(plant: DrawnPlant, pairs: Pairs, bands: Bands, delta: float, row: int, runs: str) -> Plot:
    model, unit = plant.model, plant.precision(row)
    name, allowed = list(model.outputs)[row], unit * delta
    secret, errors = unit * pairs.secret[:, row], unit * (pairs.decoy - pairs.secret)[:, row]
    output_band, error_band = unit * bands.output[:, :, row], unit * bands.error[:, :, row]
    figure, (above, below) = canvas.panels("The proved tube", rows=2, height=4.4)

    low, high = canvas.limits(secret)
    room = _ROOM * (high - low)
    above.set_ylim(canvas.limits(secret, output_band.clip(low - room, high + room)))
    _band(above, output_band, BAND, "proved outputs")
    above.plot(secret, color=SECRET, linewidth=0.6, alpha=0.6, label=f"{runs}s")
    canvas.label(above, y=name, most=22)

    top = 1.25 * allowed or 1e-3 * (high - low)
    below.set_ylim(-top, top)
    _band(below, error_band, DECOY_WASH, "proved errors")
    below.plot(errors, color=DECOY, linewidth=0.6, alpha=0.6, label="their decoys")
    for sign in (1, -1):
        below.axhspan(sign * allowed, sign * top, color=BAD_WASH, linewidth=0, label="unsafe")
        below.axhline(sign * allowed, color=BAD, linewidth=0.8)
    canvas.label(below, y="decoy's error")
    canvas.count_steps(below)
    if model.continuous:
        below.set_xlabel(f"step, of dt = {float(model.continuous.dt):.6g}")

    caption = (
        f"The bands are the checker's own bounds. The upper holds {name} on every {runs}. The lower holds the decoy's "
        f"{name} minus the run's, and reaches {np.nanmax(np.abs(error_band)):.4g}, where {allowed:.6g} is allowed"
    )
    caption += "." if len(model.outputs) == 1 else f" in this output alone, which is one of {len(model.outputs)}."
    caption += " The lines are simulated."
    if bands.closes is not None:
        for axes in (above, below):
            axes.axvline(bands.closes, color=INK, linewidth=0.8, linestyle="--", label="tube closes")
        caption += f" The tube closes at step {bands.closes}: from there on, the same bands hold for ever."
    if (output_band < low - room).any() or (output_band > high + room).any():
        caption += " The upper band goes on beyond the part shown."
    canvas.legend(figure)
    return Plot(figure, caption)


def _band(axes: Axes, ends: Array, colour: str, label: str) -> None:
    """Cut to the axis, since an end may be infinite."""
    low, high = ends.clip(*axes.get_ylim())
    axes.fill_between(np.arange(len(low)), low, high, color=colour, linewidth=0.8, label=label)
