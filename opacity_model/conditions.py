"""Sets as conditions: comparisons joined by `and` and `or`, with every `not` pushed into the comparisons."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from opacity_model.expressions import Apply, Expr


@dataclass(frozen=True)
class Compare:
    """`left op right`, where `op` is one of `<`, `<=`, `==`, `>=`, `>`."""

    left: Expr
    op: str
    right: Expr

    def mirrored(self) -> Compare:
        """The same comparison with its sides swapped."""
        return Compare(self.right, self.op.translate(_MIRROR), self.left)


@dataclass(frozen=True)
class And:
    """Every part holds. With no parts it is true."""

    parts: tuple[Condition, ...]


@dataclass(frozen=True)
class Or:
    """Some part holds. With no parts it is false."""

    parts: tuple[Condition, ...]


Condition = Compare | And | Or
EVERYWHERE = And(())
_MIRROR = str.maketrans("<>", "><")
_OPPOSITE = {"<": ">=", "<=": ">", ">=": "<", ">": "<="}


def complement(condition: Condition) -> Condition:
    if isinstance(condition, And):
        return Or(tuple(map(complement, condition.parts)))
    if isinstance(condition, Or):
        return And(tuple(map(complement, condition.parts)))
    left, right = condition.left, condition.right
    if condition.op == "==":
        return Or((Compare(left, "<", right), Compare(left, ">", right)))
    return Compare(left, _OPPOSITE[condition.op], right)


def comparisons(condition: Condition) -> Iterator[Compare]:
    if isinstance(condition, Compare):
        yield condition
    else:
        for part in condition.parts:
            yield from comparisons(part)


def conjuncts(condition: Condition) -> list[Condition]:
    """The conditions that must all hold, with every `and` among them taken apart."""
    return [one for part in condition.parts for one in conjuncts(part)] if isinstance(condition, And) else [condition]


def difference(compare: Compare) -> Expr:
    """An expression that is at most 0 where the comparison holds, and just 0 for an equation."""
    small, large = (compare.right, compare.left) if ">" in compare.op else (compare.left, compare.right)
    return Apply("add", (small, Apply("neg", (large,))))
