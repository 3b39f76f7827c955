"""The search for a cover by boxes. A box that fails is halved in the variable whose width costs it most."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from certify.checker.bounds.boxes import Claim, OnBoxes, halves
from certify.failures import NoProof
from certify.polynomials.numeric import Array
from opacity_model.conditions import complement
from opacity_model.resumable import checkpoint

_PROBED = 192  # Boxes of a level on which each variable is tried. Their neighbours in the tree do as they do.
_OVERDUE = 512  # How many times finer the goal's own variables are cut, before the others count as much.
_FINEST = 128  # A variable that is cut this many times finer than another starts to lose its claim to more.
_SPREADS, _NEIGHBOURS = (0.5, 0.3, 0.2, 0.1, 0.05), 10  # Of the descent from the weakest points, in widths of a box.
_CORNERS = 2  # Random corners tried in each probed box, since a claim is most often weakest at one.
_FIRST_SCAN = 3_000  # Failing boxes in a level, from which a look for a false point costs less than cutting on.
_SCANNED = 12_000  # Points in one such look: a few for each box.
_REPORTED = 300  # Weakest points handed to the next fit. More would only slow its linear program.
_DEPTH = 110  # Halvings. A box that still fails then is all but a point, so the claim has no margin there.
_BATCH = 16_384  # Boxes bounded at once, which limits the memory and the work between two chances to pause.
_OFF_TARGET = 0.05  # What a gain counts for in a margin that is not positive even at the box's centre.
_FAIRNESS = 0.05  # What width alone counts for, so that a poor guess cannot starve a variable.
_ORDER = 1.5  # The loss from a variable grows with about this power of its width: between first and second order.


class Broken(NoProof):
    """The claim is false, or has no margin, at these points."""

    def __init__(self, claim: Claim, points: Array) -> None:
        super().__init__(f"'{claim.name}' fails at a point")
        self.claim, self.points = claim.name, dict(zip(claim.box, points, strict=True))


def find_cuts(claim: Claim, most: int) -> bytes:
    """The tree, with at most `most` leaves."""
    low, high = claim.ends()
    whole, levels, count = (high - low) * [[float(a < b)] for a, b in claim.box.values()], [], 1
    matters, next_scan = np.zeros(len(low), dtype=bool), _FIRST_SCAN
    for _ in range(_DEPTH):
        codes = np.zeros(low.shape[1], dtype=np.uint8)
        batches = []
        for first in range(0, len(codes), _BATCH):
            checkpoint()
            batches.append(claim.margins(low[:, first : first + _BATCH], high[:, first : first + _BATCH]))
        margins = np.hstack(batches)
        failed = ~(margins > 0).any(axis=0)
        levels.append(codes)
        if not failed.any():
            return np.concatenate(levels).tobytes()
        if (count := count + int(failed.sum())) > most:
            raise NoProof(f"'{claim.name}' needs more than {most:,} boxes")
        low, high = low[:, failed], high[:, failed]
        if low.shape[1] >= next_scan:
            _scan(claim, low, high)
            next_scan = 4 * low.shape[1]
        widths = np.divide(high - low, whole, out=np.zeros_like(low), where=whole > 0)
        with np.errstate(all="ignore"):
            variables = _choose(claim, low, high, margins[:, failed], widths, matters)
        codes[failed] = variables + 1
        low, high = halves(low, high, variables)
    raise Broken(claim, ((low + high) / 2)[:, :: 1 + low.shape[1] // _PROBED])


def _scan(claim: Claim, low: Array, high: Array, *known: Array) -> None:
    """Raises `Broken` if the claim fails at one of many points of the boxes that are left, which is where it is weak.

    The weakest points go with it whether they fail or not, so that the next fit mends all such places at once.
    """
    rng = np.random.default_rng(0)
    picked = rng.integers(low.shape[1], size=_SCANNED)
    shares = np.clip(rng.uniform(-0.3, 1.3, (len(low), _SCANNED)), 0.0005, 0.9995)
    points = np.hstack([*known, low[:, picked] + (high - low)[:, picked] * shares])
    margins, (floor, top) = _at_points(claim, points), claim.ends()
    sizes = np.median(high - low, axis=1, keepdims=True)
    for spread in _SPREADS if low.shape[1] >= _FIRST_SCAN else ():
        weakest = np.argsort(margins)[:_REPORTED]
        trials = np.repeat(points[:, weakest], _NEIGHBOURS, axis=1)
        trials += sizes * spread * rng.normal(size=trials.shape)
        trials = np.clip(trials, floor + 1e-6 * (top - floor), top - 1e-6 * (top - floor))
        # Each point keeps its best neighbour, so that they do not all gather at one weak spot.
        found = np.column_stack([margins[weakest], _at_points(claim, trials).reshape(_REPORTED, -1)])
        options = np.dstack([points[:, weakest, None], trials.reshape(len(low), _REPORTED, -1)])
        margins, points = found.min(axis=1), options[:, np.arange(_REPORTED), found.argmin(axis=1)]
    if margins.min() <= 0:
        raise Broken(claim, points[:, np.argsort(margins)[: min(_REPORTED, int((margins < np.inf).sum()))]])


def _at_points(claim: Claim, points: Array) -> Array:
    """The goal's margin, or infinity where a premise fails."""
    outside, margins = claim.margins(points, points)
    return np.where(outside > -1e-9, np.inf, np.nan_to_num(margins, nan=-np.inf))


