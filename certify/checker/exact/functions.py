"""Enclosures of the functions that a call can name: those of interval arithmetic, a jump, and fractional powers."""

from __future__ import annotations

from flint import fmpq

from opacity_model.trusted import intervals
from opacity_model.trusted.intervals import ONE, ZERO, Interval, Undefined, multiply

STEP = "step"
"""1 where its argument is at least 0, and 0 where it is negative. It jumps, so it has no slope."""


def power_function(exponent: fmpq) -> str:
    """The name of a^exponent, for a >= 0 and an exponent above 0."""
    return f"pow({exponent})"


def exponent_of(function: str) -> fmpq | None:
    """The exponent, if the function is a power."""
    return fmpq(function[len("pow(") : -1]) if function.startswith("pow(") else None


def image(function: str, a: Interval) -> Interval:
    """An interval that holds function(x) for every x in `a`. Raises `Undefined`."""
    if function == STEP:
        return Interval(ONE if a.low >= 0 else ZERO, ONE if a.high >= 0 else ZERO)
    if (exponent := exponent_of(function)) is not None:
        return _power(a, exponent)
    return intervals.image(function, a)


def slopes(function: str, a: Interval) -> Interval:
    """An interval that holds (function(x) - function(z))/(x - z) for all distinct x and z in `a`."""
    if function == STEP:
        raise Undefined("a jump has no slope")
    if (exponent := exponent_of(function)) is None:
        return intervals.slopes(function, a)
    scale = Interval(exponent, exponent)
    if exponent >= 1:
        return multiply(scale, _power(a, exponent - 1))
    return multiply(scale, intervals.image("recip", _power(a, 1 - exponent)))


def _power(a: Interval, exponent: fmpq) -> Interval:
    if exponent == 0 and a.low >= 0:
        return Interval(ONE, ONE)
    return intervals.real_power(a, intervals.fraction(exponent))
