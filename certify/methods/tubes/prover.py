"""Opacity by tubes. Each piece of the secret starts gets the plainest decoy whose tube holds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial

import numpy as np

from certify.checker import Certificate
from certify.checker.certificate import leaves
from certify.checker.tubes.argument import Tube, Tubes
from certify.failures import NoProof
from certify.methods.tubes.cutting import with_cuts
from certify.methods.tubes.decoys import DecoyFit, FittedDecoy, SecretRuns, Steering
from certify.polynomials.numeric import decimal, real
from certify.proving.search import certify
from certify.scheduler import Attempt, Scheduler
from certify.sets.pieces import graft
from certify.sets.regions import StartRegion, decoy_regions, secret_regions
from certify.strategies.plans import Target
from certify.strategies.plant import SampledPlant
from opacity_model.floating.evaluation import Evaluator
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

MAX_STATES = 20  # The work of a step grows with their square, and the fit of a start map with their fourth power.
_ORDER = 300  # Symbols. Fewer are quicker, but what is boxed early grows from then on.
_LONGEST_HORIZON = 1_000  # Beyond it a tube is closed, as if there were no horizon.
_SIMULATED = 300  # The most steps that a decoy is fitted on.
_SETTLING, _PERIODS = 2.5, (8, 300)  # A period is so many time constants of the slowest mode, within these steps.
_NEAREST_REGIONS = 3
_WORTH_STEERING = 0.9  # A decoy that steers more gets a tube only if its gap is this share of the last one's.
_FREE_FACTORS = (3.0, 1.3, 1.1, 1.03)  # When delta is free: multiples of the simulated gap, while they succeed.
_DECOYS = {Steering.NONE: "the same input", Steering.SCALED: "a scaled input", Steering.FEEDBACK: "feedback"}


@dataclass(eq=False)
class _Part:
    runs: SecretRuns
    period: int | None
    decoys: dict[Steering, FittedDecoy] = field(default_factory=dict)
    best: Tube | None = None
    gap: float = math.inf
    words: str = ""


class TubeProver:
    def __init__(self, model: Model, scheduler: Scheduler, hints: Sequence[Run]) -> None:
        if len(model.states) > MAX_STATES:
            raise NoProof(f"it takes models of up to {MAX_STATES} states")
        self.model, self._scheduler, self._plant = model, scheduler, SampledPlant(model)
        self._tree, self._decoys = secret_regions(self._plant.sets), decoy_regions(self._plant.sets)
        self._is_finite = model.horizon is not None and model.horizon <= _LONGEST_HORIZON
        self._parts = {region: self._part(region, hints) for _, region in leaves(self._tree) if region is not None}
        if not (self._parts and self._decoys):
            raise NoProof("it needs both secret and decoy starts")

    def _part(self, region: StartRegion, hints: Sequence[Run]) -> _Part:
        steps = _SIMULATED if self.model.horizon is None else min(self.model.horizon, _SIMULATED)
        with np.errstate(all="ignore"):
            runs = SecretRuns(self._plant, region, steps, hints)
            return _Part(runs, None if self._is_finite else self._period(runs))

    def _period(self, runs: SecretRuns) -> int:
        """Long enough for most runs to forget where in a box they began. Modes that never fade are left out."""
        model, rng = self.model, np.random.default_rng(0)
        points = runs.reached[:, rng.integers(runs.reached.shape[1], size=64)]
        step = Evaluator(model.dynamics, model.state_names + model.input_names)
        slopes = step.slopes(np.vstack([points, self._plant.sampler.points(rng, 64)]))[:, :, : len(points)]
        decay = np.abs(1 - np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))))
        return int(np.clip(_SETTLING / np.median(np.where(decay > 1e-9, decay, 1).min(axis=1)), *_PERIODS))

    def certificates(self, target: Target) -> Iterator[tuple[Certificate, str]]:
        """At ever smaller deltas, with how each works. The checker has not yet seen them."""
        goal, parts = real(target.goal), self._parts.values()
        if target.fixed:
            if goal > 0 and all(self._prove(part, goal) for part in parts):
                yield self._certificate(fraction(target.goal))
            return
        gap = max(self._decoy(part, Steering.NONE, goal or 1.0).gap for part in parts)
        limit = math.inf if target.limit is None else real(target.limit)
        for delta in (max(factor * gap, goal) for factor in _FREE_FACTORS):
            if 0 < delta < limit:
                if not all(self._prove(part, delta) for part in parts):
                    return
                proved = decimal(1.001 * max(part.gap for part in parts) + 1e-300, 4, math.ceil)
                yield self._certificate(fraction(proved))
                limit = real(proved)

    def _prove(self, part: _Part, delta: float) -> bool:
        for steering, words in _DECOYS.items():
            if part.gap > delta:
                attempt = Attempt(
                    f"opacity by a tube under {words}",
                    (part, steering, delta),
                    partial(self._try, part, steering, delta),
                )
                for part.best, part.gap in self._scheduler.turn(attempt):
                    part.words = words
        return part.gap <= delta

    def _try(self, part: _Part, steering: Steering, delta: float) -> Iterator[tuple[Tube, float]]:
        decoy = self._decoy(part, steering, delta)
        if not decoy.gap < delta:
            raise NoProof(f"in simulation, the best such decoy has a gap of {decoy.gap:.4g}")
        tried = [other.gap for kind, other in part.decoys.items() if kind < steering and other.gap < delta]
        if not decoy.gap < _WORTH_STEERING * min(tried, default=math.inf):
            raise NoProof("in simulation, it gains little on a plainer decoy")
        steps = part.period or self.model.horizon or 0
        tube = Tube(decoy.start, decoy.steering, part.runs.coordinates.forms, b"", _ORDER, steps, part.period)
        with np.errstate(all="ignore"):
            found = with_cuts(self.model, tube, delta)
        yield found

    def _decoy(self, part: _Part, steering: Steering, delta: float) -> FittedDecoy:
        if steering not in part.decoys:
            found, failure = [], NoProof("no decoy was found")
            with np.errstate(all="ignore"):
                units, centre = self._plant.sets.unit_array(self._plant.sets.states), part.runs.region.centre
                regions = sorted(self._decoys, key=lambda region: float(np.abs((region.centre - centre) / units).sum()))
                for region in regions[:_NEAREST_REGIONS]:
                    try:
                        found.append(DecoyFit(part.runs, region, steering, delta).best())
                    except NoProof as error:
                        failure = error
            if not found:
                raise failure
            part.decoys[steering] = min(found, key=lambda decoy: decoy.gap)
        return part.decoys[steering]

    def _certificate(self, delta: Fraction) -> tuple[Certificate, str]:
        argument = Tubes(graft(self._tree, lambda region: None if region is None else self._parts[region].best))
        decoys = " or ".join(dict.fromkeys(part.words for part in self._parts.values()))
        return certify(
            self.model, argument, delta
        ), f"a tube that holds the run and its decoy at each step, under {decoys}"
