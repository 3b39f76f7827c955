"""Inputs for simulated secret runs: mostly corners of U, held for times from one step to the whole run."""

from __future__ import annotations

import numpy as np

from certify.failures import NoProof
from certify.polynomials.floating import sampled
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, real
from opacity_model.runs import Run

_SAMPLES = 256
_CORNER_COPIES = 4  # The worst run most often holds a corner, so corners are drawn this many more times.
_HOLDS = (1, 2, 4, 8, 16, 32, 64, 128, 10**6, 10**6)  # Steps for which an input is held. Some runs never switch.


class InputSampler:
    def __init__(self, system: PolynomialModel) -> None:
        self.samples = _samples(system) if system.inputs else np.empty((0, 1))
        """Points of U as [input, sample]. The first two are its highest and its lowest corner."""

    def points(self, rng: np.random.Generator, count: int) -> Array:
        return self.samples[:, rng.integers(self.samples.shape[1], size=count)]

    def signals(self, rng: np.random.Generator, steps: int, runs: int) -> Array:
        """Inputs as [step, input, run], each held for a time that differs from run to run."""
        switches = rng.random((steps, runs)) * rng.choice(_HOLDS, runs) < 1
        drawn = rng.integers(self.samples.shape[1], size=(steps + 1, runs))
        picks = np.take_along_axis(drawn, switches.cumsum(axis=0), axis=0)
        return np.ascontiguousarray(self.samples[:, picks].transpose(1, 0, 2))


def _samples(system: PolynomialModel) -> Array:
    allowed = sampled(system.model.input_set, system.inputs, system.unit_array(system.inputs))
    if not allowed.pieces:
        raise NoProof("no input was found")
    drawn = allowed.draw(np.random.default_rng(0), _SAMPLES)[0]
    ends = [[real(end) for end in system.range(name) if end is not None] for name in system.inputs]
    corner = np.all([np.isin(row, own) for row, own in zip(drawn, ends, strict=True)], axis=0)
    return np.hstack([drawn, np.repeat(drawn[:, corner], _CORNER_COPIES, axis=1)])


def held(run: Run, steps: int) -> Array:
    """The inputs of a run that has some, as [step, input], with the last of them held."""
    inputs = np.array(run.inputs[:steps], dtype=float)
    return np.asarray(inputs[np.minimum(np.arange(steps), len(inputs) - 1)])
