"""Expressions as exact trees. Subtrees may be shared, so walk them with `fold`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar

FUNCTIONS = ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "abs", "min", "max")


@dataclass(frozen=True)
class Const:
    """An exact number."""

    value: Fraction


@dataclass(frozen=True)
class Var:
    """A state or an input."""

    name: str


@dataclass(frozen=True)
class Named:
    """A use of a parameter or a definition. It means `body`; the name is kept for printing."""

    name: str
    body: Expr


@dataclass(frozen=True)
class Power:
    """`base` to a whole exponent that is at least 0."""

    base: Expr
    exponent: int


@dataclass(frozen=True)
class Apply:
    """`add`, `mul`, `min`, `max` of two or more arguments; `div` of two; `neg` or another function of one.

    `if` of (t, a, b) is a where t >= 0 and b where t < 0. A branch need be defined only where it is taken.
    `pow` of (a, p) is a^p for a >= 0, where p is a `Const` above 0.
    """

    op: str
    args: tuple[Expr, ...]


Expr = Const | Var | Named | Power | Apply
T = TypeVar("T")


def children(node: Expr) -> tuple[Expr, ...]:
    if isinstance(node, Apply):
        return node.args
    if isinstance(node, Power):
        return (node.base,)
    return (node.body,) if isinstance(node, Named) else ()


def fold(roots: Sequence[Expr], combine: Callable[[Expr, list[T]], T]) -> list[T]:
    """The value of each root, where `combine(node, values of its children)` runs once for each distinct node.

    A `Named` node takes its body's value, so `combine` never sees one.
    """
    done: dict[int, T] = {}

    def visit(node: Expr) -> T:
        if (key := id(node)) not in done:
            values = [*map(visit, children(node))]
            done[key] = values[0] if isinstance(node, Named) else combine(node, values)
        return done[key]

    return [visit(root) for root in roots]


def variables(roots: Sequence[Expr]) -> list[frozenset[str]]:
    """The states and inputs that each root mentions."""

    def combine(node: Expr, below: list[frozenset[str]]) -> frozenset[str]:
        return frozenset([node.name]) if isinstance(node, Var) else frozenset().union(*below)

    return fold(roots, combine)
