"""The [continuous] table: from derivatives to the step of a sampled model, with the input held over each step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Context as Rounding
from fractions import Fraction

from flint import arb, arb_mat, ctx, fmpq_mat

from opacity_model.errors import ModelError
from opacity_model.expressions import Apply, Const, Expr, Var, fold
from opacity_model.formulas.numbers import exact, format_number
from opacity_model.formulas.parser import Context
from opacity_model.formulas.scope import Scope
from opacity_model.limits import MAX_HOLD_VARIABLES
from opacity_model.messages import at, quote, suggestion
from opacity_model.reading.documents import Table, check_keys, expression
from opacity_model.reading.linear import weighted_sum
from opacity_model.trees import substitute
from opacity_model.trusted.intervals import fraction, rational

_METHODS = ("zoh", "euler", "rk4")
_DIGITS, _PLACES, _BITS = 17, 40, 256
Affine = dict[str | None, Fraction]  # The coefficient of each variable. That of `None` is the constant term.


@dataclass(frozen=True)
class Sampled:
    """The next value of each state, how it was had in words, and the definitions that it adds to the model."""

    dynamics: tuple[Expr, ...]
    words: str
    definitions: Mapping[str, Expr] = field(default_factory=dict)


def sample(entries: Table, rates: Mapping[str, Expr], constant: Context) -> Sampled:
    check_keys(entries, ("dt", "method"), "[continuous]", ("delta", "expect"))
    scope = constant.scope
    with at("[continuous] dt"):
        if "dt" not in entries:
            raise ModelError("the sampling time is missing. Add a line such as dt = 0.1.")
        dt = expression(entries["dt"], constant)
        if (period := exact(scope.rational(dt))) <= 0:
            raise ModelError(f"the sampling time must be above 0, not {format_number(period)}.")
    lead = f"sampled with dt = {format_number(period)} by"
    with at("[continuous] method"):
        method = entries.get("method", "zoh")
        if method == "zoh":
            dynamics, rounded = _zero_order_hold(rates, period, scope)
            how = f"rounded to decimals of at most {_DIGITS} digits and {_PLACES} places" if rounded else "exact"
            return Sampled(dynamics, f"{lead} zero-order hold, its matrices {how}")
        if method == "euler":
            return Sampled(tuple(_advance(rates, dt, scope).values()), f"{lead} one Euler step")
        if method == "rk4":
            with at('"rk4" nests the derivatives four deep, which is too much here (try "euler")'):
                dynamics, stages = _runge_kutta(rates, dt, scope)
            return Sampled(dynamics, f"{lead} one fourth-order Runge-Kutta step", stages)
        word = method if isinstance(method, str) else ""
        raise ModelError(f"unknown method {quote(method)}. {suggestion(word, _METHODS)}")


def _advance(slopes: Mapping[str, Expr], time: Expr, scope: Scope) -> dict[str, Expr]:
    return {x: scope.apply("add", scope.names[x], scope.apply("mul", time, slope)) for x, slope in slopes.items()}


def _runge_kutta(rates: Mapping[str, Expr], dt: Expr, scope: Scope) -> tuple[tuple[Expr, ...], dict[str, Expr]]:
    """x + dt/6 (k1 + 2 k2 + 2 k3 + k4). Each stage is a definition, so that the model stays short in print."""
    definitions: dict[str, Expr] = {}

    def define(name: str, body: Expr) -> Expr:
        while name in scope.names:
            name += "_"
        definitions[name] = body
        return scope.declare(name, body)

    def rates_at(point: Mapping[str, Expr], stage: int) -> dict[str, Expr]:
        moved = substitute(list(rates.values()), point, lambda name, body: define(f"{name}_at{stage}", body))
        return {x: define(f"k{stage}_{x}", rate) for x, rate in zip(rates, moved, strict=True)}

    two, six = Const(Fraction(2)), Const(Fraction(6))
    half = scope.apply("div", dt, two)
    stages = [rates_at({}, 1)]
    for stage, time in ((2, half), (3, half), (4, dt)):
        point = {x: define(f"{x}_at{stage}", value) for x, value in _advance(stages[-1], time, scope).items()}
        stages.append(rates_at(point, stage))
    k1, k2, k3, k4 = stages
    slopes = {
        x: scope.apply("add", k1[x], scope.apply("mul", two, k2[x]), scope.apply("mul", two, k3[x]), k4[x])
        for x in rates
    }
    return tuple(_advance(slopes, scope.apply("div", dt, six), scope).values()), definitions


def _zero_order_hold(rates: Mapping[str, Expr], dt: Fraction, scope: Scope) -> tuple[tuple[Expr, ...], bool]:
    """The top rows of exp(dt [[A, B, c], [0, 0, 0]]) for x' = A x + B u + c, and whether they had to be rounded."""
    forms = fold(list(rates.values()), lambda node, args: _affine(node, args, scope))
    held = [name for name, node in scope.names.items() if isinstance(node, Var) and name not in rates]
    columns: list[str | None] = [*rates, *held, None]
    if len(columns) - 1 > MAX_HOLD_VARIABLES:
        raise ModelError(
            f"zero-order hold has a limit of {MAX_HOLD_VARIABLES} states and inputs, since it couples them all. "
            'Use "euler" or "rk4".'
        )
    generator = fmpq_mat(len(columns), len(columns))
    for i, (name, form) in enumerate(zip(rates, forms, strict=True)):
        if form is None:
            raise ModelError(
                f"zero-order hold needs linear derivatives with rational coefficients, and that of {quote(name)} is "
                'not. Set method = "rk4" or "euler".'
            )
        for j, column in enumerate(columns):
            generator[i, j] = rational(form.get(column, 0) * dt)
    entries = _finite_series(generator)
    rounded = entries is None
    rows = (entries or _rounded_exponential(generator))[: len(rates)]
    terms = ([(Const(exact(c)), name) for c, name in zip(row, columns, strict=True) if c] for row in rows)
    return tuple(weighted_sum(row, scope) for row in terms), rounded


