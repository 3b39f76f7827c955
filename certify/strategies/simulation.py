"""Simulates a start map and a policy against many secret runs. What fails here needs no attempt at a proof."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from certify.checker.bounds.slopes import ZERO, minus, plus, times
from certify.checker.certificate import Branch, hat
from certify.checker.exact.formulas import AllOf, Atom, Formula
from certify.polynomials.floating import condition, expression
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, Function, decimal, size
from certify.sets.regions import ROUNDING, StartRegion
from certify.strategies.inputs import InputSampler, held
from certify.strategies.pairs import PairEnds, PairSimulator, PairStep, depth, extreme
from certify.strategies.plans import Policy, SimulatedStrategy, Values
from opacity_model.expressions import Apply, Const, Expr, Var
from opacity_model.runs import Run

_RUNS = 64
_STEPS = 600
_CHUNK = 40  # Steps between looks at whether a strategy has already failed, or settled.
_FAR = Const(Fraction(10**30))  # A secret run that gets this large is ended, before it overflows.
_DRIFT = Const(Fraction(1, 10**12))  # Far out on an unbounded set, rounding parts two runs by this share of their size.


class Simulation:
    """The same secret runs, from one piece of the secret starts, for every start map and policy."""

    def __init__(self, region: StartRegion, witnesses: Sequence[Run] = ()) -> None:
        self.system = system = region.system
        rng, sampler = np.random.default_rng(0), InputSampler(system)
        runs = _RUNS if len(system.states) <= 30 else _RUNS // 4
        points = region.points if region.points.size else region.centre[:, None]
        self.starts = points[:, np.arange(runs) // 4 % points.shape[1]]
        self.starts[:, runs // 2 :] = points[:, rng.integers(min(points.shape[1], 128), size=runs - runs // 2)]
        horizon = system.model.horizon
        self.signals = sampler.signals(rng, _STEPS if horizon is None else min(horizon + 1, _STEPS), runs)
        # Each of the first starts, which are corners, meets both extreme inputs held for ever.
        for k, corner in enumerate(sampler.samples.T[:2]):
            self.signals[:, :, k : runs // 2 : 4] = corner[:, None]
        for k, run in enumerate([*filter(region.starts, witnesses)][: runs // 8], 1):
            self.starts[:, -k] = run.start
            if run.inputs:
                self.signals[:, :, -k] = held(run, len(self.signals))
        if system.level_edges:  # A point on an open side of the piece would read as the next level.
            self.starts += 10 * ROUNDING * (points.mean(axis=1, keepdims=True) - self.starts)

    def extremes(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each state in the secret runs."""
        states, first = self.system.states, self.starts[:, 0]
        rises = [minus(Var(name), Const(Fraction(x))) for name, x in zip(states, first.tolist(), strict=True)]
        simulator = PairSimulator(PairStep(self.system.model, states, {}), [*rises, *(minus(ZERO, r) for r in rises)])
        above, below = np.split(np.nanmax(simulator.run(self.starts, self.starts, self.signals).worst, axis=1), 2)
        return first - below, first + above

    def run(self, start: Values, policy: Policy, limit: float) -> SimulatedStrategy:
        """Stops early, with a gap that is then only known to be too large, once it passes `limit`."""
        system, simulator = self.system, PolicySimulator(self.system, policy.values)
        secret, decoy, signals = self.starts, decoy_starts(system, start, self.starts), self.signals
        gap, errors = 0.0, np.zeros(len(system.states))
        while len(signals) and secret.size:
            gaps, ends = simulator.gaps(secret, decoy, signals[:_CHUNK])
            latest = ends.worst[-len(errors) :].max(axis=1)
            gap, errors = max(gap, float(gaps.max())), np.fmax(errors, latest)
            if gap > limit or gap == math.inf or (latest <= 1e-3 * errors).all():
                break
            secret, decoy, signals = (part[..., ends.alive] for part in (ends.secret, ends.decoy, signals[_CHUNK:]))
        return SimulatedStrategy(start, policy, gap, dict(zip(system.states, errors.tolist(), strict=True)))


class PolicySimulator(PairSimulator):
    """For a policy in polynomials. Its costs are the gap, how far the decoy breaks a constraint, and each |x' - x|."""

    def __init__(self, system: PolynomialModel, policy: Branch[Values] | Values) -> None:
        answers = {name: _by_cases(system, policy, partial(_answer, system, name)) for name in system.inputs}
        step = PairStep(system.model, system.states, answers)
        sizes = [Apply("abs", (output,)) for output in system.model.outputs.values()]
        gap = minus(step.gap, times(_DRIFT, plus(*sizes)))
        public = [Atom(system.x_hat[name] - system.x[name], "==") for name in system.public_states]
        in_x = _outside(system, AllOf((system.in_x(system.x_hat), *public)))
        in_u = _by_cases(system, policy, lambda values: _outside(system, system.in_u(values)))
        broken = Apply("max", (in_x, Apply("if", (step.taken, in_u, ZERO))))
        errors = [Apply("abs", (minus(decoy, Var(name)),)) for name, decoy in step.decoy_now.items()]
        largest = extreme("max", [Apply("abs", (value,)) for value in step.secret_next.values()])
        super().__init__(step, [gap, broken, *errors], minus(_FAR, largest))

    def gaps(self, secret: Array, decoy: Array, signals: Array) -> tuple[Array, PairEnds]:
        """The largest gap in each lane, or infinity where the decoy leaves X or U, or differs in a public state."""
        ends = self.run(secret, decoy, signals)
        gaps, broken = ends.worst[:2]
        return np.where((broken <= ROUNDING) & np.isfinite(gaps), gaps, np.inf), ends


def _answer(system: PolynomialModel, name: str, values: Values) -> Expr:
    return expression(values[name], system.lifting) if name in values else Var(name)


def _by_cases(system: PolynomialModel, policy: Branch[Values] | Values, of: Callable[[Values], Expr]) -> Expr:
    if not isinstance(policy, Branch):
        return of(policy)
    sides = [_by_cases(system, side, of) for side in (policy.then, policy.otherwise)]
    return Apply("if", (expression(policy.test, system.lifting), *sides))


def _outside(system: PolynomialModel, formula: Formula) -> Expr:
    """How far the formula is from holding, in the units of its variables."""
    units = system.units | {hat(name): system.units[name] for name in system.states}

    def scaled(part: Formula) -> Formula:
        if isinstance(part, Atom):
            return Atom(part.poly * decimal(1 / size(part.poly, units), 1), part.relation)
        return type(part)(tuple(map(scaled, part.parts)))

    return Apply("neg", (depth(condition(scaled(formula), system.lifting)),))


def decoy_starts(system: PolynomialModel, start: Values, secrets: Array) -> Array:
    """The images of some secret starts under a start map."""
    return Function([start[name] for name in system.states], system.states, system.lifting)(secrets)
