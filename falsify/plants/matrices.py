"""A large linear plant, run by matrix products. As a tape it would take an instruction for every entry."""

from __future__ import annotations

import numpy as np

from falsify.plants.plant import FloatPlant, limits_of
from opacity_model.floating.evaluation import TapeFunctions, coefficients
from opacity_model.floating.tape import Array, Builder
from opacity_model.kernels import interpreter as ops
from opacity_model.kernels import products
from opacity_model.kernels.cache import compiled
from opacity_model.kernels.threads import share
from opacity_model.model import Model
from opacity_model.trusted.linear import ONE, piecewise

_FEWEST_ENTRIES = 1000  # With fewer that are not 0, a tape is as quick.
_SPEED = 8  # How many entries a product takes in the time of one instruction of a tape.
_BLOCK = 8  # Lanes whose results stay in the processor's nearest cache.
_WORTH_THREADS = 4_000_000  # Entries in one product.


def matrices(model: Model) -> Array | None:
    """[[A, B, a], [C, 0, c]] of x+ = A x + B u + a and y = C x + c, if the model is affine, large and dense enough."""
    names, roots = model.state_names + model.input_names, [*model.dynamics, *model.outputs.values()]
    if len(names) * len(roots) < _FEWEST_ENTRIES:
        return None
    forms = [form for form in piecewise(roots) if isinstance(form, dict)]
    if len(forms) < len(roots):
        return None
    matrix = coefficients(forms, [*names, ONE])
    return matrix if np.count_nonzero(matrix) >= max(_FEWEST_ENTRIES, matrix.size / (3 * _SPEED)) else None


def _padded(matrix: Array) -> Array:
    return np.ascontiguousarray(np.pad(matrix, ((0, -len(matrix) % products.GROUP), (0, 0))))


def _product(vectors: Array, matrix: Array) -> Array:
    out = np.zeros((len(vectors), matrix.shape[1]))
    kernel = compiled(products, products.LAYOUT)
    threads = None if len(vectors) * matrix.size > _WORTH_THREADS else 1

    def work(first: int, last: int) -> None:
        for lane in range(first, last, 4 * _BLOCK):
            kernel(vectors, matrix, out, lane, min(last, lane + 4 * _BLOCK))

    share(work, len(vectors), _BLOCK, threads)
    return out


class MatrixPlant(FloatPlant):
    smooth = True

    def __init__(self, model: Model, scale: Array, matrix: Array) -> None:
        builder = Builder()
        x = builder.fresh(len(scale))
        limits, worst = limits_of(builder, model, x, scale)
        self._excess = TapeFunctions(builder, x, [builder.join(ops.MAX, [*worst, builder.constant(-1.0)])])
        self._limits = TapeFunctions(builder, x, limits)
        self._forward, self._backward = _padded(matrix.T), _padded(matrix[:, :-1])
        self.outputs, self.limits, self.linear = len(model.outputs), len(limits), self._limits.linear
        self.cost = matrix.size // _SPEED + 4 * len(limits)

    def _run(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        (size, lanes), width = starts.shape, inputs.shape[1]
        states, outputs = np.empty((len(inputs) + 1, size, lanes)), np.empty((len(inputs) + 1, self.outputs, lanes))
        rows = np.zeros((lanes, len(self._forward)))
        rows[:, :size], rows[:, size + width] = starts.T, 1
        for step in range(len(states)):
            states[step] = rows[:, :size].T
            rows[:, size : size + width] = inputs[step].T if step < len(inputs) else 0
            following = _product(rows, self._forward)
            rows[:, :size], outputs[step] = following[:, :size], following[:, size:].T
        return states, outputs

    def observe(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        states, outputs = self._run(starts, inputs)
        return outputs, np.where(np.isfinite(states).all(axis=1), self._excess(states)[:, 0], np.nan)

    def trace(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        states, outputs = self._run(starts, inputs)
        return states, np.concatenate([outputs, self._limits(states)], axis=1)

    def pull_back(
        self, states: Array, inputs: Array, weights: Array, on_states: Array | None = None
    ) -> tuple[Array, Array]:
        (steps, size, _), lanes = states.shape, weights.shape[2]
        rows, in_inputs = np.zeros((lanes, len(self._backward))), np.empty((steps, inputs.shape[1], lanes))
        for step in reversed(range(steps)):
            rows[:, size : size + self.outputs] = weights[step, : self.outputs].T
            slopes = _product(rows, self._backward)
            rows[:, :size], in_inputs[step] = slopes[:, :size], slopes[:, size:].T
            if (on_limits := weights[step : step + 1, self.outputs :]).any():
                rows[:, :size] += self._limits.pull_back(states[step : step + 1], on_limits)[0].T
            if on_states is not None:
                rows[:, :size] += on_states[step].T
        return rows[:, :size].T.copy(), in_inputs[:-1]
