"""Expressions as affine forms, or as the largest or least of several, with exact coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import mul
from typing import TypeAlias

from flint import arb, fmpq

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


def _enclosed(node: Expr) -> Number | None:
    """A function of constants. It may still mention a variable, as in exp(0*x), and is then given up."""
    try:
        [(low, high)] = evaluate([node], {})
    except (Undefined, KeyError):
        return None
    return low if low == high else arb(low).union(arb(high))


def piecewise(roots: Sequence[Expr], value_of: Callable[[Expr], Number | None] = _enclosed) -> list[Piecewise | None]:
    """None for an expression that is not built from affine ones by sums, multiples, `abs`, `min` and `max`.

    `value_of` is asked for each function of constants, such as sqrt(2).
    """
    rows = [matrix_row(root) for root in roots]
    rest = [root for root, row in zip(roots, rows, strict=True) if row is None]
    folded = iter(fold(rest, partial(_combine, value_of)))
    return [next(folded) if row is None else row for row in rows]


def matrix_row(root: Expr) -> Affine | None:
    """The form of a plain sum such as 2*x - 3*z + u. A dense matrix has too many terms to fold them node by node."""
    row: Affine = {}
    for term in root.args if isinstance(root, Apply) and root.op == "add" else (root,):
        factor = _UNIT
        if isinstance(term, Apply) and term.op == "neg":
            factor, term = -factor, term.args[0]
        if isinstance(term, Apply) and term.op == "mul" and len(term.args) == 2 and isinstance(term.args[0], Const):
            factor, term = factor * rational(term.args[0].value), term.args[1]
        if isinstance(term, Const):
            name, factor = ONE, factor * rational(term.value)
        elif isinstance(term, Var):
            name = term.name
        else:
            return None
        if name in row:
            return None
        if factor:
            row[name] = factor
    return row


def _combine(value_of: Callable[[Expr], Number | None], node: Expr, args: list[Piecewise | None]) -> Piecewise | None:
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
        return None if (value := value_of(node)) is None else total([{ONE: value}])
    if op == "abs" and (mirror := scaled(parts[0], -_UNIT)) is not None:
        return _limited(Extreme(True, (parts[0], mirror)))
    if op in ("min", "max"):
        return _limited(Extreme(op == "max", tuple(parts)))
    return parts[0] if isinstance(node, Power) and node.exponent == 1 else None


def _constant(part: Piecewise) -> Number | None:
    if isinstance(part, Extreme) or len(part) > (ONE in part):
        return None
    return part.get(ONE, fmpq(0))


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
