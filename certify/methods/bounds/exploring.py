"""Simulating a strategy: a cloud of the states that it reaches, pushed outward until it stops growing."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from certify.checker.bounds.motion import BETWEEN, Motion
from certify.polynomials.numeric import Array
from certify.strategies.pairs import depth, distance
from certify.strategies.plant import SampledPlant
from opacity_model.conditions import And, Condition
from opacity_model.expressions import Var
from opacity_model.floating.evaluation import Evaluator
from opacity_model.floating.tape import Builder, Tape
from opacity_model.resumable import checkpoint

Mask = NDArray[np.bool_]

_NOISE = 1e-12
_RUNS, _ROUNDS, _MOST_ROUNDS = 384, 5, 12
_SETTLED = 0.04  # Growth in a round, below which the cloud is taken to be whole.
_CLOUD = 6000  # Points kept, at most one to a cell of a grid.
_SETTLING = 3.0  # Time constants in a run.
_STEPS = 30, 400  # The fewest and the most in a run.
_RATES = 1e-3, 0.5


@dataclass(frozen=True, eq=False)
class MotionSimulator:
    """A `Motion` in floating point. Points are [variable, lane], in the order of `names`."""

    plant: SampledPlant
    motion: Motion

    @cached_property
    def names(self) -> list[str]:
        return list(self.motion.following)

    @cached_property
    def _step(self) -> Evaluator:
        roots = [*self.motion.following.values(), depth(And(self.motion.given))]
        return Evaluator(roots, self.names + self.plant.inputs)

    def step(self, points: Array, inputs: Array) -> tuple[Array, Mask]:
        """The next points, and whether the secret run takes the step."""
        found = self._step(np.vstack([points, inputs]))
        return found[:-1], ~(found[-1] < 0)

    def enter(self, starts: Array) -> Array:
        """From the points of `Starts`."""
        names = [*self.plant.model.state_names, BETWEEN]
        return Evaluator([self.motion.entry[name] for name in self.names], names)(starts)

    @cached_property
    def _scan(self) -> Tape:
        builder = Builder()
        arguments = builder.fresh(len(self.names) + len(self.plant.inputs))
        values = dict(zip(self.names + self.plant.inputs, arguments, strict=True))
        *following, taken = builder.expressions(
            [*self.motion.following.values(), depth(And(self.motion.given))], values
        )
        return builder.tape(arguments, following, [*following, taken])

    def run(self, points: Array, signals: Array) -> tuple[Array, Mask]:
        """The points after each step, as [step, variable, lane], and whether the secret run lasts that long."""
        shown = self._scan.scan(points, len(signals), signals)[0]
        return shown[:, :-1], np.logical_and.accumulate(~(shown[:, -1] < 0))

    def slopes(self, points: Array, inputs: Array) -> Array:
        """The Jacobians of the step, as [lane, variable, variable]."""
        return self._step.slopes(np.vstack([points, inputs]))[:, :-1, : len(points)]

    def holds(self, conditions: Iterable[Condition], points: Array, inputs: Array | None = None) -> Mask:
        names = self.names + ([] if inputs is None else self.plant.inputs)
        evaluator = Evaluator([depth(And(tuple(conditions)))], names)
        return evaluator(points if inputs is None else np.vstack([points, inputs]))[0] >= -_NOISE

    @cached_property
    def _known(self) -> Evaluator:
        return Evaluator([depth(And(self.motion.known))], self.names)

    def known(self, points: Array) -> Mask:
        """Whether both runs are in X."""
        return self._known(points)[0] >= -_NOISE

    @cached_property
    def gap(self) -> Evaluator:
        return Evaluator([distance(self.plant.model, self.motion.gaps)], self.names)

    def rate(self, points: Array) -> float:
        """The share by which the slowest mode decays in a step, at a typical point."""
        rng = np.random.default_rng(0)
        points = points[:, rng.integers(points.shape[1], size=64)]
        moving = [k for k, name in enumerate(self.names) if self.motion.following[name] != Var(name)]
        slopes = self.slopes(points, self.plant.sampler.points(rng, 64))[:, moving][:, :, moving]
        decay = 1 - np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0)))
        slowest = np.where(np.abs(decay) > 1e-9, np.abs(decay), 1).min(axis=1, initial=1)
        return float(np.clip(np.median(slowest), *_RATES))


@dataclass(eq=False)
class Starts:
    """Secret starts, each with a place between it and its decoy in a last row. Those that break a proof are added."""

    points: Array


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Array
    starts: Starts
    rate: float
    steps: int
    """About how long the runs took to fill it."""

    @cached_property
    def hull(self) -> tuple[Array, Array]:
        return self.points.min(axis=1), self.points.max(axis=1)


def explore(simulator: MotionSimulator, starts: Starts) -> Cloud | None:
    """Each round restarts runs from the outermost points so far. None if the runs have no bound."""
    rng = np.random.default_rng(0)
    points = entries = simulator.enter(starts.points)
    steps, filling = int(np.clip(_SETTLING / simulator.rate(entries), *_STEPS)), 0
    for done in range(1, _MOST_ROUNDS + 1):
        checkpoint()
        before = np.ptp(points, axis=1)
        anywhere = points[:, rng.integers(points.shape[1], size=_RUNS // 2)]
        sources = np.hstack([outermost(rng, points, _RUNS // 2), anywhere])
        reached, alive = simulator.run(sources, simulator.plant.sampler.signals(rng, steps, _RUNS))
        # Early steps differ most, so the later ones are thinned. A run's last point is where it meets the edge of X.
        wanted = np.isin(np.arange(1, steps + 1), np.geomspace(1, steps, 48).round())[:, None]
        reached = reached.transpose(1, 0, 2)[:, alive & (wanted | ~np.roll(alive, -1, axis=0))]
        if not (np.abs(reached) < 1e30).all():
            return None
        points = thinned(rng, np.hstack([points, reached]))
        if (np.ptp(points, axis=1) > (1 + _SETTLED) * before + 1e-9 * np.abs(points).max(axis=1)).any():
            filling += steps
            steps = min(steps * 3 // 2, _STEPS[1])
        elif done >= _ROUNDS:
            return Cloud(np.hstack([points, entries]), starts, simulator.rate(points), filling)
    return None


def _widths(points: Array) -> Array:
    widths = np.ptp(points, axis=1, keepdims=True)
    return np.where(widths > 1e-12 * np.abs(points).max(axis=1, keepdims=True), widths, np.inf)


def outermost(rng: np.random.Generator, points: Array, count: int) -> Array:
    """The extremes of each variable, and the furthest points in random directions."""
    spread = points - points.mean(axis=1, keepdims=True)
    spread /= _widths(points)
    sample = spread[:, :: max(1, points.shape[1] // 3000)]
    sizes, axes = np.linalg.eigh(sample @ sample.T / sample.shape[1])
    directions = rng.normal(size=(count, len(points))) / np.sqrt(np.abs(sizes) + 1e-5) @ axes.T
    directions[: 2 * len(points)] = np.vstack([np.eye(len(points)), -np.eye(len(points))])
    return points[:, (directions.astype(np.float32) @ spread.astype(np.float32)).argmax(axis=1)]


def thinned(rng: np.random.Generator, points: Array) -> Array:
    """Evenly spread points, with the outermost."""
    low, width = points.min(axis=1, keepdims=True), _widths(points)
    mixing, kept = rng.random(len(points)), points
    cells = 4.0 * _CLOUD ** (1 / len(points))
    while kept.shape[1] > _CLOUD:
        kept = kept[:, np.unique(mixing @ np.floor((kept - low) / width * cells), return_index=True)[1]]
        cells /= 1.4
    return np.hstack([kept, np.unique(outermost(rng, points, 128), axis=1)])
