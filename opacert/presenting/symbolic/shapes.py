"""What a certificate becomes in sympy, whatever its form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Symbolic = Any  # sympy has no type annotations.
Values = Mapping[Symbolic, Symbolic]


@dataclass(frozen=True)
class SymbolicMode:
    """While the pair of runs is in this mode, `invariant` holds, and `policy` gives the inputs."""

    invariant: Symbolic | None
    """None if the proof follows the pair step by step in its place."""
    policy: Values
    following: Symbolic
    """The number of the next mode."""
    barrier: Symbolic | None = None
    """For opacity, a function that is at most 0 on the invariant and only there. For a leak, one that must fall."""
    parents: Sequence[Symbolic] = ()
    """In a crowd, which decoy of this mode each decoy of the next one continues. -1 is the run itself."""
    metric: Values | None = None
    """The upper triangle of W, by pairs of states, where the error e between neighbouring runs keeps to e e' <= W.

    The invariant then holds each run that starts between the secret start and its decoy's.
    """


@dataclass(frozen=True)
class SymbolicCertificate:
    """For opacity, `start` and each policy are the decoy's. For a leak, they are the secret run's."""

    hat: Values
    """The decoy's symbol for each state and input."""
    start: Values
    modes: Sequence[SymbolicMode]
    first: Symbolic
    """The number of the first mode."""
    crowd: Sequence[Values] = ()
    """Where several decoys follow a run, the symbols of each. The first is `hat`."""
