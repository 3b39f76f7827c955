"""Matrices of affine forms: their products, and a test that one is positive definite all over each box."""

from __future__ import annotations

import numpy as np

from opacity_model.trusted.affine import ROUNDING, TINY, Affine, limit_sum
from opacity_model.trusted.elementary import Array

_WEIGHINGS = 3  # Steps of the power method, after which the weights gain little.


def transposed(a: Affine) -> Affine:
    return Affine(a.centre.swapaxes(0, 1), a.terms.swapaxes(1, 2), a.rest.swapaxes(0, 1))


def _times(a: Array, b: Array) -> Array:
    limit_sum(a.shape[-2])
    return np.einsum("...ijn,...jkn->...ikn", a, b)


def product(a: Affine, b: Affine) -> Affine:
    rest = _times(np.abs(a.centre), b.rest) + _times(a.rest, np.abs(b.centre)) + _times(a.radius, b.radius)
    terms = _times(a.centre, b.terms) + _times(a.terms, b.centre)
    return Affine(_times(a.centre, b.centre), terms, rest + (ROUNDING * _times(a.size, b.size) + TINY))


def _left_product(exact: Array, b: Affine) -> Affine:
    rest = _times(np.abs(exact), b.rest + ROUNDING * b.size + TINY)
    return Affine(_times(exact, b.centre), _times(exact, b.terms), rest + TINY)


def _whitening(matrix: Array) -> Array:
    """A triangular P with P matrix P' near the identity, or NaN. Any P at all would be sound."""
    size, matrix = len(matrix), matrix.copy()
    rows = np.eye(size)[:, :, None] * np.ones(matrix.shape[2])
    for k in range(size):
        factors = matrix[k + 1 :, k, None] / matrix[k, k]
        rows[k + 1 :] -= factors * rows[k]
        matrix[k + 1 :] -= factors * matrix[k]
        rows[k] /= np.sqrt(matrix[k, k])
    return rows


def definiteness(symmetric: Affine) -> Array:
    """Above 0, and at most 1, on the boxes on which the matrix S is positive definite. It is if P S P' is."""
    return _nearness(_congruent(_whitening(symmetric.centre), symmetric))


def growth(change: Affine, w: Affine, e: Affine) -> Array:
    """The `definiteness` of (W + change) - (I + E) W (I + E)', which is change - E W - W E' - E W E'.

    P is applied to E before any product, so that what cancels along a slow mode still does in the second-order terms.
    """
    first = _times(e.centre, w.centre)
    p = _whitening(change.centre - first - first.swapaxes(0, 1) - _times(first, e.centre.swapaxes(0, 1)))
    pe = _left_product(p, e)
    cross = product(pe, transposed(_left_product(p, w)))
    return _nearness(_congruent(p, change) - (cross + transposed(cross) + product(product(pe, w), transposed(pe))))


def _congruent(p: Array, symmetric: Affine) -> Affine:
    return _left_product(p, transposed(_left_product(p, symmetric)))


def _nearness(white: Affine) -> Array:
    """A symmetric matrix within D of the identity, entry by entry, is positive definite if D v < v for some v > 0."""
    limit_sum(len(white.centre))
    identity = np.eye(len(white.centre))[:, :, None]
    doubt = np.maximum(white.high - identity, identity - white.low)
    doubt = np.maximum(doubt, doubt.swapaxes(0, 1))
    weights = np.ones_like(doubt[0])
    for _ in range(_WEIGHINGS):
        weights = (doubt * weights).sum(axis=1)
        weights = weights / weights.max(axis=0) + 0.01
    return 1 - 4 * ROUNDING - ((doubt * weights).sum(axis=1) / weights).max(axis=0)
