"""Walks over expression trees that keep the names of parameters and definitions in view."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from opacity_model.conditions import And, Compare, Condition, Or, comparisons
from opacity_model.expressions import Apply, Expr, Named, Power, Var, children

Argument = Expr | Condition | tuple[Expr, ...]


@dataclass(frozen=True)
class Call(Named):
    """`name(args)`, or with no arguments a constant such as pi. It means `body`; the call is kept for printing."""

    args: tuple[Argument, ...] = field(default=(), compare=False, repr=False)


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
            elif isinstance(node, Call):
                done[id(node)] = Call(node.name, below[0], tuple(map(visit_argument, node.args)))
            elif isinstance(node, Named):
                done[id(node)] = rename(node.name, below[0])
        return done[id(node)]

    def visit_argument(argument: Argument) -> Argument:
        if isinstance(argument, Compare | And | Or):
            return _with_sides(argument, visit)
        return tuple(map(visit, argument)) if isinstance(argument, tuple) else visit(argument)

    return [visit(root) for root in roots]


def substitute_in(condition: Condition, values: Mapping[str, Expr]) -> Condition:
    """Replace variables in a condition. A definition that changes keeps its name."""
    if not values:
        return condition
    sides = iter(substitute(sides_of([condition]), values, Named))
    return _with_sides(condition, lambda _: next(sides))


def _with_sides(condition: Condition, change: Callable[[Expr], Expr]) -> Condition:
    if isinstance(condition, Compare):
        return Compare(change(condition.left), condition.op, change(condition.right))
    return type(condition)(tuple(_with_sides(part, change) for part in condition.parts))
