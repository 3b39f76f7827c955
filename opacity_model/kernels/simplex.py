"""A dense dual simplex method, for the small linear programs of which a search or a proof by cells solves thousands."""

import math
from typing import Any

LAYOUT = (("float64", 2), ("int64", 0), *[("float64", 2)] * 2, ("int64", 2), ("int64", 0))
VARIABLE_ROWS, WORK_ROWS = 5, 7
LOW, HIGH, PRICE, RESULT, RAY = range(VARIABLE_ROWS)
ROOM, _FLOOR, _CEILING, _WEIGHT, _AT, _SLOPE, _RATIO = range(WORK_ROWS)  # Four for rows, and then three for columns.
_VALUE = ROOM  # Of each row's basic variable, which is at first its slack.
_FEASIBLE = 2e-10
_LEAST_PIVOT = 1e-10
_TIE = 1e-12  # Added to each reduced cost, so that of nearly equal ratios the one with the larger pivot wins.


def solve(table: Any, rows: int, variables: Any, work: Any, names: Any, most_pivots: int) -> int:
    """Minimise the sum of PRICE * |x| over LOW <= x <= HIGH with `table[:rows] @ x <= work[ROOM]`. Each range holds 0.

    `table` has a spare last column of zeros, and is overwritten. `variables` has a column for each x and then for
    each row's slack. Its RESULT gets each x and each row's multiplier, and those bound the minimum even if it is not
    reached. If no x meets the rows, RAY gets multipliers that show it. Returns the passes made, negated unless solved.
    """
    spare, outside, basic = table.shape[1] - 1, names[0], names[1]
    for j in range(spare):
        outside[j], work[_AT, j], work[_SLOPE, j] = j, 0.0, 0.0
    for i in range(rows):
        basic[i], work[_FLOOR, i], work[_CEILING, i], work[_WEIGHT, i] = spare + i, 0.0, math.inf, 1.0
        variables[HIGH, spare + i], variables[RAY, spare + i] = math.inf, 0.0
    passes = _pivot(table, rows, variables, work, outside, basic, most_pivots)
    for j in range(spare):
        variables[RESULT, outside[j]] = work[_AT if outside[j] < spare else _SLOPE, j]
    for i in range(rows):
        variables[RESULT, basic[i]] = work[_VALUE, i] if basic[i] < spare else 0.0
    return passes


def _pivot(table: Any, rows: int, variables: Any, work: Any, outside: Any, basic: Any, most_pivots: int) -> int:
    spare = table.shape[1] - 1
    for passes in range(1, most_pivots + 1):
        # The row that is furthest out of its range leaves, by the weights of Harris's Devex rule.
        r, worst = -1, 0.0
        for i in range(rows):
            miss = max(work[_FLOOR, i] - work[_VALUE, i], work[_VALUE, i] - work[_CEILING, i])
            if miss > _FEASIBLE and miss * miss > worst * work[_WEIGHT, i]:
                r, worst = i, miss * miss / work[_WEIGHT, i]
        if r < 0:
            return passes
        # It waits in the spare column. From there it may come back on the other side of 0, at the other price.
        want = 1.0 if work[_VALUE, r] < work[_FLOOR, r] else -1.0
        outside[spare], table[r, spare] = basic[r], 1.0
        work[_AT, spare] = work[_FLOOR, r] if want > 0 else work[_CEILING, r]
        work[_SLOPE, spare] = variables[PRICE, basic[r]] * (1.0 if work[_FLOOR, r] < 0 else -1.0)
        work[_VALUE, r] -= work[_AT, spare]
        # Columns move from bound to bound, the cheapest first, until one can mend the row without reaching its next.
        first, last, q, end = 0, spare + 1, 0, 0.0
        while True:
            for j in range(first, last):
                way, at, size = (-1.0 if want * table[r, j] > 0 else 1.0), work[_AT, j], abs(table[r, j])
                price = variables[PRICE, outside[j]]
                cost = way * work[_SLOPE, j] + (-price if way * at < 0 else price)
                free = size > _LEAST_PIVOT and at != variables[HIGH if way > 0 else LOW, outside[j]]
                work[_RATIO, j] = (max(cost, 0.0) + _TIE) / size if free else math.inf
            least = math.inf
            for j in range(spare + 1):
                if work[_RATIO, j] < least:
                    q, least = j, work[_RATIO, j]
            if least == math.inf:
                for j in range(spare + 1):
                    variables[RAY, outside[j]] = want * table[r, j]
                work[_VALUE, r] += work[_AT, spare]
                return -passes
            way, at = (-1.0 if want * table[r, q] > 0 else 1.0), work[_AT, q]
            end = 0.0 if way * at < 0 else variables[HIGH if way > 0 else LOW, outside[q]]
            needed = work[_VALUE, r] / table[r, q]
            enters = abs(needed) <= abs(end - at) + _FEASIBLE / abs(table[r, q])
            change = needed if enters else end - at
            for i in range(rows):
                work[_VALUE, i] -= table[i, q] * change
            if enters:
                work[_VALUE, r], work[_FLOOR, r], work[_CEILING, r] = at + change, min(at, end), max(at, end)
                break
            work[_AT, q], first, last = end, q, q + 1
        pivot, row = table[r, q], table[r]
        step = want * (least - _TIE / abs(pivot))
        for j in range(spare + 1):
            work[_SLOPE, j] += step * row[j]
            row[j] /= pivot
        weight = work[_WEIGHT, r] / (pivot * pivot)
        for i in range(rows):
            factor, other = table[i, q], table[i]
            if i != r and factor != 0.0:
                for j in range(spare + 1):
                    other[j] -= factor * row[j]
                work[_WEIGHT, i] = max(work[_WEIGHT, i], factor * factor * weight)
        for i in range(rows):
            table[i, q] = table[i, spare]
            table[i, spare] = 0.0
        work[_WEIGHT, r], basic[r], outside[q] = max(weight, 1.0), outside[q], outside[spare]
        work[_AT, q], work[_SLOPE, q] = work[_AT, spare], work[_SLOPE, spare]
    return -most_pivots
