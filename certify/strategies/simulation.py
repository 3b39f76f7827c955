"""Simulates a start map and a policy against many secret runs. What fails here needs no attempt at a proof."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from certify.checker.certificate import Branch, hat
from certify.polynomials.floating import expression, sampled
from certify.polynomials.numeric import Array
from certify.sets.regions import Region
from certify.strategies.plans import Plan, Policy, Values
from opacity_model.expressions import Apply, Expr
from opacity_model.floating.evaluation import Evaluator
from opacity_model.floating.tape import Builder, Tape
from opacity_model.runs import Run

_RUNS = 64
_STEPS = 600
_CHUNK = 40  # Steps between looks at whether a plan has already failed, or settled.
_TOLERANCE = 1e-9


class Simulation:
    """`states` is [step, state, run], `inputs` is [step, input, run], and `alive` says which steps a run reaches."""

    def __init__(self, region: Region, witnesses: Sequence[Run] = ()) -> None:
        self.system = system = region.system
        generator = np.random.default_rng(0)
        runs = _RUNS if len(system.states) <= 30 else _RUNS // 4
        points = region.points if region.points.size else region.centre[:, None]
        starts = points[:, np.arange(runs) // 4 % points.shape[1]]
        starts[:, runs // 2 :] = points[:, generator.integers(min(points.shape[1], 128), size=runs - runs // 2)]
        self.inputs = self._inputs(generator, runs)
        own = [run for run in witnesses if region.inside(np.array(run.start, dtype=float)[:, None])[0] >= -_TOLERANCE]
        for k, run in enumerate(own[: runs // 8], 1):
            starts[:, -k] = run.start
            if run.inputs:
                self.inputs[:, :, -k] = [run.inputs[min(t, len(run.inputs) - 1)] for t in range(_STEPS)]
        states = self._secret_tape().scan(starts, _STEPS + 1, np.concatenate([self.inputs, self.inputs[-1:]]))[0]
        inside = system.in_states(np.hstack(list(states))).reshape(-1, runs) >= 0
        inside &= (np.abs(states) < 1e100).all(axis=1)
        inside[0] = True
        if system.model.horizon is not None:
            inside[system.model.horizon + 1 :] = False
        self.alive = np.logical_and.accumulate(inside)
        self.states = np.where(self.alive[:, None], states, starts)

    def _inputs(self, generator: np.random.Generator, runs: int) -> Array:
        """Mostly extreme inputs, held for times from one step to the whole run."""
        system = self.system
        allowed = sampled(system.model.input_set, system.inputs, system.unit_array(system.inputs))
        pool = allowed.draw(generator, 512)[0] if system.inputs and allowed.pieces else system.input_centre[:, None]
        holds = np.array([_STEPS, _STEPS, 1, 3, _STEPS, _STEPS, 12, 60])[np.arange(runs) % 8]
        picks = generator.integers(pool.shape[1], size=(_STEPS, runs))
        picks[:, 0 : runs // 2 : 4], picks[:, 1 : runs // 2 : 4] = 0, 1 % pool.shape[1]
        chosen = picks[np.arange(_STEPS)[:, None] // holds, np.arange(runs)]
        return np.ascontiguousarray(pool[:, chosen].transpose(1, 0, 2))

    def _secret_tape(self) -> Tape:
        """Carries and shows x, and is fed u."""
        system, builder = self.system, Builder()
        x, u = builder.fresh(len(system.states)), builder.fresh(len(system.inputs))
        names = dict(zip(system.states + system.inputs, x + u, strict=True))
        return builder.tape(x + u, builder.expressions(system.model.dynamics, names), x)

    def _decoy_tape(self, policy: Policy) -> Tape:
        """Carries x', is fed x and u, and shows x' and u'."""
        system, builder = self.system, Builder()
        decoy, fed = builder.fresh(len(system.states)), builder.fresh(len(system.states + system.inputs))
        names = dict(zip([*map(hat, system.states), *system.states, *system.inputs], decoy + fed, strict=True))
        answer = builder.expressions([self._input(policy.tree, name) for name in system.inputs], names)
        own = dict(zip(system.states + system.inputs, decoy + answer, strict=True))
        return builder.tape(decoy + fed, builder.expressions(system.model.dynamics, own), decoy + answer)

    def _input(self, tree: Branch[Values] | Values, name: str) -> Expr:
        if not isinstance(tree, Branch):
            return expression(tree[name], self.system.lifting)
        test = expression(tree.test, self.system.lifting)
        return Apply("if", (test, self._input(tree.then, name), self._input(tree.otherwise, name)))

    def run(self, start: Values, policy: Policy, limit: float) -> Plan:
        """Stops early, with a gap that is then only known to be too large, once it passes `limit`."""
        system, tape, count = self.system, self._decoy_tape(policy), len(self.system.states)
        start_map = Evaluator([expression(start[name], system.lifting) for name in system.states], system.states)
        decoy, gap, errors = start_map(self.states[0]), 0.0, np.zeros(count)
        for first in range(0, _STEPS, _CHUNK):
            steps = slice(first, first + _CHUNK)
            now, later = self.alive[steps].ravel(), self.alive[first + 1 : first + 1 + _CHUNK].ravel()
            if not now.any():
                break
            shown, decoy = tape.scan(decoy, _CHUNK, np.concatenate([self.states[steps], self.inputs[steps]], axis=1))
            points = np.hstack(list(shown))
            secrets, decoys = np.hstack(list(self.states[steps]))[:, now], points[:count, now]
            with np.errstate(all="ignore"):
                gap = max(gap, self._gap(secrets, decoys, points[count:, later]))
                latest = np.abs(decoys - secrets).max(axis=1)
            errors = np.maximum(errors, latest)
            if gap > limit or gap == math.inf or (first and (latest <= 1e-3 * errors).all()):
                break
        return Plan(start, policy, gap, dict(zip(system.states, errors.tolist(), strict=True)))

    def _gap(self, secrets: Array, decoys: Array, answers: Array) -> float:
        """The largest distance, or infinity if a decoy leaves X or U, or differs in a public state."""
        system = self.system
        public = [system.states.index(name) for name in system.public_states]
        differences = np.abs(decoys - secrets)[public] / system.unit_array(system.public_states)[:, None]
        depths = [system.in_states(decoys), system.in_inputs(answers), -differences]
        distance = system.distance(decoys, secrets)
        if not np.isfinite(distance).all() or min(depth.min(initial=0.0) for depth in depths) < -_TOLERANCE:
            return math.inf
        # Far out on an unbounded set, rounding alone parts the two runs.
        return float((distance - 1e-12 * np.abs(system.observe(secrets)).sum(axis=0)).max())
