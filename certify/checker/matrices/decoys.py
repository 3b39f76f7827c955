"""That the decoy of a plan keeps to X and U, and how far its outputs stray.

With v = u - centre, R the input ratios and r the ratio, the decoy is x' = r x + w, where

    w_t = s W_t + sum over k < t of v_k (R - r) B A^(t-1-k),    W+ = W (A + K B) + Q_t B + (1 - r) (c + centre B).

Each thing to bound is a row l of a x + w: a face of X with a = r, or an output with a = r - 1. There are two ways.
Either x is in X, which bounds a x l. Or x is the response to its start and inputs, which `Secret` follows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import fmpq

from certify.checker.exact.formulas import Rejected
from certify.checker.matrices.argument import Plan
from certify.checker.matrices.balls import Array, Ball, doubles, joined, length, rationals, up
from certify.checker.matrices.plant import LinearPlant, Mask, Matrix, spread_by
from certify.checker.matrices.reach import Secret, Steps, secret_runs
from certify.checker.matrices.recursion import MAX_READINGS, Recursion, recursion_on
from opacity_model.trusted.linear import ONE

MAX_CORNER_FEATURES = 6  # Up to here, the norm of several outputs is taken at each corner of the features' box.
MAX_CUTS = 8


@dataclass(frozen=True)
class Rows:
    """Each output, each output negated, and the faces of X, as far as they depend on the states that are moved."""

    matrix: Matrix
    outputs: int
    tops: Array
    """Over X, a bound on each face, and on the negative of each output's row."""
    limits: Ball
    """Of the faces."""

    @staticmethod
    def of(plant: LinearPlant, moved: Mask) -> Rows:
        seen = plant.c.columns_from(moved)
        faces = plant.x.normals.columns_from(moved) & ~plant.kept
        c, normals, limits = plant.c.values[:, seen], plant.x.normals, plant.x.limits[faces]
        pattern = np.hstack([plant.c.pattern[:, seen], plant.c.pattern[:, seen], normals.pattern[:, faces]])
        forms = [{name: k for name, k in plant.outputs[i].items() if name != ONE} for i in np.flatnonzero(seen)]
        bounds = (plant.highest(form, sign) for sign in (-1, 1) for form in forms)
        tops = [np.inf if bound is None else Ball.around([bound]).upper[0] for bound in bounds]
        matrix = Matrix(joined([c, -c, normals.values[:, faces]], 1), pattern)
        return Rows(matrix, len(forms), np.concatenate([tops, limits.upper]), limits)


def supremum(values: Ball, cuts: Ball) -> Array:
    """A bound on values . s over the features' box, where cut . s >= 0. A multiple >= 0 of a cut may be added."""

    def on_box(terms: Ball) -> Array:
        return terms[..., 0].widened(up(terms[..., 1:].size.sum(axis=-1), terms.mid.shape[-1])).upper

    best = on_box(values)
    for k in range(len(cuts.mid)):
        weight = Ball.exact(multiplier(values.mid, cuts.mid[k])[..., None])
        best = np.minimum(best, on_box(values + weight * cuts[k]))
    return best


def multiplier(values: Array, cut: Array) -> Array:
    """The best multiple of a cut: where the slope of the bound, which is convex in it, turns up."""
    used = 1 + np.flatnonzero(cut[1:])
    if not len(used):
        return np.zeros(values.shape[:-1])
    corners = -values[..., used] / cut[used]
    order = np.argsort(corners, axis=-1)
    slopes = cut[0] - np.abs(cut[used]).sum() + 2 * np.cumsum(np.abs(cut[used])[order], axis=-1)
    turn = np.take_along_axis(order, np.argmax(slopes >= 0, axis=-1)[..., None], -1)
    return np.fmax(np.take_along_axis(corners, turn, -1)[..., 0], 0.0)


def corners(width: int) -> Array:
    """s at each corner of the features' box, as columns."""
    return np.array([(1.0, *signs) for signs in itertools.product((-1.0, 1.0), repeat=width - 1)]).T


