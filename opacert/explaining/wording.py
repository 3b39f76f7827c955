"""Answers in words, in the model's own names: what was proved, why, and what might help if nothing was."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import groupby

from certify.checker import Certificate
from certify.checker.certificate import LeakAlongRun, LeakByDescent
from opacert.explaining.formulas import number, polynomial, shortened
from opacert.results import Audit, Bracket, Result
from opacity_model import Model, format_number
from opacity_model.runs import Run

_MAX_GROUPS = 6
_MAX_PHASES = 5
_MAX_TRIED = 8
_NEAR = 0.05


def explain(answer: Result | Bracket | Audit) -> str:
    """A headline, and then a few lines of one paragraph each."""
    if isinstance(answer, Bracket):
        lines = _bracket(answer)
    elif isinstance(answer, Audit):
        lines = _audit(answer)
    else:
        lines = _unknown(answer) if answer.certificate is None else _proved(answer, answer.certificate)
    return "\n".join([*lines, *sampling_note(answer.model)])


def explain_search(result: Result) -> str:
    """The falsifier's opinion, which is never a verdict."""
    headline = {"not_opaque": "LEAK SUSPECTED", "opaque": "NO LEAK FOUND", None: "SEARCH UNFINISHED"}[result.suspected]
    body = _suspicion(result) or [sentence(result.reason)]
    headline += f" at delta = {format_number(result.delta)} (not proved)"
    return "\n".join([headline, *body, *sampling_note(result.model)])


def sampling_note(model: Model) -> list[str]:
    return [f"This is about the sampled model ({model.sampling}), not the continuous one."] if model.sampling else []


