"""The source of two kernels that solve many small linear programs over the box [-1, 1]^n. `programs.py` calls them.

A row (a, b) asks that a . z + b >= 0. The arguments are NumPy arrays, and the last five are room to work in.
"""

from typing import Any

from opacity_model.kernels.simplex import HIGH, LOW, PRICE, RAY, RESULT, ROOM, solve


def _best(rows: Any, live: Any, count: int, goal: Any, table: Any, variables: Any, work: Any, names: Any) -> None:
    """Maximise goal . z under the first `count` live rows, as the cheapest move away from the box's best corner.

    The RESULT in `variables` gets z, and then the multiplier of each live row.
    """
    n = len(goal)
    for j in range(n):
        corner = 1.0 if goal[j] >= 0 else -1.0
        variables[LOW, j], variables[HIGH, j], variables[PRICE, j] = -1 - corner, 1 - corner, abs(goal[j])
    for k in range(count):
        row = rows[live[k]]
        work[ROOM, k], table[k, n] = row[n], 0.0
        for j in range(n):
            table[k, j] = -row[j]
            work[ROOM, k] += row[j] * (1 - variables[HIGH, j])
    solve(table, count, variables, work, names, 20 + 10 * n)
    for j in range(n):
        variables[RESULT, j] = min(max(variables[RESULT, j] + 1 - variables[HIGH, j], -1.0), 1.0)


def maximise(
    rows: Any, goals: Any, rays: int, used: Any, weights: Any, points: Any,
    live: Any, table: Any, variables: Any, work: Any, names: Any,
) -> None:  # fmt: skip
    """For each piece and goal, the rows in use with their multipliers, and the best point.

    With `rays`, the multipliers are instead those that show a piece to be empty, if there are any.
    """
    n, multipliers = goals.shape[2], variables[RAY if rays else RESULT]
    for piece in range(len(rows)):
        count = 0
        for row in range(rows.shape[1]):
            if rows[piece, row, n] < 0.5:  # Otherwise it holds on the whole box.
                live[count] = row
                count += 1
        for k in range(goals.shape[1]):
            _best(rows[piece], live, count, goals[piece, k], table, variables, work, names)
            for j in range(n):
                points[piece, k, j] = variables[RESULT, j]
            slot = 0
            for i in range(count):
                if multipliers[n + i] > 0:
                    used[piece, k, slot], weights[piece, k, slot] = live[i], multipliers[n + i]
                    slot += 1


def choose(
    goals: Any, cloud: Any, ends: Any, limits: Any, rows: Any, scores: Any, chosen: Any,
    live: Any, table: Any, variables: Any, work: Any, names: Any,
) -> None:  # fmt: skip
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
                _best(rows, live, count, goals[best], table, variables, work, names)
                excess = -rows[best, n]
                for j in range(n):
                    excess += goals[best, j] * variables[RESULT, j]
                fresh, scores[best, 0] = best, min(scores[best, 0], excess / scores[best, 1])
