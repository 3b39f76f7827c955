"""The inputs of a leaking run, in a figure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from opacert.reports import canvas
from opacert.reports.canvas import QUIET, SECRET, Plot
from opacert.reports.decoys import LeakRuns
from opacert.reports.plant import DrawnPlant
from opacity_model.floating.tape import Array
from opacity_model.written_runs import written_names

_MOST_INPUTS, _MOST_TICKS = 4, 8


def _as_written(plant: DrawnPlant, runs: LeakRuns) -> tuple[list[str], Array]:
    """The user's inputs, with a row of values each. One that a state holds is read from that state."""
    names, values = written_names(plant.model)[1], runs.secret.inputs.T
    if plant.model.held:
        # The last step has a value only of those that are held.
        values = np.hstack([values, np.full((len(values), 1), np.nan)])
        for name in plant.model.held:
            values[names.index(name)] = runs.secret.states[:, plant.states.index(name)]
    return names, values


def plot(plant: DrawnPlant, runs: LeakRuns) -> Plot:
    """A panel for each input. Of many, those that are alike share one, and failing that they become a map."""
    written, values = _as_written(plant, runs)
    rows = np.hstack([plant.input_set.low, plant.input_set.high, values])
    if len(rows) <= _MOST_INPUTS:
        return _input_lines(written, rows)
    _, firsts, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    if len(firsts) > _MOST_INPUTS:
        return _input_map(plant, runs)
    groups = sorted(zip(firsts.tolist(), counts.tolist(), strict=True))
    names = [written[first] + f"\n+ {count - 1} alike" * (count > 1) for first, count in groups]
    return _input_lines(names, rows[np.sort(firsts)])


def _input_lines(names: Sequence[str], rows: Array) -> Plot:
    """A row holds the two ends of an input's range, and then its values."""
    count, bounds = len(names), rows[:, :2]
    figure, stack = canvas.panels("The secret run's inputs", count, max(3.0, 1 + 0.8 * count))
    for axes, name, values, ends in zip(stack, names, rows[:, 2:], bounds, strict=True):
        for end in ends[np.isfinite(ends)]:
            axes.axhline(end, color=QUIET, linewidth=0.8, linestyle=":")
        axes.stairs(values, baseline=None, color=SECRET, linewidth=2 if len(values) <= 100 else 1, zorder=3)
        axes.set_ylim(canvas.limits(values, ends))
        canvas.label(axes, y=name, most=36 // count + 16 * name.count("\n"))
    canvas.count_steps(stack[-1])
    dotted = " Dotted lines are the ends of its range." if np.isfinite(bounds).any() else ""
    return Plot(figure, f"Each input is held from one step to the next.{dotted}")


def _input_map(plant: DrawnPlant, runs: LeakRuns) -> Plot:
    (written, values), count = _as_written(plant, runs), len(plant.inputs)
    low = np.where(np.isfinite(plant.input_set.low), plant.input_set.low, np.nanmin(values, axis=1, keepdims=True))
    high = np.where(np.isfinite(plant.input_set.high), plant.input_set.high, np.nanmax(values, axis=1, keepdims=True))
    shares = np.where(high > low, (values - low) / (high - low), 0.5)
    figure, (axes,) = canvas.panels("The secret run's inputs")
    extent = (0, values.shape[1], count - 0.5, -0.5)
    image = axes.imshow(shares, cmap="Oranges", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
    figure.colorbar(image, ax=axes).set_ticks([0, 1], labels=["low", "high"])
    rows = np.unique(np.linspace(0, count - 1, _MOST_TICKS).round().astype(int))
    names = [canvas.literal(written[row], 14)["text"] for row in rows]
    axes.set_yticks(rows, labels=names, parse_math=False, usetex=False)
    canvas.count_steps(axes)
    return Plot(figure, f"A row for each of the {count} inputs, coloured by where it stands in its range.")
