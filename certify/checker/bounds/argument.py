"""What a certificate by bounds on boxes holds. docs/proofs/bounds.md gives the meaning of each part."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from certify.checker.certificate import Branch, Form
from opacity_model.trusted.polynomials import Poly

Box = Mapping[str, tuple[Fraction, Fraction]]
CLOCK = "@clock"


def error(name: str) -> str:
    """The variable for x' - ratio x."""
    return "@error " + name


@dataclass(frozen=True)
class Polynomials:
    """In the variables of the invariant, in their order, each scaled so that its range is [-1, 1]."""

    exponents: tuple[tuple[int, ...], ...] = ()
    coefficients: tuple[tuple[float, ...], ...] = ()
    """A row for each polynomial, with an entry for each row of `exponents`."""


@dataclass(frozen=True)
class Contraction:
    """The decoy copies the input. The invariant holds every run that starts between a secret start and its decoy."""

    metric: Polynomials
    """The upper triangle of W, row by row. The error e between two neighbouring runs keeps to e e' <= W."""
    signs: Mapping[str, int]
    """The states whose error never changes sign."""


@dataclass(frozen=True)
class Feedback:
    """The decoy follows a policy. The invariant holds the pair, as x and the error x' - ratio x."""

    policy: Mapping[str, Poly]
    """Each input saturates at the ends of its range."""
    ratios: Mapping[str, Fraction]


@dataclass(frozen=True)
class Strategy:
    """The decoys of one piece of the secret starts, and why they stay close."""

    start: Mapping[str, Poly]
    starts: Box
    """Holds the piece."""
    decoy: Contraction | Feedback
    clock: Fraction | None
    """If given, the variable CLOCK starts at 1 and shrinks by this factor at each step."""
    box: Box
    levels: Polynomials
    """The invariant is the part of `box` in which each of these is at least 0."""
    cuts: Mapping[str, bytes]
    """For each claim that is proved on boxes, the tree of its bisections. The others need exact proofs."""


@dataclass(frozen=True)
class BoxBounds(Form):
    form = "nonlinear.bounds"
    verdict = "opaque"

    pieces: Branch[Strategy | None] | Strategy | None
    """By tests on the secret start. None marks a leaf that no secret start reaches."""


FORMS = (BoxBounds,)
