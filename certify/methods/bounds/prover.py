"""The attempts at a certificate by bounds on boxes, and their order."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from certify.checker import Certificate, exact_obligations
from certify.checker.bounds.argument import BoxBounds
from certify.checker.bounds.motion import tracked
from certify.checker.certificate import Branch, leaves
from certify.failures import NoProof
from certify.methods.bounds.barriers import prove_barrier
from certify.methods.bounds.candidates import Candidate, Candidates
from certify.methods.bounds.contraction import Contractions
from certify.methods.bounds.metrics import Shape
from certify.methods.bounds.proofs import PieceProver, Proved
from certify.polynomials.numeric import decimal, real
from certify.proving.search import prove_all
from certify.scheduler import Attempt, Scheduler
from certify.sets.pieces import graft
from certify.sets.regions import StartRegion, decoy_regions, secret_regions
from certify.strategies.plans import Target
from certify.strategies.plant import SampledPlant
from certify.strategies.tuning import DecoyKind
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

COPYING, STEERING, RESTING = DecoyKind


@dataclass(frozen=True)
class Row:
    invariant: str
    """`metric` needs boxes in n + m variables, and `barrier` in 2n + m."""
    decoy: DecoyKind
    degree: int
    most_states: int
    timed: bool = False
    """For a metric: with a clock, which lets the bounds tighten as the start fades. It adds a variable."""
    in_states: bool = True
    """If not, the metric varies only with the clock."""
    least_states: int = 1


ORDER = (
    Row("metric", COPYING, 0, 10),  # One quadratic form, which takes the fewest boxes.
    Row("barrier", COPYING, 4, 1),  # In one state a barrier is as cheap, and it is tight for a large error too.
    Row("barrier", RESTING, 0, 10),  # For a delta above half the range of the outputs, whatever the errors do.
    Row("metric", COPYING, 4, 5, timed=True, in_states=False),  # Tighter than a constant, and nearly as cheap.
    Row("metric", COPYING, 2, 10, timed=True, in_states=False, least_states=6),
    Row("metric", COPYING, 2, 4),  # Follows slopes that vary.
    Row("metric", COPYING, 2, 4, timed=True),  # For a delta near the gap.
    Row("barrier", STEERING, 4, 2),  # For runs that reach the edge of X, or errors that need feedback.
    Row("barrier", STEERING, 8, 1),
)
# When delta is free, these multiples of the simulated gap are tried: downward from the third while they succeed, and
# otherwise upward.
_FACTORS = (1.03, 1.12, 1.4, 2.5, 6.0)
_MAX_STATES = 10  # Beyond this, no invariant but a plain box can be covered with boxes.
_MAX_DECOY_PIECES = 6
_DELTA_WORK = 8.0  # Nominal seconds for each of them at the first effort.


@dataclass(eq=False)
class _Part:
    piece: PieceProver
    candidates: Candidates
    best: Proved | None = None
    contractions: dict[tuple[Candidate, bool], Contractions] = field(default_factory=dict)


class BoxProver:
    """A search that can be resumed with more time, or for another delta."""

    def __init__(self, model: Model, scheduler: Scheduler) -> None:
        self.model, self._scheduler = model, scheduler

    @cached_property
    def _plant(self) -> SampledPlant:
        if not 0 < len(tracked(self.model)) <= _MAX_STATES:
            raise NoProof(f"it takes models in which 1 to {_MAX_STATES} states matter")
        return SampledPlant(self.model)

    @cached_property
    def _secrets(self) -> Branch[StartRegion | None] | StartRegion | None:
        return secret_regions(self._plant.sets)

    @cached_property
    def _parts(self) -> dict[object, _Part]:
        plant, decoys = self._plant, decoy_regions(self._plant.sets)[:_MAX_DECOY_PIECES]
        return {
            region: _Part(PieceProver(plant, region, path), Candidates(plant, region, decoys))
            for path, region in leaves(self._secrets)
            if region is not None
        }

    def certificates(self, target: Target, hints: Sequence[Run], effort: int) -> Iterator[tuple[Certificate, str]]:
        """At ever smaller deltas, with how each works. The checker has not yet seen them."""
        for part in self._parts.values():
            part.candidates.hints = hints
        if target.fixed:
            if any(self._covers(fraction(target.goal))):
                yield self._certificate()
            return
        gap = self._least_gap(real(target.goal))
        limit = math.inf if target.limit is None else real(target.limit)
        deltas = sorted(
            {max(fraction(decimal(gap * factor, 3, math.ceil)), fraction(target.goal)) for factor in _FACTORS}
        )
        deltas = [delta for delta in deltas if 0 < delta < limit]
        place = min(len(deltas) - 1, 2)
        while deltas:
            covering = Attempt(
                "opacity by bounds on boxes", (self, deltas[place]), partial(self._covers, deltas[place])
            )
            if any(self._scheduler.turn(covering, _DELTA_WORK * 2**effort)):
                yield self._certificate()
                deltas, place = deltas[:place], place - 1
            else:
                deltas, place = deltas[place + 1 :], 0

    def _least_gap(self, goal: float) -> float:
        starts = next(iter(self._parts.values())).candidates.starts.points[:-1]
        scale = goal or float(np.ptp(self._plant.sets.observe(starts))) or 1
        with np.errstate(all="ignore"):
            return max(part.candidates.least_gap(scale) for part in self._parts.values())

    def _covers(self, delta: Fraction) -> list[bool]:
        """Whether every piece is proved at delta."""
        with np.errstate(all="ignore"):
            return [bool(self._parts) and delta > 0 and all(self._prove(part, delta) for part in self._parts.values())]

    def _prove(self, part: _Part, delta: Fraction) -> bool:
        if part.best is not None and part.best.delta <= delta:
            return True
        for row in ORDER:
            if row.least_states <= len(self._plant.states) <= row.most_states:
                words = f"opacity by a {row.invariant} under {row.decoy.value}"
                for proved in self._scheduler.turn(
                    Attempt(words, (part, row, delta), partial(self._try, part, row, delta))
                ):
                    part.best = proved
                    return True
        return False

    def _try(self, part: _Part, row: Row, delta: Fraction) -> Iterator[Proved]:
        candidate = part.candidates.best(row.decoy, float(delta))
        if row.invariant == "barrier":
            yield prove_barrier(part.piece, candidate, row.degree, delta)
        else:
            key = candidate, row.timed
            part.contractions.setdefault(key, Contractions(part.piece, part.candidates, *key))
            yield part.contractions[key].prove(Shape(row.degree, row.in_states), delta)

    def _certificate(self) -> tuple[Certificate, str]:
        """A strategy that is proved at one delta holds at a larger one with the same cuts."""
        proved = {region: part.best for region, part in self._parts.items() if part.best is not None}
        delta = max(best.delta for best in proved.values())
        argument = BoxBounds(graft(self._secrets, lambda one: None if one is None else proved[one].strategy))
        known = {
            f"{k}: {name}": proof
            for k, (_, region) in enumerate(leaves(self._secrets))
            for name, proof in (proved[region].proofs.items() if region else ())
            if not name.startswith("close") or proved[region].delta == delta
        }
        proofs = prove_all(exact_obligations(self.model, argument, delta), known)
        words = "; ".join(dict.fromkeys(best.words for best in proved.values()))
        return Certificate(delta, argument, proofs), f"{words}, by bounds on boxes"
