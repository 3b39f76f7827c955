"""The pairs of runs from boxes of secret starts, one step after another, with what may be wrong at each.

All that is known at a step holds of the pairs whose secret run has stayed in X so far, provided that no step up to it
has a fault in their lane. Work under `np.errstate(all="ignore")`.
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
    Range,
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
from opacity_model.trusted.metering import spend
from opacity_model.trusted.polynomials import Poly

_REDUCE_EVERY = 4  # Steps. Each reduction wraps the symbols that the last one made.
_CROWDED = 1_200  # Symbols, from which one is due at once, to leave room for those of a step.
_ROUNDS = 5  # Of widening the box that is to be entered again.
_PATIENCE = 2  # Rounds after which a bound on a run or a decoy that still moves is given up.
_SLACK = 0.1  # Of a box's width, by which a side that was crossed moves out beyond the crossing.
_STEP_WORK = 20  # What a step costs beside its formulas, in the units of `Circuit.size`.


@dataclass(frozen=True)
class Slice:
    """The tube at one step."""

    step: int
    states: Sequence[Pair]
    values: Values
    """All that was worked out from them."""
    alive: Mask
    """The lanes that are still in question: a secret run may be in X, and they are not yet known to be safe."""
    gaps: Array
    """For each lane, a bound on the distance between the outputs."""
    faults: Mapping[str, Mask]
    """What else was not shown, in words, each with its lanes."""

    def in_lanes(self, lanes: Mask) -> Slice:
        """With nothing held against the other lanes."""
        faults = {words: where & lanes for words, where in self.faults.items() if (where & lanes).any()}
        return Slice(self.step, self.states, self.values, lanes, np.where(lanes, self.gaps, 0.0), faults)


class Stepper:
    def __init__(self, model: Model, tube: Tube) -> None:
        """Raises `Rejected` unless the starts are affine, and the decoy's inputs are in U and share what is public."""
        self.model, self.tube = model, tube
        self._ranges = {entry.name: _span(entry) for entry in (*model.states, *model.inputs)}
        self._starts = _starts(model.state_names, tube)
        self._policy = _policy(model, tube, self._ranges)
        self._tests = [*comparisons(model.state_condition)]
        self.circuit = Circuit([*model.dynamics, *model.outputs.values(), *map(difference, self._tests)])
        self._after_a_step = self.circuit.spans(self._ranges)
        self._in_x = np.array([outward(*self._ranges[name]) for name in model.state_names])

    @property
    def work(self) -> int:
        """The most that `slices` can take: steps, times the size of each."""
        steps = 1 + self.tube.steps + (0 if self.tube.period is None else _ROUNDS * (1 + self.tube.period))
        return self._starts.size + steps * (_STEP_WORK + self.circuit.size + self._policy.size)

    def slices(self, low: Array, high: Array) -> Iterator[Slice]:
        """From boxes in the tube's coordinates, as [coordinate, lane], for as many steps as make a proof."""
        symbols, every_lane = Symbols(1 + len(low)), np.ones(low.shape[1], bool)
        for last in self._run(self._entry(low, high, symbols), symbols, 0, self.tube.steps, every_lane):
            yield last
        if self.tube.period is not None:
            yield from self._closed(last, self.tube.period)

    def _entry(self, low: Array, high: Array, symbols: Symbols) -> list[Pair]:
        """The pairs at step 0. Coordinate k has symbol k + 1, which `symbols` has set aside."""
        axes = {_axis(k): alike(low[k], high[k], Symbols(1 + k)) for k in range(len(low))}
        starts = Values(self._starts, axes, symbols, {}).roots
        return [
            run if self.tube.start[name] == Poly.var(name) else joined(run, decoy)
            for name, run, decoy in zip(self.model.state_names, starts[: len(low)], starts[len(low) :], strict=True)
        ]

    def _run(self, states: Sequence[Pair], symbols: Symbols, first: int, last: int, alive: Mask) -> Iterator[Slice]:
        """The decoys at step `first` are known to be in X. Nothing is asked of the step from `last`."""
        model, count, constants = self.model, len(states), dict[int, Pair]()
        for step in range(first, last + 1):
            low, high = self._with_run_in_x(states)
            alive = alive & ~(low[..., RUN] > high[..., RUN]).any(axis=0)
            faults = self._leaving(low, high) if step > first else {}
            states = self._settled(states, low, high, symbols, step)
            values = Values(self.circuit, self._with_inputs(states, symbols), symbols, constants)
            following, outputs = values.roots[:count], values.roots[count : count + len(model.outputs)]
            needed = outputs if step == last else [*following, *outputs]
            faults["a formula may be undefined"] = np.any([one.undefined for one in needed], axis=(0, 2))
            for name, state in zip(model.state_names, states, strict=True):
                if name in model.public and not state.same:
                    faults[f"the decoy's {name} may differ, though it is public"] = alive
            if step > first:
                tests = dict(zip(map(id, self._tests), values.roots[count + len(outputs) :], strict=True))
                kept = [_decoy_keeps(part, tests, True) & alive for part in conjuncts(model.state_condition)]
                faults["the decoy may break a condition on the states"] = ~np.all([alive, *kept], axis=0)
            yield Slice(step, states, values, alive, _gaps(outputs, model.norm), faults).in_lanes(alive)
            states = following

    def _with_inputs(self, states: Sequence[Pair], symbols: Symbols) -> dict[str, Pair]:
        """The run's inputs are anywhere in their ranges, with new symbols at each step. The decoy steers or copies."""
        pairs, lanes = dict(zip(self.model.state_names, states, strict=True)), len(states[0].low)
        ends = {u: np.outer(outward(*self._ranges[u]), np.ones(lanes)) for u in self.model.input_names}
        inputs = {u: alike(low, high, symbols) for u, (low, high) in ends.items()}
        if not self.tube.steering:
            return pairs | inputs
        wanted, seen = {node.detail for node in self._policy.nodes.values() if node.op == "var"}, dict(inputs)
        for name, pair in pairs.items():
            seen |= {key: one_side(pair, side) for key, side in ((name, RUN), (hat(name), DECOY)) if key in wanted}
        answers = zip(self.tube.steering, Values(self._policy, seen, symbols, {}).roots, strict=True)
        return pairs | inputs | {u: joined(inputs[u], answer) for u, answer in answers}

    def _with_run_in_x(self, states: Sequence[Pair]) -> Range:
        """The bounds on the pairs whose run is in the ranges of X. Any other run has ended, and needs no decoy."""
        (low, high), (floor, top) = _bounds(states), self._in_x.T[:, :, None]
        _narrow(low, high, RUN, floor, top)
        _narrow(low, high, DECOY, *widened(low[..., RUN] + low[..., ERROR], high[..., RUN] + high[..., ERROR]))
        return low, high

    def _leaving(self, low: Array, high: Array) -> dict[str, Mask]:
        """The lanes in which a decoy may have passed an end of a range.

        It has not if no step from X can, if its own bound is inside, or if it is no nearer to that end than the run.
        """
        faults = {}
        for k, name in enumerate(self.model.state_names):
            (floor, top), (least, most) = self._ranges[name], self._after_a_step[k]
            inner_top, inner_floor = outward(top, floor)  # With the ends swapped, they are rounded inward.
            if least < floor:
                below = (low[k, :, DECOY] < inner_floor) & (low[k, :, ERROR] < 0)
                faults[f"the decoy's {name} may fall below {float(floor):.6g}"] = below
            if most > top:
                above = (high[k, :, DECOY] > inner_top) & (high[k, :, ERROR] > 0)
                faults[f"the decoy's {name} may pass {float(top):.6g}"] = above
        return faults

    def _settled(self, states: Sequence[Pair], low: Array, high: Array, symbols: Symbols, step: int) -> list[Pair]:
        """The states with these bounds and fewer symbols, once the decoy is known to be in the ranges of X."""
        floor, top = self._in_x.T[:, :, None]
        _narrow(low, high, DECOY, floor, top)
        _narrow(low, high, ERROR, *widened(low[..., DECOY] - high[..., RUN], high[..., DECOY] - low[..., RUN]))
        is_due = step % _REDUCE_EVERY == 0 or symbols.used > _CROWDED
        forms = renewed(states, low, high, symbols, self.tube.order if is_due else symbols.used)
        return [replace(x, forms=forms[k], low=low[k], high=high[k]) for k, x in enumerate(states)]

    def _closed(self, last: Slice, period: int) -> Iterator[Slice]:
        """If the pairs in a box are all in it again at some later step, they are safe for ever, by induction.

        A box has bounds on the run, the decoy and the error, and says which states the two share. It starts as the
        last slice and only grows, so it holds that slice. How it grows has no part in the argument. Each lane has its
        own box and its own step of return, and no step depends on the time.
        """
        (low, high), same, is_open = _bounds(last.states), [state.same for state in last.states], last.alive
        steps = zip(self.model.state_names, self.model.dynamics, strict=True)
        moves = np.array([new != Var(name) for name, new in steps])
        # An error that fades passes every bound but 0.
        low[moves, :, ERROR] = np.minimum(low[moves, :, ERROR], 0)
        high[moves, :, ERROR] = np.maximum(high[moves, :, ERROR], 0)
        below = above = moves[:, None, None]
        for number in range(_ROUNDS):
            slack = _SLACK * np.abs(high - low)
            if number > _PATIENCE:
                slack[..., :ERROR] = np.inf
            low, high = np.where(below, low - slack, low), np.where(above, high + slack, high)
            symbols = Symbols(1)
            states = [symbols.boxed(*box) for box in zip(low, high, same, strict=True)]
            for again in self._run(states, symbols, last.step, last.step + period, is_open):
                is_open = is_open & again.alive
                yield again.in_lanes(is_open)
                least, most = _bounds(again.states)
                below, above = ~(least >= low), ~(most <= high)
                still_same = [was and state.same for was, state in zip(same, again.states, strict=True)]
                if again.step > last.step and still_same == same:
                    is_open = is_open & (below | above).any(axis=(0, 2))
                if not is_open.any():
                    return
            below, above = below & is_open[:, None], above & is_open[:, None]
            low, high, same = np.where(below, least, low), np.where(above, most, high), still_same
        yield replace(again, faults={"the pairs do not settle into a box": is_open}).in_lanes(is_open)


