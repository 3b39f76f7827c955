"""What a certificate in matrices holds. A `bytes` field is a matrix of little-endian doubles, row after row."""

from __future__ import annotations

from dataclasses import dataclass

from flint import fmpq

from certify.checker.certificate import Form, WitnessedLeak
from opacity_model.trusted.polynomials import Poly

Rationals = tuple[tuple[fmpq, ...], ...]


@dataclass(frozen=True)
class Metric:
    """The norm |v Z^-1| in which a recursion of rows, v+ = v F, grows little or not at all. Z is `basis`."""

    basis: bytes
    lossless: Rationals | None = None
    """A matrix P near (Z' Z)^-1 for which F P F' <= P exactly. It serves where there is no margin to round in."""


@dataclass(frozen=True)
class Track:
    """Some states, and all that drive them, to follow step by step and then by the metric."""

    states: tuple[int, ...]
    steps: int
    metric: Metric


@dataclass(frozen=True)
class Reach:
    """How to bound the secret runs. The stable part of a plant has its own track, on which its bounds stay finite."""

    tracks: tuple[Track, ...] = ()
    start: Rationals | None = None
    """With `spread`, the claim that |x0 - s start| <= spread in each state. Without, only the inputs are followed."""
    spread: tuple[fmpq, ...] = ()


@dataclass(frozen=True)
class Plan:
    """The decoy for the secret starts x0 at which each polynomial of `region` is at least 0.

    With the row s = (1, features(x0)), and c the centre of U, it is

        x0' = ratio x0 + s offset,    u' = c + input_ratios (u - c) + s (W_t feedback + Q_t).

    Q_t is block t of `feedforward`, whose last block holds for ever. W_0 is `offset`, and s W_t is x' - ratio x at
    step t if the secret run holds u = c.
    """

    region: tuple[Poly, ...]
    features: tuple[Poly, ...]
    """Each is claimed to lie in [-1, 1]."""
    cuts: Rationals
    """Each row is claimed to have a product with s of at least 0."""
    ratio: fmpq
    input_ratios: tuple[fmpq, ...]
    offset: Rationals
    feedback: bytes
    feedforward: bytes
    steps: int
    """How far W is carried step by step, before the metric takes over."""
    metric: Metric
    reach: Reach


@dataclass(frozen=True)
class LinearDecoy(Form):
    """A decoy for every secret run: a copy of that run, scaled down, plus a run that depends only on its start."""

    form = "linear.decoy"
    verdict = "opaque"

    plans: tuple[Plan, ...]


@dataclass(frozen=True)
class Separation:
    """A half-space, normal . (x0' - x0) < bound, that holds the start of every decoy that follows the witness."""

    normal: tuple[fmpq, ...]
    bound: fmpq
    weights: bytes
    """For each step, a multiplier for each output, each public state and each face of X."""


@dataclass(frozen=True)
class LinearLeak(WitnessedLeak):
    """A secret run, and half-spaces that have no decoy start in common."""

    form = "linear.leak"

    separations: tuple[Separation, ...]
    extents: tuple[fmpq | None, ...]
    """For each state, a claimed bound on |x0' - x0| over the decoy starts."""
    forward: Metric
    backward: Metric
    """For the recursion of the witness, and for that of the costates."""


FORMS = (LinearDecoy, LinearLeak)
