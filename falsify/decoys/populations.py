"""Many runs at once, and two searches for decoys that need no slopes: breeding, and a beam."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from falsify.plants.plant import INSIDE
from falsify.problem import FloatRun, Problem
from opacity_model.floating.tape import Array

_GENERATIONS = 60
_PATIENCE = 3
_OPTIONS = 12


@dataclass(frozen=True, eq=False)
class Population:
    starts: Array
    which: Array
    """The piece that each start lies in."""
    inputs: Array

    def path(self, lane: int) -> FloatRun:
        return FloatRun(self.starts[:, lane].copy(), self.inputs[:, :, lane].copy())

    def taken(self, lanes: Array) -> Population:
        return Population(self.starts.take(lanes, axis=1), self.which[lanes], self.inputs.take(lanes, axis=2))

    def joined(self, other: Population) -> Population:
        return Population(
            np.hstack([self.starts, other.starts]),
            np.concatenate([self.which, other.which]),
            np.concatenate([self.inputs, other.inputs], axis=2),
        )

    def errors(self, problem: Problem, target: Array) -> tuple[Array, Array]:
        """The distance from `target` and the largest limit, each as [step, lane]."""
        problem.spend(0.2, 4 * len(target) * len(self.which))
        outputs, excess = problem.plant.observe(self.starts, self.inputs)
        return problem.distances(outputs, target[:, :, None]), excess

    def merits(self, problem: Problem, target: Array) -> tuple[Array, Array]:
        """Lower is better: the gap with a heavy charge for leaving X, and the gap of those that stay in it."""
        errors, excess = self.errors(problem, target)
        gaps, excess = errors.max(axis=0), excess.max(axis=0)
        merits = gaps / problem.unit + 30 * np.maximum(excess - INSIDE, 0)
        return np.fmin(merits, np.inf), np.where(excess <= INSIDE, np.fmin(gaps, np.inf), np.inf)

    def inconclusive(self, problem: Problem, target: Array, gap: float) -> bool:
        """Whether some run beats `gap` for as long as floating point can follow it, so that nothing can be said.

        Such a run ends in an overflow, or magnifies errors so much that its neighbours cannot all be searched.
        """
        errors, excess = self.errors(problem, target)
        first, lanes = np.argmin((errors < gap * 0.97) & (excess <= INSIDE), axis=0), np.arange(len(self.which))
        errors, excess = errors[first, lanes], excess[first, lanes]
        if ((np.isnan(errors) & ~(excess > INSIDE)) | (np.isnan(excess) & ~(errors >= gap * 0.97))).any():
            return True
        if first.max() < 8:
            return False
        lanes = np.argsort(-first, kind="stable")[:16]
        lasting = self.taken(lanes)
        return bool((problem.trusted(lasting.starts, lasting.inputs, 30)[1] < first[lanes] - 1).any())


def breed(
    problem: Problem, rng: np.random.Generator, target: Array, population: Population, bar: float, size: int
) -> Population:
    """Vary, at every scale, the decoys that stay within `bar` for longest, and lower it when one lasts to the end.

    Under a chaotic map those that last form ever thinner slivers inside those that lasted a step less.
    """
    steps, record, idle, champions = len(target) - 1, 0, 0, population.taken(np.arange(1))
    for _ in range(_GENERATIONS):
        errors, excess = population.errors(problem, target)
        gaps = np.where((excess <= INSIDE).all(axis=0), np.fmin(errors.max(axis=0), np.inf), np.inf)
        if gaps.min() < bar:
            champions, bar, record = population.taken(np.argsort(gaps)[:16]), 0.97 * gaps.min(), 0
        lasted = np.argmin((errors < bar) & (excess <= INSIDE), axis=0)
        record, idle = max(record, lasted.max()), 0 if lasted.max() > record else idle + 1
        if idle == min(_PATIENCE + steps // 12, 8) or bar < 1e-4 * problem.unit:
            break
        order = np.lexsort((errors[lasted, np.arange(len(lasted))], -lasted))[: max(2, size // 3)]
        parents = order[(len(order) * rng.random(size) ** 2).astype(int)]
        offspring = population.taken(parents)
        spread = 10 ** -(rng.random(size) * np.minimum(2 + 0.3 * lasted[parents], 14))
        moved = offspring.starts + spread * problem.decoys.extent[:, None] * rng.normal(size=offspring.starts.shape)
        starts, which = problem.decoys.project(moved)
        inputs = offspring.inputs
        if inputs.size:
            # Half of the offspring keep their start, and change their inputs over a stretch before they fell behind.
            starts[:, ::2], which[::2] = offspring.starts[:, ::2], offspring.which[::2]
            times = np.arange(steps)[:, None]
            first = lasted[parents] - np.ceil((steps + 1) ** rng.random(size))
            changed = (times >= first) & (times < first + (steps + 1) ** rng.random(size)) & (np.arange(size) % 4 < 3)
            change = problem.inputs.extent[:, None] * rng.normal(size=inputs.shape[1:]) * 10 ** -rng.uniform(0, 2, size)
            inputs = problem.admissible(inputs + changed[:, None] * change)
        population = population.taken(order).joined(Population(starts, which, inputs).taken(np.flatnonzero(which >= 0)))
    return champions.joined(population)


def steer(
    problem: Problem,
    rng: np.random.Generator,
    secret: FloatRun,
    target: Array,
    population: Population,
    bar: float,
    effort: int,
) -> Population:
    """Decoys built a step at a time by feedback: each tries several inputs, and the closest go on."""
    plant, count = problem.plant, problem.plant.outputs
    width = problem.lanes(64 * effort, secret.steps * _OPTIONS, effort / 2)
    guide = plant.trace(secret.start[:, None], secret.inputs[:, :, None])[0]
    origins = np.arange(min(len(population.which), 4 * width))
    states, worst, history = population.starts[:, origins], np.zeros(len(origins)), []
    menu, mixing = problem.inputs.draw(rng, 256)[0], rng.random(len(secret.start)) / problem.scale
    for step in range(secret.steps):
        problem.spend(0.2, 2 * _OPTIONS * width)
        parents = np.repeat(np.arange(states.shape[1]), _OPTIONS)
        inputs = menu[:, rng.integers(menu.shape[1], size=len(parents))]
        inputs[:, ::_OPTIONS] = secret.inputs[step][:, None]
        if problem.followed is not None:
            inputs = problem.admissible(inputs[None], step)[0]
        reached, channels = plant.from_step(step).trace(states[:, parents], inputs[None])
        errors = problem.distances(channels[:, :count], target[step : step + 2, :, None])
        charge = 1e3 * np.maximum(channels[:, count:].max(axis=(0, 1), initial=0) - INSIDE, 0)
        worst = np.maximum(worst[parents], np.maximum(errors.max(axis=0) - bar, 0) / problem.unit + charge)
        astray = np.abs((reached[1] - guide[step + 1]) / problem.scale[:, None]).mean(axis=0)
        # Chance keeps the beam wide: the decoy that is closest now need not be the one that lasts.
        score = 1e6 * worst + (errors[1] / problem.unit + astray) * rng.random(len(parents))
        order = np.argsort(score, kind="stable")
        places = (mixing[:, None] * reached[1]).sum(axis=0)[order].round(10)
        kept = order[np.sort(np.unique(places, return_index=True)[1])[:width]]
        history.append((parents[kept], inputs[:, kept]))
        states, worst = reached[1][:, kept], worst[kept]
    lanes = np.arange(min(8, len(worst)))
    chosen = np.empty((*secret.inputs.shape, len(lanes)))
    for step, (parents, inputs) in reversed(list(enumerate(history))):
        chosen[step], lanes = inputs[:, lanes], parents[lanes]
    return Population(population.starts[:, lanes], population.which[lanes], chosen)
