"""Which states and inputs the cells follow. The others are left unknown, which can only let more decoys through."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from certify.checker.cells.covers import cover
from certify.checker.cells.steps import MAX_VARIABLES
from opacity_model.conditions import And, complement, conjuncts
from opacity_model.expressions import mentioned
from opacity_model.model import Model, closure
from opacity_model.trees import sides_of

Names = tuple[tuple[str, ...], tuple[str, ...]]
"""States and inputs, in the model's order."""


def needed(model: Model, exposed: Sequence[int]) -> Names:
    """Those on which it depends whether a decoy is close, and at a later step whether it is secret."""
    watched = {*model.public}.intersection(model.state_names) | mentioned(model.outputs.values())
    if any(exposed):
        watched |= mentioned(sides_of([model.secret]))
    return _in_order(model, closure(model.causes, watched or model.state_names[:1]))


def with_bounded(model: Model, names: Iterable[str]) -> Names:
    """Also each variable that X limits or that a set ties to another, if it and its causes start bounded."""
    bounded: set[str] = set()
    for kind, within in (
        (model.state_names, And((model.state_set, model.initial))),
        (model.input_names, model.input_set),
    ):
        low, high = cover(within, kind)
        bounded.update(itertools.compress(kind, map(np.all, np.isfinite(high - low))))
    parts = conjuncts(And((model.input_condition, model.initial, complement(model.secret))))
    ties = [tie for part in parts if len(tie := mentioned(sides_of([part]))) > 1]
    known = {*names}
    for name in sorted(mentioned(sides_of([model.state_set])).union(*ties)):
        if (more := closure(model.causes, [name]) - known) <= bounded and len(known) + len(more) <= MAX_VARIABLES:
            known |= more
    return _in_order(model, known)


def _in_order(model: Model, names: set[str]) -> Names:
    return tuple(filter(names.__contains__, model.state_names)), tuple(filter(names.__contains__, model.input_names))
