"""A set as a union of cells: exact boxes, each cut by whatever comparisons are not bounds on one variable."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from flint import arb, fmpq

from opacity_model.conditions import And, Compare, Condition, Or, difference
from opacity_model.expressions import Apply
from opacity_model.trees import meaning
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.linear import ONE, piecewise

MAX_CELLS = 512
Bound = tuple[Fraction, bool]
"""A number, and whether the comparison with it is strict."""


@dataclass(frozen=True)
class SetCell:
    low: Mapping[str, Bound] = field(default_factory=dict)
    high: Mapping[str, Bound] = field(default_factory=dict)
    curves: tuple[Compare, ...] = ()


def cells(condition: Condition) -> list[SetCell]:
    """Cells whose union is the set, less those with empty boxes. Past `MAX_CELLS`, a fixed sample of them."""
    if isinstance(condition, Compare):
        unfolded = _unfold(condition)
        return _compare(condition) if unfolded is None else cells(unfolded)
    parts = [cells(part) for part in condition.parts]
    if isinstance(condition, Or):
        return _thin([cell for part in parts for cell in part])
    return intersection(parts)


def intersection(parts: list[list[SetCell]]) -> list[SetCell]:
    found = list(_meet([part[0] for part in parts if len(part) == 1]))
    for part in parts:
        if len(part) != 1:
            found = _thin([cell for a in found for b in part for cell in _meet([a, b])])
    return found


def _thin(found: list[SetCell]) -> list[SetCell]:
    return found if len(found) <= MAX_CELLS else random.Random(0).sample(found, MAX_CELLS)


def _meet(parts: list[SetCell]) -> Iterator[SetCell]:
    low: dict[str, Bound] = {}
    high: dict[str, Bound] = {}
    for part in parts:
        for name, bound in part.low.items():
            low[name] = max(low[name], bound) if name in low else bound
        for name, bound in part.high.items():
            high[name] = min(high[name], bound, key=lambda b: (b[0], not b[1])) if name in high else bound
    for name in low.keys() & high.keys():
        (a, a_strict), (b, b_strict) = low[name], high[name]
        if a > b or (a == b and (a_strict or b_strict)):
            return
    yield SetCell(low, high, tuple(curve for part in parts for curve in part.curves))


def _unfold(compare: Compare) -> Condition | None:
    """An inequality on `abs`, `min` or `max`, as inequalities on the arguments."""
    for facing in (compare, compare.mirrored()):
        side, op, other = meaning(facing.left), facing.op, facing.right
        if isinstance(side, Apply) and side.op in ("abs", "min", "max") and op != "==":
            args = (*side.args, Apply("neg", side.args)) if side.op == "abs" else side.args
            join = And if (side.op == "min") == (">" in op) else Or
            return join(tuple(Compare(arg, op, other) for arg in args))
    return None


def _compare(compare: Compare) -> list[SetCell]:
    [form] = piecewise([difference(compare)])
    if not isinstance(form, dict) or len(form.keys() - {ONE}) > 1 or any(isinstance(c, arb) for c in form.values()):
        return [SetCell(curves=(compare,))]
    names = [name for name in form if name != ONE]
    offset, strict, equal = fraction(form.get(ONE, fmpq(0))), compare.op in ("<", ">"), compare.op == "=="
    if not names:
        return [SetCell()] if (offset == 0 and not strict) or (offset < 0 and not equal) else []
    slope = fraction(form[names[0]])
    bound = {names[0]: (-offset / slope, strict)}
    return [SetCell(bound if equal or slope < 0 else {}, bound if equal or slope > 0 else {})]