class BoundedDecoy:
    """A plan, read against a plant. It knows from the exact zeros which states and inputs the decoy simply copies."""

    def __init__(self, plant: LinearPlant, plan: Plan) -> None:
        self.plant, self.plan, self.width = plant, plan, 1 + len(plan.features)
        inputs, size = plant.b.pattern.shape
        if len(plan.input_ratios) != inputs or not all(0 <= r <= 1 for r in (plan.ratio, *plan.input_ratios)):
            raise Rejected("it needs a ratio from 0 to 1 for the states, and for each input")
        self.offset = rationals(plan.offset, (self.width, size), "offset")
        self.cuts = rationals(plan.cuts[:MAX_CUTS], (len(plan.cuts), self.width), "list of cuts")
        self.feedback = doubles(plan.feedback, (size, inputs), "feedback")
        self.feedforward = doubles(plan.feedforward, (-1, self.width, inputs), "feedforward")

        steered = self.feedback.any(axis=0) | self.feedforward.any(axis=(0, 1))
        self.changed = steered | np.array([r != 1 for r in plan.input_ratios], dtype=bool)
        shifted = np.array([any(column) for column in zip(*plan.offset, strict=True)], dtype=bool)
        self.moved = spread_by(plant.a.pattern, shifted | plant.b.columns_from(self.changed) | (plan.ratio != 1))
        self.rows = Rows.of(plant, self.moved)
        self.input_faces = plant.u.normals.columns_from(self.changed)
        # Only the states that can reach a row or the feedback need be followed.
        read = self.rows.matrix.rows_into() | self.feedback.any(axis=1)
        self.followed = self.moved & spread_by(plant.a.pattern.T, read)

    def gap(self) -> float:
        """A bound on the distance between the outputs. Raises `Rejected` unless the decoy keeps to X and U."""
        plant, plan, count = self.plant, self.plan, 2 * self.rows.outputs
        if (self.moved & (plant.public_states | plant.x.tangled)).any():
            raise Rejected("the decoy changes a state that is public, or on which X is not a polyhedron")
        if (self.changed & (plant.public_inputs | plant.u.tangled)).any():
            raise Rejected("the decoy changes an input that is public, or on which U is not a polyhedron")
        normals = plant.u.normals.values[:, self.input_faces]
        recursion, forcing = self._recursion(joined([self.rows.matrix.values, Ball.exact(self.feedback) @ normals], 1))
        if not 0 < plan.steps * self.width * max(len(recursion.gains), 1) <= MAX_READINGS:
            raise Rejected("its number of steps is out of range")
        if any(track.steps > plan.steps for track in plan.reach.tracks):
            raise Rejected("its reach has more steps than the plan")
        secret = secret_runs(plant, self.rows.matrix, plan.reach, self.width)
        # Errors reach the outputs together, which is less than the norm of what they can do to each.
        outputs, gains = self.rows.outputs, recursion.gains.copy()
        together = (
            recursion.seen[:, :outputs].norm() if plant.model.norm == "euclidean" else gains[:outputs].max(initial=0)
        )
        gains[:count], first, last, gap = 0.0, 0, len(self.rows.tops), 0.0
        for part in recursion.follow(self.offset[:, self.followed], forcing, plan.steps, plant.model.horizon):
            times = np.arange(first, first := first + len(part.errors))
            within = times <= (first if plant.model.horizon is None else min(plant.model.horizon, first))
            readings, times = part.enclosed(gains).T[within], times[within]
            self._keeps_to_u(readings[:, last:], times, normals)
            values, tops = self._best(readings[:, :last], times, secret)
            # The start is in X by an exact obligation.
            outside = ~(tops[:, count:] < -(-self.rows.limits).upper).all(axis=1) & (times > 0)
            if outside.any():
                raise Rejected(f"the decoy may leave X at {self._when(times[outside][0])}")
            stray = up(together * up(part.errors[within].sum(axis=1), self.width))
            gap = max(gap, float(up(self._distance(values[:, :count], tops[:, :count]) + stray, 2).max(initial=0)))
        return gap if count else 0.0

    def _when(self, time: int) -> str:
        return f"step {time}" + " or later" * int(time == self.plan.steps)

    def _recursion(self, rows: Ball) -> tuple[Recursion, Ball | None]:
        plant, plan, forcing = self.plant, self.plan, None
        flow = plant.a.values + Ball.exact(self.feedback) @ plant.b.values if self.feedback.any() else None
        if self.feedforward.any() or (plan.ratio != 1 and plant.pull.pattern[:, self.followed].any()):
            pull = (Ball.exact(np.eye(self.width, 1)) * Ball.around([1 - plan.ratio])) @ plant.pull.values
            forcing = (Ball.exact(self.feedforward) @ plant.b.values + pull)[..., self.followed]
        return recursion_on(plant, self.followed, flow, rows, plan.metric), forcing

    def _keeps_to_u(self, feedback: Ball, times: Steps, normals: Ball) -> None:
        """If the inputs of a face h share the ratio R, then u' h <= R limit + (1 - R) centre h + s (W K + Q) h."""
        plant, shares = self.plant, []
        for face in plant.u.normals.pattern[:, self.input_faces].T:
            if len(ratios := {self.plan.input_ratios[j] for j in np.flatnonzero(face)}) != 1:
                raise Rejected("inputs that share a face of U must share their ratio")
            shares.append(1 - ratios.pop())
        room = Ball.around(shares) * (plant.u.limits[self.input_faces] - (Ball.around(plant.centre)[None] @ normals)[0])
        blocks = Ball.exact(self.feedforward[np.minimum(times, len(self.feedforward) - 1)])
        outside = ~(supremum(feedback + (blocks @ normals).T, self.cuts) < -(-room).upper).all(axis=1)
        if outside.any():
            raise Rejected(f"the decoy's input may leave U at {self._when(times[outside][0])}")

    def _best(self, readings: Ball, times: Steps, secret: Secret) -> tuple[Ball, Array]:
        """For each step and row, the better of the two ways, and its bound."""
        (values, tops), *others = ((way, supremum(way, self.cuts)) for way in self._ways(readings, times, secret))
        for way, bounds in others:
            better = (bounds < tops)[..., None]
            values = Ball(np.where(better, way.mid, values.mid), np.where(better, way.rad, values.rad))
            tops = np.minimum(tops, bounds)
        return values, tops

    def _ways(self, readings: Ball, times: Steps, secret: Secret) -> Iterator[Ball]:
        """Each way as `values`, such that the row is at most values . s, for some choice within the radii."""
        plan, count, first = self.plan, 2 * self.rows.outputs, np.eye(1, self.width)[0] == 1
        is_output = (np.arange(len(self.rows.tops)) < count).astype(np.intp)
        secret = secret.at(times)

        def swing(for_faces: fmpq, for_outputs: fmpq) -> Array:
            """What the inputs can do, if each enters with its ratio less these amounts."""
            shares = [r - less for less in (for_faces, for_outputs) for r in plan.input_ratios]
            shape = (2, len(plan.input_ratios))
            sizes, entering = Ball.around(shares, shape).size, np.array([bool(x) for x in shares], bool).reshape(shape)
            parts = np.where(entering[is_output], sizes[is_output] * secret.swings, 0.0)
            return np.where(first, up(parts.sum(axis=-1), shape[1])[..., None], 0.0)

        shares = Ball.around([plan.ratio, 1 - plan.ratio])[is_output]
        absent = np.array([plan.ratio == 0, plan.ratio == 1])[is_output]
        by_x = shares * Ball.exact(np.where(absent, 0.0, self.rows.tops))
        yield (readings + Ball.exact(np.where(first, by_x.upper[:, None], 0.0))).widened(swing(plan.ratio, plan.ratio))
        if plan.reach.start is not None:
            shares = Ball.around([plan.ratio, plan.ratio - 1])[is_output, None]
            yield (readings + shares * secret.free).widened(swing(fmpq(0), fmpq(1)))

    def _distance(self, values: Ball, tops: Array) -> Array:
        """At each step. An output's bound is convex in the features, so a norm of the bounds peaks at a corner."""
        count = self.rows.outputs
        sizes = np.maximum(np.maximum(tops[:, :count], tops[:, count:]), 0.0)
        if self.plant.model.norm != "euclidean" or count < 2:
            return sizes.max(axis=1, initial=0.0)
        if self.width - 1 > MAX_CORNER_FEATURES:
            return length(sizes)
        at = (values @ Ball.exact(corners(self.width))).T.upper
        return np.minimum(
            length(sizes), length(np.maximum(np.maximum(at[..., :count], at[..., count:]), 0.0)).max(axis=1)
        )
