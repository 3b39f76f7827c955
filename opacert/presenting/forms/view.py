"""What is needed to present one form of certificate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from certify.checker import Certificate
from opacert.presenting.formulas import Section
from opacert.presenting.symbolic.shapes import SymbolicCertificate
from opacity_model.model import Model

if TYPE_CHECKING:
    from opacert.presenting.decoys import CertifiedDecoy
    from opacert.presenting.symbolic.polynomials import Converter
    from opacity_model.trusted.elementary import Array


@dataclass(frozen=True)
class Bands:
    """What a proof bounds, as [low or high, step, output]. An end may be infinite, and is NaN once no run is left."""

    output: Array
    """Of the secret run."""
    error: Array
    """The decoy's output minus the secret run's."""
    closes: int | None
    """The step from which the same bounds hold for ever, if there is one."""


@dataclass(frozen=True)
class View:
    """Each `Any` is an argument of that form."""

    sections: Callable[[Model, Any], Iterable[Section]]
    """The start map, invariants and policies, in formulas. Empty sections are dropped, and long ones are cut."""
    scripts: Callable[[Model, Any, Fraction], Iterable[tuple[str, str]]]
    """At a delta, the name of each obligation that SMT-LIB can state, with its script."""
    not_exported: Callable[[Any], str | None] = lambda argument: None
    """A sentence or two on what `scripts` leaves out."""
    symbolic: Callable[[Any, Converter], SymbolicCertificate] | None = None
    decoy: Callable[[Model, Any, Mapping[str, float]], CertifiedDecoy | None] | None = None
    """For figures of opacity, given a typical size of each state and input. None if a run has no single decoy."""
    held: Callable[[Model, Any], tuple[Model, Certificate] | None] | None = None
    """A derived model and the certificate for it, if the argument holds one. They are presented too."""
    key: str = ""
    """How to read the sections, on a page."""
    bands: Callable[[Model, Any, int], Bands] | None = None
    """For a figure, if the argument bounds the outputs step by step. One that closes gives this many steps at least."""
