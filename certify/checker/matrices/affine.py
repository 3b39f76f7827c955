"""Sets as unions and intersections of half-spaces, without any polynomials."""

from __future__ import annotations

from dataclasses import dataclass

from opacity_model.conditions import And, Compare, Condition, difference
from opacity_model.trusted.linear import Affine, Extreme, Piecewise, piecewise


@dataclass(frozen=True)
class Face:
    """form <= 0, or form < 0 if it is strict."""

    form: Affine
    strict: bool = False


@dataclass(frozen=True)
class Junction:
    """Every part holds, or at least one does."""

    every: bool
    parts: tuple[Region, ...]


Region = Face | Junction | Compare
"""A `Compare` is one that is not piecewise affine."""


def region(condition: Condition) -> Region:
    """The same set."""
    if not isinstance(condition, Compare):
        return Junction(isinstance(condition, And), tuple(map(region, condition.parts)))
    left, right = condition.left, condition.right
    if condition.op == "==":
        return Junction(True, (region(Compare(left, "<=", right)), region(Compare(left, ">=", right))))
    [excess] = piecewise([difference(condition)])
    return condition if excess is None else _below_zero(excess, condition.op in ("<", ">"))


def _below_zero(excess: Piecewise, strict: bool) -> Region:
    if isinstance(excess, Extreme):
        return Junction(excess.largest, tuple(_below_zero(part, strict) for part in excess.parts))
    return Face(excess, strict)


def conjuncts(whole: Region) -> list[Region]:
    if isinstance(whole, Junction) and (whole.every or len(whole.parts) == 1):
        return [leaf for part in whole.parts for leaf in conjuncts(part)]
    return [whole]
