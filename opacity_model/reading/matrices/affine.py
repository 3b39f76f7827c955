"""Formulas that are linear plus a constant, as rows of numbers and back again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from fractions import Fraction

from flint import fmpq

from opacity_model.expressions import Apply, Const, Expr
from opacity_model.formulas.scope import Scope
from opacity_model.model import closure
from opacity_model.trusted import intervals
from opacity_model.trusted.linear import ONE, Affine, piecewise

_BITS = 512  # For a constant such as pi: far more than the digits that are kept of anything made from it.


def affine_rows(formulas: Mapping[str, Expr], scope: Scope) -> tuple[dict[str, Affine], bool]:
    """The rational coefficients of the formulas that are affine, and whether all are exact, as that of pi*x is not."""
    rounded = []

    def value_of(node: Expr) -> fmpq | None:
        size = scope.size(node)
        if size.value is not None:
            return intervals.rational(size.value)
        rounded.append(node)
        try:
            return None if size.mentions else intervals.evaluate([node], {}, _BITS)[0].low
        except intervals.Undefined:
            return None

    forms = zip(formulas, piecewise([*formulas.values()], value_of), strict=True)
    return {name: form for name, form in forms if isinstance(form, dict)}, not rounded


def row_formula(row: Iterable[tuple[Expr | Fraction, str]], scope: Scope) -> Expr:
    """The sum of coefficient times variable, with `ONE` for the constant 1, as one would write it by hand."""
    terms: list[Expr] = []
    names, only_numbers, bits = [], True, 0
    for coefficient, name in row:
        coefficient = coefficient.value if isinstance(coefficient, Const) else coefficient
        if isinstance(coefficient, Fraction):
            above, below = coefficient.as_integer_ratio()
            subtract = above < 0 and bool(terms)
            term: Expr = Const(-coefficient if subtract else coefficient)
            is_one = below == 1 and above == (-1 if subtract else 1)
            bits = max(bits, above.bit_length(), below.bit_length())
        else:
            term, subtract, is_one, only_numbers = coefficient, False, False, False
        if name != ONE:
            names.append(name)
            term = scope.names[name] if is_one else Apply("mul", (term, scope.names[name]))
        if subtract:
            term = Const(-term.value) if isinstance(term, Const) else Apply("neg", (term,))
        terms.append(term)
    if len(terms) < 2:
        return scope.checked(terms[0]) if terms else Const(Fraction(0))
    total = Apply("add", tuple(terms))
    return scope.linear(total, scope.mask(names), bits) if only_numbers and names else scope.checked(total)


def blocks(rows: Mapping[str, Affine]) -> list[list[str]]:
    """The states in groups that do not act on one another, each in the model's order. A modal plant has many."""
    links = {x: rows[x].keys() & rows.keys() for x in rows}
    for x in rows:
        for other in rows[x].keys() & rows.keys():
            links[other].add(x)
    firsts: dict[str, str] = {}
    groups: dict[str, list[str]] = {}
    for x in rows:
        if x not in firsts:
            firsts |= dict.fromkeys(closure(links, [x]), x)
        groups.setdefault(firsts[x], []).append(x)
    return list(groups.values())
