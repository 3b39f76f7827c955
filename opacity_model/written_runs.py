"""Runs in their model's own terms. Where states hold inputs, those are shown as the inputs that they are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from opacity_model.model import Model, Variable
from opacity_model.runs import Run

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
    return [x for x in model.state_names if x not in model.held], [original.get(u, u) for u in model.input_names]


def written_run(model: Model, run: Run) -> WrittenRun:
    states, inputs = written_names(model)
    start = dict(zip(model.state_names, run.start, strict=True))
    steps = [dict(zip(inputs, step, strict=True)) for step in run.inputs]
    if model.held:
        # An input that no state holds has no effect at the last step, so there it stays as it was.
        last = steps[-1] if steps else dict(zip(inputs, map(_inside, model.inputs), strict=True))
        steps = [
            {name: (holding if name in model.held else driving)[name] for name in inputs}
            for holding, driving in zip([start, *steps], [*steps, last], strict=True)
        ]
    return WrittenRun({name: start[name] for name in states}, steps)


def rewritten_run(model: Model, run: WrittenRun) -> Run:
    """The inverse of `written_run`. If the model holds inputs, the run must have those of at least one step."""
    inputs = written_names(model)[1]
    start, steps = run.start, run.inputs
    if model.held:
        start = {**start, **steps[0]}
        steps = [
            {name: (following if name in model.held else now)[name] for name in inputs}
            for now, following in zip(steps, steps[1:], strict=False)
        ]
    return Run(tuple(start[x] for x in model.state_names), tuple(tuple(step[u] for u in inputs) for step in steps))


def _inside(entry: Variable) -> Fraction:
    """A value in the range, clear of an end that may lie just outside it."""
    if entry.low is not None and entry.high is not None:
        return (entry.low + entry.high) / 2
    return entry.low + 1 if entry.low is not None else entry.high - 1 if entry.high is not None else Fraction(0)
