"""A model in floating point, for drawing: the falsifier's plant and sets. Nothing here bears on a verdict."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from falsify.posing import pose
from opacity_model import Model
from opacity_model.floating.cells import cells
from opacity_model.floating.sets import FloatSet, region
from opacity_model.floating.tape import Array
from opacity_model.rewriting.names import in_own_names

_SLACK = 1e-10  # How far outside a set a point may lie by rounding, as a share of its size.


class Set:
    """Points have a row for each variable and a column each."""

    def __init__(self, parts: FloatSet, size: int) -> None:
        self._parts, self._size = parts, size
        self.low = np.min([piece.low for piece in parts.pieces] or np.full((1, size), np.inf), axis=0)[:, None]
        self.high = np.max([piece.high for piece in parts.pieces] or np.full((1, size), -np.inf), axis=0)[:, None]

    def sample(self, generator: np.random.Generator, count: int) -> Array:
        """About `count` points, with extremes first. There may be none."""
        return self._parts.draw(generator, count)[0] if self._parts.pieces else np.empty((self._size, 0))

    def contains(self, points: Array) -> Array:
        if not self._parts.pieces:
            return np.zeros(points.shape[1], bool)
        nearest, which = self._parts.project(points)
        slack = _SLACK * np.maximum(self._parts.extent[:, None], np.abs(nearest))
        return np.asarray((which >= 0) & (np.abs(nearest - points) <= slack).all(axis=0))


class DrawnPlant:
    def __init__(self, model: Model) -> None:
        self.model, self.problem = model, pose(model)
        self.states, self.inputs = list(model.state_names), list(model.input_names)
        self.input_set = Set(self.problem.inputs, len(self.inputs))
        self.secret_starts = Set(self.problem.secrets, len(self.states))
        self.decoy_starts = Set(self.problem.decoys, len(self.states))

    @cached_property
    def state_set(self) -> Set:
        return Set(region(cells(self.model.state_set), self.states, self.problem.scale), len(self.states))

    @cached_property
    def units(self) -> dict[str, float]:
        """Half of a typical size of each state and input."""
        inputs = self.problem.inputs.extent if self.problem.inputs.pieces else np.ones(len(self.inputs))
        return dict(zip(self.states + self.inputs, (np.append(self.problem.scale, inputs) / 2).tolist(), strict=True))

    def precision(self, row: int) -> float:
        """What the model has divided an output by. Figures undo that, to be in the user's own units."""
        return float(self.model.precision.get(list(self.model.outputs)[row], 1))

    def as_reported(self, values: Array, row: int) -> Array:
        """An output's values, step by step, in the user's units. A slow one keeps the value of its last report."""
        period = self.model.every.get(list(self.model.outputs)[row], 1)
        return np.asarray(values[np.arange(len(values)) // period * period] * self.precision(row))

    def label(self, row: int) -> str:
        """What the user calls a state."""
        return in_own_names(self.model, self.states[row])

    @cached_property
    def input_ends(self) -> tuple[Array, Array]:
        """The least and the greatest of each input. Where its change is limited, U bounds only that change."""
        low, high = self.input_set.low.copy(), self.input_set.high.copy()
        for place, state in enumerate(self.model.states):
            if state.change is not None:
                row = self.inputs.index(self.model.held[state.name])
                low[row], high[row] = self.state_set.low[place], self.state_set.high[place]
        return low, high

    def advance(self, states: Array, inputs: Array) -> Array:
        return self.problem.plant.trace(states, inputs[None])[0][1]

    def observe(self, states: Array) -> Array:
        return self.problem.plant.observe(states, np.empty((0, len(self.inputs), 1)))[0][0]

    def distance(self, differences: Array, axis: int) -> Array:
        """In the model's norm."""
        join = np.maximum if self.model.norm == "each" else np.hypot  # Squares could overflow.
        return np.asarray(join.reduce(np.abs(differences), axis=axis))
