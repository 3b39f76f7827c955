"""The methods that prove a leak along a witness, and the order in which a round tries them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING

from certify.budget import Budget, NoProof
from certify.checker import Certificate
from certify.methods.exact.leaks.along_run import prove_leak
from certify.polynomials.expansion import Expansion
from opacert.results import Options
from opacity_model.runs import Run

if TYPE_CHECKING:
    from certify.methods.cells.prover import CellProver


@dataclass(frozen=True)
class LeakTurn:
    method: str
    witnesses: int
    """How many of the search's are tried."""
    share: float = 1.0
    """Of the time that is left in the round, for each witness."""
    seconds: float = math.inf
    cells: int | None = None
    """For the method `cells`, into how many they may be cut."""
    effort: int = 0
    """The first round in which it is tried."""

    @property
    def words(self) -> str:
        return "a barrier that falls at each step" if self.method == "descent" else f"{self.method} along the witness"


ORDER = (
    LeakTurn("boxes", 1, seconds=0.5),  # Exact, and the easiest to read. Enough for most monotone models.
    LeakTurn("cells", 1, share=0.3, cells=0),  # First-order bounds in floating point: hundreds of steps in seconds.
    LeakTurn("cells", 1, share=0.5, cells=1),
    LeakTurn("boxes", 2, share=0.04),  # Exact again, for what has no margin, or inputs and starts with no bound.
    LeakTurn("polytopes", 1, share=0.07),
    LeakTurn("cells", 1, share=0.85),  # Cut as finely as the time allows, for strong nonlinearity.
    LeakTurn("cells", 3, share=0.3, cells=0),
    LeakTurn("boxes", 3, share=0.3),
    LeakTurn("polytopes", 3),
    LeakTurn("barriers", 1, effort=2),  # Sums of squares, for curved sets in few states.
)
_EXACT = (LeakTurn("boxes", 3), LeakTurn("polytopes", 3), LeakTurn("barriers", 1, effort=2))


def leak_turns(options: Options, effort: int) -> list[LeakTurn]:
    if options.form == "stationary":
        return [LeakTurn("descent", 1 + effort // 3)]
    if options.degree not in (None, 1):
        return [LeakTurn("barriers", 1 + effort // 3)]
    return [turn for turn in (_EXACT if options.form == "run" else ORDER) if turn.effort <= effort]


class LeakMethods:
    def __init__(self, expansion: Expansion, options: Options) -> None:
        self._expansion, self._degree = expansion, options.degree or 2

    @cached_property
    def _cells(self) -> CellProver:
        """It goes on where its last attempt on a witness stopped."""
        from certify.methods.cells.prover import CellProver

        return CellProver(self._expansion.model)

    def prove(
        self, turn: LeakTurn, witness: Run, exposed: tuple[int, ...], delta: Fraction, effort: int, budget: Budget
    ) -> Certificate:
        """`exposed` lists the steps in question, and is empty for initial-state opacity."""
        if turn.method == "cells":
            limit = {} if turn.cells is None else {"cells": turn.cells}
            return self._cells.prove(witness, delta, budget, exposed, **limit)
        system = self._expansion.within(effort)
        if turn.method != "descent":
            return prove_leak(system, witness, delta, turn.method, budget, self._degree, exposed)
        if exposed:
            raise NoProof("a leak by descent is for initial-state opacity")
        from certify.methods.exact.leaks.descent import prove_descent

        return prove_descent(system, witness, delta, self._degree, budget)
