"""Between runs in floating point and exact runs with short numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from falsify.problem import FloatRun, Problem
from opacity_model.conditions import difference
from opacity_model.expressions import Expr, variables
from opacity_model.floating.cells import SetCell
from opacity_model.floating.sets import FloatSet, SetPiece
from opacity_model.floating.tape import Array, to_float
from opacity_model.runs import Run
from opacity_model.trusted import intervals

_Point = tuple[Fraction, ...]


def as_path(run: Run, inputs: int) -> FloatRun:
    values = np.array([[to_float(value) for value in step] for step in run.inputs], float)
    return FloatRun(np.array([to_float(value) for value in run.start], float), values.reshape(len(run.inputs), inputs))


def as_run(path: FloatRun) -> Run:
    """The same run to 14 digits, which may miss its sets by a rounding error."""
    return Run(tuple(map(_decimal, path.start.tolist())), tuple(tuple(map(_decimal, u)) for u in path.inputs.tolist()))


def snapped(problem: Problem, path: FloatRun, digits: int) -> Run:
    """A secret run close to `path`, with about `digits` digits of each variable's extent. It still needs a check."""
    model = problem.model
    (start,) = _points(problem.secrets, model.state_names, path.start[None], digits)
    return Run(start, tuple(_points(problem.inputs, model.input_names, path.inputs, digits)))


@lru_cache(maxsize=4096)
def _decimal(value: float) -> Fraction:
    digits, exponent = f"{value:.13e}".split("e")
    return _shifted(int(digits.replace(".", "")), int(exponent) - 13)


def _points(region: FloatSet, names: Sequence[str], rows: Array, digits: int) -> list[_Point]:
    if not rows.size:
        return [()] * len(rows)
    done: dict[bytes, _Point] = {}
    for row, index in zip(rows, region.project(rows.T)[1], strict=True):
        if row.tobytes() not in done:
            piece = region.pieces[index]
            if piece.curves is not None and all(curve.op != "==" for curve in piece.cell.curves):
                # Far enough inside a curve that rounding does not cross it, unless it rounds to a point on it.
                plain = _rounded(piece.cell, names, row, piece.extent, digits)
                if not _on_curves(piece.cell, names, plain):
                    inner = piece.project(row[:, None], math.sqrt(len(names)) * 10.0**-digits)[0][:, 0]
                    plain = _rounded(piece.cell, names, inner, piece.extent, digits)
            else:
                plain = _solved(piece.cell, names, _rounded(piece.cell, names, row, piece.extent, digits))
                if not _on_curves(piece.cell, names, plain):
                    plain = _by_chord(piece, names, plain)
            done[row.tobytes()] = plain
    return [done[row.tobytes()] for row in rows]


def _rounded(cell: SetCell, names: Sequence[str], row: Array, extent: Array, digits: int) -> _Point:
    return tuple(
        _number(value, size, digits, cell.low.get(name), cell.high.get(name))
        for name, value, size in zip(names, row.tolist(), extent.tolist(), strict=True)
    )


def _number(
    value: float, extent: float, digits: int, low: tuple[Fraction, bool] | None, high: tuple[Fraction, bool] | None
) -> Fraction:
    exponent = math.floor(math.log10(extent) + 1e-6)
    grain = 10.0 ** (exponent - digits)
    for bound, inwards in ((low, 1), (high, -1)):
        if bound is not None and inwards * (value - to_float(bound[0])) <= max(grain / 2, 1e-15 * abs(value)):
            return bound[0] + inwards * Fraction(10) ** (exponent - digits) if bound[1] else bound[0]
    # A run that ends just on the edge of X may need a number such as 4/7.
    if digits > 4:
        simple = _shifted(Fraction(value / 10.0**exponent).limit_denominator(1000), exponent)
        if abs(float(simple) - value) <= 1e-10 * extent:
            return simple
    return _shifted(round(value / grain), exponent - digits)


def _shifted(number: Fraction | int, exponent: int) -> Fraction:
    return Fraction(number * 10**exponent) if exponent >= 0 else Fraction(number, 10**-exponent)


def _on_curves(cell: SetCell, names: Sequence[str], point: _Point) -> bool:
    values = dict(zip(names, map(intervals.point, point), strict=True))
    return all(intervals.holds(curve, values) for curve in cell.curves)


def _by_chord(piece: SetPiece, names: Sequence[str], point: _Point) -> _Point:
    """A rational point near `point` on a circle or other quadric, if one is to be had where it meets an axis.

    A line through one rational point of a quadric meets it again in another.
    """
    curve = next(curve for curve in piece.cell.curves if curve.op == "==")
    (mentioned,) = variables([residual := difference(curve)])
    near = dict(zip(names, point, strict=True))
    origin = near | dict.fromkeys(mentioned, Fraction(0))

    def along(start: dict[str, Fraction], end: dict[str, Fraction]) -> tuple[Fraction, Fraction, Fraction]:
        """The coefficients of the residual as a quadratic on the line from `start`, at 0, to `end`, at 1."""
        back, here, there = (
            _value(residual, {k: start[k] + t * (end[k] - start[k]) for k in names}) or Fraction(0) for t in (-1, 0, 1)
        )
        return (there + back) / 2 - here, (there - back) / 2, here

    axes = [name for name in names if name in mentioned]
    slopes = {name: along(origin, origin | {name: Fraction(1)}) for name in axes}
    centre = origin | {name: -b / (2 * a) for name, (a, b, _) in slopes.items() if a}
    for name in axes:
        a, _, c = along(centre, centre | {name: centre[name] + 1})
        square = -c / a if a else Fraction(0)
        radius = Fraction(math.isqrt(abs(square.numerator)), math.isqrt(square.denominator))
        if radius and radius**2 == square:
            far = centre | {name: centre[name] + (radius if near[name] < centre[name] else -radius)}
            a, b, _ = along(far, near)
            if a:
                return tuple(far[k] - b / a * (near[k] - far[k]) for k in names)
    return point


def _value(expression: Expr, values: dict[str, Fraction]) -> Fraction | None:
    try:
        ((low, high),) = intervals.evaluate([expression], {k: intervals.point(v) for k, v in values.items()})
    except intervals.Undefined:
        return None
    return intervals.fraction(low) if low == high else None


def _solved(cell: SetCell, names: Sequence[str], point: _Point) -> _Point:
    """The point with one variable for each equation worked out from the others, where the equation is affine in it."""
    values, used = dict(zip(names, point, strict=True)), set[str]()
    for curve in cell.curves:
        if curve.op != "==":
            continue
        (mentioned,) = variables([residual := difference(curve)])
        for name in (name for name in names if name in mentioned - used):
            here, there = _value(residual, values), _value(residual, values | {name: values[name] + 1})
            if here is None or there is None or here == there:
                continue
            mended = values | {name: values[name] - here / (there - here)}
            low, high = cell.low.get(name, (mended[name],))[0], cell.high.get(name, (mended[name],))[0]
            if low <= mended[name] <= high and _value(residual, mended) == 0:
                values = mended
                break
        used |= mentioned
    return tuple(values[name] for name in names)
