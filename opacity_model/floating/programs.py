"""A linear program in floating point that grows between solves, and rows that must hold on a whole polyhedron."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opacity_model.floating.highs import TOLERANCE, Highs, Row
from opacity_model.floating.tape import Array

Indices = NDArray[np.integer[Any]]
MARGIN = 30 * TOLERANCE  # In units of a row. It is what the solver's tolerance and the checker's rounding may use.
_NEW_ROWS = 40
_PIVOTS_PER_ROW = 3  # A simplex method that takes more has stalled on a degenerate vertex.
_OVERFLOW = "the numbers of its linear program overflow"
# Each of these fails on some badly scaled programs, but seldom on the same ones.
_ATTEMPTS = (
    {"solver": "simplex", "presolve": "choose"},
    {"solver": "simplex", "presolve": "off"},
    {"solver": "ipm", "presolve": "off", "run_crossover": "off"},
)


class Unsolved(ArithmeticError):
    """The solver gave no answer."""


class Infeasible(Unsolved):
    """No point meets all the rows."""


@dataclass(frozen=True)
class Sum:
    """weights . variables + constant. A variable may come more than once."""

    variables: Indices
    weights: Array
    constant: float = 0.0

    @staticmethod
    def of(variables: ArrayLike = (), weights: ArrayLike = 1.0, constant: float = 0.0) -> Sum:
        places = np.asarray(variables, dtype=np.intp)
        return Sum(places.ravel(), np.broadcast_to(np.asarray(weights, dtype=float), places.shape).ravel(), constant)

    def __add__(self, other: Sum) -> Sum:
        return total((self, other))

    def __mul__(self, factor: float) -> Sum:
        return Sum(self.variables, self.weights * factor, self.constant * factor)


def total(parts: Iterable[Sum]) -> Sum:
    parts = [Sum.of(), *parts]
    variables, weights = np.concatenate([p.variables for p in parts]), np.concatenate([p.weights for p in parts])
    return Sum(variables, weights, sum(part.constant for part in parts))


def peaks(excess: Array) -> list[tuple[int, int]]:
    """The (step, row) at which rows fail most, worst first: the ones to add to a program next."""
    padded = np.pad(excess, ((1, 1), (0, 0)), constant_values=-np.inf)
    places = np.argwhere((excess > 0) & (excess > padded[:-2]) & (excess >= padded[2:]))
    worst = places[np.argsort(-excess[tuple(places.T)], kind="stable")[:_NEW_ROWS]].tolist()
    # A peak moves to the next step as soon as it is held down, so some of the steps around it come too.
    shifts = (0, -1, 1, -3, 3, -9, 9)[: 1 + 2 * _NEW_ROWS // max(len(worst), 1)]
    around = dict.fromkeys((t + shift, row) for shift in shifts for t, row in worst)
    return [(t, row) for t, row in around if 0 <= t < len(excess) and excess[t, row] > 0]


class Program:
    """Minimises. Each solve starts from the basis of the last."""

    def __init__(self, tolerance: float = TOLERANCE, dual_tolerance: float = TOLERANCE) -> None:
        self._solver = Highs(tolerance, dual_tolerance)
        # HiGHS is slow to take columns and rows one by one, so they wait here.
        self._columns: list[Array] = []
        self._rows: list[Row] = []
        self._column_count = self._row_count = 0

    def variables(
        self, shape: int | tuple[int, ...], low: ArrayLike = -np.inf, high: ArrayLike = np.inf, cost: ArrayLike = 0.0
    ) -> Indices:
        places = np.arange(int(np.prod(shape))).reshape(shape) + self._column_count
        self._columns.append(
            np.array([np.broadcast_to(part, places.shape).ravel() for part in (cost, low, high)], float)
        )
        self._column_count += places.size
        return places

    def require(self, value: Sum, low: float = -np.inf, high: float = 0.0) -> int:
        """That low <= value <= high. Returns the row's number."""
        places, where = np.unique(value.variables, return_inverse=True)
        weights = np.bincount(where, value.weights, len(places)).astype(float)
        if not (np.abs(weights) < 1e14).all() or not np.isfinite(value.constant):
            raise Unsolved(_OVERFLOW)
        used = np.abs(weights) > 1e-12
        self._rows.append((places[used], weights[used], low - value.constant, high - value.constant))
        self._row_count += 1
        return self._row_count - 1

    def require_rows(self, variables: Indices, rows: Array, low: float, high: float = np.inf) -> None:
        """The same for each entry of rows @ variables. The rows are of about size 1, and no variable comes twice."""
        for weights, used in zip(rows, np.abs(rows) > TOLERANCE, strict=True):
            self._rows.append((variables[used], weights[used], low, high))
        self._row_count += len(rows)

    def supremum(self, form: Sequence[Sum], cuts: Array, low: ArrayLike = -1.0, high: ArrayLike = 1.0) -> Sum:
        """By duality, a bound on form . (1, z) for low <= z <= high and cuts (1, z) >= 0. It can be made exact."""
        multipliers = self.variables(len(cuts), 0.0)
        ends = np.stack([np.broadcast_to(np.asarray(end, float), len(form) - 1) for end in (high, np.negative(low))], 1)
        parts = self.variables(ends.shape, 0.0, np.where(np.isfinite(ends), np.inf, 0.0))
        for j, entry in enumerate(form[1:]):
            self.require(total((entry, Sum.of(multipliers, cuts[:, j + 1]), Sum.of(parts[j], (-1, 1)))), 0.0)
        return total((form[0], Sum.of(multipliers, cuts[:, 0]), Sum.of(parts, np.where(np.isfinite(ends), ends, 0.0))))

    def fix(self, variables: Indices, values: ArrayLike = 0.0) -> None:
        ends = np.broadcast_to(np.asarray(values, dtype=float), variables.shape).ravel()
        self._loaded().change_bounds(variables.ravel(), ends, ends)

    def redefine(self, variable: int, low: float, high: float, cost: float) -> None:
        self._loaded().change_bounds([variable], np.array([low]), np.array([high]))
        self._solver.change_costs([variable], np.array([cost]))

    def solve(self) -> Array:
        """The value of each variable. Raises `Unsolved`, or `Infeasible`."""
        solver = self._loaded()
        for options in _ATTEMPTS:
            solver.set(simplex_iteration_limit=_PIVOTS_PER_ROW * (self._row_count + 500), **options)
            # The last attempt may end a little short of the optimum, and the checker has the last word anyway.
            if solver.solve() or (options is _ATTEMPTS[-1] and solver.feasible_within(MARGIN)):
                return solver.point()
            if solver.refused:
                raise Unsolved(_OVERFLOW)
            if solver.infeasible:
                raise Infeasible("its linear program has no solution")
            solver.restart()
        raise Unsolved("the solver failed on its linear program")

    def multipliers(self) -> Array:
        """For each row, how fast the optimum falls as its bound is raised."""
        return self._solver.multipliers()

    def _loaded(self) -> Highs:
        if self._columns:
            self._solver.add_columns(*np.hstack(self._columns))
        self._solver.add_rows(self._rows)
        self._columns, self._rows = [], []
        return self._solver
