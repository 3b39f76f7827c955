"""The evidence in an answer: one certificate, the two ends of a bracket, or a run that is suspected to leak."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

from certify.checker import Certificate
from opacert.presenting.wording import claim
from opacert.results import Audit, Bracket, Result
from opacity_model import Model, ModelError
from opacity_model.runs import Run

if TYPE_CHECKING:
    from opacert.reports.canvas import Plot

Answer = Result | Bracket | Audit


@dataclass(frozen=True)
class Evidence:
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
