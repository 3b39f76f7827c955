"""Runs in their model's own terms. Inputs that states hold are shown as inputs, and other added states not at all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from opacity_model.errors import ModelError
from opacity_model.model import Model, Variable
from opacity_model.rewriting import sees_inputs
from opacity_model.runs import Run
from opacity_model.trusted import intervals

Point = Mapping[str, Fraction]


@dataclass(frozen=True)
class WrittenRun:
    """The start, with any constants known by a range, and the inputs of each step.

    If an output or the secret uses an input, the last step has inputs too.
    """

    start: Point
    inputs: Sequence[Point]


def written_names(model: Model) -> tuple[list[str], list[str]]:
    """Those of a written run's start, and of its inputs."""
    original = {new: name for name, new in model.held.items()}
    states = [x for x in model.state_names if x not in model.held and x not in model.memory]
    return states, [original.get(u, u) for u in model.input_names]


def written_run(model: Model, run: Run) -> WrittenRun:
    states, inputs = written_names(model)
    start = dict(zip(model.state_names, run.start, strict=True))
    steps = [dict(zip(inputs, step, strict=True)) for step in run.inputs]
    if model.held:
        # An input that no state holds has no effect at the last step, so there it stays as it was.
        last = steps[-1] if steps else dict(zip(inputs, map(_inside, model.inputs), strict=True))
        holding, slow, drivers, steps = start, _slow_inputs(model), [*steps, last], []
        for driving in drivers:
            steps.append({name: (holding if name in model.held else driving)[name] for name in inputs})
            holding = driving | {name: holding[name] + driving[name] for name in slow}
        if not sees_inputs(model):
            steps.pop()
    return WrittenRun({name: start[name] for name in states}, steps)


def rewritten_run(model: Model, run: WrittenRun) -> Run:
    """The inverse of `written_run`. If the model `sees_inputs`, the run must have those of at least one step."""
    inputs = written_names(model)[1]
    start, steps = {**run.start, **_first_memory(model, run.start)}, run.inputs
    if model.held:
        if not sees_inputs(model):
            steps = [*steps, steps[-1] if steps else {x.name: _inside(x) for x in model.states if x.name in model.held}]
        start |= steps[0]
        slow = _slow_inputs(model)
        steps = [
            {name: (following if name in model.held else now)[name] for name in inputs}
            | {name: following[name] - now[name] for name in slow}
            for now, following in zip(steps, steps[1:], strict=False)
        ]
    return Run(tuple(start[x] for x in model.state_names), tuple(tuple(step[u] for u in inputs) for step in steps))


def _slow_inputs(model: Model) -> list[str]:
    return [x.name for x in model.states if x.change is not None]


def _first_memory(model: Model, start: Point) -> dict[str, Fraction]:
    """If a first value is not rational, the run is near to one that can be had, and no proof will follow it."""
    constants = {name: intervals.point(start[name]) for name in model.ranged}
    try:
        firsts = intervals.evaluate([*model.memory.values()], constants)
    except intervals.Undefined as error:
        raise ModelError(f"the start: the first value of a delay is not defined there ({error}).") from None
    return {name: intervals.fraction(first.low) for name, first in zip(model.memory, firsts, strict=True)}


def _inside(entry: Variable) -> Fraction:
    """A value that it may take, clear of an end that may lie just outside its range."""
    if entry.low is not None and (entry.whole or entry.values):
        return entry.low
    if entry.low is not None and entry.high is not None:
        return (entry.low + entry.high) / 2
    return entry.low + 1 if entry.low is not None else entry.high - 1 if entry.high is not None else Fraction(0)
