"""Polynomials and formulas as expressions and conditions, so that `opacity_model.floating` can run and sample them."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from certify.checker.exact.formulas import AllOf, Atom, Call, Formula, Lifting
from certify.checker.exact.functions import STEP, exponent_of
from certify.polynomials.numeric import Array, calls_in
from opacity_model.conditions import And, Compare, Condition, Or
from opacity_model.expressions import Apply, Const, Expr, Var
from opacity_model.floating import sets
from opacity_model.floating.cells import cells
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Poly

_ZERO, _ONE = Const(Fraction(0)), Const(Fraction(1))


def expression(poly: Poly, lifting: Lifting) -> Expr:
    calls: dict[str, Expr] = {}

    def convert(poly: Poly) -> Expr:
        terms = [
            _joined("mul", [Const(fraction(c)), *(calls.get(name) or Var(name) for name in monomial)])
            for monomial, c in poly.terms.items()
        ]
        return _joined("add", terms or [_ZERO])

    for name in calls_in(lifting, [poly]):
        calls[name] = _call(lifting.calls[name], convert(lifting.calls[name].argument))
    return convert(poly)


def _joined(op: str, parts: list[Expr]) -> Expr:
    return parts[0] if len(parts) == 1 else Apply(op, tuple(parts))


def _call(call: Call, argument: Expr) -> Expr:
    if (exponent := exponent_of(call.function)) is not None:
        return Apply("pow", (argument, Const(fraction(exponent))))
    made_up = {
        "recip": Apply("div", (_ONE, argument)),
        "ramp": Apply("max", (argument, _ZERO)),
        STEP: Apply("if", (argument, _ONE, _ZERO)),
    }
    return made_up.get(call.function) or Apply(call.function, (argument,))


def condition(formula: Formula, lifting: Lifting) -> Condition:
    if isinstance(formula, Atom):
        return Compare(expression(formula.poly, lifting), formula.relation, _ZERO)
    parts = tuple(condition(part, lifting) for part in formula.parts)
    return And(parts) if isinstance(formula, AllOf) else Or(parts)


def sampled(where: Condition, names: Sequence[str], units: Array) -> sets.FloatSet:
    """The set, ready to draw from. A variable without bounds is drawn within about twice its unit."""
    return sets.region(cells(where), names, 2 * units)
