"""Does this certificate prove its claim? Do someone's barrier and policy prove the model opaque?"""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from certify import checker
from certify.checker import Certificate, Rejected
from opacert import arguments as given
from opacert.arguments import StrPath
from opacert.presenting import forms, phrases, wording
from opacert.presenting.symbolic.shapes import SymbolicCertificate
from opacert.questions import answers
from opacert.questions.answers import Report, ask, delta_of
from opacert.results import Audit
from opacert.storage import load_certificate, plain_number, plain_point
from opacity_model import Candidate, Model, ModelError, load_candidate
from opacity_model.files import what_to_check


@dataclass(frozen=True)
class Verification:
    """Whether a certificate proves `claim` at `delta`. What the deadline kept from being known is None."""

    model: Model
    claim: str | None = None
    delta: Fraction | None = None
    valid: bool | None = None
    reason: str = ""
    not_exported: str | None = None
    seconds: float = 0.0


def verify(
    model: Model | StrPath,
    certificate: Certificate | StrPath,
    delta: given.Number | None = None,
    timeout: float | None = None,
    *,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Certificate:
    """Return the certificate if it proves its verdict for the model, at `delta` if given, or else raise `Rejected`.

    With a `timeout`, a check that does not finish raises `TimeoutError`.
    """
    source, certificate = given.as_source(model, opacity, horizon), _as_certificate(certificate, Rejected)
    answer = verification(source, certificate, given.as_optional_delta(delta), timeout)
    if not answer.valid:
        raise TimeoutError(answer.reason) if answer.valid is None else Rejected(answer.reason)
    return certificate


def verification(
    source: Model | given.ModelFile,
    certificate: Certificate | str,
    delta: Fraction | None,
    timeout: float | None,
    smt2: Path | None = None,
    progress: Report | None = None,
) -> Verification:
    """`smt2` is a folder, to which the obligations are written first."""
    asked = certificate, delta, smt2
    return ask(_verify, source, asked, timeout, Verification, progress, may_run_here=timeout is None)


def _verify(
    model: Model, certificate: Certificate | str, delta: Fraction | None, smt2: Path | None, _: float, report: Report
) -> Verification:
    certificate = _as_certificate(certificate, Rejected)
    answer = Verification(model, certificate.verdict, certificate.delta if delta is None else delta)
    try:
        if smt2 is not None:
            report(replace(answer, reason="writing SMT-LIB"))
            smt2.mkdir(parents=True, exist_ok=True)
            forms.export(model, certificate, smt2)
            answer = replace(answer, not_exported=forms.not_exported(certificate.argument, model))
        report(replace(answer, reason="checking"))
        checker.verify(model, certificate, delta)
    except OSError as error:
        raise ModelError(f"{error.filename}: {error.strerror}. {what_to_check(error)}") from None
    except Rejected as error:
        return replace(answer, valid=False, reason=phrases.in_own_names(model, str(error)))
    rounded = ", or with every rounding error bounded" * forms.in_floating_point(certificate.argument, model)
    return replace(answer, valid=True, reason=f"every obligation is proved in exact arithmetic{rounded}")


def _as_certificate(certificate: object, refusal: type[Exception]) -> Certificate:
    if isinstance(certificate, str | os.PathLike):
        return load_certificate(certificate)
    if not isinstance(certificate, Certificate):
        raise refusal(f"certificate: expected a certificate or its path, found {type(certificate).__name__}.")
    return certificate


@answers.words.register
def _words(answer: Verification, verbose: bool) -> str:
    headline, model = "NOT CHECKED", answer.model
    if answer.valid is not None and answer.claim and answer.delta is not None:
        said = wording.claim(answer.claim, answer.delta) + phrases.scope(model.opacity, model.horizon)
        headline = f"VALID: {said}" if answer.valid else f"INVALID: it does not prove {said}"
    lines = [headline, phrases.sentence(answer.reason), *wording.sampling_note(model)]
    return "\n".join([*lines, f"SMT-LIB: {answer.not_exported}"] if answer.not_exported else lines)


@answers.own_keys.register
def _keys(answer: Verification) -> dict[str, Any]:
    delta = plain_number(answer.delta)
    return {"valid": answer.valid, "claim": answer.claim, "delta": delta, "not_exported": answer.not_exported}


def certificate_to_sympy(model: Model | StrPath, certificate: Certificate | StrPath) -> SymbolicCertificate:
    """The certificate's start map, policies, invariants and barriers as sympy expressions. It is not checked."""
    return forms.symbolic_certificate(given.read(given.as_source(model)), _as_certificate(certificate, ModelError))


def audit(
    model: Model | StrPath,
    candidate: Candidate | StrPath,
    delta: given.Number | None = None,
    timeout: float = given.TIMEOUT,
    *,
    progress: Report | None = None,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Audit:
    """Prove someone's barrier and policy, or find an exact point at which one of their obligations fails."""
    source, at = given.as_source(model, opacity, horizon), given.as_optional_delta(delta)
    return ask(_audit, source, (candidate, at), timeout, lambda m: Audit(m, delta_of(m, at), "unknown", ""), progress)


def _audit(
    model: Model, candidate: Candidate | StrPath, delta: Fraction | None, deadline: float, report: Report
) -> Audit:
    candidate = candidate if isinstance(candidate, Candidate) else load_candidate(candidate, model)
    delta = given.as_delta(model, delta)
    report(Audit(model, delta, "unknown", "auditing"))
    from opacert.deciding.auditing import audit

    return audit(model, candidate, delta, deadline)


@answers.own_keys.register
def _keys_of_audit(answer: Audit) -> dict[str, Any]:
    return {
        "verdict": answer.verdict,
        "delta": plain_number(answer.delta),
        "obligation": answer.obligation,
        "point": None if answer.point is None else plain_point(answer.point),
    }
