"""Many small linear programs at once. Their multipliers are what the checker needs for a bound."""

from __future__ import annotations

import numpy as np

from certify.checker.cells.pieces import Indices, Mask, Weights, with_facts
from certify.methods.cells import simplex
from opacity_model.kernels.cache import compiled
from opacity_model.kernels.simplex import VARIABLE_ROWS, WORK_ROWS
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import TALLY

SLACK = 2.0**-32
"""Of a form's size, added to each bound. It is a million roundings, so another machine's last bits cannot matter."""
_LARGEST_WEIGHT = 1e30  # Weights are stored in single precision.
_THINNEST = 1e-3  # Of a cell's box. Making a cell thinner than this gains little.
_LEAST_CUT = 1e-4  # Of a cell's width. A side that cuts off less is left out.

_F, _I = "float64", "int64"
_SCRATCH = ((_I, 1), (_F, 2), (_F, 2), (_F, 2), (_I, 2))
_MAXIMISE = ((_F, 3), (_F, 3), (_I, 0), (_I, 3), (_F, 3), (_F, 3), *_SCRATCH)
_CHOOSE = ((_F, 2), (_F, 2), (_I, 1), (_F, 1), (_F, 2), (_F, 2), (_I, 2), *_SCRATCH)


def _scratch(rows: int, n: int) -> tuple[Indices, Array, Array, Array, Indices]:
    variables, work = np.zeros((VARIABLE_ROWS, n + rows)), np.zeros((WORK_ROWS, n + rows + 1))
    return np.zeros(rows, np.int64), np.zeros((rows, n + 1)), variables, work, np.zeros((2, n + rows + 1), np.int64)


class Programs:
    """The facts of some pieces, as linear constraints on the symbols of their forms."""

    def __init__(self, facts: Affine) -> None:
        self.facts = facts
        rows = np.concatenate([facts.terms, (facts.centre + facts.rest)[None]]).T
        self.norms = np.abs(rows).sum(axis=2)
        usable = np.isfinite(self.norms) & (self.norms > 0)
        self.norms[~usable] = 1
        self.rows = np.ascontiguousarray(rows / self.norms[:, :, None])
        """[piece, fact, symbol], with the constant last."""
        self.rows[~usable] = np.eye(rows.shape[2])[-1]

    def _solve(self, goals: Array, rays: bool) -> tuple[Indices, Array, Array]:
        pieces, count, n = goals.shape
        used, weights = np.zeros((pieces, count, n + 1), np.int64), np.zeros((pieces, count, n + 1))
        points = np.zeros(goals.shape)
        scratch = _scratch(self.rows.shape[1], n)
        TALLY.units += 70 + count * n * n * int((self.rows[:, :, -1] < 0.5).sum()) / 3000
        maximise = compiled(simplex, _MAXIMISE, "maximise")
        maximise(self.rows, np.ascontiguousarray(goals), rays, used, weights, points, *scratch)
        return used, weights, points

    def _multipliers(self, goals: Array, rays: bool) -> tuple[Weights, Array]:
        sizes = np.abs(goals).sum(axis=2, keepdims=True)
        sizes[~(np.isfinite(sizes) & (sizes > 0))] = 1
        used, weights, points = self._solve(np.nan_to_num(goals / sizes, posinf=0, neginf=0), rays)
        slots = int((weights > 0).sum(axis=2).max(initial=0))
        used, weights = used[:, :, :slots], weights[:, :, :slots]
        weights = weights * sizes / self.norms[np.arange(len(used))[:, None, None], used]
        return (used.T, np.fmin(weights, _LARGEST_WEIGHT).astype(np.float32).astype(float).T), points

    def bounds(self, forms: Affine) -> tuple[Array, Weights]:
        """The checker's own upper bound on each form, and the multipliers that give it."""
        multipliers, _ = self._multipliers(forms.terms.T, rays=False)
        return with_facts(forms, self.facts, multipliers).high, multipliers

    def emptiness(self) -> tuple[Mask, Weights]:
        """Which pieces the multipliers show to be empty."""
        multipliers, _ = self._multipliers(np.ones((len(self.rows), 1, len(self.facts.terms))), rays=True)
        used, weights = multipliers
        scale = (weights * self.facts.size[used, np.arange(len(self.rows))]).sum(axis=0)
        return (with_facts(self.facts[:1], self.facts, multipliers).high < -SLACK * scale)[0], multipliers

    def points(self, goals: Array) -> Array:
        """The symbols at which each goal, given as [piece, goal, symbol], is largest."""
        return self._solve(goals / (np.abs(goals).sum(axis=2, keepdims=True) + 1e-300), rays=False)[2]


def best_sides(goals: Array, cloud: Array, doubt: Array, ends: Indices, count: int) -> Indices:
    """For each cell, `count` of its goals, or -1 for none. See `simplex.choose`. A goal's entries sum to 1 in size."""
    chosen = np.full((len(ends) - 1, count), -1, np.int64)
    rows, scores = np.zeros((len(goals), goals.shape[1] + 1)), np.column_stack([doubt, doubt])
    arrays = (np.ascontiguousarray(array) for array in (goals, cloud, ends.astype(np.int64)))
    choose = compiled(simplex, _CHOOSE, "choose")
    choose(*arrays, np.array([_THINNEST, _LEAST_CUT]), rows, scores, chosen, *_scratch(count, goals.shape[1]))
    return chosen
