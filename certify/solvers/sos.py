"""The sum-of-squares compiler: turns "p >= 0 where g >= 0 and h = 0" into a semidefinite program.

p = s_0 + sum of s_i g_i + sum of q_j h_j,  with each s a sum of squares
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from certify.failures import NoProof
from certify.polynomials.numeric import Array, decimal, real
from certify.solvers import conic, semidefinite
from opacity_model.resumable import checkpoint
from opacity_model.trusted.polynomials import Monomial, Poly

_MAX_BASIS = 400
_ROOT_TWO = math.sqrt(2)


@dataclass(frozen=True)
class Unknown:
    """A polynomial that is affine in a program's unknown numbers. The key None holds its known part."""

    parts: dict[int | None, Poly] = field(default_factory=dict)

    def __add__(self, other: Unknown | Poly) -> Unknown:
        parts = dict(self.parts)
        for key, poly in (other.parts if isinstance(other, Unknown) else {None: other}).items():
            parts[key] = parts[key] + poly if key in parts else poly
        return Unknown(parts)

    def __neg__(self) -> Unknown:
        return Unknown({key: -poly for key, poly in self.parts.items()})

    def __sub__(self, other: Unknown | Poly) -> Unknown:
        return self + -other

    def __mul__(self, factor: Poly) -> Unknown:
        return Unknown({key: poly * factor for key, poly in self.parts.items()})

    def substitute(self, values: dict[str, Poly]) -> Unknown:
        return Unknown({key: poly.substitute(values) for key, poly in self.parts.items()})

    @property
    def support(self) -> set[Monomial]:
        return {monomial for poly in self.parts.values() for monomial in poly.terms}


@dataclass(frozen=True)
class Gram:
    """The sum of squares basis' G basis, where G is the program's block number `index`."""

    basis: tuple[Monomial, ...]
    index: int


@dataclass(frozen=True)
class Decomposition:
    """The unknown parts of one identity: s_0, then an s_i for each inequality and a q_j for each equation."""

    rest: Gram
    squares: list[Gram | None]
    multiples: list[Unknown]


@dataclass(frozen=True)
class Solution:
    numbers: Array
    grams: list[Array]

    def terms(self, unknown: Unknown) -> dict[Monomial, float]:
        total: dict[Monomial, float] = {}
        for key, poly in unknown.parts.items():
            for monomial, c in poly.terms.items():
                total[monomial] = total.get(monomial, 0.0) + real(c) * (1.0 if key is None else self.numbers[key])
        return total

    def rounded(self, unknown: Unknown, grain: float) -> Poly:
        """The polynomial, with each coefficient moved to a short decimal by about `grain` at most."""
        return Poly({m: decimal(c, 1, scale=grain) for m, c in self.terms(unknown).items()})

    def number(self, unknown: Unknown) -> float:
        return self.terms(unknown).get((), 0.0)


