"""Choosing, among many secret runs, the few that deserve a real search for a decoy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from falsify.decoys.populations import Population
from falsify.decoys.search import DecoySearch, RunPair
from falsify.plants.plant import INSIDE
from falsify.problem import LAST, FloatRun, Problem, lengths
from falsify.secrets.ascent import backed_off
from falsify.secrets.seeds import chosen_marks, kept_inside, patterned, pushed
from opacity_model.floating.sets import FloatSet
from opacity_model.floating.tape import Array


class Survey:
    """Secret runs of up to `steps` steps, each with two cheap estimates of its gap. Effort 0 is a coarse survey.

    `upper` is the gap to the best decoy tried so far. `beyond` is how far the run's output passes those of all
    the sampled decoys at some step, which is a lower bound if the sample holds the extremes. For a secret at any
    time it is the run's depth in the secret set instead.
    """

    def __init__(self, decoy_search: DecoySearch, steps: int, effort: int, extra: Sequence[Population] = ()) -> None:
        self.decoy_search, self.problem, self.steps = decoy_search, decoy_search.problem, steps
        problem, rng = decoy_search.problem, decoy_search.rng
        self.population = _sample(problem, rng, problem.secrets, steps, effort)
        for more in extra:
            self.population = more.joined(self.population)
        outputs, self.lengths = problem.trusted(self.population.starts, self.population.inputs)
        self.times = np.arange(steps + 1)[:, None]
        self.upper = np.where(self.lengths >= 0, np.inf, -np.inf)
        self.beyond, self.marks = np.zeros(len(self.upper)), np.full(len(self.upper), LAST)
        self.growing, self.reach = False, 0.0
        """Whether `beyond` still grows at the last steps, and its largest value."""
        if not problem.notion.initial:
            self._mark()
        self.outputs = np.where((self.times <= self.lengths)[:, None], outputs, np.nan)
        self._effort, self._matched, self._sampled = effort, not problem.decoys.pieces, None
        if problem.decoys.pieces and problem.notion.initial:
            # The nearest decoy under each run's own inputs keeps a lucky run from passing for a leak.
            starts, which = problem.decoys.project(self.population.starts)
            decoys = Population(starts, which, self.population.inputs).taken(np.flatnonzero(which >= 0))
            if effort or not len(decoys.which):
                decoys = decoys.joined(_sample(problem, rng, problem.decoys, steps, effort))
            self._sampled = self._followed(decoys.starts, decoys.inputs)
            self._compare(self._sampled)

    def pairs(self, count: int, floor: float, wanted: int) -> Iterator[RunPair]:
        """Try `count` runs, by each estimate in turn. Gives those above `floor` and among the `wanted` best."""
        waiting, gaps = self.lengths >= 0, [floor] * wanted
        for turn in range(count):
            floor = sorted(gaps)[-wanted]
            # The run that goes furthest beyond the decoys is often the leak, and then `upper` is never needed.
            if not self._matched and (turn or floor >= 0 or not self.beyond.max() > 0):
                self._match()
            hopeful = np.flatnonzero(waiting & (self.upper > floor * (1 + 1e-4)))
            if not len(hopeful):
                return
            upper, beyond = self.upper[hopeful], self.beyond[hopeful]
            if turn % 3 == 0 and beyond.max() > 0:
                lane = hopeful[np.argmax(beyond >= beyond.max() * (1 - 1e-9))]
            elif turn % 3 == 1 or np.isfinite(upper).all():
                lane = hopeful[np.argmax(np.where(np.isfinite(upper), upper, -1))]
            else:
                lane = self.decoy_search.rng.choice(hopeful[np.isinf(upper)])
            pair = backed_off(self.decoy_search, self.decoy_search.reply(self.path(lane), enough=floor))
            if pair.gap > floor and pair.settled:
                yield pair
                # An infinite gap is often a miss of the quick search, and should not silence the rest.
                if np.isfinite(pair.gap):
                    gaps.append(pair.gap)
            if turn + 1 == count:
                return
            unlike = np.fmax.reduce(self.problem.distances(self.outputs, self.outputs[:, :, lane, None]), axis=0)
            other = (self.lengths != self.lengths[lane]) | (self.marks != self.marks[lane])
            waiting &= (unlike > 1e-3 * min(pair.gap, self.problem.unit)) | other
            if pair.decoy is not None:
                self._learn(pair.secret, pair.decoy)

    def path(self, lane: int) -> FloatRun:
        path = replace(self.population.path(lane), mark=int(self.marks[lane]))
        return self.problem.resized(path, int(self.lengths[lane]))

    def _mark(self) -> None:
        """Choose each run's steps in question. A run that is not secret at any of them is its own decoy."""
        problem, lanes = self.problem, np.arange(len(self.upper))
        depth = problem.guards.depth(problem.plant.trace(self.population.starts, self.population.inputs)[0])
        late = np.where((self.times <= self.lengths) & np.isfinite(depth), depth, -np.inf).max(axis=1)
        early = late[: len(late) * 3 // 4].max(initial=-np.inf)
        self.growing, self.reach = bool(late.max() > early + 1e-3), float(late.max() + 1) * problem.unit
        chance = self.decoy_search.rng.random(len(lanes)) * (lanes % 4 == 3)
        self.marks, self.lengths = chosen_marks(problem, depth, self.lengths, chance)
        self._exposed = self.times == self.marks
        if problem.notion.strong:
            first = 0 if problem.notion.steps is None else self.lengths - problem.notion.steps
            self._exposed = (first <= self.times) & (self.times <= self.lengths)
        self.beyond = np.maximum(np.nan_to_num(depth[self.marks, lanes]), 0)
        self.upper = np.where(self.beyond > 0, self.upper, np.minimum(self.upper, 0))

    def _followed(self, starts: Array, inputs: Array) -> Array:
        """The outputs of decoys, which are `inf` from where they leave X."""
        self.problem.spend(0.1, 3 * len(inputs) * starts.shape[1])
        outputs, excess = self.problem.plant.observe(starts, inputs)
        return np.where((self.times <= lengths(outputs, excess))[:, None], outputs, np.inf)

    def _try_decoys(self, starts: Array, inputs: Array) -> None:
        """Try one decoy for each secret run, or one for all."""
        problem, guards, own = self.problem, self.problem.guards, self.population
        if problem.model.public:
            starts, inputs = starts + 0 * own.starts, inputs + 0 * own.inputs
            starts[guards.public_states] = own.starts[guards.public_states]
            inputs[:, guards.public_inputs] = own.inputs[:, guards.public_inputs]
            nearest = problem.decoys.project(starts)[0]
            starts[:, (np.abs(nearest - starts) > 1e-9 * problem.scale[:, None]).any(axis=0)] = np.nan
        gaps = np.fmax.reduce(problem.distances(self._followed(starts, inputs), self.outputs), axis=0)
        if guards.hides:
            caught = self._exposed & (guards.depth(problem.plant.trace(starts, inputs)[0]) > INSIDE)
            gaps[caught.any(axis=0)] = np.inf
        if guards.count == guards.hides:  # Otherwise these are unlikely to be decoys at all.
            self.upper = np.fmin(self.upper, gaps)

    def _learn(self, secret: FloatRun, decoy: FloatRun) -> None:
        """Try a good decoy on every run: as it is, and with its inputs' offset from those of its secret run."""
        problem = self.problem
        own = problem.resized(decoy, self.steps).inputs[:, :, None]
        self._try_decoys(decoy.start[:, None], own)
        if own.size:
            offset = own - problem.resized(secret, self.steps).inputs[:, :, None]
            starts = np.repeat(decoy.start[:, None], len(self.upper), axis=1)
            self._try_decoys(starts, problem.admissible(self.population.inputs + offset))

    def _compare(self, seen: Array) -> None:
        top = seen.max(axis=2, where=np.isfinite(seen), initial=-np.inf, keepdims=True)
        bottom = seen.min(axis=2, initial=np.inf, keepdims=True)
        outside = np.minimum(np.fmax(np.maximum(self.outputs - top, bottom - self.outputs), 0), 1e100)
        outside = self.problem.distances(outside, 0 * outside)
        self.beyond, late = outside.max(axis=0), outside.max(axis=1)
        self.growing = bool(late[-1] > 1.002 * late[len(late) * 3 // 4 - 1 :: -1][:2].max(initial=0) > 0)
        self.reach = float(late.max())

    def _match(self) -> None:
        """Try the sampled decoys, the nearest ones and the latest good ones on every run."""
        problem, seen, self._matched = self.problem, self._sampled, True
        if seen is not None and not problem.model.public:
            for lane in range(0, min(seen.shape[2], int(4e5 * self._effort / self.outputs.size)), 16):
                apart = problem.distances(self.outputs[..., None], seen[:, :, None, lane : lane + 16])
                self.upper = np.fmin(self.upper, np.fmax.reduce(apart, axis=0).min(axis=1))
        for piece in problem.decoys.pieces[:4]:
            starts, inside = piece.project(self.population.starts)
            self._try_decoys(np.where(inside, starts, np.nan), self.population.inputs)
        for path in (*list(self.decoy_search.given)[-4:], *list(self.decoy_search.remembered)[-2:]):
            self._try_decoys(np.repeat(path.start[:, None], len(self.upper), axis=1), self.population.inputs)


def _sample(problem: Problem, rng: np.random.Generator, region: FloatSet, steps: int, effort: int) -> Population:
    if not effort:
        return patterned(problem, rng, region, steps, problem.lanes(96, steps, 0.1))
    count = problem.lanes(max(32, 128 * effort * 64 // max(steps, 64)), steps, effort / 6)
    population = patterned(problem, rng, region, steps, count)
    population = population.joined(pushed(problem, rng, region, population, max(16, count // 2)))
    return population.joined(kept_inside(problem, rng, population, count // 2))
