"""Improving one run by a sequence of linear programs in a trust region. On a linear model the first is exact.

The unknowns are the start and the inputs. Slopes come from the adjoint, and only for the steps and limits that
have mattered so far, so that a long run of a large model still gives a small program.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from falsify.decoys.programs import Rows, Step, minimax
from falsify.plant import INSIDE
from falsify.problem import Path, Problem, distances
from opacity_model.floating.sets import Piece
from opacity_model.floating.tape import Array

NEGLIGIBLE = 1e-7
"""A gap below this share of the outputs' unit is as good as none."""
_BATCH = 40
_MAX_SLOPES = 6_000_000
_PENALTIES = (30.0, 3e3, 1e6)


@dataclass(frozen=True, eq=False)
class Goal:
    """To follow `outputs`, given as [step, output]; or, with `push`, to maximise the sum weighted by them."""

    outputs: Array
    push: bool = False
    margin: float = 0.0
    """How far inside its limits the run should stay after its start."""
    enough: float = 0.0
    """A gap so small that there is no need to narrow it."""
    precision: float = 3e-4
    """The share of the value that is not worth another step."""
    work: float = 300.0
    """The work after which the descent gives up."""


@dataclass(frozen=True, eq=False)
class Outcome:
    path: Path
    value: float
    """The gap, or minus the weighted sum."""
    excess: float
    pull: Array
    """The slope of the gap in the outputs that were followed."""
    settled: bool
    """Whether the descent ended at a local optimum, or at a gap that is small enough."""
    decisive: int = 0
    """The last step that has a say in the value."""


@dataclass(frozen=True, eq=False)
class _Point:
    path: Path
    states: Array
    channels: Array
    errors: Array
    value: float
    excess: float


