"""Three models as one would write them for SciPy or psy-taliro, and those two peers behind one signature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from scipy.optimize import differential_evolution

from opacity_model.floating.tape import Array

Box = list[tuple[float, float]]
Cost = Callable[[Array], Array]
"""Of one point, or of many as columns."""


@dataclass(frozen=True)
class Case:
    """None of these runs can leave X within the horizon, which is the shortest at which the model leaks."""

    name: str
    step: Callable[[tuple[Array, ...], Array], tuple[Array, ...]]
    seen: int
    secret: Box
    decoy: Box
    inputs: Box
    horizon: int

    def outputs(self, runs: Array) -> Array:
        """For a start followed by its inputs, the output at each step. Many runs may be given as columns."""
        size, width = len(self.secret), len(self.inputs)
        # For one run, Python's own floats are several times quicker than NumPy's.
        values = runs.tolist() if runs.ndim == 1 else runs
        x, seen = tuple(values[:size]), [values[self.seen]]
        for first in range(size, len(values), width):
            x = self.step(x, values[first : first + width])
            seen.append(x[self.seen])
        return np.array(seen)


def _room(own: Array, other: Array, heater: Array) -> Array:
    return (0.892 - 0.0036 * heater) * own + 0.05 * other + 0.18 * heater - 0.008


CASES = (
    Case(
        "two_rooms", lambda x, u: (_room(x[0], x[1], u[0]), _room(x[1], x[0], u[1])), 1,
        [(21.5, 22), (21, 22)], [(21, 21.5), (21, 22)], [(0, 1)] * 2, 7,
    ),
    Case(
        "cascade", lambda x, u: (0.8 * x[0] + 0.1 * u[0], 0.8 * x[1] + 0.2 * x[0] ** 2), 1,
        [(0.8, 1), (0, 0)], [(0, 0.8), (0, 0)], [(0, 1)], 3,
    ),
    Case(
        "resonance", lambda x, u: (-0.95 * x[0] + 0.05 * u[0], x[1], x[1] * x[0]), 2,
        [(0, 0), (0.8, 1), (0, 0)], [(0, 0), (0, 0.8), (0, 0)], [(-1, 1)], 46,
    ),
)  # fmt: skip


def evolve(cost: Cost, box: Box, rng: np.random.Generator, precision: float | None) -> float:
    """The least cost, by SciPy with a third of its default population. With a `precision`, costs come in batches."""
    batched = {} if precision is None else {"atol": precision, "vectorized": True, "updating": "deferred"}
    return differential_evolution(cost, box, popsize=5, polish=False, seed=rng, **batched).fun


def anneal(cost: Cost, box: Box, rng: np.random.Generator, precision: float | None) -> float:
    """The least cost, by psy-taliro's dual annealing, with its default budget of 400 runs."""
    from staliro.optimizers import DualAnnealing

    return taliro(cost, box, DualAnnealing(min_cost=precision), 400, int(rng.integers(1, 2**31)))


def taliro(cost: Cost, box: Box, optimizer: object, runs: int, seed: int) -> float:
    """psy-taliro at its leanest: a plain cost function of static inputs, with no signals and no temporal logic."""
    import staliro

    point = np.array([low for low, _ in box], float)
    free = [k for k, (low, high) in enumerate(box) if low < high]

    def one(inputs: staliro.Inputs) -> float:
        point[free] = inputs.sample.values
        return float(cost(point))

    options = staliro.TestOptions(static_inputs={str(k): box[k] for k in free}, iterations=runs, seed=seed)
    [run] = staliro.test(staliro.costfunc(one), optimizer, options)
    return min(evaluation.cost for evaluation in run.evaluations)


HAS_TALIRO = find_spec("staliro") is not None
