"""Audits a candidate: a proof that the checker accepts, or an exact point that breaks an obligation."""

from __future__ import annotations

import time
from fractions import Fraction

from certify.checker import Rejected, verify
from certify.failures import FAILURES
from certify.methods.exact.opacity.audit import Refutation
from certify.methods.exact.opacity.audit import audit as examine
from certify.polynomials.model import PolynomialModel
from opacert.results import Audit
from opacity_model.model import Model
from opacity_model.reading.candidates import Candidate
from opacity_model.resumable import OutOfTime, until
from opacity_model.trusted.intervals import fraction


def audit(model: Model, candidate: Candidate, delta: Fraction, deadline: float) -> Audit:
    started = time.monotonic()
    try:
        with until(deadline):
            outcome = examine(PolynomialModel(model), candidate, delta)
        if not isinstance(outcome, Refutation):
            verify(model, outcome, delta)
            if outcome.verdict != "opaque":
                raise Rejected("the certificate is not one of opacity")
    except OutOfTime:
        reason = "the time ran out before a proof was found, or a point that breaks it"
        return Audit(model, delta, "unknown", reason, seconds=time.monotonic() - started)
    except FAILURES as failure:
        reason = f"no point was found that breaks it, and no proof: {failure}"
        return Audit(model, delta, "unknown", reason, seconds=time.monotonic() - started)
    seconds = time.monotonic() - started
    if not isinstance(outcome, Refutation):
        return Audit(
            model, delta, "proved", "the checker accepted a proof of every obligation", outcome, seconds=seconds
        )
    names = {name: name for name in model.state_names} | {f"{name}'": f"hat({name})" for name in model.state_names}
    names |= {name: name for name in model.input_names}
    point = {shown: fraction(outcome.point[name]) for name, shown in names.items() if name in outcome.point}
    return Audit(
        model, delta, "refuted", "an obligation fails at an exact point", None, outcome.obligation, point, seconds
    )
