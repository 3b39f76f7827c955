"""What is known of each primitive function. The checker relies on every entry.

A function has the same name here as in C, NumPy, sympy and Arb, and each of those is asked for it by that name.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from fractions import Fraction

from opacity_model.expressions import Apply, Const, Expr, Power


class Domain(Enum):
    LINE = "every x"
    NOT_NEGATIVE = "x >= 0"
    POSITIVE = "x > 0"
    BETWEEN_POLES = "cos(x) != 0"


@dataclass(frozen=True)
class Primitive:
    """A function y = f(x) that is continuous on its domain, and smooth inside it."""

    domain: Domain
    slope: Callable[[Expr, Expr], Expr]
    """f'(x), from x and y."""
    peak: int | None
    """For a wave between -1 and 1 of period 2 pi, where it peaks, in quarter turns: 0 or 1.

    With None, the function must rise strictly on each interval of its domain.
    """
    parity: int | None = None
    """f(-x) is this times f(x)."""
    least: Fraction | None = None
    greatest: Fraction | None = None
    """Bounds on y, for a function on the whole line."""
    slopes: tuple[int, int] | None = None
    """Bounds on f', likewise."""


_ONE, _HALF = Const(Fraction(1)), Const(Fraction(1, 2))
_UNIT = Fraction(1)
_RIGHT_ANGLE = Fraction(1571, 1000)  # Rounded up.


def _call(op: str, *args: Expr) -> Expr:
    return Apply(op, args)


PRIMITIVES = {
    "sin": Primitive(
        Domain.LINE, lambda x, y: _call("cos", x), peak=1, parity=-1, least=-_UNIT, greatest=_UNIT, slopes=(-1, 1)
    ),
    "cos": Primitive(
        Domain.LINE,
        lambda x, y: _call("neg", _call("sin", x)),
        peak=0, parity=1, least=-_UNIT, greatest=_UNIT, slopes=(-1, 1),
    ),
    "tan": Primitive(Domain.BETWEEN_POLES, lambda x, y: _call("add", _ONE, Power(y, 2)), peak=None, parity=-1),
    "atan": Primitive(
        Domain.LINE,
        lambda x, y: _call("div", _ONE, _call("add", _ONE, Power(x, 2))),
        peak=None, parity=-1, least=-_RIGHT_ANGLE, greatest=_RIGHT_ANGLE, slopes=(0, 1),
    ),
    "tanh": Primitive(
        Domain.LINE,
        lambda x, y: _call("add", _ONE, _call("neg", Power(y, 2))),
        peak=None, parity=-1, least=-_UNIT, greatest=_UNIT, slopes=(0, 1),
    ),
    "exp": Primitive(Domain.LINE, lambda x, y: y, peak=None, least=Fraction(0)),
    "log": Primitive(Domain.POSITIVE, lambda x, y: _call("div", _ONE, x), peak=None),
    "sqrt": Primitive(Domain.NOT_NEGATIVE, lambda x, y: _call("div", _HALF, y), peak=None),
}  # fmt: skip
FUNCTIONS = (*PRIMITIVES, "abs", "min", "max")
"""All that an expression can call."""
REMAINDERS = ("mod", "%")
"""The names of a call whose `floor` counts whole periods, where any other stands for a value that is rounded."""


def ceiling(x: Expr) -> Expr:
    return _call("neg", _call("floor", _call("neg", x)))


def nearest(x: Expr) -> Expr:
    """The nearest whole number, and at a half the even one: floor(x/2 + 1/4) + ceil(x/2 - 1/4)."""
    above, below = (_call("add", _call("mul", _HALF, x), Const(Fraction(side, 4))) for side in (1, -1))
    return _call("add", _call("floor", above), ceiling(below))


def domain_of(op: str) -> Domain:
    """Where the first argument of an operation must lie."""
    if op in PRIMITIVES:
        return PRIMITIVES[op].domain
    return Domain.NOT_NEGATIVE if op == "pow" else Domain.LINE
