"""A leak by cells, as plain data. Each `bytes` is an array, row by row, little-endian and compressed by zlib."""

from __future__ import annotations

from dataclasses import dataclass, field

from certify.checker.certificate import WitnessedLeak

EMPTY, REFINED = -1, -2
"""The fates of a piece, besides the number of the cell that its decoys go to."""
UNCUT = -1
"""The cut of a piece that is only narrowed."""


@dataclass(frozen=True)
class Multipliers:
    """For each bound on each piece, `slots` facts and a weight for each. Both arrays are [slot, bound, piece]."""

    slots: int
    facts: bytes
    weights: bytes


@dataclass(frozen=True)
class Round:
    """What becomes of each piece. The halves of the refined ones are the pieces of the next round."""

    fates: bytes
    cuts: bytes
    """For each refined piece: the variable that is halved, or the number of variables plus the switch that is set."""
    empty: Multipliers
    refined: Multipliers
    sent: Multipliers


@dataclass(frozen=True)
class Stage:
    """One step of the decoys, and the cells that they arrive in."""

    views: int
    directions: bytes
    """[output, view]: along these the outputs of a close decoy are bounded."""
    rounds: tuple[Round, ...]
    cells: int
    sides: int
    normals: bytes
    """[state, side, cell]."""
    offsets: bytes
    """[bound, cell]: upper bounds on each state, on minus each state, and along each normal."""


@dataclass(frozen=True)
class Symbols:
    """Those of the forms, besides one for each variable."""

    pairs: tuple[tuple[int, int], ...] = ()
    """Of variables, whose product gets a symbol."""
    operations: tuple[int, ...] = ()
    """The curved operations, numbered as they are met, whose remainders get one."""


@dataclass(frozen=True)
class LeakByCells(WitnessedLeak):
    """Polytopes hold every decoy that is still close to the witness, and the last stage leaves none."""

    form = "zonotopes.cells"

    exposed: tuple[int, ...] = field()
    """The steps at which a decoy is outside the secret set."""
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    """The variables that are followed. Nothing is assumed of the others."""
    symbols: Symbols
    stages: tuple[Stage, ...]


FORMS = (LeakByCells,)
