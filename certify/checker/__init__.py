"""The exact checker: the only code whose word makes a verdict. docs/certificates.md specifies it."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from certify.checker.certificate import Certificate, Form
from certify.checker.encoding import Unreadable, dumps, loads
from certify.checker.exact.facts import Facts
from certify.checker.exact.formulas import AllOf, Rejected, negation
from certify.checker.exact.obligations import Obligation
from certify.checker.exact.rules import refute
from certify.checker.forms import rules_of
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
    argument = certificate.argument
    try:
        with metered(MAX_WORK, MAX_STEP_WORK) as meter:
            for obligation in exact_obligations(model, argument, certificate.delta):
                _discharge(obligation, certificate)
                meter.room = MAX_STEP_WORK
            if check := rules_of(argument).check:
                check(model, argument, certificate.delta)
    except (ArithmeticError, RecursionError) as error:
        raise Rejected(f"it is too large to check: {error}") from None


def exact_obligations(model: Model, argument: Form, delta: Fraction) -> Iterator[Obligation]:
    """Those for which a certificate with this argument must hold a proof."""
    if delta < 0:
        raise Rejected("delta is negative")
    obligations = rules_of(argument).obligations
    return obligations(model, argument, delta) if obligations else iter(())


def _discharge(obligation: Obligation, certificate: Certificate) -> None:
    if obligation.name not in certificate.proofs:
        raise Rejected(f"the obligation '{obligation.name}' has no proof")
    denial = AllOf((*obligation.premises, negation(obligation.goal)))
    try:
        refute(Facts(obligation.lifting), denial, certificate.proofs[obligation.name])
    except Rejected as error:
        raise Rejected(f"the proof of '{obligation.name}' fails: {error}") from None
