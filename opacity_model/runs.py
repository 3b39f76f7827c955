"""Runs as plain, exact data: what passes between the falsifier, the provers and the checker."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Run:
    """A start, and the inputs of each step, in the model's order. With no inputs in the model, each step is `()`."""

    start: tuple[Fraction, ...]
    inputs: tuple[tuple[Fraction, ...], ...] = ()


@dataclass(frozen=True)
class Pair:
    """A secret run, the best decoy found for it, and the largest distance between their outputs.

    The decoy comes from floating-point search, so it is a hint and may miss its sets by a rounding error.
    """

    secret: Run
    decoy: Run
    gap: float
