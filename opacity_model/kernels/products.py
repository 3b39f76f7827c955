"""Products of a matrix with many vectors. Unlike those of BLAS, the sums do not depend on the number of threads."""

from typing import Any

LAYOUT = (*[("float64", 2)] * 3, *[("int64", 0)] * 2)
GROUP = 4
"""The rows of `matrix` come in groups of this many, which are added in one pass."""


def kernel(vectors: Any, matrix: Any, out: Any, first: int, last: int) -> None:
    """Add `vectors @ matrix` to `out`, in rows `first` to `last`."""
    for k in range(0, len(matrix), GROUP):
        p, q, r, s = matrix[k], matrix[k + 1], matrix[k + 2], matrix[k + 3]
        for lane in range(first, last):
            vector, into = vectors[lane], out[lane]
            a, b, c, d = vector[k], vector[k + 1], vector[k + 2], vector[k + 3]
            if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
                for j in range(matrix.shape[1]):
                    into[j] += a * p[j] + b * q[j] + (c * r[j] + d * s[j])
