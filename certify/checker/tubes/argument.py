"""What a certificate by tubes holds. docs/proofs/tubes.md gives the meaning of each part."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from certify.checker.certificate import Branch, Form
from opacity_model.trusted.polynomials import Poly


@dataclass(frozen=True)
class Bounded:
    """A polynomial with a range."""

    value: Poly
    low: Fraction
    high: Fraction


@dataclass(frozen=True)
class Tube:
    """The decoys of one piece of the secret starts, and how to step the pairs forward."""

    start: Mapping[str, Poly]
    """The decoy's start, affine in the secret one."""
    steering: Mapping[str, Bounded]
    """Inputs of the decoy, in x, x' and u, each cut to its range. It copies the others."""
    coordinates: tuple[Bounded, ...]
    """As many independent affine forms as there are states, with ranges that hold the piece."""
    cuts: bytes
    """A tree of bisections of that box. Each leaf is stepped on its own."""
    order: int
    """How many symbols are kept from step to step."""
    steps: int
    period: int | None
    """If given, a box around the pairs at `steps` is to be entered again after this many more."""


@dataclass(frozen=True)
class Tubes(Form):
    form = "tubes"
    verdict = "opaque"
    format = 3

    pieces: Branch[Tube | None] | Tube | None
    """By tests on the secret start. None marks a leaf that no secret start reaches."""


FORMS = (Tubes,)