class Program:
    def __init__(self) -> None:
        self._free = 0
        self._blocks: list[int] = []
        self._cone_size = 0
        self._side: list[float] = []
        self._on_free: list[tuple[int, int, float]] = []
        self._on_cones: list[tuple[int, int, float]] = []

    def polynomial(self, basis: Iterable[Monomial]) -> Unknown:
        parts: dict[int | None, Poly] = {self._free + k: monomial(m) for k, m in enumerate(basis)}
        self._free += len(parts)
        return Unknown(parts)

    def bounded(self, basis: Iterable[Monomial]) -> Unknown:
        """With each coefficient in [-1, 1]. Where conditions are homogeneous, only then does a margin mean anything."""
        unknown, one = self.polynomial(basis), Poly.const(1)
        for key in unknown.parts:
            for sign in (one, -one):
                self.nonnegative(Unknown({key: sign}) + one)
        return unknown

    def number(self) -> Unknown:
        return self.polynomial([()])

    def nonnegative(
        self, p: Unknown, inequalities: Sequence[Poly] = (), equations: Sequence[Poly] = (), *, extra: int = 0
    ) -> Decomposition:
        """Ask that p >= 0 on a set. With `extra` above 0 the bases are full, and above 1 of a higher degree."""
        checkpoint()
        basis = half_basis(p.support, [*inequalities, *equations], extra)
        bases = [multiplier_basis(basis, g) for g in inequalities]
        conic.choose([*self._blocks, len(basis), *map(len, bases)])
        rows: dict[Monomial, int] = {}
        rest = self._squares(basis, Poly.const(1), rows)
        squares = [self._squares(b, g, rows) if b else None for b, g in zip(bases, inequalities, strict=True)]
        multiples = [
            self.polynomial([m for m in rows if all(times(m, part) in rows for part in h.terms)]) for h in equations
        ]
        for q, h in zip(multiples, equations, strict=True):
            p = p - q * h
        for key, poly in p.parts.items():
            for m, c in poly.terms.items():
                if key is None:
                    self._side[self._row(rows, m)] += real(c)
                else:
                    self._on_free.append((self._row(rows, m), key, -real(c)))
        return Decomposition(rest, squares, multiples)

    def minimise(self, objective: Unknown, accuracy: float = 1e-7) -> Solution | None:
        from scipy import sparse  # A third of the time of a check that needs no such program.

        entries = self._on_free + [(row, self._free + column, c) for row, column, c in self._on_cones]
        rows, columns, values = zip(*entries, strict=True)
        cost = np.zeros(self._free + self._cone_size)
        for key, poly in objective.parts.items():
            if key is not None:
                cost[key] = real(poly.constant)
        matrix = sparse.csc_array((values, (rows, columns)), shape=(len(self._side), len(cost)))
        problem = semidefinite.Problem(cost, matrix, np.array(self._side), self._free, tuple(self._blocks), accuracy)
        if (point := conic.solve(problem)) is None:
            return None
        offsets = self._free + np.cumsum([0, *map(semidefinite.triangle, self._blocks)])
        grams = [semidefinite.block(point, offsets[k], size) for k, size in enumerate(self._blocks)]
        return Solution(point[: self._free], grams)

    def _row(self, rows: dict[Monomial, int], m: Monomial) -> int:
        if m not in rows:
            rows[m] = len(self._side)
            self._side.append(0.0)
        return rows[m]

    def _squares(self, basis: Sequence[Monomial], factor: Poly, rows: dict[Monomial, int]) -> Gram:
        terms = [(m, real(c)) for m, c in factor.terms.items()]
        for j, b in enumerate(basis):
            for i, a in enumerate(basis[: j + 1]):
                for m, c in terms:
                    row = self._row(rows, times(a + b, m))
                    self._on_cones.append((row, self._cone_size, c if i == j else c * _ROOT_TWO))
                self._cone_size += 1
        self._blocks.append(len(basis))
        return Gram(tuple(basis), len(self._blocks) - 1)


def monomial(m: Monomial) -> Poly:
    return Poly({m: Poly.const(1).constant})


def times(a: Monomial, b: Monomial) -> Monomial:
    return tuple(sorted(a + b))


def monomials(names: Iterable[str], degree: int) -> list[Monomial]:
    """All monomials up to a degree."""
    ordered = sorted(names)
    if math.comb(len(ordered) + degree, degree) > 10 * _MAX_BASIS:
        raise NoProof(f"polynomials of degree {degree} in {len(ordered)} variables have too many terms")
    return [m for k in range(degree + 1) for m in combinations_with_replacement(ordered, k)]


@lru_cache(maxsize=1 << 16)
def _divisors(m: Monomial) -> list[tuple[Monomial, Monomial]]:
    """Each way to write m as a product of two."""
    splits: list[tuple[Monomial, Monomial]] = [((), ())]
    for name, power in sorted(Counter(m).items()):
        splits = [(a + (name,) * k, b + (name,) * (power - k)) for a, b in splits for k in range(power + 1)]
    return splits


def half_basis(support: set[Monomial], constraints: Sequence[Poly], extra: int) -> list[Monomial]:
    """A small set of monomials, closed under division, whose products in pairs give every monomial in use."""
    needed = support | {m for poly in constraints for m in poly.terms}
    if extra:
        degree = (max(map(len, needed)) + 1) // 2 + extra - 1
        return monomials({name for m in needed for name in m}, degree)
    basis: set[Monomial] = {()}
    # Squares first, since each has only one sensible root. The rest can then mostly reuse those roots.
    for m in sorted(needed, key=lambda m: (m[::2] != m[1::2], -len(m), m)):
        splits = _divisors(m)
        if m[::2] == m[1::2] or not any(a in basis and b in basis for a, b in splits):
            best = min(splits, key=lambda s: (abs(len(s[0]) - len(s[1])), s[0] != s[1], sum(x not in basis for x in s)))
            basis.update(part for half in best if half not in basis for part, _ in _divisors(half))
        if len(basis) > _MAX_BASIS:
            raise NoProof(f"its sum of squares would need more than {_MAX_BASIS} monomials")
    return sorted(basis, key=lambda m: (len(m), m))


def multiplier_basis(basis: Sequence[Monomial], g: Poly) -> list[Monomial]:
    """The monomials m for which m^2 g stays among the products of the basis."""
    known = set(basis)
    splits = [_divisors(part) for part in g.terms if part]
    return [m for m in basis if all(any(times(m, a) in known and times(m, b) in known for a, b in s) for s in splits)]
