"""Sets in floating point: drawing points from them, and moving points into them. Points are [variable, lane]."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opacity_model.conditions import difference
from opacity_model.floating.cells import SetCell
from opacity_model.floating.tape import Array, Builder, Tape, to_float
from opacity_model.kernels import interpreter as ops

STRICT = 1e-9
"""How far inside a strict bound the search stays, as a share of the variable's extent."""
_ON_CURVE = 1e-11
_TURNS = 30
_JOINT_TURNS, _MOST_JOINT = 6, 16  # Newton's method first meets all curves at once, unless there are many.
_AT_ENDS = np.array([1.0, 0.0, 0.6, 0.0])  # The share of coordinates drawn at an end: corners, insides, faces, insides.


@dataclass(frozen=True, eq=False)
class Curves:
    """Functions that are at most 0 on a piece, in units in which their slopes are about 1."""

    tape: Tape
    unit: Array
    strict: Array

    def at(self, points: Array) -> tuple[Array, Array]:
        """Values as [curve, lane], and slopes as [curve, variable, lane]."""
        size, lanes = points.shape
        shown = self.tape.scan(np.empty((0, lanes)), 1, points[None])[0].reshape(len(self.unit), 1 + size, lanes)
        shown /= self.unit[:, None, None]
        return shown[:, 0] + STRICT * self.strict[:, None], shown[:, 1:]


