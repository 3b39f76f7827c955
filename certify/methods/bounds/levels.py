"""Level sets fitted to samples, to cut from a box what could lead out of it or to something unsafe.

A level g must be positive at step 0, negative wherever a run could go on to something unsafe, and fall by no more than
a share mu of itself in a step: g(next) > (1 - mu) g. At samples all three are linear in g's coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from certify.failures import NoProof
from certify.methods.bounds.bases import Basis, joined
from certify.methods.bounds.exploring import Mask
from certify.methods.bounds.inequalities import Family, Indices, fit, scalars
from certify.methods.bounds.invariants import Invariant, Unsafe
from certify.polynomials.numeric import Array

_SAMPLES, _CHALLENGERS = 12_000, 300  # The second is times the square of the number of variables.
_LOOKAHEAD = (1, 3, 7, 15)  # Steps at which a sample is looked at again, to see whether it has left the box.
_LEAST_MARGIN = 2e-4  # Of a level whose size is about 1. A thinner one would need too many boxes.
_REMEMBERED = 1_500
_AMPLE_MARGIN = 0.2
_EASY = 4.0  # The start and what is unsafe take few boxes, so they get this many times less margin than the step.
_MOST_COEFFICIENTS = 130  # Of a reach set's level. More would cost more time than the rest of the proof.
_MOST_VARIABLES = 6  # The edge of a level in more takes too many boxes.
_LARGEST_ROW = 30.0  # Far from the cloud the basis is huge, and such rows are scaled down to suit the solver.


@dataclass(frozen=True)
class _Samples:
    """Points are [variable, sample]."""

    here: Array
    inputs: Array
    there: Array
    bad: Mask
    """It is unsafe, or its step leaves the box."""
    doomed: Mask
    """It is bad, or soon leaves the box."""

    def joined(self, other: _Samples) -> _Samples:
        return _Samples(*(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


def _around(invariant: Invariant, rows: Sequence[int], rng: np.random.Generator, count: int) -> Array:
    """The variables that the level ignores are kept within the earlier levels, or few samples would be left."""
    points, others = invariant.around(rng, count), np.setdiff1d(np.arange(len(invariant.box)), rows)
    if len(others) and (inside := np.flatnonzero(invariant.inside(points))).size:
        points[others] = points[others][:, rng.choice(inside, count)]
    return points


def _bad(
    invariant: Invariant,
    rows: Sequence[int],
    unsafe: Unsafe | None,
    points: Array,
    inputs: Array,
    later: Array,
    taken: Mask,
) -> Mask:
    bad = taken & invariant.escapes(later)[rows].any(axis=0) | ~np.isfinite(later).all(axis=0)
    return bad if unsafe is None else bad | unsafe(points, inputs)


def _inner_shares(invariant: Invariant, rows: Sequence[int], here: Array, there: Array, share: float) -> Array:
    """Inside the level, g may fall as fast as the state moves. Only outside must it hold up at the slow rate."""
    speed = np.linalg.norm((invariant.scaled(there) - invariant.scaled(here))[rows], axis=0)
    return np.minimum(np.maximum(speed, _EASY * share), 1)


def _margins(g: Array, later: Array, bad: Mask, share: float, inner: Array) -> Array:
    """A point that is outside passes. So does any but a bad one that lands well inside, or at which g holds up."""
    kept = np.maximum((later - (1 - np.where(g > 0, inner, share)) * g) / share, later)
    return np.where(bad, -_EASY * g, np.maximum(-_EASY * g, kept))


def _limited(rows: Array) -> Array:
    return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True) / _LARGEST_ROW, 1)


def _sampled(
    invariant: Invariant, rows: Sequence[int], unsafe: Unsafe | None, points: Array, inputs: Array
) -> _Samples:
    """Those at which there is something to ask: the secret run takes the step, or the point itself is unsafe."""
    simulator, inside = invariant.simulator, invariant.inside(points)
    points, inputs = points[:, inside], inputs[:, inside]
    path, alive = simulator.run(points, np.broadcast_to(inputs, (_LOOKAHEAD[-1] + 1, *inputs.shape)))
    bad = _bad(invariant, rows, unsafe, points, inputs, path[0], alive[0])
    doomed = bad | np.any([alive[k] & invariant.escapes(path[k])[rows].any(axis=0) for k in _LOOKAHEAD], axis=0)
    asked = bad | alive[0]
    return _Samples(
        points[:, asked], inputs[:, asked], np.where(bad, points, path[0])[:, asked], bad[asked], doomed[asked]
    )


def with_level(
    invariant: Invariant, rows: Sequence[int], degree: int, unsafe: Unsafe | None, pace: float = 1
) -> Invariant:
    """The invariant with one more level, if it needs one, in variables whose step depends on no others.

    mu is `pace` times the rate at which the runs settle.
    """
    rng, share = np.random.default_rng(0), min(pace * invariant.cloud.rate, 1)
    given, invariant = invariant, invariant.roomy()
    points = np.hstack([invariant.cloud.points[:, ::4], _around(invariant, rows, rng, _SAMPLES)])
    samples = _sampled(invariant, rows, unsafe, *invariant.with_inputs(rng, points))
    if not samples.bad.any():
        return replace(given, margin=math.inf)
    if samples.doomed.mean() > 0.99:
        raise NoProof("the runs come too near what is unsafe")
    basis = Basis(invariant.scaled(samples.here[:, ~samples.doomed]), degree, rows)
    first = _EASY * basis(invariant.scaled(invariant.entries))
    now, then = (basis(invariant.scaled(z)) for z in (samples.here, samples.there))

    def fitted(y: Array) -> Invariant:
        return replace(invariant, levels=joined(invariant.levels, basis.polynomials(y.T)))

    inner, latest = _inner_shares(invariant, rows, samples.here, samples.there, share), np.ones(0)

    def margins(y: Array) -> Array:
        nonlocal latest
        latest = now @ y[:, 0]
        return _margins(latest, then @ y[:, 0], samples.bad, share, inner)

    def falls(k: Indices) -> Array:
        shares = np.where(latest[k] > 0 if len(latest) else True, inner[k], share)
        return (then[k] - (1 - shares[:, None]) * now[k]) / share

    def families() -> list[Family]:
        doomed, hopeful = np.flatnonzero(samples.doomed), np.flatnonzero(~samples.doomed)
        return [
            Family(len(first), lambda k: scalars(first[k]), lambda y: first @ y[:, 0]),
            Family(len(doomed), lambda k: scalars(_limited(-_EASY * now[doomed[k]])), lambda y: margins(y)[doomed]),
            Family(
                len(hopeful),
                lambda k: scalars(falls(hopeful[k])),
                lambda y: margins(y)[hopeful],
                leading=max(1, len(hopeful) // 3),
            ),
        ]

    def challenge(y: Array) -> list[Family]:
        """Descents of the margin, from the worst samples and from all along the level's edge."""
        nonlocal samples, now, then, inner
        weights = y[:, 0] @ basis.mixing

        def margins_at(points: Array, inputs: Array) -> Array:
            later, taken = invariant.simulator.step(points, inputs)
            bad = _bad(invariant, rows, unsafe, points, inputs, later, taken)
            g, following = (weights @ basis.monomials(invariant.scaled(z)) for z in (points, later))
            shares = _inner_shares(invariant, rows, points, later, share)
            return np.where(bad | taken, _margins(g, following, bad, share, shares), np.inf)

        count = _CHALLENGERS * len(rows) ** 2
        edge = fitted(y).edge(rng, _around(invariant, rows, rng, 2 * count), count)[0]
        # The faces of the box are where a step leaves it, and no descent is drawn to them.
        along, lanes = rng.choice(rows, edge.shape[1] // 3), np.arange(edge.shape[1] // 3)
        low, high = (end[along, 0] for end in invariant.ends)
        edge[along, lanes] = np.where(edge[along, lanes] > (low + high) / 2, high, low)
        seeds = invariant.with_inputs(rng, np.hstack([samples.here[:, np.argsort(margins(y))[:200]], edge]))
        more = _sampled(invariant, rows, unsafe, *invariant.weakest(rng, *seeds, margins_at))
        samples = samples.joined(more)
        inner = _inner_shares(invariant, rows, samples.here, samples.there, share)
        now, then = (np.vstack([old, basis(invariant.scaled(z))]) for old, z in ((now, more.here), (then, more.there)))
        return families()

    if (solved := fit(families(), _LEAST_MARGIN, challenge)) is None:
        raise NoProof(f"no level set of degree {degree} fits the samples")
    # Should the proof fail after all, the next fit starts from what this one found hard.
    hard = np.argsort(margins(solved[0]))[:_REMEMBERED]
    given.broken.append(np.vstack([samples.here[:, hard], samples.inputs[:, hard]]))
    return replace(given, levels=joined(given.levels, basis.polynomials(solved[0].T)), margin=solved[1], pace=pace)


def with_best_level(
    invariant: Invariant, rows: Sequence[int], choices: Iterable[tuple[int, float]], unsafe: Unsafe | None
) -> Invariant:
    """`with_level` at the first degree and pace that give an ample margin, or else at those that give the widest."""
    failure, found = NoProof("there are too many states for a level set"), []
    for degree, pace in choices:
        try:
            found.append(with_level(invariant, rows, degree, unsafe, pace))
        except NoProof as error:
            failure = error
        if found and found[-1].margin >= _AMPLE_MARGIN:
            break
    if not found:
        raise failure
    return max(found, key=lambda one: one.margin)


def with_least_level(invariant: Invariant, rows: Sequence[int], unsafe: Unsafe | None) -> Invariant:
    """At the lowest degree that fits well."""
    degrees = [d for d in (2, 4, 6, 8, 12) if math.comb(len(rows) + d, d) <= _MOST_COEFFICIENTS]
    return with_best_level(invariant, rows, [(d, 1) for d in degrees if len(rows) <= _MOST_VARIABLES], unsafe)
