"""Simulates a start map and a policy against many secret runs. What fails here needs no attempt at a proof."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from certify.checker.certificate import Branch, hat
from certify.numeric import Array, Function, real
from certify.opacity.plans import Plan, Policy, Values
from certify.opacity.regions import Region
from certify.polynomial_model import PolynomialModel
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly

_RUNS, _STEPS, _CHUNK = 64, 600, 40
_TOLERANCE = 1e-9


class Trials:
    def __init__(self, region: Region, witnesses: Sequence[Run] = ()) -> None:
        self.system = system = region.system
        generator = np.random.default_rng(0)
        horizon = system.model.horizon
        runs = _RUNS if len(system.states) <= 30 else 16
        points = region.points if region.points.size else region.centre[:, None]
        starts = points[:, np.arange(runs) // 4 % points.shape[1]]
        starts[:, runs // 2 :] = points[:, generator.integers(min(points.shape[1], 128), size=runs - runs // 2)]
        self.inputs = self._inputs(generator, runs)
        own = [run for run in witnesses if region.inside(np.array(run.start, dtype=float)[:, None])[0] >= -_TOLERANCE]
        for k, run in enumerate(own[: runs // 8], 1):
            starts[:, -k] = run.start
            if run.inputs:
                self.inputs[:, :, -k] = [run.inputs[min(t, len(run.inputs) - 1)] for t in range(_STEPS)]
        states, alive = [starts], [np.ones(runs, dtype=bool)]
        for t, step in enumerate(self.inputs):
            following = system.dynamics(np.vstack([states[-1], step]))
            alive.append(alive[-1] & (system.in_states(following) >= 0) & (np.abs(following) < 1e100).all(axis=0))
            alive[-1] &= horizon is None or t < horizon
            states.append(np.where(alive[-1], following, states[-1]))
        self.states, self.alive = np.array(states), np.array(alive)

    def _inputs(self, generator: np.random.Generator, runs: int) -> Array:
        """Extreme inputs, held for times from one step to the whole run."""
        system = self.system
        units, centre = system.unit_array(system.inputs)[:, None], system.input_centre[:, None]
        spans = [system.range(name) for name in system.inputs]
        low = np.array([-np.inf if a is None else real(a) for a, _ in spans])[:, None]
        high = np.array([np.inf if b is None else real(b) for _, b in spans])[:, None]
        shape = (len(units), 512)
        offsets = np.where(
            generator.random(512) < 0.5, generator.choice([-2.0, 2.0], shape), generator.uniform(-1.5, 1.5, shape)
        )
        offsets[:, 0], offsets[:, 1] = 2, -2
        pool = np.clip(centre + units * offsets, low, high)
        allowed = system.in_inputs(pool) >= 0
        pool = pool[:, allowed] if allowed.any() else centre
        holds = np.array([_STEPS, _STEPS, 1, 3, _STEPS, _STEPS, 12, 60])[np.arange(runs) % 8]
        picks = generator.integers(pool.shape[1], size=(_STEPS, runs))
        picks[:, 0::4], picks[:, 1::4] = 0, 1 % pool.shape[1]
        picks[:, runs // 2 :] = generator.integers(pool.shape[1], size=(_STEPS, runs - runs // 2))
        chosen = picks[np.arange(_STEPS)[:, None] // holds, np.arange(runs)]
        return np.ascontiguousarray(pool[:, chosen].transpose(1, 0, 2))

    def run(self, start: Values, policy: Policy, limit: float) -> Plan:
        """Stops early, with a gap that is then only known to be too large, once it passes `limit`."""
        system = self.system
        names = [*system.states, *map(hat, system.states), *system.inputs]
        answer = _compile(policy.tree, lambda values: [values[name] for name in system.inputs], names, system)
        step = _compile(policy.tree, lambda values: [*system.step(system.x_hat, values).values()], names, system)
        decoy = Function([start[name] for name in system.states], system.states, system.lifting)(self.states[0])
        public = [system.states.index(name) for name in system.public_states]
        gap, errors = 0.0, np.zeros(len(decoy))
        with np.errstate(all="ignore"):
            for first in range(0, _STEPS, _CHUNK):
                decoys = []
                for t in range(first, first + _CHUNK):
                    decoys.append(np.concatenate([self.states[t], decoy, self.inputs[t]]))
                    decoy = step(decoys[-1])
                now, later = (self.alive[first + k : first + k + _CHUNK].ravel() for k in (0, 1))
                points = np.hstack(decoys)
                theirs, ours = points[: len(decoy), now], points[len(decoy) : 2 * len(decoy), now]
                if not now.any():
                    break
                distance = system.distance(ours, theirs)
                # Far out on an unbounded set, rounding alone parts the two runs.
                gap = max(gap, float((distance - 1e-12 * np.abs(system.observe(theirs)).sum(axis=0)).max()))
                latest = np.abs(ours - theirs).max(axis=1)
                errors = np.maximum(errors, latest)
                depths = [system.in_states(ours), system.in_inputs(answer(points[:, later]))]
                depths.append(-np.abs(ours - theirs)[public] / system.unit_array(system.public_states)[:, None])
                if not np.isfinite(distance).all() or min(depth.min(initial=0.0) for depth in depths) < -_TOLERANCE:
                    gap = math.inf
                if gap > limit or (first and (latest <= 1e-3 * errors).all()):
                    break
        return Plan(start, policy, gap, dict(zip(system.states, errors.tolist(), strict=True)))


def _compile(
    tree: Branch[Values] | Values, wanted: Callable[[Values], list[Poly]], names: list[str], system: PolynomialModel
) -> Callable[[Array], Array]:
    """Evaluates, at each point, the polynomials wanted of the leaf that the point reaches."""
    if not isinstance(tree, Branch):
        return Function(wanted(tree), names, system.lifting)
    test = Function([tree.test], names, system.lifting)
    then, otherwise = (_compile(side, wanted, names, system) for side in (tree.then, tree.otherwise))
    return lambda points: np.where(test(points) >= 0, then(points), otherwise(points))
