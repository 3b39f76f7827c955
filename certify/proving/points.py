"""Looks for a point that satisfies all the facts: one that shows an obligation to be false."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from flint import fmpq

from certify.checker.exact import functions
from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Formula, Lifting, negation
from certify.checker.exact.obligations import Obligation
from certify.checker.exact.rules import coordinates
from certify.polynomials.numeric import (
    Array,
    Function,
    Membership,
    atoms_of,
    balance,
    conjuncts,
    decimal,
    floats,
    is_jump,
    real,
)
from certify.proving.knowledge import Knowledge, Trading, is_bound
from opacity_model.trusted import intervals
from opacity_model.trusted.intervals import Interval
from opacity_model.trusted.polynomials import Poly

Point = dict[str, fmpq]
_POPULATION, _ELITE = 512, 24
_WELL_INSIDE = 1e-3  # A depth that rounding to a short rational will not undo.


class Sampler:
    """Points of a box, mapped so that the equations and the bounds on errors among the facts hold."""

    def __init__(self, know: Knowledge, formulas: Sequence[Formula]) -> None:
        self.lifting, self.formula = know.lifting, AllOf(tuple(formulas))
        polys = [atom.poly for atom in atoms_of(self.formula)]
        self.variables = sorted(know.base(polys))
        change, box = coordinates(know, know.trades(set(self.variables), Trading.ALL))
        self.sources = [change.get(name, Poly.var(name)) for name in self.variables]
        self.names = sorted({name for source in self.sources for name in source.variables})
        self.spans = [box(name) for name in self.names]
        spans = {name: know.box(name) for name in self.variables}
        units = {name: real(b - a) / 2 for name, (a, b) in spans.items() if a is not None and b is not None and a < b}
        units |= balance(polys, units, [name for name in self.variables if None in spans[name]])
        self.low, self.high = np.array([*map(floats, self.spans)]).reshape(-1, 2).T
        guess = np.array([2 * units.get(name.removeprefix("@"), 1.0) for name in self.names])
        self.radius = np.where(np.isfinite(self.high - self.low), (self.high - self.low) / 2, guess)
        start = np.where(np.isfinite(self.low), self.low, np.minimum(self.high, self.radius) - 2 * self.radius)
        self.centre = np.where(np.isinf(self.low) & np.isinf(self.high), 0.0, start + self.radius)
        self.original = Function(self.sources, self.names, self.lifting)
        # What the box and the change of variables already ensure would only flatten the score.
        rest = [f for f in formulas if not (isinstance(f, Atom) and _ensured(f, change))]
        self._membership = Membership(AllOf(tuple(rest)), self.variables, self.lifting, units)

    def _clip(self, points: Array) -> Array:
        return np.clip(points, self.low[:, None], self.high[:, None])

    def climb(self, rounds: int) -> tuple[Array, float]:
        """The deepest point that an evolutionary search finds, and its depth."""
        generator = np.random.default_rng(0)
        spread = generator.uniform(-1.4, 1.4, (len(self.names), _POPULATION))  # So that many are on the box's faces.
        points = self._clip(self.centre[:, None] + self.radius[:, None] * spread)
        for _ in range(rounds):
            depths = self._membership(self.original(points))
            order = np.argsort(-depths, kind="stable")[:_ELITE]
            elite, best = points[:, order], float(depths[order[0]])
            if best > _WELL_INSIDE:
                break
            a, b, c = (elite[:, generator.integers(_ELITE, size=_POPULATION)] for _ in range(3))
            jitter = self.radius[:, None] * generator.normal(size=a.shape) * 10 ** generator.uniform(-5, 0, _POPULATION)
            moved = a + generator.uniform(0, 1.5, _POPULATION) * (b - c) + jitter * (generator.random(a.shape) < 0.3)
            points = np.hstack([elite, self._clip(moved)])
        return elite[:, 0], best

    def exact(self, point: Array) -> Iterator[Point]:
        """Rational points near a point of the box, shortest first."""
        for digits in (1, 2, 3, 4, 6, 9, 12, 16):
            values = {}
            for name, value, (low, high) in zip(self.names, point.tolist(), self.spans, strict=True):
                short = decimal(value, digits)
                short = low if low is not None and (short < low or value == real(low)) else short
                values[name] = Poly.const(high if high is not None and (short > high or value == real(high)) else short)
            yield {name: p.substitute(values).constant for name, p in zip(self.variables, self.sources, strict=True)}


def _ensured(atom: Atom, change: Mapping[str, Poly]) -> bool:
    return atom.relation != ">" and is_bound(Atom(atom.poly.substitute(change)))


def counterexample(know: Knowledge, formulas: Sequence[Formula], rounds: int) -> Point | None:
    """An exact point at which the formulas, which `know` must hold, are all true."""
    sampler = Sampler(know, formulas)
    point, depth = sampler.climb(rounds)
    if depth < -1e-9:
        return None
    return next((p for p in sampler.exact(point) if true_at(sampler.formula, p, know.lifting)), None)


def breaking(obligation: Obligation, constraint: Formula, rounds: int) -> Point | None:
    """An exact point at which all the premises hold, and the constraint, a part of the goal, does not."""
    denial = negation(constraint)
    for part in denial.parts if isinstance(denial, AnyOf) else [denial]:
        formulas = conjuncts(AllOf((*obligation.premises, part)))
        know = Knowledge(obligation.lifting, *formulas)
        if not know.conflict() and (point := counterexample(know, formulas, rounds)) is not None:
            return point
    return None


def true_at(formula: Formula, point: Point, lifting: Lifting) -> bool:
    """Whether the formula certainly holds, by exact and interval arithmetic."""
    if not isinstance(formula, Atom):
        return (all if isinstance(formula, AllOf) else any)(true_at(part, point, lifting) for part in formula.parts)
    try:
        low, high = _value(formula.poly, point, lifting)
    except intervals.Undefined:
        return False
    return bool({">=": low >= 0, ">": low > 0, "==": low == high == 0}[formula.relation])


def _value(poly: Poly, point: Point, lifting: Lifting) -> Interval:
    # Jumps go first, since a branch that is not taken may be undefined.
    for name in filter(is_jump, sorted(poly.variables)):
        if name in poly.variables:
            jump = lifting.calls[name]
            low, high = functions.image(jump.function, _value(jump.argument, point, lifting))
            poly = poly.substitute({name: Poly.const(low)}) if low == high else poly
    total = intervals.point(0)
    for monomial, c in poly.terms.items():
        term = Interval(c, c)
        for name in monomial:
            if call := lifting.calls.get(name):
                factor = functions.image(call.function, _value(call.argument, point, lifting))
            else:
                factor = Interval(point[name], point[name])
            term = intervals.multiply(term, factor)
        total = intervals.add(total, term)
    return total
