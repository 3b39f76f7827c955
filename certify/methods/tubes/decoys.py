"""A decoy fitted to simulated secret runs by a sequence of linear programs, each on the slopes at the last solution.

Its start and its inputs are affine, in variables that are scaled to [-1, 1]. So a row of unknowns whose sizes sum to at
most 1 keeps its start in the decoys' box, or its input in U with no saturation, which a tube would bound poorly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from flint import fmpq

from certify.checker.bounds.motion import expression, saturated
from certify.checker.bounds.slopes import minus, plus, times
from certify.checker.certificate import hat
from certify.checker.tubes.argument import Bounded
from certify.failures import NoProof
from certify.methods.tubes.coordinates import coordinates_of, rows_of
from certify.polynomials.numeric import Array, decimal
from certify.sets.regions import StartRegion
from certify.strategies.inputs import held
from certify.strategies.pairs import PairSimulator, PairStep, depth
from certify.strategies.plans import Values
from certify.strategies.plant import SampledPlant
from opacity_model.conditions import conjuncts
from opacity_model.expressions import Apply, Const, Expr, Var, mentioned
from opacity_model.floating.evaluation import Evaluator
from opacity_model.floating.programs import Indices, Program, Sum
from opacity_model.model import Variable
from opacity_model.resumable import checkpoint
from opacity_model.runs import Run
from opacity_model.trees import sides_of, substitute
from opacity_model.trusted.intervals import fraction, rational
from opacity_model.trusted.polynomials import Poly

_DRAWN, _HARD = 256, 16  # Secret runs that judge a decoy, and the worst of them that each round adds to the program.
_MOST_HARD = 40
_ROUNDS = 8
_ROWS = 250  # The costs nearest to the worst, which go into a program.
_NUDGE = 1e-4  # Of an unknown, for its slopes.
_INSET = 1e-5  # Of a row's size, to clear a strict side and the rounding to decimals.
_PLAIN = 0.01  # The price, in worst gaps, of an unknown's distance from copying. A plain decoy has the thinner tube.
_ROOM = 0.01  # Of a state's swing, that the decoy keeps from the edge of X unless the secret run is nearer still.
_EDGE_PRICE = 2.0  # In deltas, of using all of that room.
_WORTH_A_ROUND = 0.01  # The share of its merit that a program must promise to gain.
_NO_ERROR = 1e-12  # Of the largest state. An error below this is rounding.
_HOPELESS = 1e4  # A cost that stands for an overflow.
_FLOOR = 10.0  # Added to each cost, since the simulator reports none below 0.


class Steering(IntEnum):
    NONE = 0
    SCALED = 1
    """Each input is scaled and shifted."""
    FEEDBACK = 2
    """The errors in the states are fed back as well."""


@dataclass(frozen=True)
class FittedDecoy:
    start: Values
    steering: dict[str, Bounded]
    gap: float
    """The widest in simulation."""


class SecretRuns:
    """Runs from one piece of the secret starts. The falsifier's come first."""

    def __init__(self, plant: SampledPlant, region: StartRegion, steps: int, hints: Sequence[Run]) -> None:
        self.plant, self.region, self.coordinates = plant, region, coordinates_of(region)
        rng, own = np.random.default_rng(0), [run for run in hints if run.inputs and region.starts(run)]
        if not region.points.size:
            raise NoProof("no secret start was found")
        corners = rng.choice([-1.0, 1.0], (len(self.coordinates.scaled), _DRAWN))
        corners = self.coordinates.to_states @ np.vstack([np.ones(_DRAWN), corners])
        drawn = region.points[:, rng.integers(region.points.shape[1], size=_DRAWN)]
        self.starts = np.where(region.contains(corners) & (np.arange(_DRAWN) % 4 > 0), corners, drawn)
        self.signals = plant.sampler.signals(rng, steps + 1, _DRAWN)
        for k, run in enumerate(own[:_HARD]):
            self.starts[:, k], self.signals[:, :, k] = run.start, held(run, steps + 1)
        # The worst cost is taken in each window, so that the program sees the early peaks and the late ones apart.
        self.windows = [*pairwise(np.unique(np.r_[0, np.geomspace(1, steps + 1, 10).round().astype(int)]))]
        model = plant.model
        self.reached = self.simulate(PairSimulator(PairStep(model, model.state_names, {}), []), self.starts)[1]
        """States of the runs at the ends of the windows."""

    def simulate(
        self, simulator: PairSimulator, decoys: Array, which: Indices | slice = slice(None), gains: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The costs as [window, cost, lane], and the secret runs' and the decoys' states at the ends of the windows."""
        secret, signals = self.starts[:, which], self.signals[:, :, which]
        alive, costs, states = np.ones(secret.shape[1], bool), [], [(secret, decoys)]
        for first, last in self.windows:
            ends = simulator.run(secret, decoys, signals[first:last], gains)
            costs.append(np.where(alive, np.nan_to_num(ends.worst, nan=_HOPELESS).clip(max=_HOPELESS), 0) - _FLOOR)
            secret, decoys, alive = ends.secret, ends.decoy, alive & ends.alive
            states.append((secret[:, alive], decoys[:, alive]))
        checkpoint()
        return np.array(costs), np.hstack([x for x, _ in states]), np.hstack([x for _, x in states])


class DecoyFit:
    """The unknowns are a row for each coordinate of the decoy's start, and then one for each input that it steers."""

    def __init__(self, runs: SecretRuns, decoys: StartRegion, steering: Steering, delta: float) -> None:
        self._runs, self._decoys, self._delta, self._model = runs, decoys, delta, runs.plant.model
        self._own, self._target, model = runs.coordinates, coordinates_of(decoys), runs.plant.model
        self._places = np.linalg.lstsq(self._own.to_states[:, 1:], runs.starts - self._own.to_states[:, :1])[0]
        self._places = np.vstack([np.ones(_DRAWN), self._places])
        with_one = np.vstack([np.eye(1, len(self._places)), self._own.to_states])
        self._copying = rows_of(self._target.scaled, self._own.names) @ with_one
        """The rows that would leave the start as it is."""
        self._public = np.array([not form.variables.isdisjoint(model.public) for form in self._target.scaled], bool)
        fixed = {*model.public, *mentioned(sides_of([model.input_condition]))}
        free = [u for u in model.inputs if steering and u.name not in fixed and u.low != u.high]
        self._ranges = {u.name: (u.low, u.high) for u in free if u.low is not None and u.high is not None}
        # What the unknowns of an input's row multiply, after 1 and the secret run's own input.
        self._errors: list[Poly] = []
        self._simulator = self._watching()
        if steering == Steering.FEEDBACK:
            secret, decoy = runs.simulate(self._simulator, *self._lanes(self._plain()[:, None], np.arange(_DRAWN)))[1:]
            sizes = np.nan_to_num(np.abs(decoy - secret).max(axis=1), posinf=0)
            self._errors = [
                (Poly.var(hat(x)) - Poly.var(x)) * decimal(1 / size, 2)
                for x, size in zip(self._own.names, sizes.tolist(), strict=True)
                if size > _NO_ERROR * np.abs(secret).max()
            ]
            self._simulator = self._watching()

    def _terms(self, name: str) -> tuple[fmpq, list[Poly]]:
        """The middle of an input's range, and what the unknowns of its row multiply."""
        low, high = map(rational, self._ranges[name])
        middle, half = (low + high) / 2, (high - low) / 2
        return middle, [Poly.const(half), Poly.var(name) - middle, *(error * half for error in self._errors)]

    def _watching(self) -> PairSimulator:
        """Its costs are in deltas for the outputs, and then in shares of the room for the parts of X at risk."""
        model, plant = self._model, self._runs.plant
        known = {name: Var(name) for name in (*model.state_names, *map(hat, model.state_names), *model.input_names)}
        gains, answers = list[str](), dict[str, Expr]()
        for name, ends in self._ranges.items():
            middle, terms = self._terms(name)
            gains += (own := [f"@gain {name} {k}" for k in range(len(terms))])
            parts = [times(Var(gain), expression(term, known)) for gain, term in zip(own, terms, strict=True)]
            answers[name] = saturated(plus(Const(fraction(middle)), *parts), Variable(name, *ends))
        step, outputs = PairStep(model, model.state_names, answers), [*model.outputs.values()]
        gaps = [*map(minus, substitute(outputs, step.decoy_now), outputs)]
        signed = [*gaps, *(Apply("neg", (gap,)) for gap in gaps)]
        costs = [times(_number(1 / self._delta), gap) for gap in signed + [step.gap] * (len(gaps) > 1)]
        self._output_costs = len(costs)
        for part in (part for part in conjuncts(model.state_set) if not plant.keeps(part)):
            depths = Evaluator([depth(part)], model.state_names)(self._runs.reached)
            room = _ROOM * (float(np.ptp(depths)) or float(np.abs(depths).max()) or 1.0)
            (own_depth,), (decoy_depth,) = (substitute([depth(part)], x) for x in (step.secret_next, step.decoy_next))
            shortfall = minus(Apply("min", (times(_number(0.5), own_depth), _number(room))), decoy_depth)
            costs.append(Apply("if", (step.taken, times(_number(1 / room), shortfall), _number(-_FLOOR))))
        return PairSimulator(step, [plus(cost, _number(_FLOOR)) for cost in costs], gains=gains)

    def _plain(self) -> Array:
        """The decoy that copies the input, from the start that is nearest in each coordinate."""
        rows, reach = self._copying.copy(), np.abs(self._copying[:, 1:]).sum(axis=1)
        low, high = np.clip(rows[:, 0] - reach, -1, 1), np.clip(rows[:, 0] + reach, -1, 1)
        rows[:, 0], rows[:, 1:] = (
            (low + high) / 2,
            rows[:, 1:] * ((high - low) / np.maximum(2 * reach, 1e-300))[:, None],
        )
        return np.r_[rows.ravel(), np.tile(np.eye(1, 2 + len(self._errors), 1)[0], len(self._ranges))]

    def _lanes(self, unknowns: Array, which: Indices) -> tuple[Array, Indices, Array]:
        """The decoys' starts, the runs and the gains of lanes for each column of unknowns with each of these runs."""
        rows = unknowns[: self._copying.size].T.reshape(unknowns.shape[1], *self._copying.shape)
        scaled = np.hstack(list(rows @ self._places[:, which]))
        starts = self._target.to_states @ np.vstack([np.ones(scaled.shape[1]), scaled])
        return starts, np.tile(which, unknowns.shape[1]), np.repeat(unknowns[self._copying.size :], len(which), axis=1)

    def _costs(self, unknowns: Array, which: Indices) -> Array:
        """As [window, cost, column of unknowns, run]."""
        costs = self._runs.simulate(self._simulator, *self._lanes(unknowns, which))[0]
        return costs.reshape(*costs.shape[:2], unknowns.shape[1], len(which))

    def _judged(self, unknowns: Array) -> tuple[Array, Array]:
        """For each of all the runs, its widest gap in deltas, and the share of the room that its decoy uses."""
        worst = self._costs(unknowns[:, None], np.arange(_DRAWN)).max(axis=(0, 2))
        return worst[: self._output_costs].max(axis=0), worst[self._output_costs :].max(axis=0, initial=0.0)

    def best(self) -> FittedDecoy:
        plain = best = self._plain()
        (gaps, edges), hard, reach = self._judged(best), np.zeros(0, np.intp), 1.0
        if not self._fits(best):
            gaps = gaps + _HOPELESS
        for _ in range(_ROUNDS if len(best) else 0):
            merit = gaps.max() + _EDGE_PRICE * edges.max()
            worst = np.r_[np.argsort(-gaps)[:_HARD], np.argsort(-edges)[: _HARD // 2 * bool(edges.any())]]
            hard = np.array([*dict.fromkeys([*worst, *hard])][:_MOST_HARD])
            trial, hoped = self._improved(best, plain, hard, reach, min(gaps.max(), 1.0))
            if hoped > (1 - _WORTH_A_ROUND) * merit:
                break
            new_gaps, new_edges = self._judged(trial)
            if new_gaps.max() + _EDGE_PRICE * new_edges.max() < merit:
                best, gaps, edges = trial, new_gaps, new_edges
            else:
                hard, reach = np.r_[np.argsort(-new_gaps - new_edges)[: _HARD // 2], hard], reach / 2.5
        if edges.max() > 1:
            raise NoProof("in simulation, no such decoy kept to X")
        return FittedDecoy(self._start(best), self._steering(best), float(gaps.max()) * self._delta)

    @cached_property
    def _faces(self) -> Array:
        """Rows in 1 and the scaled coordinates, for the sides of the decoys' piece that cut its box."""
        anchor = next(iter(self._decoys.nearest(self._runs.region.centre, 1)), None) if not self._decoys.flat else None
        faces = rows_of([face.poly for face in self._decoys.faces(anchor)], self._own.names)
        faces = faces[:, :1] * np.eye(1, 1 + len(self._copying)) + faces[:, 1:] @ self._target.to_states
        sizes = np.abs(faces[:, 1:]).sum(axis=1)
        cuts = (faces[:, 0] < (1 - _INSET) * sizes) & (sizes > _NO_ERROR * np.abs(self._target.to_states).max())
        return np.asarray(faces[cuts] / sizes[cuts, None])

    def _fits(self, unknowns: Array) -> bool:
        images = self._faces[:, 1:] @ unknowns[: self._copying.size].reshape(self._copying.shape)
        return bool((self._faces[:, 0] + images[:, 0] > np.abs(images[:, 1:]).sum(axis=1)).all())

    def _improved(self, now: Array, plain: Array, hard: Indices, reach: float, scale: float) -> tuple[Array, float]:
        """The best unknowns within `reach` by the slopes on the hard runs, and the merit that those promise."""
        costs = self._costs(now[:, None] + _NUDGE * np.eye(len(now), 1 + len(now), 1), hard)
        slopes = (costs[:, :, 1:] - costs[:, :, :1]) / _NUDGE
        program = Program(1e-7, 1e-7)
        unknowns, (gap, edge) = (
            program.variables(len(now), now - reach, now + reach),
            program.variables(2, 0.0, cost=[1, _EDGE_PRICE]),
        )
        for level, kinds in ((gap, slice(self._output_costs)), (edge, slice(self._output_costs, None))):
            values, rows = costs[:, kinds, 0].ravel(), np.moveaxis(slopes[:, kinds], 2, -1).reshape(-1, len(now))
            for k in np.argsort(-values)[:_ROWS]:
                if values[k] > -_FLOOR / 2 and np.abs(rows[k]).max() < _HOPELESS:
                    program.require(Sum.of(np.r_[unknowns, level], np.r_[rows[k], -1], values[k] - rows[k] @ now))
        sizes, moves = program.variables(len(now)), program.variables(len(now), cost=_PLAIN * scale)
        for k, sign in product(range(len(now)), (1, -1)):
            program.require(Sum.of([unknowns[k], sizes[k]], [sign, -1]))
            program.require(Sum.of([unknowns[k], moves[k]], [sign, -1], -sign * plain[k]))
        table, count = unknowns[: self._copying.size].reshape(self._copying.shape), self._copying.size
        for row in (*sizes[:count].reshape(self._copying.shape), *sizes[count:].reshape(-1, 2 + len(self._errors))):
            program.require(Sum.of(row), high=1.0)
        for face in self._faces:
            image = [Sum.of(column, -face[1:]) for column in table.T]
            program.require(program.supremum(image, np.zeros((0, len(image)))), high=face[0] - 3 * _INSET)
        program.fix(table[self._public], self._copying[self._public])
        point = program.solve()
        return point[unknowns], point[gap] + _EDGE_PRICE * point[edge]

    def _start(self, unknowns: Array) -> Values:
        """Exact, and proved. A coordinate that all but copies the secret run's does so exactly, if it may."""
        rows, region = unknowns[: self._copying.size].reshape(self._copying.shape), self._runs.region
        near = np.abs(rows - self._copying).sum(axis=1) < 10 * _INSET
        terms = [Poly.const(1), *self._own.scaled]
        fitted = [_weighted(row * (1 - _INSET), terms) for row in rows]
        for copied in (near | self._public, self._public):
            scaled = [
                own if copies else row for own, row, copies in zip(self._target.scaled, fitted, copied, strict=True)
            ]
            start = self._target.states(scaled)
            start |= {name: x for name, x in region.system.x.items() if region.agree({name: x}, start)}
            if region.maps_to_decoys(start):
                return start
        raise NoProof("its start map was not proved to give decoy starts")

    def _steering(self, unknowns: Array) -> dict[str, Bounded]:
        rules = {}
        for name, row in zip(
            self._ranges, unknowns[self._copying.size :].reshape(-1, 2 + len(self._errors)), strict=True
        ):
            middle, terms = self._terms(name)
            if np.abs(row - np.eye(1, len(row), 1)).sum() > 10 * _INSET:
                rules[name] = Bounded(_weighted(row * (1 - _INSET), terms) + middle, *self._ranges[name])
        return rules


def _weighted(weights: Array, terms: Sequence[Poly]) -> Poly:
    """With the weights rounded to seven places, which `_INSET` leaves room for."""
    return Poly.sum(
        term * fmpq(round(weight * 10**7), 10**7) for weight, term in zip(weights.tolist(), terms, strict=True)
    )


def _number(value: float) -> Const:
    return Const(Fraction(value))
