"""Intervals whose ends may be open or infinite, which is what reasoning about a model's sets needs.

An end is a value and a nudge: +1 for an open low end, -1 for an open high end, 0 for a closed one. Tuples then
compare as the ends do. Every result holds all the values that the operation takes where it is defined.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from flint import fmpz

from opacity_model.functions import PRIMITIVES, Domain, Primitive, domain_of
from opacity_model.model import Variable
from opacity_model.trusted import intervals

Value = Fraction | float  # The only floats are the two infinities.
End = tuple[Value, int]
LOW_DEGREE = 8
_BITS = 256
_HUGE = Fraction(2**2048)
_ZERO = Fraction(0)


class Span(NamedTuple):
    low: End
    high: End

    @property
    def empty(self) -> bool:
        return self.low > self.high

    def meet(self, other: Span) -> Span:
        return Span(max(self.low, other.low), min(self.high, other.high))

    def within(self, other: Span) -> bool:
        return other.low <= self.low and self.high <= other.high

    def has(self, value: Fraction) -> bool:
        return self.low <= (value, 0) <= self.high


LINE = Span((-math.inf, 1), (math.inf, -1))
POSITIVE, NOT_NEGATIVE = Span((_ZERO, 1), LINE.high), Span((_ZERO, 0), LINE.high)


def single(value: Fraction) -> Span:
    return Span((value, 0), (value, 0))


def of_range(variable: Variable) -> Span:
    low, high = variable.low, variable.high
    return Span(LINE.low if low is None else (low, 0), LINE.high if high is None else (high, 0))


def hull(spans: Sequence[Span]) -> Span:
    return Span(min(span.low for span in spans), max(span.high for span in spans))


def _high_end(value: Value, is_open: int) -> End:
    """An upper end, moved up where that keeps it short."""
    if isinstance(value, float):
        return LINE.high
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > _BITS:
        if value > _HUGE:
            return LINE.high
        if abs(value) * _HUGE < 1:
            value = 1 / _HUGE if value > 0 else _ZERO
        else:
            value = intervals.fraction(intervals.round_up(intervals.rational(max(value, -_HUGE)), _BITS))
    return value, -1 if is_open else 0


def _span(low: Value, low_open: int, high: Value, high_open: int) -> Span:
    mirrored, nudge = _high_end(-low, low_open)
    return Span((-mirrored, -nudge), _high_end(high, high_open))


def negate(a: Span) -> Span:
    return Span((-a.high[0], -a.high[1]), (-a.low[0], -a.low[1]))


def _plus(a: Value, b: Value) -> Value:
    return a if isinstance(a, float) else b if isinstance(b, float) else a + b


def add(a: Span, b: Span) -> Span:
    return _span(_plus(a.low[0], b.low[0]), a.low[1] or b.low[1], _plus(a.high[0], b.high[0]), a.high[1] or b.high[1])


def _times(a: End, b: End) -> tuple[Value, bool]:
    """The product of two ends, and whether it is never reached."""
    if not a[0] or not b[0]:
        return _ZERO, bool(a[1] or b[1]) and (0, 0) not in (a, b)
    if isinstance(a[0], float) or isinstance(b[0], float):
        return math.inf if (a[0] > 0) == (b[0] > 0) else -math.inf, True
    return a[0] * b[0], bool(a[1] or b[1])


def multiply(a: Span, b: Span) -> Span:
    corners = [_times(x, y) for x in a for y in b]
    return _span(*min(corners), *max(corners, key=lambda corner: (corner[0], not corner[1])))


def reciprocal(a: Span) -> Span:
    if a.within(negate(POSITIVE)):
        return negate(reciprocal(negate(a)))
    if not a.within(POSITIVE):
        return LINE
    low = _ZERO if isinstance(a.high[0], float) else 1 / a.high[0]
    return _span(low, a.high[1], 1 / a.low[0] if a.low[0] else math.inf, a.low[1])


def magnitude(a: Span) -> Span:
    return hull([side for side in (a.meet(NOT_NEGATIVE), negate(a).meet(NOT_NEGATIVE)) if not side.empty])


def power(a: Span, exponent: int) -> Span:
    if not exponent:
        return single(Fraction(1))
    if exponent > LOW_DEGREE:
        # In stages, each rounded outwards, since the exact power of a long end could have millions of digits.
        rest = power(power(a, 2), exponent // 2)
        return multiply(rest, a) if exponent % 2 else rest
    low, high = a if exponent % 2 else magnitude(a)
    return _span(low[0] ** exponent, low[1], high[0] ** exponent, high[1])


def root(a: Span, degree: int) -> Span:
    """The roots of a span that has no negative part."""
    low, high = _root(a.low[0], degree)[0], _root(a.high[0], degree)[1]
    return _span(low, a.low[1], high, a.high[1])


def _root(value: Value, degree: int) -> tuple[Value, Value]:
    """The root from below and from above; the two agree if it is rational."""
    if isinstance(value, float):
        return value, value
    scale = value.denominator << 64
    target = fmpz(value.numerator << 64) * fmpz(scale) ** (degree - 1)
    floor = target.root(degree)
    return Fraction(int(floor), scale), Fraction(int(floor) + (floor**degree != target), scale)


def _whole_image(function: Primitive) -> Span:
    """A wave reaches its bounds, and a function that rises on the whole line never does."""
    nudge = int(function.peak is None)
    low = LINE.low if function.least is None else (function.least, nudge)
    return Span(low, LINE.high if function.greatest is None else (function.greatest, -nudge))


def _enclose(function: str, low: Value, high: Value) -> Span:
    if isinstance(low, float) or isinstance(high, float):
        return LINE
    try:
        ends = intervals.image(function, intervals.Interval(intervals.rational(low), intervals.rational(high)))
    except intervals.Undefined:
        return LINE
    return _span(intervals.fraction(ends.low), 0, intervals.fraction(ends.high), 0)


def _real_power(base: Span, exponent: Span) -> Span:
    if base.empty:
        return LINE
    if base.high[0] == 0:
        return single(_ZERO)
    positive = apply("exp", [multiply(exponent, apply("log", [base]))])
    return Span(base.low, positive.high) if base.has(_ZERO) else positive


def _level(end: End) -> End:
    """The floor of the values at an end."""
    value, nudge = end
    return end if isinstance(value, float) else (Fraction(math.ceil(value) - 1 if nudge < 0 else math.floor(value)), 0)


def branches_taken(test: Span) -> list[int]:
    """The places, among the arguments of `if`, of the branches that may be taken."""
    return [1] if test.within(NOT_NEGATIVE) else [2] if test.within(negate(POSITIVE)) else [1, 2]


def is_defined(op: str, args: Sequence[Span]) -> bool:
    """Whether the operation is certain to be inside its domain."""
    if op == "div":
        return not args[1].has(_ZERO)
    match domain_of(op):
        case Domain.NOT_NEGATIVE:
            return args[0].within(NOT_NEGATIVE)
        case Domain.POSITIVE:
            return args[0].within(POSITIVE)
        case Domain.BETWEEN_POLES:
            return apply(op, args) != LINE
    return True


def apply(op: str, args: Sequence[Span]) -> Span:
    a = args[0]
    match op:
        case "add" | "mul":
            return reduce(add if op == "add" else multiply, args)
        case "neg":
            return negate(a)
        case "div":
            return multiply(a, reciprocal(args[1]))
        case "abs":
            return magnitude(a)
        case "min" | "max":
            pick = min if op == "min" else max
            return Span(pick(arg.low for arg in args), pick(arg.high for arg in args))
        case "sqrt":
            return LINE if a.meet(NOT_NEGATIVE).empty else root(a.meet(NOT_NEGATIVE), 2)
        case "floor":
            return Span(_level(a.low), _level(a.high))
        case "if":
            return hull([args[branch] for branch in branches_taken(a)])
        case "pow":
            return _real_power(a.meet(NOT_NEGATIVE), args[1])
    function = PRIMITIVES[op]
    if function.peak is not None or function.domain is Domain.BETWEEN_POLES:
        return _enclose(op, a.low[0], a.high[0]).meet(_whole_image(function))
    # The rest increase, so each end stands alone and the other may be infinite.
    low, high = (_enclose(op, end[0], end[0]) for end in a)
    return Span(low.low, high.high).meet(_whole_image(function))
