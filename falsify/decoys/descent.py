"""Improving one run by a sequence of linear programs in a trust region. On a linear model the first is exact.

The unknowns are the start and the inputs. Slopes come from the adjoint, and only for the steps and limits that
have mattered so far, so that a long run of a large model still gives a small program.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from falsify.decoys.linearised import Goal, Linearised, Point
from falsify.plants.plant import INSIDE
from falsify.problem import FloatRun, Problem
from opacity_model.floating.sets import SetPiece
from opacity_model.floating.tape import Array

NEGLIGIBLE = 1e-7
"""A gap below this share of the outputs' unit is as good as none."""
_BATCH = 40
_MAX_SLOPES = 6_000_000
_PENALTIES = (30.0, 3e3, 1e6)


@dataclass(frozen=True, eq=False)
class Outcome:
    path: FloatRun
    value: float
    """The gap, or minus the weighted sum."""
    excess: float
    pull: Array
    """The slope of the gap in the outputs that were followed."""
    settled: bool
    """Whether the descent ended at a local optimum, or at a gap that is small enough."""
    decisive: int = 0
    """The last step that has a say in the value."""


def descend(
    problem: Problem, path: FloatRun, piece: SetPiece, goal: Goal, iterations: int = 30, reach: float = 1e9
) -> Outcome:
    """The best run found from `path`, which starts in `piece`. No variable moves by over `reach` extents."""
    plant = problem.plant
    here = _visit(problem, path, goal)
    pull = np.zeros(goal.outputs.shape)
    if not math.isfinite(here.value):
        return Outcome(path, np.inf, np.inf, pull, False)
    curved = any(part.curves is not None for part in (piece, *problem.inputs.pieces))
    exact = plant.linear and not curved
    radius = 1e6 if exact else 1.0
    watched = np.full(here.channels.shape, here.channels.size <= 6 * _BATCH)
    watched[:: path.steps // _BATCH + 1, : plant.outputs] = True
    _watch(watched, here, plant.outputs, None if goal.push else 0.999 * here.value, -1e-3)
    best, settled, level, linear, decisive, stalled = here, False, 0, None, path.steps, 0
    enough = -np.inf if goal.push else max(goal.enough / problem.unit, NEGLIGIBLE)
    end, origin = problem.spent + goal.work, path.flat
    for _ in range(iterations):
        problem.spend(1.0 if curved else 0.1, 2 * path.steps)
        if (here.value <= enough or stalled == 5) and here.excess <= INSIDE:
            settled = True
            break
        if problem.spent > end or np.count_nonzero(watched) * (path.start.size + path.inputs.size) > _MAX_SLOPES:
            break
        linear = linear or Linearised(problem, here, piece, goal, watched)
        penalty = _PENALTIES[level]
        home = (origin - linear.flat) / linear.extent
        step = linear.step(np.maximum(home - reach, -radius), np.minimum(home + reach, radius), penalty)
        merit = here.value + penalty * here.excess
        hoped = np.inf if step is None else merit - step.value - penalty * step.excess
        if step is not None:
            pull, decisive = linear.pull(step)
        precision = 2e-6 if exact and not linear.round else goal.precision
        if hoped <= precision * abs(here.value) + 1e-10 + 1e-4 * penalty * here.excess or radius < 1e-9:
            if here.excess <= INSIDE or level + 1 == len(_PENALTIES):
                settled = step is not None
                break
            level, radius = level + 1, max(radius, 1e-3)
            continue
        moved = None if step is None else linear.moved(step.move)
        if step is None or moved is None:
            radius = min(radius, 1.0) / 4
            continue
        there = _visit(problem, moved, goal)
        gained = merit - there.value - penalty * there.excess
        error = None if goal.push else step.value + 1e-9
        surprised = _watch(watched, there, plant.outputs, error, step.excess + INSIDE / 2)
        if (max(there.excess, INSIDE), there.value) < (max(best.excess, INSIDE), best.value):
            best = there
        close = hoped < 30 * goal.precision * abs(here.value) and gained < goal.precision * abs(here.value)
        stalled = stalled + 1 if close and not surprised else 0
        if gained > 0:
            here = there
        if gained > 0 or surprised:
            linear = None
        length = float(np.abs(step.move).max(initial=0))
        if gained > 0.7 * hoped:
            if exact and gained > (1 - 1e-6) * hoped and here.excess <= INSIDE and length < radius:
                settled = True
                break
            radius = max(radius, 3 * length)
        elif not (surprised or gained > 0.2 * hoped):
            radius = length / 3
    return Outcome(best.path, best.value * problem.unit, best.excess, pull, settled, decisive)


def _visit(problem: Problem, path: FloatRun, goal: Goal) -> Point:
    states, channels = problem.plant.trace(path.start[:, None], path.inputs[:, :, None])
    channels, count = channels[:, :, 0], problem.plant.outputs
    channels[1:, count:] += goal.margin
    if goal.push:
        errors = -(goal.offsets + (goal.outputs * channels[:, : goal.outputs.shape[2]]).sum(axis=(1, 2))) / problem.unit
    else:
        errors = problem.distances(channels[:, :count], goal.outputs) / problem.unit
    value, excess = errors.max(), channels[:, count:].max(initial=0.0)
    if not math.isfinite(value + excess + states[-1].sum()):
        value = excess = np.inf
    return Point(path, states, channels, errors, float(value), float(excess))


def _watch(watched: Array, point: Point, outputs: int, error: float | None, excess: float) -> bool:
    """Watch a batch of the steps and limits that pass `error` and `excess`. Tells whether any were new."""
    if not math.isfinite(point.value) or watched.all():
        return False

    def some(sizes: Array, new: Array) -> Array:
        found = new.ravel().nonzero()[0]
        return (
            found if len(found) <= _BATCH else np.append(found[:: len(found) // _BATCH], found[sizes[found].argmax()])
        )

    steps = np.zeros(0, int) if error is None else some(point.errors, (point.errors > error) & ~watched[:, 0])
    watched[steps, :outputs] = True
    limits = point.channels[:, outputs:]
    places = some(limits.ravel(), (limits > excess) & ~watched[:, outputs:])
    if len(places):
        watched[places // limits.shape[1], outputs + places % limits.shape[1]] = True
    return bool(len(steps) or len(places))
