"""A leaking run with the decoys that follow it best, from the falsifier's search for decoys with a fixed seed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from certify.checker.exact.formulas import Lifting
from certify.polynomials.numeric import Function, real
from falsify.decoys.populations import Population
from falsify.decoys.search import DecoySearch, RunPair
from falsify.plants.plant import INSIDE
from falsify.problem import FloatRun, Problem, lengths
from falsify.secrets.seeds import marked
from falsify.snapping import as_path
from opacert.reports.plant import DrawnPlant
from opacity_model.conditions import EVERYWHERE
from opacity_model.floating.tape import Array
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly
from opacity_model.trusted.simulation import simulate

_SHOWN, _DRAWN = 7, 96  # Decoys in a figure, and those that they are chosen from.
_MARKS_TRIED = 12
_HORIZONS = (8, 32, 128, 512, 2048)


@dataclass(frozen=True)
class Trace:
    """A run, with a row for each step."""

    states: Array
    inputs: Array
    outputs: Array


@dataclass(frozen=True)
class DecoyTrace(Trace):
    """Its states and outputs end with its last step in X."""

    lasting: int
    """For how many steps, from step 0, it is in X and within delta."""
    beyond: Array | None
    """The state outside X that ends it, if one does."""


@dataclass(frozen=True)
class LeakRuns:
    secret: Trace
    delta: float
    decoys: tuple[DecoyTrace, ...]
    """The first is the best: of those that stay longest in X, the one whose largest gap is least."""
    exposed: tuple[int, ...] = ()
    """The steps in question, unless the secret is the start."""


def along_run(
    plant: DrawnPlant, witness: Run, delta: Fraction, hint: Run | None, exposed: tuple[int, ...] | None = None
) -> LeakRuns:
    """Without `exposed`, the steps in question are those found to give the widest gap."""
    path = as_path(witness, len(plant.inputs))
    states = _follow(plant, path)
    if states is None:
        enclosed = simulate(plant.model, witness, EVERYWHERE)
        states = np.array([[real(x.low) for x in state.values()] for state in enclosed]).T
    return _chase(plant, Trace(states.T, path.inputs, plant.observe(states).T), float(delta), hint, exposed)


def _follow(plant: DrawnPlant, path: FloatRun) -> Array | None:
    """The states, or None if it takes slow ball arithmetic to tell them, as for a chaotic run."""
    start, units = path.start[:, None], plant.problem.scale[:, None]
    nudge = 1e-14 * (np.abs(start) + units) * np.random.default_rng(0).uniform(1, 2, units.shape)
    states, nudged = plant.problem.plant.trace(start + nudge * [0, 1], path.inputs[:, :, None])[0].transpose(2, 1, 0)
    steady = (np.abs(nudged - states) <= 1e-9 * (np.abs(states) + units)).all()
    allowed = plant.problem.length(path) == path.steps and plant.input_set.contains(path.inputs.T).all()
    return states if steady and allowed else None


def under_feedback(
    plant: DrawnPlant, start: Sequence[Fraction], feedback: Mapping[str, Poly], delta: Fraction, hint: Run | None
) -> LeakRuns:
    """The secret run under its feedback, until a little after the last decoy is lost."""
    policy = Function([feedback[name] for name in plant.inputs], plant.states, Lifting())

    def chase(horizon: int) -> LeakRuns:
        states = [np.array(start, dtype=float)[:, None]]
        while len(states) <= horizon:
            inputs = policy(states[-1])
            following = plant.advance(states[-1], inputs)
            if not (plant.input_set.contains(inputs) & plant.state_set.contains(following))[0]:
                break
            states.append(following)
        path = np.hstack(states)
        return _chase(plant, Trace(path.T, policy(path).T[:-1], plant.observe(path).T), float(delta), hint, None)

    for horizon in _HORIZONS:
        lasting = max((decoy.lasting for decoy in chase(horizon).decoys), default=0)
        if lasting <= horizon:
            break
    return chase(lasting and lasting + 1 + lasting // 8)


def _chase(
    plant: DrawnPlant, secret: Trace, delta: float, hint: Run | None, exposed: tuple[int, ...] | None
) -> LeakRuns:
    problem, path = plant.problem, FloatRun(secret.states[0], secret.inputs)
    search = DecoySearch(problem, np.random.default_rng(0))
    hints = [] if hint is None else [as_path(hint, len(plant.inputs))]
    if problem.chooses_mark:
        path = replace(path, mark=exposed[-1] if exposed else _likeliest_mark(search, path, hints))
    exposed = () if problem.notion.initial else problem.exposed(path)
    best = search.reply(path, hints, 1)
    if best.decoy is None:
        return LeakRuns(secret, delta, (), exposed)
    crowd = _assorted(search, path, [best.decoy, *_longest_lasting(search, best, delta), *hints])
    return LeakRuns(
        secret, delta, _varied(plant, _as_decoys(problem, path, crowd, secret, delta), secret, delta), exposed
    )


def _likeliest_mark(search: DecoySearch, path: FloatRun, hints: list[FloatRun]) -> int:
    first = search.problem.exposed(replace(path, mark=0))[0]
    spread = np.linspace(first, path.steps, _MARKS_TRIED).round().astype(int).tolist()
    marks = dict.fromkeys([marked(search.problem, path).mark, *spread])
    return int(max(marks, key=lambda mark: search.reply(replace(path, mark=mark), hints).gap))


def _longest_lasting(search: DecoySearch, best: RunPair, delta: float) -> list[FloatRun]:
    """The best decoys for beginnings of the run, up to the longest beginning that has one within delta."""
    found, short, long = [], -1, best.secret.steps if search.problem.notion.initial else 0
    while long - short > 1:
        steps = (short + long) // 2
        pair = search.reply(search.problem.resized(best.secret, steps), [best.decoy])
        found += [pair.decoy] if pair.decoy is not None else []
        short, long = (steps, long) if pair.gap <= delta else (short, steps)
    return found


def _assorted(search: DecoySearch, path: FloatRun, good: list[FloatRun]) -> Population:
    """The good decoys, likely ones, and blends of those with the best."""
    problem = search.problem.facing(path)
    crowd = search.likely(problem, path, [problem.resized(decoy, path.steps) for decoy in good])
    count = problem.lanes(_DRAWN, path.steps)
    others, shares = crowd.taken(search.rng.integers(len(crowd.which), size=count)), search.rng.random(count) ** 2
    starts, which = problem.decoys.project(crowd.starts[:, :1] * (1 - shares) + others.starts * shares)
    inputs = problem.admissible(crowd.inputs[:, :, :1] * (1 - shares) + others.inputs * shares)
    kept = crowd.taken(np.arange(min(len(crowd.which), len(good) + count)))
    return kept.joined(Population(starts, which, inputs).taken(np.flatnonzero(which >= 0)))


def _as_decoys(problem: Problem, path: FloatRun, crowd: Population, secret: Trace, delta: float) -> list[DecoyTrace]:
    """Those of the runs that, while they are in X, share what is public and are not secret when they must not be."""
    states, channels = problem.facing(path).plant.trace(crowd.starts, crowd.inputs)
    count, edges = problem.plant.outputs, problem.plant.outputs + problem.plant.limits
    outputs, excess = channels[:, :count], channels[:, count:edges].max(axis=1, initial=-1)
    lives = 1 + lengths(outputs, np.where(np.isfinite(states).all(axis=1), excess, np.inf))
    alive = np.arange(len(states))[:, None] < lives
    rounding = 1e-11 * (delta + np.abs(secret.outputs).max(axis=1, keepdims=True) / 100)
    close = alive & (problem.distances(outputs, secret.outputs[:, :, None]) <= delta + rounding)
    lasting = np.logical_and.accumulate(close).sum(axis=0)
    valid = (lives > 0) & ~(alive[:, None] & (channels[:, edges:] > INSIDE)).any(axis=(0, 1))
    return [
        DecoyTrace(
            states[:life, :, lane],
            crowd.inputs[: life - 1, :, lane],
            outputs[:life, :, lane],
            int(lasting[lane]),
            states[life, :, lane] if life < len(states) else None,
        )
        for lane, life in zip(np.flatnonzero(valid), lives[valid], strict=True)
    ]


def _varied(plant: DrawnPlant, decoys: list[DecoyTrace], secret: Trace, delta: float) -> tuple[DecoyTrace, ...]:
    """The closest, the one that lasts longest, and good ones that look least like those already chosen."""
    if not decoys:
        return ()

    def gaps(decoy: DecoyTrace) -> Array:
        return plant.distance(decoy.outputs - secret.outputs[: len(decoy.outputs)], axis=1)

    def last_gap(decoy: DecoyTrace) -> float:
        return float(gaps(decoy)[: decoy.lasting + 1][-1])

    def unlikeness(one: DecoyTrace, other: DecoyTrace) -> float:
        steps = min(one.lasting + 1, len(one.outputs), len(other.outputs))
        return float(plant.distance(one.outputs[:steps] - other.outputs[:steps], axis=1).max())

    best = min(decoys, key=lambda decoy: (-len(decoy.states), gaps(decoy).max()))
    if not plant.problem.notion.initial:
        # One that leaves X early has not been put to the question.
        decoys = [decoy for decoy in decoys if len(decoy.states) == len(best.states)]
    longest = min(decoys, key=lambda decoy: (-decoy.lasting, last_gap(decoy)))
    chosen = [best] + [longest] * (longest.lasting > best.lasting)
    shortest, furthest = max(1, longest.lasting // 3), 2 * max(delta, gaps(best).max())
    good = [decoy for decoy in decoys if decoy.lasting >= shortest and last_gap(decoy) <= furthest]
    while good and len(chosen) < _SHOWN:
        distances = [min(unlikeness(one, other) for other in chosen) for one in good]
        if not max(distances) > 0:
            break
        chosen.append(good[int(np.argmax(distances))])
    return tuple(chosen)
