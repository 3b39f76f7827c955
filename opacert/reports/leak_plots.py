"""A leak in figures: the secret run's output, the decoys that fall away from it, and its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from certify.numeric import Array
from opacert.reports import canvas
from opacert.reports.canvas import BAD, BAD_WASH, BAND, DECOY, INK, OTHER, QUIET, SECRET, Plot
from opacert.reports.decoys import Decoy, LeakRuns
from opacert.reports.plant import Plant, length

_MOST_OUTPUTS, _MOST_INPUTS, _MOST_TICKS, _MOST_DOTS = 3, 4, 8, 30
_MARK: dict[str, Any] = {"linestyle": "none", "zorder": 5}


def plots(plant: Plant, runs: LeakRuns) -> dict[str, Plot]:
    if len(runs.secret.states) == 1:
        return {"outputs": _at_start(plant, runs)}
    found = {"outputs": _outputs(plant, runs)}
    if runs.decoys:
        gap = {"gap": _gap(plant, runs)}
        found = gap | found if _is_thin(runs) else found | gap
    if (row := _leaving_state(plant, runs)) is not None:
        found["states"] = _state(plant, runs, row)
    if plant.inputs:
        found["inputs"] = _inputs(plant, runs)
    return found


def _is_thin(runs: LeakRuns) -> bool:
    return bool(runs.delta < canvas.THIN * np.ptp(runs.secret.outputs, axis=0).max())


def _frame(axes: Axes, drawn: Array, bottom: Array | float, top: Array | float, delta: float) -> None:
    """Show the runs, and the band too unless it is so wide that it would flatten them."""
    low, high = canvas.limits(drawn)
    axes.set_ylim(canvas.limits(drawn, bottom, top) if delta < 3 * (high - low) else (low, high))


def _errors(runs: LeakRuns, decoy: Decoy) -> Array:
    return decoy.outputs - runs.secret.outputs[: len(decoy.outputs)]


def _telling_outputs(runs: LeakRuns, most: int) -> list[int]:
    """Those in which the best decoy is furthest off."""
    off = np.abs(_errors(runs, runs.decoys[0]) if runs.decoys else runs.secret.outputs).max(axis=0)
    return sorted(np.argsort(-off, kind="stable")[:most].tolist())


def _ends_outside(decoy: Decoy) -> bool:
    return decoy.beyond is not None and decoy.lasting == len(decoy.states)


def _dots(runs: LeakRuns) -> dict[str, Any]:
    return {"marker": "o" if len(runs.secret.states) <= _MOST_DOTS else "", "markersize": 3}


def _draw_decoys(axes: Axes, runs: LeakRuns, lines: Sequence[Array]) -> Array:
    """The best in full and the others until they are lost, with a mark there. Gives all the values drawn."""
    drawn = [np.empty(0)]
    for rank, (decoy, whole) in enumerate(zip(runs.decoys, lines, strict=True)):
        line = whole[: decoy.lasting + 1 if rank else None]
        if rank:
            axes.plot(line, color=OTHER, linewidth=1, label="other decoys")
        else:
            axes.plot(line, color=DECOY, linewidth=1.6, zorder=3, label="best decoy", **_dots(runs))
        if _ends_outside(decoy):
            last = decoy.lasting - 1
            axes.plot(last, line[last], marker="s", markersize=5, color=INK, label="last step in X", **_MARK)
        elif decoy.lasting < len(line):
            axes.plot(decoy.lasting, line[decoy.lasting], marker="x", color=INK, label="falls out", **_MARK)
        drawn.append(line)
    canvas.count_steps(axes)
    return np.concatenate(drawn)


def _draw_secret(axes: Axes, runs: LeakRuns, values: Array) -> None:
    axes.plot(values, color=SECRET, linewidth=2, zorder=2.5, label="secret run", **_dots(runs))


def _fate(runs: LeakRuns) -> str:
    if not runs.decoys:
        return "No decoy start was found."
    longest = max(runs.decoys, key=lambda decoy: decoy.lasting)
    if longest.lasting == len(runs.secret.states):
        return "One of the decoys drawn stays within δ to the last step shown."
    how = "leaves the state set X" if _ends_outside(longest) else "falls out"
    return f"The last of the decoys drawn {how} at step {longest.lasting}."


def _outputs(plant: Plant, runs: LeakRuns) -> Plot:
    names, rows, delta = list(plant.model.outputs), _telling_outputs(runs, _MOST_OUTPUTS), runs.delta
    figure, stack = canvas.panels("What the observer sees", len(rows), 2.8 + 0.8 * len(rows))
    for axes, row in zip(stack, rows, strict=True):
        seen = runs.secret.outputs[:, row]
        _draw_secret(axes, runs, seen)
        axes.fill_between(range(len(seen)), seen - delta, seen + delta, color=BAND, label="within δ")
        drawn = _draw_decoys(axes, runs, [decoy.outputs[:, row] for decoy in runs.decoys])
        _frame(axes, np.append(drawn, seen), seen - delta, seen + delta, delta)
        canvas.label(axes, "step" if axes is stack[-1] else "", names[row], 36 // len(rows))
    canvas.legend(figure)
    caption = f"The secret run's output, with a band of δ = {delta:.6g} on each side, and the decoys."
    if _is_thin(runs):
        caption += " At this scale the band is barely wider than the line."
    if len(names) > 1:
        caption += " The distance is taken over all outputs together, so a decoy can fall out inside every band."
    if len(names) > len(rows):
        caption += f" Of the {len(names)} outputs, these differ most."
    return Plot(figure, f"{caption} {_fate(runs)}")


def _gap(plant: Plant, runs: LeakRuns) -> Plot:
    (name, *more), delta = plant.model.outputs, runs.delta
    figure, (axes,) = canvas.panels("How far off the decoys are")
    floor = 0.0 if more else -delta
    axes.axhspan(floor, delta, color=BAND, label="within δ")
    axes.axhline(0, color=SECRET, linewidth=2, label="secret run")
    errors = [_errors(runs, decoy) for decoy in runs.decoys]
    drawn = _draw_decoys(axes, runs, [length(error, axis=1) if more else error[:, 0] for error in errors])
    _frame(axes, np.append(drawn, 0), floor, delta, delta)
    canvas.label(axes, "step", "distance between outputs" if more else f"decoy − secret, in {name}")
    canvas.legend(figure)
    best, gap = runs.decoys[0], _largest_gap(runs)
    caption = f"Runs from non-secret starts, measured from the secret run. The best found is up to {gap:.4g} off"
    ending = "" if best.beyond is None else f" until it leaves X at step {len(best.states)}"
    return Plot(figure, f"{caption}{ending}, where δ is {delta:.6g}.")


def _largest_gap(runs: LeakRuns) -> float:
    return float(length(_errors(runs, runs.decoys[0]), axis=1).max())


def _leaving_state(plant: Plant, runs: LeakRuns) -> int | None:
    """The state by which the longest-lasting decoy that ends while still close passes its range."""
    for decoy in sorted(runs.decoys, key=lambda decoy: -decoy.lasting)[:2]:
        if decoy.beyond is not None and _ends_outside(decoy):
            return next(iter(np.flatnonzero(plant.state_set.outside_box(decoy.beyond[:, None])).tolist()), None)
    return None


def _state(plant: Plant, runs: LeakRuns, row: int) -> Plot:
    figure, (axes,) = canvas.panels("Where the decoys leave X")
    drawn = [runs.secret.states[:, row]]
    _draw_secret(axes, runs, drawn[0])
    for decoy in runs.decoys:
        if decoy.beyond is not None and _ends_outside(decoy):
            drawn.append(np.append(decoy.states[:, row], decoy.beyond[row]))
            axes.plot(drawn[-1], color=DECOY, linewidth=1, label="decoys")
            axes.plot(len(decoy.states), decoy.beyond[row], marker="x", color=INK, label="leaves X", **_MARK)
    bottom, top = canvas.limits(*drawn)
    for near, far in ((plant.state_set.low[row, 0], bottom), (plant.state_set.high[row, 0], top)):
        if bottom < near < top:
            axes.axhspan(near, far, color=BAD_WASH, label="outside X")
            axes.axhline(near, color=BAD, linewidth=0.8)
    axes.set_ylim(bottom, top)
    canvas.count_steps(axes)
    canvas.label(axes, "step", plant.states[row])
    canvas.legend(figure)
    caption = f"A run ends when it leaves the state set X. These decoys take {plant.states[row]} out of its range"
    return Plot(figure, f"{caption} while the secret run goes on, and the observer can see that it does.")


def _at_start(plant: Plant, runs: LeakRuns) -> Plot:
    """With no step to draw, the outputs of the starts: on a line, or in a plane."""
    names, rows, delta = list(plant.model.outputs), _telling_outputs(runs, 2), runs.delta
    flat = len(rows) == 1
    figure, (axes,) = canvas.panels("What the observer sees at step 0", height=2.2 if flat else 4.4)

    def place(outputs: Array) -> Array:
        return np.array([outputs[rows[0]], 0 * outputs[rows[0]] if flat else outputs[rows[1]]])

    centre = place(runs.secret.outputs[0])
    axes.plot(*centre, marker="o", color=SECRET, label="secret start", **_MARK)
    if flat:
        axes.axvspan(centre[0] - delta, centre[0] + delta, color=BAND, label="within δ")
        axes.yaxis.set_visible(False)
        axes.spines["left"].set_visible(False)
    else:
        axes.add_patch(Circle((centre[0], centre[1]), delta, color=BAND, label="within δ"))
        axes.set_aspect("equal", adjustable="datalim")
    caption = "No decoy start was found."
    if runs.decoys:
        gap, others = _largest_gap(runs), plant.decoy_starts.sample(np.random.default_rng(0), 600)
        cloud = place(plant.observe(others))
        near = cloud[:, length(cloud - centre[:, None], axis=0) <= 3 * max(gap, delta)]
        axes.plot(*near, linestyle="none", marker=".", color=OTHER, label="other decoys")
        axes.plot(*place(runs.decoys[0].outputs[0]), marker="o", color=DECOY, label="best decoy", **_MARK)
        caption = f"The nearest non-secret start that was found is {gap:.6g} away, where δ is {delta:.6g}."
    canvas.label(axes, names[rows[0]], "" if flat else names[rows[1]])
    canvas.legend(figure)
    if len(names) > len(rows):
        caption += f" Of the {len(names)} outputs, these differ most. The distance is taken over them all."
    return Plot(figure, f"The first output alone gives the start away. {caption}")


def _inputs(plant: Plant, runs: LeakRuns) -> Plot:
    """A panel for each input. Of many, those that are alike share one, and failing that they become a map."""
    rows = np.hstack([plant.input_set.low, plant.input_set.high, runs.secret.inputs.T])
    if len(rows) <= _MOST_INPUTS:
        return _input_lines(plant.inputs, rows)
    _, firsts, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    if len(firsts) > _MOST_INPUTS:
        return _input_map(plant, runs)
    groups = sorted(zip(firsts.tolist(), counts.tolist(), strict=True))
    names = [plant.inputs[first] + f"\n+ {count - 1} alike" * (count > 1) for first, count in groups]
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


def _input_map(plant: Plant, runs: LeakRuns) -> Plot:
    values, count = runs.secret.inputs.T, len(plant.inputs)
    low = np.where(np.isfinite(plant.input_set.low), plant.input_set.low, values.min(axis=1, keepdims=True))
    high = np.where(np.isfinite(plant.input_set.high), plant.input_set.high, values.max(axis=1, keepdims=True))
    shares = np.where(high > low, (values - low) / (high - low), 0.5)
    figure, (axes,) = canvas.panels("The secret run's inputs")
    extent = (0, values.shape[1], count - 0.5, -0.5)
    image = axes.imshow(shares, cmap="Oranges", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
    figure.colorbar(image, ax=axes).set_ticks([0, 1], labels=["low", "high"])
    rows = np.unique(np.linspace(0, count - 1, _MOST_TICKS).round().astype(int))
    names = [canvas.literal(plant.inputs[row], 14)["text"] for row in rows]
    axes.set_yticks(rows, labels=names, parse_math=False, usetex=False)
    canvas.count_steps(axes)
    return Plot(figure, f"A row for each of the {count} inputs, coloured by where it stands in its range.")
