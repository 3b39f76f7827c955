"""Runs to start the outer search from. Leaks live at extremes, which uniform sampling all but never meets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from falsify.decoys.populations import Population
from falsify.plants.guards import GuardedPlant
from falsify.plants.plant import INSIDE
from falsify.problem import FloatRun, Problem, lengths
from opacity_model.floating.sets import FloatSet
from opacity_model.floating.tape import Array


def patterned(problem: Problem, rng: np.random.Generator, region: FloatSet, steps: int, count: int) -> Population:
    """Corner and inner starts under constant, switching, periodic and random inputs."""
    starts, which = region.draw(rng, count)
    if not problem.model.inputs:
        return Population(starts, which, np.zeros((steps, 0, len(which))))
    low, high = (side[:, None] for side in problem.inputs.window)
    plain = np.hstack([high, low, problem.rest[:, None]])
    extreme = min(len(which), 2 * len(region.pieces), count // 6)
    lanes = np.concatenate([np.repeat(np.arange(extreme), 3), np.arange(len(which))])
    count, times = len(lanes), np.arange(steps)[:, None]
    corners = np.where(rng.random((len(low), 16)) < 0.5, low, high)
    drawn = problem.inputs.draw(rng, 32)[0]
    levels = problem.admissible(np.hstack([plain, np.repeat(plain, 4, axis=1), corners, drawn])[None])[0]
    first, second = rng.integers(levels.shape[1], size=(2, count))
    kind, span = rng.integers(8, size=count), np.ceil(max(steps, 1) ** rng.random(count)).astype(int)
    kind[: 3 * extreme], first[: 3 * extreme] = 0, np.tile(np.arange(3), extreme)
    chance = rng.integers(levels.shape[1], size=(steps + 1, count))
    choice = np.select(
        [kind < 3, kind < 5, kind == 5],
        [first + 0 * times, np.where(times < span, first, second), np.where(times // span % 2, first, second)],
        np.take_along_axis(chance, times // np.where(kind == 6, span, 1), axis=0),
    )
    return Population(starts[:, lanes], which[lanes], np.ascontiguousarray(levels[:, choice].transpose(1, 0, 2)))


def variations(problem: Problem, rng: np.random.Generator, path: FloatRun, steps: int, mutants: int) -> Population:
    """A secret run with its last input held, its inputs repeated or made constant, and some random changes of it."""
    held = problem.resized(path, steps).inputs
    kinds = [held]
    if path.inputs.size:
        kinds.append(np.resize(path.inputs[path.steps % 2 :] if path.steps > 1 else path.inputs, held.shape))
    if held.size:
        kinds += [np.zeros(held.shape) + level for level in (*problem.inputs.window, problem.rest)]
    starts = np.repeat(path.start[:, None], len(kinds) + mutants, axis=1)
    for lane in range(len(kinds), len(kinds) + mutants):
        kinds.append(held.copy())
        if held.size and lane % 4:
            # A change of piece, as from one allowed value to another, is beyond any climb.
            first, column = rng.integers(min(path.steps + 1, steps)), rng.integers(held.shape[1])
            stretch = slice(first, first + int(steps ** rng.random() ** 2))
            kinds[-1][stretch, column] = problem.inputs.window[rng.integers(2)][column]
        else:
            starts[:, lane] += problem.secrets.extent * rng.normal(size=len(starts)) * 10 ** -rng.uniform(0, 4)
    starts, which = problem.secrets.project(starts)
    return Population(starts, which, problem.admissible(np.stack(kinds, axis=2))).taken(np.flatnonzero(which >= 0))


def pushed(
    problem: Problem, rng: np.random.Generator, region: FloatSet, population: Population, count: int
) -> Population:
    """Runs that drive one output, one state, or the depth in the secret set as far as it goes at one step.

    Where a decoy can match, the gap is flat at 0 and gives no slope to climb; an output always gives one.
    """
    plant, steps = problem.plant, len(population.inputs)
    if problem.guards.hides:
        plant = GuardedPlant(plant, problem.guards, np.zeros((steps + 1, problem.guards.count, 1)))
    lanes = np.arange(count)
    population = population.taken(
        np.where(lanes < count // 2, lanes // 16, rng.integers(1 << 30, size=count)) % len(population.which)
    )
    times = np.round(steps * np.array([1, 0.75, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05]))[lanes // 2 % 8].astype(int)
    weights = np.zeros((steps + 1, plant.outputs + plant.limits, count))
    weights[times, rng.integers(plant.outputs, size=count), lanes] = 1 - 2 * (lanes % 2)
    mixed, hidden = lanes[count // 2 :: 3], lanes[count // 2 + 1 :: 3]
    weights[times[mixed], : plant.outputs, mixed] = rng.normal(size=(len(mixed), plant.outputs))
    if plant.limits:
        weights[:, :, hidden] = 0
        weights[times[hidden], plant.outputs + rng.integers(plant.limits, size=len(hidden)), hidden] = 1
    if problem.guards.hides:
        deep = lanes[lanes % 4 < 3]
        weights[:, :, deep] = 0
        weights[times[deep], -problem.guards.count, deep] = 1
    starts, which, inputs = population.starts, population.which, population.inputs
    states, channels = plant.trace(starts, inputs)
    value, stride = np.nansum(weights[times, :, lanes] * channels[times, :, lanes], axis=1), np.ones(count)
    for _ in range(1 if plant.linear else 4):
        problem.spend(0.5, 4 * steps * count)
        in_start, in_inputs = ((slope > 0) * 1.0 - (slope < 0) for slope in plant.pull_back(states, inputs, weights))
        moved, fine = starts + stride * in_start * region.extent[:, None], np.zeros(count, bool)
        for index in set(which.tolist()):
            moved[:, which == index], fine[which == index] = region.pieces[index].project(moved[:, which == index])
        driven = problem.admissible(inputs + stride * in_inputs * problem.inputs.extent[:, None])
        reached, channels = plant.trace(moved, driven)
        gained = (weights[times, :, lanes] * channels[times, :, lanes]).sum(axis=1)
        better = fine & (gained > value)
        if not better.any() and (stride.max() < 0.2 or (gained == value).all()):
            break
        starts, inputs = np.where(better, moved, starts), np.where(better, driven, inputs)
        states, value = np.where(better, reached, states), np.where(better, gained, value)
        stride = np.where(better, stride, stride / 3)
    return Population(starts, which, inputs)


def kept_inside(problem: Problem, rng: np.random.Generator, population: Population, count: int) -> Population:
    """Copies of up to `count` runs that leave X, each with its input changed whenever it is about to."""
    plant, steps = problem.plant, len(population.inputs)
    leaving = np.flatnonzero(lengths(*plant.observe(population.starts, population.inputs)) < steps)
    population = population.taken(rng.permutation(leaving)[: count if population.inputs.size and steps <= 256 else 0])
    states, alive = population.starts, np.arange(len(population.which))
    menu = np.hstack([problem.rest[:, None], problem.inputs.draw(rng, 6)[0][:, :6]])
    for step in range(steps):
        if not len(alive):
            break
        problem.spend(0.05, 8 * len(alive))
        options = np.concatenate(
            [population.inputs[step][:, None, alive], np.repeat(menu[:, :, None], len(alive), 2)], 1
        )
        reached, channels = plant.trace(np.tile(states, options.shape[1]), options.reshape(1, len(menu), -1))
        fits = (channels[1, plant.outputs :] <= INSIDE).all(axis=0).reshape(-1, len(alive))
        going = np.flatnonzero(fits.any(axis=0))
        choice = fits.argmax(axis=0)[going]
        population.inputs[step][:, alive[going]] = options[:, choice, going]
        states, alive = reached[1][:, choice * len(alive) + going], alive[going]
    return population


def chosen_marks(problem: Problem, depth: Array, lengths: Array, chance: Array) -> tuple[Array, Array]:
    """For a secret at any time, each run's step in question and length, from its depth in the set as [step, lane].

    That step is the deepest where `chance` is 0. Elsewhere it is the first that is at least `1 - chance` as deep.
    """
    depth = np.where((np.arange(len(depth))[:, None] <= lengths) & ~np.isnan(depth), depth, -np.inf)
    deepest = depth.max(axis=0)
    marks = (depth >= deepest - (1e-3 + chance) * np.abs(deepest)).argmax(axis=0)
    steps = problem.notion.steps
    if steps is None:
        return marks, lengths
    # A strong notion asks about a whole window, which is best laid around the deepest step.
    return marks, np.minimum(lengths, marks + (steps // 2 if problem.notion.strong else steps))


def marked(problem: Problem, path: FloatRun) -> FloatRun:
    """The whole run, with the deepest step that may be in question as its mark."""
    if not problem.chooses_mark:
        return path
    depth = problem.guards.depth(problem.plant.trace(path.start[:, None], path.inputs[:, :, None])[0])[:, 0]
    first = problem.exposed(replace(path, mark=0))[0]
    return replace(path, mark=first + int(depth[first:].argmax()))
