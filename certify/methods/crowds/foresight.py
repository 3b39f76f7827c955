"""Initial-state opacity where the right decoy depends on the run's first input.

A crowd starts out spread over the decoy starts. U is cut into cells, and the cell of the first input says which
decoy goes on. It copies the input throughout.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from flint import fmpq

from certify.checker import Certificate
from certify.checker.certificate import Branch
from certify.checker.crowds.argument import MARKED, NEVER, Child, CrowdMode, Crowds, Start, Step
from certify.checker.exact.formulas import Atom
from certify.failures import NoProof
from certify.methods.crowds.following import MAX_STATES, Follower
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, real
from certify.proving.search import certify
from certify.sets.pieces import graft
from certify.sets.regions import StartRegion, decoy_regions, secret_regions
from certify.strategies.inputs import InputSampler
from certify.strategies.plans import Values
from certify.strategies.simulation import PolicySimulator, decoy_starts
from certify.strategies.starts import start_maps
from opacity_model.resumable import checkpoint
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

_GRID = 64  # Intervals into which each state's decoy starts are cut. It is also the most cells of U.
_RUNS, _STEPS = 32, 12  # Of the simulation that picks a decoy for a cell.
InputBox = dict[str, tuple[fmpq, fmpq]]


def prove_with_foresight(system: PolynomialModel, delta: Fraction) -> tuple[Certificate, str]:
    """The checker has not yet seen the certificate. Raises `NoProof`."""
    model = system.model
    spans = {name: system.range(name) for name in system.inputs}
    cell = {name: (low, high) for name, (low, high) in spans.items() if low is not None and high is not None}
    if not cell or len(cell) < len(spans) or len(system.states) > MAX_STATES or model.horizon == 0:
        raise NoProof(f"it needs bounded inputs, and at most {MAX_STATES} states")
    decoys = decoy_regions(system)
    copying = Follower(system, system.u, rational(delta))
    modes: list[CrowdMode] = []

    def enter(secret: StartRegion | None) -> Start | None:
        if secret is None:
            return None
        crowd = _Crowd(secret, decoys, real(rational(delta)))
        return crowd.enter(crowd.cut(cell), copying, modes)

    start = graft(secret_regions(system), enter)
    words = "a crowd of decoys, of which the run's first input picks one"
    return certify(model, Crowds(NEVER, start, tuple(modes)), delta), words


@dataclass(frozen=True)
class _Choice:
    cell: InputBox
    start: Values


@dataclass
class _Crowd:
    """For one piece of the secret starts."""

    secret: StartRegion
    decoys: list[StartRegion]
    delta: float
    _generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def __post_init__(self) -> None:
        system, points = self.secret.system, self.secret.points
        self._maps: list[Values] = []
        for decoy in self.decoys:
            for base in start_maps(self.secret, decoy):
                for name, (low, high) in decoy.ranges.items():
                    grid = (low + (high - low) * fmpq(k, _GRID) for k in range(_GRID + 1))
                    self._maps += [base | {name: Poly.const(x)} for x in grid]
        if not self._maps or not points.size:
            raise NoProof("no decoy starts were found to choose from")
        self._starts = points[:, self._generator.integers(points.shape[1], size=_RUNS)]
        self._images = np.hstack([decoy_starts(system, values, self._starts) for values in self._maps])
        self._allowed = np.any([decoy.contains(self._images) for decoy in self.decoys], axis=0)
        self._sampler, self._simulator = InputSampler(system), PolicySimulator(system, system.u)

    def _gaps(self, cell: InputBox) -> Array:
        """In simulation, the widest gap under each map, when the first input is in the cell."""
        count, steps = len(self._maps), min(_STEPS, self.secret.system.model.horizon or _STEPS) + 1
        signals = self._sampler.signals(self._generator, steps, _RUNS)
        signals[0] = [self._generator.choice([real(low), real(high)], _RUNS) for low, high in cell.values()]
        gaps = self._simulator.gaps(np.tile(self._starts, count), self._images, np.tile(signals, count))[0]
        return np.asarray(np.where(self._allowed, gaps, np.inf).reshape(count, _RUNS).max(axis=1))

    def cut(self, cell: InputBox, cells: int = 1) -> Branch[_Choice] | _Choice:
        """Halve the cell, across the input that helps most, until one decoy serves all of it."""
        checkpoint()
        gaps = self._gaps(cell)
        if cells > 1 and gaps.min() <= self.delta:  # With a single cell, the other provers do better.
            return _Choice(cell, self._maps[int(gaps.argmin())])
        options = []
        for name, (low, high) in cell.items():
            middle = (low + high) / 2
            halves = [cell | {name: (middle, high)}, cell | {name: (low, middle)}]
            options.append((max(self._gaps(half).min() for half in halves), Poly.var(name) - middle, halves))
        gap, test, halves = min(options, key=lambda option: option[0])
        if cells >= _GRID or not gap < 0.9 * gaps.min():
            raise NoProof("in simulation, knowing the first input did not keep a decoy within delta")
        return Branch(test, *(self.cut(half, 2 * cells) for half in halves))

    def enter(self, choices: Branch[_Choice] | _Choice, copying: Follower, modes: list[CrowdMode]) -> Start:
        """Add the crowd's mode, and before it those of each decoy that goes on alone."""
        system, piece, starts = self.secret.system, self.secret.piece, []
        left = None if system.model.horizon is None else system.model.horizon - 1

        def go_on(choice: _Choice) -> Step | None:
            limits = [Atom(side) for n, (a, b) in choice.cell.items() for side in (system.u[n] - a, -system.u[n] + b)]
            box = copying.box([(*piece, *limits)], system.following, system.step(choice.start, system.u))
            starts.append(choice.start)
            step = Step(len(modes), (Child(len(starts) - 1, system.u),))
            modes.extend(copying.modes(box, left, len(modes)))
            return step

        steps = graft(choices, go_on)
        known = tuple(atom for atom in piece if isinstance(atom, Atom) and atom.poly.variables <= system.x.keys())
        decoys = tuple(tuple(Atom(system.x_hat[n] - value, "==") for n, value in start.items()) for start in starts)
        modes.append(CrowdMode(MARKED, system.model.horizon, known, decoys, steps))
        return Start(len(modes) - 1, tuple(starts))
