"""Answers in words, in the model's own names: what was proved, why, and what might help if nothing was."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction

from certify.checker import Certificate
from opacert.presenting import phrases, unproved
from opacert.presenting.formulas import polynomial
from opacert.presenting.phrases import recipe, sentence
from opacert.results import Audit, Bracket, Result
from opacity_model import Model, format_number


def explain(answer: Result | Bracket | Audit, *, verbose: bool = False) -> str:
    """A headline, and then a few lines of one paragraph each. `verbose` adds the proofs that were tried."""
    if isinstance(answer, Bracket):
        lines = [*_bracket(answer), *_warnings(answer)]
    elif isinstance(answer, Audit):
        lines = _audit(answer)
    elif answer.certificate is None:
        settled = "not proved" if unproved.proved_instead(answer) else "nothing is proved"
        lines = [f"UNKNOWN {_at(answer)} ({settled})", *unproved.unknown(answer, verbose), *_warnings(answer)]
    else:
        lines = [*_proved(answer, answer.certificate), *_warnings(answer)]
    return phrases.in_own_names(answer.model, "\n".join([*lines, *sampling_note(answer.model)]))


def explain_search(result: Result, widest: bool = False) -> str:
    """The falsifier's opinion, which is never a verdict."""
    if widest and result.gap is not None:
        headline = f"WIDEST GAP FOUND {result.gap:.6g}{_scope(result.model)}"
        body = [" ".join(filter(None, [unproved.worst_run(result), *unproved.doubts(result)]))]
    else:
        words = {"not_opaque": "LEAK SUSPECTED", "opaque": "NO LEAK FOUND", None: "SEARCH UNFINISHED"}
        headline = words[result.suspected] + ("" if widest else f" {_at(result)}")
        body = unproved.suspicion(result) or [sentence(result.reason)]
    lines = [f"{headline} (not proved)", *filter(None, body), *_warnings(result), *sampling_note(result.model)]
    return phrases.in_own_names(result.model, "\n".join(lines))


def _scope(model: Model) -> str:
    return phrases.scope(model.opacity, model.horizon)


def _at(answer: Result | Audit) -> str:
    return f"at delta = {format_number(answer.delta)}{_scope(answer.model)}"


def _warnings(answer: Result | Bracket) -> list[str]:
    return [f"Warning: {warning}" for warning in answer.warnings]


def sampling_note(model: Model) -> list[str]:
    return [f"This is about the sampled model ({model.sampling}), not the continuous one."] if model.sampling else []


def harmless(text: str) -> str:
    """A model's name may hold control characters, which a terminal would obey and XML forbids."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)


def claim(verdict: str, delta: Fraction) -> str:
    return f"{verdict.replace('_', ' ')} at delta = {format_number(delta)}"


def _leak(model: Model, certificate: Certificate) -> str:
    argument = certificate.argument
    last = None if argument.secret_run is None else len(argument.secret_run.inputs)
    story = phrases.given_away(model, certificate.delta, last, argument.exposed)
    if argument.secret_run is not None:
        return f"{recipe(model, argument.secret_run)} {story}"
    if argument.secret_prefix is None:
        return f"There is a secret run that no decoy can follow. {story}"
    feedback = [f"{u} = {polynomial(value, max_terms=6)}" for u, value in argument.secret_policy.items()]
    applied = f" and apply {phrases.listed(feedback)}" if feedback else ""
    values = zip(model.state_names, argument.secret_prefix.start, strict=True)
    start = phrases.assignments({x: value for x, value in values if x not in model.memory})
    return f"Start at {start}{applied}. {story}"


def _proved(result: Result, certificate: Certificate) -> list[str]:
    opaque = result.verdict == "opaque"
    return [
        f"{result.verdict.replace('_', ' ').upper()} {_at(result)} (proved)",
        phrases.hidden(result.model, result.delta) if opaque else _leak(result.model, certificate),
        f"Proof: {result.reason.removesuffix('.')}.",
    ]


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
    proved = f" (proved{width})" if (lower, upper) != (None, None) else ""
    lines = [f"THRESHOLD {span(lower, upper)}{_scope(bracket.model)}{proved}"]

    def precision(delta: Fraction) -> str:
        return format_number(delta) + " times that of the model" * bool(bracket.model.precision)

    if lower is not None:
        lines.append(f"Not opaque for an observer whose precision is {precision(lower)} or finer.")
        if bracket.lower_certificate:
            lines[-1] += f" {_leak(bracket.model, bracket.lower_certificate)}"
    if upper is not None:
        coarse = f"an observer whose precision is {precision(upper)} or coarser" if upper else "every observer"
        lines.append(f"Opaque for {coarse}.")
    elif lower is not None:
        lines.append("No delta was proved opaque.")
    if bracket.estimate and math.isfinite(bracket.estimate) and upper != 0:
        lines.append(f"The search puts the threshold near {bracket.estimate:.6g}.")
    return [*lines, f"Stopped: {bracket.reason.removesuffix('.')}."] if bracket.reason else lines


def _point(point: Mapping[str, Fraction]) -> str:
    return ", ".join(f"{name} = {format_number(value)}" for name, value in point.items())


def _audit(audit: Audit) -> list[str]:
    lines = [f"{audit.verdict.upper()} {_at(audit)}", sentence(audit.reason)]
    if audit.obligation and audit.obligation not in audit.reason:
        lines.append(f"Obligation: {audit.obligation}.")
    if audit.point:
        lines.append(f"It fails at {_point(audit.point)}.")
    if audit.verdict == "refuted":
        lines.append("This refutes the candidate only: the model may be opaque all the same.")
    return lines
