"""What a variable's declaration says beyond two rational ends, as conditions for the model's sets."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

from opacity_model.conditions import And, Compare, Condition, Or
from opacity_model.expressions import Apply, Const, Var
from opacity_model.model import Variable

_MOST_SIDE_BY_SIDE = 8
_MOST_LISTED = 64  # Whole numbers in a range. The provers take a list case by case, so its cost grows with its length.


def beyond_ranges(entries: Iterable[Variable]) -> list[Condition]:
    return [condition for entry in entries for condition in _conditions(entry)]


def _conditions(entry: Variable) -> Iterator[Condition]:
    variable = Var(entry.name)
    for op, end in zip((">=", "<="), entry.irrational, strict=True):
        if end is not None:
            yield Compare(variable, op, end)
    if values := entry.values or _few_whole_numbers(entry):
        yield _one_of(variable, values)
    elif entry.whole:
        yield Compare(variable, "==", Apply("floor", (variable,)))


def _one_of(variable: Var, values: Sequence[Fraction]) -> Condition:
    """A long list is halved again and again, so that a value is found by few comparisons."""
    if len(values) <= _MOST_SIDE_BY_SIDE:
        return Or(tuple(Compare(variable, "==", Const(value)) for value in values))
    lower, upper = values[: len(values) // 2], values[len(values) // 2 :]
    below = And((Compare(variable, "<=", Const(lower[-1])), _one_of(variable, lower)))
    above = And((Compare(variable, ">=", Const(upper[0])), _one_of(variable, upper)))
    return Or((below, above))


def _few_whole_numbers(entry: Variable) -> list[Fraction]:
    if not entry.whole or entry.low is None or entry.high is None or entry.high - entry.low >= _MOST_LISTED:
        return []
    return [Fraction(number) for number in range(int(entry.low), int(entry.high) + 1)]


def change_of(entry: Variable, limit: Fraction, name: str) -> Variable:
    """The input that is added to this one in a step. It takes few values if this one does."""
    if entry.values:
        changes = sorted({b - a for a in entry.values for b in entry.values if abs(b - a) <= limit})
        return Variable(name, changes[0], changes[-1], values=tuple(changes))
    if entry.low is not None and entry.high is not None:
        limit = min(limit, entry.high - entry.low)
    if entry.whole:
        limit = Fraction(math.floor(limit))
    return Variable(name, -limit, limit, whole=entry.whole)
