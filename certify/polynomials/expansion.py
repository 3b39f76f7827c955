"""Multiplying a model out into polynomials, which only the exact provers need, and only while it stays cheap."""

from __future__ import annotations

from dataclasses import replace

from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from opacity_model.expressions import Var, walk
from opacity_model.model import Model
from opacity_model.trusted.metering import TooLarge, metered

# In the checker's units of work, which are about a microsecond each. The allowance doubles with each effort.
_WORK = 150_000
_WORK_PER_NODE = 100  # So that a large model which is already written out is never refused.


class Expansion:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._system: PolynomialModel | None = None
        self._refused = -1

    def within(self, effort: int) -> PolynomialModel:
        if self._system is None and effort > self._refused:
            work = (_WORK + _WORK_PER_NODE * sum(1 for _ in walk(self.model.dynamics))) << effort
            try:
                with metered(work, work):
                    self._system = PolynomialModel(self.model)
            except TooLarge:
                self._refused = effort
        if self._system is None:
            raise NoProof("the model has too many terms when it is multiplied out")
        return self._system


def at_rest(model: Model) -> Model:
    """The model with its sets and outputs, but no motion. It is quick to multiply out."""
    return replace(model, dynamics=tuple(map(Var, model.state_names)))
