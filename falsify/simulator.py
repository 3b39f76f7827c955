"""Systems whose step and output are functions rather than formulas. They can be suspected, never proved."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import numpy as np

from falsify.plants.plant import FloatPlant, TapePlant
from opacity_model import Model, ModelError, from_sympy
from opacity_model.floating.tape import Array, to_float

_Set = str | Sequence[str]
_Rows = Callable[[Array, Array, Array], None]


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulator:
    """`step(x, u)` gives the next state, and `output(x)` one number or several; both take arrays of floats.

    Ranges and sets are written as in a model file. `state` and `input` narrow X and U.
    """

    step: Callable[..., Any]
    output: Callable[..., Any]
    states: Mapping[str, Sequence[Any]]
    secret: _Set
    inputs: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    initial: _Set | None = None
    state: _Set | None = None
    input: _Set | None = None
    delta: Fraction | float | str | None = None

    def __post_init__(self) -> None:
        for name, function in (("step", self.step), ("output", self.output)):
            if not callable(function):
                raise ModelError(f"Simulator, {name}: expected a function, found a {type(function).__name__}.")
        _ = self.frame  # Bad ranges and sets are reported here, and not at the first search.

    @cached_property
    def frame(self) -> Model:
        """A model with the same sets, whose states stand still."""
        sets: dict[str, Any] = {name: getattr(self, name) for name in ("secret", "initial", "state", "input")}
        for name, condition in sets.items():
            if callable(condition):
                raise ModelError(
                    f'Simulator, {name}: a set is text, not a function. Write a condition such as "x > 1".'
                )
        for name, ranges in (("states", self.states), ("inputs", self.inputs)):
            if not isinstance(ranges, Mapping):
                raise ModelError(f'Simulator, {name}: expected a range for each name, such as {{"x": (0, 1)}}.')
        still = {name: name for name in self.states}
        one = dict(list(still.items())[:1])
        return from_sympy(name="Simulator", states=self.states, inputs=self.inputs, dynamics=still, outputs=one, **sets)


class FunctionPlant(FloatPlant):
    """A plant that calls a simulator, and takes its slopes by differences."""

    def __init__(self, simulator: Simulator, scale: Array) -> None:
        model = simulator.frame
        self._frame = TapePlant(model, scale)
        ends = [(v.low, v.high) for v in model.states + model.inputs]
        self._high = np.array([np.inf if high is None else to_float(high) for _, high in ends])
        low = np.array([-np.inf if low is None else to_float(low) for low, _ in ends])
        widths = np.where((low < self._high) & np.isfinite(self._high - low), self._high - low, 1.0)
        self._scale = np.concatenate([scale, widths[len(scale) :]])
        # One call with no net beneath it, so that a plain mistake in either function is seen as it is.
        x, u = np.split(
            np.clip(np.nan_to_num((low + self._high) / 2, posinf=0, neginf=0), low, self._high), [len(scale)]
        )
        if (size := np.size(simulator.step(x.copy(), u))) != len(x):
            raise ModelError(f"Simulator, step: it gave {size} values for {len(x)} states. Return one for each state.")
        self.outputs, self.limits = np.size(np.asarray(simulator.output(x), float)), self._frame.limits
        if not self.outputs:
            raise ModelError("Simulator, output: it gave no values. Return what the observer sees.")
        self._step, self._output = _rows(simulator.step, True), _rows(simulator.output, False)
        jitted = all(_is_jitted(function) for function in (simulator.step, simulator.output))
        self.cost = (100 if jitted else 1000) + self._frame.cost

    def trace(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        size, lanes = starts.shape
        rows = np.empty((len(inputs) + 1, lanes, size))
        rows[0] = starts.T
        for step, drive in enumerate(np.broadcast_to(inputs, (*inputs.shape[:2], lanes))):
            self._step(rows[step].copy(), drive.T.copy(), rows[step + 1])
        channels = self._channels(rows.reshape(-1, size)).reshape(len(rows), lanes, -1)
        return rows.transpose(0, 2, 1), channels.transpose(0, 2, 1)

    def pull_back(
        self, states: Array, inputs: Array, weights: Array, on_states: Array | None = None
    ) -> tuple[Array, Array]:
        steps, size, lanes = states.shape
        points = np.zeros((steps, lanes, len(self._scale)))
        points[:, :, :size], points[:-1, :, size:] = states.transpose(0, 2, 1), inputs.transpose(0, 2, 1)
        # Towards the inside of each range, where the functions are sure to be defined.
        nudges = 1e-7 * np.maximum(self._scale, 0.01 * np.abs(points))
        nudges = np.where(points + nudges > self._high, -nudges, nudges)
        probes = points[:, :, None] + nudges[:, :, None] * np.eye(len(self._scale) + 1, len(self._scale))
        rows = probes[:-1].reshape(-1, len(self._scale))
        following = np.empty((len(rows), size))
        self._step(rows[:, :size].copy(), rows[:, size:].copy(), following)
        reached = following.reshape(steps - 1, lanes, len(self._scale) + 1, size)
        dynamics = np.nan_to_num((reached[:, :, :-1] - reached[:, :, -1:]) / nudges[:-1, :, :, None])
        seen = self._channels(probes[:, :, [*range(size), -1], :size].reshape(-1, size)).reshape(
            steps, lanes, size + 1, -1
        )
        sensors = np.nan_to_num((seen[:, :, :-1] - seen[:, :, -1:]) / nudges[:, :, :size, None])
        direct = np.einsum("tlik,tkl->til", sensors, weights) + (0 if on_states is None else on_states)
        costates, in_inputs = direct[-1], np.empty((steps - 1, inputs.shape[1], weights.shape[2]))
        for step in reversed(range(steps - 1)):
            slopes = np.einsum("lij,jl->il", dynamics[step], costates)
            costates, in_inputs[step] = direct[step] + slopes[:size], slopes[size:]
        return costates, in_inputs

    def _channels(self, rows: Array) -> Array:
        outputs = np.empty((len(rows), self.outputs))
        self._output(rows.copy(), rows, outputs)
        limits = self._frame.trace(rows.T, np.zeros((0, len(self._scale) - rows.shape[1], 1)))[1][0, 1:]
        return np.hstack([outputs, limits.T])


def _is_jitted(function: Callable[..., Any]) -> bool:
    return "numba" in sys.modules and sys.modules["numba"].extending.is_jitted(function)


def _rows(function: Callable[..., Any], driven: bool) -> _Rows:
    """A loop that fills each row of its third argument from those of the first two."""
    if _is_jitted(function):
        return _jitted_rows(function, driven)

    def loop(states: Array, inputs: Array, results: Array) -> None:
        for i, (x, u) in enumerate(zip(states, inputs, strict=True)):
            try:
                results[i] = function(x, u) if driven else function(x)
            except (ArithmeticError, ValueError):  # As from math.sqrt, at a state outside X.
                results[i] = np.nan

    return loop


@cache
def _jitted_rows(function: Callable[..., Any], driven: bool) -> _Rows:
    import numba

    def steps(states: Array, inputs: Array, results: Array) -> None:
        for i in range(len(states)):
            results[i] = function(states[i], inputs[i])

    def outputs(states: Array, _: Array, results: Array) -> None:
        for i in range(len(states)):
            results[i] = function(states[i])

    quick, careful = numba.njit(steps if driven else outputs), _rows(lambda *values: function(*values), driven)

    def loop(states: Array, inputs: Array, results: Array) -> None:
        try:
            quick(states.copy(), inputs, results)
        except (ArithmeticError, ValueError):
            careful(states, inputs, results)

    return loop
