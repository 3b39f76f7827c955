"""Opacity for a secret at any time: by a crowd of decoys or, where one is enough, as a question of the start."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from certify.checker import Certificate, dumps
from certify.checker.crowds.argument import NeverSecret, SecretAtStart
from certify.checker.crowds.derived import derived
from certify.checker.exact.system import System
from certify.failures import FAILURES
from certify.methods.crowds.attempts import Recipe, by_images, by_resting, by_turning_off
from certify.methods.crowds.reach import Reach
from certify.methods.crowds.sides import Sides, fences, sides_of_secret
from certify.polynomials.expansion import Expansion
from certify.proving.search import certify
from certify.scheduler import Scheduler, within
from certify.strategies.plans import Target
from opacity_model.model import Model
from opacity_model.trusted.intervals import fraction

_MAX_SIDES = 4  # Of the secret set, each of which gets a derived model.
_REACH_WORK = 4.0  # Nominal seconds for each kind of box that holds the runs. The methods can do without them.


@dataclass(frozen=True)
class Reduction:
    """`original` is opaque if `model` is initial-state opaque."""

    words: str
    original: Model
    argument: NeverSecret | SecretAtStart
    """So far without the certificate for `model`."""

    @cached_property
    def model(self) -> Model:
        return derived(self.original, self.argument)

    def target(self, outer: Target) -> Target:
        return outer

    def undo(self, inner: Certificate, outer: Target) -> Certificate:
        return certify(self.original, replace(self.argument, inner=dumps(inner)), inner.delta)


class CrowdProver:
    def __init__(self, expansion: Expansion, scheduler: Scheduler) -> None:
        self.model, self._expansion, self._scheduler = expansion.model, expansion, scheduler

    @cached_property
    def _reach(self) -> Reach | None:
        """None if the model is too long to multiply out, or its boxes take too long."""
        try:
            return within(_REACH_WORK, lambda: Reach(self._expansion.within(0)))
        except FAILURES as failure:
            self._scheduler.record("opacity by crowds", failure)
            return None

    @cached_property
    def _sides(self) -> list[Sides]:
        return sides_of_secret(System(self.model))[:_MAX_SIDES]

    @cached_property
    def _never_entered(self) -> SecretAtStart | None:
        try:
            return None if self._reach is None else within(_REACH_WORK, self._reach.never_entered)
        except FAILURES:
            return None

    @cached_property
    def recipes(self) -> list[Recipe]:
        reach, never_entered = self._reach, self._never_entered
        if reach is None:
            return []
        if never_entered is None or reach.secret_start():
            return [*by_images(reach, self._sides), *by_resting(reach.system), *by_turning_off(reach, self._sides)]

        def never_secret(target: Target) -> Certificate:
            return certify(self.model, never_entered, fraction(target.goal) if target.fixed else Fraction(0))

        return [("bounds that show that no run is ever secret", never_secret)]

    def reductions(self) -> list[Reduction]:
        """The likeliest first."""
        if self._never_entered is not None:
            return [Reduction("no run enters the secret set", self.model, self._never_entered)]
        fenced = [NeverSecret(fences(System(self.model), sides), "") for sides in self._sides] or [
            NeverSecret(None, "")
        ]
        return [Reduction("a decoy that is never secret", self.model, argument) for argument in fenced]
