"""The strategies worth a proof for one piece of the secret starts, each with what it does in simulation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from certify.checker.bounds.argument import Contraction, Feedback, error
from certify.checker.bounds.motion import motion
from certify.failures import NoProof
from certify.methods.bounds.exploring import Cloud, MotionSimulator, Starts, explore
from certify.polynomials.numeric import Array, decimal, real
from certify.sets.regions import StartRegion
from certify.strategies.plans import Values
from certify.strategies.plant import SampledPlant
from certify.strategies.starts import start_maps
from certify.strategies.tuning import DecoyKind, TunedStrategy, Tuner
from opacity_model.expressions import Apply, walk
from opacity_model.floating.evaluation import Evaluator
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly

_STARTS = 3000
_LONG_REST = 2000  # Steps.
_START_MAPS, _RESTING_STARTS = 4, 24
_COMFORTABLE = 0.5  # A gap of this share of delta leaves a proof room enough, so tuning stops there.
_PROMISING, _TRIALS = 0.82, 4  # Above this share of delta, feedback is tuned afresh, up to so many times.
_SURPRISE = 1.2  # So it is if its gap is this many times the worst cost that tuning saw.
_STIFFENINGS = (8, 4, 2)  # Factors on the feedback of a plant that jumps. The first that does not widen the gap serves.
_WORTH_IT = 0.95  # A tuned strategy must bring the gap down to this share, since a plain one is easier to prove.


@dataclass(frozen=True, eq=False)
class Candidate:
    plan: TunedStrategy
    simulator: MotionSimulator
    cloud: Cloud
    """Of the pair."""
    gap: float
    stays: bool
    """Whether the decoy keeps to X."""

    @property
    def cost(self) -> float:
        return self.gap if self.stays else math.inf


class Candidates:
    def __init__(self, plant: SampledPlant, secret: StartRegion, decoys: Sequence[StartRegion]) -> None:
        self.plant, self.secret, self.decoys = plant, secret, decoys
        self.hints: Sequence[Run] = ()
        self._found: dict[DecoyKind, tuple[float, Candidate | None]] = {}
        self._plain: list[tuple[StartRegion, TunedStrategy, Candidate | None]] | None = None

    @cached_property
    def starts(self) -> Starts:
        """Secret starts, most often on the edge, each with a place between it and its decoy."""
        rng, points = np.random.default_rng(0), self.secret.points
        if not points.size:
            raise NoProof("no secret start was found")
        low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        corners = low + (high - low) * np.clip(rng.uniform(-1.5, 2.5, (len(points), _STARTS)), 0, 1)
        points = np.hstack([corners[:, self.secret.contains(corners)], points])
        starts = points[:, rng.permutation(max(_STARTS, points.shape[1]))[:_STARTS] % points.shape[1]]
        return Starts(np.vstack([starts, np.clip(rng.uniform(-0.5, 1.5, _STARTS), 0, 1)]))

    def simulate(
        self, start: Values, decoy: Contraction | Feedback, clock: Fraction | None
    ) -> tuple[MotionSimulator, Cloud]:
        simulator = MotionSimulator(self.plant, motion(self.plant.model, start, decoy, clock))
        if (cloud := explore(simulator, self.starts)) is None:
            raise NoProof("in simulation the runs have no bound")
        return simulator, cloud

    @cached_property
    def _runs(self) -> Cloud:
        """Of the secret runs alone."""
        return self.simulate(self.plant.sets.x, Feedback(self.plant.sets.u, {}), None)[1]

    @cached_property
    def _seen(self) -> Array:
        """Their outputs."""
        return Evaluator(list(self.plant.model.outputs.values()), self.plant.states)(self._runs.points)

    def _tried(self, plan: TunedStrategy) -> Candidate | None:
        try:
            simulator, cloud = self.simulate(plan.start, plan.feedback, None)
        except NoProof:
            return None
        gap = float(np.nan_to_num(simulator.gap(cloud.points), nan=np.inf).max())
        return Candidate(plan, simulator, cloud, gap, bool(simulator.known(cloud.points).all()))

    def _copying(self) -> list[tuple[StartRegion, TunedStrategy, Candidate | None]]:
        """The start maps that move a start least, under the same input, the best first."""
        if self._plain is None:
            maps = [(decoy, start) for decoy in self.decoys for start in start_maps(self.secret, decoy)]
            plans = [
                (decoy, TunedStrategy(start, Feedback(self.plant.sets.u, {}))) for decoy, start in maps[:_START_MAPS]
            ]
            tried = [(decoy, plan, self._tried(plan)) for decoy, plan in plans]
            self._plain = sorted(tried, key=lambda entry: math.inf if entry[2] is None else entry[2].gap)
        if not self._plain:
            raise NoProof("no affine start map was found")
        return self._plain

    def best(self, kind: DecoyKind, delta: float) -> Candidate:
        """Of its kind. Raises `NoProof` unless it keeps the decoy within delta and X in simulation."""
        # With nothing public, one decoy would have to be within delta of both ends of each output's range.
        if kind is DecoyKind.RESTING and not self.plant.model.public and np.ptp(self._seen, axis=1).max() > 2 * delta:
            raise NoProof("in simulation, an output ranges over more than twice delta")
        found = self._of_kind(kind, delta)
        if found is None or not found.stays:
            raise NoProof("in simulation, no such decoy kept to X")
        if not found.gap < delta:
            raise NoProof(f"in simulation, the best such decoy has a gap of {found.gap:.4g}")
        return found

    def least_gap(self, goal: float) -> float:
        found = [self._of_kind(kind, goal) for kind in DecoyKind]
        if (gap := min((one.cost for one in found if one is not None), default=math.inf)) == math.inf:
            raise NoProof("in simulation, no decoy kept to X")
        return gap

    def _of_kind(self, kind: DecoyKind, delta: float) -> Candidate | None:
        """Tuning stops at a comfortable gap, so it is done again only for a much smaller delta."""
        if kind not in self._found or delta < self._found[kind][0] / 2:
            self._found[kind] = delta, self._tuned(kind, delta)
        return self._found[kind][1]

    def _tuned(self, kind: DecoyKind, delta: float) -> Candidate | None:
        decoy, plan, best = self._copying()[0]
        if kind is DecoyKind.STEERING:
            best = self._of_kind(DecoyKind.COPYING, delta)
            plan = plan if best is None else best.plan
        if kind is DecoyKind.COPYING and best is not None and best.cost <= _COMFORTABLE * delta:
            return best
        runs = self._runs
        if kind is DecoyKind.RESTING:
            return self._resting(decoy, plan, runs, delta)
        tuner = Tuner(self.plant, self.secret, decoy, plan.start, runs.points, runs.steps, kind)
        steers = kind is DecoyKind.STEERING
        rivals: list[Candidate] = []
        for trial in range(_TRIALS):
            tuned = tuner.tune(delta, _COMFORTABLE, self.hints, trial)
            rivals += filter(None, [None if tuned is None else self._tried(tuned)])
            if tuned is None or not steers:
                break
            # A gap above all that the adversary saw shows a weakness that the tuning was blind to.
            expected = max(_COMFORTABLE, _SURPRISE * tuner.worst)
            if any(rival.cost < min(_PROMISING, expected) * delta for rival in rivals):
                break
        rival = min(rivals, key=lambda one: (one.cost, one.gap), default=None)
        if rival is not None and steers and self._jumps:
            rival = self._stiffest(rival, delta)
        if rival is None or best is None:
            return rival or best
        # Feedback may also be what keeps the decoy clear of the edge of X, so it needs no gain in the gap.
        return rival if rival.cost < (1.05 if steers else _WORTH_IT) * best.cost else best

    @cached_property
    def _jumps(self) -> bool:
        return any(isinstance(node, Apply) and node.op == "if" for node in walk(self.plant.model.dynamics))

    def _stiffest(self, gentle: Candidate, delta: float) -> Candidate:
        """However fine the boxes, those on a jump mix its branches. To a proof that is a disturbance to be held off."""
        bearable = max(1.05 * gentle.cost, _COMFORTABLE * delta)
        stiffer = (self._tried(gentle.plan.stiffened(factor)) for factor in _STIFFENINGS)
        return next((one for one in stiffer if one and one.cost < bearable), gentle)

    def _resting(self, decoy: StartRegion, plan: TunedStrategy, runs: Cloud, delta: float) -> Candidate | None:
        """One decoy for all secret runs, whose outputs should sit in the middle of theirs."""
        plant, names = self.plant, self.plant.model.state_names
        outputs, seen = list(plant.model.outputs.values()), self._seen
        middle, start = (seen.min(axis=1) + seen.max(axis=1)) / 2, plan.start
        if points := list(decoy.exact_points(_RESTING_STARTS)):
            places = np.array([[real(point[name]) for point in points] for name in names])
            held = np.repeat((plant.input_low + plant.input_high)[:, None] / 2, len(points), axis=1)
            moves = Evaluator(plant.model.dynamics, [*names, *plant.inputs])(np.vstack([places, held])) - places
            restless = np.abs(moves[plant.rows]) / np.maximum(np.ptp(runs.points, axis=1, keepdims=True), 1e-300)
            off_centre = np.abs(Evaluator(outputs, names)(places) - middle[:, None]).max(axis=0) / delta
            nearest = points[int((off_centre + restless.max(axis=0) / runs.rate).argmin())]
            start = {
                name: Poly.var(name) if name in plant.model.public else Poly.const(nearest[name]) for name in names
            }
        found = Tuner(plant, self.secret, decoy, start, runs.points, runs.steps, DecoyKind.RESTING).tune(
            delta, _COMFORTABLE, self.hints
        )
        tuned = found or TunedStrategy(start, Feedback(plant.sets.u, dict.fromkeys(plant.states, Fraction(0))))
        copied = {name for name, value in tuned.feedback.policy.items() if value.degree > 0}

        def holding(start: Values, level: Array) -> Candidate | None:
            held = zip(plant.inputs, level.tolist(), strict=True)
            policy = {name: Poly.var(name) if name in copied else Poly.const(decimal(u, 12)) for name, u in held}
            return self._tried(TunedStrategy(start, replace(tuned.feedback, policy=policy)))

        # An integrator rests only under one input, most often an end of its range or 0, which no search hits exactly.
        best = self._tried(tuned)
        for level in (np.clip(0, plant.input_low, plant.input_high), plant.input_low, plant.input_high):
            best = best if best and best.stays else holding(tuned.start, level)
        if best is None or not best.cost < 2 * delta:
            return best
        # A decoy that never moves is the easiest to bound, so one that starts at rest wins unless it is clearly worse.
        plain = holding(start, (plant.input_low + plant.input_high) / 2)
        still = (self._settled(one) for one in (plain, best) if one and one.cost < 1.05 * best.cost)
        return next((one for one in still if one and one.cost < 1.05 * best.cost), best)

    def _settled(self, resting: Candidate) -> Candidate | None:
        """The same decoy started where it comes to rest, if that is a decoy start, so that it never swings."""
        simulator, plan, start = resting.simulator, resting.plan, dict(resting.plan.start)
        inputs = self.plant.sampler.points(np.random.default_rng(0), 1)[None]
        path = simulator.run(resting.cloud.points[:, -1:], np.repeat(inputs, _LONG_REST, axis=0))[0]
        for name in self.plant.states:
            if error(name) in simulator.names:
                start[name] = Poly.const(decimal(path[-1, simulator.names.index(error(name)), 0], 4))
        return self._tried(TunedStrategy(start, plan.feedback)) if self.secret.maps_to_decoys(start) else None
