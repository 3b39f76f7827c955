"""The attempts at a certificate by bounds on boxes, and their order."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np

from certify.budget import FAILURES, AttemptLog, Budget, OutOfTime
from certify.checker import Certificate, exact_obligations
from certify.checker.bounds.argument import BoxBounds
from certify.checker.certificate import leaves
from certify.methods.bounds.barriers import prove_barrier
from certify.methods.bounds.candidates import Candidate, Candidates
from certify.methods.bounds.contraction import Contractions
from certify.methods.bounds.metrics import Shape
from certify.methods.bounds.plant import Plant
from certify.methods.bounds.proofs import Piece, Proved
from certify.methods.bounds.tuning import Seed
from certify.polynomials.numeric import decimal, real
from certify.proving.search import prove_all
from certify.sets.pieces import graft
from certify.strategies.plans import Target
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

COPYING, STEERING, MIRRORING, RESTING = Seed(1, False), Seed(1, True), Seed(-1, True), Seed(0, True)
_DECOYS = {
    COPYING: "the same input",
    STEERING: "tuned feedback",
    MIRRORING: "a mirror image",
    RESTING: "a constant input",
}


@dataclass(frozen=True)
class Attempt:
    invariant: str
    """`metric` needs boxes in n + m variables, and `barrier` in 2n + m."""
    decoy: Seed
    degree: int
    most_states: int
    timed: bool = False
    """With a clock, which lets the bounds tighten as the start fades. It adds a variable."""
    in_states: bool = True
    """If not, the metric varies only with the clock."""
    least_states: int = 1


ORDER = (
    Attempt("metric", COPYING, 0, 10),  # One quadratic form, which takes the fewest boxes.
    Attempt("barrier", COPYING, 4, 1),  # In one state a barrier is as cheap, and it is tight for a large error too.
    Attempt("barrier", RESTING, 0, 10),  # For a delta above half the range of the outputs, whatever the errors do.
    Attempt("metric", COPYING, 4, 5, timed=True, in_states=False),  # Tighter than a constant, and nearly as cheap.
    Attempt("metric", COPYING, 2, 10, timed=True, in_states=False, least_states=6),
    Attempt("metric", COPYING, 2, 4),  # Follows slopes that vary.
    Attempt("metric", COPYING, 2, 4, timed=True),  # For a delta near the gap.
    Attempt("metric", COPYING, 4, 3),
    Attempt("barrier", STEERING, 4, 2),  # For runs that reach the edge of X, or errors that need feedback.
    Attempt("barrier", STEERING, 8, 1),
    Attempt("metric", COPYING, 6, 2),  # The rest are the same ideas at a higher price.
    Attempt("barrier", MIRRORING, 4, 2),
    Attempt("barrier", STEERING, 2, 3),
    Attempt("metric", COPYING, 4, 2, timed=True),
    Attempt("barrier", STEERING, 6, 2),
    Attempt("barrier", STEERING, 4, 2, timed=True),
)
# When delta is free, these multiples of the simulated gap are tried: downward from the third while they succeed, and
# otherwise upward.
_FACTORS = (1.03, 1.12, 1.4, 2.5, 6.0)


@dataclass
class _Part:
    piece: Piece
    candidates: Candidates
    best: Proved | None = None
    log: AttemptLog = field(default_factory=AttemptLog)
    contractions: dict[tuple[Candidate, bool], Contractions] = field(default_factory=dict)


class BoxProver:
    """A search that can be resumed with more time, or for another delta."""

    def __init__(self, model: Model, budget: Budget, announce: Callable[[str], None]) -> None:
        self.model, self._budget, self._announce = model, budget, announce
        self.failures: dict[str, str] = {}

    @cached_property
    def _plant(self) -> Plant:
        return Plant(self.model, self._budget)

    @cached_property
    def _parts(self) -> dict[object, _Part]:
        plant = self._plant
        found = [(path, region) for path, region in leaves(plant.secret_pieces) if region is not None]
        return {region: _Part(Piece(plant, region, path), Candidates(plant, region)) for path, region in found}

    def certificates(self, target: Target, hints: Sequence[Run], budget: Budget) -> Iterator[tuple[Certificate, str]]:
        """At ever smaller deltas, with how each works. The checker has not yet seen them."""
        for part in self._parts.values():
            part.candidates.hints = hints
        if target.fixed:
            if self._cover(fraction(target.goal), budget):
                yield self._certificate()
            return
        gap, limit = (
            self._least_gap(real(target.goal), budget),
            math.inf if target.limit is None else real(target.limit),
        )
        deltas = sorted(
            {max(fraction(decimal(gap * factor, 3, math.ceil)), fraction(target.goal)) for factor in _FACTORS}
        )
        deltas = [delta for delta in deltas if 0 < delta < limit]
        place = min(len(deltas) - 1, 2)
        while deltas:
            if self._cover(deltas[place], budget.at_most(budget.left / 2)):
                yield self._certificate()
                deltas, place = deltas[:place], place - 1
            else:
                deltas, place = deltas[place + 1 :], 0

    def _least_gap(self, goal: float, budget: Budget) -> float:
        scale = (
            goal
            or float(np.ptp(self._plant.sets.observe(next(iter(self._parts.values())).candidates.starts.points[:-1])))
            or 1
        )
        with np.errstate(all="ignore"):
            return max(part.candidates.least_gap(_DECOYS, scale, budget) for part in self._parts.values())

    def _cover(self, delta: Fraction, budget: Budget) -> bool:
        """Whether every piece is proved at delta."""
        with np.errstate(all="ignore"):
            return (
                bool(self._parts)
                and delta > 0
                and all(self._prove(part, delta, budget) for part in self._parts.values())
            )

    def _prove(self, part: _Part, delta: Fraction, budget: Budget) -> bool:
        for attempt in ORDER:
            if (part.best is not None and part.best.delta <= delta) or budget.left <= 0:
                break
            fits = attempt.least_states <= len(self._plant.states) <= attempt.most_states
            if not fits or not part.log.begin((attempt, delta), budget):
                continue
            words = f"{'a metric' if attempt.invariant == 'metric' else 'a barrier'} under {_DECOYS[attempt.decoy]}"
            self._announce(words)
            try:
                part.best = self._attempt(part, attempt, delta, budget)
            except FAILURES as failure:
                self.failures[words] = str(failure)
                if isinstance(failure, OutOfTime):
                    continue
            part.log.finish((attempt, delta))
        return part.best is not None and part.best.delta <= delta

    def _attempt(self, part: _Part, attempt: Attempt, delta: Fraction, budget: Budget) -> Proved:
        candidate = part.candidates.best(attempt.decoy, float(delta), budget)
        if attempt.invariant == "barrier":
            return prove_barrier(part.piece, part.candidates, candidate, attempt.degree, attempt.timed, delta, budget)
        key = candidate, attempt.timed
        part.contractions.setdefault(key, Contractions(part.piece, part.candidates, *key))
        return part.contractions[key].prove(Shape(attempt.degree, attempt.in_states), delta, budget)

    def _certificate(self) -> tuple[Certificate, str]:
        """A strategy that is proved at one delta holds at a larger one with the same cuts."""
        proved = {region: part.best for region, part in self._parts.items() if part.best is not None}
        delta = max(best.delta for best in proved.values())
        argument = BoxBounds(
            graft(self._plant.secret_pieces, lambda one: None if one is None else proved[one].strategy)
        )
        known = {
            f"{k}: {name}": proof
            for k, (_, region) in enumerate(leaves(self._plant.secret_pieces))
            for name, proof in (proved[region].proofs.items() if region else ())
            if not name.startswith("close") or proved[region].delta == delta
        }
        proofs = prove_all(exact_obligations(self.model, argument, delta), self._budget, known)
        words = "; ".join(dict.fromkeys(best.words for best in proved.values()))
        return Certificate(delta, argument, proofs), f"{words}, by bounds on boxes"
