"""Keeping the number of symbols down from step to step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from certify.checker.tubes.pairs import Forms, Pair, Symbols, middle
from opacity_model.trusted.affine import ROUNDING, TINY, limit_sum
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import TALLY

_BLOWN_UP = 4  # A form this many times as wide as the plain bounds gives way to them.


def renewed(states: Sequence[Pair], low: Array, high: Array, symbols: Symbols, order: int) -> list[Forms]:
    """The states' forms, with no rest and at most `order` old symbols beside the first, one for each state.

    Each form gets a new symbol for all that it loses. The bounds are [state, lane, RUN or DECOY or ERROR].
    """
    count, lanes = len(states), low.shape[1]
    terms = np.zeros((lanes, 2 * count, symbols.used))  # [lane, form, term], with two forms for each state.
    for k, state in enumerate(states):
        terms[:, 2 * k : 2 * k + 2, : state.forms.terms.shape[2]] = state.forms.terms
    lost, radii = np.hstack([x.forms.rest for x in states]), np.hstack([x.forms.radii[:, ::2] for x in states])

    centres, widths = (np.hstack(list(part)) for part in middle(low[..., ::2], high[..., ::2]))
    rounding = ROUNDING * np.repeat(np.abs(centres[:, ::2]), 2, axis=1)  # An error is rounded as its run is.
    is_useful = np.isfinite(terms[:, :, 0]) & (radii <= _BLOWN_UP * (widths + rounding))
    terms[~is_useful] = 0
    terms[:, :, 0], lost = np.where(is_useful, terms[:, :, 0], centres), np.where(is_useful, lost, widths)

    if symbols.used > 1 + count + order:
        kept, boxed = _ranked(terms[:, :, 1 + count :], radii, order)
        terms = np.concatenate([terms[:, :, : 1 + count], kept], axis=2)
        lost = lost + np.abs(boxed).sum(axis=2)

    own = np.zeros((lanes, 2 * count, 2 * count))
    own[:, np.arange(2 * count), np.arange(2 * count)] = lost * (1 + ROUNDING) + TINY
    terms = np.concatenate([terms, own], axis=2)
    symbols.used = terms.shape[2]
    limit_sum(symbols.used)
    TALLY.units += 400 + 30 * count + terms.size / 100
    return [Forms(terms[:, 2 * k : 2 * k + 2], np.zeros((lanes, 2))) for k in range(count)]


def _ranked(terms: Array, radii: Array, order: int) -> tuple[Array, Array]:
    """The symbols to keep and those to box. Any choice is sound, if all the forms of a lane make the same one.

    After Girard (2005): boxing a symbol costs least if it is small, or lies along one axis.
    """
    shares = np.nan_to_num(np.abs(terms) / radii[:, :, None])
    ranks = np.argsort(shares.max(axis=1) - shares.sum(axis=1), axis=1, kind="stable")
    ranked = np.take_along_axis(terms, ranks[:, None], axis=2)
    return ranked[:, :, :order], ranked[:, :, order:]
