"""The form for rounded outputs. All but one line of it is the certificate that it holds."""

from __future__ import annotations

from collections.abc import Iterator

from certify.checker import Certificate
from certify.checker.crowds.check import inner_certificate
from certify.checker.rounding.argument import Unrounded
from certify.checker.rounding.check import Sensor
from opacert.presenting.forms import decoy_of
from opacert.presenting.forms.view import View
from opacert.presenting.formulas import Section
from opacity_model.formulas.printing import format_expression
from opacity_model.model import Model


def _held(model: Model, argument: Unrounded) -> tuple[Model, Certificate]:
    return Sensor(model).unrounded, inner_certificate(argument.inner)


def _sections(model: Model, argument: Unrounded) -> Iterator[Section]:
    unrounded, inner = _held(model, argument)
    lines = [f"{name} = {format_expression(output)}" for name, output in unrounded.outputs.items()]
    yield f"Before rounding, the outputs stay within {float(inner.delta):.6g}", lines


VIEWS = {
    Unrounded: View(
        _sections,
        lambda model, argument, delta: (),
        lambda argument: "The files are on the outputs before rounding. The checker adds what rounding can add.",
        decoy=lambda model, argument, units: decoy_of(model, inner_certificate(argument.inner).argument, units),
        held=_held,
    )
}
