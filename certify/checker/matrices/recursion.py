"""Bounds on z+ = z F + d, at each step and for all time. Plain floating point suggests the steps, and balls check them.

If the suggested steps miss the recursion by r_t, then their error e obeys e+ = e F + r_t. It is bounded in a norm in
which F hardly grows, so it does not swell as intervals would. That norm also bounds all steps after the last one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat

from certify.checker.exact.formulas import Rejected
from certify.checker.matrices.argument import Metric, Rationals
from certify.checker.matrices.balls import FLOOR, Array, Ball, doubles, joined, length, rationals, up
from certify.checker.matrices.plant import LinearPlant, Mask

MAX_STEPS = 200_000
MAX_READINGS = 20_000_000  # Steps, times rows, times recursions.
MAX_PRODUCTS = 10**11  # Multiplications in one recursion: about a minute.
MAX_LOSSLESS_STATES = 100
MAX_LOSSLESS_BITS = 4_000_000  # In all of P.
_CHUNK = 200_000  # Numbers that are checked at once.


class Norm:
    """|v| is the length of v Z^-1. For every k, |v F^k| <= overshoot rate^k |v|."""

    def __init__(self, metric: Metric, flow: Ball, exact: fmpq_mat | None = None) -> None:
        size = len(flow.mid)
        self.basis, unit = Ball.exact(doubles(metric.basis, (size, size), "metric")), Ball.exact(np.eye(size))
        # If Z S = I + E, then Z^-1 = S (I + E)^-1. The inverse S is only a suggestion.
        self._inverse = Ball.exact(np.linalg.inv(self.basis.mid))
        self._stretch = _reciprocal((self.basis @ self._inverse - unit).frobenius())
        if metric.lossless is None:
            self.rate = float(up((self.basis @ flow @ self._inverse).norm() * self._stretch))
            self.overshoot = 1.0
        else:
            # v P v' never grows, and is within a factor of 1 +- |Z P Z' - I| of |v|^2.
            weights = rationals(metric.lossless, (size, size), "exact metric")
            never_grows(metric.lossless, exact)
            mismatch = (self.basis @ weights @ self.basis.T - unit).frobenius()
            self.rate, self.overshoot = 1.0, _reciprocal(mismatch)  # sqrt((1 + m)/(1 - m)) <= 1/(1 - m)
        self._columns = up(length(self._inverse.size) * self._stretch)

    def of(self, vectors: Ball) -> Array:
        return up(length((vectors @ self._inverse).size) * self._stretch)

    def roughly(self, vectors: Ball) -> Array:
        """The same by the triangle inequality, which takes n operations and not n^2."""
        return up(vectors.size @ self._columns, len(self._columns))

    def powers(self, count: int | None) -> tuple[float, float]:
        """Bounds on the largest rate^k for k <= count, and on their sum for k < count. None is no limit."""
        if count is None or count > 2**53:
            return 1.0 if self.rate <= 1 else math.inf, _reciprocal(self.rate)
        peak = 1.0
        for digit in f"{count:b}" if self.rate > 1 else "":
            peak = float(up(up(peak * peak) * (self.rate if digit == "1" else 1.0)))
        return peak, min(_reciprocal(self.rate), float(up(count * peak)))


def _reciprocal(part: float) -> float:
    """A bound on 1/(1 - part), or infinity."""
    return float(up(1 / (1 - part), 2)) if part < 1 else math.inf


def never_grows(rows: Rationals, flow: fmpq_mat | None) -> None:
    """P - F P F' is symmetric, so its eigenvalues are real, and none is negative if their polynomial alternates."""
    if flow is None:
        raise Rejected("an exact metric needs rational dynamics, and no feedback")
    if len(rows) > MAX_LOSSLESS_STATES or sum(x.height_bits() for row in rows for x in row) > MAX_LOSSLESS_BITS:
        raise Rejected("its exact metric is too large to check")
    weights = fmpq_mat(len(rows), len(rows), [x for row in rows for x in row])
    if weights != weights.transpose():
        raise Rejected("its exact metric is not symmetric")
    coefficients = (weights - flow * weights * flow.transpose()).charpoly().coeffs()
    if any(c * fmpq(-1) ** k < 0 for k, c in enumerate(reversed(coefficients))):
        raise Rejected("its exact metric grows along the dynamics")


@dataclass(frozen=True)
class Stretch:
    """Some steps of several recursions, indexed [step, recursion]."""

    readings: Ball
    """z `rows`, for the suggested z."""
    errors: Array
    """Bounds on the norm of the true z less the suggested one."""

    def enclosed(self, gains: Array) -> Ball:
        return self.readings.widened(up(self.errors[..., None] * gains))


