"""exp, log, sin, cos, atan and tanh on arrays, from + - * / and sqrt alone, so that no library's version is trusted.

Each reduces its argument and sums a Taylor series whose tail is below 2^-55. The error that each docstring states is
at least eight times what the roundings can add up to. An argument out of reach gives NaN.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ERROR = 2.0**-38
# The nearest floats.
LN_2 = 0.6931471805599453
PI = 3.141592653589793

_EXP = [1 / math.factorial(k) for k in range(15)]  # For |t| <= 0.35.
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(16)]  # For |t| <= 3.15.
_ODD = [1 / (2 * k + 1) for k in range(18)]  # atanh and atan, for |t| <= 1/3.
_EXP_REACH = 700.0  # exp is a normal float from minus this to this.
_SIN_REACH = 2.0**30  # Up to here the reduced angle is within 0.001 of [-pi, pi].


def _series(coefficients: Sequence[float], t: Array) -> Array:
    total = np.full_like(t, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= t
        total += coefficient
    return total


def exp(x: Array) -> Array:
    """Within ERROR times its value, plus 1e-300."""
    near = np.clip(np.nan_to_num(x), -_EXP_REACH, _EXP_REACH)
    halvings = np.rint(near / LN_2)
    value = np.ldexp(_series(_EXP, near - halvings * LN_2), halvings.astype(np.intc))
    return np.where(x <= _EXP_REACH, value, np.nan)


def log(x: Array) -> Array:
    """Within ERROR times (1 + its size)."""
    mantissa, exponent = np.frexp(x)
    t = (mantissa - 1) / (mantissa + 1)
    return np.where(x > 0, 2 * t * _series(_ODD, t * t) + exponent * LN_2, np.nan)


def sin(x: Array) -> Array:
    """Within ERROR times (1 + |x|)."""
    t = x - np.rint(x / (2 * PI)) * (2 * PI)
    return np.where(np.abs(x) <= _SIN_REACH, t * _series(_SIN, t * t), np.nan)


def cos(x: Array) -> Array:
    """Within ERROR times (1 + |x|)."""
    return sin(x + PI / 2)


def atan(x: Array) -> Array:
    """Within ERROR."""
    t = np.clip(x, -(2.0**60), 2.0**60)
    for _ in range(3):  # Each halves the angle.
        t = t / (1 + np.sqrt(1 + t * t))
    return 8 * t * _series(_ODD, -t * t)


def tanh(x: Array) -> Array:
    """Within ERROR."""
    return 1 - 2 / (exp(2 * np.clip(x, -30, 30)) + 1)
