"""The start map's part of the linear program: x0' = (1 - shrink) x0 + s offset must lie in the cell of decoy starts."""

from __future__ import annotations

import numpy as np

from certify.methods.matrices.polyhedra import dense
from certify.methods.matrices.setting import Setting
from certify.polynomials.numeric import Array, real
from opacity_model.floating.highs import TOLERANCE
from opacity_model.floating.programs import MARGIN, Indices, Program, Sum

FAR = 1e4  # In units. It bounds the variables while the rows that would do so are still missing.
_SPARING = 1e-5  # The cost of moving the start, so that it is moved only where that helps.
_MANY_FEATURES = 18  # With more, each feature moves the start only along its own axis, to keep the program small.


class StartMap:
    """`offset` has a variable for each feature and movable state, in that state's unit."""

    def __init__(self, lp: Program, setting: Setting, shrink: Indices) -> None:
        self._lp, self._setting, self._shrink = lp, setting, shrink
        origin = np.abs(setting.chart.matrix[0] / setting.units)[setting.movable]
        self._allowed = np.ones((setting.width, len(origin)), dtype=bool)
        if setting.width > _MANY_FEATURES:
            self._allowed[1:] = setting.chart.matrix[setting.columns[1:]][:, setting.movable] != 0
        bounds = np.broadcast_to(FAR + origin, self._allowed.shape)[self._allowed]
        self.offset = np.full(self._allowed.shape, lp.variables(1, 0.0, 0.0)[0])
        self.offset[self._allowed] = free = lp.variables(len(bounds), -bounds, bounds)
        if not setting.scales:
            for place, size in zip(free, lp.variables(len(free), 0.0, cost=_SPARING), strict=True):
                lp.require(Sum.of([place, size], [1, -1]))
                lp.require(Sum.of([place, size], [-1, -1]))
        self._sides: list[tuple[Indices, Sum]] = []
        """The states and the excess of each face that is not part of an equality."""
        for direction, sign, limit, strict in setting.decoys.faces():
            normal = sign * dense(direction, len(setting.units))
            if normal[setting.movable].any() or not setting.chart.cell.keeps(direction, sign, limit, strict):
                lp.require(excess := self._excess(normal, real(limit)))
                if setting.decoys.slabs[direction].width > 0:
                    self._sides.append((np.flatnonzero(normal), excess))

    def _excess(self, normal: Array, limit: float) -> Sum:
        """How far the decoy's start can pass a face, over all the secret starts."""
        setting, chart, cuts = self._setting, self._setting.chart, self._setting.chart.cut_matrix
        unit = float(np.abs(normal) @ setting.units)
        own, weights = chart.matrix @ normal / unit, (normal * setting.units)[setting.movable] / unit
        used = own != 0
        used[setting.columns] |= self._allowed[:, weights != 0].any(axis=1)
        used[0] = True
        # A cut through many coordinates says next to nothing of one of them.
        shared = (cuts[:, 1:][:, used[1:]] != 0).sum(axis=1)
        near = cuts[(shared > 1) | ((shared == 1) & ((cuts != 0).sum(axis=1) <= _MANY_FEATURES))]
        used |= (near != 0).any(axis=0)
        form = {j: Sum.of(self._shrink, -own[j], own[j]) for j in np.flatnonzero(used).tolist()}
        for row, column in zip(self.offset, setting.columns, strict=True):
            if column in form:
                form[column] += Sum.of(row[weights != 0], weights[weights != 0])
        top = self._lp.supremum([*form.values()], near[:, used], chart.low[used[1:]], chart.high[used[1:]])
        return top + Sum.of(constant=-limit / unit)

    def leave_margins(self, offset: Array, shrink: float) -> None:
        """A state that this solution leaves alone stays exactly as it is. The others keep off the cell's faces."""
        moved = np.abs(offset / self._setting.units).max(axis=0) > TOLERANCE
        for direction, _, _, strict in self._setting.crossed:
            moved[[i for i, _ in direction]] |= strict
        if shrink > TOLERANCE / 10:
            moved[:] = True
        else:
            self._lp.fix(self._shrink)
        self._lp.fix(self.offset[self._allowed & ~moved[self._setting.movable]])
        for states, excess in self._sides:
            if moved[states].any():
                self._lp.require(excess, high=-MARGIN)
