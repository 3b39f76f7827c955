"""The exact checker: the only code whose word makes a verdict. docs/proofs/certificates.md specifies it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from fractions import Fraction
from types import NoneType

from certify.checker.certificate import Certificate, Form
from certify.checker.encoding import Unreadable, dumps, loads
from certify.checker.exact.facts import Facts
from certify.checker.exact.formulas import AllOf, Rejected, negation
from certify.checker.exact.obligations import Obligation
from certify.checker.exact.rules import refute
from certify.checker.forms import family_of, rules_of
from opacity_model.model import Model
from opacity_model.trusted.metering import metered

__all__ = ["Certificate", "Rejected", "Unreadable", "dumps", "loads", "verify"]

MAX_WORK = 200_000_000
MAX_STEP_WORK = 20_000_000


def verify(model: Model, certificate: Certificate, delta: Fraction | None = None) -> None:
    """Raise `Rejected` unless the certificate proves its verdict for the model, at `delta` if one is given.

    Nothing is assumed of whoever made it. What is judged is the text that it would be saved as.
    """
    if type(certificate) is not Certificate:
        raise Rejected(f"expected a Certificate, but found {type(certificate).__name__}")
    family_of(certificate.argument)
    if type(certificate.delta) is not Fraction:
        raise Rejected(f"its delta must be a Fraction, but has the type {type(certificate.delta).__name__}")
    if type(delta) not in (Fraction, int, NoneType):
        raise Rejected(f"the delta in question must be a Fraction or an int, but has the type {type(delta).__name__}")
    try:
        plain = loads(dumps(certificate))
    except (Unreadable, AttributeError, TypeError, ValueError, RecursionError) as error:
        raise Rejected(f"it is not the plain data of its form: {error}") from None
    if type(plain.argument) is not type(certificate.argument):
        raise Rejected("its argument gives itself the name of another form")
    verify_loaded(model, plain, delta)


def verify_loaded(model: Model, certificate: Certificate, delta: Fraction | None) -> None:
    """The same, for a certificate that comes straight from `loads`."""
    # A decoy that is close at one delta is close at every larger one, and a leak stays one at every smaller.
    if delta is not None and (
        delta < certificate.delta if certificate.verdict == "opaque" else delta > certificate.delta
    ):
        raise Rejected(f"it claims {certificate.verdict} at delta = {certificate.delta}, which says nothing of {delta}")
    argument, rules = certificate.argument, rules_of(certificate.argument)
    try:
        with _arithmetic_for(argument), metered(MAX_WORK, MAX_STEP_WORK) as meter:
            for obligation in exact_obligations(model, argument, certificate.delta):
                _discharge(obligation, certificate)
                meter.room = MAX_STEP_WORK
            if rules.check:
                rules.check(model, argument, certificate.delta)
    except (ArithmeticError, RecursionError) as error:
        raise Rejected(f"it is too large to check: {error}") from None


def _arithmetic_for(argument: Form) -> AbstractContextManager[None]:
    if not family_of(argument).floating:
        return nullcontext()
    from certify.checker.floating import standard_arithmetic

    return standard_arithmetic()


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
