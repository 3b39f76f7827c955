"""A dense dual simplex method, for the small linear programs of which a search solves thousands."""

import math
from typing import Any

LAYOUT = (("float64", 2), ("float64", 1), *[("float64", 2)] * 3, ("int64", 2), ("int64", 0))
LOW, HIGH, PRICE, RESULT = range(4)  # The rows of `variables`.
_AT, _SLOPE, _RATIO, _VALUE, _FLOOR, _CEILING, _WEIGHT = range(7)  # The rows of `work`: for columns, then for rows.
WORK_ROWS = 7
_FEASIBLE = 2e-10
_LEAST_PIVOT = 1e-10
_TIE = 1e-12  # Added to each reduced cost, so that of nearly equal ratios the one with the larger pivot wins.


def kernel(table: Any, room: Any, variables: Any, work: Any, report: Any, names: Any, most_pivots: int) -> None:
    """Minimise the sum of PRICE * |x| over LOW <= x <= HIGH with `table @ x <= room`. Each range holds 0.

    `table` has a spare last column of zeros, and is overwritten. `variables` has a column for each x and then for
    each row's slack. Its RESULT gets each x and each row's multiplier. `report[0]` gets 1 if solved, and the pivots.
    """
    rows, spare = table.shape[0], table.shape[1] - 1
    outside, basic = names[0], names[1]
    for j in range(spare):
        outside[j] = j
    for i in range(rows):
        basic[i], work[_VALUE, i], work[_CEILING, i], work[_WEIGHT, i] = spare + i, room[i], math.inf, 1.0
    for pivots in range(most_pivots):
        report[0, 1] = pivots
        # The row that is furthest out of its range leaves, by the weights of Harris's Devex rule.
        r, worst = -1, 0.0
        for i in range(rows):
            miss = max(work[_FLOOR, i] - work[_VALUE, i], work[_VALUE, i] - work[_CEILING, i])
            if miss > _FEASIBLE and miss * miss > worst * work[_WEIGHT, i]:
                r, worst = i, miss * miss / work[_WEIGHT, i]
        if r < 0:
            report[0, 0] = 1.0
            break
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
                return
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
    for j in range(spare):
        variables[RESULT, outside[j]] = work[_AT if outside[j] < spare else _SLOPE, j]
    for i in range(rows):
        variables[RESULT, basic[i]] = work[_VALUE, i] if basic[i] < spare else 0.0
