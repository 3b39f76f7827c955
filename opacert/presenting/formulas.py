"""Certificates for people to read: numbers are rounded, and long parts are summarised. The decoy's x is `hat(x)`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Context, Decimal
from fractions import Fraction
from itertools import groupby
from typing import Any, TypeVar

from flint import fmpq

from certify.checker.certificate import Branch, hat
from certify.checker.exact.formulas import Atom
from opacity_model import format_number
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Monomial, Poly

Section = tuple[str, list[str]]
"""A heading, and its lines. Leading spaces show nesting."""

MAX_TERMS = 40
MAX_LINES = 12
MAX_PARTS = 3
_DIGITS = 6
T = TypeVar("T")


def number(value: Fraction | fmpq) -> str:
    """Exactly if that is short, and otherwise to six digits."""
    value = fraction(value) if isinstance(value, fmpq) else value
    if value.denominator.bit_length() < 1100 and len(text := format_number(value)) <= _DIGITS + 3:
        return text
    return format_number(Fraction(Context(_DIGITS).divide(Decimal(value.numerator), Decimal(value.denominator))))


def polynomial(poly: Poly, shown: Mapping[str, str] | None = None, max_terms: int = MAX_TERMS) -> str:
    """In the syntax of a model file. `shown` spells out the variables that the model does not have."""
    errors = _in_errors(poly)
    terms = sorted(errors.terms.items(), key=lambda term: (-len(term[0]), [_order(name) for name in term[0]]))
    if len(terms) == 2 and terms[0][1] < 0 < terms[1][1]:
        terms.reverse()
    text = " ".join(_term(monomial, c, shown or {}) for monomial, c in terms[:max_terms])
    text = re.sub("^- ", "-", text.removeprefix("+ ")) or "0"
    return text if len(terms) <= max_terms else f"{text} + ... ({len(terms) - max_terms} more terms)"


def _in_errors(poly: Poly) -> Poly:
    """The polynomial in x and hat(x) - x, if that is shorter, as it is for most barriers."""
    names = {name for name in poly.variables if hat(name) in poly.variables}
    if not names or poly.degree < 2 or len(poly.terms) > 5000:
        return poly
    traded = poly.substitute({hat(name): Poly.var(name) + Poly.var(f"(hat({name}) - {name})") for name in names})
    return traded if len(traded.terms) < len(poly.terms) else poly


def _order(name: str) -> list[Any]:
    """x2 comes before x10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", name))]


def _term(monomial: Monomial, coefficient: fmpq, shown: Mapping[str, str]) -> str:
    factors = [] if monomial and abs(coefficient) == 1 else [number(abs(coefficient))]
    for name, repeats in groupby(monomial):
        text = f"hat({name[:-1]})" if name.endswith("'") else shown.get(name, name)
        factors.append(f"{text}^{power}" if (power := len(list(repeats))) > 1 else text)
    return f"{'-' if coefficient < 0 else '+'} {'*'.join(factors)}"


def atom(condition: Atom) -> str:
    return " ".join(_sides(condition))


def _sides(condition: Atom) -> tuple[str, str, str]:
    """With the constant on the right, and a left side that starts with a plus."""
    left, right, relation = condition.poly - condition.poly.constant, -condition.poly.constant, condition.relation
    leading = min(left.terms, key=lambda monomial: (-len(monomial), list(map(_order, monomial))), default=None)
    if leading and left.terms[leading] < 0:
        left, right, relation = -left, -right, relation.replace(">", "<")
    return polynomial(left), relation, number(right)


def atoms(conditions: Sequence[Atom]) -> list[str]:
    """A line for each, but one for a lower and an upper bound on the same thing."""
    lines: list[str] = []
    waiting: dict[tuple[str, str], tuple[int, str, str]] = {}
    for condition in conditions:
        left, relation, right = _sides(condition)
        if other := waiting.pop((left, {"<": ">", ">": "<"}.get(relation[0], "")), None):
            (above, high), (below, low) = sorted([other[1:], (relation, right)])
            lines[other[0]] = f"{low} {below.replace('>', '<')} {left} {above} {high}"
        else:
            waiting[left, relation[0]] = len(lines), relation, right
            lines.append(f"{left} {relation} {right}")
    return lines


def tree(node: Any, leaf: Callable[[Any], list[str]]) -> list[str]:
    """A decision tree as nested `if` and `else`."""
    if not isinstance(node, Branch):
        return leaf(node)
    then, otherwise = ([f"  {line}" for line in tree(part, leaf)] for part in (node.then, node.otherwise))
    return [f"if {atom(Atom(node.test))}:", *then, "else:", *otherwise]


def shortened(lines: Sequence[str], limit: int, noun: str) -> list[str]:
    return (
        list(lines) if len(lines) <= limit else [*lines[: limit - 1], f"... and {len(lines) - limit + 1} more {noun}"]
    )


def first_parts(parts: Sequence[T], noun: str) -> Iterator[tuple[str, T]]:
    """The first few of many like parts, each with what to add to its headings."""
    for k, part in enumerate(parts[:MAX_PARTS], 1):
        yield f" ({noun} {k} of {len(parts)})" * (len(parts) > 1), part


def decoy_values(values: Mapping[str, Poly], shown: Mapping[str, str] | None = None) -> list[str]:
    return [f"hat({name}) = {polynomial(value, shown)}" for name, value in values.items()]
