"""A certificate's start map, policy and barrier as sympy expressions."""

from __future__ import annotations

from dataclasses import replace

from certify.checker import Certificate, Rejected
from certify.checker.certificate import Form, hat
from opacert.presenting.forms import held_certificate, view_of
from opacert.presenting.symbolic.polynomials import Converter
from opacert.presenting.symbolic.shapes import SymbolicCertificate
from opacity_model import Model, ModelError


def symbolic_certificate(model: Model, certificate: Certificate) -> SymbolicCertificate:
    try:
        found = _converted(certificate.argument, Converter(model))
    except (LookupError, ValueError, Rejected):
        raise ModelError(
            "certificate: it does not fit the model. Is it for another model, or another notion?"
        ) from None
    if found is None:
        raise ModelError("certificate: it lists states, and has no formula. `opacert certify` prints a summary of it.")
    return found


def _converted(argument: Form, convert: Converter) -> SymbolicCertificate | None:
    if (held := held_certificate(argument, convert.model)) is None:
        symbolic = view_of(argument).symbolic
        return symbolic(argument, convert) if symbolic else None
    inner = Converter(held[0])
    # A state that the derived model adds is 1 on the secret run and 0 on its decoy.
    for role in inner.model.state_names[len(convert.model.states) :]:
        inner.variables |= {role: inner.number(1), hat(role): inner.number(0)}
    if (found := _converted(held[1].argument, inner)) is None:
        return None
    return replace(found, hat=convert.hat, start={x: found.start[x] for x in found.start if x in convert.hats.values()})
