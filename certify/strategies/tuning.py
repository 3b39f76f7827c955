"""Tuning a start map and a saturating feedback against the worst secret runs that can be found for them.

Each round the cross-entropy method improves the strategy on a few hard runs, and then an adversary varies those runs
and the falsifier's to find harder ones. The best strategy so far is kept, so tuning never makes things worse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from fractions import Fraction

import numpy as np
from flint import fmpq

from certify.checker.bounds.argument import Feedback
from certify.checker.bounds.motion import expression, saturated
from certify.checker.bounds.slopes import ZERO, minus, plus, times
from certify.checker.certificate import hat
from certify.polynomials.numeric import Array, atoms_of, decimal, real
from certify.sets.regions import StartRegion
from certify.strategies.inputs import held
from certify.strategies.pairs import PairSimulator, PairStep, depth, extreme
from certify.strategies.plans import Values
from certify.strategies.plant import SampledPlant
from opacity_model.conditions import Condition, conjuncts
from opacity_model.expressions import Apply, Const, Expr, Var, mentioned
from opacity_model.floating.evaluation import Evaluator
from opacity_model.resumable import checkpoint
from opacity_model.runs import Run
from opacity_model.trees import sides_of, substitute
from opacity_model.trusted.polynomials import Poly

_CANDIDATES, _ELITE, _HARD, _CHALLENGERS = 32, 7, 16, 192
_ROUNDS = 24
_STEPS = 120, 400  # The fewest and the most in a run.
_CONFIRMATIONS = 3  # Rounds in a row in which the adversary must fail, before a strategy counts as good enough.
_PATIENCE = 7  # Rounds with no gain, after which tuning stops.
# How far inside X the decoy should stay, as a share of how far the secret runs range, and what it costs in deltas to
# be on the edge instead. A little room is a must, and more makes the barrier easier to fit.
_ROOMS = ((0.004, 1.0), (0.05, 0.3))
_HOPELESS = 200  # Deltas.
_GAIN_PRICE = 0.04  # In deltas, for the square of a gain. A gentle policy is easier to prove things of.
_START_STEP = 0.25  # The first spread of the start map, as a share of the decoys' range.
_INSET = fmpq(1, 10**6)  # Of a range, to clear a strict bound.


@dataclass(frozen=True)
class TunedStrategy:
    start: Values
    feedback: Feedback

    def stiffened(self, factor: int) -> TunedStrategy:
        """With each correction of the input multiplied. It holds the decoy in about the same place, but harder."""
        policy = {u: Poly.var(u) + (value - Poly.var(u)) * factor for u, value in self.feedback.policy.items()}
        return TunedStrategy(self.start, Feedback(policy, self.feedback.ratios))


class DecoyKind(Enum):
    """What is tuned besides the start map, in words."""

    COPYING = "the same input"
    STEERING = "tuned feedback"
    RESTING = "a constant input"


class Tuner:
    """`start` takes the secret piece into the decoy piece.

    `reached` holds states of the secret runs as [state, point], and `steps` is about how long they took to get there.
    """

    def __init__(
        self,
        plant: SampledPlant,
        secret: StartRegion,
        decoy: StartRegion,
        start: Values,
        reached: Array,
        steps: int,
        kind: DecoyKind,
    ) -> None:
        self.plant, self.secret, self.decoy, self.start = plant, secret, decoy, start
        self._ratio = 0 if kind is DecoyKind.RESTING else 1  # The decoy follows this multiple of the secret run.
        model, low, high = plant.model, reached.min(axis=1), reached.max(axis=1)
        self._reached, self._centre, self._steps = reached, (low + high) / 2, int(np.clip(steps, *_STEPS))
        self._widths = np.where(high > low, high - low, 1)
        linked = [plant.sets.base(*(atom.poly for atom in atoms_of(part))) for part in decoy.piece]
        pinned = {name for name, (low, high) in decoy.hull.items() if low is not None and low == high}
        tied = {name for names in linked if len(names - pinned) > 1 for name in names}
        self._free = {
            name: (a, b, *decoy.ranges[name])
            for name, (a, b) in ((name, secret.hull[name]) for name in plant.states)
            if name in decoy.ranges
            and name not in tied
            and name not in model.public
            and a is not None
            and b is not None
        }
        """The states whose start map is tuned, with the ends of their secret range and of their decoys'."""
        fixed = {*model.public, *mentioned(sides_of([model.input_condition]))}
        wide = zip(plant.inputs, plant.input_high > plant.input_low, strict=True)
        self._steered = [
            name for name, varies in wide if varies and kind is not DecoyKind.COPYING and name not in fixed
        ]
        states = {name: Var(name) for name in model.state_names}
        self._base = Evaluator([expression(start[name], states) for name in plant.states], model.state_names)
        # A row for each input: its offset, its weight on u, and then its gains on the errors and on the states.
        self._row = 2 + 2 * len(plant.states) if self._ratio else 1

    def _first(self) -> tuple[Array, Array]:
        """The unknowns of the plain strategy, and how far to look from them."""
        shares = []
        for name, (a, b, c, d) in self._free.items():
            points = np.repeat(self.secret.points[:, :1], 2, axis=1)
            points[self.plant.model.state_names.index(name)] = real(a), real(b)
            ends = (self._base(points)[self.plant.states.index(name)] - real(c)) / real(d - c)
            shares += list(ends) if self._ratio else [0.5, 0.5]
        row = [0.1, 0.1, *[0.5] * len(self._widths), *[0.1] * len(self._widths)] if self._ratio else [0.1 * 3]
        spread = np.tile(row, len(self._steered))
        return np.r_[shares, 0 * spread], np.r_[np.full(len(shares), _START_STEP), spread]

    def _shares(self, unknowns: Array) -> Array:
        """Where in the decoys' range each end of the secret range goes, as [state, end, lane]."""
        shares = np.clip(unknowns[: 2 * len(self._free)], 0, 1).reshape(len(self._free), 2, unknowns.shape[1])
        return shares if self._ratio else shares[:, [0, 0]]

    def _decoys(self, unknowns: Array, starts: Array) -> Array:
        decoys = self._base(starts)
        for (name, ends), (first, last) in zip(self._free.items(), self._shares(unknowns), strict=True):
            (a, b, c, d), k = map(real, ends), self.plant.states.index(name)
            along = (starts[self.plant.rows[k]] - a) / (b - a or 1)
            decoys[k] = c + (d - c) * (first + (last - first) * along)
        return decoys

    def _terms(self, name: str) -> tuple[Poly, list[Poly]]:
        """The plain policy for an input, and what each of its unknowns multiplies."""
        k = self.plant.inputs.index(name)
        low, high = decimal(self.plant.input_low[k], 12), decimal(self.plant.input_high[k], 12)
        middle, width = (low + high) / 2, high - low
        terms = [Poly.const(width), Poly.var(name) - middle]
        for state, size in zip(self.plant.states, self._error_sizes, strict=True):
            terms.append((Poly.var(hat(state)) - Poly.var(state)) * (width / decimal(size, 2)))
        for state, size, centre in zip(self.plant.states, self._widths, self._centre, strict=True):
            terms.append((Poly.var(state) - decimal(centre, 4)) * (width / decimal(size, 2)))
        return terms[1] * self._ratio + middle, terms[: self._row]

    def _simulator(self, delta: float) -> PairSimulator:
        """Its costs are the gap in deltas, and the price of coming near the edge of X."""
        plant, model = self.plant, self.plant.model
        known: dict[str, Expr] = {name: Var(name) for name in (*plant.states, *map(hat, plant.states), *plant.inputs)}
        answers: dict[str, Expr] = {}
        gains: list[str] = []
        for entry in (entry for entry in model.inputs if entry.name in self._steered):
            plain, terms = self._terms(entry.name)
            own = {f"@gain {entry.name} {k}": expression(term, known) for k, term in enumerate(terms)}
            gains += own
            parts = [times(Var(gain), term) for gain, term in own.items()]
            answers[entry.name] = saturated(plus(expression(plain, known), *parts), entry)
        step, prices = PairStep(model, plant.states, answers), []
        for part, unit in self._edges():
            (secret,), (decoy,) = (substitute([depth(part)], x) for x in (step.secret_next, step.decoy_next))
            # A secret run that jumps the edge stands for one that lands on it.
            inside = minus(decoy, Apply("min", (secret, ZERO)))
            for room, price in _ROOMS:
                prices.append(minus(Const(Fraction(price)), times(Const(Fraction(price / (room * unit))), inside)))
        costs = [times(Const(Fraction(1 / delta)), step.gap), extreme("max", prices)]
        # A run ends too once it costs a great deal, before its decoy overflows and hides which strategy did better.
        return PairSimulator(step, costs, minus(Const(Fraction(_HOPELESS)), extreme("max", costs)), gains)

    def _edges(self) -> list[tuple[Condition, float]]:
        """The parts of X that a decoy could break, each with how much its depth varies along the secret runs."""
        edges = []
        for part in conjuncts(self.plant.model.state_set):
            depths = Evaluator([depth(part)], self.plant.states)(self._reached)
            if self._steered and not self.plant.keeps(part):
                edges.append((part, float(np.ptp(depths)) or float(np.abs(depths).max()) or 1.0))
        return edges

    def _costs(self, unknowns: Array, starts: Array, signals: Array) -> Array:
        """For a strategy, a start and a signal in each lane."""
        decoys, gains = self._decoys(unknowns, starts), unknowns[2 * len(self._free) :]
        worst = self._pairs.run(starts[self.plant.rows], decoys, signals, gains).worst
        return np.nan_to_num(worst.sum(axis=0), nan=1e9, posinf=1e9)

    def tune(self, delta: float, enough: float, hints: Sequence[Run], trial: int = 0) -> TunedStrategy | None:
        """Stops at a cost of `enough` deltas. Each `trial` has its own luck. None if there is nothing to tune."""
        rng, (best, spread) = np.random.default_rng(trial), self._first()
        if not len(best):
            return None
        points = self.secret.points
        shares = np.abs(self._decoys(best[:, None], points) - points[self.plant.rows]).max(axis=1) / self._widths
        varies = np.ptp(self._reached, axis=1) > 0
        self._error_sizes = self._widths * np.clip(shares.max(where=varies, initial=0), 0.03, 1)
        self._pairs = self._simulator(delta)
        starts, signals = self._challengers(rng, best, *self._hinted(hints), 3 * _CHALLENGERS)
        root: Array = np.diag(spread)
        mean, idle, good = best, 0, 0
        for _ in range(_ROUNDS):
            checkpoint()
            trials = mean[:, None] + root @ rng.normal(size=(len(mean), _CANDIDATES))
            trials[:, 0], trials[:, 1] = best, mean
            trials[: 2 * len(self._free)] = np.clip(trials[: 2 * len(self._free)], 0, 1)
            lanes = np.repeat(trials, starts.shape[1], axis=1)
            costs = self._costs(lanes, np.tile(starts, _CANDIDATES), np.tile(signals, _CANDIDATES))
            costs = costs.reshape(_CANDIDATES, -1)
            scores = costs.max(axis=1) + 0.03 * costs.mean(axis=1)
            scores += _GAIN_PRICE * enough * (trials[2 * len(self._free) :] ** 2).sum(axis=0)
            elite = trials[:, np.argsort(scores)[:_ELITE]]
            idle = 0 if scores.min() < 0.995 * scores[0] else idle + 1
            best, record = elite[:, 0], costs[np.argmin(scores)].max()
            steps = elite - mean[:, None]
            covariance = 0.55 * root @ root.T + 0.45 * steps @ steps.T / _ELITE + 1e-6 * np.diag(spread**2)
            mean, root = elite.mean(axis=1), np.linalg.cholesky(covariance).astype(float)
            starts, signals = self._challengers(rng, best, starts, signals, _CHALLENGERS)
            good = good + 1 if max(record, self.worst) <= enough else 0
            if idle >= _PATIENCE or good == _CONFIRMATIONS:
                break
        return self._strategy(best)

    def _hinted(self, hints: Sequence[Run]) -> tuple[Array, Array]:
        """The falsifier's secret runs that start in this piece, with their last inputs held."""
        own = [run for run in hints if run.inputs and self.secret.starts(run)]
        starts = np.array([run.start for run in own], dtype=float).reshape(len(own), len(self.plant.model.states)).T
        signals = np.zeros((self._steps, len(self.plant.inputs), len(own)))
        for k, run in enumerate(own):
            signals[:, :, k] = held(run, self._steps)
        return starts, signals

    def _challengers(
        self, rng: np.random.Generator, unknowns: Array, starts: Array, signals: Array, count: int
    ) -> tuple[Array, Array]:
        """The hard runs so far, of which the oldest give way to the worst among fresh runs and variations."""
        points, known = self.secret.points, starts.shape[1]
        new_starts = points[:, (points.shape[1] * rng.random(count) ** 3).astype(int)]
        new_signals = self.plant.sampler.signals(rng, self._steps, count)
        if known:
            parents, times_ = (known * rng.random(count) ** 2).astype(int), np.arange(self._steps)[:, None]
            first, length = self._steps ** rng.random((2, count)) - 1
            varied = np.arange(count) % 4 > 0
            kept = varied & ~((times_ >= first) & (times_ <= first + length))
            new_signals = np.where(kept[:, None], signals[:, :, parents], new_signals)
            new_starts = np.where(varied & (rng.random(count) < 0.6), starts[:, parents], new_starts)
        every = np.hstack([starts, new_starts]), np.dstack([signals, new_signals])
        costs = self._costs(np.repeat(unknowns[:, None], known + count, axis=1), *every)
        self.worst = float(costs.max())
        """In deltas, the highest cost that the adversary found for the latest strategy."""
        order = np.argsort(-costs, kind="stable")
        # The worst few, the worst from each of several starts, and then those that beat earlier strategies.
        apart = order[np.sort(np.unique(every[0][:, order], axis=1, return_index=True)[1])]
        chosen = list(dict.fromkeys([*order[:2], *apart[:4], *order[order < known], *apart, *order]))[:_HARD]
        return every[0][:, chosen], every[1][:, :, chosen]

    def _strategy(self, unknowns: Array) -> TunedStrategy | None:
        policy = {name: Poly.var(name) for name in self.plant.inputs}
        for name, gains in zip(self._steered, unknowns[2 * len(self._free) :].reshape(-1, self._row), strict=True):
            plain, terms = self._terms(name)
            policy[name] = Poly.sum(
                [plain, *(term * fmpq(round(1000 * g), 1000) for term, g in zip(terms, gains, strict=True))]
            )
        ratios = {} if self._ratio else dict.fromkeys(self.plant.states, Fraction(0))
        for inset in (fmpq(0), _INSET):
            start = dict(self.start)
            for (name, (a, b, c, d)), shares in zip(self._free.items(), self._shares(unknowns[:, None]), strict=True):
                first, last = (
                    c + (d - c) * min(max(fmpq(round(1000 * s), 1000), inset), 1 - inset) for s in shares[:, 0]
                )
                slope = (last - first) / (b - a) if b > a else fmpq(0)
                start[name] = (Poly.var(name) - a) * slope + first
            if self.secret.maps_to_decoys(start):
                return TunedStrategy(start, Feedback(policy, ratios))
        return None
