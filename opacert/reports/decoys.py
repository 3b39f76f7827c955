"""A leaking run with the decoys that follow it best, found by a small evolutionary search with a fixed seed."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from certify.checker.certificate import LeakByDescent
from certify.numeric import Array, Function, real
from opacert.reports.plant import Plant, length
from opacert.reports.sets import SLACK
from opacity_model.runs import Run
from opacity_model.trusted.simulation import simulate

Indices = NDArray[np.intp]

_FEWEST, _MOST, _ELITE, _SHOWN = 8, 96, 6, 7
_ROOM = 4_000_000  # For the states and inputs of a generation.
_WORK = 12_000  # Steps of the population of a small model, in all. It bounds the time without reading a clock.
_HORIZONS = (8, 32, 128, 512, 2048)


@dataclass(frozen=True)
class Trace:
    """A run, with a row for each step."""

    states: Array
    inputs: Array
    outputs: Array


@dataclass(frozen=True)
class Decoy(Trace):
    """Its states and outputs end with its last step in X."""

    lasting: int
    """For how many steps, from step 0, it is in X and within delta."""
    beyond: Array | None
    """The state outside X that ends it, if one does."""


@dataclass(frozen=True)
class LeakRuns:
    secret: Trace
    delta: float
    decoys: tuple[Decoy, ...]
    """The first is the best: of those that stay longest in X, the one whose largest gap is least."""


def along_run(plant: Plant, witness: Run, delta: Fraction, hint: Run | None) -> LeakRuns:
    inputs = _inputs(plant, witness)
    states = _follow(plant, np.array(witness.start, dtype=float), inputs)
    if states is None:
        enclosed = simulate(plant.model, witness, plant.model.secret_starts)
        states = np.array([[real(x.low) for x in state.values()] for state in enclosed]).T
    return _chase(plant, Trace(states.T, inputs, plant.observe(states).T), float(delta), hint)


def _follow(plant: Plant, start: Array, inputs: Array) -> Array | None:
    """The states, or None if it takes slow ball arithmetic to tell them, as for a chaotic run."""
    units = plant.state_set.units
    nudge = 1e-14 * (np.abs(start[:, None]) + units) * np.random.default_rng(0).uniform(1, 2, units.shape)
    path = [start[:, None] + nudge * [0, 1]]
    for step in inputs:
        path.append(plant.advance(path[-1], np.repeat(step[:, None], 2, axis=1)))
    states, nudged = np.transpose(path, (2, 1, 0))
    steady = (np.abs(nudged - states) <= 1e-9 * (np.abs(states) + units)).all()
    allowed = plant.state_set.contains(states).all() and plant.input_set.contains(inputs.T).all()
    return states if steady and allowed else None


def by_descent(plant: Plant, argument: LeakByDescent, delta: Fraction, hint: Run | None) -> LeakRuns:
    """The secret run under its feedback, until a little after the last decoy is lost."""
    policy = Function([argument.policy[name] for name in plant.inputs], plant.states, plant.lifting)

    def chase(horizon: int) -> LeakRuns:
        states = [np.array(argument.start, dtype=float)[:, None]]
        while len(states) <= horizon:
            inputs = policy(states[-1])
            following = plant.advance(states[-1], inputs)
            if not (plant.input_set.contains(inputs) & plant.state_set.contains(following))[0]:
                break
            states.append(following)
        path = np.hstack(states)
        return _chase(plant, Trace(path.T, policy(path).T[:-1], plant.observe(path).T), float(delta), hint)

    for horizon in _HORIZONS:
        lasting = max((decoy.lasting for decoy in chase(horizon).decoys), default=0)
        if lasting <= horizon:
            break
    return chase(lasting and lasting + 1 + lasting // 8)


def _inputs(plant: Plant, run: Run) -> Array:
    return np.array(run.inputs, dtype=float).reshape(len(run.inputs), len(plant.inputs))


class _Population:
    """Decoys, one to a column, moved into their sets and scored. Inputs are indexed by input, step and decoy."""

    def __init__(self, plant: Plant, secret: Trace, delta: float, starts: Array, inputs: Array) -> None:
        width, steps, count = inputs.shape
        starts, flat = plant.decoy_starts.project(starts), plant.input_set.project(inputs.reshape(width, steps * count))
        valid = plant.decoy_starts.contains(starts) & plant.input_set.contains(flat).reshape(steps, count).all(axis=0)
        self.starts, self.inputs = starts[:, valid], flat.reshape(inputs.shape)[:, :, valid]
        path = [self.starts]
        for step in range(steps):
            path.append(plant.advance(path[-1], self.inputs[:, step]))
        self.states = np.stack(path, axis=1)
        shape, every = self.states.shape[1:], self.states.reshape(len(starts), -1)
        self.outputs = plant.observe(every).reshape(len(plant.outputs), *shape)
        alive = np.logical_and.accumulate(plant.state_set.contains(every).reshape(shape))
        gaps = length(self.outputs - secret.outputs.T[:, :, None], axis=0)
        rounding = SLACK * (delta + length(secret.outputs, axis=1)[:, None] / 100)
        close = alive & (gaps <= delta + rounding)
        self.life, self.lasting = alive.sum(axis=0), np.logical_and.accumulate(close).sum(axis=0)
        self.gap = np.where(alive, gaps, 0).max(axis=0)
        self.last_gap = gaps[np.minimum(self.lasting, self.life - 1), np.arange(shape[1])]

    def closest(self) -> Indices:
        return np.lexsort((self.gap, -self.life))

    def longest(self) -> Indices:
        return np.lexsort((self.last_gap, -self.lasting))

    def decoy(self, index: int) -> Decoy:
        life, states = self.life[index], self.states[:, :, index].T
        inputs, outputs = self.inputs[:, : life - 1, index].T, self.outputs[:, :life, index].T
        return Decoy(
            states[:life], inputs, outputs, int(self.lasting[index]), states[life] if life < len(states) else None
        )


def _chase(plant: Plant, secret: Trace, delta: float, hint: Run | None) -> LeakRuns:
    generator = np.random.default_rng(0)
    size = secret.states.size + secret.inputs.size
    count, cost = int(np.clip(_ROOM / size, _FEWEST, _MOST)), len(secret.states) + size / 20
    first = population = _Population(plant, secret, delta, *_seeds(plant, secret, hint, generator, count))
    if not population.starts.shape[1]:
        return LeakRuns(secret, delta, ())
    for _ in range(int(np.clip(_WORK / cost, 2, 80))):
        population = _Population(plant, secret, delta, *_offspring(plant, population, generator, count))
    return LeakRuns(secret, delta, _varied(first, population, delta))


def _seeds(
    plant: Plant, secret: Trace, hint: Run | None, generator: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """The nearest decoy start and starts from all over, under the secret's own inputs and under constant ones."""
    drawn = plant.decoy_starts.sample(generator, count)
    starts = np.hstack([np.repeat(secret.states[0][:, None], count // 4, axis=1), -secret.states[0][:, None], drawn])
    inputs = np.repeat(secret.inputs.T[:, :, None], starts.shape[1], axis=2)
    inputs[:, :, count // 4] *= -1
    if (held := plant.input_set.sample(generator, count)).size:
        others = np.arange(1, starts.shape[1], 2)
        inputs[:, :, others] = held[:, None, np.arange(len(others)) % held.shape[1]]
    if hint is not None:
        # It may have been found for a run of another length.
        steps = min(len(hint.inputs), len(secret.inputs))
        starts[:, -1], inputs[:, :steps, -1] = np.array(hint.start, dtype=float), _inputs(plant, hint)[:steps].T
    return starts, inputs


def _offspring(plant: Plant, parents: _Population, generator: np.random.Generator, count: int) -> tuple[Array, Array]:
    """The elite, and mutants of it at every scale. A change of input is held over a stretch of steps."""
    elite = np.concatenate([parents.closest()[:_ELITE], parents.longest()[:_ELITE]])
    base, first, second = generator.choice(elite, (3, count))
    along = generator.uniform(0, 1.5, count) * (generator.random(count) < 0.4)

    def jolts(low: Array, high: Array) -> Array:
        shape = (len(low), count)
        chosen = generator.random(shape) < generator.uniform(0.1, 0.9, count)
        return (high - low) * generator.normal(size=shape) * chosen * 10 ** generator.uniform(-3.5, 0, count)

    def mutants(genes: Array, change: Array) -> Array:
        changed = genes[..., base] + along * (genes[..., first] - genes[..., second]) + change
        return np.concatenate([genes[..., elite], changed], axis=-1)

    steps = np.arange(parents.inputs.shape[1])[:, None]
    begin, end = np.sort(generator.uniform(-0.5, 1.5, (2, count)) * len(steps), axis=0)
    pushes = jolts(*plant.input_set.box)[:, None, :] * ((begin <= steps) & (steps <= end))
    return mutants(parents.starts, jolts(*plant.decoy_starts.box)), mutants(parents.inputs, pushes)


def _varied(first: _Population, last: _Population, delta: float) -> tuple[Decoy, ...]:
    """The closest, the one that lasts longest, and good ones that look least like those already chosen.

    The last generation is nearly all alike, so the first is drawn on too.
    """
    best, longest = int(last.closest()[0]), int(last.longest()[0])
    chosen = [last.decoy(index) for index in dict.fromkeys([best, longest])]
    shortest, furthest = max(1, last.lasting[longest] // 3), 2 * max(delta, last.gap[best])
    good = [
        population.decoy(index)
        for population in (first, last)
        for index in np.flatnonzero((population.lasting >= shortest) & (population.last_gap <= furthest)).tolist()
    ]

    def unlikeness(one: Decoy, other: Decoy) -> float:
        steps = min(one.lasting + 1, len(one.outputs), len(other.outputs))
        return float(length(one.outputs[:steps] - other.outputs[:steps], axis=1).max())

    while good and len(chosen) < _SHOWN:
        distances = [min(unlikeness(one, other) for other in chosen) for one in good]
        if not max(distances) > 0:
            break
        chosen.append(good[int(np.argmax(distances))])
    return tuple(chosen)
