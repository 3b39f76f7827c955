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
_KINK_WIDTH = 0.25  # The two sides of a kink are at -1 and 1, so they count as four pieces apart.
_AHEAD = 32  # Steps for which sides are pulled back. Most loops have forgotten their state by then.
_MISSED = 0.15  # Of a later box's width. A direction that the sides so far miss by less needs no side of its own.


def grouped(sent: Enclosed, box: tuple[Array, Array], most: int) -> Indices:
    """A cell for each image's box, among at most `most`, by halving the groups whose centres lie furthest apart.

    The branch of each switch that was cut counts as a coordinate, since a cell across it would undo the cut.
    """
    if box[0].shape[1] <= most:
        return np.arange(box[0].shape[1])
    set_tests = sent.facts[sent.plain - len(sent.tests.centre) : sent.plain]
    settings = np.nan_to_num((set_tests.terms * sent.tests.terms).sum(axis=0))
    branches = np.where(np.where(settings, settings, sent.tests.centre) >= 0, 1, -1)[settings.any(axis=1)]
    low, high = np.vstack([box[0], branches - _KINK_WIDTH]), np.vstack([box[1], branches + _KINK_WIDTH])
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


def frames(box: tuple[Array, Array], groups: Indices) -> tuple[Array, Array]:
    """The centre and the radius of each cell's box, as [cell, state]."""
    low, high = _hulls(box[0].T, box[1].T, groups)
    return (low + high) / 2, (high - low) / 2 + 1e-9 * np.abs(high) + 1e-100


def _hulls(low: Array, high: Array, groups: Indices) -> tuple[Array, Array]:
    """Of boxes that are given as [box, state]."""
    return -largest(-low, groups), largest(high, groups)


def largest(values: Array, groups: Indices) -> Array:
    """The largest of the rows in each group. The groups are numbered from 0, and none is empty."""
    order = np.argsort(groups, kind="stable")
    return np.maximum.reduceat(values[order], np.flatnonzero(np.diff(groups[order], prepend=-1)))


def pulled_back(sent: Enclosed, groups: Indices, radius: Array, most: int) -> Array:
    """[state, side, cell]: up to `most` pairs of the sides on which later boxes will rest, if the slopes A last.

    A state e . x is e A^k . x after k steps. With sides along those rows a loop's boxes shrink as the loop does, where
    the box of a turned box would grow at every step.
    """
    cells, states = radius.shape
    widths = np.einsum("iip->ip", sent.variables.terms[:states, :states])
    slopes = np.nan_to_num(sent.following.terms[:states] / widths[:, None], posinf=0, neginf=0).T
    rows = np.zeros((cells, states, states))
    np.add.at(rows, groups, slopes / np.bincount(groups)[groups, None, None])
    power = rows
    while rows.shape[1] < states * _AHEAD:
        rows, power = np.hstack([rows, rows @ power]), power @ power
    # From here on each cell's box is [-1, 1]^n, and a row's length is its share of the later state's width.
    rows = np.nan_to_num(rows * radius[:, None], posinf=0, neginf=0)
    rows /= np.maximum(np.tile(radius, _AHEAD), np.linalg.norm(rows, axis=2))[:, :, None]
    squares, sides = (rows * rows).sum(axis=2), list[Array]()
    missed = squares - (rows * rows).max(axis=2)
    while len(sides) < 2 * most and missed.max() > _MISSED**2:
        side = rows[np.arange(cells), missed.argmax(axis=1)]
        side /= np.linalg.norm(side, axis=1, keepdims=True) + 1e-300
        missed = np.minimum(missed, squares - (rows @ side[:, :, None])[:, :, 0] ** 2)
        sides += [side / radius, -side / radius]
    return np.reshape(sides, (-1, cells, states)).transpose(2, 0, 1)


def carried(
    programs: Programs, sent: Enclosed, groups: Indices, frame: tuple[Array, Array], count: int, first: int
) -> Array:
    """[state, side, cell]: the sides that take most off each cell's box, among those that its pieces suggest.

    The facts before `first` suggest none.
    """
    images, variables, (middle, radius) = sent.following, len(sent.variables.centre), frame
    # From here on each cell's box is [-1, 1]^n.
    maps = images.terms.T / radius[groups][:, :, None]
    centres = (images.centre.T - middle[groups]) / radius[groups]
    goals = _suggested(programs.rows[:, first : sent.plain], maps[:, :, :variables])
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
