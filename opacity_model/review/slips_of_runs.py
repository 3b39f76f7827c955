"""Trial runs from a model's starts, and the ways in which they leave X."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opacity_model.conditions import EVERYWHERE, And, Compare, Condition, Or, comparisons
from opacity_model.floating.cells import SetCell, cells
from opacity_model.floating.evaluation import Evaluator
from opacity_model.floating.sets import box, region
from opacity_model.floating.tape import Array, to_float
from opacity_model.formulas.numbers import format_number
from opacity_model.messages import listing
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.trees import sides_of

FEW_STEPS = 3
_NEARLY_ALL = 0.95
_QUICK, _THOROUGH = (64, FEW_STEPS), (256, 200)  # Runs, and their steps.
_MOST_TERMS = 5_000  # Of the dynamics, for a quick look. A dense matrix would take a second to put in floating point.
_MOST_PIECES = 16  # Of the starts, for a quick look.
_ROUNDING = 1e-9  # A run this near to X, relative to the size of what is compared, counts as inside.


@dataclass(frozen=True)
class Runs:
    states: Array
    """As [step, state, run]."""
    inputs: Array
    """As [step, input, run]. Each run but the first few changes its input at a rate of its own."""
    lengths: Array
    """The steps that each run takes within X."""
    secret: Array
    """Which runs are in question: those from a secret start, or all of them if the secret may come later."""


def trial_runs(model: Model, thorough: bool) -> Runs | None:
    """None if there is nothing to learn from them, or they would take too long."""
    confined = model.state_condition != EVERYWHERE or any((x.low, x.high) != (None, None) for x in model.states)
    if not (confined or (model.continuous and model.continuous.rates)) or model.horizon == 0:
        return None
    if not thorough and sum(len(getattr(formula, "args", ())) for formula in model.dynamics) > _MOST_TERMS:
        return None
    if not thorough and any(test.op == "==" for test in comparisons(model.state_condition)):
        return None  # In an automaton, leaving X is how an event is barred.
    count, steps = _THOROUGH if thorough else _QUICK
    steps, rng = min(steps, model.horizon or steps), np.random.default_rng(0)
    groups = [cells(model.secret_starts)]
    if thorough or model.opacity != INITIAL_STATE:
        groups.append(cells(model.decoy_starts))
    if not thorough and max(map(len, groups)) > _MOST_PIECES:
        return None
    drawn = [_draw(group, model.state_names, rng, count // len(groups)) for group in groups]
    starts, choices = np.hstack(drawn), _draw(cells(model.input_set), model.input_names, rng, count)
    if not starts.shape[1] or not choices.shape[1]:
        return None
    lanes = np.arange(starts.shape[1])
    changes = rng.random((steps, len(lanes))) < np.resize([0, 0, 0, 1, 0.2, 0.03], len(lanes))
    picks = (lanes * (lanes < 3) + rng.integers(count, size=len(lanes)) * (lanes >= 3)) + np.cumsum(changes, axis=0)
    inputs = choices[:, picks % choices.shape[1]].transpose(1, 0, 2)
    step, states = Evaluator(model.dynamics, model.state_names + model.input_names), [starts]
    for now in inputs:
        states.append(step(np.vstack([states[-1], now])))
    later = np.hstack(states[1:])
    outside = _fails(model.state_set, model.state_names, later).reshape(steps, -1)
    secret = lanes < (drawn[0].shape[1] if model.opacity == INITIAL_STATE else len(lanes))
    return Runs(np.array(states), inputs, np.logical_and.accumulate(~outside).sum(axis=0), secret)


def _draw(found: Sequence[SetCell], names: Sequence[str], rng: np.random.Generator, count: int) -> Array:
    if not names:
        return np.empty((0, 1 if found else 0))
    ends = np.abs([side for cell in found for side in box(cell, names)]).reshape(-1, len(names))
    sizes = ends.max(axis=0, where=np.isfinite(ends), initial=0.0)
    pieces = region(found, names, np.where(sizes > 0, sizes, 1.0))
    return pieces.draw(rng, count)[0] if pieces.pieces else np.empty((len(names), 0))


def _fails(condition: Condition, names: Sequence[str], points: Array) -> Array:
    """Where the condition is false by more than rounding. A value that has overflowed shows nothing."""
    sides = sides_of([condition])
    values = iter(Evaluator(sides, names)(points) if sides else ())

    def fails(part: Condition) -> Array:
        if isinstance(part, And | Or):
            below = np.array([fails(inner) for inner in part.parts], bool).reshape(-1, points.shape[1])
            return np.asarray(below.any(axis=0) if isinstance(part, And) else below.all(axis=0))
        return _broken(part, next(values), next(values))

    return fails(condition)


def _broken(test: Compare, left: Array, right: Array) -> Array:
    excess = np.abs(left - right) if test.op == "==" else right - left if ">" in test.op else left - right
    return np.asarray(excess > _ROUNDING * (np.abs(left) + np.abs(right)) + _ROUNDING**1.5)


def exits(model: Model, runs: Runs, thorough: bool) -> Iterator[str]:
    steps = len(runs.inputs)
    leaving = runs.lengths < steps
    at_once = runs.secret & (runs.lengths < min(steps, FEW_STEPS))
    if at_once.any() and at_once.sum() >= _NEARLY_ALL * runs.secret.sum():
        last = int(runs.lengths[at_once].max()) + 1
        cause = "Check dt and the ranges." if model.sampling else "If the dynamics are derivatives, add [continuous]."
        yield (
            f"Nearly every simulated secret run leaves X {'at its first step' if last == 1 else f'within {last} steps'}"
            f", and ends there: {_example(model, runs, at_once)}. So a verdict says little of what follows. {cause}"
        )
    elif thorough and leaving.any():
        yield (
            f"A step can leave X, and a run that takes it ends there, as {leaving.sum()} of {len(leaving)} simulated "
            f"runs did: {_example(model, runs, leaving)}. A decoy must stay in X too, so this can change the verdict. "
            "If it is not meant, widen the range or write [-inf, inf]."
        )


def _example(model: Model, runs: Runs, among: Array) -> str:
    lane = int(np.where(among, runs.lengths, np.inf).argmin())
    steps = int(runs.lengths[lane])
    start, end = runs.states[0, :, lane], runs.states[steps + 1, :, lane]
    outcome = "the next state is outside the set `state`"
    for state, value in zip(model.states, end, strict=True):
        for sign, bound, word in ((-1, state.low, "below"), (1, state.high, "above")):
            if bound is not None and sign * (value - to_float(bound)) > _ROUNDING * abs(value):
                outcome = f"the next {state.name} is {word} {format_number(bound)}"
    values = list(zip(model.state_names, start, strict=True))
    if (runs.inputs[: steps + 1, :, lane] == runs.inputs[0, :, lane]).all():
        values += zip(model.input_names, runs.inputs[0, :, lane], strict=True)
    point = listing((f"{name} = {value + 0:.6g}" for name, value in values if name not in model.held.values()), 8)
    return f"from {point}, {f'at step {steps} ' * bool(steps)}{outcome}"
