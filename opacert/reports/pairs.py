"""Secret runs, each with the decoy that a certificate's start map, modes and policies give it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from certify.polynomials.numeric import Array
from opacert.presenting.decoys import DRIFT, CertifiedDecoy
from opacert.reports.plant import DrawnPlant

_STARTS, _RUNS, _SPARE_INPUTS = 400, 24, 20
_LEAST_STEPS, _MOST_STEPS = 60, 400


@dataclass(frozen=True)
class Pairs:
    """Outputs, indexed by step, output and pair. They are NaN once a pair has ended."""

    secret: Array
    decoy: Array
    starts: tuple[Array, Array]
    """The outputs of many more secret starts and of their decoys, indexed by output and pair."""
    gaps: Array
    """The distance within each pair in the model's norm, indexed by step and pair."""


def follow(plant: DrawnPlant, strategy: CertifiedDecoy, delta: float) -> Pairs | None:
    """None if no secret start can be sampled."""
    generator = np.random.default_rng(0)
    secret = plant.secret_starts.sample(generator, _STARTS)
    if not secret.shape[1]:
        return None
    starts = plant.observe(secret), plant.observe(strategy.start(secret))
    secret = secret[:, np.concatenate([[0, 1], generator.integers(secret.shape[1], size=_RUNS - 2)]) % secret.shape[1]]
    decoy, driver, seen = strategy.start(secret), _Driver(plant, generator), []
    for step in range(min(_LEAST_STEPS + strategy.settling, _MOST_STEPS, plant.model.horizon or _MOST_STEPS) + 1):
        if np.isnan(secret).all():
            break
        seen.append((plant.observe(secret), plant.observe(decoy)))
        inputs, following = driver.step(secret)
        secret, decoy = following, plant.advance(decoy, strategy.answer(step, secret, decoy, inputs))
        # Unstable dynamics magnify rounding until a pair is no longer the certificate's, so it ends there.
        if (lost := strategy.lost(secret, decoy)) is None:
            lost = ~(np.abs(plant.observe(secret)).max(axis=0) * DRIFT < delta + DRIFT)
        secret[:, lost] = np.nan
        decoy[:, np.isnan(secret).any(axis=0)] = np.nan
    secrets, decoys = np.array(seen).swapaxes(0, 1)
    return Pairs(secrets, decoys, starts, plant.distance(decoys - secrets, axis=1))


class _Driver:
    """Inputs for the secret runs: some held, some switching, and changed where they would lead out of X."""

    def __init__(self, plant: DrawnPlant, generator: np.random.Generator) -> None:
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
