"""The provers for a secret at any time: current-state, K-step and infinite-step opacity, strong or not.

Where one decoy is enough, the question is one of initial-state opacity in a derived model, and goes to `Provers`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial

from certify.budget import FAILURES, Budget, OutOfTime
from certify.checker import Certificate, Unreadable, dumps, loads
from certify.checker.certificate import Form
from certify.checker.crowds.argument import Fence, NeverSecret, SecretAtStart
from certify.checker.crowds.derived import derived
from certify.checker.exact.system import System
from certify.methods.crowds.attempts import Attempt, by_images, by_resting, by_turning_off
from certify.methods.crowds.marks import marks_for
from certify.methods.crowds.reach import Reach
from certify.methods.crowds.sides import Sides, fences, sides_of_secret
from certify.proving.search import certify
from certify.strategies.plans import Target
from opacert.deciding.provers import Proved, Provers
from opacity_model.errors import ModelError
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction, rational

_MAX_SIDES = 4  # Of the secret set, each of which gets a derived model and a share of the time.
_CROWD_SHARE = 0.15  # Of a turn, for each attempt at a crowd. They are quick, or else they seldom succeed.
_LEAST_TURN = 1.0  # Seconds, so that a short timeout does not cut short an attempt that is nearly done.
_SETUP_SHARE = 0.1  # Of the time left, for each kind of box that holds the runs.


@dataclass(frozen=True)
class _Derived:
    """A derived model's provers, and the argument into which their certificate goes."""

    words: str
    argument: NeverSecret | SecretAtStart
    provers: Provers


class AnytimeProvers(Provers):
    def tried(self) -> tuple[str, ...]:
        started = self.__dict__.get("_derived", ())
        return super().tried() + tuple(f"{one.words}, {line}" for one in started for line in one.provers.tried())

    def _marks(self, witness: Run) -> list[tuple[int, ...]]:
        """The search says which steps are in question. For a witness from elsewhere they are guessed."""
        found = self.found
        known = {} if found is None else dict(zip(found.witnesses, found.exposures, strict=False))
        if witness == self.options.witness and self.options.exposed:
            return [self.options.exposed]
        return [known[witness]] if witness in known else marks_for(self.model, witness)

    def prove_opacity(self, target: Target, effort: int, budget: Budget) -> Iterator[Proved]:
        """Certificates at ever smaller deltas, until one meets the target's goal or this effort is spent."""
        self._effort = max(self._effort, effort)
        try:
            for certificate, words in self._certificates(target, effort, budget):
                delta = rational(certificate.delta)
                if (self._best is None or delta < self._best) and (proved := self._checked(certificate, words)):
                    self._best = delta
                    yield proved
                    if delta <= target.goal:
                        return
        except FAILURES as failure:
            self._failures["opacity"] = str(failure)

    def _certificates(self, target: Target, effort: int, budget: Budget) -> Iterator[tuple[Certificate, str]]:
        for number, (words, attempt) in enumerate(self._attempts()):
            key, turn = (number, target.goal), budget.at_most(max(_CROWD_SHARE * budget.left, _LEAST_TURN))
            if not self._log.begin(key, turn):
                continue
            self._announce(f"trying {words}")
            try:
                certificate = attempt(self._narrowed(target), turn)
            except FAILURES as failure:
                self._failures[f"opacity by {words}"] = str(failure)
                if isinstance(failure, OutOfTime):
                    continue
            else:
                yield certificate, words
            self._log.finish(key)
        for left, one in zip(range(len(self._derived), 0, -1), self._derived, strict=True):
            # The first is the likeliest, and what it does not use goes to the others.
            yield from self._inherit(one, target, effort, budget.at_most(budget.left * (1 if left == 1 else 0.6)))

    @cached_property
    def _reach(self) -> Reach | None:
        """None if the model is too long to multiply out, or its boxes take too long."""
        try:
            return Reach(self._system, self._budget.at_most(self._budget.left * _SETUP_SHARE))
        except FAILURES as failure:
            self._failures["opacity by crowds"] = str(failure)
            return None

    @cached_property
    def _sides(self) -> list[Sides]:
        return sides_of_secret(System(self.model), self._budget)[:_MAX_SIDES]

    @cached_property
    def _later(self) -> SecretAtStart | None:
        """The argument, so far without its inner certificate, if no run enters the secret set."""
        if self._reach is None:
            return None
        try:
            return self._reach.never_entered(self._budget.at_most(self._budget.left * _SETUP_SHARE))
        except FAILURES:
            return None

    def _attempts(self) -> list[Attempt]:
        def vacuous(argument: Form, target: Target, budget: Budget) -> Certificate:
            return certify(self.model, argument, fraction(target.goal) if target.fixed else Fraction(0), budget)

        if self._reach is None or self.options.form or self.options.degree:
            return []
        if self._later is not None and not self._reach.secret_start(self._budget):
            return [("bounds that show that no run is ever secret", partial(vacuous, self._later))]
        reach, sides = self._reach, self._sides
        return [*by_images(reach, sides), *by_resting(reach.system), *by_turning_off(reach, sides)]

    @cached_property
    def _derived(self) -> list[_Derived]:
        arguments: list[tuple[str, NeverSecret | SecretAtStart]] = []
        if self._later is not None:
            arguments.append(("no run enters the secret set", self._later))
        else:
            fenced: list[tuple[Fence, ...] | None] = [
                fences(System(self.model), sides, self._budget) for sides in self._sides
            ]
            arguments += [("a decoy that is never secret", NeverSecret(one, "")) for one in fenced or [None]]
        return [_Derived(words, argument, self._provers_for(argument)) for words, argument in arguments]

    def _provers_for(self, argument: NeverSecret | SecretAtStart) -> Provers:
        earlier = []
        for old in (old.argument for old in self.options.earlier):
            if isinstance(old, NeverSecret | SecretAtStart) and type(old) is type(argument) and old.inner is not None:
                with suppress(Unreadable):
                    earlier.append(loads(old.inner))
        options = replace(self.options, witness=None, exposed=(), earlier=tuple(earlier))
        return Provers(derived(self.model, argument), options, self._budget, self._announce)

    def _inherit(self, one: _Derived, target: Target, effort: int, budget: Budget) -> Iterator[tuple[Certificate, str]]:
        try:
            for inner, words in one.provers.prove_opacity(self._narrowed(target), effort, budget):
                argument = replace(one.argument, inner=dumps(inner))
                yield certify(self.model, argument, inner.delta, self._budget), f"{one.words}: {words}"
        except (*FAILURES, ModelError) as failure:  # A derived model may have no secret start.
            self._failures[one.words] = str(failure)
