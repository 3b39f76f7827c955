"""The rules of a leak by cells. By induction on the step, a decoy that follows the whole witness lies in a cell."""

from __future__ import annotations

import math
import zlib
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from certify.checker.cells.argument import EMPTY, REFINED, UNCUT, LeakByCells, Multipliers, Round, Stage
from certify.checker.cells.pieces import ENTRIES_PER_UNIT, Indices, Pieces, extents, with_facts
from certify.checker.cells.steps import Enclosed, Steps
from certify.checker.exact.formulas import Rejected
from certify.checker.exact.obligations import Rules
from opacity_model.model import Model
from opacity_model.trusted.affine import MAX_TERMS, Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import scratch, spend

NUMBER, WEIGHT, INDEX = "<f8", "<f4", "<i4"
"""How coordinates, the weights of facts, and whole numbers are stored."""
_MAX_ENTRIES = 20_000_000  # In one array.


def check(model: Model, argument: LeakByCells, delta: Fraction) -> None:
    steps = Steps(model, argument.witness, argument.exposed, delta, (argument.states, argument.inputs))
    try:
        _follow(steps, argument)
    except Rejected:
        if not steps.tables:
            raise
        # A certificate may instead take a long table ramp by ramp, as it does a short one. Both ways are sound.
        steps.tables = {}
        _follow(steps, argument)


def _follow(steps: Steps, argument: LeakByCells) -> None:
    if len(argument.stages) > steps.last + 1:
        raise Rejected("it has more stages than the witness has steps")
    offsets = steps.starts()
    normals = np.zeros((len(steps.states), 0, offsets.shape[1]))
    for t, stage in enumerate(argument.stages):
        with scratch():
            pieces = steps.entering(t, normals, offsets)
            views = unpacked(stage.directions, NUMBER, len(steps.model.outputs), stage.views)
            normals, offsets = cells_of(stage, len(steps.states))
            if t == steps.last and stage.cells:
                raise Rejected("it has cells beyond the witness's last step")
            for turn in stage.rounds:
                with scratch():
                    pieces = _round(
                        t, pieces, steps.enclose(t, pieces, views, argument.symbols), turn, (normals, offsets)
                    )
        if len(pieces):
            raise Rejected(f"at step {t}, it does not say what becomes of some decoys")
    if offsets.shape[1]:
        raise Rejected("some decoys are left after its last stage")


def _round(t: int, pieces: Pieces, enclosed: Enclosed, turn: Round, cells: tuple[Array, Array]) -> Pieces:
    """Each piece is empty, or goes into a cell, or is narrowed and cut. Returns what the last kind become."""
    normals, offsets = cells
    fates = _within(unpacked(turn.fates, INDEX, len(pieces)), REFINED, offsets.shape[1], "cell")
    if len(chosen := np.flatnonzero(fates == EMPTY)):
        facts = enclosed.facts[:, chosen]
        if not (_bounds(facts[:1], facts, turn.empty) < 0).all():  # The first fact is 0 itself.
            raise Rejected(f"at step {t}, a piece is not shown to be empty")
    if len(chosen := np.flatnonzero(fates >= 0)):
        spend(len(chosen) * offsets.shape[0] * len(normals) // ENTRIES_PER_UNIT)
        forms = extents(enclosed.following[:, chosen], normals[..., fates[chosen]])
        if not (_bounds(forms, enclosed.facts[:, chosen], turn.sent) <= offsets[:, fates[chosen]]).all():
            raise Rejected(f"at step {t}, a piece is not shown to arrive in its cell")
    if not len(chosen := np.flatnonzero(fates == REFINED)):
        return pieces.take(chosen)
    axes = len(pieces.low) + len(enclosed.tests.centre)
    cuts = _within(unpacked(turn.cuts, INDEX, len(chosen)), UNCUT, axes, "variable or switch")
    bounds = _bounds(extents(enclosed.variables[:, chosen]), enclosed.facts[:, chosen], turn.refined)
    return pieces.take(chosen).narrowed(bounds).cut(cuts)


def _bounds(forms: Affine, facts: Affine, multipliers: Multipliers) -> Array:
    """Upper bounds on the forms, at the points where the facts hold. They may be NaN."""
    if multipliers.slots > MAX_TERMS:
        raise Rejected(f"a bound may use at most {MAX_TERMS} facts")
    shape = multipliers.slots, *forms.centre.shape
    used = _within(unpacked(multipliers.facts, INDEX, *shape), 0, len(facts.centre), "fact")
    weights = unpacked(multipliers.weights, WEIGHT, *shape).astype(float)
    if (weights < 0).any():
        raise Rejected("a fact has a negative weight")
    return with_facts(forms, facts, (used, weights)).high


def cells_of(stage: Stage, states: int) -> tuple[Array, Array]:
    """The normals and the offsets of the cells that a stage leads to."""
    normals = unpacked(stage.normals, NUMBER, states, stage.sides, stage.cells)
    return normals, unpacked(stage.offsets, NUMBER, 2 * states + stage.sides, stage.cells)


def unpacked(data: bytes, kind: str, *shape: int) -> NDArray[Any]:
    if min(shape) < 0 or math.prod(max(length, 1) for length in shape) > _MAX_ENTRIES:
        raise Rejected(f"an array may have from 0 to {_MAX_ENTRIES:,} entries")
    spend(math.prod(shape) // ENTRIES_PER_UNIT)
    size = math.prod(shape) * np.dtype(kind).itemsize
    try:
        raw = zlib.decompressobj().decompress(data, size + 1)
    except zlib.error:
        raise Rejected("an array is damaged") from None
    if len(raw) != size or not np.isfinite(array := np.frombuffer(raw, kind)).all():
        raise Rejected("an array has the wrong length, or an entry that is not finite")
    return array.reshape(shape)


def _within(numbers: Indices, first: int, end: int, what: str) -> Indices:
    if ((numbers < first) | (numbers >= end)).any():
        raise Rejected(f"it names a {what} that does not exist")
    return numbers


RULES = {LeakByCells: Rules(obligations=None, check=check)}
