"""Proving the claims of a fitted strategy: on boxes where they have a margin, and exactly where they have none."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from certify.checker.bounds.argument import Box, Contraction, Feedback, Strategy
from certify.checker.bounds.boxes import Claim
from certify.checker.bounds.check import claims_of, exact_obligation
from certify.checker.bounds.motion import BETWEEN
from certify.checker.certificate import Proof
from certify.checker.exact.formulas import Atom
from certify.failures import NoProof
from certify.methods.bounds.cuts import Broken, find_cuts
from certify.methods.bounds.invariants import Invariant
from certify.proving.search import prove
from certify.scheduler import within
from certify.sets.regions import StartRegion
from certify.strategies.plans import Values
from certify.strategies.plant import SampledPlant
from opacity_model.trusted.intervals import fraction

MAX_BOXES = 900_000  # For one strategy. Checking so many takes several seconds.
_EXACT_WORK = 3.0  # Nominal seconds. An exact proof of a claim is quick, or else it is seldom found.
_NEIGHBOURS = 40  # Points that a failed proof adds to the samples, besides its own.

Evidence = bytes | Proof
"""The cuts of a claim, or its exact proof."""


@dataclass(frozen=True)
class Proved:
    strategy: Strategy
    delta: Fraction
    proofs: dict[str, Proof]
    """By the name of the claim."""
    words: str


@dataclass
class PieceProver:
    """A piece of the secret starts, with the tests that lead to it."""

    plant: SampledPlant
    region: StartRegion
    path: Sequence[Atom]
    _known: dict[tuple[Invariant, str], Evidence] = field(default_factory=dict)

    @property
    def starts(self) -> Box:
        ends = self.region.hull.items()
        return {name: (fraction(a), fraction(b)) for name, (a, b) in ends if a is not None and b is not None}

    def prove(
        self,
        start: Values,
        decoy: Contraction | Feedback,
        clock: Fraction | None,
        invariant: Invariant,
        delta: Fraction,
        words: str,
    ) -> Proved:
        """Raises `Broken` where a claim fails, having added its points to the invariant's samples."""
        strategy = Strategy(start, self.starts, decoy, clock, invariant.box, invariant.levels, {})
        found = self._settle(claims_of(self.plant.model, strategy, self.path, delta), invariant)
        cuts = {name: tree for name, tree in found.items() if isinstance(tree, bytes)}
        proofs = {name: proof for name, proof in found.items() if not isinstance(proof, bytes)}
        return Proved(replace(strategy, cuts=cuts), delta, proofs, words)

    def prove_invariant(self, start: Values, decoy: Contraction, clock: Fraction | None, invariant: Invariant) -> None:
        """Only the claims that need no metric."""
        strategy = Strategy(start, self.starts, decoy, clock, invariant.box, invariant.levels, {})
        self._settle(claims_of(self.plant.model, strategy, self.path, Fraction(0)).of_invariant(), invariant)

    def _settle(self, claims: Iterable[Claim], invariant: Invariant) -> dict[str, Evidence]:
        found: dict[str, Evidence] = {}
        for claim in claims:
            # What is proved of an invariant itself serves every metric and every delta.
            if claim.name.startswith(("metric", "close")) or (invariant, claim.name) not in self._known:
                used = sum(len(cuts) // 2 for cuts in found.values() if isinstance(cuts, bytes))
                try:
                    self._known[invariant, claim.name] = _evidence(claim, MAX_BOXES - used)
                except Broken as failure:
                    self._learn(invariant, failure)
                    raise
            found[claim.name] = self._known[invariant, claim.name]
        return found

    def _learn(self, invariant: Invariant, failure: Broken) -> None:
        if failure.claim.endswith("at the start"):
            starts, names = invariant.cloud.starts, [*self.plant.model.state_names, BETWEEN]
            count = len(next(iter(failure.points.values())))
            rows = [
                failure.points.get(name, np.full(count, row[0])) for name, row in zip(names, starts.points, strict=True)
            ]
            # The worst start is most often the corner beyond the one that failed.
            low, high = starts.points.min(axis=1, keepdims=True), starts.points.max(axis=1, keepdims=True)
            corners = np.where(np.array(rows) > (low + high) / 2, high, low)
            starts.points = np.hstack([starts.points, rows, corners[:, self.region.contains(corners[:-1])]])
            return
        rng, (low, high) = np.random.default_rng(len(invariant.broken)), invariant.ends
        points = np.array([failure.points[name] for name in invariant.box])
        picks = np.arange(_NEIGHBOURS + points.shape[1]) % points.shape[1]
        noise = (
            (high - low) * rng.normal(size=(len(low), len(picks))) * 0.02 * (np.arange(len(picks)) >= points.shape[1])
        )
        inputs = self.plant.sampler.points(rng, len(picks))
        for k, name in enumerate(self.plant.inputs):
            inputs[k] = failure.points[name][picks] if name in failure.points else inputs[k]
        invariant.broken.append(np.vstack([np.clip(points[:, picks] + noise, low, high), inputs]))


def _evidence(claim: Claim, most: int) -> Evidence:
    if claim.exactly is not None and _tight(claim):
        with suppress(NoProof):
            return _exactly(claim)
    try:
        return find_cuts(claim, most)
    except Broken:
        raise
    except NoProof:
        if claim.exactly is None:
            raise
        return _exactly(claim)


def _exactly(claim: Claim) -> Proof:
    return within(_EXACT_WORK, lambda: prove(exact_obligation(claim)))


def _tight(claim: Claim) -> bool:
    """Whether the goal only just holds at some corner or point of the box, which no bound on a box could show."""
    low, high = np.array(list(claim.box.values()), dtype=float).T[:, :, None]
    points = low + (high - low) * np.clip(np.random.default_rng(0).uniform(-0.7, 1.7, (len(low), 1000)), 0, 1)
    outside, margins = claim.margins(points, points)
    scale = np.nanmax(np.abs(margins), initial=0)
    return math.isfinite(scale) and bool(
        (~(outside > 0) & (np.abs(margins) <= 1e-6 * scale + 1e-9 * (scale < 1e-9))).any()
    )
