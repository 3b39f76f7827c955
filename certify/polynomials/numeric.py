"""Floating-point views of polynomials, for guessing. Also the way back, from floats to short rationals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np
from flint import fmpq
from numpy.typing import NDArray

from certify.checker.exact.bernstein import Span
from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Formula, Lifting
from certify.checker.exact.functions import STEP, exponent_of
from opacity_model.functions import PRIMITIVES
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Monomial, Poly

Array = NDArray[np.float64]

_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in (*PRIMITIVES, "floor")},
    "recip": np.reciprocal,
    "ramp": lambda a: np.maximum(a, 0.0),
    STEP: lambda a: np.heaviside(a, 1.0),
}
_DENSE_ENTRIES = 1_000
_ENDLESS_COST = 1e12  # Beyond it, rounding would swamp the cost of the input.


def real(value: fmpq) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def floats(span: Span) -> tuple[float, float]:
    return -math.inf if span[0] is None else real(span[0]), math.inf if span[1] is None else real(span[1])


def midpoint(span: Span) -> fmpq:
    """Of a range with one end, that end, and with none, 0."""
    ends = [end for end in span if end is not None]
    return sum(ends, fmpq(0)) / max(len(ends), 1)


def decimal(value: float, digits: int, rounding: Callable[[Fraction], int] = round, scale: float = 0.0) -> fmpq:
    """A decimal with about `digits` significant digits, or with the places that a `scale` of so many digits has.

    `rounding` may be `math.ceil` or `math.floor`.
    """
    if value == 0 or not math.isfinite(value):
        return fmpq(0)
    unit = Fraction(10) ** (math.floor(math.log10(scale or abs(value))) + 1 - digits)
    return rational(rounding(Fraction(value) / unit) * unit)


def affine(coefficients: Mapping[str, float], constant: float = 0.0, digits: int = 10) -> Poly:
    terms: dict[Monomial, fmpq] = {(name,): decimal(c, digits) for name, c in coefficients.items()}
    return Poly(terms | {(): decimal(constant, digits)})


def calls_in(lifting: Lifting, polys: Iterable[Poly]) -> list[str]:
    """The calls that the polynomials use, each after those in its own argument."""
    found: dict[str, None] = {}
    if lifting.calls:
        for poly in polys:
            for name in sorted(poly.variables):
                if name in lifting.calls and name not in found:
                    found |= dict.fromkeys([*calls_in(lifting, [lifting.calls[name].argument]), name])
    return list(found)


def is_jump(name: str) -> bool:
    """Whether a variable is a call of `floor`, or of `step`: 1 where a branch of `if` is taken, and else 0."""
    return name.startswith((STEP + "#", "floor#"))


def base_variables(lifting: Lifting, polys: Sequence[Poly]) -> set[str]:
    """The states and inputs on which the polynomials depend, through calls too."""
    everything = [*polys, *(lifting.calls[name].argument for name in calls_in(lifting, polys))]
    return {name for poly in everything for name in poly.variables if name not in lifting.calls}


def is_affine(lifting: Lifting, poly: Poly) -> bool:
    """In the states and inputs themselves: a call is a variable of the polynomial, but is not linear in them."""
    return poly.degree <= 1 and poly.variables.isdisjoint(lifting.calls)


def atoms_of(formula: Formula) -> list[Atom]:
    return [formula] if isinstance(formula, Atom) else [atom for part in formula.parts for atom in atoms_of(part)]


def conjuncts(formula: Formula) -> list[Atom | AnyOf]:
    return [one for part in formula.parts for one in conjuncts(part)] if isinstance(formula, AllOf) else [formula]


def _floating(function: str) -> Callable[[Array], Array]:
    if (exponent := exponent_of(function)) is None:
        return _FUNCTIONS[function]
    return lambda a: np.power(np.where(a < 0, np.nan, a), real(exponent))


class _Table:
    """Polynomials as a matrix of coefficients times a column of monomials."""

    def __init__(self, polys: Sequence[Poly], rows: Mapping[str, int]) -> None:
        monomials = {m: k for k, m in enumerate(dict.fromkeys(m for poly in polys for m in poly.terms))}
        width = max([1, *map(len, monomials)])
        # Row 0 of the values holds ones, which pad the shorter monomials.
        padded = [[rows[name] for name in m] + [0] * (width - len(m)) for m in monomials]
        self.factors = np.array(padded, dtype=np.intp).reshape(len(monomials), width).T
        entries = [(i, monomials[m], real(c)) for i, poly in enumerate(polys) for m, c in poly.terms.items()]
        i, j, values = zip(*entries, strict=True) if entries else ((), (), ())
        if len(polys) * len(monomials) > _DENSE_ENTRIES:
            from scipy.sparse import csr_array

            self.matrix = csr_array((values, (i, j)), shape=(len(polys), len(monomials)))
        else:
            self.matrix = np.zeros((len(polys), len(monomials)))
            self.matrix[list(i), list(j)] = values

    def __call__(self, values: Array) -> Array:
        product = values[self.factors[0]]
        for factor in self.factors[1:]:
            product *= values[factor]
        return self.matrix @ product


class Function:
    """Evaluates polynomials, and the calls in them, at many points: one row per variable, one column per point.

    The jumps in `taken` keep the values given there, so that each branch goes on smoothly past its test.
    """

    def __init__(
        self, polys: Sequence[Poly], names: Sequence[str], lifting: Lifting, taken: Mapping[str, Poly] = {}
    ) -> None:
        calls = [name for name in calls_in(lifting, polys) if name not in names]
        rows = {name: k + 1 for k, name in enumerate([*names, *calls])}
        self._size = len(rows) + 1
        self._calls = [
            (rows[name], np.positive, _Table([taken[name]], rows))
            if name in taken
            else (rows[name], _floating(lifting.calls[name].function), _Table([lifting.calls[name].argument], rows))
            for name in calls
        ]
        self._table = _Table(polys, rows)
        self._jumps = any(lifting.calls[name].function == STEP for name in calls)

    def __call__(self, points: Array) -> Array:
        values = np.ones((self._size, points.shape[1]))
        values[1 : 1 + len(points)] = points
        with np.errstate(all="ignore"):
            for row, function, argument in self._calls:
                values[row] = function(argument(values)[0])
                if self._jumps:  # A branch that is not taken is multiplied by 0, and may be undefined.
                    values[row][~np.isfinite(values[row])] = 0.0
            return self._table(values)


class Membership:
    """How far inside a formula's set each point is, in the units of `sizes`. Negative is outside, and so is NaN."""

    def __init__(self, formula: Formula, names: Sequence[str], lifting: Lifting, units: Mapping[str, float]) -> None:
        self._formula = formula
        atoms = atoms_of(formula)
        self._rows = {id(atom): k for k, atom in enumerate(atoms)}
        self._function = Function([atom.poly for atom in atoms], names, lifting)
        self._equations = [k for k, atom in enumerate(atoms) if atom.relation == "=="]
        self._sizes = np.array([size(atom.poly, units) for atom in atoms]).reshape(-1, 1)

    def __call__(self, points: Array) -> Array:
        values = self._function(points) / self._sizes
        values[self._equations] = -np.abs(values[self._equations])
        values[np.isnan(values)] = -np.inf
        return self._depth(self._formula, values)

    def _depth(self, formula: Formula, values: Array) -> Array:
        if isinstance(formula, Atom):
            return values[self._rows[id(formula)]]
        if isinstance(formula, AllOf) and len(formula.parts) == len(values) == len(self._rows) > 0:
            return values.min(axis=0)
        parts = np.reshape([self._depth(part, values) for part in formula.parts], (len(formula.parts), values.shape[1]))
        return parts.min(axis=0, initial=np.inf) if isinstance(formula, AllOf) else parts.max(axis=0, initial=-np.inf)


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))).max(initial=0.0))


