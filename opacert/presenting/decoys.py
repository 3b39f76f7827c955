"""The decoy that a certificate of opacity gives each secret run, in floating point. This loads NumPy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from certify.checker.bounds.argument import CLOCK
from certify.checker.bounds.motion import expression, saturated
from certify.checker.certificate import Branch, Move, Opacity, hat
from certify.checker.exact.formulas import AllOf, Atom, Lifting
from certify.polynomials.numeric import Array, Function, Membership, size
from opacity_model.expressions import Var
from opacity_model.floating.evaluation import Evaluator
from opacity_model.model import Model, Variable
from opacity_model.trusted.polynomials import Poly

DRIFT = 1e-8
"""How far rounding may take a pair from the certificate's, as a share of its size."""
_SLACK = 1e-14  # By this share of its size a test may fail through rounding, and still count as passed.


class CertifiedDecoy(ABC):
    """A start map and a policy, on arrays [variable, lane]. Steps come in order, after `start`."""

    settling = 60
    """The steps that its errors take to settle. This is a guess, for an argument that does not tell."""

    @abstractmethod
    def start(self, x: Array) -> Array: ...

    @abstractmethod
    def answer(self, step: int, x: Array, x_hat: Array, u: Array) -> Array: ...

    def lost(self, x: Array, x_hat: Array) -> NDArray[np.bool_] | None:
        """The lanes that rounding has driven out of the invariant, if there is one to test."""
        return None


class _Map:
    """A decision tree that gives values for `targets`, and the next mode, at many points."""

    def __init__(
        self, tree: Branch[Move] | Move, names: Sequence[str], targets: Sequence[str], units: Mapping[str, float]
    ) -> None:
        self._tree, self._width = tree, len(targets)
        polys = [tree.test] if isinstance(tree, Branch) else [tree.values[name] for name in targets]
        self._function = Function(polys, names, Lifting())
        if isinstance(tree, Branch):
            self._slack = _SLACK * size(tree.test, units)
            self._sides = [_Map(side, names, targets, units) for side in (tree.then, tree.otherwise)]

    def __call__(self, points: Array) -> tuple[Array, NDArray[np.intp]]:
        count = points.shape[1]
        if isinstance(self._tree, Move):
            return self._function(points), np.full(count, self._tree.mode)
        values, modes = np.empty((self._width, count)), np.empty(count, dtype=np.intp)
        passes = self._function(points)[0] >= -self._slack
        for side, taken in zip(self._sides, (passes, ~passes), strict=True):
            if taken.any():
                values[:, taken], modes[taken] = side(points[:, taken])
        return values, modes


class ModesDecoy(CertifiedDecoy):
    def __init__(self, model: Model, argument: Opacity, units: Mapping[str, float]) -> None:
        states, inputs = model.state_names, model.input_names
        both, units = (*states, *map(hat, states)), {**units, **{hat(name): unit for name, unit in units.items()}}
        self.settling = len(argument.modes) - 1
        self._start = _Map(argument.start, states, states, units)
        self._policies = [_Map(mode.policy, both + inputs, inputs, units) for mode in argument.modes]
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
            lost |= (self._modes == mode) & ~(self._invariants[mode](np.vstack([x, x_hat])) >= -DRIFT)
        return lost


@dataclass(frozen=True)
class Rule:
    """The decoy for one piece of the secret starts."""

    start: Mapping[str, Poly]
    steering: Sequence[tuple[Variable, Poly]]
    """The inputs that it does not copy, each with the range to which its polynomial is cut."""
    clock: float = 0.0


class PiecewiseDecoy(CertifiedDecoy):
    """Each piece comes with the tests that lead to it."""

    def __init__(self, model: Model, pieces: Sequence[tuple[Sequence[Atom], Rule]]) -> None:
        self._model, self._pieces = model, pieces
        names = [*model.state_names, *map(hat, model.state_names), *model.input_names, CLOCK]
        self._values = {name: Var(name) for name in names}
        self._policies = []
        for _, rule in pieces:
            steered = {u.name: saturated(expression(poly, self._values), u) for u, poly in rule.steering}
            self._policies.append(Evaluator([steered.get(name, Var(name)) for name in model.input_names], names))

    def start(self, x: Array) -> Array:
        states, depths, starts = self._model.state_names, [], []
        for path, rule in self._pieces:
            tests = Evaluator([expression(test.poly, self._values) for test in path], states)(x)
            depths.append(tests.min(axis=0, initial=np.inf))
            starts.append(Evaluator([expression(rule.start[name], self._values) for name in states], states)(x))
        self._chosen = np.argmax(depths, axis=0)
        return np.take_along_axis(np.array(starts), self._chosen[None, None], axis=0)[0]

    def answer(self, step: int, x: Array, x_hat: Array, u: Array) -> Array:
        answers = [
            policy(np.vstack([x, x_hat, u, np.full(x.shape[1], rule.clock**step)]))
            for policy, (_, rule) in zip(self._policies, self._pieces, strict=True)
        ]
        return np.take_along_axis(np.array(answers), self._chosen[None, None], axis=0)[0]
