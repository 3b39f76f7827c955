"""Linear programs with exact data, solved in floating point by HiGHS. The basis then gives exact solutions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq

from certify.checker.exact.bernstein import Span
from certify.polynomials.numeric import Array, floats, real
from opacity_model.floating.highs import AT_UPPER, BASIC, Highs

Row = Mapping[int, fmpq]
_ZERO = fmpq(0)
_PIVOTS_PER_LINE = 10  # For each row and column. A simplex method that takes more has stalled.


@dataclass(frozen=True)
class Optimum:
    value: float
    point: Array
    multipliers: Array
    """One for each row, such that objective + sum of multiplier * row has no part in the basic columns."""


class LinearProgram:
    def __init__(self) -> None:
        self.columns: list[Span] = []
        self.rows: list[tuple[Row, Span]] = []
        self.infeasible = False
        """Whether the last solve ended with that finding."""
        self._solver: Highs | None = None
        self._norms = np.ones(0)

    def column(self, low: fmpq | int | None = None, high: fmpq | int | None = None) -> int:
        self._solver = None
        self.columns.append((None if low is None else fmpq(low), None if high is None else fmpq(high)))
        return len(self.columns) - 1

    def row(self, coefficients: Row, low: fmpq | None, high: fmpq | None) -> int:
        self._solver = None
        self.rows.append((coefficients, (low, high)))
        return len(self.rows) - 1

    def maximise(self, objective: Row) -> Optimum | None:
        if not self.columns:
            self.column(0, 0)
        solver = self._solver = self._solver or self._load()
        cost = np.zeros(len(self.columns))
        cost[list(objective)] = [-real(c) for c in objective.values()]
        norm = float(np.abs(cost).max()) or 1.0
        self.infeasible = False
        if solver is None or not np.isfinite(norm):
            return None
        solver.change_costs(np.arange(len(cost)), cost / norm)
        if not solver.solve():
            self.infeasible = solver.infeasible
            return None
        point = solver.point()
        return Optimum(-float(cost @ point), point, -solver.multipliers() * norm / self._norms)

    def exact_point(self) -> list[fmpq] | None:
        """The vertex of the last optimum."""
        basic, active = self._basis()
        point = {j: _end(self.columns[j], status) for j, status in enumerate(basic) if status != BASIC}
        equations = []
        for (row, span), status in zip(self.rows, active, strict=True):
            if status != BASIC:
                side = _end(span, status) - sum((c * point[j] for j, c in row.items() if j in point), _ZERO)
                equations.append(({j: c for j, c in row.items() if j not in point}, side))
        if (solved := solve_exactly(equations)) is None:
            return None
        return [point[j] if j in point else solved.get(j, _ZERO) for j in range(len(self.columns))]

    def exact_multipliers(self, objective: Row) -> dict[int, fmpq] | None:
        """The multipliers of the last optimum, by row."""
        basic, active = self._basis()
        equations: dict[int, dict[int, fmpq]] = {j: {} for j, status in enumerate(basic) if status == BASIC}
        for r, status in enumerate(active):
            if status != BASIC:
                for j, c in self.rows[r][0].items():
                    if j in equations:
                        equations[j][r] = c
        return solve_exactly([(row, -objective.get(j, _ZERO)) for j, row in equations.items()])

    def _basis(self) -> tuple[list[object], list[object]]:
        if self._solver is None:
            raise ValueError("the program has not been solved")
        return self._solver.basis()

    def _load(self) -> Highs | None:
        values = [np.array([*map(real, row.values())]) for row, _ in self.rows]
        self._norms = np.array([np.abs(row).max(initial=0.0) or 1.0 for row in values])
        if not np.isfinite(self._norms).all():
            return None
        limit = _PIVOTS_PER_LINE * (len(self.rows) + len(self.columns) + 100)
        solver = Highs(presolve="off", simplex_iteration_limit=limit)
        solver.add_columns(np.zeros(len(self.columns)), *np.array([*map(floats, self.columns)]).T)
        rows = []
        for (row, span), weights, norm in zip(self.rows, values, self._norms, strict=True):
            low, high = floats(span)
            rows.append(([*row], weights / norm, low / norm, high / norm))
        solver.add_rows(rows)
        return solver


def _end(span: Span, status: object) -> fmpq:
    end = span[status == AT_UPPER]
    return _ZERO if end is None else end


def solve_exactly(equations: Sequence[tuple[Row, fmpq]]) -> dict[int, fmpq] | None:
    """A solution of sparse linear equations, by elimination. Unknowns that stay free are left out, meaning 0."""
    pivots: dict[int, tuple[dict[int, fmpq], fmpq]] = {}
    order: dict[int, int] = {}
    for coefficients, side in sorted(equations, key=lambda equation: len(equation[0])):
        row = {j: c for j, c in coefficients.items() if c}
        while (j := min((j for j in row if j in pivots), key=order.__getitem__, default=None)) is not None:
            factor = row.pop(j)
            side -= factor * pivots[j][1]
            for k, c in pivots[j][0].items():
                if value := row.get(k, _ZERO) - factor * c:
                    row[k] = value
                else:
                    row.pop(k, None)
        if row:
            j, lead = row.popitem()
            pivots[j], order[j] = ({k: c / lead for k, c in row.items()}, side / lead), len(order)
        elif side:
            return None
    solution: dict[int, fmpq] = {}
    for j, (row, side) in reversed(pivots.items()):
        solution[j] = side - sum((c * solution[k] for k, c in row.items() if k in solution), _ZERO)
    return solution
