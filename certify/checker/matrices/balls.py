"""Arrays of numbers that are known only to within a radius, with every rounding error counted in the radius.

All of it rests on one fact of IEEE 754. A sum of k products of doubles, in any order and with or without fused
operations, is off by at most k EPS times the sum of their sizes, plus k 2^-1074 for underflow, while k EPS < 1/2.
An overflow leaves a midpoint or a radius that is not finite. That spreads to all that depends on it, and `upper` and
`size` then give infinity.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import arb, fmpq
from numpy.typing import ArrayLike, NDArray

from certify.checker.exact.formulas import Rejected

Array = NDArray[np.float64]
EPS = 2.0**-52  # Twice the unit roundoff.
FLOOR = 2.0**-400  # Stands in for all underflow. Its square is still a normal number, and subnormal ones are slow.


def up(value: ArrayLike, terms: int = 1) -> Array:
    """A bound on a sum of this many products of numbers >= 0, from its computed value. It is infinity for NaN."""
    return np.fmin(np.asarray(value, dtype=np.float64) * (1 + (terms + 4) * EPS) + FLOOR, np.inf)


def length(sizes: Array) -> Array:
    """A bound on the Euclidean norm along the last axis."""
    return up(np.sqrt(up(np.square(sizes).sum(axis=-1), sizes.shape[-1])))


@dataclass(frozen=True)
class Ball:
    """Each true entry is within `rad` of `mid`. The two arrays have one shape."""

    mid: Array
    rad: Array

    @staticmethod
    def exact(values: ArrayLike) -> Ball:
        mid = np.asarray(values, dtype=np.float64)
        return Ball(mid, np.zeros(mid.shape))

    @staticmethod
    def around(numbers: Sequence[fmpq | arb], shape: tuple[int, ...] = (-1,)) -> Ball:
        """Python rounds a quotient of integers correctly, or raises `OverflowError`."""
        centres = (x if isinstance(x, fmpq) else exact_value(x.mid()) for x in numbers)
        mid = np.array([int(x.p) / int(x.q) for x in centres], dtype=np.float64)
        rad = np.array([0.0 if isinstance(x, fmpq) else 2 * float(x.rad()) for x in numbers], dtype=np.float64)
        shape = mid.shape if shape == (-1,) else shape
        return Ball(mid.reshape(shape), up(rad + EPS * np.abs(mid), 2).reshape(shape))

    def __getitem__(self, where: Any) -> Ball:
        return Ball(self.mid[where], self.rad[where])

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.rad)

    def __add__(self, other: Ball) -> Ball:
        mid = self.mid + other.mid
        return Ball(mid, up(self.rad + other.rad + EPS * np.abs(mid), 3))

    def __sub__(self, other: Ball) -> Ball:
        return self + -other

    def __mul__(self, other: Ball) -> Ball:
        mid = self.mid * other.mid
        return Ball(mid, up(np.abs(self.mid) * other.rad + self.rad * other.size + EPS * np.abs(mid), 3))

    def __matmul__(self, other: Ball) -> Ball:
        """The last axis of this array, against a matrix."""
        inner, shape = len(other.mid), (*self.mid.shape[:-1], other.mid.shape[1])
        mid, rad = (part.reshape(math.prod(shape[:-1]), inner) for part in (self.mid, self.rad))
        radius = np.abs(mid) @ up((inner + 1) * EPS * np.abs(other.mid) + other.rad, 2)
        if rad.any():
            radius += rad @ other.size
        return Ball((mid @ other.mid).reshape(shape), up(radius, 2 * inner).reshape(shape))

    @property
    def T(self) -> Ball:
        """With the last two axes exchanged."""
        return Ball(self.mid.swapaxes(-1, -2), self.rad.swapaxes(-1, -2))

    @property
    def size(self) -> Array:
        """A bound on each entry's absolute value."""
        return up(np.abs(self.mid) + self.rad, 2)

    @property
    def upper(self) -> Array:
        """A bound on each entry."""
        top = self.mid + self.rad
        return np.where(np.isfinite(top), np.nextafter(top, np.inf), np.inf)

    def widened(self, radius: Array | float) -> Ball:
        return Ball(self.mid, up(self.rad + radius, 2))

    def sum(self) -> Ball:
        """Along the last axis."""
        return (self @ Ball.exact(np.ones((self.mid.shape[-1], 1))))[..., 0]

    def frobenius(self) -> float:
        return float(length(length(self.size)))

    def norm(self) -> float:
        """A bound on the spectral norm of a matrix M. If s I - M'M = R R' + E, then |M|^2 <= s + |E|.

        The eigenvalues only suggest s and R.
        """
        gram = self.T @ self if len(self.mid) >= self.mid.shape[1] else self @ self.T
        if not gram.mid.size or not np.isfinite(gram.mid).all():
            return self.frobenius()
        values, vectors = np.linalg.eigh(gram.mid)
        top = max(float(values.max()), 0.0)
        root = Ball.exact(vectors * np.sqrt(top - values))
        rest = Ball.exact(top * np.eye(len(values))) - gram - root @ root.T
        return float(up(np.sqrt(up(top + rest.frobenius(), 2))))


def joined(parts: Sequence[Ball], axis: int = 0) -> Ball:
    return Ball(np.concatenate([p.mid for p in parts], axis), np.concatenate([p.rad for p in parts], axis))


def exact_value(point: arb) -> fmpq:
    """Of a ball with no radius."""
    mantissa, exponent = point.man_exp()
    if abs(exponent) > 100_000:
        raise OverflowError("a constant is out of range")
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


def doubles(data: bytes, shape: tuple[int, ...], what: str) -> Array:
    """A certificate's matrix. A first length of -1 stands for any number of blocks, from 1 up."""
    block = 8 * math.prod(shape[1:])
    count = shape[0] if shape[0] >= 0 else max(len(data) // max(block, 1), 1)
    if len(data) != count * block:
        raise Rejected(f"its {what} does not fit the model")
    values = np.frombuffer(data, "<f8").astype(np.float64).reshape(count, *shape[1:])
    if not np.isfinite(values).all():
        raise Rejected(f"its {what} is not finite")
    return values


def rationals(rows: Sequence[Sequence[fmpq]], shape: tuple[int, int], what: str) -> Ball:
    if len(rows) != shape[0] or any(len(row) != shape[1] for row in rows):
        raise Rejected(f"its {what} does not fit the model")
    return Ball.around([x for row in rows for x in row], shape)
