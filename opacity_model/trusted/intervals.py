"""Rigorous arithmetic on intervals with rational ends. Transcendental values come from Arb's balls.

Short numbers stay exact, so a run that touches the edge of a set is still known to be inside it.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache, reduce
from typing import NamedTuple

from flint import arb, ctx, fmpq

from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Named, Power, Var, children, fold, walk
from opacity_model.functions import PRIMITIVES, Domain
from opacity_model.trusted.metering import spend

BITS = 128
_LARGEST_EXPONENT = 100_000  # Of 2. Beyond it a value counts as an overflow, which keeps the rationals short.
ZERO, ONE = fmpq(0), fmpq(1)
_PRECISION = threading.RLock()  # Arb has one working precision for all threads.
if hasattr(os, "register_at_fork"):  # A child must not inherit the lock from a thread that it does not have.
    os.register_at_fork(
        before=_PRECISION.acquire, after_in_parent=_PRECISION.release, after_in_child=_PRECISION.release
    )


class Undefined(ArithmeticError):
    """A function may be outside its domain on the interval, or its value overflows."""


class Interval(NamedTuple):
    low: fmpq
    high: fmpq


@contextmanager
def working_precision(bits: int) -> Iterator[None]:
    with _PRECISION, ctx.workprec(bits):
        yield


def rational(value: Fraction | int | float) -> fmpq:
    """The same number, exactly."""
    return fmpq(*value.as_integer_ratio())


def fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def point(value: Fraction | int) -> Interval:
    exact = rational(value)
    return Interval(exact, exact)


def round_up(value: fmpq, bits: int) -> fmpq:
    """`value` if it is short, or else the next number above it with about `bits` binary digits."""
    if value.height_bits() <= bits:
        return value
    shift = bits - (value.p.bit_length() - value.q.bit_length())
    if shift < -_LARGEST_EXPONENT:
        raise Undefined("overflow")
    unit = fmpq(2) ** -min(shift, _LARGEST_EXPONENT)
    return (value / unit).ceil() * unit


def widen(value: Interval, bits: int) -> Interval:
    if value.low.height_bits() <= bits >= value.high.height_bits():
        return value
    return Interval(-round_up(-value.low, bits), round_up(value.high, bits))


def hull(*values: Interval) -> Interval:
    return Interval(min(value.low for value in values), max(value.high for value in values))


def add(a: Interval, b: Interval) -> Interval:
    spend(2, a, b)
    return Interval(a.low + b.low, a.high + b.high)


def negate(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def multiply(a: Interval, b: Interval) -> Interval:
    spend(4, a, b)
    if a.low == a.high and b.low == b.high:
        return Interval(product := a.low * b.low, product)
    products = (a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
    return Interval(min(products), max(products))


def power(a: Interval, exponent: int) -> Interval:
    spend(2, a, power=exponent)
    ends = [a.low**exponent, a.high**exponent]
    if exponent > 0 and a.low < 0 < a.high:
        ends.append(ZERO)
    return Interval(min(ends), max(ends))


def _from_ball(ball: arb) -> Interval:
    if not ball.is_finite():
        raise Undefined("not finite")
    ends = []
    for mantissa, exponent in (ball.mid().man_exp(), ball.rad().man_exp()):
        if abs(exponent) > _LARGEST_EXPONENT:
            raise Undefined("overflow")
        ends.append(fmpq(mantissa) * fmpq(2) ** int(exponent))
    return Interval(ends[0] - ends[1], ends[0] + ends[1])


def _at(function: str, x: fmpq, bits: int) -> Interval:
    if function == "sqrt":
        root = fmpq(x.p.isqrt(), x.q.isqrt())
        if root * root == x:
            return Interval(root, root)
    if function == "exp" and x < -_LARGEST_EXPONENT // 4:
        return Interval(ZERO, fmpq(2) ** (-_LARGEST_EXPONENT // 4))
    spend(bits // 8)
    spend(4, [x])
    return _by_arb(function, int(x.p), int(x.q), bits)


@lru_cache(maxsize=256)  # The goals of one obligation ask for the same few ends again and again.
def _by_arb(function: str, numerator: int, denominator: int, bits: int) -> Interval:
    with working_precision(bits):
        return _from_ball(getattr(arb(fmpq(numerator, denominator)), function)())


def _quarter_turns(a: Interval, bits: int) -> set[int]:
    """The k modulo 4 for which k pi/2 may lie in the interval."""
    with working_precision(bits):
        turns = multiply(a, _from_ball(2 / arb.pi()))
    first, last = int(turns.low.ceil()), int(turns.high.floor())
    return {k % 4 for k in range(first, min(last, first + 3) + 1)}


def image(function: str, a: Interval, bits: int = BITS) -> Interval:
    """An interval that holds function(x) for every x in `a`. `recip` is 1/x, and `ramp` is max(x, 0)."""
    if function == "ramp":
        return Interval(max(a.low, ZERO), max(a.high, ZERO))
    if function == "abs":
        return Interval(max(a.low, -a.high, ZERO), max(-a.low, a.high))
    if function == "floor":
        return Interval(fmpq(a.low.floor()), fmpq(a.high.floor()))
    if function == "recip":
        if a.low <= 0 <= a.high:
            raise Undefined("division by zero")
        return Interval(1 / a.high, 1 / a.low)
    if (known := PRIMITIVES.get(function)) is None:
        raise Undefined(f"nothing is known of {function}")
    if (known.domain is Domain.NOT_NEGATIVE and a.low < 0) or (known.domain is Domain.POSITIVE and a.low <= 0):
        raise Undefined(f"{function} outside its domain")
    if known.domain is Domain.BETWEEN_POLES and _quarter_turns(a, bits) & {1, 3}:
        raise Undefined(f"{function} at a pole")
    # The function is monotone, but for the peaks and troughs of a wave.
    low, high = hull(*(_at(function, end, bits) for end in (a[:1] if a.low == a.high else a)))
    if known.peak is not None:
        turns = _quarter_turns(a, bits)
        low, high = -ONE if known.peak + 2 in turns else low, ONE if known.peak in turns else high
    return Interval(
        low if known.least is None else max(low, rational(known.least)),
        high if known.greatest is None else min(high, rational(known.greatest)),
    )


def slopes(function: str, a: Interval, bits: int = BITS) -> Interval:
    """An interval that holds (function(x) - function(z))/(x - z) for all distinct x and z in `a`."""
    value = image(function, a, bits)
    if function == "ramp":
        return Interval(ONE if a.low >= 0 else ZERO, ONE if a.low >= 0 or a.high > 0 else ZERO)
    if function == "recip":
        return negate(power(value, 2))
    if function not in PRIMITIVES:
        raise Undefined(f"no slope for {function}")

    def unrounded(node: Expr, args: list[Interval]) -> Interval:
        """Proofs use the ends of a slope as exact numbers, so they must not move as `evaluate` would move them."""
        match node:
            case Const(number):
                return point(number)
            case Var(name):
                return a if name == "x" else value
            case Power(_, exponent):
                return power(args[0], exponent)
            case Apply("add"):
                return reduce(add, args)
            case Apply("div", (Const(), _)):
                return Interval(*sorted(args[0].low * end for end in image("recip", args[1])))
        return _apply(getattr(node, "op", ""), args, bits)

    return fold([PRIMITIVES[function].slope(Var("x"), Var("y"))], unrounded)[0]


def real_power(a: Interval, exponent: Fraction, bits: int = BITS) -> Interval:
    """An interval that holds x^exponent for every x in `a`, where the exponent is above 0. It rises with x."""
    if a.low < 0 or exponent <= 0:
        raise Undefined("a power outside its domain")

    def at(x: fmpq) -> Interval:
        if x == 0:
            return Interval(ZERO, ZERO)
        return image("exp", multiply(point(exponent), image("log", Interval(x, x), bits)), bits)

    return Interval(at(a.low).low, at(a.high).high)


def evaluate(roots: Sequence[Expr], values: Mapping[str, Interval], bits: int = BITS) -> list[Interval]:
    """An interval for each expression. Raises `Undefined`.

    A branch of `if` is evaluated only if it may be taken, and must then be defined on all of the intervals.
    """
    done: dict[int, Interval] = {}

    def taken(jump: Apply) -> tuple[Expr, ...]:
        test, then, otherwise = jump.args
        low, high = done[id(test)]
        return (then,) if low >= 0 else (otherwise,) if high < 0 else (then, otherwise)

    def test_then_branches(jump: Apply) -> Iterator[Expr]:
        yield jump.args[0]
        yield from taken(jump)

    def needed(node: Expr) -> Iterable[Expr]:
        return test_then_branches(node) if isinstance(node, Apply) and node.op == "if" else children(node)

    for node in walk(roots, needed):
        if isinstance(node, Const):
            value = point(node.value)
        elif isinstance(node, Var):
            value = values[node.name]
        elif isinstance(node, Named):
            value = done[id(node.body)]
        elif isinstance(node, Power):
            value = widen(power(done[id(node.base)], node.exponent), bits)
        elif node.op == "if":
            value = hull(*(done[id(branch)] for branch in taken(node)))
        else:
            value = _apply(node.op, [done[id(arg)] for arg in node.args], bits)
        done[id(node)] = value
    return [done[id(root)] for root in roots]


def _apply(op: str, args: list[Interval], bits: int) -> Interval:
    match op:
        case "add" | "mul":
            return widen(reduce(add if op == "add" else multiply, args), bits)
        case "neg":
            return negate(args[0])
        case "div":
            return widen(multiply(args[0], image("recip", args[1])), bits)
        case "min" | "max":
            pick = min if op == "min" else max
            return Interval(pick(a.low for a in args), pick(a.high for a in args))
        case "pow":
            if args[1].low != args[1].high:
                raise Undefined("an exponent that is not a number")
            return real_power(args[0], fraction(args[1].low), bits)
    return image(op, args[0], bits)


def holds(condition: Condition, values: Mapping[str, Interval], bits: int = BITS) -> bool:
    """Whether the condition is certain to hold at every point of the intervals."""
    if not isinstance(condition, Compare):
        join = all if isinstance(condition, And) else any
        return join(holds(part, values, bits) for part in condition.parts)
    if isinstance(condition.left, Var) and isinstance(condition.right, Const):
        # Nearly every comparison is the end of a range, and a long run checks each one at every step.
        left, right = values[condition.left.name], point(condition.right.value)
    else:
        try:
            left, right = evaluate((condition.left, condition.right), values, bits)
        except Undefined:
            return False
    if condition.op in (">", ">="):
        left, right = right, left
    if condition.op == "==":
        return bool(left.low == left.high == right.low == right.high)
    return bool(left.high < right.low if condition.op in ("<", ">") else left.high <= right.low)
