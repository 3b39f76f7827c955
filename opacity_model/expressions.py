"""Expressions as exact trees. Subtrees may be shared, so walk them with `fold`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar


@dataclass(frozen=True)
class Const:
    """An exact number."""

    value: Fraction


@dataclass(frozen=True)
class Var:
    """A state or an input."""

    name: str


@dataclass(frozen=True, eq=False)
class Named:
    """A use of a parameter or a definition. It means `body`; the name is kept for printing."""

    name: str
    body: Expr

    # Names are how subtrees come to be shared, so a plain comparison could take exponential time.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Named) and same([self], [other])

    def __hash__(self) -> int:
        return hash(self.name)


@dataclass(frozen=True)
class Power:
    """`base` to a whole exponent that is at least 0."""

    base: Expr
    exponent: int


@dataclass(frozen=True)
class Apply:
    """`add`, `mul`, `min`, `max` of two or more arguments; `div` of two; `neg` or another function of one.

    `if` of (t, a, b) is a where t >= 0 and b where t < 0. A branch need be defined only where it is taken.
    `floor` of a is the greatest whole number that is at most a. It and `if` are the only operations that jump.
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


def walk(roots: Sequence[Expr], below: Callable[[Expr], Iterable[Expr]] = children) -> Iterator[Expr]:
    """Each distinct node once, after those `below` it, from left to right.

    It does not recurse, since the stages of a sampled model may be thousands deep.
    """
    seen: set[int] = set()
    path: list[Expr] = []
    waiting = [iter(roots)]
    while waiting:
        for node in waiting[-1]:
            if id(node) not in seen:
                seen.add(id(node))
                if parts := below(node):
                    path.append(node)
                    waiting.append(iter(parts))
                    break
                yield node
        else:
            waiting.pop()
            if path:
                yield path.pop()


def fold(roots: Sequence[Expr], combine: Callable[[Expr, list[T]], T]) -> list[T]:
    """The value of each root, where `combine(node, values of its children)` runs once for each distinct node.

    A `Named` node takes its body's value, so `combine` never sees one.
    """
    done: dict[int, T] = {}
    for node in walk(roots):
        values = [done[id(child)] for child in children(node)]
        done[id(node)] = values[0] if isinstance(node, Named) else combine(node, values)
    return [done[id(root)] for root in roots]


def same(firsts: Sequence[Expr], seconds: Sequence[Expr]) -> bool:
    """Whether the trees are equal, one for one. What they share is compared once."""
    if len(firsts) != len(seconds):
        return False
    waiting, seen = list(zip(firsts, seconds, strict=True)), set()
    while waiting:
        a, b = waiting.pop()
        if a is not b and (id(a), id(b)) not in seen:
            seen.add((id(a), id(b)))
            labels = ("value", "name", "exponent", "op")
            if type(a) is not type(b) or any(getattr(a, key, None) != getattr(b, key, None) for key in labels):
                return False
            if len(children(a)) != len(children(b)):
                return False
            waiting.extend(zip(children(a), children(b), strict=True))
    return True


def variables(roots: Sequence[Expr]) -> list[frozenset[str]]:
    """The states and inputs that each root mentions."""

    def combine(node: Expr, below: list[frozenset[str]]) -> frozenset[str]:
        return frozenset([node.name]) if isinstance(node, Var) else frozenset().union(*below)

    return fold(roots, combine)


def mentioned(roots: Iterable[Expr]) -> set[str]:
    """The states and inputs that any root mentions."""
    return {node.name for node in walk([*roots]) if isinstance(node, Var)}
