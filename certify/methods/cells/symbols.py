"""Which products and remainders get a symbol: those that would otherwise lose the most."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from certify.checker.cells.argument import Symbols
from certify.checker.cells.pieces import Pieces, joined
from certify.checker.cells.remainders import MAX_SYMBOLS
from certify.checker.cells.steps import Steps
from certify.methods.cells.sweep import Layer
from opacity_model.trusted.elementary import Array

_NEGLIGIBLE = 0.02  # Of the largest loss.
_ROUNDING_ONLY = 1e-8


def worth_having(steps: Steps, layers: Sequence[Layer], views: Array, most: int) -> Symbols:
    """Judged on the boxes of a sweep, all at once and as if they were at the first step."""
    if not layers or not steps.last:
        return Symbols()
    low, high = (
        np.hstack([getattr(layer.enclosed.variables, end) for layer in layers[:: 1 + len(layers) // 30]])
        for end in ("low", "high")
    )
    states, variables = len(steps.states), len(low)
    pieces = Pieces(low, high, np.zeros((states, 0, low.shape[1])), np.zeros((0, low.shape[1])))
    room = MAX_SYMBOLS - variables
    operations = tuple(range(min(steps.enclose(0, pieces, views, Symbols()).curved, room // 2)))
    pairs = tuple(itertools.product(range(states), range(states, variables)))[: room // 2]
    enclosed = steps.enclose(0, pieces, views, Symbols(pairs, operations))
    forms = joined([enclosed.following, enclosed.facts[1 : 1 + views.shape[1]]])
    shares = np.abs(forms.terms[variables:]) / (forms.radius + 1e-6 * forms.size)
    losses = np.where(np.isfinite(shares), shares, 0.0).sum(axis=1).mean(axis=1)
    floor = max(_NEGLIGIBLE * losses.max(initial=0), _ROUNDING_ONLY)
    kept = sorted(k for k in np.argsort(-losses)[:most].tolist() if losses[k] > floor)
    return Symbols(
        tuple(pairs[k] for k in kept if k < len(pairs)), tuple(k - len(pairs) for k in kept if k >= len(pairs))
    )
