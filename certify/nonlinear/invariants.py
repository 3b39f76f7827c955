"""Invariants fitted to samples: a box around the cloud of simulated states, cut by level sets of polynomials.

A level g must be positive at step 0, negative wherever a run could go on to something unsafe, and fall by no more than
a share mu of itself in a step: g(next) > (1 - mu) g. At samples all three are linear in g's coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from certify.budget import Budget, NoProof
from certify.checker.nonlinear.argument import CLOCK, Box, Polynomials
from certify.nonlinear.bases import Basis, joined, values
from certify.nonlinear.exploring import Cloud, Mask, Simulator, outermost
from certify.nonlinear.inequalities import Family, fit, scalars
from certify.numeric import Array

Unsafe = Callable[[Array, Array], Mask]
"""For points and inputs."""

_SAMPLES = 24_000
_HALOS = (0.01, 0.03, 0.07, 0.15, 0.3)  # Spreads of the samples around the cloud, as shares of its width.
_LOOKAHEAD = 24  # Steps for which a sample is followed, to see whether it leads to something unsafe.
_LEAST_MARGIN = 2e-4  # Of a level whose size is about 1. A thinner one would need too many boxes.
_BOX_PAD, _BOX_GROWTH = 0.03, 4.0  # Shares of the cloud's width: where a kept box starts, and where it gives up.
_BOX_ROUNDS = 80
_MOST_COEFFICIENTS = 130  # Of a reach set's level. More would cost more time than the rest of the proof.


@dataclass(frozen=True, eq=False)
class Invariant:
    simulator: Simulator
    cloud: Cloud
    box: Box
    levels: Polynomials = Polynomials()
    broken: list[Array] = field(default_factory=list)
    """Points, each with its inputs below it, at which a proof has failed."""

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        low, high = np.array(list(self.box.values()), dtype=float).T
        return low[:, None], high[:, None]

    def scaled(self, points: Array) -> Array:
        low, high = self.ends
        return (points - (low + high) / 2) / np.where(high > low, (high - low) / 2, 1)

    def inside(self, points: Array) -> Mask:
        """For points of the box."""
        levels = values(self.levels, self.scaled(points))
        return (levels >= 0).all(axis=0) & self.simulator.holds(self.simulator.motion.known, points)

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
        anywhere = low + (high - low) * rng.uniform(-0.15, 1.15, (len(low), count - near.shape[1]))
        return np.clip(np.hstack([near, anywhere]), low, high)

    def samples(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Points of the invariant, many on its edge, with inputs."""
        points = self.around(rng, count)
        inside = self.inside(points)
        far = points[:, ~inside][:, : count // 2]
        near = np.hstack([self.cloud.points, points[:, inside]])
        near = near[:, rng.integers(near.shape[1], size=far.shape[1])]
        for _ in range(8):
            good = self.inside(middle := (near + far) / 2)
            near, far = np.where(good, middle, near), np.where(good, far, middle)
        return self.with_inputs(rng, np.hstack([self.cloud.points[:, ::4], points[:, inside], far]))

    def with_inputs(self, rng: np.random.Generator, points: Array) -> tuple[Array, Array]:
        """The points that broke a proof are added at the end."""
        both = np.hstack([np.vstack([points, self.simulator.plant.some_inputs(rng, points.shape[1])]), *self.broken])
        return both[: len(points)], both[len(points) :]


def padded(simulator: Simulator, cloud: Cloud, pad: float) -> Invariant:
    """The cloud's box, widened on each side by a share of its width."""
    low, high = cloud.hull
    return _boxed(simulator, cloud, low - pad * (high - low), high + pad * (high - low))


def _boxed(simulator: Simulator, cloud: Cloud, low: Array, high: Array) -> Invariant:
    """With short decimal ends, cut to X."""
    states, box = {state.name: state for state in simulator.plant.model.states}, {}
    for name, a, b in zip(simulator.names, low.tolist(), high.tolist(), strict=True):
        if b - a <= 1e-12 * abs(a):
            first = last = Fraction(f"{a:.12g}")
        else:
            unit = Fraction(10) ** (math.floor(math.log10(b - a)) - 3)
            first, last = math.floor(a / unit + 1e-9) * unit, math.ceil(b / unit - 1e-9) * unit
        if state := states.get(name):
            first = first if state.low is None else max(first, state.low)
            last = last if state.high is None else min(last, state.high)
        box[name] = (Fraction(0), Fraction(1)) if name == CLOCK else (first, last)
    return Invariant(simulator, cloud, box)


def kept_box(invariant: Invariant, rows: Sequence[int], budget: Budget) -> Invariant:
    """With ranges for some variables that no step leaves, as in a monotone system. Faces move out until they hold."""
    rng, simulator, cloud = np.random.default_rng(0), invariant.simulator, invariant.cloud
    moving = np.isin(np.arange(len(simulator.names)), rows)

    def with_ranges(source: Invariant) -> Invariant:
        ranges = zip(invariant.box.items(), moving, strict=True)
        return replace(invariant, box={name: source.box[name] if own else ends for (name, ends), own in ranges})

    found = with_ranges(padded(simulator, cloud, _BOX_PAD))
    shares = rng.choice([0, 1, 0, 1, 0.25, 0.5, 0.75], (len(moving), 3000))
    inputs, first = simulator.plant.some_inputs(rng, shares.shape[1]), found.ends[1] - found.ends[0]
    stride = min(0.5 / cloud.rate, 30)
    for _ in range(_BOX_ROUNDS):
        budget.check()
        low, high = found.ends
        later, taken = simulator.step(points := low + (high - low) * shares, inputs)
        later = later[:, taken & found.inside(points)]
        if not found.escapes(later)[moving].any():
            return found
        if not np.isfinite(later).all() or (high - low > (1 + _BOX_GROWTH) * first).any():
            break
        beyond_faces = np.stack([low - later, later - high]).max(axis=2)
        width = (high - low)[:, 0]
        moves = np.minimum(stride * beyond_faces, beyond_faces + width / 20) + width / 100
        moves = np.where(beyond_faces > 1e-11 * width, moves, 0)
        if (
            wider := with_ranges(_boxed(simulator, cloud, low[:, 0] - moves[0], high[:, 0] + moves[1]))
        ).box == found.box:
            break
        found = wider
    raise NoProof("no box around the runs is kept")


def beyond(invariant: Invariant, rows: Sequence[int], distance: float) -> Unsafe:
    """Being further from the cloud than a share of the box's width."""
    from scipy.spatial import KDTree

    tree = KDTree(invariant.scaled(invariant.cloud.points)[rows].T, balanced_tree=False)
    return lambda points, _: np.isinf(
        tree.query(invariant.scaled(points)[rows].T, eps=0.2, distance_upper_bound=2 * distance)[0]
    )


def with_level(
    invariant: Invariant, rows: Sequence[int], degree: int, share: float, unsafe: Unsafe | None, budget: Budget
) -> Invariant:
    """The invariant with one more level, in variables whose step depends on no others. `share` is mu."""
    rng, simulator = np.random.default_rng(0), invariant.simulator
    points = np.hstack([invariant.cloud.points[:, ::3], invariant.around(rng, _SAMPLES)])
    points, inputs = invariant.with_inputs(rng, points[:, invariant.inside(points)])
    later, taken = simulator.step(points, inputs)
    bad = taken & invariant.escapes(later)[rows].any(axis=0) | ~np.isfinite(later).all(axis=0)
    if unsafe is not None:
        bad |= unsafe(points, inputs)
    if not bad.any():
        return invariant
    path, alive = simulator.run(points, np.broadcast_to(inputs, (_LOOKAHEAD, *inputs.shape)))
    doomed = bad.copy()
    for step in (1, 3, 7, 15, _LOOKAHEAD - 1):
        doomed |= alive[step] & invariant.escapes(path[step])[rows].any(axis=0)

    here, there, entries = (invariant.scaled(z) for z in (points, later, invariant.cloud.entries))
    basis = Basis(here[:, ~doomed] if (~doomed).sum() > 100 else here, degree, rows)
    first, excluded = basis(entries), basis(here[:, doomed])
    free = ~bad & taken
    now, then = basis(here[:, free]), basis(there[:, free])
    fall, given_up = (then - (1 - share) * now) / share, doomed[free]
    kept, only_doomed = fall[~given_up], np.flatnonzero(free[doomed])

    def exclusion(y: Array) -> Array:
        """A point that is not yet unsafe need not be outside, so long as the level is kept there."""
        margins = -excluded @ y[:, 0]
        margins[only_doomed] = np.maximum(margins[only_doomed], fall[given_up] @ y[:, 0])
        return margins

    def keeping(y: Array) -> Array:
        """A point that is outside, or that lands inside, passes whatever the fall."""
        return np.maximum(kept @ y[:, 0], np.maximum(-now @ y[:, 0], then @ y[:, 0])[~given_up] * min(1, 4 * share))

    families = [
        Family(len(first), lambda k: scalars(first[k]), lambda y: first @ y[:, 0]),
        Family(len(excluded), lambda k: scalars(-excluded[k] / _sizes(excluded[k])), exclusion),
        Family(len(kept), lambda k: scalars(kept[k]), keeping, leading=max(1, len(kept) // 3)),
    ]
    if (solved := fit(families, _LEAST_MARGIN, budget)) is None:
        raise NoProof(f"no level set of degree {degree} fits the samples")
    return replace(invariant, levels=joined(invariant.levels, basis.polynomials(solved[0].T)))


def _sizes(rows: Array) -> Array:
    """Far from the cloud the basis is huge, and such rows are scaled down to suit the solver."""
    return np.maximum(np.abs(rows).max(axis=1, keepdims=True) / 30, 1)


def with_least_level(invariant: Invariant, rows: Sequence[int], unsafe: Unsafe | None, budget: Budget) -> Invariant:
    """`with_level` at the lowest degree that fits."""
    failure = NoProof("there are too many states for a level set")
    for degree in (2, 4, 6, 8):
        if math.comb(len(rows) + degree, degree) <= _MOST_COEFFICIENTS:
            try:
                return with_level(invariant, rows, degree, invariant.cloud.rate, unsafe, budget)
            except NoProof as error:
                budget.check()
                failure = error
    raise failure
