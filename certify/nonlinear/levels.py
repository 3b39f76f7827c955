"""Level sets fitted to samples, to cut from a box what could lead out of it or to something unsafe.

A level g must be positive at step 0, negative wherever a run could go on to something unsafe, and fall by no more than
a share mu of itself in a step: g(next) > (1 - mu) g. At samples all three are linear in g's coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from certify.budget import Budget, NoProof
from certify.nonlinear.bases import Basis, joined
from certify.nonlinear.exploring import Mask
from certify.nonlinear.inequalities import Family, fit, scalars
from certify.nonlinear.invariants import Invariant, Unsafe
from certify.numeric import Array

_SAMPLES, _CHALLENGERS = 12_000, 6_000
_LOOKAHEAD = (1, 3, 7, 15)  # Steps at which a sample is looked at again, to see whether it has left the box.
_LEAST_MARGIN = 2e-4  # Of a level whose size is about 1. A thinner one would need too many boxes.
_MOST_COEFFICIENTS = 130  # Of a reach set's level. More would cost more time than the rest of the proof.
_LARGEST_ROW = 30.0  # Far from the cloud the basis is huge, and such rows are scaled down to suit the solver.


@dataclass(frozen=True)
class _Samples:
    """Points are [variable, sample]."""

    here: Array
    there: Array
    bad: Mask
    """It is unsafe, or its step leaves the box."""
    doomed: Mask
    """It is bad, or soon leaves the box."""

    def joined(self, other: _Samples) -> _Samples:
        return _Samples(*(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


def _sampled(
    invariant: Invariant, rows: Sequence[int], unsafe: Unsafe | None, points: Array, inputs: Array
) -> _Samples:
    """Those at which there is something to ask: the secret run takes the step, or the point itself is unsafe."""
    simulator, inside = invariant.simulator, invariant.inside(points)
    points, inputs = points[:, inside], inputs[:, inside]
    path, alive = simulator.run(points, np.broadcast_to(inputs, (_LOOKAHEAD[-1] + 1, *inputs.shape)))
    bad = alive[0] & invariant.escapes(path[0])[rows].any(axis=0) | ~np.isfinite(path[0]).all(axis=0)
    if unsafe is not None:
        bad |= unsafe(points, inputs)
    doomed = bad | np.any([alive[k] & invariant.escapes(path[k])[rows].any(axis=0) for k in _LOOKAHEAD], axis=0)
    asked = bad | alive[0]
    return _Samples(points[:, asked], np.where(bad, points, path[0])[:, asked], bad[asked], doomed[asked])


def with_level(
    invariant: Invariant, rows: Sequence[int], degree: int, unsafe: Unsafe | None, budget: Budget, pace: float = 1
) -> Invariant:
    """The invariant with one more level, if it needs one, in variables whose step depends on no others.

    mu is `pace` times the rate at which the runs settle.
    """
    rng, share = np.random.default_rng(0), min(pace * invariant.cloud.rate, 1)
    points = np.hstack([invariant.cloud.points[:, ::4], invariant.around(rng, _SAMPLES)])
    samples = _sampled(invariant, rows, unsafe, *invariant.with_inputs(rng, points))
    if not samples.bad.any():
        return invariant
    if samples.doomed.mean() > 0.99:
        raise NoProof("the runs come too near what is unsafe")
    basis = Basis(invariant.scaled(samples.here[:, ~samples.doomed]), degree, rows)
    first = basis(invariant.scaled(invariant.entries))
    now, then = (basis(invariant.scaled(z)) for z in (samples.here, samples.there))

    def fitted(y: Array) -> Invariant:
        return replace(invariant, levels=joined(invariant.levels, basis.polynomials(y.T)))

    def margins(y: Array) -> Array:
        """A point that is outside passes. So does any but a bad one that lands inside, or at which g holds up."""
        g, later = now @ y[:, 0], then @ y[:, 0]
        kept = np.maximum((later - (1 - share) * g) / share, later)
        return np.where(samples.bad, -g, np.maximum(-g, kept))

    def families() -> list[Family]:
        doomed, hopeful = np.flatnonzero(samples.doomed), np.flatnonzero(~samples.doomed)

        def limited(rows: Array) -> Array:
            return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True) / _LARGEST_ROW, 1)

        return [
            Family(len(first), lambda k: scalars(first[k]), lambda y: first @ y[:, 0]),
            Family(len(doomed), lambda k: scalars(limited(-now[doomed[k]])), lambda y: margins(y)[doomed]),
            Family(
                len(hopeful),
                lambda k: scalars((then[hopeful[k]] - (1 - share) * now[hopeful[k]]) / share),
                lambda y: margins(y)[hopeful],
                leading=max(1, len(hopeful) // 3),
            ),
        ]

    def challenge(y: Array) -> list[Family]:
        """Points on the level's edge, on the faces of the box beside those, and around the samples with the least margin."""
        nonlocal samples, now, then
        worst = invariant.jittered(rng, samples.here[:, np.argsort(margins(y))[:100]], _CHALLENGERS // 2)
        edge = fitted(y).edge(rng, np.hstack([worst, invariant.around(rng, _CHALLENGERS)]), _CHALLENGERS // 2)[0]
        walls, along = edge.copy(), rng.choice(rows, edge.shape[1])
        low, high = (end[along, 0] for end in invariant.ends)
        own = along, np.arange(len(along))
        walls[own] = np.where(edge[own] > (low + high) / 2, high, low)
        more = _sampled(invariant, rows, unsafe, *invariant.with_inputs(rng, np.hstack([worst, edge, walls])))
        samples = samples.joined(more)
        now, then = (np.vstack([old, basis(invariant.scaled(z))]) for old, z in ((now, more.here), (then, more.there)))
        return families()

    if (solved := fit(families(), _LEAST_MARGIN, budget, challenge)) is None:
        raise NoProof(f"no level set of degree {degree} fits the samples")
    return fitted(solved)


def with_least_level(invariant: Invariant, rows: Sequence[int], unsafe: Unsafe | None, budget: Budget) -> Invariant:
    """`with_level` at the lowest degree that fits."""
    failure = NoProof("there are too many states for a level set")
    for degree in (2, 4, 6, 8):
        if math.comb(len(rows) + degree, degree) <= _MOST_COEFFICIENTS:
            try:
                return with_level(invariant, rows, degree, unsafe, budget)
            except NoProof as error:
                budget.check()
                failure = error
    raise failure
