"""Walks over expression trees that keep the names of parameters and definitions in view."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from opacity_model.conditions import Condition, comparisons
from opacity_model.expressions import Apply, Expr, Named, Power, Var, children


def meaning(node: Expr) -> Expr:
    """The node behind any names."""
    while isinstance(node, Named):
        node = node.body
    return node


def sides_of(conditions: Iterable[Condition]) -> list[Expr]:
    """Both sides of every comparison."""
    return [side for part in conditions for compare in comparisons(part) for side in (compare.left, compare.right)]


def substitute(
    roots: Sequence[Expr], values: Mapping[str, Expr], rename: Callable[[str, Expr], Expr] = lambda _, body: body
) -> list[Expr]:
    """Replace variables, keeping what is shared. A definition that changes becomes `rename(name, new body)`."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            below = [visit(child) for child in children(node)]
            if all(new is old for new, old in zip(below, children(node), strict=True)):
                done[id(node)] = values.get(node.name, node) if isinstance(node, Var) else node
            elif isinstance(node, Apply):
                done[id(node)] = Apply(node.op, tuple(below))
            elif isinstance(node, Power):
                done[id(node)] = Power(below[0], node.exponent)
            elif isinstance(node, Named):
                done[id(node)] = rename(node.name, below[0])
        return done[id(node)]

    return [visit(root) for root in roots]
