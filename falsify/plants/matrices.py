"""A large linear plant, run by matrix products. As a tape it would take an instruction for every entry."""

from __future__ import annotations

import inspect
from functools import cache

import numpy as np

from falsify.plants.plant import StateFunctions, limits_of
from opacity_model.expressions import Apply, Const, Expr, Named, Power, Var
from opacity_model.floating.tape import Array, Builder, to_float
from opacity_model.kernels import interpreter as ops
from opacity_model.kernels import products
from opacity_model.kernels.cache import Kernel, compiled
from opacity_model.kernels.threads import share
from opacity_model.model import Model

_FEWEST_ENTRIES = 1000  # With fewer that are not 0, a tape is as quick.
_SPEED = 8  # How many entries a product takes in the time of one instruction of a tape.
_BLOCK = 8  # Lanes whose results stay in the processor's nearest cache.
_WORTH_THREADS = 4_000_000  # Entries in one product.

_Form = dict[int, float]
"""Coefficients by column, with the constant under -1."""


class _Bent(Exception):
    """An expression is not affine."""


def matrices(model: Model) -> Array | None:
    """[[A, B, a], [C, 0, c]] of x+ = A x + B u + a and y = C x + c, if the model is affine, large and dense enough."""
    names, roots = model.state_names + model.input_names, [*model.dynamics, *model.outputs.values()]
    if len(names) * len(roots) < _FEWEST_ENTRIES:
        return None
    columns, done = {name: i for i, name in enumerate(names)}, dict[int, _Form]()
    matrix = np.zeros((len(roots), len(names) + 1))
    try:
        for row, root in zip(matrix, roots, strict=True):
            form = _form(root, columns, done)
            row[list(form)] = list(form.values())
    except (_Bent, ArithmeticError):
        return None
    return matrix if np.count_nonzero(matrix) >= max(_FEWEST_ENTRIES, matrix.size / (3 * _SPEED)) else None


def _form(node: Expr, columns: dict[str, int], done: dict[int, _Form]) -> _Form:
    if isinstance(node, Const):
        return {-1: to_float(node.value)}
    if isinstance(node, Var):
        return {columns[node.name]: 1.0}
    if isinstance(node, Named):
        return _form(node.body, columns, done)
    if isinstance(node, Apply) and node.op == "mul" and len(node.args) == 2:
        factor, variable = node.args
        if isinstance(factor, Const) and isinstance(variable, Var):  # Nearly every node of a matrix model.
            return {columns[variable.name]: to_float(factor.value)}
    if id(node) not in done:
        parts = [_form(part, columns, done) for part in ((node.base,) if isinstance(node, Power) else node.args)]
        done[id(node)] = _combined(node, parts)
    return done[id(node)]


def _combined(node: Apply | Power, parts: list[_Form]) -> _Form:
    if isinstance(node, Apply) and node.op == "add":
        total: _Form = {}
        for part in parts:
            for column, value in part.items():
                total[column] = total.get(column, 0.0) + value
        return total
    varying = [part for part in parts if part.keys() != {-1}]
    numbers = [part[-1] for part in parts if part.keys() == {-1}]
    if isinstance(node, Power):
        if varying:
            raise _Bent
        return {-1: numbers[0] ** node.exponent}
    if node.op == "neg":
        factor, form = -1.0, parts[0]
    elif node.op == "mul" and len(varying) <= 1:
        factor, form = float(np.prod(numbers)), varying[0] if varying else {-1: 1.0}
    elif node.op == "div" and parts[1].keys() == {-1}:
        factor, form = 1 / parts[1][-1], parts[0]
    else:
        raise _Bent
    return {column: factor * value for column, value in form.items()}


@cache
def _kernel() -> Kernel:
    return compiled(inspect.getsource(products), products.LAYOUT)


def _padded(matrix: Array) -> Array:
    return np.ascontiguousarray(np.pad(matrix, ((0, -len(matrix) % products.GROUP), (0, 0))))


def _product(vectors: Array, matrix: Array) -> Array:
    out = np.zeros((len(vectors), matrix.shape[1]))
    threads = None if len(vectors) * matrix.size > _WORTH_THREADS else 1

    def work(first: int, last: int) -> None:
        for lane in range(first, last, 4 * _BLOCK):
            _kernel()(vectors, matrix, out, lane, min(last, lane + 4 * _BLOCK))

    share(work, len(vectors), _BLOCK, threads)
    return out


class MatrixPlant:
    jumps, smooth = False, True

    def __init__(self, model: Model, scale: Array, matrix: Array) -> None:
        builder = Builder()
        x = builder.fresh(len(scale))
        limits, worst = limits_of(builder, model, x, scale)
        self._excess = StateFunctions(builder, x, [builder.join(ops.MAX, [*worst, builder.constant(-1.0)])])
        self._limits = StateFunctions(builder, x, limits)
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
