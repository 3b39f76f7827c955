"""The one adapter to the semidefinite solvers: their names, options, statuses and memory."""

from __future__ import annotations

import warnings
from contextvars import ContextVar

import numpy as np

from certify.failures import NoProof
from certify.polynomials.numeric import Array
from certify.solvers.semidefinite import Problem, triangle, unpacking
from opacity_model.resumable import checkpoint, time_left
from opacity_model.trusted.metering import TALLY

MEMORY_LIMIT = 2.5 * 2**30
_CLARABEL_ENTRIES = 1_500_000  # Past this many entries in its dense blocks, Clarabel is slower than SCS.


NAMED: ContextVar[str | None] = ContextVar("solver", default=None)
"""The solver to use, if the user named one."""


def choose(blocks: list[int]) -> str:
    """The solver for blocks of these sizes. Raises `NoProof` if the program would not fit in memory."""
    dense = sum(triangle(size) ** 2 for size in blocks)
    solver = NAMED.get() or ("clarabel" if dense <= _CLARABEL_ENTRIES else "scs")
    # Clarabel keeps a dense square of each block's triangle, and factors it. For SCS, building the program dominates.
    needed = 120 * dense if solver == "clarabel" else 4_000 * sum(map(triangle, blocks))
    if needed > MEMORY_LIMIT:
        raise NoProof(f"its program, with a block of size {max(blocks)}, would need about {needed / 2**30:.0f} GiB")
    return solver


def solve(problem: Problem) -> Array | None:
    """A point that the solver offers, or None. It may be inaccurate, or garbage: only exact rounding can tell."""
    checkpoint()
    if not (np.isfinite(problem.matrix.data).all() and np.isfinite(problem.side).all()):
        return None
    solver = choose(list(problem.blocks))
    try:
        point = _by(solver, problem)
    except BaseException as error:
        # How a numerical failure inside Clarabel's Rust reaches Python, through cvxpy too. It is not an `Exception`.
        if type(error).__name__ != "PanicException":
            raise
        return None
    checkpoint()  # What a solver offers after the deadline is not to be taken for its answer.
    return point if point is not None and np.isfinite(point).all() else None


def _by(solver: str, problem: Problem) -> Array | None:
    if solver == "clarabel" and NAMED.get() is None:
        # Most programs take Clarabel a few milliseconds, far less than cvxpy needs to pass them on.
        return _clarabel(problem)
    if NAMED.get() is None and _has_few_equations(problem):
        from certify.solvers import interior

        return interior.solve(problem)
    return _cvxpy(problem, solver)


def _has_few_equations(problem: Problem) -> bool:
    """Whether a dense system in the equations, and a pass over the blocks for each, are quick to work with."""
    count, blocks = len(problem.side) + problem.free, problem.blocks
    return count <= 2_000 and count * sum(size * size for size in blocks) <= 50_000_000 and len(blocks) <= 300


def _clarabel(problem: Problem) -> Array | None:
    import clarabel
    from scipy import sparse

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_iter, settings.max_threads = False, time_left(), 80, 1
    settings.chordal_decomposition_enable = False
    cones = [clarabel.ZeroConeT(len(problem.side))]
    cones += [clarabel.PSDTriangleConeT(size) if size > 1 else clarabel.NonnegativeConeT(1) for size in problem.blocks]
    count = len(problem.cost)
    # Below the equations, a row for each entry of the cones. SciPy's stacking takes as long as a small solve.
    rows, ends, inner = len(problem.side), problem.matrix.indptr, np.arange(count - problem.free)
    data = np.insert(problem.matrix.data, ends[problem.free + 1 :], -1.0)
    indices = np.insert(problem.matrix.indices, ends[problem.free + 1 :], rows + inner)
    ends = ends + np.maximum(np.arange(count + 1) - problem.free, 0)
    matrix = sparse.csc_matrix((data, indices, ends), shape=(rows + len(inner), count))
    side = np.concatenate([problem.side, np.zeros(count - problem.free)])
    solver = clarabel.DefaultSolver(sparse.csc_matrix((count, count)), problem.cost, matrix, side, cones, settings)
    solution = solver.solve()
    TALLY.units += 4000 + solution.iterations * (matrix.nnz + sum(triangle(size) ** 2 for size in problem.blocks)) / 12
    return None if "Infeasible" in str(solution.status) else np.array(solution.x)


def _cvxpy(problem: Problem, solver: str) -> Array | None:
    import cvxpy

    z = cvxpy.Variable(len(problem.cost))
    constraints, offset, scalars = [problem.matrix @ z == problem.side], problem.free, []
    for size in problem.blocks:
        if size == 1:
            scalars.append(offset)
        else:
            entries = unpacking(size) @ z[offset : offset + triangle(size)]
            constraints.append(cvxpy.reshape(entries, (size, size), order="F") >> 0)
        offset += triangle(size)
    if scalars:
        constraints.append(z[scalars] >= 0)
    options: dict[str, dict[str, float]] = {
        "clarabel": {"time_limit": time_left()},
        "scs": {
            "time_limit_secs": time_left(),
            "eps_abs": problem.accuracy,
            "eps_rel": problem.accuracy,
            "max_iters": 1_500 if problem.for_margin else 6_000,
        },
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            cvxpy.Problem(cvxpy.Minimize(problem.cost @ z), constraints).solve(solver.upper(), **options[solver])
    except cvxpy.SolverError:
        return None
    TALLY.units += 20_000 + 100 * problem.matrix.nnz
    return z.value
