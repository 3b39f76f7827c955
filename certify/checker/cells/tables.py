"""A long table, enclosed as a whole from the points that a piece meets.

The reader writes `interp` as a constant plus a ramp b max(x - p, 0) at each point p. Such a sum is linear between its
points, so its distance from any line is greatest at one of them.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from certify.checker.cells.pieces import ENTRIES_PER_UNIT
from opacity_model.expressions import Apply, Const, Expr, same, walk
from opacity_model.model import Model
from opacity_model.trusted.affine import ROUNDING, TINY, Affine
from opacity_model.trusted.metering import spend

FEWEST_POINTS = 32  # In a shorter table each ramp is a switch, at which a piece can be cut exactly.


class Table:
    def __init__(self, first: Fraction, argument: Expr, bends: dict[Fraction, Fraction]) -> None:
        """`bends` has the change of slope at each point. They sum to 0, so the table is level beyond its ends."""
        places, values, slope = sorted(bends), [first], Fraction(0)
        for left, right in zip(places, places[1:], strict=False):
            slope += bends[left]
            values.append(values[-1] + slope * (right - left))
        self.clipped = Apply("min", (Apply("max", (argument, Const(places[0]))), Const(places[-1])))
        self._places, self._values = np.array(places, float), np.array(values, float)
        self.key = frozenset(zip(places, values, strict=True))
        """Equal for equal tables, so that one which is written twice gets one form."""

    def at(self, x: Affine) -> Affine:
        """For the form of `clipped`: the chord between the points around it, and how far those between stray."""
        places, values = self._places, self._values
        first = np.clip(np.searchsorted(places, x.low, "right") - 1, 0, len(places) - 2)
        last = np.clip(np.searchsorted(places, x.high), first + 1, len(places) - 1)
        spend(len(first) * int((last - first).max()) // ENTRIES_PER_UNIT)
        met = np.minimum(first + np.arange((last - first).max() + 1)[:, None], last)
        slope = (values[last] - values[first]) / (places[last] - places[first])
        strays = values[met] - slope * places[met]
        size = (np.abs(values[met]) + np.abs(slope * places[met])).max(axis=0)
        low, high, line = strays.min(axis=0), strays.max(axis=0), x.scaled(slope)
        return line + Affine(low / 2 + high / 2, 0 * line.terms, high / 2 - low / 2 + ROUNDING * size + TINY)


def long_tables(model: Model) -> dict[int, Table]:
    """Those of the dynamics and the outputs, by the `id` of their sums."""
    return {id(node): table for node in walk([*model.dynamics, *model.outputs.values()]) if (table := _table(node))}


def _table(node: Expr) -> Table | None:
    if not (isinstance(node, Apply) and node.op == "add" and isinstance(first := node.args[0], Const)):
        return None
    if len(node.args) <= FEWEST_POINTS or (last := _ramp(node.args[-1])) is None:
        return None
    bends: dict[Fraction, Fraction] = {}
    for ramp in map(_ramp, node.args[1:]):
        if ramp is None or not same([ramp[0]], [last[0]]) or ramp[1] in bends:
            return None
        bends[ramp[1]] = ramp[2]
    return Table(first.value, last[0], bends) if sum(bends.values()) == 0 else None


def _ramp(node: Expr) -> tuple[Expr, Fraction, Fraction] | None:
    """x, p and b, if it is b max(x - p, 0)."""
    match node:
        case Apply("mul", (Const(bend), Apply("max", (Apply("add", (x, Const(shift))), Const(floor))))) if not floor:
            return x, -shift, bend
        case Apply("mul", (Const(bend), Apply("max", (x, Const(floor))))) if not floor:
            return x, Fraction(0), bend
    return None
