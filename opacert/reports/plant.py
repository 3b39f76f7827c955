"""A model in floating point, for drawing. Nothing here bears on a verdict."""

from __future__ import annotations

import numpy as np

from certify.numeric import Array
from certify.polynomial_model import PolynomialModel
from opacert.reports.sets import Set
from opacity_model import Model


class Plant(PolynomialModel):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.state_set = Set(self, self.in_x(self.x), self.states)
        self.input_set = Set(self, self.in_u(self.u), self.inputs)
        self.secret_starts = Set(self, self.holds(model.secret_starts, self.x), self.states)
        self.decoy_starts = Set(self, self.holds(model.decoy_starts, self.x), self.states)

    def advance(self, states: Array, inputs: Array) -> Array:
        return self.dynamics(np.vstack([states, inputs]))


def length(vectors: Array, axis: int) -> Array:
    """The Euclidean norm, with no overflow in the squares."""
    return np.hypot.reduce(np.abs(vectors), axis=axis)