class Recursion:
    """z+ = z F + d, read out as z `rows`. Where `still`, F leaves z as it is and d is 0: the metric is for the rest."""

    def __init__(self, flow: Ball, still: Mask, rows: Ball, metric: Metric, exact: fmpq_mat | None = None) -> None:
        self._still, self._moving = still, ~still
        self._flow, self._coupling = flow[~still][:, ~still], flow[still][:, ~still]
        self._rows, self._still_rows = rows[~still], rows[still]
        self.norm = Norm(metric, self._flow, exact)
        self.seen = self.norm.basis @ self._rows
        self.gains = length(self.seen.T.size)
        """For each row, a bound on its reading of a vector of norm 1."""

    def follow(self, start: Ball, forcing: Ball | None, steps: int, horizon: int | None) -> Iterator[Stretch]:
        """Steps 0 to `steps` - 1, and then one entry that holds at step `steps` and all later ones up to the horizon.

        `start` has a row for each recursion. `forcing` has such a block for each step, and its last holds for ever.
        """
        count, size = len(start.mid), len(self._flow.mid)
        blocks = Ball.exact(np.zeros((1, count, size))) if forcing is None else forcing[..., self._moving]
        width = size + len(self.gains)
        if not len(blocks.mid) - 1 <= steps <= MAX_STEPS or steps * count * size * width > MAX_PRODUCTS:
            raise Rejected("its number of steps is out of range")
        held = start[:, self._still]
        blocks, offset = blocks + held @ self._coupling, held @ self._still_rows
        state = start.mid[:, self._moving]
        error = self.norm.roughly(start[:, self._moving] - Ball.exact(state))
        chunk = max(_CHUNK // max(count * width, 1), 1)
        for first in range(0, steps, chunk):
            pushes = blocks[np.minimum(np.arange(first, min(first + chunk, steps)), len(blocks.mid) - 1)]
            states = Ball.exact(self._suggest(state, pushes.mid))
            misses = self.norm.roughly(states[:-1] @ self._flow + pushes - states[1:])
            errors = self._accumulate(error, misses)
            yield Stretch(states[:-1] @ self._rows + offset, up(errors[:-1] * self.norm.overshoot))
            state, error = states.mid[-1], errors[-1]

        # With any z*, the rest is (z - z*)+ = (z - z*) F + r, where r = z* F + d - z*. If d is 0, so are z* and r.
        peak, total = self.norm.powers(None if horizon is None else max(horizon - steps, 0))
        rest, drift = Ball.exact(np.zeros((count, size))), np.zeros(count)
        if forcing is not None or held.mid.any() or held.rad.any():
            left, right = (np.where(np.isfinite(m), m, 0.0) for m in (np.eye(size) - self._flow.mid, blocks.mid[-1]))
            rest = Ball.exact(np.linalg.lstsq(left.T, right.T)[0].T)
            drift = up(total * self.norm.of(rest @ self._flow + blocks[-1] - rest))
        distance = up(error + self.norm.of(Ball.exact(state) - rest), 2)
        yield Stretch(
            (rest @ self._rows + offset)[None], up(up(peak * distance + drift, 2) * self.norm.overshoot)[None]
        )

    def enclose(self, start: Ball, forcing: Ball | None, steps: int, horizon: int | None) -> Ball:
        """The readings of `follow`, with their errors."""
        return joined([part.enclosed(self.gains) for part in self.follow(start, forcing, steps, horizon)])

    def _suggest(self, state: Array, pushes: Array) -> Array:
        states = np.concatenate([state[None], pushes])
        for t in range(len(pushes)):
            states[t + 1] += states[t] @ self._flow.mid
        states[1:][np.abs(states[1:]) < FLOOR] = 0.0
        return states

    def _accumulate(self, error: Array, misses: Array) -> Array:
        """e+ = rate e + miss. Each entry is a sum of products with at most two roundings for each step before it."""
        errors = np.concatenate([error[None], misses])
        rate = max(self.norm.rate, 0.5)  # Each miss is at least FLOOR, so nothing here underflows.
        for t in range(len(misses)):
            errors[t + 1] += rate * errors[t]
        return up(errors, 2 * len(errors))


def recursion_on(plant: LinearPlant, states: Mask, flow: Ball | None, rows: Ball, metric: Metric) -> Recursion:
    """The recursion on some states, under A if no other flow is given."""
    exact = plant.exactly(states & ~plant.still) if metric.lossless is not None and flow is None else None
    flow = plant.a.values if flow is None else flow
    return Recursion(flow[states][:, states], plant.still[states], rows[states], metric, exact)
