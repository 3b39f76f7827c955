"""Signs that a model is not what its author meant. A verdict is about the model as written, so these only warn.

Runs are simulated in floating point, so this loads NumPy. They show how runs leave X, and the poles show sampling
that is too coarse, done twice, or not done at all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opacity_model.conditions import EVERYWHERE, And, Compare, Condition, Or, comparisons
from opacity_model.expressions import Expr
from opacity_model.floating.cells import SetCell, cells
from opacity_model.floating.evaluation import Evaluator, coefficients
from opacity_model.floating.sets import box, region
from opacity_model.floating.tape import Array, to_float
from opacity_model.formulas.numbers import format_number
from opacity_model.messages import listing
from opacity_model.model import Continuous, Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.reading.discretisation import ORDERS
from opacity_model.review.slips_of_sets import idle_parts
from opacity_model.rewriting import as_written
from opacity_model.trees import sides_of
from opacity_model.trusted.linear import piecewise

_FEW_STEPS = 3
_NEARLY_ALL = 0.95
_QUICK, _THOROUGH = (64, _FEW_STEPS), (256, 200)  # Runs, and their steps.
_MOST_TERMS = 5_000  # Of the dynamics, for a quick look. A dense matrix would take a second to put in floating point.
_MOST_PIECES = 16  # Of the starts, for a quick look.
_ROUNDING = 1e-9  # A run this near to X, relative to the size of what is compared, counts as inside.
_ON_CIRCLE = 1e-12
_MARGIN = 1e-6  # Repeated poles are found only to about the square root of the rounding.
_MOST_STATES, _MOST_BENT_STATES = 600, 40  # Poles cost the cube of this, and those of a curved plant at each point.
_POINTS = 12
_SHARE = 0.25  # Of those points, at which a curved plant must be upset.
_ROUND_COUNTS = [digit * 10**power for power in range(6) for digit in (1, 2, 5)][1:]


def likely_slips(model: Model) -> list[str]:
    """Those that go with every answer. They take a few milliseconds to find."""
    return _slips(model, thorough=False)


def run_warnings(model: Model) -> list[str]:
    """The same, and any way in which runs leave X, which may well be meant."""
    return _slips(model, thorough=True)


def _slips(model: Model, thorough: bool) -> list[str]:
    with np.errstate(all="ignore"):
        runs = _trial_runs(model, thorough)
        of_time = list(_wrong_kind_of_time(model, runs))
        of_runs = list(_exits(model, runs, thorough)) if runs else []
    return [*model.notes, *idle_parts(model), *of_time, *of_runs]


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


def _trial_runs(model: Model, thorough: bool) -> Runs | None:
    """None if there is nothing to learn from them, or they would take too long."""
    confined = model.state_condition != EVERYWHERE or any((x.low, x.high) != (None, None) for x in model.states)
    if not (confined or (model.continuous and model.continuous.rates)) or model.horizon == 0:
        return None
    if not thorough and sum(len(getattr(formula, "args", ())) for formula in model.dynamics) > _MOST_TERMS:
        return None
    if not thorough and any(test.op == "==" for test in comparisons(as_written(model).state_condition)):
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
    for slow in (x.name for x in model.states if x.change is not None):
        inputs[:, model.input_names.index(model.held[slow])] = 0  # An input that drifts out of U is no exit from X.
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


def _exits(model: Model, runs: Runs, thorough: bool) -> Iterator[str]:
    steps = len(runs.inputs)
    leaving = runs.lengths < steps
    at_once = runs.secret & (runs.lengths < min(steps, _FEW_STEPS))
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
    added = {*model.memory, *model.held.values()}
    point = listing((f"{name} = {value + 0:.6g}" for name, value in values if name not in added), 8)
    return f"from {point}, {f'at step {steps} ' * bool(steps)}{outcome}"


def _wrong_kind_of_time(model: Model, runs: Runs | None) -> Iterator[str]:
    origin = model.continuous
    if origin and origin.digital:
        return  # Its poles are those of a loop that is sampled by design.
    if origin and origin.rates:
        rates = _rate_poles(model, origin, runs)
        if rates is not None:
            yield from _too_coarse(rates * to_float(origin.dt), origin)
            if len(rates) == 1:
                yield from _sampled_twice(rates[0])
    elif origin or model.sampling is None:
        poles = _step_poles(model)
        if poles is None or np.abs(poles).max(initial=0) <= 1 + _MARGIN:
            return
        if origin:
            yield from _sampled_twice(np.log(poles.astype(complex)) / to_float(origin.dt))
        elif poles.real.max() <= _MARGIN * np.abs(poles).max():
            yield (
                f"As a step the dynamics are unstable, with a pole of size {np.abs(poles).max():.3g}, but as "
                "derivatives they would be stable. If they are derivatives, add [continuous] with a dt."
            )


def _sampled_twice(poles: Array) -> Iterator[str]:
    """`poles` are those of the derivatives. A step of a discrete plant has one well to the right, and none beyond 1."""
    if len(poles) and poles.real.max() > 1e-3 and np.abs(poles).max() <= 1 + _MARGIN:
        yield (
            "Read as derivatives and sampled, the dynamics are unstable, but as a discrete step they would not be. "
            "If they are a step already, leave out [continuous], or in Python the dt."
        )


def _too_coarse(poles: Array, origin: Continuous) -> Iterator[str]:
    """`poles` are those of the derivatives times dt, as [point, pole]."""

    def gain(poles: Array, substeps: int) -> Array:
        terms = ((poles / substeps) ** k / math.factorial(k) for k in range(ORDERS[origin.method] + 1))
        return np.asarray(np.abs(sum(terms)) ** float(substeps))

    decays, gains = poles.real < -_MARGIN * np.abs(poles), gain(poles, origin.substeps)
    stable = (poles.real <= _MARGIN * np.abs(poles)).all(axis=1, keepdims=True)
    # In a plant that grows anyway, only a mode that would have halved in one step is worth a word.
    upset = (gains > 1 + _MARGIN) & (stable | (poles.real < -math.log(2)))
    # A loop that is damped at some points is undamped only in passing, as while its controller saturates.
    if (stable & decays)[~upset.any(axis=1)].any():
        upset &= decays
    if upset.any(axis=1).mean() < _SHARE:
        return
    wanted = np.maximum(np.exp(poles[upset & decays].real / 2), 0.5)
    enough = (n for n in _ROUND_COUNTS if n > origin.substeps and (gain(poles[upset & decays], n) <= wanted).all())
    if (upset & decays).any() and (count := next(enough, 0)):
        mend = f"Add substeps = {count} to [continuous]" + (', or use method = "zoh".' if len(poles) == 1 else ".")
    else:
        mend = 'Use method = "zoh".' if len(poles) == 1 else 'Use method = "rk4", or a shorter dt.'
    subject = "a stable plant" if (upset & stable).any() else "a stable mode of the plant"
    yield f"Sampling has made {subject} unstable: a step multiplies one mode by {gains[upset].max():.6g}. {mend}"


def moved_pole(model: Model) -> str | None:
    """An obstacle to a proof for all time, if sampling has moved a pole that was on the unit circle."""
    if model.sampling is None or model.horizon is not None:
        return None
    origin = model.continuous
    with np.errstate(all="ignore"):
        poles = _step_poles(model, coupled_only=True) if "rounded" in model.sampling else None
        rates = _rate_poles(model, origin, None) if origin and origin.rates and not origin.digital else None
    if poles is not None and (abs(np.abs(poles) - 1) < _ON_CIRCLE).any():
        cause = "rounding its matrices"
    elif rates is not None and (np.abs(rates.real) < _ON_CIRCLE * np.abs(rates.imag)).any():
        cause = "the sampling method"
    else:
        return None
    return (
        f"the plant has a mode that neither grows nor decays, and {cause} has moved that pole off the unit circle. "
        "With no `horizon`, the sampled model drifts from the plant"
    )


def _step_poles(model: Model, coupled_only: bool = False) -> Array | None:
    """Those of a linear model, without the states that only hold a constant or an input."""
    added = {*model.ranged, *model.held, *model.memory}
    step = {x: formula for x, formula in zip(model.state_names, model.dynamics, strict=True) if x not in added}
    matrix = _matrix(list(step.values()), list(step))
    if matrix is None:
        return None
    while coupled_only:
        # A state that drives no other, or that no other drives, has its pole on the diagonal, where 1 stays exact.
        links = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
        kept = links.any(axis=0) & links.any(axis=1)
        matrix, coupled_only = matrix[np.ix_(kept, kept)], not kept.all()
    return _poles(matrix)


def _rate_poles(model: Model, origin: Continuous, runs: Runs | None) -> Array | None:
    """Those of the derivatives as [point, pole]: at one point if they are linear, or else at some that runs reach."""
    rates, states = list(origin.rates.values()), list(origin.rates)
    if (matrix := _matrix(rates, states)) is not None:
        return _poles(matrix[None])
    if runs is None or len(states) > _MOST_BENT_STATES:
        return None
    steps = min(_FEW_STEPS, len(runs.inputs))
    inside = np.arange(steps)[:, None] <= runs.lengths[:_POINTS]
    points = np.concatenate([runs.states[:steps], runs.inputs[:steps]], axis=1)[:, :, :_POINTS].transpose(1, 0, 2)
    slopes = Evaluator(rates, model.state_names + model.input_names).slopes(points[:, inside])[:, :, : len(states)]
    # Twice over, so that a single point is not taken for a linear plant.
    return _poles(np.repeat(slopes[(np.abs(slopes) < 1e15).all(axis=(1, 2))], 2, axis=0))


def _poles(matrices: Array) -> Array | None:
    try:
        return np.asarray(np.linalg.eigvals(matrices)) if matrices.size else None
    except np.linalg.LinAlgError:
        return None


def _matrix(formulas: Sequence[Expr], states: Sequence[str]) -> Array | None:
    """The slopes of the formulas in the states, if they are the same everywhere."""
    forms = [form for form in piecewise(formulas) if isinstance(form, dict)] if len(states) <= _MOST_STATES else []
    return coefficients(forms, states) if len(forms) == len(formulas) else None
