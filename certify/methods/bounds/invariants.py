"""An invariant while it is being fitted: a box around the cloud of simulated states, cut by level sets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from certify.checker.bounds.argument import CLOCK, Box, Polynomials
from certify.failures import NoProof
from certify.methods.bounds.bases import values
from certify.methods.bounds.exploring import Cloud, Mask, MotionSimulator, outermost
from certify.polynomials.numeric import Array
from opacity_model.resumable import checkpoint

Unsafe = Callable[[Array, Array], Mask]
"""For points and inputs."""

_HALOS = (0.01, 0.03, 0.07, 0.15, 0.3)  # Spreads of the samples around the cloud, as shares of its width.
_ROOM = 0.04  # Of a level's greatest value.
_DESCENT = 0.15, 0.005, 12  # Its first and last steps, as shares of the box, and how many it takes.
_BOX_PAD, _BOX_GROWTH = 0.02, 2.0  # Shares of the cloud's width: where a kept box starts, and where it gives up.
_BOX_MARGIN = 0.006  # How far outside its resting place a face is put, as a share of the width.
_BOX_ROUNDS = 150
_TOUCHING = 1e-11


@dataclass(frozen=True, eq=False)
class Invariant:
    simulator: MotionSimulator
    cloud: Cloud
    box: Box
    levels: Polynomials = Polynomials()
    broken: list[Array] = field(default_factory=list)
    """Points, each with its inputs below it, at which a proof has failed."""
    margin: float = math.inf
    pace: float = 1
    """Of the last level: its margin at the samples, and the pace that it was fitted at."""

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        low, high = np.array(list(self.box.values()), dtype=float).T
        return low[:, None], high[:, None]

    @property
    def entries(self) -> Array:
        """The points of step 0."""
        return self.simulator.enter(self.cloud.starts.points)

    def scaled(self, points: Array) -> Array:
        low, high = self.ends
        return (points - (low + high) / 2) / np.where(high > low, (high - low) / 2, 1)

    def inside(self, points: Array) -> Mask:
        """For points of the box."""
        levels = values(self.levels, self.scaled(points))
        return (levels >= 0).all(axis=0) & self.simulator.known(points)

    def roomy(self) -> Invariant:
        """A little larger. What is fitted on this still holds where a later level meets the edge of an earlier one."""
        rooms = _ROOM * values(self.levels, self.scaled(self.cloud.points)).max(axis=1)
        rows = [(row[0] + room, *row[1:]) for row, room in zip(self.levels.coefficients, rooms.tolist(), strict=True)]
        return replace(self, levels=replace(self.levels, coefficients=tuple(rows)))

    def escapes(self, points: Array) -> Mask:
        """For each variable of each point."""
        low, high = self.ends
        return ~(
            (points >= low - 1e-11 * (high - low + abs(low))) & (points <= high + 1e-11 * (high - low + abs(high)))
        )

    def around(self, rng: np.random.Generator, count: int) -> Array:
        """Points of the box: most near the cloud, which come first, and some from all over its faces and inside."""
        (low, high), points = self.ends, self.cloud.points
        near = np.hstack([points, np.tile(outermost(rng, points, 200), 8)])
        near = near[:, rng.integers(near.shape[1], size=2 * count // 3)]
        spreads = np.sort(rng.choice(_HALOS, near.shape[1])) * (high - low)
        # A cloud is often thin. Moving along chords keeps to its shape, and plain noise leaves it.
        chords = points[:, rng.integers(points.shape[1], size=(2, near.shape[1]))]
        near = near + (chords[:, 0] - chords[:, 1]) * 2 * spreads / np.where(high > low, high - low, 1)
        near += spreads * rng.normal(size=near.shape) * rng.choice([0.1, 0.7], near.shape[1])
        overshoot = rng.choice([0.6, 0.8, 3], count - near.shape[1])  # What overshoots lands on faces and corners.
        anywhere = (low + high) / 2 + (high - low) * overshoot * rng.uniform(-1, 1, (len(low), len(overshoot)))
        return np.clip(np.hstack([near, anywhere]), low, high)

    def samples(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Points of the invariant, many on its edge, with inputs."""
        points = self.around(rng, count)
        edge = self.edge(rng, points, count // 2)[1]
        return self.with_inputs(rng, np.hstack([self.cloud.points[:, ::4], points[:, self.inside(points)], edge]))

    def weakest(
        self, rng: np.random.Generator, points: Array, inputs: Array, margins: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        """Each point and its inputs after a short random descent of its margin, within the invariant."""
        (low, high), count = self.ends, points.shape[1]
        best = np.where(self.inside(points), margins(points, inputs), np.inf)
        for spread in np.geomspace(*_DESCENT):
            moves = rng.normal(size=points.shape) * spread * 4 ** rng.uniform(-1, 1, count)
            trials = np.clip(points + (high - low) * moves * (rng.random(points.shape) < 0.7), low, high)
            others = np.where(rng.random(count) < 0.25, self.simulator.plant.sampler.points(rng, count), inputs)
            found = margins(trials, others)
            better = (found < best) & self.inside(trials)
            points, inputs = np.where(better, trials, points), np.where(better, others, inputs)
            best = np.where(better, found, best)
        return points[:, best < np.inf], inputs[:, best < np.inf]

    def edge(self, rng: np.random.Generator, points: Array, count: int) -> tuple[Array, Array]:
        """Points just inside and just outside the invariant's edge, between given points on either side of it."""
        inside = self.inside(points)
        far = points[:, rng.permutation(np.flatnonzero(~inside))[:count]]
        near = np.hstack([self.cloud.points[:, ::4], points[:, inside]])
        # Of a few points inside, the nearest leads to the part of the edge that the outer point faces.
        options = near[:, rng.integers(near.shape[1], size=(6, far.shape[1]))]
        distances = np.abs(
            self.scaled(options.reshape(len(far), -1)).reshape(options.shape) - self.scaled(far)[:, None]
        )
        near = options[:, distances.sum(axis=0).argmin(axis=0), np.arange(far.shape[1])]
        for _ in range(9):
            good = self.inside(middle := (near + far) / 2)
            near, far = np.where(good, middle, near), np.where(good, far, middle)
        return near, far

    def with_inputs(self, rng: np.random.Generator, points: Array) -> tuple[Array, Array]:
        """The points that broke a proof are added at the end."""
        both = np.hstack([np.vstack([points, self.simulator.plant.sampler.points(rng, points.shape[1])]), *self.broken])
        return both[: len(points)], both[len(points) :]


def padded(simulator: MotionSimulator, cloud: Cloud, pad: float) -> Invariant:
    """The cloud's box, widened on each side by a share of its width."""
    low, high = cloud.hull
    return _boxed(simulator, cloud, low - pad * (high - low), high + pad * (high - low))


def _boxed(simulator: MotionSimulator, cloud: Cloud, low: Array, high: Array) -> Invariant:
    """With short decimal ends, cut to X."""
    limits = {**simulator.motion.bounded, **{x.name: (x.low, x.high) for x in simulator.plant.model.states}}
    box = {}
    for name, a, b in zip(simulator.names, low.tolist(), high.tolist(), strict=True):
        if b - a <= 1e-12 * abs(a):
            first = last = Fraction(f"{a:.12g}")
        else:
            unit = Fraction(10) ** (math.floor(math.log10(b - a)) - 3)
            first, last = math.floor(a / unit + 1e-9) * unit, math.ceil(b / unit - 1e-9) * unit
        floor, top = limits.get(name, (None, None))
        first, last = first if floor is None else max(first, floor), last if top is None else min(last, top)
        box[name] = (Fraction(0), Fraction(1)) if name == CLOCK else (first, last)
    return Invariant(simulator, cloud, box)


def widened(invariant: Invariant, rows: Sequence[int], most: float) -> tuple[Invariant, bool]:
    """With new ranges for some variables, and whether no step leaves those, as it need not in a monotone system.

    Each face moves out until the steps from it lead inward, but by no more than `most` times the cloud's width.
    """
    rng, simulator, cloud = np.random.default_rng(0), invariant.simulator, invariant.cloud
    moving = np.isin(np.arange(len(simulator.names)), rows)
    # Faces are [side, variable], with the lower ones negated, so that outward is always up.
    given, first, last = (
        np.hstack([-box.ends[0], box.ends[1]]).T
        for box in (invariant, padded(simulator, cloud, min(_BOX_PAD, most)), padded(simulator, cloud, most))
    )
    first, last = np.where(moving, first, given), np.where(moving, last, given)
    shares, faces, width = np.clip(rng.uniform(-0.7, 1.7, (len(moving), 3000)), 0, 1), first, first.sum(axis=0)
    inputs, some = (
        simulator.plant.sampler.points(rng, shares.shape[1]),
        cloud.points[:, :: 1 + cloud.points.shape[1] // 50],
    )
    own = np.einsum("sii->si", simulator.slopes(some, inputs[:, : some.shape[1]]))
    pull = np.clip(np.nan_to_num(np.median(1 - own, axis=0)), 0.003, 1)  # How fast each variable returns by itself.

    floor, top = simulator.plant.state_low[:, None], simulator.plant.state_high[:, None]

    def excess(faces: Array) -> Array:
        points = np.hstack(
            [np.vstack([faces.sum(axis=0)[:, None] * shares - faces[0][:, None], inputs]), *invariant.broken]
        )
        points[: len(moving)] = np.clip(points[: len(moving)], -faces[0][:, None], faces[1][:, None])
        later, taken = simulator.step(points[: len(moving)], points[len(moving) :])
        # Few samples land just on the edge of X, so those that pass it by a little stand in for them.
        states, inside = later[: len(floor)], np.clip(later[: len(floor)], floor, top)
        barely = ~taken & (np.abs(states - inside) <= _BOX_PAD * width[: len(floor), None]).all(axis=0)
        later[: len(floor), barely] = inside[:, barely]
        later = later[:, (taken | barely) & simulator.known(points[: len(moving)])]
        return np.nan_to_num(np.stack([-later, later]).max(axis=2, initial=-np.inf) - faces, nan=np.inf)

    for _ in range(_BOX_ROUNDS):
        checkpoint()
        over = excess(faces)
        # A face that steps only ever touch, as 0 is for a stock, has no margin to gain.
        moves = np.where(np.abs(over) <= _TOUCHING * width, 0, 0.7 * (over / pull + _BOX_MARGIN * width))
        before, faces = faces, np.clip(faces + np.clip(moves, -width / 10, width / 10), first, last)
        if (np.abs(faces - before) <= 1e-3 * _BOX_MARGIN * width).all():
            break
    found = _boxed(simulator, cloud, -faces[0], faces[1]).box
    box = {name: found[name] if own else ends for (name, ends), own in zip(invariant.box.items(), moving, strict=True)}
    return replace(invariant, box=box), bool((excess(faces) <= _TOUCHING * width)[:, moving].all())


def kept_box(invariant: Invariant, rows: Sequence[int]) -> Invariant:
    found, kept = widened(invariant, rows, _BOX_GROWTH)
    if not kept:
        raise NoProof("no box around the runs is kept")
    return found


def beyond(invariant: Invariant, rows: Sequence[int], distance: float) -> Unsafe:
    """Being further from the cloud than a share of the box's width."""
    from scipy.spatial import KDTree

    tree = KDTree(invariant.scaled(invariant.cloud.points)[rows].T, balanced_tree=False)
    return lambda points, _: np.isinf(
        tree.query(invariant.scaled(points)[rows].T, eps=0.2, distance_upper_bound=2 * distance)[0]
    )
