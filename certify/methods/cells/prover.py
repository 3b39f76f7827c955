"""A leak along a witness, by ever finer sweeps of cells.

Plain boxes come first. Then the worst remainders get symbols and costates give the boxes sides, which settles linear
and mildly curved plants. After that the cells are cut and merged, with three times as many in each sweep.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from certify.budget import Budget, NoProof, OutOfTime
from certify.checker import Certificate, Rejected
from certify.checker.cells.argument import LeakByCells, Symbols
from certify.checker.cells.steps import Steps
from certify.methods.cells import chains, decoys, followed
from certify.methods.cells.sweep import Resolution, Sweep
from certify.methods.cells.symbols import worth_having
from certify.methods.exact.leaks.along_run import Followed
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.elementary import Array

MOST_CELLS = 2_500  # At one step. A certificate with more is too large, unless the run is very short.
_MOST_BYTES = 14_000_000  # Of arrays, which are a third longer as text.
_MOST_UNCUT_SWEEPS = 8
_KEPT_COSTATES = 3
_GROWTH = 3
_CHEAP_PIECES = 300  # Times variables. Below this, a sweep's time is mostly NumPy's overhead, and fewer save little.
_REMEMBERED = 4
# A linear program costs about the cube of its symbols. One cell can afford many, and thousands only a few.
_SYMBOLS_UNCUT, _SYMBOLS_CUT = 40, 8


def prove_leak(
    model: Model, witness: Run, delta: Fraction, budget: Budget, exposed: Sequence[int] = (), cells: int = MOST_CELLS
) -> Certificate:
    """One attempt, as `CellProver.prove` makes it."""
    return CellProver(model).prove(witness, delta, budget, exposed, cells)


class CellProver:
    """It remembers its last few witnesses, so that a later attempt goes on where the one before stopped."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._begun: dict[tuple[Run, Fraction, tuple[int, ...]], _Sweeps] = {}

    def prove(
        self, witness: Run, delta: Fraction, budget: Budget, exposed: Sequence[int] = (), cells: int = MOST_CELLS
    ) -> Certificate:
        """`exposed` are the steps at which a decoy is not secret, by default step 0.

        No sweep has more than `cells` cells at a step. With 0, no cell is cut, which takes little time.
        Raises `NoProof`, or `Followed` with the decoy that seems closest.
        """
        model, key = self._model, (witness, delta, marks := tuple(exposed) or (0,))
        try:
            with np.errstate(all="ignore"):
                if key not in self._begun:
                    self._begun = dict([*self._begun.items()][1 - _REMEMBERED :])
                    self._begun[key] = _Sweeps(
                        Steps(model, witness, marks, delta, followed.needed(model, marks)), budget
                    )
                while (sweep := self._begun[key].uncut(budget)) is None and (names := self._begun[key].wider()):
                    self._begun[key] = _Sweeps(Steps(model, witness, marks, delta, names), budget)
                sweep = sweep or self._begun[key].cut(cells, budget)
                del self._begun[key]
        except Rejected as error:
            raise NoProof(str(error)) from None
        states, inputs, symbols = tuple(sweep.steps.states), tuple(sweep.steps.inputs), sweep.resolution.symbols
        return Certificate(delta, LeakByCells(witness, marks, states, inputs, symbols, tuple(sweep.stages)), {})


