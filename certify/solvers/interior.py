"""An interior-point method for programs with large blocks and few equations, as sums of squares give.

Clarabel factors a dense square of each block's triangle, and SCS needs thousands of steps. Eliminating the blocks
leaves one system of the size of the equations. The steps are the HKM direction, with Mehrotra's correction.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from certify.solvers.semidefinite import Problem, triangle, unpacking
from opacity_model.floating.tape import Array
from opacity_model.resumable import checkpoint
from opacity_model.trusted.metering import TALLY

_STEPS = 60
_CACHED = 60_000  # Numbers.


@dataclass
class _Block:
    """One matrix X of the program with its dual S, and the equations that it enters."""

    rows: slice
    matrix: sparse.csr_array
    """For each of those equations, the coefficients of the entries of X."""
    x: Array
    s: Array

    def adjoint(self, y: Array) -> Array:
        return (self._transposed @ y[self.rows]).reshape(self.x.shape)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix.T)

    @cached_property
    def _batches(self) -> list[tuple[Array, ...]]:
        """Equations with about as many entries, a cache's worth at a time, and each entry's row, column and value."""
        matrix, size, batches = self.matrix, len(self.x), []
        counts = np.diff(matrix.indptr)
        used = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        for equations in np.array_split(used, min(len(used), 1 + len(used) * size**2 // _CACHED)):
            entries = np.arange(counts[equations].max())
            real = entries < counts[equations, None]
            places = np.where(real, matrix.indptr[equations, None] + entries, 0)
            batches.append((equations, *np.divmod(matrix.indices[places], size), matrix.data[places] * real))
        return batches

    def add_schur(self, system: Array, inverse: Array) -> None:
        """Add trace(A_i X A_j S^-1) for each pair of equations. Each entry of A_j gives a product of rank one."""
        own = system[self.rows, self.rows]
        for equations, rows, columns, values in self._batches:
            products = (self.x[rows] * values[:, :, None]).transpose(0, 2, 1) @ inverse[columns]
            own[equations] += (self.matrix @ products.reshape(len(equations), -1).T).T


def solve(problem: Problem) -> Array | None:
    """A point that meets the equations and is nearly optimal, or None. Only the free numbers may have a cost."""
    blocks, offset = [], problem.free
    for size in problem.blocks:
        matrix = sparse.csr_array(problem.matrix[:, offset : offset + triangle(size)] @ unpacking(size).T)
        used = np.flatnonzero(np.diff(matrix.indptr))
        rows = slice(used[0], used[-1] + 1)  # The equations of one identity are consecutive.
        blocks.append(_Block(rows, matrix[rows], np.eye(size), np.eye(size)))
        offset += triangle(size)
    point = None
    # Rounding may end the path short of the accuracy asked for, and then the last sound point is still of use.
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        suppress(np.linalg.LinAlgError, ValueError),
    ):
        for free in _follow_path(problem, blocks):
            point = free, [block.x for block in blocks]
    if point is None:
        return None
    return np.concatenate([point[0], *(x.ravel() @ unpacking(len(x)) for x in point[1])])


def _follow_path(problem: Problem, blocks: list[_Block]) -> Iterator[Array]:
    """Move the blocks towards the optimum. Gives the free numbers at each point that meets the equations."""
    on_free, cost = problem.matrix[:, : problem.free].toarray(), problem.cost[: problem.free]
    free, y, order = np.zeros(len(cost)), np.zeros(len(problem.side)), sum(problem.blocks)
    for _ in range(_STEPS):
        TALLY.units += 1000 + len(y) * sum(size * size for size in problem.blocks) / 100 + len(y) ** 3 / 30_000
        checkpoint()
        r_primal = problem.side - on_free @ free - _total(blocks, [block.x for block in blocks], len(y))
        r_free, r_dual = cost - y @ on_free, [-block.adjoint(y) - block.s for block in blocks]
        gap = float(sum(np.vdot(block.x, block.s) for block in blocks))
        dual_error = max(np.abs(part).max(initial=0) for part in (r_free, *r_dual))
        # A margin only has to outlast the rounding, so most of the widest one will do.
        enough = max(problem.accuracy, 0.5 * abs(float(cost @ free)) * problem.for_margin)
        if np.abs(r_primal).sum() <= max(enough / 100, 1e-6):
            yield free
            if max(gap, dual_error) <= enough:
                return
        if not max(np.abs(y).max(), gap) < 1e12:
            return  # The dual runs away, so the program has no solution.
        newton = _Newton(blocks, on_free, (r_primal, r_free, r_dual))
        _, _, dx, ds = newton.direction([-block.x for block in blocks])
        primal, dual = _step_length([b.x for b in blocks], dx), _step_length([b.s for b in blocks], ds)
        hoped = sum(np.vdot(b.x + primal * u, b.s + dual * v) for b, u, v in zip(blocks, dx, ds, strict=True))
        centre = min(1.0, hoped / gap) ** 2 * gap / order
        parts = zip(blocks, dx, ds, newton.inverses, strict=True)
        dy, dfree, dx, ds = newton.direction([centre * inverse - u @ v @ inverse - b.x for b, u, v, inverse in parts])
        primal, dual = _step_length([b.x for b in blocks], dx), _step_length([b.s for b in blocks], ds)
        free, y = free + primal * dfree, y + dual * dy
        for block, u, v in zip(blocks, dx, ds, strict=True):
            block.x, block.s = block.x + primal * u, block.s + dual * v


class _Newton:
    """The conditions of optimality, linearised and factored. Each r is the residual of one of them."""

    def __init__(self, blocks: list[_Block], on_free: Array, residuals: tuple[Array, Array, list[Array]]) -> None:
        self.blocks, (self.r_primal, self.r_free, self.r_dual) = blocks, residuals
        self.inverses = [np.linalg.inv(block.s) for block in blocks]
        count, free = on_free.shape
        system = np.block([[np.zeros((count, count)), on_free], [on_free.T, np.zeros((free, free))]])
        for block, inverse in zip(blocks, self.inverses, strict=True):
            block.add_schur(system, inverse)
        # Equations may repeat, and free numbers may be idle.
        nudge = 1e-14 * system.diagonal() + np.repeat([1e-12, -1e-12], [count, free])
        system[np.diag_indices(len(system))] += nudge
        self._factors = linalg.lu_factor(system.T, overwrite_a=True)

    def direction(self, aims: list[Array]) -> tuple[Array, Array, list[Array], list[Array]]:
        """The changes in y, the free numbers, X and S under which dX + X dS S^-1 meets each block's aim."""

        def moves(changes: list[Array]) -> list[Array]:
            parts = zip(self.blocks, aims, changes, self.inverses, strict=True)
            return [aim - block.x @ change @ inverse for block, aim, change, inverse in parts]

        side = self.r_primal - _total(self.blocks, moves(self.r_dual), len(self.r_primal))
        dy, dfree = np.split(linalg.lu_solve(self._factors, np.concatenate([side, self.r_free])), [len(side)])
        ds = [residual - block.adjoint(dy) for block, residual in zip(self.blocks, self.r_dual, strict=True)]
        return dy, dfree, [(move + move.T) / 2 for move in moves(ds)], ds


def _total(blocks: list[_Block], values: list[Array], count: int) -> Array:
    total = np.zeros(count)
    for block, value in zip(blocks, values, strict=True):
        total[block.rows] += block.matrix @ value.ravel()
    return total


def _step_length(points: list[Array], moves: list[Array]) -> float:
    """The share of the moves that keeps every matrix well inside its cone."""
    lowest = min(_lowest(move, point) for point, move in zip(points, moves, strict=True))
    return min(1.0, -0.95 / lowest) if lowest < 0 else 1.0


def _lowest(move: Array, point: Array) -> float:
    """The least eigenvalue of the move, relative to the point."""
    values, _, failed = linalg.lapack.dsygv(move, point, jobz="N")
    if failed:
        raise np.linalg.LinAlgError("a matrix has reached the edge of its cone")
    return values[0]
