"""A certificate's polynomials on affine forms, by their Taylor expansions about each box's centre.

Large coefficients that cancel cost nothing here, as they would term by term.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from math import comb, prod
from typing import NamedTuple

import numpy as np

from certify.checker.bounds.argument import Polynomials
from certify.checker.exact.formulas import Rejected
from opacity_model.trusted.affine import ROUNDING, TINY, Affine
from opacity_model.trusted.elementary import Array

# With these limits and at most 40 symbols, no result takes more than twice the roundings that MAX_TERMS allows.
MAX_MONOMIALS = 700
MAX_DEGREE = 16
MAX_ENTRIES = 8_000_000  # Of the table of shifts, which bounds the memory.
# With these, an underflow inside a monomial is below TINY even after every later product.
MAX_COEFFICIENT = 2.0**150
MAX_ARGUMENT = 2.0**20


class Taylor:
    """Of the given rows of `polynomials`, or of all."""

    def __init__(self, polynomials: Polynomials, variables: int, only: slice = slice(None)) -> None:
        exponents, rows = polynomials.exponents, polynomials.coefficients[only]
        if any(len(row) != len(exponents) for row in rows) or len(set(exponents)) != len(exponents):
            raise Rejected("a polynomial does not have one coefficient for each monomial")
        if any(len(e) != variables or min(e, default=0) < 0 or sum(e) > MAX_DEGREE for e in exponents):
            raise Rejected("a monomial does not fit the invariant's variables")
        given = np.array(rows, dtype=float).reshape(len(rows), len(exponents))
        if not (np.abs(given) <= MAX_COEFFICIENT).all():
            raise Rejected("a coefficient is too large")
        used = {monomial: column for monomial, column in zip(exponents, given.T, strict=True) if column.any()}
        # The other variables would only cost time. One is kept in any case, so that no array is empty.
        self._variables = [k for k in range(variables) if any(monomial[k] for monomial in used)] or [0]
        used = {tuple(monomial[k] for k in self._variables): column for monomial, column in used.items()}
        variables = len(self._variables)
        first = [(0,) * variables, *(tuple(int(i == k) for i in range(variables)) for k in range(variables))]
        needed = set(first)
        for monomial in used:
            needed.update(_divisors(monomial))
            if len(needed) > MAX_MONOMIALS or len(rows) * len(needed) ** 2 > MAX_ENTRIES:
                raise Rejected("its polynomials are too many or too long")
        monomials = [*first, *sorted(needed - set(first), key=lambda e: (sum(e), e))]
        place = {monomial: k for k, monomial in enumerate(monomials)}
        self._factors = []  # Each monomial but the first is an earlier one times a variable.
        for monomial in monomials[1:]:
            k = next(k for k, power in enumerate(monomial) if power)
            self._factors.append((place[(*monomial[:k], monomial[k] - 1, *monomial[k + 1 :])], k))
        # shift[p, a, b] times the centre to the power b, summed over b, is the Taylor coefficient a of polynomial p.
        self._shift = np.zeros((len(rows), len(monomials), len(monomials)))
        for monomial, column in used.items():
            for part in _divisors(monomial):
                others = tuple(whole - some for whole, some in zip(monomial, part, strict=True))
                self._shift[:, place[part], place[others]] = column * prod(map(comb, monomial, part))
        self._linear = slice(1, 1 + variables)
        self._higher = slice(sum(sum(monomial) <= 2 for monomial in monomials), None)
        # The terms of degree 2: the place of each, and its two variables.
        pairs = [[k for k, power in enumerate(m) for _ in range(power)] for m in monomials if sum(m) == 2]
        self._second, self._pairs = slice(self._linear.stop, self._higher.start), np.array(pairs, int).reshape(-1, 2).T

    def _powers(self, point: Array) -> Array:
        powers = np.empty((len(self._factors) + 1, point.shape[1]))
        powers[0] = 1
        for k, (earlier, variable) in enumerate(self._factors, 1):
            np.multiply(powers[earlier], point[variable], out=powers[k])
        return powers

    def _about(self, z: Affine, reach: Array, moving: Array) -> _Expansion:
        """`reach` is at least the radius of z, and `moving` is its terms, less any that are 0 throughout."""
        coefficients, (i, j) = self._shift @ self._powers(z.centre), self._pairs
        linear, second = coefficients[:, self._linear], coefficients[:, self._second]
        terms = np.einsum("pvn,kvn->kpn", linear, z.terms)
        upper = np.zeros((len(coefficients), len(reach), *reach.shape))
        upper[:, i, j] = second
        squares = np.einsum("pkwn,lwn->klpn", np.einsum("pvwn,kvn->pkwn", upper, moving), moving)
        far = np.abs(z.centre) + reach
        size = np.abs(self._shift[:, 0]) @ self._powers(far)
        rest = _weighed(linear, z.rest) + _weighed(second, z.rest[i] * z.radius[j] + z.radius[i] * z.rest[j])
        rest += np.where((far <= MAX_ARGUMENT).all(axis=0), 8 * ROUNDING * size + TINY, np.nan)
        return _Expansion(coefficients[:, 0], terms, squares, rest, coefficients[:, self._higher])

    def __call__(self, z: Affine) -> Affine:
        """The vector of the polynomials' values at a vector of forms."""
        z = z[(self._variables,)]
        at = self._about(z, z.radius, z.terms[z.terms.any(axis=(1, 2))])
        return _form(
            at.value, at.terms, at.squares, at.rest + _weighed(at.higher, self._powers(z.radius)[self._higher])
        )

    def change(self, z: Affine, later: Affine) -> Affine:
        """p(later) - p(z), in which the curvature cancels as far as the two are alike.

        Let z be d from its centre, and `later` d + s from its own. A term of degree 3 or more then changes by
        (T' - T) d^a + T' ((d + s)^a - d^a), where T and T' are its Taylor coefficients at the two centres.
        """
        z, later = z[(self._variables,)], later[(self._variables,)]
        slip = (np.abs(later.terms - z.terms).sum(axis=0) + later.rest + z.rest) * (1 + ROUNDING)
        symbols = z.terms.any(axis=(1, 2)) | later.terms.any(axis=(1, 2))
        now, then = (self._about(form, z.radius + slip, form.terms[symbols]) for form in (z, later))
        near, far = (self._powers(reach)[self._higher] for reach in (z.radius, z.radius + slip))
        rest = now.rest + then.rest + _weighed(then.higher - now.higher, near) + _weighed(then.higher, far - near)
        return _form(then.value - now.value, then.terms - now.terms, then.squares - now.squares, rest)


class _Expansion(NamedTuple):
    """value + sum terms[k] xi_k + sum squares[k, l] xi_k xi_l, within `rest`, and the terms of degree 3 or more."""

    value: Array
    terms: Array
    squares: Array
    rest: Array
    higher: Array


def _form(value: Array, terms: Array, squares: Array, rest: Array) -> Affine:
    """xi_k^2 lies in [0, 1], and xi_k xi_l in [-1, 1]."""
    own = np.einsum("kkpn->kpn", squares)
    spread = np.abs(squares + squares.swapaxes(0, 1)).sum(axis=(0, 1)) / 2 - np.abs(own).sum(axis=0) / 2
    return Affine(value + own.sum(axis=0) / 2, terms, rest + spread)


def _divisors(monomial: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    return product(*(range(power + 1) for power in monomial))


def _weighed(coefficients: Array, spans: Array) -> Array:
    return np.einsum("pan,an->pn", np.abs(coefficients), spans)
