"""The falsifier and the provers for one model, with what each learns passed on to the others.

Every certificate leaves here through the checker.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

from flint import fmpq

import falsify
from certify.budget import FAILURES, AttemptLog, Budget, NoProof, OutOfTime
from certify.checker import Certificate, Rejected, verify
from certify.checker.exact.system import System
from certify.methods.crowds.finite import automaton
from certify.methods.domains import undefined
from certify.methods.exact.leaks.along_run import Followed
from certify.polynomials.expansion import Expansion, at_rest
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import size
from certify.strategies.plans import Target
from opacert.deciding.leak_methods import LeakMethods, LeakTurn, leak_turns
from opacert.deciding.opacity_methods import FEW_STATES, OpacityMethods, Turn
from opacert.results import Options
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction, rational

Proved = tuple[Certificate, str]
"""A certificate that the checker has accepted, and how it works, in words."""

LAST_EFFORT = 7
_GAIN = fmpq(9995, 10000)  # A certificate is of use if it lowers the best delta so far by this much.


def witness_of(certificate: Certificate) -> Run | None:
    """The secret run of a leak. For a leak by descent, whose inputs are a feedback, it is the start alone."""
    return certificate.argument.secret_prefix


class Provers:
    def __init__(self, model: Model, options: Options, budget: Budget, announce: Callable[[str], None]) -> None:
        self.model, self.options, self._budget, self._announce = model, options, budget, announce
        self.found: falsify.Found | None = None
        self._failures: dict[str, str] = {}
        self._log = AttemptLog()
        self._stored = [run for old in options.earlier if (run := witness_of(old)) and self._fits(run)]
        self._expansion, self._effort = Expansion(model), 0
        self._opacity = OpacityMethods(model, options, self._expansion, budget, announce)
        self._leaks = LeakMethods(self._expansion, options)
        self._best: fmpq | None = None

    def _fits(self, run: Run) -> bool:
        return len(run.start) == len(self.model.states) and all(len(u) == len(self.model.inputs) for u in run.inputs)

    @property
    def _system(self) -> PolynomialModel:
        """The model multiplied out. Raises `NoProof` if that takes more work than the effort so far is worth."""
        return self._expansion.within(self._effort)

    @cached_property
    def _search(self) -> falsify.Search:
        search = falsify.Search(self.model, self.options.seed)
        for run in self._stored:
            search.add_secret(run)
        return search

    def obstacle(self) -> str | None:
        """Why no verdict can be given, if a function is not provably in its domain."""
        return undefined(self._expansion, self._budget.at_most(self._budget.left / 2))

    def output_size(self) -> float:
        """Roughly how far the outputs can vary."""
        try:
            system = self._system
        except NoProof:
            system = PolynomialModel(at_rest(self.model))
        return sum(size(output, system.units) for output in system.outputs)

    def tried(self) -> tuple[str, ...]:
        failures = self._failures | {f"opacity by {k}": v for k, v in self._opacity.failures().items()}
        return tuple(f"{what}: {outcome}" for what, outcome in failures.items())

    def search(self, delta: Fraction | None, budget: Budget) -> falsify.Found:
        self._announce("searching for a leak")
        while (cover := self._opacity.cover) is not None and cover.suspects:
            point = cover.suspects.pop()
            if all(name in point for name in self.model.state_names):
                self._search.add_secret(Run(tuple(fraction(point[name]) for name in self.model.state_names)))
        self.found = self._search.advance(delta, budget.deadline)
        return self.found

    def _checked(self, certificate: Certificate, words: str) -> Proved | None:
        self._announce("checking a certificate")
        try:
            verify(self.model, certificate)
        except Rejected as error:
            self._failures[words] = f"the checker rejected it: {error}"
            return None
        return certificate, words

    def by_enumeration(self, delta: Fraction, budget: Budget) -> Proved | None:
        """Either verdict, if the model has only a few states."""
        words = "a list of the model's finitely many states"
        try:
            if (machine := automaton(System(self.model), budget)) is not None:
                return self._checked(machine.certificate(delta, budget), words)
        except FAILURES as failure:
            self._failures[words] = str(failure)
        return None

    def prove_leak(self, delta: Fraction, effort: int, budget: Budget) -> Proved | None:
        self._effort = max(self._effort, effort)
        if self.options.form == "matrices" or self.needs_no_search:
            proved = self.leak_by_matrices(delta, effort, budget.at_most(0.7 * budget.left))
            if proved or self.options.form:
                return proved
        proved = self._leak_along_witness(delta, effort, budget)
        if proved or self.options.form or self.options.degree:
            return proved
        return self.leak_by_matrices(delta, effort, budget)

    @property
    def _witnesses(self) -> list[Run]:
        return [*filter(None, [self.options.witness]), *(self.found.witnesses if self.found else self._stored)]

    def _leak_along_witness(self, delta: Fraction, effort: int, budget: Budget) -> Proved | None:
        for turn in leak_turns(self.options, effort):
            for witness in self._witnesses[: turn.witnesses]:
                share = budget.at_most(min(turn.seconds, turn.share * budget.left))
                if not self._log.begin(key := (witness, delta, turn.method, turn.cells), share):
                    continue
                self._announce(f"proving the leak by {turn.words}")
                try:
                    if proved := self._checked(self._leak(witness, delta, turn, share), turn.words):
                        return proved
                except FAILURES as failure:
                    self._failures[f"a leak by {turn.words}"] = str(failure)
                    if isinstance(failure, OutOfTime):
                        break
                    if isinstance(failure, Followed) and failure.decoy is not None and self.found is not None:
                        self._search.add_decoy(failure.decoy)
                self._log.finish(key)
        return None

    def _marks(self, witness: Run) -> list[tuple[int, ...]]:
        """The choices of steps in question that are worth a proof. Initial-state opacity needs none."""
        return [()]

    def _leak(self, witness: Run, delta: Fraction, turn: LeakTurn, budget: Budget) -> Certificate:
        failure = NoProof("the witness is not secret at any step in question")
        for exposed in self._marks(witness):
            try:
                return self._leaks.prove(turn, witness, exposed, delta, self._effort, budget)
            except NoProof as error:
                budget.check()
                failure = error
        raise failure

    def prove_opacity(self, target: Target, effort: int, budget: Budget) -> Iterator[Proved]:
        """Certificates at ever smaller deltas, until one meets the target's goal or this effort is spent."""
        self._effort = max(self._effort, effort)
        for turn in self._opacity.turns(effort, tightening=self._best is not None):
            for certificate, words in self._opacity.suggest(turn, self._narrowed(target), effort, self.found, budget):
                delta = rational(certificate.delta)
                if (self._best is None or delta < self._best) and (proved := self._checked(certificate, words)):
                    self._best = delta
                    yield proved
                    if delta <= target.goal:
                        return

    def _narrowed(self, target: Target) -> Target:
        return target if self._best is None or target.fixed else replace(target, limit=self._best * _GAIN)

    @property
    def needs_no_search(self) -> bool:
        """The method in matrices finds its own witness. On a small model the search is as quick, and tells more."""
        plain = (
            self.model.opacity == INITIAL_STATE and self.options.form in (None, "matrices") and not self.options.degree
        )
        return plain and len(self.model.states) > FEW_STATES and self._opacity.linear is not None

    def by_matrices(self, delta: Fraction, claims: Sequence[str], budget: Budget) -> Proved | None:
        """Either verdict at the first effort, for a linear model."""
        if "opaque" in claims:
            target = Target(rational(delta), rational(delta))
            for certificate, words in self._opacity.suggest(Turn("matrices", 0.7), target, 0, None, budget):
                return self._checked(certificate, words)
        return self.leak_by_matrices(delta, 0, budget) if "not_opaque" in claims else None

    def leak_by_matrices(self, delta: Fraction | None, effort: int, budget: Budget) -> Proved | None:
        """With no `delta`, at as high a one as it can."""
        linear = self._opacity.linear
        if linear is None or self.model.opacity != INITIAL_STATE or not self._log.begin((delta, effort), budget):
            return None
        self._announce("proving the leak by a linear program")
        try:
            if self.options.witness is not None and delta is not None:
                return self._checked(*linear.prove_leak_along(self.options.witness, delta, budget))
            return self._checked(*linear.prove_leak(delta, self._witnesses, effort, budget))
        except FAILURES as failure:
            self._failures["a leak by a linear program"] = str(failure)
            return None
