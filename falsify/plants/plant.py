"""A model's dynamics in floating point, for many runs at once.

Starts are [state, lane], and inputs [step, input, lane], where one lane may stand for all. A run's *channels*
are its outputs and then its *limits*: functions of the state, in natural units, that are at most 0 in X.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from opacity_model.conditions import And, Compare, Condition, conjuncts, difference
from opacity_model.floating.tape import Array, Builder, Tape, to_float
from opacity_model.kernels import interpreter as ops
from opacity_model.model import Model

INSIDE = 1e-8
"""A limit up to this counts as met: runs may end exactly on the edge of X."""


class FloatPlant(ABC):
    outputs: int
    limits: int
    linear: bool = False
    jumps: bool = False
    smooth: bool = False
    """Whether it is known to have no jump and no kink, behind which a decoy could hide from every slope."""
    cost: int
    """Roughly, the instructions in one step of one run."""

    def observe(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        """Outputs as [step, output, lane], and the largest limit as [step, lane], which is NaN after an overflow."""
        states, channels = self.trace(starts, inputs)
        excess = channels[:, self.outputs :].max(axis=1, initial=-1.0)
        return channels[:, : self.outputs], np.where(np.isfinite(states).all(axis=1), excess, np.nan)

    def from_step(self, step: int) -> FloatPlant:
        """The plant for runs that begin at this step."""
        return self

    @abstractmethod
    def trace(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        """States and channels, each as [step, value, lane]."""

    @abstractmethod
    def pull_back(
        self, states: Array, inputs: Array, weights: Array, on_states: Array | None = None
    ) -> tuple[Array, Array]:
        """For each lane of `weights`, the gradient of that sum of channels in the start and in the inputs.

        `on_states` adds the states themselves to the sum, with those weights.
        """


class TapePlant(FloatPlant):
    """A plant whose formulas are known."""

    def __init__(self, model: Model, scale: Array) -> None:
        self._builder = builder = Builder()
        self._x, self._u = x, u = builder.fresh(len(model.states)), builder.fresh(len(model.inputs))
        names = dict(zip(model.state_names + model.input_names, x + u, strict=True))
        values = builder.expressions([*model.dynamics, *model.outputs.values()], names)
        self._following, y = values[: len(x)], values[len(x) :]
        self.smooth = not builder.uses({*ops.JUMPS, ops.MIN, ops.MAX, ops.ABS})
        limits, worst = limits_of(builder, model, x, scale)
        # x - x is NaN when x has overflowed, which no limit would show for a state without bounds.
        free = [v for v, state in zip(x, model.states, strict=True) if state.low is None or state.high is None]
        alarms = [builder.emit(ops.SUB, builder.emit(ops.SUB, v, v), builder.one) for v in free]
        excess = builder.join(ops.MAX, worst + alarms)
        self.outputs, self.limits, self.linear = len(y), len(limits), builder.is_affine(values + limits)
        self._channels, self._adjoints = y + limits, dict[bool, Tape]()
        self.lean = builder.tape(x + u, self._following, [*y, excess])
        self.cost = len(self.lean.code) + len(x) + len(u)
        self.jumps = bool(np.isin(self.lean.code[:, 0], ops.JUMPS).any())

    @cached_property
    def _full(self) -> Tape:
        return self._builder.tape(self._x + self._u, self._following, self._x + self._channels)

    def _adjoint(self, with_states: bool) -> Tape:
        if with_states not in self._adjoints:
            builder, x, u = self._builder, self._x, self._u
            weighted = self._channels + x * with_states
            costates, weights = builder.fresh(len(x)), builder.fresh(len(weighted))
            slopes = builder.pull_back(self._following + weighted, costates + weights, x + u)
            self._adjoints[with_states] = builder.tape(costates + x + u + weights, slopes[: len(x)], slopes[len(x) :])
        return self._adjoints[with_states]

    def observe(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        shown = self.lean.scan(starts, len(inputs) + 1, inputs)[0]
        return shown[:, :-1], shown[:, -1]

    def trace(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        shown = self._full.scan(starts, len(inputs) + 1, inputs)[0]
        return shown[:, : len(starts)], shown[:, len(starts) :]

    def pull_back(
        self, states: Array, inputs: Array, weights: Array, on_states: Array | None = None
    ) -> tuple[Array, Array]:
        steps, size, lanes = states.shape
        fed = np.zeros((steps, size + inputs.shape[1], lanes))
        fed[:, :size], fed[:-1, size:] = states, inputs
        if on_states is not None:
            weights = np.concatenate([weights, on_states], axis=1)
        tape = self._adjoint(on_states is not None)
        shown, costates = tape.scan(np.zeros((size, weights.shape[2])), steps, fed, weights, back=True)
        return costates, shown[:-1]


def limits_of(builder: Builder, model: Model, x: Sequence[int], scale: Array) -> tuple[list[int], list[int]]:
    """The limits, and fewer values with the same maximum."""

    def affine(slope: float, value: int, offset: float) -> int:
        return builder.emit(ops.ADD, builder.constant(offset), builder.emit(ops.MUL, builder.constant(slope), value))

    paired, single, off_centre = [], [], []
    for value, state, size in zip(x, model.states, scale.tolist(), strict=True):
        ends = [(to_float(end), sign) for end, sign in ((state.low, -1), (state.high, 1)) if end is not None]
        if len(ends) == 2 and 0 < (width := ends[1][0] - ends[0][0]) <= 2 * size:
            paired += [affine(sign / width, value, -sign * end / width) for end, sign in ends]
            off_centre.append(builder.emit(ops.ABS, affine(1 / width, value, -ends[0][0] / width - 0.5)))
        else:
            single += [affine(sign / size, value, -sign * end / size) for end, sign in ends]
    single += [excess_of(builder, model, part, x, scale) for part in conjuncts(model.state_condition)]
    farthest = [builder.emit(ops.SUB, builder.join(ops.MAX, off_centre), builder.constant(0.5))] if paired else []
    return paired + single, farthest + single


def excess_of(builder: Builder, model: Model, condition: Condition, x: Sequence[int], scale: Array) -> int:
    """A value in natural units that is at most 0 where the condition on the state holds."""
    if not isinstance(condition, Compare):
        every = isinstance(condition, And)
        parts = [excess_of(builder, model, part, x, scale) for part in condition.parts]
        return builder.join(ops.MAX if every else ops.MIN, parts or [builder.constant(-1.0 if every else 1.0)])
    (value,) = builder.expressions([difference(condition)], dict(zip(model.state_names, x, strict=True)))
    lows = np.array([-np.inf if state.low is None else to_float(state.low) for state in model.states])
    corner = np.where(lows > -1e6 * scale, lows, -scale / 2)
    points = corner[:, None] + scale[:, None] * np.random.default_rng(0).random((len(x), 32))
    seen = builder.tape(x, [], [value]).scan(np.empty((0, 32)), 1, points[None])[0]
    spread = np.ptp(seen[np.isfinite(seen)]) if np.isfinite(seen).any() else 0.0
    value = builder.emit(ops.MUL, builder.constant(1 / (spread or 1.0)), value)
    if condition.op == "==":
        return builder.emit(ops.ABS, value)
    return builder.emit(ops.ADD, builder.constant(10 * INSIDE), value) if condition.op in ("<", ">") else value
