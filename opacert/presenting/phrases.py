"""The small parts of an answer: lists, runs, and the question that a model asks, all in the model's own names."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from itertools import groupby

from opacert.presenting.formulas import Section, number
from opacity_model import Model, format_condition, format_number
from opacity_model.notions import INITIAL_STATE, notion
from opacity_model.rewriting import as_written
from opacity_model.rewriting.names import glossary
from opacity_model.rewriting.names import in_own_names as in_own_names
from opacity_model.runs import Run
from opacity_model.written_runs import written_run

_MAX_GROUPS = 6
_MAX_PHASES = 5
_MAX_SECRET = 80  # Characters. A longer condition would bury the sentence.


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def listed(names: Sequence[str], joint: str = ", ") -> str:
    return joint.join(names if len(names) <= 4 else [*names[:2], "...", names[-1]])


def assignments(point: Mapping[str, Fraction]) -> str:
    """`v1 = v2 = 1, v3 = 0`. Neighbours that are equal share a value, and a long list loses its middle."""
    shown = ((name, number(value)) for name, value in point.items())
    groups = [([name for name, _ in group], value) for value, group in groupby(shown, lambda entry: entry[1])]
    parts = [f"{listed(group, ' = ')} = {value}" for group, value in groups]
    if len(parts) > _MAX_GROUPS:
        hidden = sum(len(group) for group, _ in groups[_MAX_GROUPS - 2 : -1])
        parts[_MAX_GROUPS - 2 : -1] = [f"... ({hidden} more)"]
    return ", ".join(parts)


def steps(count: int) -> str:
    return f"{count} step{'s' * (count != 1)}"


def recipe(model: Model, run: Run) -> str:
    """How to make the run: `Start at T1 = T2 = 22 and hold v1 = v2 = 1.`"""
    written = written_run(model, run)
    start = f"Start at {assignments(written.start)}"
    if not model.inputs or not written.inputs:
        return f"{start}."
    phases = [(inputs, len(list(group))) for inputs, group in groupby(written.inputs)]
    if len(phases) == 1:
        return f"{start} and hold {assignments(phases[0][0])}."
    room = _MAX_PHASES if len(model.inputs) <= 4 else 2
    told = [f"{assignments(inputs)} for {steps(count)}" for inputs, count in phases[:room]]
    if rest := sum(count for _, count in phases[room:]):
        told.append(f"{steps(rest)} more, which --json lists")
    return f"{start}. Apply {'; then '.join(told)}."


def scope(opacity: str, horizon: int | None) -> str:
    """What follows delta in a headline, if the question is not the default one: `, current-state, up to 9 steps`."""
    return f", {opacity}" * (opacity != INITIAL_STATE) + ("" if horizon is None else f", up to {steps(horizon)}")


def outputs(model: Model) -> str:
    names = list(model.outputs)
    return names[0] if len(names) == 1 else f"({listed(names)})"


def distance(model: Model, gap: str) -> str:
    """How far a decoy is from the outputs."""
    return f"off by {gap} times an output's precision" if model.precision else f"{gap} from {outputs(model)}"


def _in_precision(model: Model, delta: Fraction) -> str:
    return f"{'each of ' * (len(model.outputs) > 1)}{outputs(model)} within {format_number(delta)} times its precision"


def same_public(model: Model) -> str:
    public = as_written(model).public
    return f" with the same {listed(public)}" if public else ""


def notation(model: Model) -> list[str]:
    """What a certificate's formulas mean by the names that the model does not have."""
    return ["hat(x) is the decoy's x.", *glossary(model)]


def hidden(model: Model, delta: Fraction) -> str:
    """What an opaque verdict says."""
    asked, shared = notion(model.opacity), same_public(model)
    run = "run" if model.horizon is None else f"run of up to {steps(model.horizon)}"
    close = _in_precision(model, delta) if model.precision else f"{outputs(model)} within {format_number(delta)} of it"
    follows = f"{shared} keeps {close} at every {'report' if model.clocks else 'step'}"
    if asked.initial:
        return (
            f"For every {run} from a secret start, some run from a non-secret start{follows}, so an observer can never "
            "be sure that the start was secret."
        )
    recent = "its steps" if asked.steps is None else f"its last {asked.steps + 1} steps"
    if asked.steps == 0:
        every, where, when = run, "not secret at its last step", "at the present step"
    elif asked.strong:
        every, where, when = run, f"secret at none of {recent}", "at one or more of them"
    else:
        every, where, when = f"{run} and each of {recent}", "not secret at that step", "at a given one of them"
    return (
        f"For every {every}, some run{follows} and is {where}, so an observer can never be sure that {_secret(model)} "
        f"{when}."
    )


def given_away(model: Model, delta: Fraction, last: int | None, exposed: Sequence[int]) -> str:
    """What a leak says. `last` is the step by which the observer knows, if the proof gives one."""
    plain = f"is within {format_number(delta)} of {outputs(model)}"
    shared, close = same_public(model), f"has {_in_precision(model, delta)}" if model.precision else plain
    if model.opacity == INITIAL_STATE:
        when = "In the end" if last is None else f"By step {last}" if last else "Already at step 0"
        return f"{when} no run from a non-secret start{shared} {close}, so an observer knows that the start was secret."
    when = "In the end" if last is None else f"At step {last}"
    then = "at that step" if list(exposed) == [last] else at_steps(exposed)
    return (
        f"{when} an observer knows that {_secret(model)} {then}, since that is so in every run{shared} that {close} "
        "throughout."
    )


def at_steps(exposed: Sequence[int]) -> str:
    """`at step 3`, or `at one or more of steps 3 to 9`."""
    return f"at {'step' if len(exposed) == 1 else 'one or more of steps'} {_marks(exposed, listed)}"


def exposed_section(exposed: Sequence[int]) -> Section:
    return "Steps at which a decoy must not be secret", [_marks(exposed, ", ".join)]


def _marks(exposed: Sequence[int], join: Callable[[list[str]], str]) -> str:
    marks = sorted(exposed)
    unbroken = len(marks) > 2 and marks[-1] - marks[0] == len(marks) - 1
    return f"{marks[0]} to {marks[-1]}" if unbroken else join(list(map(str, marks)))


def _secret(model: Model) -> str:
    condition = format_condition(model.secret)
    return condition if len(condition) <= _MAX_SECRET else "the run was secret"
