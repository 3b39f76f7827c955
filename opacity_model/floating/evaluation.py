"""A model's own expressions at many points, with nothing multiplied out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from flint import fmpq

from opacity_model.expressions import Expr
from opacity_model.floating.tape import Array, Builder, Tape, to_float
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.linear import Affine


class Evaluator:
    """Points are [variable, lane], in the order of `names`."""

    def __init__(self, roots: Sequence[Expr], names: Sequence[str]) -> None:
        self._builder = Builder()
        self._arguments = self._builder.fresh(len(names))
        self._results = self._builder.expressions(roots, dict(zip(names, self._arguments, strict=True)))
        self._values = self._builder.tape(self._arguments, [], self._results)

    def __call__(self, points: Array) -> Array:
        """The values, as [expression, lane]."""
        return self._values.scan(np.empty((0, points.shape[1])), 1, points[None])[0][0]

    @cached_property
    def _adjoint(self) -> Tape:
        weights = self._builder.fresh(len(self._results))
        slopes = self._builder.pull_back(self._results, weights, self._arguments)
        return self._builder.tape(self._arguments + weights, [], slopes)

    def slopes(self, points: Array) -> Array:
        """The Jacobians, as [lane, expression, variable]. At a kink they are those of one side."""
        count, (size, lanes) = len(self._results), points.shape
        fed = np.vstack([np.repeat(points, count, axis=1), np.tile(np.eye(count), lanes)])
        shown = self._adjoint.scan(np.empty((0, lanes * count)), 1, fed[None])[0][0]
        return shown.T.reshape(lanes, count, size)

    def jacobian(self, point: Array, units: Array) -> Array:
        """By central differences, which give the mean of the two slopes at a kink."""
        steps = np.diag(units * 1e-6)
        return (self(point[:, None] + steps) - self(point[:, None] - steps)) / (2e-6 * units)


def coefficients(forms: Sequence[Affine], names: Sequence[str]) -> Array:
    """A row for each form, and a column for each name. Any other name is left out."""
    matrix, columns = np.zeros((len(forms), len(names))), {name: i for i, name in enumerate(names)}
    for row, form in zip(matrix, forms, strict=True):
        for name in form.keys() & columns.keys():
            c = form[name]
            row[columns[name]] = to_float(fraction(c)) if isinstance(c, fmpq) else float(c)
    return matrix
