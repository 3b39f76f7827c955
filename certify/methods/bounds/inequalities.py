"""The widest margin in many small matrix inequalities, which is what fitting to samples comes to.

    maximise t  subject to  C_s + sum_k y_k A_sk >= t I for each sample s,  and  |y_k| <= 1

There are few unknowns and thousands of tiny blocks, so an interior-point method that works on all the blocks at once is
far quicker than a general solver. A block is packed as its upper triangle, with sqrt(2) off the diagonal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from certify.polynomials.numeric import Array
from opacity_model.resumable import checkpoint
from opacity_model.trusted.metering import TALLY

Indices = NDArray[np.intp]

_ITERATIONS = 50
_GAP = 0.1  # A margin within this share of the widest will do, and a point so far inside suits other samples better.
_STEP = 0.95  # Of the way to the edge of the cone.
_ROUNDS, _QUICK_ROUNDS = 24, 2  # Of adding the samples that the last solution failed.
_CHALLENGES = 8
_KEPT_SHARE = 0.4  # Of the margin on the chosen samples, which all the others must have too.


@dataclass(frozen=True)
class Blocks:
    """C, and A as a sum of terms. The unknowns form a table, which a term weighs by rows and then maps into a block."""

    constant: Array
    """[sample, entry]."""
    terms: Sequence[tuple[Array, Array]]
    """Weights as [sample, row], with maps as [sample, entry, column]."""


def scalars(slopes: Array) -> Blocks:
    """Plain inequalities, on a table of one column."""
    return Blocks(np.zeros((len(slopes), 1)), [(slopes, np.ones((len(slopes), 1, 1)))])


@dataclass(frozen=True)
class Family:
    """One inequality at each of many samples."""

    count: int
    blocks: Callable[[Indices], Blocks]
    margins: Callable[[Array], Array]
    """For a table of unknowns, the least eigenvalue at every sample."""
    leading: int | None = None
    """If given, the first program takes its samples from this many at the front."""


def fit(
    families: Sequence[Family], least: float, challenge: Callable[[Array], Sequence[Family]] | None = None
) -> tuple[Array, float] | None:
    """A table of unknowns that gives every sample a margin, and the margin, unless that cannot be as wide as `least`.

    Only a few samples enter the program, and those that its solution fails are added. `challenge` gives the families
    with more samples at their ends, where a solution is most likely to fail. Without it, the answer only tells quickly
    whether there is hope.
    """
    rng, challenges = np.random.default_rng(0), 0
    weights, maps = families[0].blocks(np.zeros(1, int)).terms[0]
    batch = 20 + int(2 * weights.shape[1] * maps.shape[2] ** 0.3)
    chosen = [rng.permutation(family.leading or family.count)[: 2 * batch] for family in families]
    for _ in range(_ROUNDS if challenge else _QUICK_ROUNDS):
        blocks = [family.blocks(rows) for family, rows in zip(families, chosen, strict=True) if len(rows)]
        if (solved := widest(blocks, least)) is None:
            return None
        y, margin = solved
        for fresh in (False, True):
            margins = [np.nan_to_num(family.margins(y), nan=np.inf) for family in families]
            if (worst := min(values.min(initial=np.inf) for values in margins)) < _KEPT_SHARE * margin:
                break
            if fresh or not challenge or challenges == _CHALLENGES:
                return y, worst
            families, challenges = challenge(y), challenges + 1
        for k, values in enumerate(margins):
            failing = np.flatnonzero(values < margin * (1 + _KEPT_SHARE) / 2)
            failing = failing[np.argsort(values[failing])]
            # The worst are often all in one spot, so the others are drawn from further down the list.
            added = failing[np.unique((len(failing) * rng.random(batch) ** 3).astype(int))] if len(failing) else failing
            kept = chosen[k][np.argsort(values[chosen[k]])[: 5 * batch]]
            chosen[k] = np.unique(np.concatenate([kept, failing[:3], added]))
    return (y, worst) if worst > least / 2 or not challenge else None


@cache
def unpacking(size: int) -> Array:
    """[row, column, entry]: an orthonormal basis of the symmetric matrices."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((size, size, len(rows)))
    basis[rows, columns, np.arange(len(rows))] = basis[columns, rows, np.arange(len(rows))] = 1
    return basis / np.sqrt((basis**2).sum(axis=(0, 1)))


def packed(matrices: Array) -> Array:
    size = matrices.shape[-1]
    return matrices.reshape(-1, size * size) @ unpacking(size).reshape(size * size, -1)


