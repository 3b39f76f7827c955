"""A quantity in a pair of runs: its value in the secret run, and the decoy's error, as affine forms in shared symbols.

Each form is terms[0] + sum_k terms[k] xi_k + rest eta, as in `opacity_model.trusted.affine`, whose argument on rounding
holds here too. Beside the forms are plain bounds on the run, the decoy and the error. They keep what a form cannot,
such as the ends of a saturation. For each pair of runs, one choice of the symbols xi_k in [-1, 1] fits all forms.

A form that is not finite says nothing. A lower bound is finite or -inf, and an upper one finite or inf: never NaN.
The first axis of every array runs over the lanes: boxes of starts that are stepped side by side.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from certify.checker.tubes.tables import End
from opacity_model.trusted.affine import ROUNDING, TINY, limit_sum
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import TALLY

Mask = NDArray[np.bool_]
Range = tuple[Array, Array]
RUN, DECOY, ERROR = range(3)
_SIDES = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])  # The run, the decoy and the error, from the two forms.
_NEGLIGIBLE = 2.0**-30  # Of a form's size. A remainder below this is only rounding, and gets no symbol.


@dataclass(frozen=True)
class Forms:
    terms: Array
    """[lane, run or error, term]. Symbols past its end have the weight 0."""
    rest: Array

    @cached_property
    def radii(self) -> Array:
        """Of the run, the decoy and the error."""
        return np.abs(_SIDES @ self.terms[:, :, 1:]).sum(axis=2) + self.rest @ _SIDES.T

    @cached_property
    def size(self) -> Array:
        return np.abs(self.terms[:, :, 0]) + self.radii[:, ::2]


@dataclass(frozen=True)
class Pair:
    forms: Forms
    low: Array
    """[lane, RUN or DECOY or ERROR]."""
    high: Array
    same: bool
    """Whether the decoy's value is exactly the run's."""
    undefined: Mask
    """[lane, RUN or DECOY]: where it may have no value. Nothing else is then known of that side, or of the error."""


def paired(forms: Forms, low: Array, high: Array, same: bool, undefined: Mask) -> Pair:
    """With the tighter of these bounds and those of the forms. Every operation ends here.

    A bound that is NaN, or infinite on the wrong side, is dropped. A sum can overflow on its way to a small total.
    """
    centres = forms.terms[:, :, 0] @ _SIDES.T
    reach = forms.radii + (ROUNDING * forms.size @ _SIDES.T + TINY)
    low, high = np.fmax(centres - reach, low), np.fmin(centres + reach, high)
    low, high = np.where(low < np.inf, low, -np.inf), np.where(high > -np.inf, high, np.inf)
    if same:
        low[:, ERROR] = high[:, ERROR] = 0
    if undefined.any():
        unknown = np.column_stack([undefined, undefined.any(axis=1)])
        low[unknown], high[unknown] = -np.inf, np.inf
    return Pair(forms, low, high, same, undefined)


def mapped(parts: Sequence[tuple[Array | float, Forms]], shift: Array) -> Forms:
    """shift + the sum of weight times (run, error), where a weight is a number or [lane, 2, 2].

    The shift and each weight may be off by a few roundings.
    """
    limit_sum(2 * len(parts))
    terms = np.zeros((len(shift), 2, max((forms.terms.shape[2] for _, forms in parts), default=1)))
    terms[:, :, 0] = shift
    rest = ROUNDING * np.abs(shift) + TINY
    for weight, forms in parts:
        loose = forms.rest + ROUNDING * forms.size
        if isinstance(weight, float):
            terms[:, :, : forms.terms.shape[2]] += weight * forms.terms
            rest += (abs(weight) + TINY) * loose
        else:
            terms[:, :, : forms.terms.shape[2]] += weight @ forms.terms
            rest += ((np.abs(weight) + TINY) @ loose[:, :, None])[:, :, 0]
    TALLY.units += 60 + len(parts) * 15 + (4 + len(parts)) * terms.size / 600
    return Forms(terms, rest)


def summed(constant: float, weights: Sequence[float], args: Sequence[Pair], lanes: int) -> Pair:
    """constant + the sum of weight times argument. Each number may be off by a rounding, unless it is 0 or 1."""
    if len(args) == 1 and constant == 0 and weights[0] == 1:
        return args[0]
    shift = np.zeros((lanes, 2))
    shift[:, RUN] = constant
    forms = mapped([(weight, arg.forms) for weight, arg in zip(weights, args, strict=True)], shift)
    low, high = _summed_bounds(constant, weights, args, lanes)
    undefined = np.logical_or.reduce([np.zeros((lanes, 2), bool), *(arg.undefined for arg in args)])
    apart = [(weight, arg) for weight, arg in zip(weights, args, strict=True) if not arg.same]
    if len(apart) == 1 and apart[0][0] == 1:  # So a shift that nothing depends on stays exactly as it is.
        low[:, ERROR], high[:, ERROR] = apart[0][1].low[:, ERROR], apart[0][1].high[:, ERROR]
    return paired(forms, low, high, not apart, undefined)


def _summed_bounds(constant: float, weights: Sequence[float], args: Sequence[Pair], lanes: int) -> Range:
    """An end that is exactly 0 adds no rounding. So a bound of 0 stays so, as the root of a saturation needs."""
    factors = np.array([1.0, *weights])[:, None, None]
    fixed = np.tile([constant, constant, 0.0], (lanes, 1))
    lows, highs = np.array([fixed, *(arg.low for arg in args)]), np.array([fixed, *(arg.high for arg in args)])
    ends = np.where(factors >= 0, [lows, highs], [highs, lows])
    doubts = (ROUNDING * (np.abs(factors) + TINY) * np.abs(ends) + TINY * (ends != 0)).sum(axis=1)
    low, high = (factors * ends).sum(axis=1)
    return low - doubts[0], high + doubts[1]


class Symbols:
    """Hands out symbols that no form has yet. So no form with symbols may be kept once `renewed` renumbers them."""

    def __init__(self, used: int) -> None:
        self.used = used
        """How many terms, the centre included."""

    def added(self, forms: Forms, columns: Array) -> Forms:
        """With a new symbol for each column of [lane, run or error, column]."""
        sizes = np.abs(columns)
        named = (sizes > _NEGLIGIBLE * np.abs(forms.terms[:, :1, :1])).any(axis=(0, 1))
        rest = forms.rest + sizes[:, :, ~named].sum(axis=2) * (1 + ROUNDING)
        if not (count := int(named.sum())):
            return Forms(forms.terms, rest)
        self.used += count
        limit_sum(self.used)
        terms = np.zeros((len(columns), 2, self.used))
        terms[:, :, : forms.terms.shape[2]], terms[:, :, -count:] = forms.terms, columns[:, :, named]
        return Forms(terms, rest)

    def boxed(self, low: Array, high: Array, same: bool) -> Pair:
        """Any pair within these bounds."""
        centres, radii = middle(low[:, ::2], high[:, ::2])
        if same:
            centres[:, 1] = radii[:, 1] = 0
        forms = self.added(Forms(centres[:, :, None], np.zeros_like(centres)), radii[:, :, None] * np.eye(2))
        return Pair(forms, low, high, same, np.zeros((len(low), 2), bool))


def middle(low: Array, high: Array) -> tuple[Array, Array]:
    """The centre and the radius of a range that holds these ends, even if each is off by a few roundings."""
    return low / 2 + high / 2, high / 2 - low / 2 + (ROUNDING * (np.abs(low) + np.abs(high)) + TINY)


def widened(low: Array, high: Array) -> Range:
    """Ends that came from one operation each, moved out by more than its rounding. An overflow says nothing."""
    return low - (ROUNDING * np.abs(low) + TINY), high + (ROUNDING * np.abs(high) + TINY)


def outward(low: End, high: End) -> tuple[float, float]:
    """The nearest floats that hold the range. Raises `OverflowError` if there are none."""
    first, last = float(low), float(high)
    if first > low:
        first = math.nextafter(first, -math.inf)
    if last < high:
        last = math.nextafter(last, math.inf)
    return first, last


def nonzero(weight: End) -> float:
    """The nearest float, but never 0 or 1 in place of another number, since `summed` takes those to be exact."""
    near = float(weight)
    if near in (0, 1) and weight != near:
        return math.nextafter(near, math.inf if weight > near else -math.inf)
    return near


def alike(low: Array, high: Array, symbols: Symbols) -> Pair:
    """Any value in the range, which the decoy shares."""
    no_error = np.zeros_like(low)
    return symbols.boxed(np.column_stack([low, low, no_error]), np.column_stack([high, high, no_error]), same=True)


def one_side(pair: Pair, side: int) -> Pair:
    """The run's value or the decoy's, as a quantity of its own."""
    weight, shift = np.array([[[1.0, side], [0.0, 0.0]]]), np.zeros((len(pair.low), 2))
    forms = mapped([(weight, pair.forms)], shift)
    return paired(forms, pair.low[:, [side] * 3], pair.high[:, [side] * 3], True, pair.undefined)


def joined(run: Pair, decoy: Pair) -> Pair:
    """The pair of two quantities of their own."""
    weights = np.array([[[1.0, 0.0], [-1.0, 0.0]]]), np.array([[[0.0, 0.0], [1.0, 0.0]]])
    forms = mapped([(weights[0], run.forms), (weights[1], decoy.forms)], np.zeros((len(run.low), 2)))
    least, most = widened(decoy.low[:, RUN] - run.high[:, RUN], decoy.high[:, RUN] - run.low[:, RUN])
    low = np.column_stack([run.low[:, RUN], decoy.low[:, RUN], least])
    high = np.column_stack([run.high[:, RUN], decoy.high[:, RUN], most])
    return paired(forms, low, high, False, run.undefined | decoy.undefined)
