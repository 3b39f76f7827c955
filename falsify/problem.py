"""A model as the search sees it: a plant, three regions, and natural units for everything."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falsify.plant import INSIDE, Plant
from opacity_model.conditions import complement
from opacity_model.floating.cells import Cell, cells, intersection
from opacity_model.floating.sets import Region, box, region
from opacity_model.floating.tape import Array
from opacity_model.model import Model


class OutOfTime(Exception):
    """The deadline has passed."""


@dataclass(frozen=True, eq=False)
class Path:
    """A run in floating point: a start, and inputs as [step, input]."""

    start: Array
    inputs: Array

    @property
    def steps(self) -> int:
        return len(self.inputs)

    @property
    def flat(self) -> Array:
        return np.concatenate([self.start, self.inputs.ravel()])

    @property
    def key(self) -> tuple[bytes, int]:
        return self.flat.tobytes(), self.steps


@dataclass(eq=False)
class Problem:
    model: Model
    plant: Plant
    secrets: Region
    decoys: Region
    inputs: Region
    scale: Array
    """A typical size of each state."""
    unit: float = 1.0
    """A typical distance between outputs."""
    trust: float = 1e4
    """How many times a run may magnify a small error before it is cut."""
    deadline: float | None = None
    spent: float = 0.0
    """The work done so far, counted and not timed. A unit is about what a small linear program takes."""

    def spend(self, work: float, run_steps: int = 0) -> None:
        self.spent += work + 5e-7 * run_steps * self.plant.cost
        if self.deadline is not None and time.monotonic() > self.deadline:
            raise OutOfTime

    @cached_property
    def rest(self) -> Array:
        """The input nearest to 0."""
        point, which = self.inputs.project(np.zeros((len(self.model.inputs), 1)))
        return point[:, 0] if which[0] >= 0 else self.inputs.draw(np.random.default_rng(0), 96)[0][:, 0]

    @property
    def convex(self) -> bool:
        """Whether the best decoy from each piece is the solution of one convex program."""
        pieces = self.decoys.pieces + self.inputs.pieces
        return self.plant.linear and len(self.inputs.pieces) == 1 and all(p.curves is None for p in pieces)

    @property
    def heft(self) -> float:
        """How much more work than a small model this one is allowed."""
        return max(1.0, min(self.plant.cost / 400, 8.0))

    def resized(self, path: Path, steps: int) -> Path:
        """The path cut short, or with its last input held."""
        if steps <= path.steps:
            return Path(path.start, path.inputs[:steps])
        held = path.inputs[-1] if path.steps else self.rest
        return Path(path.start, np.concatenate([path.inputs, np.tile(held, (steps - path.steps, 1))]))

    def admissible(self, inputs: Array) -> Array:
        """Inputs, as [step, input, lane], moved into U."""
        steps, size, lanes = inputs.shape
        if not inputs.size:
            return inputs
        piece = self.inputs.pieces[0]
        if len(self.inputs.pieces) == 1 and piece.curves is None:
            return np.minimum(np.maximum(inputs, piece.low[:, None]), piece.high[:, None])
        moved, which = self.inputs.project(inputs.transpose(1, 0, 2).reshape(size, -1))
        if (which < 0).any():
            moved[:, which < 0] = self.rest[:, None]
        return np.ascontiguousarray(moved.reshape(size, steps, lanes).transpose(1, 0, 2))

    def observe(self, path: Path) -> tuple[Array, Array]:
        outputs, excess = self.plant.observe(path.start[:, None], path.inputs[:, :, None])
        return outputs[:, :, 0], excess[:, 0]

    def length(self, path: Path) -> int:
        """The steps for which the run stays in X."""
        return int(lengths(*self.plant.observe(path.start[:, None], path.inputs[:, :, None]))[0])

    def trusted(self, starts: Array, inputs: Array, leeway: float = 1.0) -> tuple[Array, Array]:
        """The runs' outputs, and their lengths, cut short where rounding could come to pass for a gap."""
        outputs, excess = self.plant.observe(starts, inputs)
        nudge = 1e-10 * self.scale * np.cos(2.4 * np.arange(len(starts)))
        drift = np.abs(self.plant.observe(starts + nudge[:, None], inputs)[0] - outputs).max(axis=1)
        # What shows at step 0 or 1 is the model's own gain, and no magnification.
        wild = drift > leeway * self.trust * np.fmax(1e-10 * self.unit, drift[:2].max(axis=0))
        wild |= np.abs(outputs - outputs[0]).max(axis=1) > 100 * leeway * self.trust * self.unit
        return outputs, lengths(outputs, np.where(wild, np.inf, excess))

    def lanes(self, wanted: int, steps: int, effort: float = 1.0) -> int:
        """As many of the `wanted` runs as fit a fixed amount of work and memory."""
        return int(max(8, min(wanted, min(effort, 8) * 3e7 / ((steps + 1) * self.plant.cost), 4e6 / (steps + 1))))


