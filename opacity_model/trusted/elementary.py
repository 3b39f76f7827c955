"""exp, log, sin, cos, atan and tanh on arrays, from + - * / and sqrt alone, so that no library's version is trusted.

Each reduces its argument and sums a Taylor series whose tail is below 2^-55. The error that each docstring states is
at least eight times what the roundings can add up to. An argument out of reach gives NaN.
The tables at the end give affine arithmetic what it needs of each function.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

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


class Convex(NamedTuple):
    """A function that is convex or concave on each interval of its domain, and NaN where a range leaves that."""

    values: Callable[[Array], Array]
    """At the centres, low ends and high ends of ranges, which come as three rows."""
    slope: Callable[[Array, Array], Array]
    """From x and the value there."""
    least_scale: float = 0.0
    """A value is within ERROR times the sum of this and its size."""


class Smooth(NamedTuple):
    """A function on the whole line. Its value and first two derivatives at x are within ERROR times (2 + |x|)."""

    derivatives: Callable[[Array], tuple[Array, Array, Array]]
    """The value, the slope and the second derivative."""
    third: Callable[[Array], Array]
    """A bound on the size of the third derivative, wherever |x| is at least the argument."""
    size: float
    """Above the size of every value. It may be infinite."""


def _reciprocals(x: Array) -> Array:
    return np.where((x[1] > 0) | (x[2] < 0), 1 / x, np.nan)


def _sin_derivatives(x: Array) -> tuple[Array, Array, Array]:
    value = sin(x)
    return value, cos(x), -value


def _cos_derivatives(x: Array) -> tuple[Array, Array, Array]:
    value = cos(x)
    return value, -sin(x), -value


def _atan_derivatives(x: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + x * x)
    return atan(x), slope, -2 * x * slope * slope


def _tanh_derivatives(x: Array) -> tuple[Array, Array, Array]:
    value = tanh(x)
    slope = 1 - value * value
    return value, slope, -2 * value * slope


CONVEX = {
    "exp": Convex(exp, lambda x, y: y),
    "log": Convex(log, lambda x, y: 1 / x, least_scale=1.0),
    "sqrt": Convex(np.sqrt, lambda x, y: 0.5 / y),
    "recip": Convex(_reciprocals, lambda x, y: -y * y),
}
SMOOTH = {
    "sin": Smooth(_sin_derivatives, np.ones_like, 1.001),
    "cos": Smooth(_cos_derivatives, np.ones_like, 1.001),
    "atan": Smooth(_atan_derivatives, lambda x: 2 / (1 + x * x), 1.6),
    "tanh": Smooth(_tanh_derivatives, lambda x: 4 / (1 + x * x), 1.001),
}
