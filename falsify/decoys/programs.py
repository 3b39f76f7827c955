"""The linear program behind one step of a descent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opacity_model.floating.tape import Array
from opacity_model.kernels import simplex
from opacity_model.kernels.cache import compiled

# A small price on moving keeps what does not matter where it is: decoys stay close to the secret's inputs.
_RELUCTANCE = 1e-7
_SLIP = 3e-9  # How far a solution may break a row. It is below what counts as leaving X.
_NEGLIGIBLE = 1e-11  # A slope that HiGHS is not given.
_LARGEST = 1e12  # HiGHS takes 1e20 for infinity, and no program with such numbers means anything.


@dataclass(frozen=True, eq=False)
class Rows:
    """Affine functions of a move, `values + slopes @ move`: first `aims`, then `limits`, and the rest are walls."""

    values: Array
    slopes: Array
    aims: int
    limits: int


@dataclass(frozen=True, eq=False)
class Step:
    move: Array
    value: float
    excess: float
    prices: Array
    """The share that each aim has in the maximum."""
    binding: Array
    """Which limits hold the objective back."""
    work: float


def minimax(rows: Rows, low: Array, high: Array, penalty: float, least: float = -np.inf) -> Step | None:
    """Minimise max(aims) + penalty*max(limits, 0) over the moves from `low` to `high` with walls <= 0.

    The caller may know that max(aims) is never below `least`.
    """
    aims, walls, size = rows.aims, rows.aims + rows.limits, len(low)
    # Sums by einsum, since those of BLAS depend on the number of threads.
    sizes = np.abs(rows.slopes)
    middle = rows.values + np.einsum("ij,j->i", rows.slopes, (high + low) / 2)
    swing = np.einsum("ij,j->i", sizes, (high - low) / 2)
    floor = max(float((middle - swing)[:aims].max()), least)
    floor -= 1e-4 + 1e-9 * abs(floor)
    room = -rows.values
    room[:aims] += floor
    # Only rows that some move could break are kept.
    kept = np.flatnonzero(~(middle + swing <= room + rows.values))
    table = np.zeros((len(kept), size + 3))
    table[:, :size] = rows.slopes[kept]
    first_limit, first_wall = kept.searchsorted((aims, walls))
    table[:first_limit, size] = table[first_limit:first_wall, size + 1] = -1
    variables = np.zeros((simplex.VARIABLE_ROWS, size + 2 + len(kept)))
    variables[simplex.LOW, :size], variables[simplex.HIGH, :size], variables[simplex.HIGH, size:] = low, high, np.inf
    variables[simplex.PRICE, :size] = _RELUCTANCE * np.minimum(sizes.max(axis=0), 1)
    variables[simplex.PRICE, size : size + 2] = 1, penalty
    room = room[kept]
    if not (first_limit and np.abs(room).max() < _LARGEST and np.isfinite(swing).all()):
        return None
    solved, work = _by_kernel(table, room, variables)
    if not solved:
        solved, more = _by_highs(table[:, :-1], room, variables)
        work += more
    if not solved:
        return None
    result, multipliers = variables[simplex.RESULT], np.zeros(len(middle))
    multipliers[kept] = result[size + 2 :]
    value, excess = floor + float(result[size]), max(float(result[size + 1]), 0.0)
    return Step(result[:size], max(value, least), excess, multipliers[:aims], multipliers[aims:walls] > 1e-6, work)


def _by_kernel(table: Array, room: Array, variables: Array) -> tuple[bool, float]:
    """Whether it was solved, and the work. The kernel never refactors, so its answer is tested on the given rows."""
    work, names = np.zeros((simplex.WORK_ROWS, max(table.shape))), np.zeros((2, max(table.shape)), np.int64)
    work[simplex.ROOM, : len(room)] = room
    solve = compiled(simplex, simplex.LAYOUT, "solve")
    passes = solve(table.copy(), len(room), variables, work, names, 50 + 4 * sum(table.shape))
    solved, pivots = passes > 0, abs(passes) - 1
    if solved:
        size = table.shape[1] - 1
        x, y = variables[simplex.RESULT, :size], variables[simplex.RESULT, size:]
        slack = room - np.einsum("ij,j->i", table[:, :size], x)
        solved = slack.min() >= -_SLIP and np.einsum("i,i->", np.abs(y), slack) <= 1e-6 and y.min() >= -1e-7
    return bool(solved), 0.15 + table.size * (1e-5 + 3e-7 * pivots)


def _by_highs(table: Array, room: Array, variables: Array) -> tuple[bool, float]:
    """The same for a program that is too ill-conditioned for the kernel. Each x is a rise less a fall."""
    from opacity_model.floating.highs import Highs

    solver, size = Highs(presolve="off", solver="simplex", simplex_iteration_limit=20_000), table.shape[1]
    low, high, price = variables[: simplex.RESULT, :size]
    rising = np.flatnonzero((high > 0) & (table.min(axis=0) < -_NEGLIGIBLE))
    falling = np.flatnonzero((low < 0) & (table.max(axis=0) > _NEGLIGIBLE))
    matrix, most = np.hstack([table[:, rising], -table[:, falling]]), np.concatenate([high[rising], -low[falling]])
    solver.add_columns(price[np.concatenate([rising, falling])], np.zeros(len(most)), most)
    used = [np.flatnonzero(np.abs(row) > _NEGLIGIBLE) for row in matrix]
    solver.add_rows([(at, row[at], -np.inf, limit) for at, row, limit in zip(used, matrix, room, strict=True)])
    if solved := solver.run():
        amounts, result = solver.point(), variables[simplex.RESULT]
        result[:size], result[size:] = 0, solver.multipliers()
        result[rising] = amounts[: len(rising)]
        result[falling] -= amounts[len(rising) :]
    return solved, 0.6 + matrix.size * (2e-4 + 3e-6 * solver.pivots)