def lengths(outputs: Array, excess: Array) -> Array:
    """The steps for which each run stays in X with finite outputs; -1 if even its start does not."""
    good = (excess <= INSIDE) & np.isfinite(outputs).all(axis=1)
    return np.where(good.all(axis=0), len(good), good.argmin(axis=0)) - 1


def distances(a: Array, b: Array) -> Array:
    """Euclidean distances along axis 1, which holds the outputs."""
    apart = a - b
    return np.abs(apart[:, 0]) if apart.shape[1] == 1 else np.sqrt(np.einsum("ij...,ij...->i...", apart, apart))


def pose(model: Model, make_plant: Callable[[Array], Plant]) -> Problem:
    """`make_plant` takes the typical sizes of the states."""
    domain, allowed = cells(model.state_set), cells(model.input_set)
    starts = intersection([domain, cells(model.initial)])
    secret, decoy = (intersection([starts, cells(part)]) for part in (model.secret, complement(model.secret)))
    scale = _sizes(domain, model.state_names, spans_only=True)
    scale = np.where(scale > 0, scale, _sizes(secret + decoy, model.state_names))
    sizes = np.concatenate([scale, _sizes(allowed, model.input_names)])
    if not sizes.all():
        sizes = _inferred(make_plant(np.where(scale > 0, scale, 1.0)), sizes, len(scale))
    scale, input_scale = np.split(sizes, [len(scale)])
    secrets, decoys = (region(found, model.state_names, scale) for found in (secret, decoy))
    inputs = region(allowed, model.input_names, input_scale)
    problem = Problem(model, make_plant(scale), secrets, decoys, inputs, scale)
    if problem.secrets.pieces and problem.inputs.pieces:
        problem.unit = _output_unit(problem)
    return problem


def _sizes(found: Sequence[Cell], names: Sequence[str], spans_only: bool = False) -> Array:
    """The spread of the bounds on each variable, or else the size of its one bound; 0 if that tells nothing."""
    bounds = np.array([side for cell in found for side in box(cell, names)]).reshape(2 * len(found), len(names))
    finite = np.isfinite(bounds)
    top, bottom = bounds.max(axis=0, where=finite, initial=-np.inf), bounds.min(axis=0, where=finite, initial=np.inf)
    span = np.where(top > bottom, top - bottom, 0.0)
    if spans_only:
        return span * finite.all(axis=0)
    return np.where(span > 0, span, np.abs(bounds).max(axis=0, where=finite, initial=0.0))


def _inferred(plant: Plant, sizes: Array, states: int) -> Array:
    """Give a variable with no bounds the size at which it matters as much as those that it is coupled to."""
    sizes, guess = sizes.copy(), np.where(sizes > 0, sizes, 1.0) * 0.37
    points = guess[:, None] * (1 + 1e-4 * np.eye(len(sizes), len(sizes) + 1))
    following = plant.trace(points[:states], points[None, states:])[0][1]
    slopes = np.nan_to_num(np.abs(following[:, :-1] - following[:, -1:]) / (1e-4 * guess), posinf=0)
    while not sizes.all():
        driven = np.zeros(len(sizes))
        driven[:states] = slopes @ sizes
        effect = (slopes / np.where(sizes[:states] > 0, sizes[:states], np.inf)[:, None]).max(axis=0)
        found = np.where(effect > 0, 1 / effect, driven) * (sizes == 0)
        if not found.any():
            found[np.argmin(sizes)] = 1.0
        sizes += found
    return sizes


def _output_unit(problem: Problem) -> float:
    rng = np.random.default_rng(0)
    starts = np.hstack([part.draw(rng, 16)[0] for part in (problem.secrets, problem.decoys) if part.pieces])
    low, high = problem.inputs.window
    inputs = problem.admissible(low[:, None] + (high - low)[:, None] * rng.random((1, len(low), starts.shape[1])))
    for steps in (4, 64, 1024):
        outputs, excess = problem.plant.observe(starts, np.repeat(inputs, steps, axis=0))
        alive = (np.arange(steps + 1)[:, None] <= lengths(outputs, excess))[:, None]
        spread = outputs.max(axis=2, where=alive, initial=-np.inf) - outputs.min(axis=2, where=alive, initial=np.inf)
        spread = spread.max(axis=1)
        if (spread > 0).any():
            return float(np.median(spread[spread > 0]))
    return 1.0
