"""The [continuous] table: from derivatives to the step of a sampled model, with the input held over each step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from flint import fmpq_mat

from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr, Var
from opacity_model.formulas.numbers import exact, format_number
from opacity_model.formulas.parser import Context
from opacity_model.formulas.scope import Scope
from opacity_model.limits import MAX_HOLD_VARIABLES
from opacity_model.messages import at, one_of, quote
from opacity_model.model import Continuous
from opacity_model.reading.documents import KEYS, SETTINGS, Table, check_keys, expression
from opacity_model.reading.matrices import transition
from opacity_model.reading.matrices.affine import affine_rows, blocks, row_formula
from opacity_model.trees import substitute
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.linear import ONE, Affine

ORDERS = {"euler": 1, "rk4": 4}
_STEP_NAMES = {"euler": "Euler step", "rk4": "fourth-order Runge-Kutta step"}
MAX_SUBSTEPS = 1_000_000
_MOST_STAGES = 20_000  # States times substeps times stages. Each is a formula that every step of every run works out.
_ROUNDED = f"its matrices rounded to decimals of at most {transition.DIGITS} digits and {transition.PLACES} places"


@dataclass(frozen=True)
class Sampled:
    """The next value of each state, how it was had in words, and the definitions that it adds to the model."""

    dynamics: tuple[Expr, ...]
    words: str
    continuous: Continuous
    definitions: Mapping[str, Expr] = field(default_factory=dict)


def sampling_time(entries: Table, constant: Context) -> Fraction:
    with at("[continuous] dt"):
        if "dt" not in entries:
            raise ModelError("the sampling time is missing. Add a line such as dt = 0.1.")
        if (period := exact(constant.scope.rational(expression(entries["dt"], constant)))) <= 0:
            raise ModelError(f"the sampling time must be above 0, not {format_number(period)}.")
    return period


def sample(entries: Table, rates: Mapping[str, Expr], constant: Context, digital: Sequence[str] = ()) -> Sampled:
    """The `digital` definitions keep the value that they have at the sample, as every variable without a rate does."""
    check_keys(entries, KEYS["continuous"], "[continuous]", SETTINGS)
    scope, period, substeps = constant.scope, sampling_time(entries, constant), _substeps(entries, constant)
    lead = f"sampled with dt = {format_number(period)} by"
    held = [name for name in digital if scope.size(scope.names[name]).mentions]
    with at("[continuous] method"):
        method = one_of(("zoh", *ORDERS), entries.get("method", "zoh"), "method")
        rows, is_exact = affine_rows(_as_inputs(rates, held) if method == "zoh" or substeps > 1 else {}, scope)
        bent = [x for x in rates if x not in rows]
        if method == "zoh" and bent:
            raise ModelError(
                f"zero-order hold needs linear derivatives with constant coefficients, and that of {bent[0]!r} is not. "
                'Set method = "rk4" or "euler".'
            )
        if method == "zoh":  # Substeps of an exact method change nothing.
            dynamics, rounded = _by_matrices(rows, period, None, 1, is_exact, scope)
            words = f"{lead} zero-order hold, {_ROUNDED if rounded else 'its matrices exact'}"
            return Sampled(dynamics, words, Continuous({}, period, method, 1))
    origin = Continuous(rates, period, method, substeps)
    words = f"{lead} {substeps if substeps > 1 else 'one'} {_STEP_NAMES[method]}{'s' * (substeps > 1)}"
    with at("[continuous] substeps" if substeps > 1 else "[continuous] method"):
        if not bent and len(rows) <= MAX_HOLD_VARIABLES:  # Substeps of a linear plant are one matrix, however many.
            dynamics, rounded = _by_matrices(rows, period, ORDERS[method], substeps, is_exact, scope)
            return Sampled(dynamics, f"{words}, {_ROUNDED}" if rounded else words, origin)
        stepper = _Stepper(origin, expression(entries["dt"], constant), scope, held)
        return Sampled(stepper.steps(), words, origin, stepper.definitions)


def _as_inputs(rates: Mapping[str, Expr], held: Sequence[str]) -> Mapping[str, Expr]:
    """The rates, with a variable in place of each definition that is held."""
    if not held:
        return rates
    return dict(zip(rates, substitute([*rates.values()], {name: Var(name) for name in held}), strict=True))


def _substeps(entries: Table, constant: Context) -> int:
    with at("[continuous] substeps"):
        count = constant.scope.rational(expression(entries.get("substeps", 1), constant))
        if count.denominator != 1 or not 1 <= count <= MAX_SUBSTEPS:
            raise ModelError(
                f"expected a whole number from 1 to {MAX_SUBSTEPS:,}, found {quote(format_number(count))}."
            )
    return int(count)


class _Stepper:
    """Euler's and Runge and Kutta's steps as formulas. Each stage is a definition, so that the model prints short."""

    def __init__(self, origin: Continuous, dt: Expr, scope: Scope, held: Sequence[str]) -> None:
        self.origin, self.scope = origin, scope
        self._held = {name: scope.names[name] for name in held}
        self.length = dt if origin.substeps == 1 else self._over(dt, origin.substeps)
        self.definitions: dict[str, Expr] = {}
        self._suffix = ""

    def steps(self) -> tuple[Expr, ...]:
        rates, count = self.origin.rates, self.origin.substeps
        if count > 1 and len(rates) * count * ORDERS[self.origin.method] > _MOST_STAGES:
            raise ModelError(f"states times substeps times stages pass the limit of {_MOST_STAGES:,}.")
        point = {x: self.scope.names[x] for x in rates}
        for number in range(1, count + 1):
            self._suffix = f"_step{number}" * (count > 1)
            if number > 1:
                point = {x: self._define(x, value) for x, value in point.items()}
            slopes = self._rates_at(point, 1)
            if self.origin.method == "euler":
                point = self._advance(point, self.length, slopes)
            else:
                point = self._runge_kutta(point, slopes)
        return tuple(point.values())

    def _runge_kutta(self, start: Mapping[str, Expr], slopes: Mapping[str, Expr]) -> dict[str, Expr]:
        """x + h/6 (k1 + 2 k2 + 2 k3 + k4)."""
        apply, half, two = self.scope.apply, self._over(self.length, 2), Const(Fraction(2))
        stages = [{x: self._define(f"k1_{x}", slope) for x, slope in slopes.items()}]
        for stage, time in ((2, half), (3, half), (4, self.length)):
            point = {x: self._define(f"{x}_at{stage}", at) for x, at in self._advance(start, time, stages[-1]).items()}
            stages.append({x: self._define(f"k{stage}_{x}", k) for x, k in self._rates_at(point, stage).items()})
        k1, k2, k3, k4 = stages
        mean = {x: apply("add", k1[x], apply("mul", two, k2[x]), apply("mul", two, k3[x]), k4[x]) for x in start}
        return self._advance(start, self._over(self.length, 6), mean)

    def _rates_at(self, point: Mapping[str, Expr], stage: int) -> dict[str, Expr]:
        rates = self.origin.rates
        if all(isinstance(value, Var) for value in point.values()):
            return dict(rates)
        values = {**point, **self._held}
        moved = substitute(list(rates.values()), values, lambda name, body: self._define(f"{name}_at{stage}", body))
        return dict(zip(rates, moved, strict=True))

    def _advance(self, point: Mapping[str, Expr], time: Expr, slopes: Mapping[str, Expr]) -> dict[str, Expr]:
        return {x: self.scope.apply("add", point[x], self.scope.apply("mul", time, slopes[x])) for x in point}

    def _over(self, time: Expr, divisor: int) -> Expr:
        return self.scope.apply("div", time, Const(Fraction(divisor)))

    def _define(self, name: str, body: Expr) -> Expr:
        name += self._suffix
        while name in self.scope.names:
            name += "_"
        self.definitions[name] = body
        return self.scope.declare_stage(name, body)


def _by_matrices(
    rows: Mapping[str, Affine], dt: Fraction, order: int | None, steps: int, is_exact: bool, scope: Scope
) -> tuple[tuple[Expr, ...], bool]:
    """The step of x' = A x + B u + c, from the transition of dt [[A, B, c], [0, 0, 0]], and whether it is rounded."""
    driving = {name for row in rows.values() for name in row}
    held = [
        name for name, node in scope.names.items() if name not in rows and (isinstance(node, Var) or name in driving)
    ]
    if len(rows) + len(held) > MAX_HOLD_VARIABLES:
        raise ModelError(
            f"zero-order hold has a limit of {MAX_HOLD_VARIABLES} states and inputs, since it couples them all. "
            'Use one step of "euler" or "rk4".'
        )
    generators = []
    for block in blocks(rows):
        columns = [*block, *(name for name in [*held, ONE] if any(name in rows[x] for x in block))]
        entries = [[rows.get(x, {}).get(name, 0) for name in columns] for x in columns]
        generators.append((block, columns, fmpq_mat(entries) * rational(dt)))
    found = []
    for _, _, generator in generators if is_exact else ():
        matrix = transition.exact_steps(generator, order, steps) if order else transition.exact_exponential(generator)
        if matrix is None:
            break
        found.append([list(map(exact, row)) for row in matrix])
    if rounded := len(found) < len(generators):
        found = [transition.rounded_transition(generator, order, steps) for _, _, generator in generators]
    formulas = {
        x: row_formula(((c, name) for c, name in zip(row, columns, strict=True) if c), scope)
        for (block, columns, _), matrix in zip(generators, found, strict=True)
        for x, row in zip(block, matrix, strict=False)
    }
    return tuple(formulas[x] for x in rows), rounded