def descend(
    problem: Problem, path: Path, piece: Piece, goal: Goal, iterations: int = 30, reach: float = 1e9
) -> Outcome:
    """The best run found from `path`, which starts in `piece`. No variable moves by over `reach` extents."""
    plant = problem.plant
    here = _visit(problem, path, goal)
    pull = np.zeros(goal.outputs.shape)
    if not np.isfinite(here.value + here.excess):
        return Outcome(path, np.inf, np.inf, pull, False)
    exact = plant.linear and piece.curves is None and all(part.curves is None for part in problem.inputs.pieces)
    radius = 1e6 if exact else 1.0
    watched = np.full(here.channels.shape, here.channels.size <= 6 * _BATCH)
    watched[:: path.steps // _BATCH + 1, : plant.outputs] = True
    _watch(watched, here, plant.outputs, 0.999 * here.value, -1e-3)
    best, settled, level, linear, decisive, stalled = here, False, 0, None, path.steps, 0
    enough = -np.inf if goal.push else max(goal.enough / problem.unit, NEGLIGIBLE)
    end = problem.spent + goal.work
    for _ in range(iterations):
        problem.spend(0.3, 2 * path.steps)
        if (here.value <= enough or stalled == 5) and here.excess <= INSIDE:
            settled = True
            break
        if problem.spent > end or watched.sum() * (path.start.size + path.inputs.size) > _MAX_SLOPES:
            break
        linear = linear or _Linearised(problem, here, piece, goal, watched)
        penalty = _PENALTIES[level]
        home = (path.flat - here.path.flat) / linear.extent
        step = linear.step(np.maximum(home - reach, -radius), np.minimum(home + reach, radius), penalty)
        merit = here.value + penalty * here.excess
        hoped = np.inf if step is None else merit - step.value - penalty * step.excess
        if step is not None:
            pull, decisive = linear.pull(step)
        if (
            hoped
            <= (2e-6 if exact and plant.outputs == 1 else goal.precision) * abs(here.value)
            + 1e-10
            + 1e-4 * penalty * here.excess
            or radius < 1e-9
        ):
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
        surprised = _watch(watched, there, plant.outputs, step.value + 1e-9, step.excess + INSIDE / 2)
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


def _visit(problem: Problem, path: Path, goal: Goal) -> _Point:
    states, channels = problem.plant.trace(path.start[:, None], path.inputs[:, :, None])
    channels, count = channels[:, :, 0], problem.plant.outputs
    channels[1:, count:] += goal.margin
    if goal.push:
        errors = np.zeros(0)
        value = -(goal.outputs * channels[:, :count]).sum() / problem.unit
    else:
        errors = distances(channels[:, :count], goal.outputs) / problem.unit
        value = errors.max()
    excess = channels[:, count:].max(initial=0.0)
    if not (np.isfinite(value + excess) and np.isfinite(states[-1]).all()):
        value = excess = np.inf
    return _Point(path, states, channels, errors, float(value), float(excess))


def _watch(watched: Array, point: _Point, outputs: int, error: float, excess: float) -> bool:
    """Watch a batch of the steps and limits that pass `error` and `excess`. Tells whether any were new."""
    if watched.all() or not np.isfinite(point.value):
        return False

    def some(sizes: Array, new: Array) -> Array:
        found = np.flatnonzero(new)
        return (
            found if len(found) <= _BATCH else np.append(found[:: len(found) // _BATCH], found[sizes[found].argmax()])
        )

    steps = some(point.errors, (point.errors > error) & ~watched[: len(point.errors), 0])
    watched[steps, :outputs] = True
    limits = point.channels[:, outputs:]
    places = some(limits.ravel(), (limits > excess) & ~watched[:, outputs:])
    if len(places):
        watched[places // limits.shape[1], outputs + places % limits.shape[1]] = True
    return bool(len(steps) or len(places))


class _Linearised:
    """The problem to first order around a point, in moves measured by each variable's extent."""

    def __init__(self, problem: Problem, point: _Point, piece: Piece, goal: Goal, watched: Array) -> None:
        self.problem, self.path, self.piece, self.goal = problem, point.path, piece, goal
        path, count = point.path, problem.plant.outputs
        self.extent = np.concatenate([piece.extent, np.tile(problem.inputs.extent, path.steps)])
        self.steps = np.flatnonzero(watched[:, 0])
        times, limits = np.nonzero(watched[:, count:])
        aims = 1 if goal.push else len(self.steps) * count
        weights = np.zeros((*watched.shape, aims + len(times)))
        if goal.push:
            weights[:, :count, 0] = -goal.outputs / problem.unit
        else:
            lanes = np.arange(aims)
            weights[self.steps[lanes // count], lanes % count, lanes] = 1 / problem.unit
        weights[times, count + limits, aims + np.arange(len(times))] = 1
        in_start, in_inputs = problem.plant.pull_back(point.states, path.inputs[:, :, None], weights)
        slopes = np.concatenate([in_start, in_inputs.reshape(-1, weights.shape[2])]).T * self.extent
        if not np.abs(slopes).max() <= 1e12:
            slopes = np.clip(np.nan_to_num(slopes), -1e12, 1e12)
        self.times, self.limits = times, Rows(point.channels[times, count + limits], slopes[aims:])
        problem.spend(0.3 + 3e-5 * slopes.size, 3 * path.steps * len(slopes))
        self._confine()
        if goal.push:
            self.aims = Rows(np.array([point.value]), slopes[:1])
            return
        self.errors = (point.channels[self.steps, :count] - goal.outputs[self.steps]) / problem.unit
        self.slopes = slopes[:aims].reshape(len(self.steps), count, -1)
        # The Euclidean norm is the largest of its projections; more directions join as they are needed.
        self.at = np.repeat(np.arange(len(self.steps)), 2 * count)
        self.directions = np.tile(np.concatenate([np.eye(count), -np.eye(count)]), (len(self.steps), 1))
        self._cut(self.errors, 0.0)

    def _confine(self) -> None:
        """The box of allowed moves, and the curved walls. Each input stays in the piece of U that it is in."""
        path, region, size = self.path, self.problem.inputs, len(self.path.start)
        which = region.project(path.inputs.T)[1] if len(region.pieces) > 1 else np.zeros(path.steps, int)
        flat = path.flat
        low = np.concatenate([self.piece.low, np.array([part.low for part in region.pieces])[which].ravel()])
        high = np.concatenate([self.piece.high, np.array([part.high for part in region.pieces])[which].ravel()])
        self.low, self.high = np.minimum((low - flat) / self.extent, 0), np.maximum((high - flat) / self.extent, 0)
        values, slopes = [np.zeros(0)], [np.zeros((0, len(flat)))]
        places = size + np.arange(path.inputs.size).reshape(path.inputs.shape)
        groups = [(self.piece, np.arange(size)[None])] + [(p, places[which == i]) for i, p in enumerate(region.pieces)]
        for part, columns in groups:
            if part.curves is not None and columns.size:
                for value, slope in zip(*part.curves.at(flat[columns].T), strict=True):
                    rows = np.zeros((len(columns), len(flat)))
                    np.put_along_axis(rows, columns, np.nan_to_num(slope.T), axis=1)
                    values.append(np.minimum(value, 0))
                    slopes.append(rows * self.extent)
        self.walls = Rows(np.concatenate(values), np.concatenate(slopes))

    def _cut(self, errors: Array, above: float) -> bool:
        norms = np.linalg.norm(errors, axis=1)
        new = np.flatnonzero((norms > above) & (norms > np.abs(errors).max(axis=1) * (1 + 1e-9)))
        self.at = np.concatenate([self.at, new])
        self.directions = np.concatenate([self.directions, errors[new] / norms[new, None]])
        self.aims = Rows(
            (self.errors[self.at] * self.directions).sum(axis=1),
            np.einsum("ri,rij->rj", self.directions, self.slopes[self.at]),
        )
        return bool(len(new))

    def step(self, low: Array, high: Array, penalty: float) -> Step | None:
        low, high = np.clip(low, self.low, 0), np.clip(high, 0, self.high)
        for cuts_left in range(3, -1, -1):
            step = minimax(self.aims, self.limits, self.walls, low, high, penalty)
            self.problem.spend(step.work if step else 1.0)
            if (
                step is None
                or self.goal.push
                or self.errors.shape[1] == 1
                or not cuts_left
                or step.work > self.goal.work / 8
            ):
                break
            if not self._cut(
                self.errors + (self.slopes * step.move).sum(axis=2), step.value * (1 + self.goal.precision) + 1e-9
            ):
                break
        return step

    def pull(self, step: Step) -> tuple[Array, int]:
        """The slope of the gap in the outputs followed, and the last step with a say in the gap."""
        pull = np.zeros(self.goal.outputs.shape)
        if self.goal.push:
            return pull, self.path.steps
        np.add.at(pull, self.steps[self.at], -step.prices[:, None] * self.directions)
        last = self.steps[self.at][step.prices > 1e-5].max(initial=0)
        return pull, int(max(last, self.times[step.binding].max(initial=0)))

    def moved(self, move: Array) -> Path | None:
        change, size = move * self.extent, len(self.path.start)
        start, inside = self.piece.project((self.path.start + change[:size])[:, None])
        inputs = self.path.inputs + change[size:].reshape(self.path.inputs.shape)
        return Path(start[:, 0], self.problem.admissible(inputs[:, :, None])[:, :, 0]) if inside[0] else None
