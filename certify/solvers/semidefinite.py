"""A semidefinite program in standard form, and how its blocks are packed into one vector."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from certify.polynomials.numeric import Array

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True)
class Problem:
    """Minimise cost . z subject to matrix z = side.

    z starts with `free` numbers. Then comes each semidefinite block: its upper triangle, column by column, with the
    entries off the diagonal times sqrt(2).
    """

    cost: Array
    matrix: sparse.csc_array
    side: Array
    free: int
    blocks: tuple[int, ...]
    accuracy: float
    """Each further digit costs SCS dearly. Clarabel gives them all anyway."""

    @property
    def for_margin(self) -> bool:
        """Whether the cost is a margin to round in, and not a bound that should be tight."""
        return self.accuracy > 1e-6


def triangle(size: int) -> int:
    return size * (size + 1) // 2


@cache
def unpacking(size: int) -> sparse.csr_array:
    """Maps a block's part of z to the entries of its matrix."""
    from scipy import sparse

    i, j = np.indices((size, size)).reshape(2, -1)
    low, high = np.minimum(i, j), np.maximum(i, j)
    weights = np.where(i == j, 1.0, np.sqrt(0.5))
    return sparse.csr_array((weights, (i * size + j, high * (high + 1) // 2 + low)), shape=(size**2, triangle(size)))


def block(point: Array, offset: int, size: int) -> Array:
    """The symmetric matrix whose triangle starts at `offset`."""
    return (unpacking(size) @ point[offset : offset + triangle(size)]).reshape(size, size)
