"""The one adapter to HiGHS, the solver of linear programs: its options, its statuses and the price of its work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np

from opacity_model.floating.tape import Array
from opacity_model.resumable import checkpoint, time_left
from opacity_model.trusted.metering import TALLY

TOLERANCE = 1e-9
Row = tuple[Any, Any, float, float]
"""(columns, weights, low, high), with no column twice."""
BASIC, AT_UPPER = highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kUpper


class Highs:
    """Minimises. Each run starts from the basis of the last.

    HiGHS reports an error by a status alone, and goes on with the part of the program that it has. It takes 1e20 for
    infinity, so one upper bound of -1e21 costs it a whole batch of rows. After any such error, no run here succeeds.
    """

    def __init__(self, tolerance: float = TOLERANCE, dual_tolerance: float = TOLERANCE, **options: object) -> None:
        self._native, self.refused = highspy.Highs(), False
        self.set(output_flag=False, small_matrix_value=1e-12, **options)
        self.set(primal_feasibility_tolerance=tolerance, dual_feasibility_tolerance=dual_tolerance)

    def _read(self, status: highspy.HighsStatus) -> None:
        self.refused |= status == highspy.HighsStatus.kError

    def set(self, **options: object) -> None:
        for name, value in options.items():
            self._read(self._native.setOptionValue(name, value))

    def add_columns(self, cost: Array, low: Array, high: Array) -> None:
        self._read(self._native.addCols(len(cost), cost, low, high, 0, [], [], []))

    def add_rows(self, rows: Sequence[Row]) -> None:
        if rows:
            columns, weights, low, high = zip(*rows, strict=True)
            starts = np.cumsum([0, *map(len, columns)])
            entries = np.concatenate(columns), np.concatenate(weights)
            self._read(self._native.addRows(len(rows), low, high, starts[-1], starts[:-1], *entries))

    def change_bounds(self, columns: Any, low: Array, high: Array) -> None:
        self._read(self._native.changeColsBounds(len(columns), columns, low, high))

    def change_costs(self, columns: Any, cost: Array) -> None:
        self._read(self._native.changeColsCost(len(columns), columns, cost))

    def restart(self) -> None:
        """Forget the last outcome and its basis, which can be too ill conditioned to go on from."""
        self._read(self._native.clearSolver())

    def run(self) -> bool:
        """Whether it found the optimum. This is for a caller that keeps its own count of work."""
        self.set(time_limit=self._native.getRunTime() + time_left())  # It counts from the first run.
        if self.refused or self._native.run() == highspy.HighsStatus.kError:
            self.restart()
        return bool(self._native.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def solve(self) -> bool:
        """Run, count the work, and pause if the turn is over."""
        solved = self.run()
        size = self._native.getNumNz() + 10 * self._native.getNumRow()
        TALLY.units += 1000 + size * (0.2 + self.pivots / 350)
        checkpoint()
        return solved

    @property
    def pivots(self) -> int:
        """Of the last run. A step of the interior-point method costs as much as a hundred."""
        info = self._native.getInfo()
        return int(max(info.simplex_iteration_count, 0) + 100 * max(info.ipm_iteration_count, 0))

    @property
    def infeasible(self) -> bool:
        """Whether the last run ended with that finding."""
        return bool(self._native.getModelStatus() == highspy.HighsModelStatus.kInfeasible)

    def feasible_within(self, error: float) -> bool:
        """Whether the last run left a point, optimal or not, that breaks no row by so much."""
        has_point = self._native.getSolution().value_valid
        return bool(has_point and self._native.getInfo().max_primal_infeasibility < error)

    def point(self) -> Array:
        return np.array(self._native.getSolution().col_value)

    def multipliers(self) -> Array:
        """For each row, how fast the optimum falls as its bound is raised."""
        return -np.array(self._native.getSolution().row_dual)

    def basis(self) -> tuple[list[object], list[object]]:
        """The status of each column, and of each row."""
        basis = self._native.getBasis()
        return list(basis.col_status), list(basis.row_status)
