"""Running a witness in interval arithmetic."""

from __future__ import annotations

from fractions import Fraction

from opacity_model.conditions import Condition
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.intervals import Interval, Undefined, evaluate, holds, point
from opacity_model.trusted.metering import scratch, spend


class NotARun(ValueError):
    """The start and inputs are not certain to give a run. `step` is the first state or input in doubt."""

    def __init__(self, reason: str, step: int = 0) -> None:
        super().__init__(reason)
        self.step = step


def precision(run: Run) -> int:
    """Binary digits for `simulate`. They grow with the run, since a chaotic map loses a few at each step."""
    return min(256 + 4 * len(run.inputs), 16384)


def simulate(model: Model, run: Run, starts: Condition) -> list[dict[str, Interval]]:
    """Enclose each state of the run, or raise `NotARun` unless it starts in `starts` and keeps to X and U."""
    if len(run.start) != len(model.states) or any(len(step) != len(model.inputs) for step in run.inputs):
        raise NotARun("it has the wrong number of states or inputs")
    bits = precision(run)
    states = [dict(zip(model.state_names, map(point, run.start), strict=True))]
    if not holds(starts, states[0], bits):
        raise NotARun("its start is outside the set that it must start in")
    for step, values in enumerate(run.inputs, 1):
        with scratch():
            states.append(_advance(model, states[-1], values, step, bits))
        spend(4 * len(model.states), (value.high for value in states[-1].values()))
    return states


def _advance(
    model: Model, state: dict[str, Interval], values: tuple[Fraction, ...], step: int, bits: int
) -> dict[str, Interval]:
    inputs = dict(zip(model.input_names, map(point, values), strict=True))
    if not holds(model.input_set, inputs, bits):
        raise NotARun(f"the input that leads to step {step} is outside U", step)
    try:
        following = dict(zip(model.state_names, evaluate(model.dynamics, state | inputs, bits), strict=True))
    except Undefined as error:
        raise NotARun(f"step {step} is undefined: {error}", step) from None
    if not holds(model.state_set, following, bits):
        raise NotARun(f"step {step} is not certain to be in X", step)
    return following
