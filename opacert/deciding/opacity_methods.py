"""The methods that prove initial-state opacity, and the order in which a round tries them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING

import falsify
from certify.budget import FAILURES, Budget
from certify.checker import Certificate
from certify.checker.certificate import Opacity
from certify.methods.crowds.foresight import prove_with_foresight
from certify.methods.exact.opacity.attempts import Restrictions
from certify.methods.exact.opacity.cover import Cover
from certify.methods.matrices.prover import LinearProver, is_linear
from certify.polynomials.expansion import Expansion
from certify.strategies.plans import Target
from opacert.results import Options
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

if TYPE_CHECKING:
    from certify.methods.bounds.prover import BoxProver

Suggested = Iterator[tuple[Certificate, str]]
"""Certificates that the checker has yet to see, each with how it works in words."""

FEW_STATES = 3  # Up to here an exact proof of a linear model is quick, and easier to read than one in matrices.
_MOST_EXPANDED = 60  # States of a linear model. Beyond, polynomials have nothing to add to the matrices.
_BRIEF_SECONDS = 1.5, 3.0  # The least and the most.
_TIGHTENING_SECONDS = 2.0  # For bounds on boxes, once there is an upper end that more effort might lower exactly.


@dataclass(frozen=True)
class Turn:
    method: str
    share: float
    """Of the time that is left in the round."""
    brief: bool = False
    """Only in the first round, and within `_BRIEF_SECONDS`."""


ORDER = (
    Turn("exact", 0.06, brief=True),  # Settles monotone and symmetric models at once, even at their threshold.
    Turn("matrices", 0.8),  # Linear models of any size.
    Turn("bounds", 0.9),  # Nonlinear models with some margin.
    Turn("exact", 1.0),  # What has no margin, many states or jumps, and the sums of squares.
    Turn("foresight", 1.0),  # A crowd of decoys, where no single one can know what the run will do.
)
# For what the matrices leave of a linear model, and for lowering an upper end. Both have little margin.
EXACT_FIRST = (*ORDER[:2], Turn("exact", 0.5), Turn("bounds", 1.0), ORDER[-1])


class OpacityMethods:
    def __init__(
        self, model: Model, options: Options, expansion: Expansion, budget: Budget, announce: Callable[[str], None]
    ) -> None:
        self.model, self.options, self._expansion, self._budget = model, options, expansion, budget
        self._announce = lambda words: announce(f"trying {words}")
        self.cover: Cover | None = None
        self._failures: dict[str, str] = {}
        self._foreseen: set[Fraction] = set()

    @cached_property
    def linear(self) -> LinearProver | None:
        return LinearProver(self.model) if is_linear(self.model) else None

    @cached_property
    def _boxes(self) -> BoxProver:
        from certify.methods.bounds.prover import BoxProver

        return BoxProver(self.model, self._budget, self._announce)

    def failures(self) -> dict[str, str]:
        """How the last attempt of each kind ended."""
        started = [self.cover, self.__dict__.get("_boxes")]
        return self._failures | {k: v for prover in started if prover for k, v in prover.failures.items()}

    def turns(self, effort: int, tightening: bool) -> Iterator[Turn]:
        form, count = self.options.form, len(self.model.states)
        asked = form if form in ("matrices", "bounds") else "exact" if form or self.options.degree else None
        for turn in ORDER if self.linear is None and not tightening else EXACT_FIRST:
            if asked:
                wanted = turn.method == asked and not turn.brief
            elif turn.method == "matrices":
                wanted = self.linear is not None
            elif turn.brief:
                wanted = effort == 0 and (self.linear is None or count <= FEW_STATES)
            else:
                wanted = self.linear is None or count <= _MOST_EXPANDED
            if wanted:
                yield Turn(turn.method, 1.0) if asked else turn

    def suggest(
        self, turn: Turn, target: Target, effort: int, found: falsify.Found | None, budget: Budget
    ) -> Suggested:
        seconds = turn.share * budget.left
        budget = budget.at_most(min(max(seconds, _BRIEF_SECONDS[0]), _BRIEF_SECONDS[1]) if turn.brief else seconds)
        if turn.method == "bounds" and not target.fixed and target.limit is not None:
            budget = budget.at_most(_TIGHTENING_SECONDS * 4**effort)
        try:
            budget.check()
            if turn.method == "exact":
                yield from self._exact(target, effort, found, budget)
            elif turn.method == "bounds":
                yield from self._boxes.certificates(target, _secret_runs(found), budget)
            elif turn.method == "matrices":
                yield from self._matrices(target, effort, budget)
            elif (delta := fraction(target.goal)) not in self._foreseen:
                self._foreseen.add(delta)
                yield prove_with_foresight(self._expansion.within(effort), delta, budget)
        except FAILURES as failure:
            if turn.method != "foresight":
                self._failures[{"exact": "exact bounds", "bounds": "bounds on boxes"}.get(turn.method, turn.method)] = (
                    str(failure)
                )

    def _matrices(self, target: Target, effort: int, budget: Budget) -> Suggested:
        self._announce("a linear program in the model's matrices")
        if self.linear is not None:
            yield from self.linear.prove_opacity(target, effort, budget)
        self._failures["matrices"] = str(self.linear.failure) if self.linear else "the model is not linear"

    def _exact(self, target: Target, effort: int, found: falsify.Found | None, budget: Budget) -> Suggested:
        if self.cover is None:
            restrictions = Restrictions(self.options.form, self.options.degree)
            self.cover = Cover(self._expansion.within(effort), restrictions, self._budget, self._announce)
            self.cover.hints.earlier = [
                old.argument for old in self.options.earlier if isinstance(old.argument, Opacity)
            ]
        if found is not None:
            self.cover.hints.pairs, self.cover.hints.witnesses = found.pairs, _secret_runs(found)
        for _ in self.cover.advance(target, effort, budget):
            yield self.cover.certificate(self._budget)


def _secret_runs(found: falsify.Found | None) -> list[Run]:
    return [] if found is None else [*filter(None, [found.witness]), *found.witnesses]
