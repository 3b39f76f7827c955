"""Opacity under a sensor that rounds, as a question on the model whose sensor does not."""

from __future__ import annotations

from certify.checker import Certificate, dumps
from certify.checker.rounding.argument import Unrounded
from certify.checker.rounding.check import Sensor
from certify.strategies.plans import Target
from opacity_model.model import Model
from opacity_model.trusted.intervals import ZERO, fraction, rational


class WithoutRounding:
    words = "the readings are at most one level further apart than the true values"
    argument = Unrounded("")

    def __init__(self, original: Model) -> None:
        self.sensor = Sensor(original)
        self.model = self.sensor.unrounded

    def target(self, outer: Target) -> Target | None:
        """None if the rounding alone may take up all of delta."""
        goal = max(rational(self.sensor.room(fraction(outer.goal))), ZERO)
        limit = None if outer.limit is None else rational(self.sensor.room(fraction(outer.limit)))
        return None if limit is not None and limit < 0 else Target(goal, limit)

    def undo(self, inner: Certificate, outer: Target) -> Certificate:
        enough = (delta for delta in self.sensor.deltas(inner.delta) if self.sensor.room(delta) >= inner.delta)
        return Certificate(fraction(outer.goal) if outer.fixed else min(enough), Unrounded(dumps(inner)), {})