def _affine(node: Expr, args: Sequence[Affine | None], scope: Scope) -> Affine | None:
    if (value := scope.size(node).value) is not None:
        return {None: value}
    if isinstance(node, Var):
        return {node.name: Fraction(1)}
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
    factor = math.prod((form[None] for form in forms if form.keys() == {None}), start=Fraction(1))
    if len(varying) != 1 or node.op not in ("mul", "neg", "div") or (node.op == "div" and varying[0] is not forms[0]):
        return None
    factor = 1 / factor if node.op == "div" else -factor if node.op == "neg" else factor
    return {name: factor * c for name, c in varying[0].items()}


def _finite_series(generator: fmpq_mat) -> list[list[Fraction]] | None:
    """The exact exponential where its series soon ends, as it does for chains of integrators."""
    size = generator.nrows()
    total = term = fmpq_mat(size, size, [int(i == j) for i in range(size) for j in range(size)])
    for order in range(1, 13):
        term = term * generator / order
        if sum(term[i, i] for i in range(size)):  # Every power of a nilpotent matrix has trace 0.
            return None
        if not any(term.entries()):
            return [list(map(fraction, row)) for row in total.tolist()]
        total += term
    return None


def _rounded_exponential(generator: fmpq_mat) -> list[list[Fraction]]:
    """Ball arithmetic gives the same digits on every machine, so a certificate still fits the model elsewhere."""
    with ctx.workprec(_BITS):
        return [list(map(_decimal, row)) for row in arb_mat(generator).exp().tolist()]


def _decimal(ball: arb) -> Fraction:
    size = abs(ball.mid())
    if not (size < 1e30 and ball.rad() < 1e-45 * (1 + size)):
        raise ModelError("the derivatives are too large for zero-order hold over this dt. Shorten dt, or check units.")
    scaled = (ball.mid() * 10**_PLACES + 0.5).mid().floor().unique_fmpz()
    return Fraction(Rounding(prec=_DIGITS).divide(int(scaled), 10**_PLACES))