def harmless(text: str) -> str:
    """A model's name may hold control characters, which a terminal would obey and XML forbids."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)


def claim(verdict: str, delta: Fraction) -> str:
    return f"{verdict.replace('_', ' ')} at delta = {format_number(delta)}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def listed(names: Sequence[str], joint: str = ", ") -> str:
    return joint.join(names if len(names) <= 4 else [*names[:2], "...", names[-1]])


def assignments(names: Sequence[str], values: Sequence[Fraction]) -> str:
    """`v1 = v2 = 1, v3 = 0`. Neighbours that are equal share a value, and a long list loses its middle."""
    shown = zip(names, map(number, values), strict=True)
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
    start = f"Start at {assignments(model.state_names, run.start)}"
    if not model.inputs or not run.inputs:
        return f"{start}."
    phases = [(assignments(model.input_names, inputs), len(list(group))) for inputs, group in groupby(run.inputs)]
    if len(phases) == 1:
        return f"{start} and hold {phases[0][0]}."
    room = _MAX_PHASES if len(model.inputs) <= 4 else 2
    told = [f"{inputs} for {steps(count)}" for inputs, count in phases[:room]]
    if rest := sum(count for _, count in phases[room:]):
        told.append(f"{steps(rest)} more, which --json lists")
    return f"{start}. Apply {'; then '.join(told)}."


def _outputs(model: Model) -> str:
    names = list(model.outputs)
    return names[0] if len(names) == 1 else f"({listed(names)})"


def _leak(model: Model, certificate: Certificate) -> str:
    argument = certificate.argument
    if isinstance(argument, LeakAlongRun):
        how = recipe(model, argument.witness)
        when = f"By step {len(argument.witness.inputs)}" if argument.witness.inputs else "Already at step 0"
    else:
        assert isinstance(argument, LeakByDescent)
        feedback = [f"{name} = {polynomial(value, max_terms=6)}" for name, value in argument.policy.items()]
        applied = f" and apply {listed(feedback)}" if feedback else ""
        how, when = f"Start at {assignments(model.state_names, argument.start)}{applied}.", "In the end"
    return (
        f"{how} {when} no run from a non-secret start is within {format_number(certificate.delta)} of "
        f"{_outputs(model)}, so an observer knows that the start was secret."
    )


def _proved(result: Result, certificate: Certificate) -> list[str]:
    delta = format_number(result.delta)
    story = (
        f"For every run from a secret start, some run from a non-secret start keeps {_outputs(result.model)} within "
        f"{delta} of it at every step, so an observer can never be sure that the start was secret."
        if result.verdict == "opaque"
        else _leak(result.model, certificate)
    )
    headline = f"{result.verdict.replace('_', ' ').upper()} at delta = {delta} (proved)"
    return [headline, story, f"Proof: {result.reason.removesuffix('.')}.", *map("Warning: {}".format, result.warnings)]


def _suspicion(result: Result) -> list[str]:
    gap = result.gap
    if result.suspected == "opaque":
        worst = f" The worst needed a gap of {gap:.6g}." if gap is not None and math.isfinite(gap) else ""
        return [f"The search found a decoy for every secret run that it tried.{worst}"]
    if result.suspected is None:
        return []
    story = "The search suspects a leak."
    if result.witness is not None:
        story += f" {recipe(result.model, result.witness)} Within {steps(len(result.witness.inputs))},"
        if gap is not None and math.isfinite(gap):
            story += f" the best decoy that it found is {gap:.6g} from {_outputs(result.model)}."
        else:
            story += " it found no decoy that lasts."
    return [story]


def _unknown(result: Result) -> list[str]:
    lines = [f"UNKNOWN at delta = {format_number(result.delta)} (nothing is proved)", sentence(result.reason)]
    lines += _suspicion(result)
    if result.tried:
        lines += ["Tried:", *(f"  {attempt}" for attempt in shortened(result.tried, _MAX_TRIED, "attempts"))]
    if result.gap is not None and abs(result.gap - float(result.delta)) <= _NEAR * float(result.delta):
        help_ = "delta is close to the threshold, where proofs are hardest; move it, or bracket the threshold"
    elif result.suspected == "opaque":
        help_ = "a longer timeout, a larger delta, tighter ranges for the states, or `opacert certify --degree 4`"
    elif result.suspected == "not_opaque":
        help_ = "a longer timeout, a smaller delta, or another seed"
    else:
        help_ = "a longer timeout, another form or degree, or for a leak a longer witness"
    return [*lines, f"What might help: {help_}."]


def span(low: Fraction | None, high: Fraction | None) -> str:
    """Where the threshold is proved to lie, in a few words."""
    lower, upper = (None if end is None else format_number(end) for end in (low, high))
    if high is not None and high == (low or 0):
        return f"{upper}"
    if lower and upper:
        return f"between {lower} and {upper}"
    return f"at least {lower}" if lower else f"at most {upper}" if upper else "unknown"


def _bracket(bracket: Bracket) -> list[str]:
    lower, upper = bracket.lower, bracket.upper
    width = f", within {float(100 * (upper / lower - 1)):.2g}%" if lower and upper and upper < 2 * lower else ""
    lines = [f"THRESHOLD {span(lower, upper)}" + (f" (proved{width})" if (lower, upper) != (None, None) else "")]
    if lower is not None:
        lines.append(f"Not opaque for an observer whose precision is {format_number(lower)} or finer.")
        if bracket.lower_certificate:
            lines[-1] += f" {_leak(bracket.model, bracket.lower_certificate)}"
    if upper is not None:
        coarse = f"an observer whose precision is {format_number(upper)} or coarser" if upper else "every observer"
        lines.append(f"Opaque for {coarse}.")
    elif lower is not None:
        lines.append("No delta was proved opaque.")
    if bracket.estimate and math.isfinite(bracket.estimate) and upper != 0:
        lines.append(f"The search puts the threshold near {bracket.estimate:.6g}.")
    return [*lines, f"Stopped: {bracket.reason.removesuffix('.')}."] if bracket.reason else lines


def _point(point: Mapping[str, Fraction]) -> str:
    return ", ".join(f"{name} = {format_number(value)}" for name, value in point.items())


def _audit(audit: Audit) -> list[str]:
    lines = [f"{audit.verdict.upper()} at delta = {format_number(audit.delta)}", sentence(audit.reason)]
    if audit.obligation and audit.obligation not in audit.reason:
        lines.append(f"Obligation: {audit.obligation}.")
    if audit.point:
        lines.append(f"It fails at {_point(audit.point)}.")
    if audit.verdict == "refuted":
        lines.append("This refutes the candidate only: the model may be opaque all the same.")
    return lines