def _starts(names: Sequence[str], tube: Tube) -> Circuit:
    """The secret start and then its decoy's, from the tube's coordinates."""
    forms = [one.value for one in tube.coordinates]
    is_affine = all(poly.degree <= 1 and poly.variables <= set(names) for poly in (*forms, *tube.start.values()))
    if len(forms) != len(names) or tube.start.keys() != set(names) or not is_affine:
        raise Rejected("it needs a coordinate and a start for each state, all affine in the secret start")
    # An entry of the inverse can be as long as all those of the matrix together.
    spend(len(names) ** 3, [c for form in forms for c in form.terms.values()], power=len(names) ** 2)
    matrix = fmpq_mat([[form.terms.get((name,), 0) for name in names] for form in forms])
    if matrix.det() == 0:
        raise Rejected("its coordinates do not determine the start")
    inverse, linear = matrix.inv(), [Poly.var(_axis(k)) - form.constant for k, form in enumerate(forms)]
    run = {name: Poly.sum(z * inverse[i, k] for k, z in enumerate(linear)) for i, name in enumerate(names)}
    decoy = [tube.start[name].substitute(run) for name in names]
    axes = {_axis(k): Var(_axis(k)) for k in range(len(names))}
    return Circuit([expression(poly, axes) for poly in (*run.values(), *decoy)])