@dataclass(frozen=True, eq=False)
class SetPiece:
    """A cell in floating point."""

    cell: SetCell
    low: Array
    high: Array
    window: tuple[Array, Array]
    """A finite box to draw from."""
    extent: Array
    """Each variable's natural unit here: the window's width, where that is not 0."""
    curves: Curves | None = None
    anchor: Array | None = None
    """A point of a curved piece, as one lane, for when no other can be found."""

    def project(self, points: Array, margin: float = 0.0) -> tuple[Array, Array]:
        """Nearby points of the piece, and which lanes reached it. Curves are met by Newton's method."""
        low, high, extent = self.low[:, None], self.high[:, None], self.extent[:, None]
        points = np.minimum(np.maximum(points, low), high)
        inside = np.asarray(np.isfinite(points).all(axis=0))
        if self.curves is None:
            return points, inside
        active = np.flatnonzero(inside)
        for turn in range(_TURNS + 1):
            values, slopes = self.curves.at(points[:, active])
            worst, lanes = values.argmax(axis=0), np.arange(len(active))
            value = values[worst, lanes] + margin
            inside[active] = value <= _ON_CURVE
            # A step out of a hollow overshoots, so a point that has moved comes back to the edge.
            going = ~inside[active] | ((value < -1e-8) & (0 < turn < _TURNS // 2))
            active, value, slope = active[going], value[going], slopes[worst, :, lanes][going].T * extent
            if not len(active) or turn == _TURNS:
                break
            here = points[:, active]
            if turn < _JOINT_TURNS and 1 < len(values) <= _MOST_JOINT:
                step = _joint_step(values[:, going] + margin, slopes[:, :, going] * extent, here <= low, here >= high)
                points[:, active] = np.clip(here - step * extent, low, high)
                continue
            slope[((here <= low) & (slope > 0)) | ((here >= high) & (slope < 0))] = 0
            with np.errstate(all="ignore"):
                step = slope * value / (slope**2).sum(axis=0)
            step[~np.isfinite(step)] = 0
            # Where the slope vanishes, as at the centre of a disc, any direction will do.
            stuck = ~step.any(axis=0) & (value > 0)
            step[:, stuck] = 1e-3 * np.cos(turn + 2.4 * np.arange(len(step)))[:, None]
            step /= np.maximum(1, np.abs(step).max(axis=0) / 2)
            points[:, active] = np.clip(here - step * extent, low, high)
        return points, inside

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Up to `count` points: the two extreme corners, the centre, then corners, faces and inner points."""
        shares = rng.random((len(self.low), count))
        rounded = rng.random(shares.shape) < _AT_ENDS[np.arange(count) % 4]
        shares[rounded] = shares[rounded].round()
        shares[:, :3] = np.array([1.0, 0.0, 0.5])[:count]
        low, high = self.window[0][:, None], self.window[1][:, None]
        points = np.where(shares == 1, high, low + shares * (high - low))
        endless = ~np.isfinite(self.high - self.low)
        if endless.any():
            stretch = 10 ** rng.uniform(-2, 2, points[:, 7::4].shape[1])
            points[endless, 7::4] += (points - (low + high) / 2)[endless, 7::4] * (stretch - 1)
        points, inside = self.project(points)
        return points[:, inside] if inside.any() or self.anchor is None else self.anchor.copy()


def _joint_step(values: Array, slopes: Array, at_low: Array, at_high: Array) -> Array:
    """The least step that mends the broken curves and stays on those that are just met, to first order."""
    held = (values > -1e-8) | (values == values.max(axis=0))
    rows = np.nan_to_num(slopes * held[:, None], posinf=0, neginf=0).transpose(2, 0, 1)
    wanted = np.nan_to_num(np.where(held, values, 0), posinf=0, neginf=0).T[:, :, None]
    rows = np.clip(rows, -1e6, 1e6) * ~(at_low & at_high).T[:, None]
    for _ in range(2):
        gram = np.einsum("lci,ldi->lcd", rows, rows)
        ridge = 1e-13 * (1 + gram.max(axis=(1, 2), keepdims=True)) * np.eye(len(values))
        step = (rows * np.linalg.solve(gram + ridge, wanted)).sum(axis=1).T
        if not (blocked := (at_low & (step > 0)) | (at_high & (step < 0))).any():
            break
        rows *= ~blocked.T[:, None]
    return np.asarray(step / np.maximum(1, np.abs(step).max(axis=0) / 2))


@dataclass(frozen=True, eq=False)
class FloatSet:
    """A union of pieces."""

    pieces: tuple[SetPiece, ...]

    @cached_property
    def window(self) -> tuple[Array, Array]:
        lows, highs = zip(*(piece.window for piece in self.pieces), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    @cached_property
    def extent(self) -> Array:
        width = self.window[1] - self.window[0]
        return np.where(width > 0, width, self.pieces[0].extent)

    def project(self, points: Array) -> tuple[Array, Array]:
        """Nearby points of the region, and the piece of each; -1 where none was reached."""
        if len(self.pieces) == 1:
            moved, inside = self.pieces[0].project(points)
            return moved, inside.astype(int) - 1
        best, nearest, which = points.copy(), np.full(points.shape[1], np.inf), np.full(points.shape[1], -1)
        for index, piece in enumerate(self.pieces):
            moved, inside = piece.project(points)
            distance = (((moved - points) / self.extent[:, None]) ** 2).sum(axis=0)
            better = inside & (distance < nearest)
            best[:, better], nearest[better], which[better] = moved[:, better], distance[better], index
        return best, which

    def fixed(self, rows: list[int], values: Array) -> FloatSet:
        """The part in which these variables have these values."""
        pieces = []
        for piece in self.pieces:
            slack = 1e-12 * piece.extent[rows]
            if ((piece.low[rows] - slack <= values) & (values <= piece.high[rows] + slack)).all():
                low, high, first, last = sides = np.array([piece.low, piece.high, *piece.window])
                sides[:, rows] = values
                part = replace(piece, low=low, high=high, window=(first, last), anchor=None)
                if part.curves is not None:
                    part = replace(part, anchor=part.draw(np.random.default_rng(0), 16)[:, :1])
                if part.anchor is None or part.anchor.size:
                    pieces.append(part)
        return FloatSet(tuple(pieces))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """About `count` points, and the piece of each. A sliver gets as many as a large piece."""
        drawn = [piece.draw(rng, max(2, count // len(self.pieces))) for piece in self.pieces]
        which = np.repeat(np.arange(len(drawn)), [points.shape[1] for points in drawn])
        order = np.argsort(np.concatenate([np.arange(points.shape[1]) for points in drawn]), kind="stable")
        return np.concatenate(drawn, axis=1)[:, order], which[order]


def box(cell: SetCell, names: Sequence[str]) -> tuple[Array, Array]:
    low = np.array([to_float(cell.low[name][0]) if name in cell.low else -np.inf for name in names])
    return low, np.array([to_float(cell.high[name][0]) if name in cell.high else np.inf for name in names])


def region(found: Sequence[SetCell], names: Sequence[str], scale: Array) -> FloatSet:
    """The cells in which a point can be found. `scale` is a typical size of each variable."""
    pieces = (_piece(cell, names, scale) for cell in found)
    return FloatSet(tuple(piece for piece in pieces if piece is not None))


def _piece(cell: SetCell, names: Sequence[str], scale: Array) -> SetPiece | None:
    low, high = box(cell, names)
    first = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - scale, -scale))
    last = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low + scale, scale))
    extent = np.where(last > first, last - first, scale)
    inset = np.minimum(np.maximum(STRICT * extent, 1e-15 * np.maximum(abs(first), abs(last))), extent / 2)
    low = low + inset * [name in cell.low and cell.low[name][1] for name in names]
    high = high - inset * [name in cell.high and cell.high[name][1] for name in names]
    piece = SetPiece(cell, low, high, (np.maximum(first, low), np.minimum(last, high)), extent)
    if not cell.curves:
        return piece
    # A round set may fill little of its box, so the window closes in on the points that land in it.
    rng = np.random.default_rng(0)
    points = piece.draw(rng, 96)
    curves = _curves(cell, names)
    slopes = np.linalg.norm(curves.at(points)[1] * extent[:, None], axis=1)
    unit = np.array([np.median(row[row > 0]) if (row > 0).any() else 1.0 for row in np.nan_to_num(slopes)])
    piece = replace(piece, curves=replace(curves, unit=unit))
    points, inside = piece.project(points)
    if not inside.any():
        return None
    first, last = points[:, inside].min(axis=1), points[:, inside].max(axis=1)
    extent = np.where(last - first > 1e-6 * extent, last - first, extent)
    return replace(piece, window=(first, last), extent=extent, anchor=points[:, inside][:, :1])


def _curves(cell: SetCell, names: Sequence[str]) -> Curves:
    builder = Builder()
    arguments = builder.fresh(len(names))
    values = builder.expressions([difference(c) for c in cell.curves], dict(zip(names, arguments, strict=True)))
    strict = [curve.op in ("<", ">") for curve in cell.curves]
    for curve, value in zip(cell.curves, list(values), strict=True):
        if curve.op == "==":
            values.append(builder.emit(ops.SUB, builder.zero, value))
            strict.append(False)
    shown = [v for value in values for v in (value, *builder.pull_back([value], [builder.one], arguments))]
    return Curves(builder.tape(arguments, [], shown), np.ones(len(values)), np.array(strict))
