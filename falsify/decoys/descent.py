"""Improving one run by a sequence of linear programs in a trust region. On a linear model the first is exact.

The unknowns are the start and the inputs. Slopes come from the adjoint, and only for the steps and limits that
have mattered so far, so that a long run of a large model still gives a small program.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from falsify.decoys.programs import Rows, Step, minimax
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
class Goal:
    """To follow `outputs`, given as [step, output]; or, with `push`, to maximise the least of some sums.

    Each sum is one of the `offsets` plus the first channels, weighted by `outputs` as [sum, step, channel].
    """

    outputs: Array
    push: bool = False
    offsets: Array | float = 0.0
    margin: Array | float = 0.0
    """How far inside its limits the run should stay after its start: one number, or one for each."""
    enough: float = 0.0
    """A gap so small that there is no need to narrow it."""
    precision: float = 3e-4
    """The share of the value that is not worth another step."""
    work: float = 300.0
    """The work after which the descent gives up."""


@dataclass(frozen=True, eq=False)
class Point:
    path: FloatRun
    states: Array
    channels: Array
    errors: Array
    """The distance at each step, or minus each sum."""
    value: float
    excess: float


class Linearised:
    """The problem to first order around a point, in moves measured by each variable's extent."""

    def __init__(self, problem: Problem, point: Point, piece: SetPiece, goal: Goal, watched: Array) -> None:
        self.problem, self.path, self.piece, self.goal = problem, point.path, piece, goal
        path, count, size = point.path, problem.plant.outputs, len(point.path.start)
        self.flat = path.flat
        self.extent = np.empty(len(self.flat))
        self.extent[:size], self.extent[size:].reshape(path.inputs.shape)[:] = piece.extent, problem.inputs.extent
        self.steps = watched[:, 0].nonzero()[0]
        self.times, limits = watched[:, count:].nonzero()
        aims = len(goal.outputs) if goal.push else len(self.steps) * count
        weights = np.zeros((*watched.shape, aims + len(limits)))
        if goal.push:
            weights[:, : goal.outputs.shape[2], :aims] = -goal.outputs.transpose(1, 2, 0) / problem.unit
        else:
            lanes = np.arange(aims)
            weights[self.steps[lanes // count], lanes % count, lanes] = 1 / problem.unit
        weights[self.times, count + limits, np.arange(aims, aims + len(limits))] = 1
        in_start, in_inputs = problem.plant.pull_back(point.states, path.inputs[:, :, None], weights)
        slopes = np.concatenate([in_start, in_inputs.reshape(-1, weights.shape[2])]).T * self.extent
        if not np.abs(slopes).max() <= 1e12:
            slopes = np.clip(np.nan_to_num(slopes), -1e12, 1e12)
        problem.spend(0.1 + 1e-5 * slopes.size, 3 * path.steps * len(slopes))
        wall_values, wall_slopes = self._confine()
        values, others = [point.channels[self.times, count + limits], *wall_values], [slopes[aims:], *wall_slopes]
        if goal.push:
            values, others = [point.errors, *values], [slopes[:aims], *others]
        else:
            self.errors = (point.channels[self.steps, :count] - goal.outputs[self.steps]) / problem.unit
            self.slopes = slopes[:aims].reshape(len(self.steps), count, -1)
            errors = self.errors.ravel()
            values, others, aims = [errors, -errors, *values], [slopes[:aims], -slopes[:aims], *others], 2 * aims
        self.rows = Rows(np.concatenate(values), np.concatenate(others), aims, len(limits))
        # The Euclidean norm is the largest of its projections. Those off the axes come first, as they are needed.
        self.round = count > 1 and problem.model.norm != "each" and not goal.push
        self.at, self.directions = np.zeros(0, int), np.zeros((0, count))
        if self.round:
            self._cut(self.errors, 0.0)

    def _confine(self) -> tuple[list[Array], list[Array]]:
        """Set the box of allowed moves, and give the curved walls. Each input stays in the piece of U that it is in."""
        path, region, size, flat = self.path, self.problem.inputs, len(self.path.start), self.flat
        box = np.empty((2, len(flat)))
        box[0, :size], box[1, :size] = self.piece.low, self.piece.high
        low, high = (side[size:].reshape(path.inputs.shape) for side in box)
        which = region.project(path.inputs.T)[1] if len(region.pieces) > 1 else np.zeros(path.steps, int)
        for index, part in enumerate(region.pieces):
            here = which == index if index else slice(None)
            low[here], high[here] = part.low, part.high
        if self.problem.followed is not None:
            public = self.problem.guards.public_inputs
            low[:, public] = high[:, public] = path.inputs[:, public]
        box = (box - flat) / self.extent
        self.low, self.high = np.minimum(box[0], 0), np.maximum(box[1], 0)
        values, slopes = [], []
        for index, part in enumerate((self.piece, *region.pieces), -1):
            if part.curves is None:
                continue
            places = size + np.arange(path.inputs.size).reshape(path.inputs.shape)
            columns = np.arange(size)[None] if index < 0 else places[which == index]
            for value, slope in zip(*part.curves.at(flat[columns].T), strict=True) if columns.size else ():
                rows = np.zeros((len(columns), len(flat)))
                np.put_along_axis(rows, columns, np.nan_to_num(slope.T), axis=1)
                values.append(np.minimum(value, 0))
                slopes.append(rows * self.extent)
        return values, slopes

    def _cut(self, errors: Array, above: float) -> bool:
        norms = np.linalg.norm(errors, axis=1)
        new = np.flatnonzero((norms > above) & (norms > np.abs(errors).max(axis=1) * (1 + 1e-9)))
        directions, rows = errors[new] / norms[new, None], self.rows
        self.at, self.directions = np.concatenate([new, self.at]), np.concatenate([directions, self.directions])
        values = np.concatenate([(self.errors[new] * directions).sum(axis=1), rows.values])
        slopes = np.concatenate([np.einsum("ri,rij->rj", directions, self.slopes[new]), rows.slopes])
        self.rows = Rows(values, slopes, rows.aims + len(new), rows.limits)
        return bool(len(new))

    def step(self, low: Array, high: Array, penalty: float) -> Step | None:
        low, high = np.minimum(np.maximum(low, self.low), 0), np.maximum(np.minimum(high, self.high), 0)
        for cuts_left in range(3, -1, -1):
            step = minimax(self.rows, low, high, penalty, -np.inf if self.goal.push else 0.0)
            self.problem.spend(step.work if step else 1.0)
            if step is None or not (self.round and cuts_left) or step.work > self.goal.work / 8:
                break
            errors = self.errors + np.einsum("rij,j->ri", self.slopes, step.move)
            if not self._cut(errors, step.value * (1 + self.goal.precision) + 1e-9):
                break
        return step

    def pull(self, step: Step) -> tuple[Array, int]:
        """The slope of the gap in the outputs followed, and the last step with a say in the gap."""
        pull = np.zeros(self.goal.outputs.shape)
        if self.goal.push:
            return pull, self.path.steps
        over, under = step.prices[len(self.at) :].reshape(2, len(self.steps), -1)
        pull[self.steps] = under - over
        if len(self.at):
            np.add.at(pull, self.steps[self.at], -step.prices[: len(self.at), None] * self.directions)
        said = [*(np.abs(pull) > 1e-5).nonzero()[0][-1:].tolist(), *self.times[step.binding][-1:].tolist()]
        return pull, max(said, default=0)

    def moved(self, move: Array) -> FloatRun | None:
        flat, size = self.flat + move * self.extent, len(self.path.start)
        start, inside = self.piece.project(flat[:size, None])
        inputs = self.problem.admissible(flat[size:].reshape(*self.path.inputs.shape, 1))[:, :, 0]
        return FloatRun(start[:, 0], inputs, self.path.mark) if inside[0] else None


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