class _Sweeps:
    """Those along one witness, and what each learns for the next."""

    def __init__(self, steps: Steps, budget: Budget) -> None:
        self.steps, self.budget = steps, budget
        self.starts = max(steps.starts().shape[1], 1)
        self.views = [_views(steps.model)] * (steps.last + 1)
        self.costates = [np.zeros((len(steps.states), 0))] * (steps.last + 1)
        self.decoy: Run | None = None
        self.sweep = Sweep(steps, Resolution(self.starts, 0, 0), self.views, self.costates, budget)
        self.cells = 0
        """Of the last sweep with cuts."""
        self._next: Resolution | None = self.sweep.resolution
        self._made, self._due = 0, True
        """How many sweeps without cuts have ended, and whether there is something new for the next."""

    def uncut(self, budget: Budget) -> Sweep | None:
        """Sweeps without cuts, for as long as each shows the next one something new."""
        self.budget = budget
        while self._next is not None:
            if not self._due and not (self._made < _MOST_UNCUT_SWEEPS and self._learn()):
                self._next = None
                break
            self._due = True
            if self._empties(self._next):
                return self.sweep
            self._made, self._due = self._made + 1, False
            if self._made == 1:
                self._next = Resolution(self.starts, 0, 0, self._symbols(_SYMBOLS_UNCUT))
                self._due = self._next.symbols != Symbols()
        return None

    def cut(self, most_cells: int, budget: Budget) -> Sweep:
        self.budget, states, variables = budget, len(self.steps.states), len(self.steps.states) + len(self.steps.inputs)
        sides, pieces = 0 if states == 1 else 4 * states - 2, 4 if variables <= 3 else 8
        while (
            cells := max(_GROWTH * self.cells, _CHEAP_PIECES // pieces // variables) if self.cells else 1
        ) <= most_cells:
            count = max(cells, self.starts)
            try:
                if self._empties(Resolution(count, count * pieces, sides, self._symbols(_SYMBOLS_CUT))):
                    return self.sweep
            except OutOfTime:
                raise OutOfTime(f"its share of the time ran out at {count} cells a step") from None
            self.cells = cells
            self._learn()
        if len(self.sweep.layers) <= self.steps.last:
            raise NoProof(f"the model may be undefined, or overflow, on the decoys of step {len(self.sweep.layers)}")
        raise Followed(f"with up to {self.sweep.resolution.cells} cells a step, some still hold decoys", self.decoy)

    def wider(self) -> followed.Names | None:
        """More variables to follow, unless the closest decoy is a true run that keeps to its sets without them."""
        steps = self.steps
        if self.cells or (self.decoy is not None and decoys.is_run(steps, self.decoy)):
            return None
        names = followed.with_bounded(steps.model, [*steps.states, *steps.inputs])
        return None if names == (steps.states, steps.inputs) else names

    def _symbols(self, most: int) -> Symbols:
        return worth_having(self.steps, self.sweep.layers, self.views[0], most)

    def _empties(self, resolution: Resolution) -> bool:
        sweep = Sweep(self.steps, resolution, self.views, self.costates, self.budget)
        emptied, self.sweep = sweep.run(_MOST_BYTES), sweep
        return emptied

    def _learn(self) -> bool:
        """Take costates, views and a decoy from a chain that is alive. Returns whether a sweep may now do better."""
        layers = self.sweep.layers
        if len(layers) <= self.steps.last or (chain := chains.through(layers, self.budget)) is None:
            self.budget.check()
            return False
        first = not self.costates[0].size
        for t, costate in enumerate(chain.costates):
            normal = costate / (np.abs(costate).max() or 1.0)
            self.costates[t] = np.column_stack([self.costates[t], normal])[:, -_KEPT_COSTATES:]
        if chain.slips:
            return True
        self.decoy = decoys.completed(self.steps, chain.points)
        if decoys.follows(self.steps, self.decoy):
            raise Followed("a decoy follows the witness", self.decoy)
        return self._add_views(chain) or (first and self.sweep.resolution.symbols != Symbols())

    def _add_views(self, chain: chains.Chain) -> bool:
        """Wherever the chain's decoy is outside the ball of closeness, the tangent that cuts it off."""
        outputs, delta, added = len(self.steps.model.outputs), float(self.steps.delta), False
        for t, margins in enumerate(chain.margins if self.steps.model.norm == "euclidean" and outputs > 1 else ()):
            gap = delta - margins[:outputs]
            if (length := np.linalg.norm(gap)) > max(1.001 * (gap @ self.views[t]).max(), delta):
                self.views[t], added = np.column_stack([self.views[t], gap / length]), True
        return added


def _views(model: Model) -> Array:
    """The outputs' own axes. A ball in two or three outputs also gets the directions between them."""
    count = len(model.outputs)
    views = [np.eye(count), -np.eye(count)]
    if model.norm == "euclidean" and count in (2, 3):
        lengths = (-2, -1, 0, 1, 2) if count == 2 else (-1, 0, 1)
        between = [v for v in itertools.product(lengths, repeat=count) if np.count_nonzero(v) > 1 and 1 in np.abs(v)]
        views.append(np.transpose(between) / np.linalg.norm(between, axis=1))
    return np.hstack(views)
