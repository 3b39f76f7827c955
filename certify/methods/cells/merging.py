"""The cells that the images of some pieces go into: which pieces share one, and which sides it gets."""

from __future__ import annotations

import numpy as np

from certify.checker.cells.pieces import Indices
from certify.checker.cells.steps import Enclosed
from certify.methods.cells.programs import Programs, best_sides
from opacity_model.trusted.elementary import Array

# A side of a piece is carried to its image by least squares. These weigh the inputs in that: not at all, which turns
# the side with the flow, evenly, and so much that the side lies along what the inputs sweep.
_INPUT_WEIGHTS = (1e-8, 1.0, 1e4)


def grouped(low: Array, high: Array, most: int) -> Indices:
    """A cell for each box, among at most `most`, by halving the groups whose centres lie furthest apart."""
    if low.shape[1] <= most:
        return np.arange(low.shape[1])
    widths = (high - low + 1e-3 * (high.max(axis=1) - low.min(axis=1))[:, None] + 1e-6 * np.abs(high) + 1e-100).T
    centres, groups, count = (low + high).T, np.zeros(low.shape[1], np.int64), 1
    while count < most:
        least, greatest = _hulls(centres, centres, groups)
        # Measured in the group's own pieces, so that it stays fine where they had to be cut fine.
        apart = (greatest - least) * np.sqrt(largest(1 / widths, groups) / largest(widths, groups))
        spreads, axes = apart.max(axis=1), apart.argmax(axis=1)
        if spreads.max() < 1e-3:
            break
        halved = np.argsort(-spreads, kind="stable")[: min(most - count, (spreads > 0.7 * spreads.max()).sum())]
        new = np.arange(count)
        new[halved] = count + np.arange(len(halved))
        upper = centres[np.arange(len(groups)), axes[groups]] > (least + greatest)[groups, axes[groups]] / 2
        groups, count = np.where(upper, new[groups], groups), count + len(halved)
    return groups


def _hulls(low: Array, high: Array, groups: Indices) -> tuple[Array, Array]:
    """Of boxes that are given as [box, state]."""
    return -largest(-low, groups), largest(high, groups)


def largest(values: Array, groups: Indices) -> Array:
    """The largest of the rows in each group. The groups are numbered from 0, and none is empty."""
    order = np.argsort(groups, kind="stable")
    return np.maximum.reduceat(values[order], np.flatnonzero(np.diff(groups[order], prepend=-1)))


def normals(programs: Programs, sent: Enclosed, box: tuple[Array, Array], groups: Indices, count: int) -> Array:
    """[state, side, cell]: the sides that take most off each cell's box, among those that its pieces suggest."""
    images, variables = sent.following, len(sent.variables.centre)
    low, high = _hulls(box[0].T, box[1].T, groups)
    radius = (high - low) / 2 + 1e-9 * np.abs(high) + 1e-100
    # From here on each cell's box is [-1, 1]^n.
    maps = images.terms.T / radius[groups][:, :, None]
    centres = (images.centre.T - (low + high)[groups] / 2) / radius[groups]
    goals = _suggested(programs.rows[:, : sent.plain], maps[:, :, :variables])
    cloud = centres[:, None] + programs.points(goals @ maps) @ maps.mT
    doubt = np.abs(goals) @ (images.rest.T / radius[groups])[:, :, None]
    order, states = np.argsort(groups, kind="stable"), len(images.centre)
    ends = goals.shape[1] * np.concatenate([[0], np.cumsum(np.bincount(groups))])
    goals = goals[order].reshape(-1, states)
    chosen = best_sides(goals, cloud[order].reshape(-1, states), doubt[order].ravel(), ends, count)
    chosen = chosen[:, (chosen >= 0).any(axis=0)]
    return np.where(chosen[:, :, None] >= 0, goals[chosen] / radius[:, None], 0.0).T


def _suggested(rows: Array, maps: Array) -> Array:
    """[piece, goal, state]: each face and binding fact of a piece carried to its image, and the image's own axes."""
    pieces, states, symbols = maps.shape
    binding = rows[:, :, -1] < 0.5
    order = np.argsort(~binding, axis=1, kind="stable")[:, : binding.sum(axis=1).max()]
    faces = np.broadcast_to(np.vstack([np.eye(symbols), -np.eye(symbols)]), (pieces, 2 * symbols, symbols))
    outward = np.concatenate([faces, -rows[np.arange(pieces)[:, None], order, :symbols]], axis=1)
    axes = np.linalg.eigh(maps @ maps.mT)[1].mT
    goals = [axes, -axes]
    for weight in _INPUT_WEIGHTS if symbols > states else (1.0,):
        weighted = maps * np.where(np.arange(symbols) < states, 1.0, weight)
        gram = weighted @ maps.mT
        ridge = 1e-13 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-100
        goals.append(outward @ np.linalg.solve(gram + ridge * np.eye(states), weighted).mT)
    stacked = np.concatenate(goals, axis=1)
    return stacked / (np.abs(stacked).sum(axis=2, keepdims=True) + 1e-300)
