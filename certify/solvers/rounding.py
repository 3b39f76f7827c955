"""From floating-point Gram matrices to exact sums of squares."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from flint import fmpq

from certify.checker.certificate import Squares
from certify.polynomials.numeric import Array
from certify.solvers.sos import times
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Monomial, Poly

_BITS = 34


def dyadic(value: float) -> fmpq:
    return fmpq(round(value * 2**_BITS), 2**_BITS)


def rounded(basis: Sequence[Monomial], gram: Array) -> Squares | None:
    """Factor the matrix and round the factors, so that the result is a sum of squares whatever the matrix was."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-11
    if not kept.any():
        return None
    factors = (vectors[:, kept] * np.sqrt(values[kept])).T
    rows = tuple(tuple(fmpq(round(c * 2**_BITS)) for c in row) for row in factors.tolist())
    return Squares(tuple(basis), rows, (fmpq(1, 4**_BITS),) * len(rows))


def projected(basis: Sequence[Monomial], gram: Array, target: Poly, free: set[str]) -> Squares | None:
    """A sum of squares near `gram` that matches the target exactly in every monomial that has a `free` variable.

    No box can absorb a remainder in those, so the matrix is moved onto the identity, and then factored exactly.
    """
    size = len(basis)
    matrix = [[dyadic(gram[min(i, j), max(i, j)]) for j in range(size)] for i in range(size)]
    places: dict[Monomial, list[tuple[int, int]]] = {}
    for i, a in enumerate(basis):
        for j, b in enumerate(basis):
            places.setdefault(times(a, b), []).append((i, j))
    for m, entries in places.items():
        if not free.isdisjoint(m):
            error = (target.terms.get(m, fmpq(0)) - sum(matrix[i][j] for i, j in entries)) / len(entries)
            for i, j in entries:
                matrix[i][j] += error
    rows, weights = [], []
    for k in range(size):
        pivot, row = matrix[k][k], matrix[k]
        if pivot < 0 or (pivot == 0 and any(row)):
            return None
        if pivot > 0:
            rows.append(tuple(c / pivot for c in row))
            weights.append(pivot)
            matrix = [[c - line[k] * d for c, d in zip(line, rows[-1], strict=True)] for line in matrix]
    return Squares(tuple(basis), tuple(rows), tuple(weights))


def power_of_two(value: float) -> fmpq:
    """A power of two close to a positive number: a scale that makes no rational longer."""
    return rational(2.0 ** round(math.log2(value))) if 0 < value < math.inf else fmpq(1)
