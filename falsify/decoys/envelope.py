"""A range that holds the outputs of all decoys at each step, by interval arithmetic.

No decoy's gap is less than the secret run's distance from these ranges. Where the dynamics are monotone some decoy
reaches that bound, and the search for a better one can stop. This only saves work.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from falsify.plants.plant import TapePlant
from falsify.problem import Problem
from opacity_model.floating.sets import FloatSet
from opacity_model.floating.tape import Array
from opacity_model.trusted.intervals import Interval, evaluate, rational

_WORK = 10_000  # Instructions in all, which take about as long as a few serious searches for a decoy.
_BITS = 64  # More than a float has.


class Envelope:
    def __init__(self, problem: Problem) -> None:
        self._model, self._most = problem.model, 0
        self._outputs: list[list[tuple[float, float]]] = []
        if isinstance(problem.plant, TapePlant) and problem.decoys.pieces and problem.inputs.pieces:
            with suppress(OverflowError):  # A range is infinite.
                self._box = _hull(problem.decoys, self._model.state_names)
                self._box |= _hull(problem.inputs, self._model.input_names)
                self._most = _WORK // problem.plant.cost

    def overshoot(self, target: Array) -> Array:
        """How far outputs, given as [step, output], lie outside the ranges. It is 0 where no range is known."""
        while len(self._outputs) < min(len(target), self._most):
            try:
                self._step()
            except ArithmeticError:  # A function may be undefined, or a range overflows.
                self._most = 0
        known, beyond = np.reshape(self._outputs[: len(target)], (-1, target.shape[1], 2)), np.zeros(target.shape)
        seen = target[: len(known)]
        beyond[: len(known)] = seen - np.clip(seen, known[:, :, 0], known[:, :, 1])
        return beyond

    def _step(self) -> None:
        model, box = self._model, self._box
        self._outputs.append(
            [(float(low), float(high)) for low, high in evaluate([*model.outputs.values()], box, _BITS)]
        )
        for state, (low, high) in zip(model.states, evaluate(model.dynamics, box, _BITS), strict=True):
            low = low if state.low is None else max(low, rational(state.low))
            high = high if state.high is None else min(high, rational(state.high))
            box[state.name] = Interval(low, high)
            if low > high:  # Every decoy has left X.
                self._most = 0


def _hull(region: FloatSet, names: Sequence[str]) -> dict[str, Interval]:
    lows = np.min([piece.low for piece in region.pieces], axis=0)
    highs = np.max([piece.high for piece in region.pieces], axis=0)
    return {name: Interval(rational(low), rational(high)) for name, low, high in zip(names, lows, highs, strict=True)}
