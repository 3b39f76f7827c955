"""A few boxes that hold a set, in exact arithmetic. A comparison that does not bound one variable is passed over."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from opacity_model.conditions import Compare, Condition, Or
from opacity_model.expressions import Apply, Expr, Named, Var, variables
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.intervals import Undefined, evaluate, fraction
from opacity_model.trusted.metering import spend

End = tuple[Fraction | float, int]
"""A number or an infinity, and 1 for "just above it" or -1 for "just below it", so that ends compare as tuples."""
Span = tuple[End, End]
Box = dict[str, Span]
_LINE: Span = ((-math.inf, 0), (math.inf, 0))
_MOST_BOXES = 64  # Beyond this, their hull stands for them.


def cover(condition: Condition, names: Sequence[str]) -> tuple[Array, Array]:
    """The low and the high ends of the boxes, as [variable, box]. They may be infinite."""
    boxes = list(dict.fromkeys(tuple(box.get(name, _LINE) for name in names) for box in _boxes(condition)))
    ends = np.array([[[float(end[0]) for end in span] for span in box] for box in boxes])
    low, high = ends.reshape(len(boxes), len(names), 2).T
    return np.nextafter(low, -np.inf), np.nextafter(high, np.inf)


def _boxes(condition: Condition) -> list[Box]:
    if isinstance(condition, Compare):
        return _compared(condition)
    if isinstance(condition, Or):
        return _few([box for part in condition.parts for box in _boxes(part)])
    boxes: list[Box] = [{}]
    for others in map(_boxes, condition.parts):
        spend(sum(map(len, boxes)) * len(others))
        boxes = _few([both for box in boxes for other in others if (both := _meet(box, other)) is not None])
    return boxes


def _meet(first: Box, second: Box) -> Box | None:
    both = first | second
    for name in first.keys() & second.keys():
        both[name] = max(first[name][0], second[name][0]), min(first[name][1], second[name][1])
    return both if all(low <= high for low, high in both.values()) else None


def _few(boxes: list[Box]) -> list[Box]:
    if len(boxes) <= _MOST_BOXES:
        return boxes
    shared = [name for name in boxes[0] if all(name in box for box in boxes)]
    return [{name: (min(box[name][0] for box in boxes), max(box[name][1] for box in boxes)) for name in shared}]


def _compared(comparison: Compare) -> list[Box]:
    facing = comparison.mirrored() if _number(comparison.right) is None else comparison
    left, op, right = facing.left, facing.op, facing.right
    if (ends := _number(right)) is None:
        return [{}]
    low = _LINE[0] if op in ("<", "<=") else (ends[0], int(op == ">"))
    high = _LINE[1] if op in (">", ">=") else (ends[1], -int(op == "<"))
    return _where(left, (low, high))


def _where(node: Expr, span: Span) -> list[Box]:
    """Boxes that hold the points at which the expression lies in the span."""
    low, high = span
    if low > high:
        return []
    if isinstance(node, Var):
        return [{node.name: span}]
    if isinstance(node, Named):
        return _where(node.body, span)
    if not isinstance(node, Apply):
        return [{}]
    if node.op == "neg":
        return _where(node.args[0], _times(span, Fraction(-1)))
    if node.op == "abs":
        right = max(low, (Fraction(0), 0)), high
        if low <= (0, 0):
            return _where(node.args[0], (_times(right, Fraction(-1))[0], high))
        spend(2)
        return _few(_where(node.args[0], _times(right, Fraction(-1))) + _where(node.args[0], right))
    numbers = [ends[0] if (ends := _number(arg)) and ends[0] == ends[1] else None for arg in node.args]
    known = [number for number in numbers if number is not None]
    if len(known) != len(numbers) - 1:
        return [{}]
    inner = node.args[numbers.index(None)]
    if node.op == "add":
        return _where(inner, ((low[0] - sum(known), low[1]), (high[0] - sum(known), high[1])))
    if node.op == "mul" and all(known):
        return _where(inner, _times(span, 1 / Fraction(math.prod(known))))
    if node.op == "div" and numbers[1]:
        return _where(inner, _times(span, numbers[1]))
    return [{}]


def _times(span: Span, factor: Fraction) -> Span:
    """For a factor that is not 0."""
    sign = 1 if factor > 0 else -1
    first, second = ((end * (sign if isinstance(end, float) else factor), side * sign) for end, side in span)
    return (first, second) if factor > 0 else (second, first)


def _number(node: Expr) -> tuple[Fraction, Fraction] | None:
    """The ends of an interval that holds the expression, if it is a constant."""
    try:
        value = None if variables([node])[0] else evaluate([node], {})[0]
    except Undefined:
        return None
    return None if value is None else (fraction(value.low), fraction(value.high))
