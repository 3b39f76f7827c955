"""Expressions as exact linear sums of nodes. A node is a variable or one operation that is not linear.

Gathering the linear parts lets x - x cancel, and makes x + (u - x)/2 a mean of x and u, which keeps to their range.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

from certify.checker.tubes.tables import End, Table, weighted_sum
from opacity_model.expressions import Apply, Const, Expr, Power, Var, fold
from opacity_model.functions import PRIMITIVES
from opacity_model.trusted.metering import spend

_ONE = Fraction(1)
Span = tuple[End, End]


@dataclass(frozen=True)
class Sum:
    constant: Fraction = Fraction(0)
    terms: tuple[tuple[int, Fraction], ...] = ()
    """The number of a node, and its weight. A weight of 0 stays, since the node must still be defined."""


@dataclass(frozen=True)
class Node:
    op: str
    """`var`, `table`, `mul`, `div`, `if`, `recip`, `power` (whole), `pow` (real), or a primitive function."""
    args: tuple[Sum, ...] = ()
    """For `div` of a and b, they are a, b and 1/b."""
    detail: str | Table | Fraction | None = None
    """A variable's name, a table, or an exponent."""


def total(parts: Iterable[tuple[Fraction, Sum]]) -> Sum:
    constant, terms = Fraction(0), dict[int, Fraction]()
    for weight, part in parts:
        spend(10 * (1 + len(part.terms)))
        constant += weight * part.constant
        for node, own in part.terms:
            terms[node] = terms.get(node, 0) + weight * own
    return Sum(constant, tuple(sorted(terms.items())))


