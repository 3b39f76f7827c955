"""What a variable's declaration says beyond two rational ends, as conditions for the model's sets.

A few whole numbers are listed. A long range of them is x == floor(x), in which no prover finds a point unaided. So the
initial set lists those near the numbers that matter, and X leaves the condition out if no step can break it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise

from opacity_model.conditions import And, Compare, Condition, Or, comparisons
from opacity_model.expressions import Apply, Const, Expr, Power, Var, fold, mentioned
from opacity_model.model import Variable, within_ranges
from opacity_model.trees import meaning
from opacity_model.trusted import intervals

_MOST_LISTED = 64  # Whole numbers in a range. The provers take a list case by case, so its cost grows with its length.
_NEAR = 4  # How many are listed on each side of a number that matters. The best decoy is mostly the very next one.
_MOST_SIDE_BY_SIDE = 8
_KEEP_WHOLE = ("add", "mul", "neg", "abs", "min", "max")

Case = tuple[Fraction | None, Fraction | None]
"""One value twice, or the first and the last of some whole numbers in a row."""


def of_inputs(inputs: Iterable[Variable]) -> list[Condition]:
    return [condition for entry in inputs for condition in _conditions(entry, stays_whole=False)]


def of_states(states: Sequence[Variable], inputs: Sequence[Variable], dynamics: Sequence[Expr]) -> list[Condition]:
    stay = _are_whole(dynamics, (*states, *inputs)) if any(map(is_unlisted, states)) else [False] * len(states)
    return [condition for entry, stays in zip(states, stay, strict=True) for condition in _conditions(entry, stays)]


def of_starts(states: Iterable[Variable], sets: Condition) -> list[Condition]:
    """That each state with a long range starts whole. What matters is its ends, and what the `sets` compare it with."""
    return [_one_of(Var(x.name), _cases_near(x, _thresholds(x.name, sets))) for x in states if is_unlisted(x)]


def is_unlisted(entry: Variable) -> bool:
    return entry.whole and (entry.low is None or entry.high is None or entry.high - entry.low >= _MOST_LISTED)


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


def _conditions(entry: Variable, stays_whole: bool) -> Iterator[Condition]:
    variable = Var(entry.name)
    for op, end in zip((">=", "<="), entry.irrational, strict=True):
        if end is not None:
            yield Compare(variable, op, end)
    if is_unlisted(entry):
        if not stays_whole:
            yield _is_whole(variable)
    elif entry.whole or entry.values:
        values = entry.values or map(Fraction, range(int(entry.low or 0), int(entry.high or 0) + 1))
        yield _one_of(variable, [(value, value) for value in values])


def _is_whole(variable: Var) -> Condition:
    return Compare(variable, "==", Apply("floor", (variable,)))


def _one_of(variable: Var, cases: Sequence[Case]) -> Condition:
    """A long list is halved again and again, so that a case is found by few comparisons."""

    def between(low: Fraction | None, high: Fraction | None) -> Condition:
        return within_ranges((Variable(variable.name, low, high),))

    def holds(low: Fraction | None, high: Fraction | None) -> Condition:
        if low is not None and low == high:
            return Compare(variable, "==", Const(low))
        return And((between(low, high), _is_whole(variable)))

    if len(cases) <= _MOST_SIDE_BY_SIDE:
        return Or(tuple(holds(*case) for case in cases))
    lower, upper = cases[: len(cases) // 2], cases[len(cases) // 2 :]
    below = And((between(None, lower[-1][1]), _one_of(variable, lower)))
    above = And((between(upper[0][0], None), _one_of(variable, upper)))
    return Or((below, above))


def _thresholds(name: str, sets: Condition) -> Iterator[Fraction]:
    for compare in comparisons(sets):
        for side in (compare, compare.mirrored()):
            if meaning(side.left) == Var(name) and not mentioned([side.right]):
                with suppress(intervals.Undefined):
                    yield intervals.fraction(intervals.evaluate([side.right], {})[0].low)


def _cases_near(entry: Variable, thresholds: Iterable[Fraction]) -> list[Case]:
    """All its whole numbers, in order: one by one near the thresholds and at its ends, and in rows between those."""
    low, high = entry.low, entry.high
    near = {Fraction(math.floor(value) + k) for value in thresholds for k in range(-_NEAR, _NEAR + 1)}
    inside = {n for n in near if (low is None or n >= low) and (high is None or n <= high)}
    points = sorted(inside | {end for end in (low, high) if end is not None}) or [Fraction(0)]
    cases: list[Case] = [(None, points[0] - 1)] if low is None else []
    for point, following in pairwise(points):
        cases.append((point, point))
        if following > point + 1:
            cases.append((point + 1, following - 1))
    cases.append((points[-1], points[-1]))
    return [*cases, (points[-1] + 1, None)] if high is None else cases


def _are_whole(formulas: Sequence[Expr], variables: Iterable[Variable]) -> list[bool]:
    """Whether each formula is whole by its form alone, where the variables take the values that they may."""
    whole = {x.name for x in variables if x.whole or (x.values and all(v.denominator == 1 for v in x.values))}

    def combine(node: Expr, below: list[bool]) -> bool:
        if isinstance(node, Const):
            return node.value.denominator == 1
        if isinstance(node, Var):
            return node.name in whole
        if not isinstance(node, Apply):
            return isinstance(node, Power) and below[0]
        if node.op == "if":
            return all(below[1:])
        return node.op == "floor" or (node.op in _KEEP_WHOLE and all(below))

    return fold(formulas, combine)
