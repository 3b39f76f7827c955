"""What most likely kept a model from being proved opaque, going by the search's worst run and its best decoy.

Each finding is a guess, and ends the sentence "The likeliest obstacle is that ...".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from opacity_model.expressions import Expr, Named, walk
from opacity_model.floating.evaluation import Evaluator
from opacity_model.floating.tape import Array, to_float
from opacity_model.formulas.numbers import format_number
from opacity_model.model import Model, Variable
from opacity_model.runs import Run

_STEPS = 1000  # For which a run is followed. An error that fades at all has mostly done so by then.
_FEWEST_STEPS = 5  # A shorter run says nothing of what fades.
_FADED = 0.05  # What is left of an error that counts as gone.
_CARRIES = 0.3  # A state carries a mode if it has this share of the largest participation in it.
_CUTS = 128  # Of the way from one state to the next. A formula jumps if it makes half of all its change within one.
_AT_END = 1e-4  # Of a range. The search's decoys come about this near to an end that holds them back.


def along_pair(model: Model, secret: Run, decoy: Run) -> str | None:
    """The first finding. It takes some milliseconds for a model of a few states."""
    with np.errstate(all="ignore"):
        return next(_findings(model, secret, decoy), None)


def _findings(model: Model, secret: Run, decoy: Run) -> Iterator[str]:
    step = Evaluator(model.dynamics, model.state_names + model.input_names)
    run, other = _follow(model, step, secret, _STEPS), _follow(model, step, decoy, len(decoy.inputs))
    shared = min(run.shape[1], other.shape[1])
    # A clock or a public state is the same in both, and so has no error to speak of.
    differs = (run[:, :shared] != other[:, :shared]).any(axis=1)
    states = np.flatnonzero(differs[: len(model.states)])
    if len(states):
        yield from _jumps(model, run, states)
        yield from _lasting_error(model, step, run, states)
        yield from _at_an_end(model, other, differs)


def _follow(model: Model, step: Evaluator, run: Run, steps: int) -> Array:
    """The states and then the inputs, as [variable, step]. The last input is held, until a state leaves its range."""
    low, high = np.array([_ends(state) for state in model.states]).T
    inputs = [[to_float(u) for u in now] for now in run.inputs[:_STEPS]]
    inputs = inputs or [[np.clip(0.0, *_ends(entry)) for entry in model.inputs]]
    points = [np.array([*map(to_float, run.start), *inputs[0]])]
    for count in range(1, min(steps, _STEPS, _STEPS if model.horizon is None else model.horizon) + 1):
        state = step(points[-1][:, None])[:, 0]
        if not (np.isfinite(state) & np.isclose(state, np.clip(state, low, high))).all():
            break
        points.append(np.array([*state, *inputs[min(count, len(inputs) - 1)]]))
    return np.array(points).T


def _ends(entry: Variable) -> tuple[float, float]:
    return -np.inf if entry.low is None else to_float(entry.low), np.inf if entry.high is None else to_float(entry.high)


def _written_formulas(model: Model) -> dict[str, Expr]:
    """By the user's names, each after those that it uses, and without the stages of a sampling method."""
    rates = model.continuous.rates if model.continuous else {}
    dynamics = rates or dict(zip(model.state_names, model.dynamics, strict=True))
    used = (node for node in walk([*dynamics.values(), *model.outputs.values()]) if isinstance(node, Named))
    formulas: dict[str, Expr] = {node.name: node for node in used if node.name in model.definitions}
    return formulas | {f"the dynamics of {x}": formula for x, formula in dynamics.items()} | dict(model.outputs)


def _jumps(model: Model, run: Array, states: Array) -> Iterator[str]:
    """A ramp that is steep enough parts runs as a jump does, so this goes by values and not by the formula's kind."""
    moves = np.zeros_like(run[:, 1:])
    moves[states] = np.diff(run[states])
    if not moves.size:
        return
    points = run[:, :-1, None] + moves[:, :, None] * np.linspace(0, 1, _CUTS + 1)
    formulas = _written_formulas(model)
    values = Evaluator(list(formulas.values()), model.state_names + model.input_names)(points.reshape(len(run), -1))
    values = values.reshape(len(formulas), -1, _CUTS + 1)
    spans = np.ptp(values, axis=(1, 2)) + 1e-9 * np.abs(values).max(axis=(1, 2))  # With room for rounding.
    is_sudden = np.abs(np.diff(values)).max(axis=2) > spans[:, None] / 2
    for step, formula in np.argwhere(is_sudden.T):
        name = list(formulas)[formula]
        yield f"close runs can part at the jump in {name}, which the search's worst run crosses at step {step + 1}"


def _lasting_error(model: Model, step: Evaluator, run: Array, states: Array) -> Iterator[str]:
    """The slowest mode of the product of the run's Jacobians, and the states that participate in it."""
    product, steps = np.eye(len(states)), run.shape[1] - 1
    if steps < _FEWEST_STEPS:
        return
    for count, slopes in enumerate(step.slopes(run[:, :-1]), 1):
        product = slopes[np.ix_(states, states)] @ product
        if np.abs(product).max() > 1e100:
            steps = count
            break
    if not np.isfinite(product).all():
        return
    gains, modes = np.linalg.eig(product)
    slowest = np.abs(gains).argmax()
    # A run that soon ends has had no time to fade, so it counts only if the error has not begun to.
    if (gain := abs(gains[slowest])) < _FADED ** (steps / _STEPS):
        return
    # Participation factors do not depend on the states' units, as the mode's own entries would.
    shares = np.abs(modes[:, slowest] * np.linalg.pinv(modes)[slowest])
    names = " and ".join(model.state_names[i] for i in states[shares >= _CARRIES * shares.max()])
    fate = f"grows {gain:.3g}-fold" if gain > 2 else "does not fade"
    yield f"a small difference between two runs in {names} {fate} in {steps} steps along the search's worst run"


def _at_an_end(model: Model, decoy: Array, differs: Array) -> Iterator[str]:
    """States come first, and count from step 1, since the best start is often at an end."""
    for entry, values, is_free in zip((*model.states, *model.inputs), decoy, differs, strict=True):
        low, high = _ends(entry)
        is_state = entry in model.states and entry.name not in model.held
        reach = _AT_END * (high - low if high - low < np.inf else np.ptp(values))
        for end, word in ((entry.high, "top"), (entry.low, "bottom")):
            if end is None or not is_free or entry.name in (*model.ranged, *model.memory, *model.held.values()):
                continue
            at_end = np.abs(values - to_float(end)) <= reach
            where = f"the best decoy's {entry.name} is at {format_number(end)}, the {word} of its range"
            if is_state and at_end[1:].any():
                yield f"a decoy has no room to spare: at step {at_end[1:].argmax() + 1} {where}"
            elif not is_state and at_end.mean() > 0.5:
                yield f"a decoy has no input to spare: at most steps {where}"
