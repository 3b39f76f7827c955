"""A leak in figures: the secret run's output, the decoys that fall away from it, and its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Rectangle

from opacert.reports import canvas
from opacert.reports.canvas import BAD, BAD_WASH, BAND, DECOY, INK, OTHER, QUIET, SECRET, ZONE, Plot
from opacert.reports.decoys import DecoyTrace, LeakRuns
from opacert.reports.plant import DrawnPlant
from opacity_model.expressions import mentioned
from opacity_model.floating.tape import Array
from opacity_model.rewriting import sees_inputs
from opacity_model.trees import sides_of
from opacity_model.written_runs import written_names

_MOST_OUTPUTS, _MOST_DOTS, _LEVELS = 3, 30, 400
_MARK: dict[str, Any] = {"linestyle": "none", "zorder": 5}
_MOST_INPUTS, _MOST_TICKS = 4, 8


def plots(plant: DrawnPlant, runs: LeakRuns) -> dict[str, Plot]:
    if len(runs.secret.states) == 1:
        return {"outputs": _at_start(plant, runs)}
    found = {"outputs": _outputs(plant, runs)}
    if runs.decoys:
        gap = {"gap": _gap(plant, runs)}
        found = gap | found if _is_thin(runs) else found | gap
    if runs.exposed and (row := _secret_state(plant, runs)) is not None:
        found["secret"] = _secret(plant, runs, row)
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


def _errors(runs: LeakRuns, decoy: DecoyTrace) -> Array:
    return decoy.outputs - runs.secret.outputs[: len(decoy.outputs)]


def _telling_outputs(runs: LeakRuns, most: int) -> list[int]:
    """Those in which the best decoy is furthest off."""
    off = np.abs(_errors(runs, runs.decoys[0]) if runs.decoys else runs.secret.outputs).max(axis=0)
    return sorted(np.argsort(-off, kind="stable")[:most].tolist())


def _ends_outside(decoy: DecoyTrace) -> bool:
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
    _draw_exposed(axes, runs)


def _draw_exposed(axes: Axes, runs: LeakRuns) -> None:
    for step in {*runs.exposed[:1], *runs.exposed[-1:]}:
        label = "in question" if len(runs.exposed) == 1 else "in question, from and to"
        axes.axvline(step, color=QUIET, linewidth=1, linestyle="--", zorder=2, label=label)


def _when(runs: LeakRuns) -> str:
    first, last = runs.exposed[0], runs.exposed[-1]
    return f"at step {first}" if first == last else f"at every step from {first} to {last}"


def _fate(runs: LeakRuns) -> str:
    if not runs.decoys:
        return f"No run was found that is not secret {_when(runs)}." if runs.exposed else "No decoy start was found."
    longest = max(runs.decoys, key=lambda decoy: decoy.lasting)
    if longest.lasting == len(runs.secret.states):
        return "One of the decoys drawn stays within δ to the last step shown."
    how = "leaves the state set X" if _ends_outside(longest) else "falls out"
    return f"The last of the decoys drawn {how} at step {longest.lasting}."


def _outputs(plant: DrawnPlant, runs: LeakRuns) -> Plot:
    names, rows, delta = list(plant.model.outputs), _telling_outputs(runs, _MOST_OUTPUTS), runs.delta
    figure, stack = canvas.panels("What the observer sees", len(rows), 2.8 + 0.8 * len(rows))
    for axes, row in zip(stack, rows, strict=True):
        unit = plant.precision(row)
        seen, band = plant.as_reported(runs.secret.outputs[:, row], row), delta * unit
        _draw_secret(axes, runs, seen)
        axes.fill_between(range(len(seen)), seen - band, seen + band, color=BAND, label="within δ")
        drawn = _draw_decoys(axes, runs, [plant.as_reported(decoy.outputs[:, row], row) for decoy in runs.decoys])
        _frame(axes, np.append(drawn, seen), seen - band, seen + band, band)
        canvas.label(axes, "step" if axes is stack[-1] else "", names[row], 36 // len(rows))
    canvas.legend(figure)
    times = " times its precision" * bool(plant.model.precision)
    caption = f"The secret run's output, with a band of δ = {delta:.6g}{times} on each side, and the decoys."
    if plant.model.clocks:
        caption += " Between reports, a slow output is drawn as it was last seen."
    if _is_thin(runs):
        caption += " At this scale the band is barely wider than the line."
    if len(names) > 1 and plant.model.norm != "each":
        caption += " The distance is taken over all outputs together, so a decoy can fall out inside every band."
    if len(names) > len(rows):
        caption += f" Of the {len(names)} outputs, these differ most."
    return Plot(figure, f"{caption} {_fate(runs)}")


def _gap(plant: DrawnPlant, runs: LeakRuns) -> Plot:
    (name, *more), delta = plant.model.outputs, runs.delta
    figure, (axes,) = canvas.panels("How far off the decoys are")
    floor = 0.0 if more else -delta
    axes.axhspan(floor, delta, color=BAND, label="within δ")
    axes.axhline(0, color=SECRET, linewidth=2, label="secret run")
    errors = [_errors(runs, decoy) for decoy in runs.decoys]
    drawn = _draw_decoys(axes, runs, [plant.distance(error, axis=1) if more else error[:, 0] for error in errors])
    _frame(axes, np.append(drawn, 0), floor, delta, delta)
    _draw_exposed(axes, runs)
    scaled = bool(plant.model.precision)
    measure = "distance between outputs" if more else "decoy − secret" + f", in {name}" * (not scaled)
    canvas.label(axes, "step", measure + ", in precisions" * scaled, 44)
    canvas.legend(figure)
    best, gap = runs.decoys[0], _largest_gap(plant, runs)
    which = f"that are not secret {_when(runs)}" if runs.exposed else "from non-secret starts"
    caption = f"Runs {which}, measured from the secret run. The best found is up to {gap:.4g} off"
    ending = "" if best.beyond is None else f" until it leaves X at step {len(best.states)}"
    return Plot(figure, f"{caption}{ending}, where δ is {delta:.6g}.")


def _largest_gap(plant: DrawnPlant, runs: LeakRuns) -> float:
    return float(plant.distance(_errors(runs, runs.decoys[0]), axis=1).max())


def _secret_state(plant: DrawnPlant, runs: LeakRuns) -> int | None:
    """Of the states that the secret mentions, the one in which the best decoy differs most when it matters."""
    named = mentioned(sides_of([plant.model.secret]))
    states, steps = runs.secret.states, list(runs.exposed)
    whole = runs.decoys and len(runs.decoys[0].states) == len(states)
    off = np.abs(runs.decoys[0].states - states)[steps].max(axis=0) if whole else np.ptp(states, axis=0)
    rows = [row for row, name in enumerate(plant.states) if name in named]
    return max(rows, key=lambda row: off[row] / plant.problem.scale[row], default=None)


def _secret(plant: DrawnPlant, runs: LeakRuns, row: int) -> Plot:
    figure, (axes,) = canvas.panels("The secret set")
    states, name = runs.secret.states, plant.label(row)
    _draw_secret(axes, runs, states[:, row])
    drawn = _draw_decoys(axes, runs, [decoy.states[:, row] for decoy in runs.decoys])
    bottom, top = canvas.limits(drawn, states[:, row])
    levels = np.linspace(bottom, top, _LEVELS)
    steps = np.unique(np.linspace(0, len(states) - 1, _LEVELS).round().astype(int))
    grid = np.repeat(states[steps, :, None], _LEVELS, axis=2)
    grid[:, row] = levels
    axes.contourf(steps, levels, plant.problem.guards.depth(grid).T, levels=[0, np.inf], colors=[ZONE], zorder=0)
    axes.use_sticky_edges = False
    axes.fill_between([], [], color=ZONE, label="secret set")
    axes.set_ylim(bottom, top)
    canvas.label(axes, "step", name)
    canvas.legend(figure)
    caption = f"A decoy must be outside the secret set {_when(runs)}, and none that is can stay within δ."
    others = " The set is drawn with the other states at the secret run's values." * (len(plant.states) > 1)
    return Plot(figure, caption + others)


def _leaving_state(plant: DrawnPlant, runs: LeakRuns) -> int | None:
    """The state by which the longest-lasting decoy that ends while still close passes its range."""
    for decoy in sorted(runs.decoys, key=lambda decoy: -decoy.lasting)[:2]:
        if decoy.beyond is not None and _ends_outside(decoy):
            inside = (plant.state_set.low[:, 0] <= decoy.beyond) & (decoy.beyond <= plant.state_set.high[:, 0])
            return next(iter(np.flatnonzero(~inside & np.isfinite(decoy.beyond)).tolist()), None)
    return None


def _state(plant: DrawnPlant, runs: LeakRuns, row: int) -> Plot:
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


def _at_start(plant: DrawnPlant, runs: LeakRuns) -> Plot:
    """With no step to draw, the outputs of the starts: on a line, or in a plane."""
    names, rows, delta = list(plant.model.outputs), _telling_outputs(runs, 2), runs.delta
    flat = len(rows) == 1
    figure, (axes,) = canvas.panels("What the observer sees at step 0", height=2.2 if flat else 4.4)

    def place(outputs: Array) -> Array:
        first, second = (outputs[row] * plant.precision(row) for row in (rows[0], rows[-1]))
        return np.array([first, 0 * first if flat else second])

    centre = place(runs.secret.outputs[0])
    across, up = (2 * delta * plant.precision(row) for row in (rows[0], rows[-1]))
    axes.plot(*centre, marker="o", color=SECRET, label="secret start", **_MARK)
    if flat:
        axes.axvspan(centre[0] - across / 2, centre[0] + across / 2, color=BAND, label="within δ")
        axes.yaxis.set_visible(False)
        axes.spines["left"].set_visible(False)
    elif plant.model.norm == "each":
        axes.add_patch(
            Rectangle((centre[0] - across / 2, centre[1] - up / 2), across, up, color=BAND, label="within δ")
        )
    else:
        axes.add_patch(Circle((centre[0], centre[1]), delta, color=BAND, label="within δ"))
        axes.set_aspect("equal", adjustable="datalim")
    caption = "No decoy start was found."
    if runs.decoys:
        gap, others = _largest_gap(plant, runs), plant.decoy_starts.sample(np.random.default_rng(0), 600)
        if runs.exposed:
            others = others[:, plant.problem.guards.depth(others[None])[0] <= 0]
        public = plant.problem.guards.public_states
        cloud = plant.observe(others[:, (runs.secret.states[0, public] == others[public].T).all(axis=1)])
        near = place(cloud[:, plant.distance((cloud.T - runs.secret.outputs[0])[:, rows], 1) <= 3 * max(gap, delta)])
        axes.plot(*near, linestyle="none", marker=".", color=OTHER, label="other decoys")
        axes.plot(*place(runs.decoys[0].outputs[0]), marker="o", color=DECOY, label="best decoy", **_MARK)
        caption = f"The nearest non-secret start that was found is {gap:.6g} away, where δ is {delta:.6g}."
    canvas.label(axes, names[rows[0]], "" if flat else names[rows[1]])
    canvas.legend(figure)
    if len(names) > len(rows):
        caption += f" Of the {len(names)} outputs, these differ most. The distance is taken over them all."
    return Plot(figure, f"The first output alone gives the start away. {caption}")


def _as_written(plant: DrawnPlant, runs: LeakRuns) -> tuple[list[str], Array]:
    """The user's inputs, with a row of values each. One that a state holds is read from that state."""
    names, values = written_names(plant.model)[1], runs.secret.inputs.T
    if plant.model.held:
        # The last step has a value only of those that are held.
        values = np.hstack([values, np.full((len(values), 1), np.nan)])
        for name in plant.model.held:
            values[names.index(name)] = runs.secret.states[:, plant.states.index(name)]
        values = values if sees_inputs(plant.model) else values[:, :-1]
    return names, values


def _inputs(plant: DrawnPlant, runs: LeakRuns) -> Plot:
    """A panel for each input. Of many, those that are alike share one, and failing that they become a map."""
    written, values = _as_written(plant, runs)
    rows = np.hstack([*plant.input_ends, values])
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
    low, high = plant.input_ends
    low = np.where(np.isfinite(low), low, np.nanmin(values, axis=1, keepdims=True))
    high = np.where(np.isfinite(high), high, np.nanmax(values, axis=1, keepdims=True))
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