def _axis(number: int) -> str:
    return f"@{number}"


def _policy(model: Model, tube: Tube, ranges: Mapping[str, Span]) -> Circuit:
    """The steered inputs. Each is cut to its range and no condition mentions it, so the decoy's inputs are in U."""
    copied = {*model.public, *mentioned(sides_of([model.input_condition]))}
    for name, rule in tube.steering.items():
        if name not in model.input_names or name in copied:
            raise Rejected(f"it steers {name[:40]}, which the decoy must copy or the model does not have")
        if not ranges[name][0] <= rule.low <= rule.high <= ranges[name][1]:
            raise Rejected(f"the decoy's {name} may leave its range")
    seen = {name: Var(name) for name in (*ranges, *map(hat, model.state_names))}
    rules = tube.steering.items()
    return Circuit([saturated(expression(rule.value, seen), Variable(u, rule.low, rule.high)) for u, rule in rules])


def _gaps(outputs: Sequence[Pair], norm: str) -> Array:
    """TINY makes up for squares that underflow. A gap of exactly 0 stays so."""
    sizes = np.array([np.maximum(-y.low[:, ERROR], y.high[:, ERROR]) for y in outputs])
    if norm == "each":
        return sizes.max(axis=0)
    return np.sqrt((sizes * sizes).sum(axis=0)) * (1 + ROUNDING) + TINY * sizes.any(axis=0)


def _bounds(states: Sequence[Pair]) -> Range:
    """Copies, as [state, lane, RUN or DECOY or ERROR]."""
    return np.array([state.low for state in states]), np.array([state.high for state in states])


def _narrow(low: Array, high: Array, side: int, least: Array, most: Array) -> None:
    """In place, to other bounds on that side, which say nothing where they are NaN."""
    low[..., side], high[..., side] = np.fmax(low[..., side], least), np.fmin(high[..., side], most)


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
