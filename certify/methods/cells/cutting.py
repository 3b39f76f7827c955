"""Which pieces to narrow and cut, and across what, so that their first-order forms are close to the model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from certify.checker.cells.argument import UNCUT
from certify.checker.cells.pieces import Indices, Pieces
from certify.checker.cells.steps import Enclosed, Steps
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array

UNDEFINED = 1e6
"""The error of a piece on which the step or the output is not known to be defined."""
_FINEST = 0.03  # Of a state's spread, at the very edge of X.


class Errors:
    """What a piece's forms leave out, as a share of how far they vary over all the decoys of the step.

    Nearer an edge of X than the other decoys, the share counts for more: a small population or concentration grows
    back in proportion, and so does an error in it.
    """

    def __init__(self, whole: Enclosed, close: slice, steps: Steps) -> None:
        """`close` picks the facts on closeness."""
        self._close, self._edges = close, np.split(steps.ranges[:, None], 2)
        self._states, self._facts = _spread(whole.following), _spread(whole.facts[: whole.plain])
        self._facts[close] = np.minimum(self._facts[close], 2 * float(steps.delta) or np.inf)
        self._facts[whole.plain - len(whole.tests.centre) :] = _spread(whole.tests)
        self._deepest = np.fmax.reduce(self._depth(whole.following), axis=1, keepdims=True)

    def _depth(self, images: Affine) -> Array:
        return np.minimum(self._edges[0] - images.low, self._edges[1] + images.high)

    def __call__(self, enclosed: Enclosed) -> Array:
        facts, images = enclosed.facts[: enclosed.plain], enclosed.following
        scale = self._states * np.maximum(np.fmin(self._depth(images) / self._deepest, 1), _FINEST)
        shares = left_out(facts, enclosed) / self._facts
        total = (left_out(images, enclosed) / scale).sum(axis=0) + shares[self._close].max(axis=0)
        binding = np.where(facts.low < 0, shares, 0.0)[self._close.stop :]
        return np.fmin(total + np.where(np.isfinite(binding), binding, 0.0).max(axis=0, initial=0.0), UNDEFINED)


def left_out(forms: Affine, enclosed: Enclosed) -> Array:
    """The part of each form's radius that is not linear in the variables."""
    return forms.rest + np.abs(forms.terms[len(enclosed.variables.centre) :]).sum(axis=0)


def _spread(forms: Affine) -> Array:
    finite = np.isfinite(forms.size)
    high = forms.high.max(axis=1, where=finite, initial=-np.inf, keepdims=True)
    low = forms.low.min(axis=1, where=finite, initial=np.inf, keepdims=True)
    # A form that is constant is still out by its rounding, which no cut would mend.
    return np.where(high > low, high - low + 1e-4 * (np.abs(high) + np.abs(low)) + 1e-100, 1.0)


def best_cuts(pieces: Pieces, tests: Affine, error: Callable[[Pieces], Array]) -> tuple[Indices, Array]:
    """The cut that lowers each piece's error most, found by trying them all, and its error if it is left uncut."""
    count, variables = len(pieces), len(pieces.low)
    open_switches = (tests.low < 0) & (tests.high > 0)
    for number, setting in pieces.settings.items():
        open_switches[number] &= setting == 0
    widths = pieces.high - pieces.low
    wide = widths > 1e-9 * (np.abs(pieces.low) + np.abs(pieces.high)) + 1e-100
    axes, owners = np.nonzero(np.vstack([wide, open_switches]))
    trials = pieces.take(np.concatenate([np.arange(count), owners]))
    errors = error(trials.cut(np.concatenate([np.full(count, UNCUT), axes])))
    after = np.full((variables + len(open_switches), count), np.inf)
    after[axes, owners] = errors[count:].reshape(2, -1).mean(axis=0)
    # Where no cut helps yet, as when both halves may be undefined, take the side that has been cut the least.
    whole = pieces.high.max(axis=1, keepdims=True) - pieces.low.min(axis=1, keepdims=True) + 1e-300
    after[:variables] *= 1 - 0.01 * widths / whole
    return np.where(np.isfinite(after.min(axis=0)), after.argmin(axis=0), UNCUT), errors[:count]
