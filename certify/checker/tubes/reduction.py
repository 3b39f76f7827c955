"""Keeping the number of symbols down from step to step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from certify.checker.tubes.pairs import Forms, Pair, Symbols, middle
from opacity_model.trusted.affine import ROUNDING, TINY
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import TALLY

_BLOWN_UP = 4  # A form this many times as wide as the plain bounds gives way to them.


def renewed(states: Sequence[Pair], low: Array, high: Array, symbols: Symbols, order: int) -> list[Forms]:
    """The states' forms, with no rest and at most `order` old symbols. Each gets a new one for all that it loses."""
    count, lanes = len(states), low.shape[1]
    terms = np.zeros((lanes, 2 * count, symbols.used))
    for k, state in enumerate(states):
        terms[:, 2 * k : 2 * k + 2, : state.forms.terms.shape[2]] = state.forms.terms
    lost, radii = np.hstack([x.forms.rest for x in states]), np.hstack([x.forms.radii[:, ::2] for x in states])
    centres, widths = (np.hstack(list(part)) for part in middle(low[..., ::2], high[..., ::2]))
    blown_up = ~(
        radii + 0 * terms[:, :, 0]
        <= _BLOWN_UP * widths + ROUNDING * _BLOWN_UP * np.repeat(np.abs(centres[:, ::2]), 2, axis=1)
    )
    terms[blown_up] = 0
    terms[:, :, 0], lost = np.where(blown_up, centres, terms[:, :, 0]), np.where(blown_up, widths, lost)
    if symbols.used > 1 + count + order:
        # After Girard (2005): boxing a symbol costs least if it is small, or lies along one axis. The starts' stay.
        shares = np.nan_to_num(np.abs(terms[:, :, 1 + count :]) / radii[:, :, None])
        ranks = np.argsort(shares.max(axis=1) - shares.sum(axis=1), axis=1, kind="stable")[:, None] + 1 + count
        lost = lost + np.abs(np.take_along_axis(terms, ranks[:, :, order:], axis=2)).sum(axis=2)
        terms = np.concatenate(
            [terms[:, :, : 1 + count], np.take_along_axis(terms, ranks[:, :, :order], axis=2)], axis=2
        )
    own = np.zeros((lanes, 2 * count, 2 * count))
    own[:, np.arange(2 * count), np.arange(2 * count)] = lost * (1 + ROUNDING) + TINY
    terms = np.concatenate([terms, own], axis=2)
    symbols.used = terms.shape[2]
    TALLY.units += 400 + 30 * count + terms.size / 100
    return [Forms(terms[:, 2 * k : 2 * k + 2], np.zeros((lanes, 2))) for k in range(count)]
