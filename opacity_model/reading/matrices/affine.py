"""Formulas that are linear plus a constant, as rows of numbers and back again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from opacity_model.errors import ModelError
from opacity_model.expressions import Apply, Const, Expr, Var, fold
from opacity_model.formulas.scope import Scope
from opacity_model.trusted import intervals

Affine = dict[str | None, Fraction]
"""The coefficient of each variable. That of `None` is the constant term."""

_BITS = 512  # For a constant such as pi: far more than the digits that are kept of anything made from it.
_ONE = Fraction(1)


def affine_forms(roots: Sequence[Expr], scope: Scope) -> tuple[list[Affine | None], bool]:
    """Each formula's coefficients, or None if it is not affine, and whether all are exact, as that of pi*x is not."""
    is_exact = True

    def combine(node: Expr, args: list[Affine | None]) -> Affine | None:
        nonlocal is_exact
        size = scope.size(node)
        if size.value is not None:
            return {None: size.value}
        if size.mentions:
            return {node.name: _ONE} if isinstance(node, Var) else _combined(node, args)
        is_exact = False
        try:
            return {None: intervals.fraction(intervals.evaluate([node], {}, _BITS)[0].low)}
        except intervals.Undefined:
            return None

    plain = [plain_row(root) for root in roots]
    rest = iter(fold([root for root, row in zip(roots, plain, strict=True) if row is None], combine))
    return [next(rest) if row is None else row for row in plain], is_exact


def plain_row(root: Expr) -> Affine | None:
    """The coefficients of a sum as `row_formula` writes it. A dense matrix has too many to walk one node at a time."""
    row: Affine = {}
    for term in root.args if isinstance(root, Apply) and root.op == "add" else (root,):
        subtracted, factor = False, _ONE
        if isinstance(term, Apply) and term.op == "neg":
            subtracted, term = True, term.args[0]
        if isinstance(term, Apply) and term.op == "mul" and len(term.args) == 2:
            first, term = term.args
            if not (isinstance(first, Const) and isinstance(term, Var)):
                return None
            factor = first.value
        if isinstance(term, Const):
            name, factor = None, term.value
        elif isinstance(term, Var):
            name = term.name
        else:
            return None
        if name in row:
            return None
        row[name] = -factor if subtracted else factor
    return row


def _combined(node: Expr, args: Sequence[Affine | None]) -> Affine | None:
    forms = [form for form in args if form is not None]
    if len(forms) < len(args) or not isinstance(node, Apply):
        return None
    if node.op == "add":
        total: Affine = {}
        for form in forms:
            for name, c in form.items():
                total[name] = total.get(name, 0) + c
        return total
    varying = [form for form in forms if form.keys() != {None}]
    factor = math.prod((form[None] for form in forms if form.keys() == {None}), start=_ONE)
    if len(varying) != 1 or node.op not in ("mul", "neg", "div"):
        return None
    if node.op == "div" and (varying[0] is not forms[0] or not factor):
        return None
    factor = 1 / factor if node.op == "div" else -factor if node.op == "neg" else factor
    return {name: factor * c for name, c in varying[0].items()}


def row_formula(row: Iterable[tuple[Expr | Fraction, str | None]], scope: Scope) -> Expr:
    """The sum of coefficient times variable, with `None` for the constant 1, as one would write it by hand."""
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
        if name is not None:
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
    groups = {name: {name} for name in rows}
    for name, row in rows.items():
        for other, coefficient in row.items():
            if other is not None and other in groups and groups[other] is not groups[name] and coefficient:
                small, large = sorted((groups[name], groups[other]), key=len)
                large |= small
                groups.update(dict.fromkeys(small, large))
    ordered: dict[int, list[str]] = {}
    for name in rows:
        ordered.setdefault(id(groups[name]), []).append(name)
    return list(ordered.values())


def all_affine(forms: Mapping[str, Affine | None], complaint: str) -> dict[str, Affine]:
    """The forms, if every one is there. `complaint` has {} for the name of one that is not."""
    for name, form in forms.items():
        if form is None:
            raise ModelError(complaint.format(repr(name)))
    return {name: form for name, form in forms.items() if form is not None}
