"""The pairs of runs from boxes of secret starts, one step after another, with what may be wrong at each.

All that is known at a step holds of the pairs whose secret run has stayed in X so far.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq_mat

from certify.checker.bounds.motion import expression, saturated
from certify.checker.certificate import hat
from certify.checker.exact.formulas import Rejected
from certify.checker.tubes.argument import Tube
from certify.checker.tubes.circuit import Circuit, Span
from certify.checker.tubes.pairs import (
    DECOY,
    ERROR,
    RUN,
    Mask,
    Pair,
    Symbols,
    alike,
    joined,
    one_side,
    outward,
    widened,
)
from certify.checker.tubes.reduction import renewed
from certify.checker.tubes.values import Values
from opacity_model.conditions import And, Compare, Condition, comparisons, conjuncts, difference
from opacity_model.expressions import Var, mentioned
from opacity_model.model import Model, Variable
from opacity_model.trees import sides_of
from opacity_model.trusted.affine import ROUNDING, TINY
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.polynomials import Poly

_REDUCE_EVERY = 4  # Steps. Each reduction wraps the symbols that the last one made.
_CROWDED = 1_200  # Symbols, from which one is due at once, to leave room for those of a step.
_ROUNDS = 5  # Of widening the box that is to be entered again.
_PATIENCE = 2  # Rounds after which a bound on a run or a decoy that still moves is given up.
_SLACK = 0.1  # Of a box's width, by which a side that was crossed moves out beyond the crossing.


@dataclass(frozen=True)
class Slice:
    """The tube at one step."""

    step: int
    states: Sequence[Pair]
    values: Values
    """All that was worked out from them."""
    alive: Mask
    """The lanes in which a secret run may still be in X."""
    gaps: Array
    """For each lane, a bound on the distance between the outputs."""
    faults: Mapping[str, Mask]
    """What else was not shown, in words, each with its lanes."""


class Stepper:
    def __init__(self, model: Model, tube: Tube) -> None:
        """Raises `Rejected` unless the decoy's inputs are in U and share what is public."""
        self.model, self.tube = model, tube
        self._ranges = {entry.name: _span(entry) for entry in (*model.states, *model.inputs)}
        for name, rule in tube.steering.items():
            if name not in model.input_names or name in {*model.public, *mentioned(sides_of([model.input_condition]))}:
                raise Rejected(f"it steers {name}, which the decoy must copy or the model does not have")
            if not self._ranges[name][0] <= rule.low <= rule.high <= self._ranges[name][1]:
                raise Rejected(f"the decoy's {name} may leave its range")
        seen = {name: Var(name) for name in (*self._ranges, *map(hat, model.state_names))}
        rules = tube.steering.items()
        self._policy = Circuit(
            [saturated(expression(r.value, seen), Variable(name, r.low, r.high)) for name, r in rules]
        )
        self._tests = [*comparisons(model.state_condition)]
        self.circuit = Circuit([*model.dynamics, *model.outputs.values(), *map(difference, self._tests)])
        self._after_a_step = self.circuit.spans(self._ranges)
        self._in_x = np.array([outward(*self._ranges[name]) for name in model.state_names])

    def slices(self, low: Array, high: Array) -> Iterator[Slice]:
        """From boxes in the tube's coordinates, as [coordinate, lane], for as many steps as make a proof."""
        symbols = Symbols(1 + len(low))  # The first are the coordinates.
        for last in self._run(self._entry(low, high, symbols), symbols, 0, self.tube.steps):
            yield last
        if self.tube.period is not None:
            yield from self._closed(last, self.tube.period)

    def _entry(self, low: Array, high: Array, symbols: Symbols) -> list[Pair]:
        names, forms = self.model.state_names, [one.value for one in self.tube.coordinates]
        maps = [*forms, *self.tube.start.values()]
        if len(forms) != len(names) or self.tube.start.keys() != set(names) or any(poly.degree > 1 for poly in maps):
            raise Rejected("it needs an affine coordinate and an affine start for each state")
        matrix = fmpq_mat([[form.terms.get((name,), 0) for name in names] for form in forms])
        if matrix.det() == 0 or any(not form.variables <= set(names) for form in forms):
            raise Rejected("its coordinates do not determine the start")
        axes, inverse = [f"@{k}" for k in range(len(names))], matrix.inv()
        centred = [Poly.var(axis) - form.constant for axis, form in zip(axes, forms, strict=True)]
        run = {name: Poly.sum(z * inverse[i, k] for k, z in enumerate(centred)) for i, name in enumerate(names)}
        if any(not poly.variables <= set(names) for poly in self.tube.start.values()):
            raise Rejected("its start map depends on more than the secret start")
        polys = [*run.values(), *(self.tube.start[name].substitute(run) for name in names)]
        given = {axis: alike(low[k], high[k], Symbols(1 + k)) for k, axis in enumerate(axes)}
        found = Values(
            Circuit([expression(poly, {axis: Var(axis) for axis in axes}) for poly in polys]), given, symbols, {}
        ).roots
        same = [self.tube.start[name] == Poly.var(name) for name in names]
        return [x if same[k] else joined(x, found[len(names) + k]) for k, x in enumerate(found[: len(names)])]

    def _run(
        self, states: Sequence[Pair], symbols: Symbols, first: int, last: int, alive: Mask | bool = True
    ) -> Iterator[Slice]:
        """The decoys at step `first` are known to be in X."""
        model, count, constants = self.model, len(states), dict[int, Pair]()
        for step in range(first, last + 1):
            faults: dict[str, Mask] = {}
            states, lasts = self._settled(states, symbols, step, faults if step > first else {})
            alive = alive & lasts
            values = Values(self.circuit, self._with_inputs(states, symbols), symbols, constants)
            following, outputs = values.roots[:count], values.roots[count : count + len(model.outputs)]
            needed = outputs if step == last else [*following, *outputs]
            faults["a formula may be undefined"] = np.any([one.undefined for one in needed], axis=(0, 2))
            for name, state in zip(model.state_names, states, strict=True):
                if name in model.public and not state.same:
                    faults[f"the decoy's {name} may differ, though it is public"] = np.ones_like(alive)
            tests = dict(zip(map(id, self._tests), values.roots[count + len(outputs) :], strict=True))
            if step > first:
                kept = [_decoy_keeps(part, tests, True) & alive for part in conjuncts(model.state_condition)]
                faults["the decoy may break a condition on the states"] = ~np.all([alive, *kept], axis=0)
            sizes = np.array([np.maximum(-y.low[:, ERROR], y.high[:, ERROR]) for y in outputs])
            lengths = np.sqrt((sizes * sizes).sum(axis=0)) * (1 + ROUNDING) + TINY * sizes.any(axis=0)
            gaps = sizes.max(axis=0) if model.norm == "each" else lengths
            faults = {words: lanes & alive for words, lanes in faults.items() if (lanes & alive).any()}
            yield Slice(step, states, values, alive, np.where(alive, gaps, 0.0), faults)
            states = following

    def _with_inputs(self, states: Sequence[Pair], symbols: Symbols) -> dict[str, Pair]:
        model, lanes = self.model, len(states[0].low)
        pairs = dict(zip(model.state_names, states, strict=True))
        ends = {u: np.outer(outward(*self._ranges[u]), np.ones(lanes)) for u in model.input_names}
        inputs = {u: alike(low, high, symbols) for u, (low, high) in ends.items()}
        wanted, seen = {node.detail for node in self._policy.nodes.values()}, dict(inputs)
        for name, pair in pairs.items():
            seen |= {key: one_side(pair, side) for key, side in ((name, RUN), (hat(name), DECOY)) if key in wanted}
        answers = Values(self._policy, seen, symbols, {}).roots if self.tube.steering else []
        return (
            pairs
            | inputs
            | {u: joined(inputs[u], answer) for u, answer in zip(self.tube.steering, answers, strict=True)}
        )

    def _settled(
        self, states: Sequence[Pair], symbols: Symbols, step: int, faults: dict[str, Mask]
    ) -> tuple[list[Pair], Mask]:
        """The states, given that the run is in X, and the lanes where it can be. Notes where the decoy may not be."""
        low, high = _bounds(states)
        floor, top = self._in_x.T[:, :, None]
        low[..., RUN], high[..., RUN] = np.maximum(low[..., RUN], floor), np.minimum(high[..., RUN], top)
        alive = np.asarray((low[..., RUN] <= high[..., RUN]).all(axis=0))
        least, most = widened(low[..., RUN] + low[..., ERROR], high[..., RUN] + high[..., ERROR])
        low[..., DECOY], high[..., DECOY] = np.fmax(low[..., DECOY], least), np.fmin(high[..., DECOY], most)
        for k, name in enumerate(self.model.state_names):
            (a, b), (c, d) = self._ranges[name], self._after_a_step[k]
            inner_top, inner_floor = outward(b, a)
            if c < a:
                faults[f"the decoy's {name} may fall below {float(a):.6g}"] = (low[k, :, DECOY] < inner_floor) & (
                    low[k, :, ERROR] < 0
                )
            if d > b:
                faults[f"the decoy's {name} may pass {float(b):.6g}"] = (high[k, :, DECOY] > inner_top) & (
                    high[k, :, ERROR] > 0
                )
        low[..., DECOY], high[..., DECOY] = np.maximum(low[..., DECOY], floor), np.minimum(high[..., DECOY], top)
        least, most = widened(low[..., DECOY] - high[..., RUN], high[..., DECOY] - low[..., RUN])
        low[..., ERROR], high[..., ERROR] = np.fmax(low[..., ERROR], least), np.fmin(high[..., ERROR], most)
        is_due = step % _REDUCE_EVERY == 0 or symbols.used > _CROWDED
        forms = renewed(states, low, high, symbols, self.tube.order if is_due else symbols.used)
        return [replace(x, forms=forms[k], low=low[k], high=high[k]) for k, x in enumerate(states)], alive

    def _closed(self, last: Slice, period: int) -> Iterator[Slice]:
        """If the pairs in a box are all in it again at some later step, they are safe for ever, by induction.

        The box starts as the bounds at the last step, and only grows. How it grows has no part in the argument.
        """
        low, high = _bounds(last.states)
        same = [state.same for state in last.states]
        moves = np.array(
            [new != Var(name) for name, new in zip(self.model.state_names, self.model.dynamics, strict=True)]
        )
        # An error that fades passes every bound but 0.
        low[moves, :, ERROR], high[moves, :, ERROR] = (
            np.minimum(low[moves, :, ERROR], 0),
            np.maximum(high[moves, :, ERROR], 0),
        )
        below = above = moves[:, None, None]
        slack = _SLACK * (high - low)
        for number in range(_ROUNDS):
            low = np.where(below, np.fmax(low - np.abs(slack), -np.inf), low)
            high = np.where(above, np.fmin(high + np.abs(slack), np.inf), high)
            symbols, is_open = Symbols(1), last.alive
            states = [symbols.boxed(*box) for box in zip(low, high, same, strict=True)]
            for again in self._run(states, symbols, last.step, last.step + period, last.alive):
                yield again
                least, most = _bounds(again.states)
                below, above = ~(least >= low), ~(most <= high)
                if again.step > last.step and all(x.same or not was for x, was in zip(again.states, same, strict=True)):
                    is_open = is_open & again.alive & (below | above).any(axis=(0, 2))
                if not is_open.any():
                    return
            below, above = below & is_open[:, None], above & is_open[:, None]
            low, high = np.where(below, least, low), np.where(above, most, high)
            same = [was and x.same for x, was in zip(again.states, same, strict=True)]
            slack = _SLACK * (high - low)
            if number >= _PATIENCE:
                slack[..., :ERROR] = np.inf
        yield replace(again, faults={"the pairs do not settle into a box": is_open})


def _bounds(states: Sequence[Pair]) -> tuple[Array, Array]:
    """As [state, lane, RUN or DECOY or ERROR]."""
    return np.array([state.low for state in states]), np.array([state.high for state in states])


def _span(entry: Variable) -> Span:
    return -math.inf if entry.low is None else entry.low, math.inf if entry.high is None else entry.high


def _decoy_keeps(condition: Condition, tests: Mapping[int, Pair], run_keeps: bool) -> Mask:
    """The lanes in which the decoy meets it. If the run is known to, the decoy need only be no nearer to its edge."""
    if isinstance(condition, Compare):
        excess = tests[id(condition)]
        if condition.op == "==":
            return np.full(len(excess.low), run_keeps and excess.same)
        return (excess.high[:, DECOY] < 0) | (run_keeps & (excess.high[:, ERROR] <= 0))
    if run_keeps and all(tests[id(one)].same for one in comparisons(condition)):
        return np.ones(1, bool)
    parts = [_decoy_keeps(part, tests, False) for part in condition.parts]
    join, neutral = (np.logical_and, True) if isinstance(condition, And) else (np.logical_or, False)
    return join.reduce(np.broadcast_arrays(np.full(1, neutral), *parts))
