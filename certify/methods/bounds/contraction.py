"""Opacity under the same input: a reach set that holds all the runs in between, and a contraction metric on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from itertools import islice

import numpy as np

from certify.checker.bounds.argument import CLOCK, Contraction, Polynomials, error
from certify.checker.bounds.motion import expression, shared, sources
from certify.checker.bounds.slopes import minus
from certify.failures import NoProof
from certify.methods.bounds.candidates import Candidate, Candidates
from certify.methods.bounds.cuts import Broken
from certify.methods.bounds.exploring import Cloud, MotionSimulator
from certify.methods.bounds.invariants import Invariant, beyond, kept_box, padded, widened
from certify.methods.bounds.levels import with_least_level
from certify.methods.bounds.metrics import Errors, Shape, fit_metric
from certify.methods.bounds.proofs import PieceProver, Proved
from certify.polynomials.numeric import Array
from opacity_model.expressions import Var, mentioned
from opacity_model.floating.evaluation import Evaluator

# How far a reach set may stray from the simulated runs, as a share of their width. A loose one is the easiest to
# prove, and a tight one asks least of the metric.
_SLACKS = (0.4, 0.2, 0.08)
_REFITS = 3
_AT_EDGE = 0.1  # Runs this near the edge of X, as a share of their width, make the signs of the errors worth proving.


@dataclass
class Contractions:
    """The attempts for one start map and clock, which share their reach sets."""

    piece: PieceProver
    candidates: Candidates
    candidate: Candidate
    timed: bool
    _reach: dict[object, Invariant | None] = field(default_factory=dict)
    _simulated: tuple[MotionSimulator, Cloud, dict[str, int]] | None = None

    @property
    def _clock(self) -> Fraction | None:
        """It fades as the slowest mode does."""
        return 1 - Fraction(f"{self.candidate.cloud.rate:.2g}") if self.timed else None

    def prove(self, shape: Shape, delta: Fraction) -> Proved:
        simulator, cloud, signs = self._simulate()
        errors, start = self._errors(), self.candidate.plan.start
        fit_metric(padded(simulator, cloud, 0), errors, shape, float(delta), "cloud")
        failure = NoProof("no reach set was found")
        # A metric that ignores the state is only a first try, and is not worth a tight reach set.
        for key, make in islice(self._reach_sets(simulator, cloud), None if shape.degree and shape.in_states else 2):
            for _ in range(_REFITS):
                try:
                    if key not in self._reach:
                        self._reach[key] = make()
                    if (reach := self._reach[key]) is None:
                        break
                    # A metric takes longest to fit, so the reach set is proved first, once there is hope for one.
                    fit_metric(reach, errors, shape, float(delta), "trial")
                    self.piece.prove_invariant(start, Contraction(Polynomials(), signs), self._clock, reach)
                    metric = fit_metric(reach, errors, shape, float(delta))
                    words = f"a contraction metric of degree {shape.degree} on a reach set"
                    return self.piece.prove(start, Contraction(metric, signs), self._clock, reach, delta, words)
                except Broken as broken:
                    failure = broken
                    if not broken.claim.startswith("metric"):
                        self._reach.pop(key, None)
                except NoProof as other:
                    failure = other
                    self._reach.setdefault(key, None)
                    break
        raise failure

    def _simulate(self) -> tuple[MotionSimulator, Cloud, dict[str, int]]:
        if self._simulated is None:
            signs = self._signs()
            decoy = Contraction(Polynomials(), signs)
            simulator, cloud = self.candidates.simulate(self.candidate.plan.start, decoy, self._clock)
            self._simulated = simulator, cloud, signs
        simulator, cloud, _ = self._simulated
        if not simulator.holds(simulator.motion.always.values(), cloud.points).all():
            raise NoProof("runs can leave X, and the errors keep no sign that would spare the decoy")
        return self._simulated

    def _reach_sets(self, simulator: MotionSimulator, cloud: Cloud) -> Iterator[tuple[object, Callable[[], Invariant]]]:
        """The plainest first. Those that ignore the clock take far fewer boxes."""
        every, first = range(len(simulator.names)), padded(simulator, cloud, 0)
        yield "box", partial(kept_box, first, every)
        states = [k for k, name in enumerate(simulator.names) if name != CLOCK]
        choices = [(states, slack) for slack in _SLACKS] + [(list(every), slack) for slack in _SLACKS[1:] if self.timed]

        def make(rows: list[int], slack: float) -> Invariant:
            box = widened(first, every, slack)[0]
            return with_least_level(box, rows, None if slack == _SLACKS[0] else beyond(box, rows, slack))

        for rows, slack in choices:
            yield (len(rows), slack), partial(make, rows, slack)

    def _pair_errors(self, names: list[str]) -> Array:
        pair = self.candidate
        return pair.cloud.points[[pair.simulator.names.index(error(name)) for name in names]]

    def _errors(self) -> Errors:
        model, plan = self.piece.plant.model, self.candidate.plan
        same = shared(model, plan.start, plan.feedback)
        names = [name for name in sources(model, mentioned(list(model.outputs.values()))) if name not in same]
        sizes = np.abs(self._pair_errors(names)).max(axis=1, initial=0)
        widths = np.ptp(self.candidate.cloud.points[[self.piece.plant.states.index(name) for name in names]], axis=1)
        states = {name: Var(name) for name in model.state_names}
        first = Evaluator([minus(expression(plan.start[name], states), Var(name)) for name in names], model.state_names)
        return Errors(names, np.maximum(sizes, 1e-4 * widths + 1e-100), first)

    def _signs(self) -> dict[str, int]:
        """The signs that the errors keep in simulation, as far as runs come near an edge of X where they would help."""
        plant, pair = self.piece.plant, self.candidate
        apart = [name for name in plant.states if error(name) in pair.simulator.names]
        errors = self._pair_errors(apart)
        signs = {
            name: sign
            for name, row in zip(apart, errors, strict=True)
            for sign in (1, -1)
            if (sign * row >= -1e-9 * np.abs(row).max()).all()
        }
        low, high = (end[: len(plant.states)] for end in pair.cloud.hull)
        room = {1: low - plant.state_low, -1: plant.state_high - high}
        rng = np.random.default_rng(0)
        points = pair.cloud.points[:, ::8]
        slopes = pair.simulator.slopes(points, plant.sampler.points(rng, points.shape[1]))
        kept: dict[str, int] = {}
        for k, name in enumerate(plant.states):
            feeding = [source for source in sources(plant.model, [name]) if source in apart]
            if name in signs and room[signs[name]][k] < _AT_EDGE * (high - low)[k] and signs.keys() >= set(feeding):
                rows, wanted = [plant.states.index(source) for source in feeding], np.array([signs[v] for v in feeding])
                signed = slopes[:, rows][:, :, rows] * np.outer(wanted, wanted)
                if ((signed > 0).all(axis=0) | (signed == 0).all(axis=0)).all():
                    kept |= {source: signs[source] for source in feeding}
        return kept
