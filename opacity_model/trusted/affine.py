"""Affine arithmetic on many boxes at once, with every rounding error bounded.

A form stands for centre + sum_k terms[k] xi_k + rest eta. The symbols xi_k in [-1, 1] are shared by all forms, and
eta in [-1, 1] is the form's own. The last axis runs over the boxes, and any before it make a vector or matrix of forms.

Each operation adds to `rest` ROUNDING times the sizes of its operands, and TINY. IEEE 754 makes a sum of n products
wrong by at most about n 2^-53 times the sum of their sizes, in any order and with or without fused operations, plus
n 2^-1022 for underflow. With n at most MAX_TERMS, that is covered four times over, the rounding of `rest` included.
A value that is undefined or overflows leaves `low` and `high` NaN or infinitely wide, so that it passes no test.
Work under `np.errstate(all="ignore")`.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from opacity_model.trusted import elementary
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import TALLY

ROUNDING = 2.0**-40
TINY = 2.0**-400  # Far above any underflow, and large enough that a product of two is still a normal float.
MAX_TERMS = 2_000
_NARROW = 0.25  # Of a level. A form with a larger radius gains more by keeping its terms. Either way is sound.
_NO_TERMS = np.zeros((1, 1))


def limit_sum(count: int) -> None:
    """To be called before a sum of this many products, unless something else keeps it short."""
    if count > MAX_TERMS:
        raise OverflowError(f"a sum has {count:,} terms, and rounding is bounded for at most {MAX_TERMS:,}")


class Affine:
    def __init__(self, centre: Array, terms: Array, rest: Array) -> None:
        """`terms` has one more axis than the others, in front. The arrays are never changed in place."""
        limit_sum(len(terms))
        if terms is not _NO_TERMS and terms.ndim != centre.ndim + 1:
            raise ValueError("the axes of an affine form do not fit")
        self.centre, self.terms, self.rest = centre, terms, rest

    @cached_property
    def radius(self) -> Array:
        return (np.abs(self.terms).sum(axis=0) + self.rest) * (1 + ROUNDING)

    @cached_property
    def size(self) -> Array:
        return np.abs(self.centre) + self.radius

    @property
    def low(self) -> Array:
        return self.centre - (self.radius + ROUNDING * self.size + TINY)

    @property
    def high(self) -> Array:
        return self.centre + (self.radius + ROUNDING * self.size + TINY)

    def __neg__(self) -> Affine:
        return Affine(-self.centre, self.terms if self.terms is _NO_TERMS else -self.terms, self.rest)

    def __add__(self, other: Affine) -> Affine:
        if self.terms is _NO_TERMS or other.terms is _NO_TERMS:
            terms = other.terms if self.terms is _NO_TERMS else self.terms
        else:
            terms = self.terms + _alike(self, other).terms
        return _rounded(self.centre + other.centre, terms, self.rest + other.rest, self.size + other.size)

    def __sub__(self, other: Affine) -> Affine:
        return self + -other

    def __mul__(self, other: Affine) -> Affine:
        a, b = (other, self) if self.terms is _NO_TERMS else (self, other)
        rest = np.abs(a.centre) * b.rest + np.abs(b.centre) * a.rest + a.radius * b.radius
        if b.terms is _NO_TERMS:
            terms = a.terms if a.terms is _NO_TERMS else a.terms * b.centre
            return _rounded(a.centre * b.centre, terms, rest, a.size * b.size)
        squares = a.terms * _alike(a, b).terms  # xi^2 lies in [0, 1], so half of each moves to the centre.
        centre = a.centre * b.centre + squares.sum(axis=0) / 2
        terms = a.centre * b.terms + b.centre * a.terms
        return _rounded(centre, terms, rest - np.abs(squares).sum(axis=0) / 2, a.size * b.size)

    def scaled(self, factor: Array | float) -> Affine:
        """Times floats that are meant exactly."""
        gain = np.abs(factor)
        return _rounded(self.centre * factor, self.terms * factor, self.rest * gain, self.size * gain)

    def __getitem__(self, index: Any) -> Affine:
        """Part of a vector or matrix of forms."""
        place = index if isinstance(index, tuple) else (index,)
        return Affine(self.centre[place], self.terms[(slice(None), *place)], self.rest[place])

    def sum(self, axis: int) -> Affine:
        """Along an axis, counted from the front, of a vector or matrix of forms."""
        limit_sum(self.centre.shape[axis])
        terms = self.terms.sum(axis=axis + 1)
        return _rounded(self.centre.sum(axis=axis), terms, self.rest.sum(axis=axis), self.size.sum(axis=axis))


def _alike(a: Affine, b: Affine) -> Affine:
    """NumPy would line the symbols of a scalar up with the rows of a vector."""
    if a.terms.ndim != b.terms.ndim:
        raise ValueError("the axes of two affine forms do not fit")
    return b


def _rounded(centre: Array, terms: Array, rest: Array, size: Array) -> Affine:
    TALLY.units += 25 + (terms.size + 4 * centre.size) / 300
    return Affine(centre, terms, rest + (ROUNDING * size + TINY))


def constant(low: Fraction, high: Fraction | None = None) -> Affine:
    """Any number from `low` to `high`. Raises `OverflowError` if that is too large for a float."""
    ends = np.array([float(low), float(low if high is None else high)])
    return _rounded(
        ends[:1] / 2 + ends[1:] / 2, _NO_TERMS, ends[1:] / 2 - ends[:1] / 2, np.abs(ends).sum(keepdims=True)
    )


def boxes(low: Array, high: Array) -> Affine:
    """A vector of forms with a symbol each, for boxes whose ends are given as [variable, box]."""
    terms = np.eye(len(low))[:, :, None] * (high / 2 - low / 2)
    return _rounded(low / 2 + high / 2, terms, np.zeros_like(low), np.abs(low) + np.abs(high))


def stack(forms: Sequence[Affine], like: Affine) -> Affine:
    """A vector of the forms, each brought to the shape of `like`."""
    return Affine(
        np.stack([np.broadcast_to(form.centre, like.centre.shape) for form in forms]),
        np.stack([np.broadcast_to(form.terms, like.terms.shape) for form in forms], axis=1),
        np.stack([np.broadcast_to(form.rest, like.centre.shape) for form in forms]),
    )


def maximum(a: Affine, b: Affine) -> Affine:
    """With t = a - b and any share s in [0, 1], max(a, b) = s a + (1 - s) b + max((1 - s) t, -s t)."""
    lead = a - b
    low, high = lead.low, lead.high
    share = np.clip(high / (high - low), 0, 1)
    half = np.maximum(np.maximum((1 - share) * high, -share * low), 0) / 2
    mixed = a.scaled(share) + b.scaled(1 - share)
    return _rounded(mixed.centre + half, mixed.terms, mixed.rest + half, a.size + b.size + half)


def choose(test: Affine, then: Affine, otherwise: Affine) -> Affine:
    """`then` where the test is at least 0. Across the jump, only a range that holds both branches is known."""
    low, high = np.minimum(then.low, otherwise.low), np.maximum(then.high, otherwise.high)
    sides = [test.low >= 0, test.high < 0]
    either = np.where(np.isfinite(test.size), high / 2 - low / 2 + ROUNDING * (np.abs(low) + np.abs(high)), np.nan)
    return Affine(
        np.select(sides, [then.centre, otherwise.centre], low / 2 + high / 2),
        np.where(sides[0], then.terms, np.where(sides[1], otherwise.terms, 0.0)),
        np.select(sides, [then.rest, otherwise.rest], either + TINY),
    )


def _floor(a: Affine) -> Affine:
    """a - 1 < floor(a) <= a, however many levels the form spans. A narrow form gets the range of its levels."""
    low, high = np.floor(a.low), np.floor(a.high)
    narrow = ((low == high) | (a.radius < _NARROW)) & np.isfinite(a.size)
    terms = a.terms if a.terms is _NO_TERMS else np.where(narrow, 0.0, a.terms)
    centre = np.where(narrow, low / 2 + high / 2, a.centre - 0.5)
    return _rounded(centre, terms, np.where(narrow, high / 2 - low / 2, a.rest + 0.5), a.size + 1)


def _near_tangent(a: Affine, value: Array, slope: Array, bend: Array, doubt: Array, scale: Array) -> Affine:
    """A function that is value + slope (x - centre) + [0, 1] bend + [-1, 1] doubt.

    `scale` bounds the numbers that those came from, each of which may be off by elementary.ERROR times it.
    """
    size = scale + np.abs(slope) * a.size + np.abs(bend) + doubt
    rest = np.abs(slope) * a.rest + np.abs(bend) / 2 + doubt + 8 * elementary.ERROR * size + TINY * a.size
    return _rounded(value + bend / 2, a.terms if a.terms is _NO_TERMS else slope * a.terms, rest, size)


def _convex_or_concave(function: elementary.Convex, a: Affine) -> Affine:
    """Such a function keeps to one side of its tangent, and is furthest from it at an end."""
    points = np.stack(np.broadcast_arrays(a.centre, a.low, a.high))
    values = function.values(points)
    slope = function.slope(a.centre, values[0])
    first, last = values[1:] - values[0] - slope * (points[1:] - a.centre)
    bend = np.where(np.abs(first) > np.abs(last), first, last)
    scale = np.abs(values).sum(axis=0) + function.least_scale
    return _near_tangent(a, values[0], slope, bend, np.zeros(1), scale)


def _smooth(function: elementary.Smooth, a: Affine) -> Affine:
    """By Taylor's theorem to second order, or by the function's whole range where that is narrower."""
    x, nearest = a.centre, np.maximum(np.maximum(a.low, -a.high), 0)
    (value, slope, second), third = function.derivatives(x), function.third(nearest)
    reach, whole = a.radius, function.size
    scale = (2 + np.abs(x)) * (1 + reach) * (1 + reach)
    near = _near_tangent(a, value, slope, second * reach * reach / 2, third * reach * reach * reach / 6, scale)
    wide = ~(near.rest < whole) & np.isfinite(a.size)
    terms = near.terms if near.terms is _NO_TERMS else np.where(wide, 0.0, near.terms)
    return Affine(np.where(wide, 0.0, near.centre), terms, np.where(wide, whole, near.rest))


def apply(name: str, a: Affine) -> Affine:
    """A function of one argument. `recip` is 1/x."""
    if name in elementary.CONVEX:
        return _convex_or_concave(elementary.CONVEX[name], a)
    if name in elementary.SMOOTH:
        return _smooth(elementary.SMOOTH[name], a)
    if name == "tan":
        return apply("sin", a) * apply("recip", apply("cos", a))
    if name == "floor":
        return _floor(a)
    if name == "abs":
        return maximum(a, -a)
    raise ArithmeticError(f"no bound is known for the function {name}")
