"""Functions that are written out in terms of others, so that the search, the provers and the checker never meet them.

Each keeps its call for printing. A function that is continuous is written without `if`, since no slope crosses a jump.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import cast

from opacity_model.conditions import And, Compare, Condition
from opacity_model.errors import ModelError
from opacity_model.expressions import Apply, Const, Expr, Power
from opacity_model.formulas.numbers import exact
from opacity_model.formulas.scope import Scope
from opacity_model.functions import ceiling, nearest
from opacity_model.trees import SAME_AS, Argument, Call

_ZERO, _ONE, _TWO = (Const(Fraction(n)) for n in range(3))
# atan2 changes formula where |y| < -x/8: near enough to its jump that few runs meet the seam, and far enough from it
# that hypot(x, y) + x keeps its digits.
_SEAM = Const(Fraction(8))


def call(scope: Scope, name: str, *args: Argument) -> Expr:
    return scope.checked(Call(name, DERIVED[name][1](scope, *args), args))


def pi(scope: Scope) -> Expr:
    return scope.checked(Call("pi", _quarter_turns(scope, 2)))


def _quarter_turns(scope: Scope, count: int) -> Expr:
    return scope.apply("mul", Const(Fraction(2 * count)), scope.apply("atan", _ONE))


def _minus(scope: Scope, a: Expr, b: Expr) -> Expr:
    if b == _ZERO:
        return a
    return scope.apply("neg", b) if a == _ZERO else scope.apply("add", a, scope.apply("neg", b))


def _where_not_negative(scope: Scope, test: Expr, then: Expr, otherwise: Expr) -> Expr:
    if (value := scope.size(test).value) is not None:
        return then if value >= 0 else otherwise
    return scope.apply("if", test, then, otherwise)


def _if(scope: Scope, condition: Condition, then: Expr, otherwise: Expr) -> Expr:
    """One jump for each comparison, from left to right, so that a later one need be defined only where it counts."""
    if not isinstance(condition, Compare):
        node = then if isinstance(condition, And) else otherwise
        for part in reversed(condition.parts):
            node = _if(scope, part, node, otherwise) if isinstance(condition, And) else _if(scope, part, then, node)
        return node
    left, op, right = condition.left, condition.op, condition.right
    if op == "==":
        return _if(scope, And((Compare(left, ">=", right), Compare(left, "<=", right))), then, otherwise)
    test = _minus(scope, left, right) if op in (">=", "<") else _minus(scope, right, left)
    if op in (">=", "<="):
        return _where_not_negative(scope, test, then, otherwise)
    return _where_not_negative(scope, test, otherwise, then)


def _sign(scope: Scope, x: Expr) -> Expr:
    return _if(scope, Compare(x, "<", _ZERO), Const(Fraction(-1)), _if(scope, Compare(x, ">", _ZERO), _ONE, _ZERO))


def product(scope: Scope, factors: Sequence[Expr]) -> Expr:
    """The product. If it has sign(d) and a factor g(|d|) that is 0 at 0, as drag and flow through a valve do, it is
    continuous, and is written without the jump: sign(d) g(|d|) = g(max(d, 0)) - g(max(-d, 0)).
    """
    whole = scope.apply("mul", *factors)
    signs = (i for i, factor in enumerate(factors) if isinstance(factor, Call) and factor.name == "sign")
    if (place := next(signs, None)) is None:
        return whole
    d = cast(Expr, cast(Call, factors[place]).args[0])
    sides = [scope.apply("max", side, _ZERO) for side in (d, scope.apply("neg", d))]
    rest = [*factors[:place], *factors[place + 1 :]]
    for i, factor in enumerate(rest):
        above, below = (_with_size(scope, factor, d, side) for side in sides)
        if above and below:
            body = scope.apply("mul", *rest[:i], _minus(scope, above, below), *rest[i + 1 :])
            return scope.checked(Call(SAME_AS, body, (whole,)))
    return whole


def _with_size(scope: Scope, node: Expr, d: Expr, size: Expr) -> Expr | None:
    """The node with `size` for |d|, if that is a factor of it, perhaps under roots and powers."""
    if node == Apply("abs", (d,)):
        return size
    if isinstance(node, Power) and node.exponent > 0:
        base = size if node.exponent % 2 == 0 and node.base == d else _with_size(scope, node.base, d, size)
        return base and scope.checked(Power(base, node.exponent))
    if isinstance(node, Apply) and node.op in ("mul", "div", "sqrt", "pow"):
        for i, arg in enumerate(node.args if node.op == "mul" else node.args[:1]):
            if changed := _with_size(scope, arg, d, size):
                return scope.apply(node.op, *node.args[:i], changed, *node.args[i + 1 :])
    return None


def _clip(scope: Scope, x: Expr, low: Expr, high: Expr) -> Expr:
    if (scope.size(_minus(scope, high, low)).value or 0) < 0:
        raise ModelError("the bounds are reversed. Write clip(x, low, high).")
    return scope.apply("min", scope.apply("max", x, low), high)


def _interp(scope: Scope, x: Expr, xs: tuple[Expr, ...], ys: tuple[Expr, ...]) -> Expr:
    """The first value, plus a ramp from each point by as much as the slope changes there."""
    if len(xs) != len(ys) or len(xs) < 2:
        raise ModelError(f"interp takes two lists of one length, at least 2. These have {len(xs)} and {len(ys)}.")
    knots = [scope.size(knot).value for knot in xs]
    places = [knot for knot in knots if knot is not None]
    if len(places) < len(knots):
        raise ModelError("the first list of interp must hold rational constants. Write them as decimals.")
    if any(a >= b for a, b in pairwise(places)):
        raise ModelError("the first list of interp must rise from each point to the next. For a jump, use if(...).")

    def folded(node: Expr) -> Expr:
        value = scope.size(node).value
        return node if value is None else Const(exact(value))

    slopes = [
        folded(scope.apply("div", _minus(scope, high, low), Const(right - left)))
        for (left, right), (low, high) in zip(pairwise(places), pairwise(ys), strict=True)
    ]
    terms = [ys[0]]
    for place, (before, after) in zip(places, pairwise([_ZERO, *slopes, _ZERO]), strict=True):
        if (bend := folded(_minus(scope, after, before))) != _ZERO:
            terms.append(scope.apply("mul", bend, scope.apply("max", _minus(scope, x, Const(place)), _ZERO)))
    return scope.apply("add", *terms)


def _half_angle(scope: Scope, above: Expr, *below: Expr) -> Expr:
    return scope.apply("mul", _TWO, scope.apply("atan", scope.apply("div", above, scope.apply("add", *below))))


def _asin(scope: Scope, x: Expr) -> Expr:
    return _half_angle(scope, x, _ONE, scope.apply("sqrt", _minus(scope, _ONE, scope.power(x, _TWO))))


def _acos(scope: Scope, x: Expr) -> Expr:
    return _minus(scope, _quarter_turns(scope, 1), _asin(scope, x))


def _hypot(scope: Scope, x: Expr, y: Expr) -> Expr:
    return scope.apply("sqrt", scope.apply("add", scope.power(x, _TWO), scope.power(y, _TWO)))


def _atan2(scope: Scope, y: Expr, x: Expr) -> Expr:
    """In (-pi, pi], and 0 at the origin."""
    with scope.branch():
        ahead = _half_angle(scope, y, _hypot(scope, x, y), x)
        half_turn = _if(scope, Compare(y, ">=", _ZERO), _quarter_turns(scope, 2), _quarter_turns(scope, -2))
        behind = scope.apply("add", scope.apply("atan", scope.apply("div", y, x)), half_turn)
    clearance = scope.apply("add", x, scope.apply("mul", _SEAM, scope.apply("abs", y)))
    return _if(scope, Compare(clearance, ">", _ZERO), ahead, _if(scope, Compare(x, "<", _ZERO), behind, _ZERO))


def _sinh(scope: Scope, x: Expr) -> Expr:
    return scope.apply("div", _minus(scope, scope.apply("exp", x), scope.apply("exp", scope.apply("neg", x))), _TWO)


def _cosh(scope: Scope, x: Expr) -> Expr:
    both = scope.apply("add", scope.apply("exp", x), scope.apply("exp", scope.apply("neg", x)))
    return scope.apply("div", both, _TWO)


def _log10(scope: Scope, x: Expr) -> Expr:
    return scope.apply("div", scope.apply("log", x), scope.apply("log", Const(Fraction(10))))


def _mod(scope: Scope, x: Expr, period: Expr) -> Expr:
    """It has the sign of the period."""
    return _minus(scope, x, scope.apply("mul", period, scope.apply("floor", scope.apply("div", x, period))))


def remainder(scope: Scope, x: Expr, period: Expr) -> Expr:
    """x % period. It is printed as it was written, since `mod` may be the name of a variable."""
    return scope.checked(Call("%", _mod(scope, x, period), (x, period)))


DERIVED: dict[str, tuple[tuple[str, ...], Callable[..., Expr]]] = {
    "if": (("condition", "a", "b"), _if),
    "sign": (("x",), _sign),
    "clip": (("x", "low", "high"), _clip),
    "interp": (("x", "[x1, x2, ...]", "[y1, y2, ...]"), _interp),
    "asin": (("x",), _asin),
    "acos": (("x",), _acos),
    "atan2": (("y", "x"), _atan2),
    "sinh": (("x",), _sinh),
    "cosh": (("x",), _cosh),
    "log10": (("x",), _log10),
    "hypot": (("x", "y"), _hypot),
    "floor": (("x",), lambda scope, x: scope.apply("floor", x)),
    "ceil": (("x",), lambda scope, x: ceiling(x)),
    "round": (("x",), lambda scope, x: nearest(x)),
    "mod": (("x", "period"), _mod),
}
"""Each function's arguments as a message shows them, and what writes it out."""
