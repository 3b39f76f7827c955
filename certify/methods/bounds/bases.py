"""Polynomials to fit with."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from certify.checker.bounds.argument import Polynomials
from certify.polynomials.numeric import Array

_RIDGE = 1e-7  # Keeps the basis from growing steep across a thin cloud of samples.


class Basis:
    """The polynomials of a degree in some of the scaled variables, made orthonormal on samples."""

    def __init__(self, samples: Array, degree: int, rows: Sequence[int]) -> None:
        self._monomials = [m for d in range(degree + 1) for m in combinations_with_replacement(rows, d)]
        self._variables, self.size = len(samples), len(self._monomials)
        values = self.monomials(samples[:, :: max(1, samples.shape[1] // 4000)])
        gram = values @ values.T / values.shape[1]
        self.mixing = np.linalg.inv(np.linalg.cholesky(gram + _RIDGE * np.eye(self.size)))

    def monomials(self, points: Array) -> Array:
        """[monomial, point]."""
        place = {monomial: k for k, monomial in enumerate(self._monomials)}
        values = np.ones((self.size, points.shape[1]))
        for k, monomial in enumerate(self._monomials[1:], 1):
            np.multiply(values[place[monomial[:-1]]], points[monomial[-1]], out=values[k])
        return values

    def __call__(self, points: Array) -> Array:
        """[point, member of the basis]."""
        return self.monomials(points).T @ self.mixing.T

    def polynomials(self, weights: Array) -> Polynomials:
        """One for each row of weights on the basis."""
        exponents = tuple(tuple(map(monomial.count, range(self._variables))) for monomial in self._monomials)
        return Polynomials(exponents, tuple(map(tuple, (weights @ self.mixing).tolist())))


def values(polynomials: Polynomials, points: Array) -> Array:
    """[polynomial, point]."""
    powers = {(0,) * len(points): np.ones(points.shape[1])}
    for exponent in sorted(polynomials.exponents, key=sum)[1:]:
        k = next(k for k, power in enumerate(exponent) if power)
        powers[exponent] = powers[(*exponent[:k], exponent[k] - 1, *exponent[k + 1 :])] * points[k]
    if not polynomials.coefficients:
        return np.empty((0, points.shape[1]))
    return np.array(polynomials.coefficients) @ np.array([powers[exponent] for exponent in polynomials.exponents])


def joined(first: Polynomials, second: Polynomials) -> Polynomials:
    """Both lists, over the monomials of either."""
    exponents = tuple(dict.fromkeys(first.exponents + second.exponents))
    rows = [dict(zip(part.exponents, row, strict=True)) for part in (first, second) for row in part.coefficients]
    return Polynomials(exponents, tuple(tuple(row.get(exponent, 0.0) for exponent in exponents) for row in rows))