def unpacked(entries: Array) -> Array:
    size = int((2 * entries.shape[1]) ** 0.5)
    return (entries @ unpacking(size).reshape(size * size, -1).T).reshape(-1, size, size)


def congruence(left: Array, right: Array) -> Array:
    """For each sample, the map from S to the symmetric part of left S right', on packed matrices."""
    (i, j), (a, b) = (np.triu_indices(size) for size in left.shape[1:])
    scale = np.outer(np.where(i == j, 0.5, 0.5**0.5), np.where(a == b, 0.5, 0.5**0.5))
    li, lj, ri, rj = left[:, i], left[:, j], right[:, i], right[:, j]
    return (
        li[..., a] * rj[..., b] + li[..., b] * rj[..., a] + lj[..., a] * ri[..., b] + lj[..., b] * ri[..., a]
    ) * scale


def least_eigenvalues(matrices: Array) -> Array:
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    if matrices.shape[1] == 2:
        a, b, c = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
        return (a + c) / 2 - np.hypot((a - c) / 2, b)
    return np.linalg.eigvalsh(np.nan_to_num(matrices))[:, 0]


def _least_of_all(matrices: Array) -> float:
    """Most blocks are ruled out by a cheap bound from the mean and the spread of their eigenvalues."""
    size = matrices.shape[1]
    if size > 2:
        diagonals = np.einsum("sii->si", matrices)
        mean = diagonals.mean(axis=1)
        spread = np.maximum(np.einsum("sij,sij->s", matrices, matrices) / size - mean**2, 0)
        bounds = mean - np.sqrt(spread * (size - 1))
        known = least_eigenvalues(matrices[np.argsort(bounds)[:4]]).min()
        return float(min(known, least_eigenvalues(matrices[bounds < known]).min(initial=np.inf)))
    return float(least_eigenvalues(matrices).min())


def _inverse_root(matrices: Array) -> Array:
    """The inverse of each Cholesky factor, by elimination on all the blocks at once."""
    size, rest = matrices.shape[1], matrices.transpose(1, 2, 0).copy()
    rows = np.eye(size)[:, :, None] * np.ones(len(matrices))
    for k in range(size):
        if not (rest[k, k] > 0).all():
            raise np.linalg.LinAlgError
        factors = rest[k + 1 :, k, None] / rest[k, k]
        rows[k + 1 :] -= factors * rows[k]
        rest[k + 1 :] -= factors * rest[k]
        rows[k] /= np.sqrt(rest[k, k])
    return np.ascontiguousarray(rows.transpose(2, 0, 1))


class _Group:
    """One family's blocks, with their slack S and multiplier Z. A point lists the table, and then t."""

    def __init__(self, blocks: Blocks) -> None:
        self.constant, self.terms = unpacked(blocks.constant), blocks.terms
        self.identity = np.eye(self.constant.shape[1])
        self.shape = self.terms[0][0].shape[1], self.terms[0][1].shape[2]
        self.multiplier = np.tile(self.identity, (len(self.constant), 1, 1))

    def move(self, point: Array) -> Array:
        table = point[:-1].reshape(self.shape)
        entries = sum(np.einsum("sec,sc->se", maps, weights @ table) for weights, maps in self.terms)
        return unpacked(np.asarray(entries)) - point[-1] * self.identity

    def pull(self, matrices: Array) -> Array:
        """The transpose of `move`."""
        entries = packed(matrices)
        table = sum(weights.T @ np.einsum("sec,se->sc", maps, entries) for weights, maps in self.terms)
        return np.append(table, -np.einsum("sii->", matrices))

    def settle(self, point: Array) -> Array:
        """Take the point, and give this group's part of the Newton system."""
        self.slack = self.constant + self.move(point)
        self.roots = _inverse_root(self.slack), _inverse_root(self.multiplier)
        self.inverse = self.roots[0].mT @ self.roots[0]
        newton, (rows, columns), count = np.zeros((len(point), len(point))), self.shape, len(self.slack)
        scaling = congruence(self.inverse, self.multiplier)
        for k, (weights, maps) in enumerate(self.terms):
            for other, other_maps in self.terms[: k + 1]:
                inner = (maps.mT @ scaling @ other_maps).reshape(count, -1)
                outer = (weights[:, :, None] * other[:, None]).reshape(count, -1)
                table = (outer.T @ inner).reshape(rows, rows, columns, columns).transpose(0, 2, 1, 3)
                part = table.reshape(rows * columns, -1)
                newton[:-1, :-1] += part if other_maps is maps else part + part.T
        newton[-1] = newton[:, -1] = -self.pull(self.inverse @ self.multiplier)
        return newton

    def direction(self, step: Array, aim: Array) -> tuple[Array, Array]:
        slack = self.move(step)
        multiplier = aim - self.multiplier - self.inverse @ slack @ self.multiplier
        return slack, (multiplier + multiplier.mT) / 2

    def room(self, side: int, change: Array) -> float:
        return 1 / max(-_least_of_all(self.roots[side] @ change @ self.roots[side].mT), 1e-9)


