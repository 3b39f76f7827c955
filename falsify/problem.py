"""A model as the search sees it: a plant, three regions, and natural units for everything."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from falsify.plants.guards import GuardedPlant, Guards
from falsify.plants.plant import INSIDE, FloatPlant
from opacity_model.floating.sets import FloatSet
from opacity_model.floating.tape import Array
from opacity_model.model import Model
from opacity_model.notions import Notion
from opacity_model.resumable import checkpoint

LAST = 1 << 30
"""A mark that stands for the last step of a run."""
_MOST_DEAD_TIME = 10_000  # Steps. A survey of longer runs would outlast any deadline.


@dataclass(eq=False)
class Meter:
    """Work is counted and not timed, so that results repeat. A unit is about a millisecond."""

    spent: float = 0.0


@dataclass(frozen=True, eq=False)
class FloatRun:
    """A run in floating point: a start, and inputs as [step, input]."""

    start: Array
    inputs: Array
    mark: int = LAST
    """Of a secret run, the step in question, where the notion of opacity leaves a choice."""

    @property
    def steps(self) -> int:
        return len(self.inputs)

    @property
    def flat(self) -> Array:
        return np.concatenate([self.start, self.inputs.ravel()])


@dataclass(eq=False)
class Problem:
    model: Model
    notion: Notion
    plant: FloatPlant
    secrets: FloatSet
    """Where secret runs start. Unless the secret is the start, that is all of X0, and so it is for `decoys`."""
    decoys: FloatSet
    inputs: FloatSet
    scale: Array
    """A typical size of each state."""
    rest: Array
    """The input nearest to 0."""
    guards: Guards
    unit: float = 1.0
    """A typical distance between outputs."""
    most_magnification: float = 1e4
    """How many times a run may magnify a small error before it is cut."""
    meter: Meter = field(default_factory=Meter)
    followed: FloatRun | None = None
    """The secret run whose public inputs every run here shares."""

    @property
    def spent(self) -> float:
        return self.meter.spent

    def spend(self, work: float, run_steps: int = 0) -> None:
        self.meter.spent += work + 5e-7 * run_steps * self.plant.cost
        checkpoint()

    @property
    def convex(self) -> bool:
        """Whether the best decoy from each piece is the solution of one convex program."""
        pieces = self.decoys.pieces + self.inputs.pieces
        return self.plant.linear and len(self.inputs.pieces) == 1 and all(p.curves is None for p in pieces)

    @property
    def model_cost(self) -> float:
        """How much more work than a small model this one is allowed."""
        return max(1.0, min(self.plant.cost / 400, 8.0))

    @property
    def dead_time(self) -> int:
        """The steps for which a slow output or a delay can keep a difference between two runs out of sight."""
        longest_delay = max((delay.steps for delay in self.model.delays), default=0)
        return min(max(self.model.clocks, default=0) + longest_delay, _MOST_DEAD_TIME)

    @property
    def most_steps(self) -> int:
        return LAST if self.model.horizon is None else self.model.horizon

    @property
    def chooses_mark(self) -> bool:
        return not (self.notion.initial or self.notion.strong or self.notion.steps == 0)

    def exposed(self, secret: FloatRun) -> tuple[int, ...]:
        """The steps at which a decoy for this run must be outside the secret set."""
        if self.notion.initial:
            return (0,)
        first = 0 if self.notion.steps is None else max(0, secret.steps - self.notion.steps)
        if self.notion.strong:
            return tuple(range(first, secret.steps + 1))
        return (min(max(secret.mark, first), secret.steps),)

    def facing(self, secret: FloatRun, exposed: tuple[int, ...] | None = None) -> Problem:
        """The problem of the decoys for one run. What else they owe it is added to the limits of X."""
        guards, view = self.guards, self
        if self.model.public:
            decoys = self.decoys.fixed(guards.public_states, secret.start[guards.public_states])
            view = replace(self, decoys=decoys, followed=secret)
        if guards.count:
            states = self.plant.trace(secret.start[:, None], secret.inputs[:, :, None])[0]
            ceilings = guards.ceilings(states, exposed or self.exposed(secret))
            view = replace(view, plant=GuardedPlant(self.plant, guards, ceilings))
        return view

    def distances(self, a: Array, b: Array) -> Array:
        """Distances in the model's norm along axis 1, which holds the outputs."""
        if self.model.norm == "each" and a.shape[1] > 1:
            return np.asarray(np.abs(a - b).max(axis=1))
        return distances(a, b)

    def resized(self, path: FloatRun, steps: int) -> FloatRun:
        """The path cut short, or with its last input held."""
        if steps <= path.steps:
            return path if steps == path.steps else FloatRun(path.start, path.inputs[:steps], path.mark)
        inputs = np.empty((steps, path.inputs.shape[1]))
        inputs[: path.steps], inputs[path.steps :] = path.inputs, path.inputs[-1] if path.steps else self.rest
        return FloatRun(path.start, inputs, path.mark)

    def admissible(self, inputs: Array, first: int = 0) -> Array:
        """Inputs, as [step, input, lane] from step `first` on, moved into U."""
        public = self.guards.public_inputs
        if not inputs.size or self.followed is None or not public:
            return self._in_u(inputs)
        own, inputs = self.followed.inputs[first : first + len(inputs), :, None], inputs.copy()
        inputs[:, public] = own[:, public]
        inputs = self._in_u(inputs)
        strayed = (np.abs(inputs - own)[:, public] > 1e-9 * self.inputs.extent[public, None]).any(axis=1)
        return np.where(strayed[:, None], own, inputs)

    def _in_u(self, inputs: Array) -> Array:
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

    def observe(self, path: FloatRun) -> tuple[Array, Array]:
        outputs, excess = self.plant.observe(path.start[:, None], path.inputs[:, :, None])
        return outputs[:, :, 0], excess[:, 0]

    def length(self, path: FloatRun) -> int:
        """The steps for which the run stays in X."""
        return int(lengths(*self.plant.observe(path.start[:, None], path.inputs[:, :, None]))[0])

    def trusted_length(self, path: FloatRun) -> int:
        return int(self.trusted(path.start[:, None], path.inputs[:, :, None])[1][0])

    def trusted(self, starts: Array, inputs: Array, leeway: float = 1.0) -> tuple[Array, Array]:
        """The runs' outputs, and their lengths, cut short where rounding could come to pass for a gap."""
        outputs, excess = self.plant.observe(starts, inputs)
        nudge = 1e-10 * self.scale * np.cos(2.4 * np.arange(len(starts)))
        drift = np.abs(self.plant.observe(starts + nudge[:, None], inputs)[0] - outputs).max(axis=1)
        # What shows at step 0 or 1 is the model's own gain, and no magnification.
        magnified = drift > leeway * self.most_magnification * np.fmax(1e-10 * self.unit, drift[:2].max(axis=0))
        if self.plant.jumps:
            # A nudge across a jump parts the runs at once, which is no magnification either.
            magnified[1:] &= np.logical_or.accumulate(magnified[1:] & (drift[1:] < 1e3 * drift[:-1]))
        magnified |= np.abs(outputs - outputs[0]).max(axis=1) > 100 * leeway * self.most_magnification * self.unit
        return outputs, lengths(outputs, np.where(magnified, np.inf, excess))

    def lanes(self, wanted: int, steps: int, effort: float = 1.0) -> int:
        """As many of the `wanted` runs as fit a fixed amount of work and memory."""
        fit_work = min(effort, 8) * 3e7 / ((steps + 1) * self.plant.cost)
        fit_memory = 1.6e7 / max(4, 2 * len(self.scale) + self.plant.outputs + self.plant.limits) / (steps + 1)
        return int(max(8, min(wanted, fit_work, fit_memory)))


def lengths(outputs: Array, excess: Array) -> Array:
    """The steps for which each run stays in X with finite outputs; -1 if even its start does not."""
    good = (excess <= INSIDE) & np.isfinite(outputs).all(axis=1)
    return np.asarray(np.logical_and.accumulate(good).sum(axis=0) - 1)


def distances(a: Array, b: Array) -> Array:
    """Euclidean distances along axis 1, which holds the outputs."""
    apart = a - b
    return np.abs(apart[:, 0]) if apart.shape[1] == 1 else np.sqrt(np.einsum("ij...,ij...->i...", apart, apart))