def _probe(claim: Claim, low: Array, high: Array) -> Array:
    """[exclusion or goal, trial, box]: the margins with one variable after another narrowed, at the centre, and whole.

    Of the premises, the one that is nearest to excluding the box stands for them all. Raises `Broken` if the claim
    fails at a centre or at one of a few corners, where it is most often weakest.
    """
    size, count = low.shape
    centre, half = ((high + sign * low)[:, None] / 2 for sign in (1, -1))
    shrink = np.hstack([1 - np.eye(size) / 2, np.zeros((size, 1)), np.ones((size, 1)), np.zeros((size, _CORNERS))])
    shift = np.zeros((size, shrink.shape[1], count))
    shift[:, -_CORNERS:] = np.random.default_rng(count).choice([-0.999, 0.999], (size, _CORNERS, count))
    ends = [(centre + half * (shift + sign * shrink[:, :, None])).reshape(size, -1) for sign in (-1, 1)]
    found = claim.margins(*ends).reshape(2, -1, count)
    if (broken := ~(found[0] > -1e-9) & ~(found[1] > 0) & (shrink.sum(axis=0) == 0)[:, None]).any():
        _scan(claim, low, high, ends[0][:, broken.ravel()])
    on = OnBoxes(claim, *ends)
    apart = [-level.high for level in on.levels] + [on.depth(complement(premise)) for premise in claim.premises]
    if len(apart) > 1:
        rows = np.array(np.broadcast_arrays(*apart, ends[0][0])[:-1]).reshape(len(apart), -1, count)
        nearness = np.nan_to_num(rows[:, size] / np.abs(rows[:, size] - rows[:, size + 1]), nan=-np.inf)
        found[0] = np.take_along_axis(rows, nearness.argmax(axis=0)[None, None], axis=0)[0]
    return found[:, : size + 2]


def _choose(
    claim: Claim, low: Array, high: Array, margins: Array, widths: Array, matters: NDArray[np.bool_]
) -> NDArray[np.intp]:
    """A variable for each box. `matters` learns which variables have any effect on the goal."""
    size, count = low.shape
    stride = -(-count // max(_PROBED // 4, min(_PROBED, count // (2 * size))))
    probed = np.arange(stride // 2, count, stride)
    found = _probe(claim, low[:, probed], high[:, probed])
    narrowed, centre, own = found[:, :size], found[:, size : size + 1], found[:, size + 1 :]
    outside, holds = centre[0, 0] > 0, centre[1, 0] > 0
    # The share of the way from the box's margin to its centre's that each variable gains. A margin that is not a
    # number only says that the box is much too wide.
    gains = np.clip(np.nan_to_num((narrowed - own) / (centre - own), posinf=0), 0, 1)
    gains = np.where(np.isfinite(own), gains, np.isfinite(narrowed) / 2)
    matters |= (gains[1] > 1e-9).any(axis=1)
    # Where the goal holds, a cut in a variable that it ignores would only double the work, unless it is long overdue.
    overdue = np.minimum(widths / (_OVERDUE * widths[matters].min(axis=0, initial=1)), 2)[:, probed]
    to_exclude = gains[0] * np.where(outside, 1.0, _OFF_TARGET) * np.where(matters[:, None] | ~holds, 1, overdue)
    gain = to_exclude + gains[1] * np.where(holds, 1.0, _OFF_TARGET)
    nearest = np.minimum(np.arange(count) // stride, len(probed) - 1)
    scores = np.nan_to_num(gain[:, nearest] * (widths / widths[:, probed][:, nearest]) ** _ORDER)
    fair = widths * np.where(matters[:, None] | ~np.isfinite(margins[1]), 1, 0.1)
    scores *= np.minimum(_FINEST * widths / fair.max(axis=0), 1)
    return (scores + _FAIRNESS * fair / fair.max(axis=0)).argmax(axis=0)
