"""A model's own expressions at many points, with nothing multiplied out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from flint import fmpq

from opacity_model.expressions import Expr
from opacity_model.floating.tape import Array, Builder, Tape, to_float
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.linear import Affine


class TapeFunctions:
    """Some of a builder's values, as functions of its `arguments`. Every array is [step, value, lane]."""

    def __init__(self, builder: Builder, arguments: list[int], values: list[int]) -> None:
        self._builder, self._arguments, self._values = builder, arguments, values
        self._tape = builder.tape(arguments, [], values)

    @cached_property
    def linear(self) -> bool:
        return self._builder.is_affine(self._values)

    @cached_property
    def _adjoint(self) -> Tape:
        weights = self._builder.fresh(len(self._values))
        slopes = self._builder.pull_back(self._values, weights, self._arguments)
        return self._builder.tape(self._arguments + weights, [], slopes)

    def __call__(self, points: Array) -> Array:
        return self._tape.scan(np.empty((0, points.shape[2])), len(points), points)[0]

    def pull_back(self, points: Array, weights: Array) -> Array:
        """The gradients of the values' weighted sum."""
        return self._adjoint.scan(np.empty((0, weights.shape[2])), len(points), points, weights)[0]


class Evaluator:
    """Points are [variable, lane], in the order of `names`."""

    def __init__(self, roots: Sequence[Expr], names: Sequence[str]) -> None:
        builder, self._count = Builder(), len(roots)
        arguments = builder.fresh(len(names))
        values = builder.expressions(roots, dict(zip(names, arguments, strict=True)))
        self._functions = TapeFunctions(builder, arguments, values)

    def __call__(self, points: Array) -> Array:
        """The values, as [expression, lane]."""
        return self._functions(points[None])[0]

    def slopes(self, points: Array) -> Array:
        """The Jacobians, as [lane, expression, variable]. At a kink they are those of one side."""
        count, (size, lanes) = self._count, points.shape
        shown = self._functions.pull_back(np.repeat(points, count, axis=1)[None], np.tile(np.eye(count), lanes)[None])
        return shown[0].T.reshape(lanes, count, size)


def jacobian(function: Callable[[Array], Array], point: Array, units: Array) -> Array:
    """By central differences, which give the mean of the two slopes at a kink."""
    steps = np.diag(units * 1e-6)
    return (function(point[:, None] + steps) - function(point[:, None] - steps)) / (2e-6 * units)


def coefficients(forms: Sequence[Affine], names: Sequence[str]) -> Array:
    """A row for each form, and a column for each name. Any other name is left out."""
    matrix, columns = np.zeros((len(forms), len(names))), {name: i for i, name in enumerate(names)}
    for row, form in zip(matrix, forms, strict=True):
        for name in form.keys() & columns.keys():
            c = form[name]
            row[columns[name]] = to_float(fraction(c)) if isinstance(c, fmpq) else float(c)
    return matrix