def regulator(a: Array, b: Array, cost: Array, doublings: int) -> Array:
    """The gain u = K x that minimises the sum of x' cost x + u' u over 2^doublings steps of x+ = a x + b u.

    Riccati's recursion, by doubling. It stops early if the sum grows without bound, as with a mode that u cannot hold.
    """
    power, reach, value = a, b @ b.T, cost
    for _ in range(doublings):
        damped = np.linalg.inv(np.eye(len(a)) + reach @ value)
        following = value + power.T @ value @ damped @ power
        if not np.abs(following).max() < _ENDLESS_COST:
            break
        power, reach, value = power @ damped @ power, reach + power @ damped @ reach @ power.T, following
    return -np.linalg.solve(np.eye(b.shape[1]) + b.T @ value @ b, b.T @ value @ a).astype(float)


def size(poly: Poly, units: Mapping[str, float]) -> float:
    """Roughly how much the polynomial varies when each variable varies by its unit."""
    total = sum(abs(real(c)) * math.prod(units.get(name, 1.0) for name in m) for m, c in poly.terms.items() if m)
    return total or 1.0


def balance(polys: Sequence[Poly], known: Mapping[str, float], unknown: Sequence[str]) -> dict[str, float]:
    """Units for the unknown variables that make the terms of each polynomial as alike in size as can be."""
    column = {name: k for k, name in enumerate(unknown)}
    rows, sides = [np.eye(len(unknown)) * 1e-4], [np.zeros(len(unknown))]
    for poly in polys:
        if len(poly.terms) > 1 and not poly.variables.isdisjoint(column):
            powers, logs = np.zeros((len(poly.terms), len(unknown))), np.zeros(len(poly.terms))
            for k, (monomial, c) in enumerate(poly.terms.items()):
                logs[k] = math.log(abs(int(c.p))) - math.log(int(c.q))
                for name in monomial:
                    if name in column:
                        powers[k, column[name]] += 1
                    else:
                        logs[k] += math.log(known.get(name) or 1.0)
            rows.append(powers - powers.mean(axis=0))
            sides.append(logs.mean() - logs)
    solution = np.linalg.lstsq(np.vstack(rows), np.concatenate(sides), rcond=None)[0]
    return dict(zip(unknown, np.exp(np.clip(solution, -200, 200)).tolist(), strict=True))
