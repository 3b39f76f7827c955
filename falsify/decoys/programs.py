"""The linear program behind one step of a descent, solved by HiGHS."""

from __future__ import annotations

import threading
from dataclasses import dataclass

import highspy
import numpy as np

from opacity_model.floating.tape import Array

# A small price on moving keeps what does not matter where it is: decoys stay close to the secret's inputs.
_RELUCTANCE = 1e-7
_local = threading.local()


@dataclass(frozen=True, eq=False)
class Rows:
    """Affine functions of a move: `values + slopes @ move`."""

    values: Array
    slopes: Array

    def most(self, low: Array, high: Array) -> Array:
        # Not by BLAS, whose sums depend on the number of threads.
        return self.values + np.maximum(self.slopes * high, self.slopes * low).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Step:
    move: Array
    value: float
    excess: float
    prices: Array
    """The share that each row of the objective has in its maximum."""
    binding: Array
    """Which limits hold the objective back."""
    work: float


def minimax(aims: Rows, limits: Rows, walls: Rows, low: Array, high: Array, penalty: float) -> Step | None:
    """Minimise max(aims) + penalty*max(limits, 0) over the moves from `low` to `high` with walls <= 0."""
    floor = -Rows(-aims.values, -aims.slopes).most(low, high).min()
    kept = [aims.most(low, high) >= floor - 1e-12, limits.most(low, high) > 0, walls.most(low, high) > 0]
    values = np.concatenate([rows.values[keep] for rows, keep in zip((aims, limits, walls), kept, strict=True)])
    slopes = np.concatenate([rows.slopes[keep] for rows, keep in zip((aims, limits, walls), kept, strict=True)])
    if not (np.isfinite(values).all() and np.isfinite(slopes).all() and kept[0].any()):
        return None
    # Each variable has a column for rising and one for falling, where that is possible and can help a row.
    rising = np.flatnonzero((high > 0) & (slopes.min(axis=0) < -1e-11))
    falling = np.flatnonzero((low < 0) & (slopes.max(axis=0) > 1e-11))
    if not (len(rising) or len(falling) or kept[1].any()):
        # At a corner that every row agrees on, there is nothing to solve.
        prices = np.zeros(len(aims.values))
        prices[aims.values.argmax()] = 1
        return Step(np.zeros(len(low)), aims.values.max(), 0.0, prices, kept[1], 0.1)
    columns = np.concatenate([slopes[:, rising].T, -slopes[:, falling].T, np.zeros((2, len(values)))])
    count, bounded = int(kept[0].sum()), int(kept[1].sum())
    columns[-2, :count] = columns[-1, count : count + bounded] = -1
    cost = _RELUCTANCE * np.minimum(1, np.abs(columns).max(axis=1))
    cost[-2:] = 1, penalty
    lower = np.zeros(len(cost))
    lower[-2] = floor - 1
    solved = _solve(cost, lower, np.concatenate([high[rising], -low[falling], [np.inf, np.inf]]), columns, -values)
    if solved is None:
        return None
    amounts, duals, pivots = solved
    move, prices = np.zeros(len(low)), np.zeros(len(aims.values))
    move[rising] = amounts[: len(rising)]
    move[falling] -= amounts[len(rising) : -2]
    prices[kept[0]] = -duals[:count]
    binding = np.zeros(len(limits.values), bool)
    binding[kept[1]] = duals[count : count + bounded] < -1e-6
    return Step(move, amounts[-2], amounts[-1], prices, binding, 0.4 + columns.size * (2e-4 + 3e-6 * pivots))


def _solve(cost: Array, lower: Array, upper: Array, columns: Array, most: Array) -> tuple[Array, Array, int] | None:
    if not hasattr(_local, "solver"):
        _local.solver = highspy.Highs()
        for option, value in (
            ("output_flag", False), ("presolve", "off"), ("solver", "simplex"), ("simplex_iteration_limit", 20_000),
            ("primal_feasibility_tolerance", 1e-9), ("dual_feasibility_tolerance", 1e-9), ("small_matrix_value", 1e-11),
        ):  # fmt: skip
            _local.solver.setOptionValue(option, value)
    solver = _local.solver
    column, row = np.nonzero(np.abs(columns) > 1e-11)
    starts = np.searchsorted(column, np.arange(len(cost))).astype(np.int32)
    by_columns, minimise, continuous = 1, 1, np.zeros(len(cost), np.int32)
    status = solver.passModel(
        len(cost), len(most), len(row), by_columns, minimise, 0.0, cost, lower, upper, np.full(len(most), -np.inf),
        most, starts, row.astype(np.int32), columns[column, row], continuous,
    )  # fmt: skip
    if status == highspy.HighsStatus.kError:
        return None
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = solver.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual), solver.getInfoValue("simplex_iteration_count")[1]
