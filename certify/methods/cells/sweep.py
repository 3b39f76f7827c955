"""One sweep along the witness, with at most so many cells at each step."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from certify.checker.cells.argument import EMPTY, REFINED, UNCUT, Multipliers, Round, Stage, Symbols
from certify.checker.cells.check import INDEX, NUMBER, WEIGHT
from certify.checker.cells.pieces import Indices, Pieces, Weights, extents
from certify.checker.cells.steps import Enclosed, Steps
from certify.failures import NoProof
from certify.methods.cells import merging
from certify.methods.cells.cutting import UNDEFINED, Errors, best_cuts, left_out
from certify.methods.cells.programs import SLACK, Programs
from opacity_model.resumable import checkpoint
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array

_SMALL_ERROR = 1e-3  # Over the whole run. A piece whose error is below its share of this is left as it is.
_WORST = 0.3  # Of the largest error. Only pieces above this are cut in a round.
_WORTH_NARROWING = 0.75  # The share of a side that is left.
MOST_ROUNDS = 24
_MOST_NARROWINGS = 3  # Rounds in which nothing is cut.
_LOST, _LONG_WAY = 0.05, 16  # A remainder's share of a state's range, and steps that are worth not taking.
_SPARE_PIECES = 200  # For pieces on which the model may be undefined, since no cell could hold their images.


@dataclass(frozen=True)
class Resolution:
    cells: int
    pieces: int
    """At each step, the cells are cut into this many pieces, whose images are merged into the next cells."""
    sides: int
    """Those of each cell that are carried forward. Its box, the costates and the sides pulled back come on top."""
    symbols: Symbols = Symbols()
    pulled: int = 0
    """The most pairs of sides that are pulled back from later steps."""
    rounds: int = MOST_ROUNDS
    """At each step after the first, unless the model may be undefined on a piece."""


@dataclass(frozen=True)
class Layer:
    """The pieces of one step that could not be shown empty."""

    enclosed: Enclosed
    close: slice
    """The facts on closeness. Those before it are the cell's sides, and those after it are the model's."""
    origins: Indices
    targets: Indices


@dataclass
class Sweep:
    steps: Steps
    resolution: Resolution
    views: Sequence[Array]
    costates: Sequence[Array]
    """For each step, the normals that all its cells get, as [state, normal]."""
    stages: list[Stage] = field(default_factory=list)
    layers: list[Layer] = field(default_factory=list)
    size: int = 0
    """Bytes of the stages so far."""
    _pulled: int = 0
    """How many sides of the latest cells are pulled back."""

    def run(self, most_bytes: int) -> bool:
        """Whether no decoy is left. The sweep stops early, without, if it is lost or the model may be undefined."""
        offsets = self.steps.starts()
        normals = np.zeros((len(self.steps.states), 0, offsets.shape[1]))
        for t in range(self.steps.last + 1):
            if not offsets.shape[1]:
                return True
            if self.size > most_bytes:
                raise NoProof(f"with {self.resolution.cells} cells a step, the certificate grows too large")
            pieces = self.steps.entering(t, normals, offsets)
            origins = np.arange(len(pieces)) * offsets.shape[1] // len(pieces)
            first = 1 + normals.shape[1]
            close = slice(first, first + self.views[t].shape[1] * (1 + (t < self.steps.last)))
            drafts = self._refine(t, pieces, origins, close)
            if (cells := self._merge(t, drafts, close)) is None or self._is_lost(t):
                return False
            normals, offsets = cells
        return not offsets.shape[1]

    def _refine(self, t: int, pieces: Pieces, origins: Indices, close: slice) -> list[_Draft]:
        drafts: list[_Draft] = []
        errors, finished, narrowings = None, 0, 0
        while len(pieces):
            checkpoint()
            enclosed = self.steps.enclose(t, pieces, self.views[t], self.resolution.symbols)
            errors = errors or Errors(enclosed, close, self.steps)
            empty, emptying = Programs(enclosed.facts).emptiness()
            fates = np.where(empty, EMPTY, 0)
            draft = _Draft(fates, _part(emptying, empty), enclosed, origins)
            drafts.append(draft)
            error = np.where(empty, 0.0, errors(enclosed))
            rough = np.flatnonzero(error > _SMALL_ERROR / (1 + self.steps.last) / self.resolution.cells)
            most_rounds = self.resolution.rounds if t and error.max() < UNDEFINED else MOST_ROUNDS
            if not len(rough) or len(drafts) >= most_rounds:
                break
            room = self.resolution.pieces - finished - int((~empty).sum())
            bounds, narrowing = Programs(enclosed.facts[:, rough]).bounds(extents(enclosed.variables[:, rough]))
            before = pieces.take(rough)
            after = before.narrowed(bounds)
            cuts = self._cuts(t, after, enclosed.tests[:, rough], error[rough], errors, room)
            narrowings += not (cuts != UNCUT).any()
            narrower = (after.high - after.low < _WORTH_NARROWING * (before.high - before.low)).any(axis=0)
            waiting = (cuts != UNCUT).any() and room > (cuts != UNCUT).sum()
            refined = (cuts != UNCUT) | (narrower & (narrowings <= _MOST_NARROWINGS))
            if waiting:  # A piece may be the worst in a later round.
                refined |= error[rough] > _WORST**2 * error.max()
            fates[rough[refined]] = REFINED
            draft.cuts, draft.refined = cuts[refined], _part(narrowing, refined)
            finished += int((fates == 0).sum())
            pieces = after.take(np.flatnonzero(refined)).cut(draft.cuts)
            origins = origins[np.concatenate([rough[refined], rough[cuts != UNCUT]])]
        return drafts

    def _cuts(self, t: int, pieces: Pieces, tests: Affine, error: Array, errors: Errors, room: int) -> Indices:
        """For the pieces with the largest errors, as many as there is room for."""
        cuts = np.full(len(pieces), UNCUT)
        room += _SPARE_PIECES * bool(error.max() >= UNDEFINED)
        worst = np.argsort(-error, kind="stable")[: max(0, min(room, (error >= _WORST * error.max()).sum()))]
        if len(worst):
            enclose, views, pairs = self.steps.enclose, self.views[t], Symbols(self.resolution.symbols.pairs)
            found, uncut = best_cuts(pieces.take(worst), tests[:, worst], lambda p: errors(enclose(t, p, views, pairs)))
            cuts[worst] = np.where(uncut > _WORST * error[worst], found, UNCUT)
        return cuts

    def _merge(self, t: int, drafts: list[_Draft], close: slice) -> tuple[Array, Array] | None:
        """The normals and offsets of the next cells, or None if some piece can go to none."""
        states, places = len(self.steps.states), [np.flatnonzero(draft.fates == 0) for draft in drafts]
        normals, offsets, sending = np.zeros((states, 0, 0)), np.zeros((2 * states, 0)), _NO_WEIGHTS
        targets: Indices = np.zeros(0, np.int64)
        if any(map(len, places)):
            sent = _together([draft.enclosed.take(place) for draft, place in zip(drafts, places, strict=True)])
            origins = np.concatenate([draft.origins[place] for draft, place in zip(drafts, places, strict=True)])
            if t == self.steps.last:
                self.layers.append(Layer(sent, close, origins, np.zeros(len(origins), np.int64)))
                return None
            programs, images = Programs(sent.facts), sent.following
            bounds, sending = programs.bounds(extents(images))
            if not np.isfinite(bounds).all():
                return None
            box = -bounds[states:], bounds[:states]
            targets = merging.grouped(sent, box, self.resolution.cells)
            normals = self._normals(t, programs, sent, box, targets)
            forms = extents(images, normals[..., targets])
            if normals.shape[1]:
                bounds, sending = programs.bounds(forms)
            used, weights = sending
            scale = forms.size + (weights * sent.facts.size[used, np.arange(len(targets))]).sum(axis=0)
            offsets = merging.largest((bounds + SLACK * scale).T, targets).T
            if not np.isfinite(offsets).all():
                return None
            self.layers.append(Layer(sent, close, origins, targets))
        rounds, first = [], 0
        for draft, place in zip(drafts, places, strict=True):
            own = slice(first, first := first + len(place))
            draft.fates[place] = targets[own]
            parts = map(self._stored, (draft.empty, draft.refined, _part(sending, own)))
            rounds.append(Round(self._packed(draft.fates, INDEX), self._packed(draft.cuts, INDEX), *parts))
        views = self.views[t]
        cells = offsets.shape[1], normals.shape[1], self._packed(normals, NUMBER), self._packed(offsets, NUMBER)
        self.stages.append(Stage(views.shape[1], self._packed(views, NUMBER), tuple(rounds), *cells))
        return normals, offsets

    def _normals(self, t: int, programs: Programs, sent: Enclosed, box: tuple[Array, Array], targets: Indices) -> Array:
        """[state, side, cell]. Those pulled back come first, and are not carried on: that would only undo the pull."""
        resolution, frame = self.resolution, merging.frames(box, targets)
        parts = [np.repeat(self.costates[t + 1][:, :, None], targets.max() + 1, axis=2)]
        if resolution.sides:
            parts.append(merging.carried(programs, sent, targets, frame, resolution.sides, 1 + self._pulled))
        if resolution.pulled:
            parts.insert(0, merging.pulled_back(sent, targets, frame[1], resolution.pulled))
            self._pulled = parts[0].shape[1]
        return _short(np.concatenate(parts, axis=1))

    def _is_lost(self, t: int) -> bool:
        """Whether remainders have spread a state over all its range, long before the end. Only cuts mend that."""
        if self.resolution.pieces or t + _LONG_WAY > self.steps.last or len(self.layers) <= t:
            return False
        enclosed, (above, below) = self.layers[t].enclosed, np.split(self.steps.ranges[:, None], 2)
        images = enclosed.following
        fills = (images.high > above) & (-images.low > below)
        return bool((fills & (left_out(images, enclosed) > _LOST * (above + below))).any())

    def _packed(self, array: Any, kind: str) -> bytes:
        data = zlib.compress(np.ascontiguousarray(array, kind).tobytes(), 1)
        self.size += len(data)
        return data

    def _stored(self, multipliers: Weights) -> Multipliers:
        used, weights = multipliers
        return Multipliers(len(used), self._packed(used, INDEX), self._packed(weights, WEIGHT))


_NO_WEIGHTS: Weights = (np.zeros((0, 0, 0), np.int64), np.zeros((0, 0, 0)))


@dataclass
class _Draft:
    """A round whose remaining pieces, those of fate 0, have no cells yet."""

    fates: Indices
    empty: Weights
    enclosed: Enclosed
    origins: Indices
    cuts: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    refined: Weights = _NO_WEIGHTS


def _part(multipliers: Weights, chosen: Any) -> Weights:
    return multipliers[0][..., chosen], multipliers[1][..., chosen]


def _short(values: Array) -> Array:
    """With the digits of single precision, so that they compress."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(float), exponents)


def _together(parts: Sequence[Enclosed]) -> Enclosed:
    def join(forms: Sequence[Affine]) -> Affine:
        arrays = zip(*((form.centre, form.terms, form.rest) for form in forms), strict=True)
        return Affine(*(np.concatenate(array, axis=-1) for array in arrays))

    forms = zip(*((part.variables, part.following, part.facts, part.tests) for part in parts), strict=True)
    variables, following, facts, tests = map(join, forms)
    return Enclosed(variables, following, facts, tests, parts[0].plain, parts[0].curved)
