"""The operations that are not linear, on pairs. Each is linearised on each side, and its remainder gets a new symbol.

The error is bounded in two ways, and each lane takes the one with the smaller remainder:

- By sides: the decoy's own linearisation less the run's. This suits a thin tube with a large error.
- By slopes: f(a') - f(a) = s (a' - a), where s is a mean slope between the two. This suits a small error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from certify.checker.bounds.slopes import ONE, ZERO, Slopes
from certify.checker.tubes.circuit import Node, whole_range
from certify.checker.tubes.pairs import (
    DECOY,
    ERROR,
    RUN,
    Mask,
    Pair,
    Range,
    Symbols,
    mapped,
    middle,
    outward,
    paired,
    summed,
    widened,
)
from certify.checker.tubes.tables import Table
from opacity_model.expressions import Apply, Const, Expr, Power, Var
from opacity_model.functions import Domain, domain_of
from opacity_model.trusted import affine
from opacity_model.trusted.affine import ROUNDING, TINY, Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.enclosures import Enclosures
from opacity_model.trusted.metering import TALLY

_CELLS = 16  # Into which a curve's range is cut. Its remainder is then within a few percent of the least.
_SHARES = np.linspace(0, 1, _CELLS + 1)[:, None, None]
_NEAR_ZERO = 2.0**-200  # A root is bounded from here down by its value here.
_STEEP = 4  # A cell of a root whose ends differ by this factor is bounded by its top alone.


@dataclass(frozen=True)
class Sides:
    """On the run and on the decoy, as [lane, side]: the value is the sum of gain times argument, plus `remainder`."""

    gains: Sequence[Array]
    remainder: Range
    value: Range
    undefined: Mask


@dataclass(frozen=True)
class Slope:
    """The factor s of one argument's error. It lies in `range`.

    With m the mean of the run's and the decoy's argument number `of`, s - curvature m lies in `remainder`.
    """

    range: Range
    of: int
    curvature: Array | float
    remainder: Range


def apply(node: Node, args: Sequence[Pair], symbols: Symbols) -> Pair:
    if node.op == "div":
        return _quotient(args[0], args[1], args[2], symbols)
    if node.op == "mul":
        return _linearised(args, *_product(*args), symbols)
    if node.op == "if":
        return _linearised(args[1:], *_jump(*args), symbols, same=all(arg.same for arg in args))
    (arg,), (least, greatest) = args, outward(*whole_range(node))
    # The run's range, the decoy's, and one that holds both, as [lane, range].
    low = np.column_stack([arg.low[:, :2], arg.low[:, :2].min(axis=1)])
    high = np.column_stack([arg.high[:, :2], arg.high[:, :2].max(axis=1)])
    if isinstance(node.detail, Table):
        sides, slope = _table(node.detail, low, high)
    elif node.op == "power" and node.detail == 2:
        sides, slope = _square(low[:, :2], high[:, :2])
    else:
        sides, slope = _curve(node, low, high)
    value = np.fmax(sides.value[0], least), np.fmin(sides.value[1], greatest)
    return _linearised(args, replace(sides, value=value, undefined=sides.undefined | arg.undefined), [slope], symbols)


def _linearised(
    args: Sequence[Pair], sides: Sides, slopes: Sequence[Slope], symbols: Symbols, same: bool = True
) -> Pair:
    """The result, with a new symbol for the run's remainder and one for the decoy's, or else the error's.

    By sides, with gains g and remainders r, the error is (g' - g) a + g' (a' - a) + r' - r.
    `same` is false if something other than these arguments can part the two sides.
    """
    same, lanes = same and all(arg.same for arg in args), len(sides.undefined)
    gains, (centres, radii) = np.array(sides.gains), middle(*sides.remainder)
    # In each of these, the axis after the lanes is the result's form: the run's, then the error's.
    weights, shift, columns = np.zeros((len(args), lanes, 2, 2)), np.zeros((lanes, 2)), np.zeros((lanes, 2, 2))
    weights[:, :, 0, 0], shift[:, 0], columns[:, 0, 0] = gains[:, :, RUN], centres[:, RUN], radii[:, RUN]
    low, high = np.empty((lanes, 3)), np.empty((lanes, 3))
    low[:, :2], high[:, :2] = sides.value
    low[:, ERROR], high[:, ERROR] = widened(low[:, DECOY] - high[:, RUN], high[:, DECOY] - low[:, RUN])
    if not same:
        on_args, centre, radius, (least, most) = _by_slopes(args, slopes)
        by_slopes = np.isfinite(radius) & ~(radius > radii.sum(axis=1))
        by_sides = np.stack([gains[:, :, DECOY] - gains[:, :, RUN], gains[:, :, DECOY]], axis=2)
        weights[:, :, 1] = np.where(by_slopes[:, None], on_args, by_sides)
        shift[:, 1] = np.where(by_slopes, centre, centres[:, DECOY] - centres[:, RUN])
        columns[:, 1, 0] = np.where(by_slopes, 0, -radii[:, RUN])
        columns[:, 1, 1] = np.where(by_slopes, radius, radii[:, DECOY])
        low[:, ERROR], high[:, ERROR] = np.fmax(low[:, ERROR], least), np.fmin(high[:, ERROR], most)
    TALLY.units += 120 + 100 * len(args) * (not same)
    parts = [(weight, arg.forms) for weight, arg in zip(weights, args, strict=True) if weight.any()]
    return paired(symbols.added(mapped(parts, shift), columns), low, high, same, sides.undefined)


def _by_slopes(args: Sequence[Pair], slopes: Sequence[Slope]) -> tuple[Array, Array, Array, Range]:
    """The error's weights as [argument, lane, run or error], its centre, its remainder, and plain bounds on it.

    s e = mid(s) e + mid(e) (s - mid(s)) + (s - mid(s)) (e - mid(e)), and the middle part is linear in the arguments.
    `scale` bounds the size of all that is added up, and so its rounding.
    """
    lanes = len(args[0].low)
    weights, (centre, radius, scale, least, most) = np.zeros((len(args), lanes, 2)), np.zeros((5, lanes))
    for k, (arg, slope) in enumerate(zip(args, slopes, strict=True)):
        error = arg.low[:, ERROR], arg.high[:, ERROR]
        (s, s_radius), (e, e_radius), (q, q_radius) = middle(*slope.range), middle(*error), middle(*slope.remainder)
        weights[k, :, 1] += s
        weights[slope.of] += (e * slope.curvature)[:, None] * [1, 0.5]
        centre += e * (q - s)
        radius += s_radius * e_radius + np.abs(e) * q_radius
        other = np.maximum(-args[slope.of].low[:, :2], args[slope.of].high[:, :2]).sum(axis=1)
        scale += (np.abs(e) + e_radius) * (np.abs(s) + s_radius + np.abs(q) + np.abs(slope.curvature) * other)
        ends = _times((s - s_radius, s + s_radius), error)
        least, most = least + ends[0], most + ends[1]
    doubt = ROUNDING * (scale + radius) + TINY
    return weights, centre, radius + doubt, (least - doubt, most + doubt)


def _times(a: Range, b: Range) -> Range:
    """NaN for 0 times an infinity. Factors that cannot be negative keep a bound of 0."""
    corners = np.array([a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]])
    low, high = widened(corners.min(axis=0), corners.max(axis=0))
    return np.where((a[0] >= 0) & (b[0] >= 0), np.fmax(low, 0), low), high


def _product(a: Pair, b: Pair) -> tuple[Sides, list[Slope]]:
    """a' b' - a b = (b + b')/2 (a' - a) + (a + a')/2 (b' - b)."""
    ranges = [(arg.low[:, :2], arg.high[:, :2]) for arg in (a, b)]
    (a_mid, a_radius), (b_mid, b_radius) = (middle(*ends) for ends in ranges)
    remainder = widened(-a_mid * b_mid - a_radius * b_radius, -a_mid * b_mid + a_radius * b_radius)
    sides = Sides([b_mid, a_mid], remainder, _times(*ranges), a.undefined | b.undefined)
    none = np.zeros(len(a_mid))
    means = [widened(low.sum(axis=1) / 2, high.sum(axis=1) / 2) for low, high in ranges]
    return sides, [Slope(means[other], other, 1.0, (none, none)) for other in (1, 0)]


def _square(low: Array, high: Array) -> tuple[Sides, Slope]:
    """a^2 = 2 m a - m^2 + (a - m)^2, and a'^2 - a^2 = (a + a') (a' - a)."""
    (mid, radius), none = middle(low, high), np.zeros(len(low))
    nearest, furthest = np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
    remainder, value = widened(-mid * mid, radius * radius - mid * mid), widened(nearest * nearest, furthest * furthest)
    slope = Slope(widened(low.sum(axis=1), high.sum(axis=1)), 0, 2.0, (none, none))
    return Sides([2 * mid], remainder, value, np.zeros(low.shape, bool)), slope


def _quotient(a: Pair, b: Pair, inverse: Pair, symbols: Symbols) -> Pair:
    """a/b = r + (a - r b)/b for any r. The r that cancels most of a leaves a small product, as in x/(k + x)."""
    count = min(a.forms.terms.shape[2], b.forms.terms.shape[2])
    shared = (a.forms.terms[:, :, 1:count] * b.forms.terms[:, :, 1:count]).sum(axis=(1, 2))
    ratio = shared / (b.forms.terms[:, :, 1:] ** 2).sum(axis=(1, 2))
    # Beyond the quotient itself, a ratio would only trade one large product for another.
    limit = 2 * np.abs(a.forms.size[:, RUN] * inverse.forms.size[:, RUN])
    ratio = np.nan_to_num(np.clip(ratio, -limit, limit), posinf=0, neginf=0)
    lanes = len(ratio)
    less = mapped([(1.0, a.forms), (-ratio[:, None, None] * np.eye(2), b.forms)], np.zeros((lanes, 2)))
    removed = _times((ratio[:, None], ratio[:, None]), (b.low, b.high))
    left = paired(less, *widened(a.low - removed[1], a.high - removed[0]), a.same and b.same, a.undefined | b.undefined)
    product = _linearised([left, inverse], *_product(left, inverse), symbols)
    low, high = widened(*(ends + ratio[:, None] * [1, 1, 0] for ends in (product.low, product.high)))
    plain = _times((a.low[:, :2], a.high[:, :2]), (inverse.low[:, :2], inverse.high[:, :2]))
    low[:, :2], high[:, :2] = np.fmax(low[:, :2], plain[0]), np.fmin(high[:, :2], plain[1])
    return paired(mapped([(1.0, product.forms)], ratio[:, None] * [1, 0]), low, high, product.same, product.undefined)


def _jump(test: Pair, a: Pair, b: Pair) -> tuple[Sides, list[Slope]]:
    """w a + (1 - w) b, where w is 1 or 0. A side that may take either branch is their mean, give or take half.

    A branch that a side does not take has a weight of exactly 0 there, so it need not be defined.
    """
    may_a, may_b = test.high[:, :2] >= 0, test.low[:, :2] < 0
    share, either = np.where(may_a, np.where(may_b, 0.5, 1.0), 0.0), may_a & may_b
    lead = summed(0.0, [1.0, -1.0], [a, b], len(share))
    half = np.where(either, np.maximum(-lead.low[:, :2], lead.high[:, :2]) / 2, 0.0)
    low = np.minimum(np.where(may_a, a.low[:, :2], np.inf), np.where(may_b, b.low[:, :2], np.inf))
    high = np.maximum(np.where(may_a, a.high[:, :2], -np.inf), np.where(may_b, b.high[:, :2], -np.inf))
    undefined = test.undefined | (may_a & a.undefined) | (may_b & b.undefined)
    sides = Sides([share, 1 - share], (-half, half), (low, high), undefined)
    # The error is w times a's and 1 - w times b's, but only if both sides take the same branch.
    agree = test.same | (~either.any(axis=1) & (share[:, RUN] == share[:, DECOY]))
    known = np.where(agree, 1.0, np.nan)
    of_a = known * ~may_b[:, RUN], known * may_a[:, RUN]
    of_b = known * ~may_a[:, RUN], known * may_b[:, RUN]
    return sides, [Slope(of_a, 0, 0.0, of_a), Slope(of_b, 1, 0.0, of_b)]


@lru_cache(maxsize=256)
def _floats(table: Table) -> tuple[Array, Array, Array]:
    """Its knots, its values there, and its slopes before, between and after. A straight line gets a knot at 0."""
    knots, values = [knot for knot, _ in table.bends] or [Fraction(0)], table.values or [table.offset]
    slopes = [slope for _, slope in table.lines] if table.bends else [table.slope] * 2
    return np.array(knots, float), np.array(values, float), np.array(slopes, float)


def _table(table: Table, low: Array, high: Array) -> tuple[Sides, Slope]:
    """Less its chord, a table is furthest out at a knot or an end. A mean slope is among those of the lines met.

    It is continuous, so a knot that is rounded moves a value by at most that rounding times the steepest slope.
    """
    knots, values, slopes = _floats(table)
    # The lines that each range meets, which are `first` to `last`. A knot is off by at most a rounding.
    first, last = (np.searchsorted(knots, ends) for ends in widened(low, high))
    met = np.arange(first.min(), max(first.max(), last.max()) + 1)
    points = np.concatenate([[low, high], np.clip(knots[met[:-1], None, None], low, high)])[:, :, :2]
    line = np.searchsorted(knots, points)
    anchor = np.maximum(line - 1, 0)
    heights = values[anchor] + slopes[line] * (points - knots[anchor])
    chord = (heights[1] - heights[0]) / (points[1] - points[0])
    gains = np.where((first == last)[:, :2] | ~np.isfinite(chord), slopes[np.minimum(first[:, :2], len(knots))], chord)
    reach = np.abs(knots).max() + np.abs(points).max(axis=0)
    doubt = ROUNDING * (np.abs(values).max() + (np.abs(slopes).max() + np.abs(gains) + TINY) * reach) + TINY
    off = heights - gains * points
    remainder = off.min(axis=0) - doubt, off.max(axis=0) + doubt
    value = heights.min(axis=0) - doubt, heights.max(axis=0) + doubt
    between = (first[:, 2] <= met[:, None]) & (met[:, None] <= last[:, 2])
    least = np.where(between, slopes[met, None], np.inf).min(axis=0)
    most = np.where(between, slopes[met, None], -np.inf).max(axis=0)
    TALLY.units += 100 + points.size / 30
    return Sides([gains], remainder, value, np.zeros(gains.shape, bool)), Slope((least, most), 0, 0.0, (least, most))


@lru_cache(maxsize=256)
def _formulas(op: str, exponent: Fraction) -> tuple[Expr, Expr]:
    """The function of t, and its slope."""
    t = Var("t")
    special: dict[str, Expr] = {
        "recip": Apply("div", (ONE, t)),
        "power": Power(t, int(exponent)),
        "pow": Apply("sqrt", (t,)) if exponent == Fraction(1, 2) else Apply("pow", (t, Const(exponent))),
    }
    function = special.get(op, Apply(op, (t,)))
    return function, Slopes(["t"])([function])[0].get("t", ZERO)


def _curve(node: Node, low: Array, high: Array) -> tuple[Sides, Slope]:
    """A smooth function and its slope, each less a line, are bounded on cells of the range by affine arithmetic.

    Any gain and any curvature would be sound. A cell that leaves the domain or holds a pole has no finite bound.
    """
    edges = low + (high - low) * _SHARES
    edges[0], edges[-1] = low, high
    shape = edges[1:].shape
    t, value, slope = _on_cells(node, edges[:-1].ravel(), edges[1:].ravel())

    def over_cells(form: Affine, gain: Array | None = None) -> Range:
        if gain is not None:
            form = form - t.scaled(np.broadcast_to(gain, shape).ravel())
        return form.low.reshape(shape).min(axis=0), form.high.reshape(shape).max(axis=0)

    centres = slope.centre.reshape(shape)
    gains = np.nan_to_num(centres, posinf=0, neginf=0).mean(axis=0)
    curvature = np.nan_to_num((centres[-1] - centres[0]) / (edges[-2] - edges[0]), posinf=0, neginf=0)
    heights, off = over_cells(value), over_cells(value, gains)
    slopes, bent = over_cells(slope), over_cells(slope, curvature)
    is_partial = node.op == "recip" or domain_of(node.op) is not Domain.LINE
    undefined = is_partial & ~np.isfinite(heights[1] - heights[0])[:, :2]
    sides = Sides([gains[:, :2]], (off[0][:, :2], off[1][:, :2]), (heights[0][:, :2], heights[1][:, :2]), undefined)
    return sides, Slope((slopes[0][:, 2], slopes[1][:, 2]), 0, curvature[:, 2], (bent[0][:, 2], bent[1][:, 2]))


def _on_cells(node: Node, starts: Array, ends: Array) -> tuple[Affine, Affine, Affine]:
    """The argument, the function and its slope.

    Near 0 a real power has no slope to go by. But it rises from 0, and so does its slope if the exponent is above 1.
    """
    exponent = node.detail if isinstance(node.detail, Fraction) else Fraction(0)
    formulas, t = _formulas(node.op, exponent), affine.boxes(starts[None], ends[None])[0]
    value, slope = map(Enclosures({"t": t}), formulas)
    if node.op == "pow" and (steep := (np.minimum(starts, ends) >= 0) & (_STEEP * starts <= ends + _NEAR_ZERO)).any():
        tops = np.maximum(np.maximum(starts, ends), _NEAR_ZERO)[None]
        top, top_slope = map(Enclosures({"t": affine.boxes(tops, tops)[0]}), formulas)
        value = _from_zero(steep, top.high, value)
        slope = _from_zero(steep, top_slope.high if exponent >= 1 else np.nan, slope)
    return t, value, slope


def _from_zero(where: Mask, top: Array | float, otherwise: Affine) -> Affine:
    """Anything from 0 to `top` in some cells, and `otherwise` in the rest."""
    half = np.where(where, top, 0.0) / 2
    centre, rest = np.where(where, half, otherwise.centre), np.where(where, half + TINY, otherwise.rest)
    return Affine(centre, np.where(where, 0.0, otherwise.terms), rest)
