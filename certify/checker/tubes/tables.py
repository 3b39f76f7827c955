"""Continuous functions of one variable that are linear between knots, such as `clip` and `interp`, held exactly."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

from opacity_model.trusted.metering import spend

End = Fraction | float
"""A float is an infinity."""


@dataclass(frozen=True)
class Table:
    """offset + slope t + the sum of bend max(t - knot, 0)."""

    offset: Fraction
    slope: Fraction
    bends: tuple[tuple[Fraction, Fraction], ...] = ()
    """Each knot with the change of slope there, in rising order."""

    @cached_property
    def lines(self) -> list[tuple[Fraction, Fraction]]:
        """The offset and the slope before the first knot, and after each."""
        lines = [(self.offset, self.slope)]
        for knot, bend in self.bends:
            lines.append((lines[-1][0] - bend * knot, lines[-1][1] + bend))
        return lines

    @cached_property
    def values(self) -> list[Fraction]:
        """At the knots."""
        return [offset + slope * knot for (knot, _), (offset, slope) in zip(self.bends, self.lines, strict=False)]

    @cached_property
    def span(self) -> tuple[End, End]:
        """Its range over the whole line."""
        ends: list[End] = [*self.values] or [self.offset]
        ends += [math.inf if rise > 0 else -math.inf for rise in (-self.slope, self.lines[-1][1]) if rise]
        return min(ends), max(ends)

    def ramp(self) -> Table:
        """max(f, 0). It can bend only where f does, or where one of the lines of f crosses 0."""
        places = sorted({knot for knot, _ in self.bends} | {*self._crossings()})
        ends = [places[0] - 2, *places, places[-1] + 2] if places else [Fraction(-1), Fraction(1)]
        lines, passed = [], 0
        for t in ((a + b) / 2 for a, b in pairwise(ends)):
            while passed < len(self.bends) and self.bends[passed][0] < t:
                passed += 1
            offset, slope = self.lines[passed]
            lines.append((offset, slope) if offset + slope * t > 0 else (Fraction(0), Fraction(0)))
        bends = ((place, lines[k + 1][1] - lines[k][1]) for k, place in enumerate(places))
        return Table(*lines[0], tuple((place, bend) for place, bend in bends if bend))

    def _crossings(self) -> list[Fraction]:
        return [-offset / slope for offset, slope in self.lines if slope]


def weighted_sum(parts: Iterable[tuple[Fraction, Table]]) -> Table:
    offset, slope, bends = Fraction(0), Fraction(0), dict[Fraction, Fraction]()
    for weight, table in parts:
        spend(10 * (1 + len(table.bends)))
        offset, slope = offset + weight * table.offset, slope + weight * table.slope
        for knot, bend in table.bends:
            bends[knot] = bends.get(knot, 0) + weight * bend
    return Table(offset, slope, tuple(sorted((knot, bend) for knot, bend in bends.items() if bend)))
