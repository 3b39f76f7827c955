"""A model's dynamics in floating point, for many runs at once.

Starts are [state, lane], and inputs [step, input, lane], where one lane may stand for all. A run's *channels*
are its outputs and then its *limits*: functions of the state, in natural units, that are at most 0 in X.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from opacity_model.conditions import And, Compare, Condition
from opacity_model.floating.cells import difference
from opacity_model.floating.tape import Array, Builder, to_float
from opacity_model.kernels import interpreter as ops
from opacity_model.model import Model

INSIDE = 1e-8
"""A limit up to this counts as met: runs may end exactly on the edge of X."""


class Plant(Protocol):
    outputs: int
    limits: int
    linear: bool
    cost: int
    """Roughly, the instructions in one step of one run."""

    def observe(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        """Outputs as [step, output, lane], and the largest limit as [step, lane], which is NaN after an overflow."""

    def trace(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        """States and channels, each as [step, value, lane]."""

    def pull_back(self, states: Array, inputs: Array, weights: Array) -> tuple[Array, Array]:
        """For each lane of `weights`, the gradient of that sum of channels in the start and in the inputs."""


class TapePlant:
    """A plant whose formulas are known."""

    def __init__(self, model: Model, scale: Array) -> None:
        builder = Builder()
        x, u = builder.fresh(len(model.states)), builder.fresh(len(model.inputs))
        names = dict(zip(model.state_names + model.input_names, x + u, strict=True))
        following = builder.expressions(model.dynamics, names)
        y = builder.expressions(list(model.outputs.values()), names)
        limits, worst = _limits(builder, model, x, scale)
        # x - x is NaN when x has overflowed, which no limit would show for a state without bounds.
        free = [v for v, state in zip(x, model.states, strict=True) if state.low is None or state.high is None]
        alarms = [builder.emit(ops.SUB, builder.emit(ops.SUB, v, v), builder.one) for v in free]
        excess = builder.join(ops.MAX, worst + alarms)
        self.outputs, self.limits, self.linear = len(y), len(limits), builder.is_affine(following + y + limits)
        self.lean = builder.tape(x + u, following, [*y, excess])
        self.cost = len(self.lean.code) + len(x) + len(u)
        self._full = builder.tape(x + u, following, x + y + limits)
        costates, weights = builder.fresh(len(x)), builder.fresh(len(y) + len(limits))
        slopes = builder.pull_back(following + y + limits, costates + weights, x + u)
        self._adjoint = builder.tape(costates + x + u + weights, slopes[: len(x)], slopes[len(x) :])

    def observe(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        shown = self.lean.scan(starts, len(inputs) + 1, inputs)[0]
        return shown[:, :-1], shown[:, -1]

    def trace(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        shown = self._full.scan(starts, len(inputs) + 1, inputs)[0]
        return shown[:, : len(starts)], shown[:, len(starts) :]

    def pull_back(self, states: Array, inputs: Array, weights: Array) -> tuple[Array, Array]:
        steps, size, lanes = states.shape
        fed = np.zeros((steps, size + inputs.shape[1], lanes))
        fed[:, :size], fed[:-1, size:] = states, inputs
        shown, costates = self._adjoint.scan(np.zeros((size, weights.shape[2])), steps, fed, weights, back=True)
        return costates, shown[:-1]


def _limits(builder: Builder, model: Model, x: Sequence[int], scale: Array) -> tuple[list[int], list[int]]:
    """The limits, and fewer values with the same maximum."""

    def affine(slope: float, value: int, offset: float) -> int:
        return builder.emit(ops.ADD, builder.constant(offset), builder.emit(ops.MUL, builder.constant(slope), value))

    paired, single, off_centre = [], [], []
    for value, state, size in zip(x, model.states, scale, strict=True):
        ends = [(to_float(end), sign) for end, sign in ((state.low, -1), (state.high, 1)) if end is not None]
        if len(ends) == 2 and (width := ends[1][0] - ends[0][0]):
            paired += [affine(sign / width, value, -sign * end / width) for end, sign in ends]
            off_centre.append(builder.emit(ops.ABS, affine(1 / width, value, -ends[0][0] / width - 0.5)))
        else:
            single += [affine(sign / size, value, -sign * end / size) for end, sign in ends]
    single += _curved_limits(builder, model, x, scale)
    farthest = [builder.emit(ops.SUB, builder.join(ops.MAX, off_centre), builder.constant(0.5))] if paired else []
    return paired + single, farthest + single


def _curved_limits(builder: Builder, model: Model, x: Sequence[int], scale: Array) -> list[int]:
    names = dict(zip(model.state_names, x, strict=True))
    corner = np.array(
        [-size / 2 if s.low is None else to_float(s.low) for s, size in zip(model.states, scale, strict=True)]
    )

    def excess(condition: Condition) -> int:
        if not isinstance(condition, Compare):
            every = isinstance(condition, And)
            parts = [excess(part) for part in condition.parts] or [builder.constant(-1.0 if every else 1.0)]
            return builder.join(ops.MAX if every else ops.MIN, parts)
        (value,) = builder.expressions([difference(condition)], names)
        points = corner[:, None] + scale[:, None] * np.random.default_rng(0).random((len(x), 32))
        seen = builder.tape(x, [], [value]).scan(np.empty((0, 32)), 1, points[None])[0]
        spread = np.ptp(seen[np.isfinite(seen)]) if np.isfinite(seen).any() else 0.0
        value = builder.emit(ops.MUL, builder.constant(1 / (spread or 1.0)), value)
        if condition.op == "==":
            return builder.emit(ops.ABS, value)
        return builder.emit(ops.ADD, builder.constant(10 * INSIDE), value) if condition.op in ("<", ">") else value

    def conjuncts(condition: Condition) -> list[Condition]:
        return [c for part in condition.parts for c in conjuncts(part)] if isinstance(condition, And) else [condition]

    return [excess(part) for part in conjuncts(model.state_condition)]
