"""A model as the fitting sees it: its pieces of secret starts, its inputs, and the distance between two outputs."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from certify.checker.bounds.motion import tracked
from certify.checker.bounds.slopes import ONE, minus
from certify.checker.certificate import Branch
from certify.failures import NoProof
from certify.polynomials.expansion import at_rest
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array
from certify.sets.pieces import graft, partition, pieces
from certify.sets.regions import Region
from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Power, mentioned
from opacity_model.floating.cells import cells
from opacity_model.floating.evaluation import Evaluator
from opacity_model.floating.sets import region
from opacity_model.model import Model
from opacity_model.trees import sides_of, substitute_in

MAX_STATES = 10  # Beyond this, no invariant but a plain box can be covered with boxes.
_MAX_DECOY_PIECES = 6
_INPUT_SAMPLES = 256
_HOLDS = (1, 2, 4, 8, 16, 32, 64, 128, 10**6, 10**6)  # Steps for which an input is held. Some runs never switch.


class Plant:
    def __init__(self, model: Model) -> None:
        self.model, self.states, self.inputs = model, tracked(model), list(model.input_names)
        if not 0 < len(self.states) <= MAX_STATES:
            raise NoProof(f"it takes models in which 1 to {MAX_STATES} states matter")
        used = mentioned([*model.dynamics, *sides_of([model.input_condition])])
        if any(None in (u.low, u.high) for u in model.inputs if u.name in used):
            raise NoProof("an input has no bound")
        self.rows = [model.state_names.index(name) for name in self.states]
        self.state_low, self.state_high = _ends(model, self.states)
        self.input_low, self.input_high = (np.nan_to_num(end, posinf=0, neginf=0) for end in _ends(model, self.inputs))
        self.sets = PolynomialModel(at_rest(model))

    @cached_property
    def secret_pieces(self) -> Branch[Region | None] | Region | None:
        sets = self.sets
        tree = partition(sets.lifting, sets.holds(self.model.secret_starts, sets.x))
        return graft(tree, lambda piece: None if piece is None else Region(sets, piece))

    @cached_property
    def decoy_pieces(self) -> list[Region]:
        sets = self.sets
        found = pieces(sets.lifting, sets.holds(self.model.decoy_starts, sets.x))
        return [Region(sets, piece) for piece in found[:_MAX_DECOY_PIECES]]

    @cached_property
    def _input_samples(self) -> Array:
        if not self.inputs:
            return np.empty((0, 1))
        allowed = region(cells(self.model.input_set), self.inputs, np.ones(len(self.inputs)))
        if not allowed.pieces:
            raise NoProof("no input was found")
        drawn = allowed.draw(np.random.default_rng(0), _INPUT_SAMPLES)[0]
        extreme = ((drawn == self.input_low[:, None]) | (drawn == self.input_high[:, None])).all(axis=0)
        return np.hstack([drawn, np.repeat(drawn[:, extreme], 4, axis=1)])

    def some_inputs(self, rng: np.random.Generator, count: int) -> Array:
        """Points of U, most of them corners."""
        return self._input_samples[:, rng.integers(self._input_samples.shape[1], size=count)]

    def signals(self, rng: np.random.Generator, steps: int, runs: int) -> Array:
        """Inputs as [step, input, run], each held for a time that differs from run to run."""
        switches = rng.random((steps, runs)) * rng.choice(_HOLDS, runs) < 1
        drawn = rng.integers(self._input_samples.shape[1], size=(steps + 1, runs))
        picks = np.take_along_axis(drawn, switches.cumsum(axis=0), axis=0)
        return np.ascontiguousarray(self._input_samples[:, picks].transpose(1, 0, 2))

    def keeps(self, part: Condition) -> bool:
        """Whether, at samples, no step from X breaks this part of it, as none takes a stock below 0."""
        rng, units = np.random.default_rng(0), self.sets.unit_array(self.states)
        low = np.where(np.isfinite(self.state_low), self.state_low, np.minimum(self.state_high, 0) - 10 * units)
        high = np.where(np.isfinite(self.state_high), self.state_high, np.maximum(self.state_low, 0) + 10 * units)
        points = low[:, None] + (high - low)[:, None] * np.clip(rng.uniform(-0.4, 1.4, (len(low), 2000)), 0, 1)
        later = substitute_in(part, dict(zip(self.model.state_names, self.model.dynamics, strict=True)))
        depths = Evaluator([depth(self.model.state_set), depth(later)], self.states + self.inputs)
        now, then = depths(np.vstack([points, self.some_inputs(rng, points.shape[1])]))
        return bool((then[now >= 0] >= -1e-12 * np.abs(then).max()).all())

    def distance(self, gaps: Sequence[Expr]) -> Expr:
        """In the model's norm."""
        if self.model.norm == "each" or len(gaps) == 1:
            return extreme("max", [Apply("abs", (gap,)) for gap in gaps])
        return Apply("sqrt", (Apply("add", tuple(Power(gap, 2) for gap in gaps)),))


def _ends(model: Model, names: Sequence[str]) -> tuple[Array, Array]:
    entries = {entry.name: entry for entry in (*model.states, *model.inputs)}
    low = [-np.inf if (end := entries[name].low) is None else float(end) for name in names]
    high = [np.inf if (end := entries[name].high) is None else float(end) for name in names]
    return np.array(low), np.array(high)


def extreme(op: str, parts: Sequence[Expr]) -> Expr:
    """`min` or `max`. With no parts it is positive for `min` and negative for `max`, as suits `depth`."""
    if not parts:
        return ONE if op == "min" else Const(Fraction(-1))
    return Apply(op, tuple(parts)) if len(parts) > 1 else parts[0]


def depth(condition: Condition) -> Expr:
    """At least 0 where the closure of the condition holds."""
    if not isinstance(condition, Compare):
        return extreme("min" if isinstance(condition, And) else "max", [*map(depth, condition.parts)])
    lead = minus(condition.left, condition.right)
    if condition.op == "==":
        return Apply("neg", (Apply("abs", (lead,)),))
    return Apply("neg", (lead,)) if "<" in condition.op else lead