class _Scalars(_Group):
    """All the plain inequalities in one dense table, with the limits |y_k| <= 1."""

    def __init__(self, blocks: Sequence[Blocks], unknowns: int) -> None:
        slopes = [np.sum([w[:, :, None] * m for w, m in one.terms], axis=0).reshape(-1, unknowns) for one in blocks]
        rows = np.vstack([*slopes, np.eye(unknowns), -np.eye(unknowns)])
        self._rows = np.column_stack([rows, np.where(np.arange(len(rows)) < len(rows) - 2 * unknowns, -1.0, 0.0)])
        self.constant = np.vstack([*(one.constant for one in blocks), np.ones((2 * unknowns, 1))])[:, :, None]
        self.identity, self.multiplier = np.eye(1), np.ones_like(self.constant)

    def move(self, point: Array) -> Array:
        return (self._rows @ point)[:, None, None]

    def pull(self, matrices: Array) -> Array:
        return matrices.ravel() @ self._rows

    def settle(self, point: Array) -> Array:
        self.slack = self.constant + self.move(point)
        self.inverse = 1 / self.slack
        weighed = self._rows * np.sqrt(self.multiplier * self.inverse)[:, 0]
        return weighed.T @ weighed

    def direction(self, step: Array, aim: Array) -> tuple[Array, Array]:
        slack = self.move(step)
        return slack, aim - self.multiplier * (1 + self.inverse * slack)

    def room(self, side: int, change: Array) -> float:
        return 1 / max(-(change / (self.slack, self.multiplier)[side]).min(), 1e-9)


def widest(blocks: Sequence[Blocks], least: float) -> tuple[Array, float] | None:
    """y and t, or None if t cannot reach `least`. It is Mehrotra's method, with the direction of Helmberg et al."""
    shape = blocks[0].terms[0][0].shape[1], blocks[0].terms[0][1].shape[2]
    groups = [_Group(one) for one in blocks if one.constant.shape[1] > 1]
    groups.append(_Scalars([one for one in blocks if one.constant.shape[1] == 1], shape[0] * shape[1]))
    goal = np.eye(1, shape[0] * shape[1] + 1, shape[0] * shape[1])[0]
    y = goal * (min(_least_of_all(group.constant) for group in groups) - 1)
    order = sum(len(group.constant) * len(group.identity) for group in groups)
    for group in groups:
        group.multiplier /= order
    for _ in range(_ITERATIONS):
        TALLY.units += 1500 + order * len(y) * (1 + len(y) / 100) / 500
        checkpoint()
        try:
            newton = sum(group.settle(y) for group in groups)
            factor = cho_factor(newton + 1e-13 * np.diag(np.diag(newton)), check_finite=False)
        except np.linalg.LinAlgError:
            break
        gap = sum((group.slack * group.multiplier).sum() for group in groups)
        doubt = gap + np.abs(goal + sum(group.pull(group.multiplier) for group in groups)).sum()
        if y[-1] + doubt < least or doubt < _GAP * y[-1]:
            break
        aims = [np.zeros_like(group.slack) for group in groups]
        for predicting in (True, False):
            side = goal + sum(group.pull(aim) for group, aim in zip(groups, aims, strict=True))
            step = cho_solve(factor, side, check_finite=False)
            moves = [(group, *group.direction(step, aim)) for group, aim in zip(groups, aims, strict=True)]
            primal = min(1, _STEP * min(group.room(0, slack) for group, slack, _ in moves))
            dual = min(1, _STEP * min(group.room(1, multiplier) for group, _, multiplier in moves))
            if predicting:
                hoped = sum(((g.slack + primal * ds) * (g.multiplier + dual * dz)).sum() for g, ds, dz in moves)
                centre = max((hoped / gap) ** 2, 0.02) * gap / order
                aims = [g.inverse @ (centre * g.identity - ds @ dz) for g, ds, dz in moves]
        y = y + primal * step
        for group, _, multiplier in moves:
            group.multiplier += dual * multiplier
    return (y[:-1].reshape(shape), float(y[-1])) if y[-1] >= least else None
