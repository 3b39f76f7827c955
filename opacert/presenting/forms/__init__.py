"""A certificate of any form for people and for other tools. Each folder of the checker has its module here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from certify.checker import Certificate, Rejected
from certify.checker.certificate import Form, hat
from certify.checker.forms import family_of
from opacert.presenting.forms.view import View
from opacert.presenting.formulas import MAX_LINES, Section, shortened
from opacert.presenting.phrases import in_own_names
from opacert.presenting.symbolic.shapes import SymbolicCertificate
from opacity_model import ModelError
from opacity_model.files import write_atomically
from opacity_model.model import Model

if TYPE_CHECKING:
    from opacert.presenting.decoys import CertifiedDecoy
    from opacert.presenting.symbolic.polynomials import Converter


def view_of(argument: Form) -> View:
    return import_module(f"opacert.presenting.forms.{family_of(argument).folder}").VIEWS[type(argument)]


def held_certificate(argument: Form, model: Model) -> tuple[Model, Certificate] | None:
    """Some forms hold a whole certificate for a model that they derive."""
    held = view_of(argument).held
    return held(model, argument) if held else None


def _layers(argument: Form, model: Model) -> Iterator[tuple[Form, Model]]:
    yield argument, model
    if inner := held_certificate(argument, model):
        yield from _layers(inner[1].argument, inner[0])


def sections(argument: Form, model: Model) -> list[Section]:
    """The start map, invariants and policies, in formulas."""
    found = (section for layer, its in _layers(argument, model) for section in view_of(layer).sections(its, layer))
    return [
        (in_own_names(model, heading), [in_own_names(model, line) for line in shortened(lines, MAX_LINES, "lines")])
        for heading, lines in found
        if lines
    ]


def scripts(model: Model, certificate: Certificate) -> Iterator[tuple[str, str]]:
    """The name of each obligation that SMT-LIB can state, with its script."""
    if certificate.delta < 0:
        raise Rejected("delta is negative")
    yield from view_of(certificate.argument).scripts(model, certificate.argument, certificate.delta)
    if inner := held_certificate(certificate.argument, model):
        yield from ((f"inner {name}", text) for name, text in scripts(*inner))


def export(model: Model, certificate: Certificate, folder: Path) -> list[Path]:
    """Write one file for each script. Raises `Rejected` if the argument is too malformed to have any."""
    written = []
    for name, text in scripts(model, certificate):
        written.append(folder / f"{name.replace(' ', '-')}.smt2")
        write_atomically(written[-1], text)
    return written


def not_exported(argument: Form, model: Model) -> str | None:
    """A sentence or two on what `scripts` leaves out."""
    return " ".join(filter(None, (view_of(layer).not_exported(layer) for layer, _ in _layers(argument, model)))) or None


def in_floating_point(argument: Form, model: Model) -> bool:
    """Whether the checker judges any of it in floating point."""
    return any(family_of(layer).floating for layer, _ in _layers(argument, model))


def decoy_of(model: Model, argument: Form, units: Mapping[str, float]) -> CertifiedDecoy | None:
    """None for a leak, and for a crowd of decoys. `units` holds a typical size of each state and input."""
    decoy = view_of(argument).decoy
    return decoy(model, argument, units) if decoy else None


def symbolic_certificate(model: Model, certificate: Certificate) -> SymbolicCertificate:
    """The start map, policies and barriers as sympy expressions."""
    from opacert.presenting.symbolic.polynomials import Converter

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
    inner = type(convert)(held[0])
    # A state that the derived model adds is 1 on the secret run and 0 on its decoy.
    for role in inner.model.state_names[len(convert.model.states) :]:
        inner.variables |= {role: inner.number(1), hat(role): inner.number(0)}
    if (found := _converted(held[1].argument, inner)) is None:
        return None
    return replace(found, hat=convert.hat, start={x: found.start[x] for x in found.start if x in convert.hats.values()})