class Circuit:
    """`roots` are the expressions, and `nodes` those that they need, each after its arguments."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self._numbers: dict[Node, int] = {}
        self._all: list[Node] = []
        self.roots = fold(roots, self._sum_of)
        needed = {number for root in self.roots for number, _ in root.terms}
        for number in reversed(range(len(self._all))):
            if number in needed:
                needed.update(other for arg in self._all[number].args for other, _ in arg.terms)
        self.nodes = {number: self._all[number] for number in sorted(needed)}

    @property
    def size(self) -> int:
        """Its nodes, the terms of its sums and the knots of its tables, with each of which the work of a step grows."""
        nodes = self.nodes.values()
        sums = [*self.roots, *(arg for node in nodes for arg in node.args)]
        knots = sum(len(node.detail.bends) for node in nodes if isinstance(node.detail, Table))
        return len(nodes) + sum(len(one.terms) for one in sums) + knots

    def _node(self, op: str, *args: Sum, detail: str | Table | Fraction | None = None) -> Sum:
        node = Node(op, args, detail)
        if (number := self._numbers.setdefault(node, len(self._all))) == len(self._all):
            self._all.append(node)
        return Sum(terms=((number, _ONE),))

    def _sum_of(self, node: Expr, args: list[Sum]) -> Sum:
        if isinstance(node, Const):
            return Sum(Fraction(node.value))
        if isinstance(node, Var):
            return self._node("var", detail=node.name)
        if isinstance(node, Power):
            return args[0] if node.exponent == 1 else self._node("power", args[0], detail=Fraction(node.exponent))
        match node.op if isinstance(node, Apply) else "":
            case "add":
                return self._joined(total((_ONE, arg) for arg in args))
            case "neg":
                return _negated(args[0])
            case "mul":
                return reduce(self._product, args)
            case "div":
                return self._quotient(*args)
            case "max":
                return reduce(self._larger, args)
            case "min":
                return _negated(reduce(self._larger, map(_negated, args)))
            case "abs":
                return self._larger(args[0], _negated(args[0]))
            case "if":
                return self._node("if", *args)
            case "sqrt":
                return self._node("pow", args[0], detail=Fraction(1, 2))
            case "pow" if not args[1].terms and args[1].constant > 0:
                return self._node("pow", args[0], detail=args[1].constant)
            case name if name in PRIMITIVES:
                return self._node(name, args[0])
        raise ArithmeticError("an operation of the model has no bound in a tube")

    def _product(self, a: Sum, b: Sum) -> Sum:
        if a.terms and b.terms:
            return self._node("power", a, detail=Fraction(2)) if a == b else self._node("mul", a, b)
        return total([(b.constant, a)] if a.terms else [(a.constant, b)])

    def _quotient(self, a: Sum, b: Sum) -> Sum:
        inverse = Sum(1 / b.constant) if b.constant and not b.terms else self._node("recip", b)
        return self._node("div", a, b, inverse) if a.terms and inverse.terms else self._product(a, inverse)

    def _larger(self, a: Sum, b: Sum) -> Sum:
        """max(a, b) = b + max(a - b, 0), as one table if a and b vary with the same sum alone."""
        if not (a.terms or b.terms):
            return Sum(max(a.constant, b.constant))
        (along, first), (other, second) = self._as_table(a), self._as_table(b)
        if along == other or not (along.terms and other.terms):
            lead = weighted_sum([(_ONE, first), (-_ONE, second)]).ramp()
            larger = weighted_sum([(_ONE, lead), (_ONE, second)])
            return self._node("table", along if along.terms else other, detail=larger)
        along, lead = self._as_table(total([(_ONE, a), (-_ONE, b)]))
        return total([(_ONE, b), (_ONE, self._node("table", along, detail=lead.ramp()))])

    def _as_table(self, value: Sum) -> tuple[Sum, Table]:
        """A sum t, and the value as a table in t. The first weight in t that is not 0 is 1, so that like sums meet."""
        constant = Table(value.constant, Fraction(0))
        if len(value.terms) == 1:
            ((number, own),) = value.terms
            if isinstance(inner := self._all[number].detail, Table):
                return self._all[number].args[0], weighted_sum([(own, inner), (_ONE, constant)])
        if not (scale := next((weight for _, weight in value.terms if weight), None)):
            return Sum(terms=value.terms), constant
        return total([(1 / scale, Sum(terms=value.terms))]), Table(value.constant, scale)

    def _joined(self, value: Sum) -> Sum:
        """With the tables in one argument added up, as the ramps of an `interp` are."""
        tables, parts = dict[Sum, list[tuple[Fraction, Table]]](), [(_ONE, Sum(value.constant))]
        for number, weight in value.terms:
            if isinstance(table := self._all[number].detail, Table):
                tables.setdefault(self._all[number].args[0], []).append((weight, table))
            else:
                parts.append((weight, Sum(terms=((number, _ONE),))))
        for along, group in tables.items():
            weight, table = group[0] if len(group) == 1 else (_ONE, weighted_sum(group))
            parts.append((weight, self._node("table", along, detail=table)))
        return total(parts)

    def spans(self, ranges: Mapping[str, Span]) -> list[Span]:
        """For each root, an exact range that holds it while the variables are in theirs."""
        known: dict[int, Span] = {}

        def of(value: Sum) -> Span:
            ends = [sorted(_times(weight, end) for end in known[number]) for number, weight in value.terms if weight]
            return sum((low for low, _ in ends), value.constant), sum((high for _, high in ends), value.constant)

        for number, node in self.nodes.items():
            if node.op == "if":
                (a, b), (c, d) = of(node.args[1]), of(node.args[2])
                known[number] = min(a, c), max(b, d)
            else:
                known[number] = ranges[node.detail] if isinstance(node.detail, str) else whole_range(node)
        return [*map(of, self.roots)]


def whole_range(node: Node) -> Span:
    """What holds an operation, whatever its arguments."""
    if isinstance(node.detail, Table):
        return node.detail.span
    if node.op in PRIMITIVES:
        least, greatest = PRIMITIVES[node.op].least, PRIMITIVES[node.op].greatest
        return -math.inf if least is None else least, math.inf if greatest is None else greatest
    is_even = node.op == "power" and isinstance(node.detail, Fraction) and node.detail % 2 == 0
    return (Fraction(0) if is_even or node.op == "pow" else -math.inf), math.inf


def _negated(value: Sum) -> Sum:
    return total([(-_ONE, value)])


def _times(weight: Fraction, end: End) -> End:
    """For a weight that is not 0, though it may be too small for a float."""
    if abs(end) == math.inf:
        return end if weight > 0 else -end
    return weight * Fraction(end)
