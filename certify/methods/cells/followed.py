"""Which states and inputs the cells follow. The others are left unknown, which can only let more decoys through."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from certify.checker.cells.covers import cover
from certify.checker.cells.steps import MAX_VARIABLES
from opacity_model.conditions import And, Condition, comparisons, complement
from opacity_model.expressions import variables
from opacity_model.model import Model

Names = tuple[tuple[str, ...], tuple[str, ...]]
"""States and inputs, in the model's order."""


def needed(model: Model, exposed: Sequence[int]) -> Names:
    """Those on which it depends whether a decoy is close, and at a later step whether it is secret."""
    watched = {*model.public}.intersection(model.state_names).union(*variables([*model.outputs.values()]))
    if any(exposed):
        watched |= _mentioned(model.secret)
    return _in_order(model, _with_causes(_causes(model), watched or model.state_names[:1]))


def with_bounded(model: Model, names: Iterable[str]) -> Names:
    """Also each variable that X limits or that a set ties to another, if it and its causes start bounded."""
    bounded: set[str] = set()
    for kind, within in (
        (model.state_names, And((model.state_set, model.initial))),
        (model.input_names, model.input_set),
    ):
        low, high = cover(within, kind)
        bounded.update(itertools.compress(kind, map(np.all, np.isfinite(high - low))))
    ties = map(_mentioned, _conjuncts(And((model.input_condition, model.initial, complement(model.secret)))))
    known, causes = {*names}, _causes(model)
    for name in sorted(_mentioned(model.state_set).union(*(tie for tie in ties if len(tie) > 1))):
        if (more := _with_causes(causes, [name]) - known) <= bounded and len(known) + len(more) <= MAX_VARIABLES:
            known |= more
    return _in_order(model, known)


def _conjuncts(condition: Condition) -> list[Condition]:
    return [one for part in condition.parts for one in _conjuncts(part)] if isinstance(condition, And) else [condition]


def _mentioned(condition: Condition) -> frozenset[str]:
    sides = [side for compare in comparisons(condition) for side in (compare.left, compare.right)]
    return frozenset().union(*variables(sides))


def _causes(model: Model) -> dict[str, frozenset[str]]:
    return dict(zip(model.state_names, variables(model.dynamics), strict=True))


def _with_causes(causes: dict[str, frozenset[str]], names: Iterable[str]) -> set[str]:
    found, waiting = set(), [*names]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += causes.get(name, ())
    return found


def _in_order(model: Model, names: set[str]) -> Names:
    return tuple(filter(names.__contains__, model.state_names)), tuple(filter(names.__contains__, model.input_names))
