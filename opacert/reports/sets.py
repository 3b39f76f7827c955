"""A set in floating point: which points are in it, how to move a point into it, and samples of it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from certify.checker.formulas import Atom, Formula
from certify.numeric import Array, Function, conjuncts, real, size
from certify.polynomial_model import PolynomialModel

Mask = NDArray[np.bool_]

SLACK = 1e-11
"""The relative rounding error that a point may have and still count as inside."""
_MARGIN = 100 * SLACK  # How far inside a strict inequality a point is put, so that no slack lets its edge in.
_ROUNDS = 12


class Set:
    """A box, cut by further inequalities and by unions. Points have one row per name and one column each."""

    def __init__(
        self, setting: PolynomialModel, formula: Formula, names: Sequence[str], within: Set | None = None
    ) -> None:
        rows = {name: row for row, name in enumerate(names)}
        self.units = setting.unit_array(names)[:, None]
        self.low: Array = np.full_like(self.units, -np.inf) if within is None else within.low.copy()
        self.high: Array = np.full_like(self.units, np.inf) if within is None else within.high.copy()
        self._cuts: list[_Cut] = []
        parts = conjuncts(formula)
        for atom in (part for part in parts if isinstance(part, Atom)):
            key, low, high = atom.limits
            if key not in rows:
                self._cuts.append(_Cut(setting, atom, names))
                continue
            row, margin = rows[key], _MARGIN * (atom.relation == ">")
            if low is not None:
                self.low[row] = np.maximum(self.low[row], real(low) + margin * self._scale(real(low))[row])
            if high is not None:
                self.high[row] = np.minimum(self.high[row], real(high) - margin * self._scale(real(high))[row])
        self._unions = [
            [Set(setting, option, names, self) for option in part.parts] for part in parts if not isinstance(part, Atom)
        ]
        self._floor = self.low - SLACK * self._scale(self.low)
        self._ceiling = self.high + SLACK * self._scale(self.high)

    def _scale(self, bound: Array | float) -> Array:
        return np.maximum(np.abs(np.nan_to_num(bound, posinf=0, neginf=0)), 1e-3 * self.units)

    def outside_box(self, points: Array) -> Mask:
        """For each coordinate of each point."""
        return ~((self._floor <= points) & (points <= self._ceiling) & np.isfinite(points))

    def contains(self, points: Array) -> Mask:
        inside = np.asarray(~self.outside_box(points).any(axis=0))
        for cut in self._cuts:
            inside &= cut.holds(points)
        for options in self._unions:
            inside &= np.any([option.contains(points) for option in options], axis=0)
        return inside

    def project(self, points: Array) -> Array:
        """Nearby points of the set, by projecting on each part in turn. That can fail, so ask `contains` after."""
        points = np.clip(points, self.low, self.high)
        for _ in range(_ROUNDS if self._cuts else 2 * bool(self._unions)):
            if not (astray := ~self.contains(points)).any():
                break
            moved = points[:, astray]
            for options in filter(None, self._unions):
                moved = self._nearest(options, moved)
            for cut in self._cuts:
                moved = cut.approach(moved)
            points[:, astray] = np.clip(moved, self.low, self.high)
        return points

    def _nearest(self, options: Sequence[Set], points: Array) -> Array:
        best, least = points, np.full(points.shape[1], np.inf)
        for option in options:
            moved = option.project(points)
            distance = np.where(option.contains(moved), (((moved - points) / self.units) ** 2).sum(axis=0), np.inf)
            best, least = np.where(distance < least, moved, best), np.minimum(distance, least)
        return best

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds, with a missing one put at a distance that suits the equations."""
        low = np.where(np.isfinite(self.low), self.low, np.minimum(self.high, self.units) - 2 * self.units)
        return low, np.where(np.isfinite(self.high), self.high, np.maximum(low, -self.units) + 2 * self.units)

    def sample(self, generator: np.random.Generator, count: int) -> Array:
        """At most `count` points, with extremes first. There may be none."""
        low, high = self.box
        shares = generator.uniform(-0.1, 1.1, (len(low), count))
        shares[:, : count // 4] = shares[:, : count // 4].round()
        shares[:, 0], shares[:, 1] = 1, 0
        points = self.project(low + shares * (high - low))
        # Projection lands on the edge of a set that is small in its box. Chords reach the inside.
        chords = points + generator.random(count) * (points[:, generator.permutation(count)] - points)
        points = np.where((np.arange(count) >= 3 * count // 4) & self.contains(chords), chords, points)
        return points[:, self.contains(points)]


class _Cut:
    """An inequality or an equation that is not a bound on one variable."""

    def __init__(self, setting: PolynomialModel, atom: Atom, names: Sequence[str]) -> None:
        used = setting.base(atom.poly)
        self._rows = [row for row, name in enumerate(names) if name in used]
        own = [names[row] for row in self._rows]
        self._function, self._units = Function([atom.poly], own, setting.lifting), setting.unit_array(own)[:, None]
        self._relation, self._size = atom.relation, size(atom.poly, setting.units)

    def _value(self, own: Array) -> Array:
        return self._function(own)[0] / self._size

    def holds(self, points: Array) -> Mask:
        value = self._value(points[self._rows])
        if self._relation == "==":
            return np.abs(value) <= SLACK
        return value > SLACK if self._relation == ">" else value >= -SLACK

    def approach(self, points: Array) -> Array:
        """One Newton step for the points that fail it."""
        own, step = points[self._rows], 1e-7
        value = self._value(own)
        slopes = np.array([self._value(own + shift[:, None]) - value for shift in np.diagflat(step * self._units)])
        slopes = slopes.reshape(own.shape) / step
        shortfall = np.where(self.holds(points), 0, _MARGIN * (self._relation == ">") - value)
        moved = points.copy()
        moved[self._rows] += self._units * np.nan_to_num(shortfall * slopes / (slopes**2).sum(axis=0))
        return moved
