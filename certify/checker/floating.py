"""The conditions under which the rules in floating point work, and a test that the processor meets them.

Any library in the process can switch a thread to another rounding mode, or have it drop numbers below 2^-1022. The
bounds on rounding errors would then be wrong.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from certify.checker.exact.formulas import Rejected

# As bit patterns, since the modes in question also change how numbers are read and compared.
_ZERO, _ONE, _ABOVE_ONE = 0, 0x3FF0 << 48, (0x3FF0 << 48) + 1
_QUARTER_ULP, _THREE_QUARTERS_ULP = 0x3C90 << 48, 0x3CA8 << 48
_SUBNORMAL, _SMALL, _LARGE, _MIDDLING = 1 << 44, 23 << 52, 2023 << 52, 993 << 52  # 2 to the -1030, -1000, 1000 and -30.
_PROBES = (
    # What it means if a b + c is not d, and then a, b, c and d.
    ("takes subnormal operands for 0 (denormals-are-zero)", _SUBNORMAL, _LARGE, _ZERO, _MIDDLING),
    ("rounds subnormal results to 0 (flush-to-zero)", _SMALL, _MIDDLING, _ZERO, _SUBNORMAL),
    ("rounds upward", _QUARTER_ULP, _ONE, _ONE, _ONE),
    ("rounds downward or toward 0", _THREE_QUARTERS_ULP, _ONE, _ONE, _ABOVE_ONE),
)
_SIDE = 128  # Of the matrices in a product: enough for BLAS to share it among threads, each with modes of its own.


@contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Raises `Rejected` unless doubles round as IEEE 754 says. Within it, the caller's `np.errstate` is set aside."""
    with np.errstate(all="ignore"):
        _test()
        yield


def _test() -> None:
    causes, *numbers = zip(*_PROBES, strict=True)
    a, b, c, expected = np.array(numbers, dtype=np.uint64).view(np.float64)
    # Row i of the product holds the result of one probe in every column, so each block of it holds them all.
    rows = np.arange(_SIDE)
    probe = rows % len(_PROBES)
    left, right = np.zeros((_SIDE, _SIDE)), np.ones((_SIDE, _SIDE))
    last = _SIDE - len(_PROBES)  # Sums are slow once they are subnormal, so the products come last.
    left[rows, 0], left[rows, last + probe], right[last:] = c[probe], a[probe], b[:, None]
    for where, results in (("NumPy", (a * b + c)[probe, None]), ("BLAS", left @ right)):
        wrong = (results.view(np.uint64) != expected.view(np.uint64)[probe, None]).any(axis=1)
        if wrong.any():
            raise Rejected(
                f"it cannot be checked in this process, where {where} {causes[probe[wrong].min()]}. A library that was "
                "loaded has probably set that mode: check it with `opacert verify`, in a process of its own"
            )
