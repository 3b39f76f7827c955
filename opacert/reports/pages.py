"""What the page of a result, a bracket or an audit says."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import groupby
from typing import TYPE_CHECKING

from certify.checker import Certificate, Rejected
from opacert.presenting import forms
from opacert.presenting.phrases import assignments, in_own_names, notation
from opacert.presenting.wording import claim, explain
from opacert.reports.markup import TONES, badge, banner, element, escape, folded, fragment, table
from opacert.results import Audit, Bracket, Result
from opacity_model import Model, ModelError, describe, format_number
from opacity_model.runs import Run
from opacity_model.written_runs import written_run

if TYPE_CHECKING:
    from opacert.reports.canvas import Plot

Answer = Result | Bracket | Audit
_MOST_PHASES = 40
_NOT_SIMULATED = "this could not be worked out in floating point"


@dataclass(frozen=True)
class Evidence:
    """One certificate, one end of a bracket, or a run that is suspected to leak."""

    title: str
    model: Model
    delta: Fraction
    evidence: Certificate | Run
    hint: Run | None = None
    """A good decoy."""
    prefix: str = ""
    """For the names of its figures."""

    def plots(self) -> dict[str, Plot]:
        from opacert.reports.drawing import plots

        return plots(self.model, self.delta, self.evidence, self.hint)


def evidence_in(answer: Answer) -> list[Evidence]:
    if not isinstance(answer, Answer):
        raise ModelError(f"report: expected a Result, a Bracket or an Audit, but found {type(answer).__name__}.")
    model = answer.model
    if isinstance(answer, Bracket):
        ends = {"lower": answer.lower_certificate, "upper": answer.upper_certificate}
        return [
            Evidence(f"The {end} end: {claim(proof.verdict, proof.delta)}", model, proof.delta, proof, prefix=f"{end}_")
            for end, proof in ends.items()
            if proof is not None
        ]
    witness, hint = (answer.witness, answer.best_decoy) if isinstance(answer, Result) else (None, None)
    if answer.certificate is not None:
        title = "How the secret is kept" if answer.certificate.verdict == "opaque" else "How the secret leaks"
        return [Evidence(title, model, answer.delta, answer.certificate, hint)]
    return [] if witness is None else [Evidence("The suspected leak (not proved)", model, answer.delta, witness, hint)]


def cell(answer: Answer) -> str:
    """For a notebook."""
    return fragment(body(answer, brief=True))


def body(answer: Answer, brief: bool = False) -> str:
    """With `brief`, the formulas are folded away."""
    shown = evidence_in(answer)
    parts = [element("h1", answer.model.name), _verdict(answer)]
    if isinstance(answer, Bracket):
        parts += _bracket(answer)
    elif isinstance(answer, Audit):
        parts += _breach(answer)
    for evidence in shown:
        parts += _evidence(evidence, fold=brief or isinstance(answer, Bracket))
    if isinstance(answer, Result) and answer.certificate is None and answer.tried:
        attempts = "".join(element("li", in_own_names(answer.model, attempt)) for attempt in answer.tried)
        parts += [element("h2", "What was tried"), f"<ul>{attempts}</ul>"]
    parts.append(folded("The model", element("pre", describe(answer.model))))
    if shown:
        note = "The figures are floating-point simulations and the formulas are rounded. Only a certificate is exact."
        parts.append(element("footer", note))
    return "\n".join(parts)


def _verdict(answer: Answer) -> str:
    # Attempts and points have sections of their own.
    if isinstance(answer, Result):
        answer = replace(answer, tried=())
    elif isinstance(answer, Audit):
        answer = replace(answer, point=None)
    headline, *lines = explain(answer).split("\n")
    tone = "plain" if isinstance(answer, Bracket) else TONES[answer.verdict]
    return banner(headline, "\n".join(element("p", line) for line in lines), tone)


def _figures(draw: Callable[[], Iterable[Plot]], why_none: Callable[[], str] = lambda: _NOT_SIMULATED) -> str:
    from opacert.reports.canvas import data_address, page_style

    with page_style():
        drawn = [
            f'<figure><img alt="{escape(plot.figure.axes[0].get_title("left"))}" src="{data_address(plot.figure)}">'
            f"{element('figcaption', plot.caption)}</figure>"
            for plot in draw()
        ]
    if not drawn:
        return element("p", f"There is no figure: {why_none()}.", "quiet")
    return '<div class="figures">\n' + "\n".join(drawn) + "\n</div>"


def _bracket(bracket: Bracket) -> Iterator[str]:
    from opacert.reports.bracket_plot import plots

    yield _figures(lambda: plots(bracket).values())
    if (delta := bracket.model.delta) is not None:
        leaks, safe = (
            bracket.lower is not None and delta <= bracket.lower,
            bracket.upper is not None and delta >= bracket.upper,
        )
        verdict = "not_opaque" if leaks else "opaque" if safe else "unknown"
        standing = badge(verdict.replace("_", " "), TONES[verdict])
        yield f"<p>At the model's own delta of {format_number(delta)}, the bracket says: {standing}</p>"


def _breach(audit: Audit) -> Iterator[str]:
    if audit.point:
        yield element("h2", "The point that breaks it")
        yield element("p", "The values are exact. hat(x) is the decoy's x.", "quiet")
        rows = ([escape(in_own_names(audit.model, name)), format_number(x)] for name, x in audit.point.items())
        yield table(["Variable", "Value"], rows)


def _evidence(shown: Evidence, fold: bool) -> Iterator[str]:
    evidence = shown.evidence
    yield element("h2", shown.title)
    yield _figures(lambda: shown.plots().values(), lambda: _why_no_figure(shown))
    run = evidence.argument.secret_run if isinstance(evidence, Certificate) else evidence
    if run is not None:
        yield folded("The secret run in numbers", _run(shown.model, run))
    if isinstance(evidence, Certificate):
        text = _formulas(shown.model, evidence)
        yield (folded("The certificate", text) if fold or run is not None else element("h2", "The certificate") + text)


def _why_no_figure(shown: Evidence) -> str:
    if isinstance(shown.evidence, Certificate) and shown.evidence.verdict == "opaque":
        argument = shown.evidence.argument
        with suppress(ArithmeticError, Rejected):
            if not forms.held_certificate(argument, shown.model) and not forms.decoy_of(shown.model, argument, {}):
                return "this proof gives a run no single decoy that could be drawn beside it"
    return _NOT_SIMULATED


def _run(model: Model, run: Run) -> str:
    written = written_run(model, run)
    rows, step = [["Start", assignments(written.start)]], 0
    phases = [(inputs, len(list(group))) for inputs, group in groupby(written.inputs) if inputs]
    for inputs, count in phases[:_MOST_PHASES]:
        when = f"Steps {step} to {step + count - 1}" if count > 1 else f"Step {step}"
        rows.append([when, assignments(inputs)])
        step += count
    if len(phases) > _MOST_PHASES:
        rows.append([f"From step {step}", f"{len(phases) - _MOST_PHASES} more changes, which --json lists"])
    return table(["When", "Values"], (list(map(escape, row)) for row in rows))


def _formulas(model: Model, certificate: Certificate) -> str:
    key = forms.view_of(certificate.argument).key
    parts = [element("p", " ".join([*notation(model), key]).strip())]
    for heading, lines in forms.sections(certificate.argument, model):
        parts += [element("h3", heading), element("pre", "\n".join(lines))]
    return "\n".join(parts)
