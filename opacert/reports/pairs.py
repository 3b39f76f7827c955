"""Secret runs, each with the decoy that a certificate's start map, modes and policies give it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from certify.checker.certificate import Branch, Move, Opacity, hat
from certify.checker.exact.formulas import AllOf, Lifting
from certify.polynomials.numeric import Array, Function, Membership, size
from opacert.presenting.forms import Decoy
from opacert.reports.plant import Plant

Modes = NDArray[np.intp]

_STARTS, _RUNS, _SPARE_INPUTS = 400, 24, 20
_LEAST_STEPS, _MOST_STEPS = 60, 400
_DRIFT = 1e-8
SLACK = 1e-11


@dataclass(frozen=True)
class Pairs:
    """Outputs, indexed by step, output and pair. They are NaN once a pair has ended."""

    secret: Array
    decoy: Array
    starts: tuple[Array, Array]
    """The outputs of many more secret starts and of their decoys, indexed by output and pair."""
    gaps: Array
    """The distance within each pair in the model's norm, indexed by step and pair."""


class _Map:
    """A decision tree that gives values for `targets`, and the next mode, at many points."""

    def __init__(self, plant: Plant, tree: Branch[Move] | Move, names: Sequence[str], targets: Sequence[str]) -> None:
        self._tree, self._width = tree, len(targets)
        polys = [tree.test] if isinstance(tree, Branch) else [tree.values[name] for name in targets]
        self._function = Function(polys, names, Lifting())
        if isinstance(tree, Branch):
            self._slack = SLACK * 1e-3 * size(tree.test, _pair_units(plant))
            self._sides = [_Map(plant, side, names, targets) for side in (tree.then, tree.otherwise)]

    def __call__(self, points: Array) -> tuple[Array, Modes]:
        count = points.shape[1]
        if isinstance(self._tree, Move):
            return self._function(points), np.full(count, self._tree.mode)
        values, modes = np.empty((self._width, count)), np.empty(count, dtype=np.intp)
        passes = self._function(points)[0] >= -self._slack
        for side, taken in zip(self._sides, (passes, ~passes), strict=True):
            if taken.any():
                values[:, taken], modes[taken] = side(points[:, taken])
        return values, modes


def _pair_units(plant: Plant) -> dict[str, float]:
    return plant.units | {hat(name): plant.units[name] for name in plant.states}


class ModesDecoy:
    """The decoy of an argument by modes."""

    def __init__(self, plant: Plant, argument: Opacity) -> None:
        both, units = [*plant.states, *map(hat, plant.states)], _pair_units(plant)
        self._start = _Map(plant, argument.start, plant.states, plant.states)
        self._policies = [_Map(plant, mode.policy, both + plant.inputs, plant.inputs) for mode in argument.modes]
        self._invariants = [Membership(AllOf(mode.invariant), both, Lifting(), units) for mode in argument.modes]

    def start(self, x: Array) -> Array:
        decoy, self._modes = self._start(x)
        return decoy

    def answer(self, step: int, x: Array, x_hat: Array, u: Array) -> Array:
        points, answers, modes = np.vstack([x, x_hat, u]), np.empty_like(u), self._modes.copy()
        for mode in np.unique(modes):
            answers[:, modes == mode], self._modes[modes == mode] = self._policies[mode](points[:, modes == mode])
        return answers

    def lost(self, x: Array, x_hat: Array) -> NDArray[np.bool_]:
        lost = np.zeros(x.shape[1], dtype=bool)
        for mode in np.unique(self._modes):
            lost |= (self._modes == mode) & ~(self._invariants[mode](np.vstack([x, x_hat])) >= -_DRIFT)
        return lost


def replay(plant: Plant, argument: Opacity) -> Pairs | None:
    return follow(plant, ModesDecoy(plant, argument), len(argument.modes) - 1, np.inf)


def follow(plant: Plant, strategy: Decoy, stages: int, delta: float) -> Pairs | None:
    """`stages` is the number of first steps that the argument treats apart. None if no secret start can be sampled."""
    generator = np.random.default_rng(0)
    secret = plant.secret_starts.sample(generator, _STARTS)
    if not secret.shape[1]:
        return None
    starts = plant.observe(secret), plant.observe(strategy.start(secret))
    secret = secret[:, np.concatenate([[0, 1], generator.integers(secret.shape[1], size=_RUNS - 2)]) % secret.shape[1]]
    decoy, driver, seen = strategy.start(secret), _Driver(plant, generator), []
    for step in range(min(_LEAST_STEPS + stages, _MOST_STEPS, plant.model.horizon or _MOST_STEPS) + 1):
        if np.isnan(secret).all():
            break
        seen.append((plant.observe(secret), plant.observe(decoy)))
        inputs, following = driver.step(secret)
        secret, decoy = following, plant.advance(decoy, strategy.answer(step, secret, decoy, inputs))
        # Unstable dynamics magnify rounding until a pair is no longer the certificate's, so it ends there.
        if isinstance(strategy, ModesDecoy):
            secret[:, strategy.lost(secret, decoy)] = np.nan
        else:
            secret[:, ~(np.abs(plant.observe(secret)).max(axis=0) * _DRIFT < delta + _DRIFT)] = np.nan
        decoy[:, np.isnan(secret).any(axis=0)] = np.nan
    secrets, decoys = np.array(seen).swapaxes(0, 1)
    return Pairs(secrets, decoys, starts, plant.distance(decoys - secrets, axis=1))


class _Driver:
    """Inputs for the secret runs: some held, some switching, and changed where they would lead out of X."""

    def __init__(self, plant: Plant, generator: np.random.Generator) -> None:
        self._plant, self._generator = plant, generator
        self._stock = plant.input_set.sample(generator, 64)
        self._held = np.arange(_RUNS) % max(1, self._stock.shape[1])
        self._restlessness = np.resize([0, 0, 0.05, 0.2, 0.8], _RUNS)

    def step(self, states: Array) -> tuple[Array, Array]:
        """The inputs, and the next states. These are NaN for a run that ends."""
        plant, choices = self._plant, self._stock.shape[1]
        inputs, following = np.zeros((len(plant.inputs), _RUNS)), np.full_like(states, np.nan)
        if not choices:
            return inputs, following
        switching = self._generator.random(_RUNS) < self._restlessness
        picks = self._held = np.where(switching, self._generator.integers(choices, size=_RUNS), self._held)
        waiting = ~np.isnan(states).any(axis=0)
        for _ in range(1 + _SPARE_INPUTS):
            trial = plant.advance(states, self._stock[:, picks])
            taken = waiting & plant.state_set.contains(trial)
            inputs[:, taken], following[:, taken] = self._stock[:, picks[taken]], trial[:, taken]
            if not (waiting := waiting & ~taken).any():
                break
            picks = self._generator.integers(choices, size=_RUNS)
        return inputs, following
