"""That a witness is a secret run, and that every decoy that follows it starts in certain half-spaces.

Let e = x' - x, and let L hold the outputs, the public states and the faces of X. For a decoy that follows, e_t L is
within delta of 0, is 0, and is at most the witness's distance from each face. With weights m_t on those, and the
costates p_t = p_(t+1) A' + m_t L',

    e_0 . p_0 = sum of (e_t L) . m_t - sum of ((u'_t - u_t) B) . p_(t+1),

and each term on the right has a bound.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np
from flint import fmpq

from certify.checker.exact.formulas import Rejected
from certify.checker.matrices.affine import Face
from certify.checker.matrices.argument import LinearLeak
from certify.checker.matrices.balls import Array, Ball, doubles, joined, length, rationals, up
from certify.checker.matrices.plant import LinearPlant, Mask, Matrix, spread_by
from certify.checker.matrices.recursion import MAX_READINGS, Recursion
from opacity_model.runs import Run
from opacity_model.trusted.intervals import Undefined, holds, point, rational
from opacity_model.trusted.simulation import NotARun, simulate


def watched(plant: LinearPlant) -> tuple[Matrix, Mask]:
    """L, and the states that can reach it. The faces are those of X that a step can cross."""
    public, normals = np.eye(len(plant.still))[:, plant.public_states], plant.x.normals
    values = joined([plant.c.values, Ball.exact(public), normals.values[:, ~plant.kept]], 1)
    rows = Matrix(values, np.hstack([plant.c.pattern, public != 0, normals.pattern[:, ~plant.kept]]))
    return rows, spread_by(plant.a.pattern.T, rows.rows_into())


class Witness:
    """Raises `Rejected` unless the leak's witness is a secret run."""

    def __init__(self, plant: LinearPlant, leak: LinearLeak) -> None:
        self.plant, self.leak, model, run = plant, leak, plant.model, leak.witness
        self.rows, self.states = watched(plant)
        self.steps, size = len(run.inputs), len(model.states)
        if model.horizon is not None and self.steps > model.horizon:
            raise Rejected("the witness is longer than the horizon")
        if self.steps * (size + sum(self.rows.pattern.shape)) > MAX_READINGS:
            raise Rejected("the witness is too long to check")
        if not all(isinstance(part, Face) for part in plant.parts):
            raise Rejected("X is not a polyhedron")
        self.inputs = rationals([[*map(rational, u)] for u in run.inputs], (self.steps, len(model.inputs)), "witness")
        try:
            simulate(model, Run(run.start), model.secret_starts)
            points = (dict(zip(model.input_names, map(point, u), strict=True)) for u in set(run.inputs))
            if not all(holds(model.input_set, values) for values in points):
                raise NotARun("an input is outside U")
        except (NotARun, Undefined) as error:
            raise Rejected(f"the witness is not a secret run: {error}") from None
        self.room = self._room()
        if not ((-self.room[1:]).upper < 0).all():
            raise Rejected("the witness is not a secret run: it is not certain to stay in X")
        # Nothing is still here: the weights push the costates of constant states, too.
        backward = joined([Ball.exact(np.eye(size)), plant.b.values.T], 1)[self.states]
        flow = plant.a.values[self.states][:, self.states].T
        self._costates = Recursion(flow, np.zeros(len(flow.mid), dtype=bool), backward, leak.backward)

    def _room(self) -> Ball:
        """At each step, the witness's distance from each face."""
        plant, states, faces = self.plant, self.states, ~self.plant.kept
        if not faces.any():
            return Ball.exact(np.zeros((self.steps + 1, 0)))
        normals, flow = plant.x.normals.values[states][:, faces], plant.a.values[states][:, states]
        start = Ball.around([*map(rational, self.leak.witness.start)])[None, states]
        forcing = (self.inputs @ plant.b.values + plant.drift.values)[:, None, states] if self.steps else None
        recursion = Recursion(flow, plant.still[states], normals, self.leak.forward)
        return plant.x.limits[faces] - recursion.enclose(start, forcing, self.steps + 1, 0)[:-1, 0]

    def half_space(self, data: bytes, delta: Fraction) -> tuple[Ball, float]:
        """p_0, and a bound on e_0 . p_0 for the decoys that follow. p_0 is exactly 0 outside `states`."""
        plant, size, outputs = self.plant, len(self.states), len(self.plant.outputs)
        weights = doubles(data, (self.steps + 1, self.rows.pattern.shape[1]), "table of weights")
        on_faces = weights[:, outputs + plant.public_states.sum() :]
        if (on_faces < 0).any():
            raise Rejected("a face of X has a negative weight")
        forcing = (Ball.exact(weights[::-1]) @ self.rows.values[self.states].T)[:, None]
        start = Ball.exact(np.zeros((1, self.states.sum())))
        costates = self._costates.enclose(start, forcing, self.steps + 2, 0)[-2:0:-1, 0]
        pushes = costates[1:, size:]

        sizes = np.abs(weights[:, :outputs])
        duals = length(sizes) if plant.model.norm == "euclidean" else up(sizes.sum(axis=1), outputs)
        bound = (
            Ball.exact(duals).sum() * Ball.around([rational(delta)])[0] + (Ball.exact(on_faces) * self.room).sum().sum()
        )
        free = ~plant.public_inputs & plant.b.rows_into(self.states)
        centred = (self.inputs - Ball.around(plant.centre))[:, free]
        steering = (pushes[:, free] * centred).widened(up(pushes[:, free].size * plant.radius[free]))
        return costates[0, :size], float((bound + steering.sum().sum()).upper)

    def needed(self, costate: Ball, bound: float, normal: tuple[fmpq, ...]) -> float:
        """A bound on e_0 . normal, from that on e_0 . p_0 and the extents of e_0."""
        extents, size = self.leak.extents, len(self.states)
        stated = rationals([normal], (1, size), "normal")[0]
        if len(extents) != size or any(x and not seen for x, seen in zip(normal, self.states, strict=True)):
            raise Rejected("its normal does not fit the model")
        reach: Array = np.array([np.inf if x is None else Ball.around([x]).size[0] for x in extents])
        error = up((stated - costate).size[self.states] @ reach[self.states], size)
        return float(Ball.exact(bound).widened(error).upper)


def check_leak(plant: LinearPlant, leak: LinearLeak, delta: Fraction) -> None:
    witness = Witness(plant, leak)
    for k, separation in enumerate(leak.separations):
        needed = witness.needed(*witness.half_space(separation.weights, delta), separation.normal)
        if not (np.isfinite(needed) and rational(needed) < separation.bound):
            raise Rejected(f"a decoy that follows the witness may start outside half-space {k}")
