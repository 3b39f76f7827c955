"""Expressions as affine forms, and sets as unions and intersections of half-spaces, without any polynomials."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import TypeAlias

from flint import arb, fmpq

from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Power, Var, fold
from opacity_model.trusted.intervals import Undefined, evaluate, rational

Number: TypeAlias = fmpq | arb
"""A constant that is not rational, such as sqrt(2), is a ball. A comparison with a ball is true only if certain."""
Affine = dict[str, Number]
"""The coefficient of each variable, with the constant term under `ONE`. An exact 0 is left out."""
ONE = ""
_UNIT = fmpq(1)
_MOST_PIECES = 256  # Of one expression. A sum of k absolute values has 2^k.


@dataclass(frozen=True)
class Extreme:
    """The largest of the parts, or the least."""

    largest: bool
    parts: tuple[Piecewise, ...]


Piecewise = Affine | Extreme


@dataclass(frozen=True)
class Face:
    """form <= 0, or form < 0 if it is strict."""

    form: Affine
    strict: bool = False


@dataclass(frozen=True)
class Junction:
    """Every part holds, or at least one does."""

    every: bool
    parts: tuple[Region, ...]


Region = Face | Junction | Compare
"""A `Compare` is one that is not piecewise affine."""


def piecewise(roots: Sequence[Expr]) -> list[Piecewise | None]:
    """None for an expression that is not built from affine ones by sums, multiples, `abs`, `min` and `max`."""
    return fold(roots, _combine)


def _combine(node: Expr, args: list[Piecewise | None]) -> Piecewise | None:
    if isinstance(node, Const):
        return {ONE: rational(node.value)} if node.value else {}
    if isinstance(node, Var):
        return {node.name: _UNIT}
    parts = [part for part in args if part is not None]
    if len(parts) < len(args):
        return None
    op = node.op if isinstance(node, Apply) else ""
    if op == "add":
        return _sum(parts)
    if op == "neg":
        return scaled(parts[0], -_UNIT)
    factors = [value for part in parts if (value := _constant(part)) is not None]
    if op == "mul" and len(factors) >= len(parts) - 1:
        varying = next((part for part in parts if _constant(part) is None), {ONE: _UNIT})
        return scaled(varying, reduce(mul, factors or [_UNIT]))
    if op == "div" and (divisor := _constant(parts[1])) is not None and (divisor > 0 or divisor < 0):
        return scaled(parts[0], 1 / divisor)
    if len(factors) == len(parts):
        return _value(node)
    if op == "abs" and (mirror := scaled(parts[0], -_UNIT)) is not None:
        return _limited(Extreme(True, (parts[0], mirror)))
    if op in ("min", "max"):
        return _limited(Extreme(op == "max", tuple(parts)))
    return parts[0] if isinstance(node, Power) and node.exponent == 1 else None


def _constant(part: Piecewise) -> Number | None:
    if isinstance(part, Extreme) or len(part) > (ONE in part):
        return None
    return part.get(ONE, fmpq(0))


def _value(node: Expr) -> Affine | None:
    """A function of constants. It may still mention a variable, as in exp(0*x), and is then given up."""
    try:
        [(low, high)] = evaluate([node], {})
    except (Undefined, KeyError):
        return None
    if low == high:
        return {ONE: low} if low else {}
    return {ONE: arb(low).union(arb(high))}


def scaled(part: Piecewise, factor: Number) -> Piecewise | None:
    if isinstance(factor, fmpq) and not factor:
        return {}
    if not isinstance(part, Extreme):
        return {name: factor if c is _UNIT else c * factor for name, c in part.items()}
    parts = [result for inner in part.parts if (result := scaled(inner, factor)) is not None]
    if len(parts) < len(part.parts) or not (factor > 0 or factor < 0):
        return None
    return Extreme(part.largest == bool(factor > 0), tuple(parts))


def total(forms: Iterable[Affine]) -> Affine:
    result: Affine = {}
    for form in forms:
        for name, c in form.items():
            result[name] = result[name] + c if name in result else c
    return {name: c for name, c in result.items() if not isinstance(c, fmpq) or c}


def _sum(parts: Sequence[Piecewise]) -> Piecewise | None:
    result: Piecewise = total(part for part in parts if not isinstance(part, Extreme))
    for part in parts:
        if isinstance(part, Extreme):
            if _count(result) * _count(part) > _MOST_PIECES:
                return None
            result = _added(result, part)
    return result


def _added(first: Piecewise, second: Piecewise) -> Piecewise:
    if isinstance(first, Extreme):
        return Extreme(first.largest, tuple(_added(part, second) for part in first.parts))
    return _added(second, first) if isinstance(second, Extreme) else total((first, second))


def _count(part: Piecewise) -> int:
    return sum(map(_count, part.parts)) if isinstance(part, Extreme) else 1


def _limited(part: Extreme) -> Extreme | None:
    return part if _count(part) <= _MOST_PIECES else None


def region(condition: Condition) -> Region:
    """The same set."""
    if not isinstance(condition, Compare):
        return Junction(isinstance(condition, And), tuple(map(region, condition.parts)))
    left, right = condition.left, condition.right
    if condition.op == "==":
        return Junction(True, (region(Compare(left, "<=", right)), region(Compare(left, ">=", right))))
    low, high = (left, right) if condition.op in ("<", "<=") else (right, left)
    [excess] = piecewise([Apply("add", (low, Apply("neg", (high,))))])
    return condition if excess is None else _below_zero(excess, condition.op in ("<", ">"))


def _below_zero(excess: Piecewise, strict: bool) -> Region:
    if isinstance(excess, Extreme):
        return Junction(excess.largest, tuple(_below_zero(part, strict) for part in excess.parts))
    return Face(excess, strict)


def conjuncts(whole: Region) -> list[Region]:
    if isinstance(whole, Junction) and (whole.every or len(whole.parts) == 1):
        return [leaf for part in whole.parts for leaf in conjuncts(part)]
    return [whole]
