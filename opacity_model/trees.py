"""Walks over expression trees that keep the names of parameters and definitions in view."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from opacity_model.conditions import And, Compare, Condition, Or, comparisons
from opacity_model.expressions import Apply, Expr, Named, Power, Var, children, walk

Argument = Expr | Condition | tuple[Expr, ...]
SAME_AS = "="
"""The name of a call that is printed as its one argument, of which its body is another form."""
DELAY = "delay"
"""The name of a call whose body is a state, and whose arguments are about an earlier step."""


@dataclass(frozen=True, eq=False)
class Call(Named):
    """`name(args)`, or with no arguments a constant such as pi. It means `body`; the call is kept for printing."""

    args: tuple[Argument, ...] = field(default=(), repr=False)


def meaning(node: Expr) -> Expr:
    """The node behind any names."""
    while isinstance(node, Named):
        node = node.body
    return node


def is_delay(node: Expr) -> bool:
    return isinstance(node, Call) and node.name == DELAY


def sides_of(conditions: Iterable[Condition]) -> list[Expr]:
    """Both sides of every comparison."""
    return [side for part in conditions for compare in comparisons(part) for side in (compare.left, compare.right)]


def substitute(
    roots: Sequence[Expr], values: Mapping[str, Expr], rename: Callable[[str, Expr], Expr] = lambda _, body: body
) -> list[Expr]:
    """Replace variables or definitions, keeping what is shared. One that changes becomes `rename(name, new body)`."""
    done: dict[int, Expr] = {}

    def is_replaced(node: Expr) -> bool:
        return isinstance(node, Var | Named) and not isinstance(node, Call) and node.name in values

    def parts(node: Expr) -> Sequence[Expr]:
        return () if is_replaced(node) else children(node) if is_delay(node) else as_printed(node)

    def changed(node: Expr) -> Expr:
        return done[id(node)]

    def changed_argument(argument: Argument) -> Argument:
        if isinstance(argument, Compare | And | Or):
            return _with_sides(argument, changed)
        return tuple(map(changed, argument)) if isinstance(argument, tuple) else changed(argument)

    for node in walk(roots, parts):
        below = [*map(changed, parts(node))]
        if isinstance(node, Var | Named) and is_replaced(node):
            done[id(node)] = values[node.name]
        elif all(changed(part) is part for part in parts(node)):
            done[id(node)] = node
        elif is_delay(node):
            done[id(node)] = below[0]
        elif isinstance(node, Apply):
            done[id(node)] = Apply(node.op, tuple(below))
        elif isinstance(node, Power):
            done[id(node)] = Power(below[0], node.exponent)
        elif isinstance(node, Call):
            done[id(node)] = Call(node.name, below[0], tuple(map(changed_argument, node.args)))
        elif isinstance(node, Named):
            done[id(node)] = rename(node.name, below[0])
    return [*map(changed, roots)]


def as_printed(node: Expr) -> Sequence[Expr]:
    """The children, and after the body of a call, its arguments."""
    if not isinstance(node, Call):
        return children(node)
    parts = [node.body]
    for argument in node.args:
        if isinstance(argument, Compare | And | Or):
            parts += sides_of([argument])
        else:
            parts += argument if isinstance(argument, tuple) else [argument]
    return parts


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
