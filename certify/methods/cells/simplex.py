"""The source of two kernels that solve many small linear programs over the box [-1, 1]^n. `programs.py` calls them.

A row (a, b) asks that a . z + b >= 0. The arguments are NumPy arrays, and the outputs come last.
"""

from typing import Any

TOLERANCE = 1e-9  # Of a row whose entries sum to 1 in size.


def solve(rows: Any, live: Any, count: int, goal: Any, work: Any, basis: Any) -> int:
    """Maximise goal . z under the first `count` live rows by the dual simplex method, whose every step is a bound.

    `basis` gets the rows in use, with -1 for a face of the box. `work` gets the inverse of the basis, and below it the
    point, the multipliers and the last row in terms of the basis. Returns -1, or a row that cannot be met.
    """
    n = len(goal)
    point, duals, alpha = work[n], work[n + 1], work[n + 2]
    for j in range(n):
        for i in range(n):
            work[j, i] = 0.0
        point[j] = work[j, j] = 1.0 if goal[j] >= 0 else -1.0
        duals[j], basis[j] = abs(goal[j]), -1
    for _ in range(20 + 10 * n):
        worst, row, face = TOLERANCE, -1, -1
        for j in range(n):
            if abs(point[j]) - 1 > worst:
                worst, face = abs(point[j]) - 1, j
        for k in range(count):
            slack = rows[live[k], n]
            for j in range(n):
                slack += rows[live[k], j] * point[j]
            if -slack > worst:
                worst, row = -slack, live[k]
        if row < 0 and face < 0:
            return -1
        leaving, least = -1, 1e300
        for j in range(n):
            if row < 0:
                alpha[j] = work[j, face] if point[face] > 0 else -work[j, face]
            else:
                alpha[j] = 0.0
                for i in range(n):
                    alpha[j] -= rows[row, i] * work[j, i]
            if alpha[j] > TOLERANCE and (duals[j] + 1e-13) / alpha[j] < least:
                leaving, least = j, (duals[j] + 1e-13) / alpha[j]
        if leaving < 0:
            return row if row >= 0 else len(rows)
        stride = duals[leaving] / alpha[leaving]
        for i in range(n):
            work[leaving, i] /= alpha[leaving]
            point[i] -= worst * work[leaving, i]
        for j in range(n):
            if j != leaving:
                duals[j] = max(duals[j] - stride * alpha[j], 0.0)
                for i in range(n):
                    work[j, i] -= alpha[j] * work[leaving, i]
        duals[leaving], basis[leaving] = stride, row
    return -1


def maximise(
    rows: Any, goals: Any, rays: int, live: Any, work: Any, basis: Any, used: Any, weights: Any, points: Any
) -> None:
    """For each piece and goal, the rows in use with their multipliers, and the best point.

    With `rays`, the multipliers are instead those that show a piece to be empty, if there are any.
    """
    n = goals.shape[2]
    for piece in range(len(rows)):
        count = 0
        for row in range(rows.shape[1]):
            if rows[piece, row, n] < 0.5:  # Otherwise it holds on the whole box.
                live[count] = row
                count += 1
        for k in range(goals.shape[1]):
            unmet = solve(rows[piece], live, count, goals[piece, k], work, basis)
            slot = 0
            if rays and 0 <= unmet < rows.shape[1]:
                used[piece, k, 0], weights[piece, k, 0], slot = unmet, 1.0, 1
            for j in range(n):
                points[piece, k, j] = min(max(work[n, j], -1.0), 1.0)
                weight = work[n + 1, j] if not rays else -work[n + 2, j] if unmet >= 0 else 0.0
                if basis[j] >= 0 and weight > 0:
                    used[piece, k, slot], weights[piece, k, slot] = basis[j], weight
                    slot += 1


def choose(
    goals: Any,
    cloud: Any,
    ends: Any,
    limits: Any,
    rows: Any,
    live: Any,
    work: Any,
    basis: Any,
    scores: Any,
    chosen: Any,
) -> None:
    """For each cell, the directions among its goals that cut most off its box, one after another.

    Its goals, and the points of the cloud that it must hold, run from ends[cell] to ends[cell + 1]. A direction
    scores what it cuts off, over the cloud's width that way plus limits[0]. One that scores under limits[1] is no use.
    """
    n = goals.shape[1]
    for cell in range(len(chosen)):
        first, last = ends[cell], ends[cell + 1]
        for k in range(first, last):
            high, low = -1e300, 1e300
            for other in range(first, last):
                value = 0.0
                for j in range(n):
                    value += goals[k, j] * cloud[other, j]
                high, low = max(high, value), min(low, value)
            for j in range(n):
                rows[k, j] = -goals[k, j]
            rows[k, n] = high + scores[k, 0]  # On entry, that holds what the cloud leaves out.
            scores[k, 1] = high - low + 2 * scores[k, 0] + limits[0]
            scores[k, 0] = (1 - rows[k, n]) / scores[k, 1]
        count, fresh = 0, -1
        while count < chosen.shape[1]:
            best = first
            for k in range(first, last):
                if scores[k, 0] > scores[best, 0]:
                    best = k
            if not scores[best, 0] > limits[1]:
                break
            if best == fresh:  # A score only falls as sides are added, so no other can be higher.
                chosen[cell, count] = live[count] = best
                count, fresh, scores[best, 0] = count + 1, -1, 0.0
            else:
                solve(rows, live, count, goals[best], work, basis)
                excess = -rows[best, n]
                for j in range(n):
                    excess += goals[best, j] * work[n, j]
                fresh, scores[best, 0] = best, min(scores[best, 0], excess / scores[best, 1])
