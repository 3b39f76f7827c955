"""The exact checker: the only code whose word makes a verdict. docs/certificates.md specifies it."""

from __future__ import annotations

from fractions import Fraction

from certify.checker.certificate import Certificate
from certify.checker.encoding import Unreadable, dumps, loads
from certify.checker.facts import Facts
from certify.checker.formulas import AllOf, Rejected, negation
from certify.checker.obligations import Obligation, obligations
from certify.checker.rules import refute
from opacity_model.model import Model
from opacity_model.trusted.metering import metered

__all__ = ["Certificate", "Rejected", "Unreadable", "dumps", "loads", "verify"]

MAX_WORK = 200_000_000
MAX_STEP_WORK = 20_000_000


def verify(model: Model, certificate: Certificate, delta: Fraction | None = None) -> None:
    """Raise `Rejected` unless the certificate proves its verdict for the model, at `delta` if one is given."""
    # A decoy that is close at one delta is close at every larger one, and a leak stays one at every smaller.
    if delta is not None and (
        delta < certificate.delta if certificate.verdict == "opaque" else delta > certificate.delta
    ):
        raise Rejected(f"it claims {certificate.verdict} at delta = {certificate.delta}, which says nothing of {delta}")
    try:
        with metered(MAX_WORK, MAX_STEP_WORK) as meter:
            for obligation in obligations(model, certificate.argument, certificate.delta):
                _discharge(obligation, certificate)
                meter.room = MAX_STEP_WORK
    except (ArithmeticError, RecursionError) as error:
        raise Rejected(f"it is too large to check: {error}") from None


def _discharge(obligation: Obligation, certificate: Certificate) -> None:
    if obligation.name not in certificate.proofs:
        raise Rejected(f"the obligation '{obligation.name}' has no proof")
    denial = AllOf((*obligation.premises, negation(obligation.goal)))
    try:
        refute(Facts(obligation.lifting), denial, certificate.proofs[obligation.name])
    except Rejected as error:
        raise Rejected(f"the proof of '{obligation.name}' fails: {error}") from None
