"""A leak along a witness, by ever finer sweeps of cells.

Plain boxes come first. Then the worst remainders get symbols, and the boxes get sides from costates and from later
steps, which settles linear and mildly curved plants. After that the cells are cut and merged, ever more finely.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from certify.checker import Certificate
from certify.checker.cells.argument import LeakByCells, Symbols
from certify.checker.cells.steps import Steps
from certify.failures import Followed, NoProof
from certify.methods.cells import chains, decoys, followed
from certify.methods.cells.sweep import MOST_ROUNDS, Resolution, Sweep
from certify.methods.cells.symbols import worth_having
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.elementary import Array

MOST_CELLS = 2_500  # At one step. A certificate with more is too large, unless the run is very short.
_MOST_BYTES = 14_000_000  # Of arrays, which are a third longer as text.
_MOST_UNCUT_SWEEPS = 8
_KEPT_COSTATES = 3
_GROWTH = 3
# Times variables. Below these, a sweep's time is mostly NumPy's overhead, and fewer save little.
_CHEAP_CELLS, _CHEAP_PIECES = 90, 300
_SHORT_RUN = 32  # Steps.
_PULLED_EACH, _MOST_PULLED = 5, 32  # Pairs of sides, for each state and in all.
# A linear program costs about the cube of its symbols. One cell can afford many, and thousands only a few.
_SYMBOLS_UNCUT, _SYMBOLS_CUT = 40, 8


def prove_leak(
    model: Model, witness: Run, delta: Fraction, exposed: Sequence[int] = (), cells: int = MOST_CELLS
) -> Certificate:
    """`exposed` are the steps at which a decoy is not secret, by default step 0.

    No sweep has more than `cells` cells at a step. Raises `NoProof`, or `Followed` with the decoy that seems closest.
    """
    marks = tuple(exposed) or (0,)
    with np.errstate(all="ignore"):
        sweeps = _Sweeps(Steps(model, witness, marks, delta, followed.needed(model, marks)))
        while (sweep := sweeps.uncut()) is None and (names := sweeps.wider()):
            sweeps = _Sweeps(Steps(model, witness, marks, delta, names))
        sweep = sweep or sweeps.cut(cells)
    states, inputs, symbols = tuple(sweep.steps.states), tuple(sweep.steps.inputs), sweep.resolution.symbols
    return Certificate(delta, LeakByCells(witness, marks, states, inputs, symbols, tuple(sweep.stages)), {})


class _Sweeps:
    """Those along one witness, and what each learns for the next."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.starts = max(steps.starts().shape[1], 1)
        self.views = [_views(steps.model)] * (steps.last + 1)
        self.costates = [np.zeros((len(steps.states), 0))] * (steps.last + 1)
        self.pulled = min(_PULLED_EACH * len(steps.states), _MOST_PULLED)
        self.decoy: Run | None = None
        self.sweep = Sweep(steps, Resolution(self.starts, 0, 0), self.views, self.costates)

    def uncut(self) -> Sweep | None:
        """Sweeps without cuts, for as long as each shows the next one something new."""
        if self._empties(self.sweep.resolution):
            return self.sweep
        resolution = Resolution(self.starts, 0, 0, self._symbols(_SYMBOLS_UNCUT), self.pulled)
        symbols_are_new = resolution.symbols != Symbols()
        for _ in range(1, _MOST_UNCUT_SWEEPS):
            if not (symbols_are_new or self._learn()):
                break
            if self._empties(resolution):
                return self.sweep
            symbols_are_new = False
        return None

    def cut(self, most_cells: int) -> Sweep:
        states = len(self.steps.states)
        sides = 0 if states == 1 else 4 * states - 2
        for cells, pieces, rounds in _refinements(self.steps, most_cells):
            count, symbols = max(cells, self.starts), self._symbols(_SYMBOLS_CUT)
            if self._empties(Resolution(count, count * pieces, sides, symbols, self.pulled, rounds)):
                return self.sweep
            self._learn()
        if len(self.sweep.layers) <= self.steps.last:
            raise NoProof(f"the model may be undefined, or overflow, on the decoys of step {len(self.sweep.layers)}")
        raise Followed(f"with up to {self.sweep.resolution.cells} cells a step, some still hold decoys", self.decoy)

    def wider(self) -> followed.Names | None:
        """More variables to follow, unless the closest decoy is a true run that keeps to its sets without them."""
        steps = self.steps
        if self.decoy is not None and decoys.is_run(steps, self.decoy):
            return None
        names = followed.with_bounded(steps.model, [*steps.states, *steps.inputs])
        return None if names == (steps.states, steps.inputs) else names

    def _symbols(self, most: int) -> Symbols:
        return worth_having(self.steps, self.sweep.layers, self.views[0], most)

    def _empties(self, resolution: Resolution) -> bool:
        sweep = Sweep(self.steps, resolution, self.views, self.costates)
        emptied, self.sweep = sweep.run(_MOST_BYTES), sweep
        return emptied

    def _learn(self) -> bool:
        """Take costates, views and a decoy from a chain that is alive. Returns whether a sweep may now do better."""
        layers = self.sweep.layers
        if len(layers) <= self.steps.last or (chain := chains.through(layers)) is None:
            return False
        first = not self.costates[0].size
        for t, costate in enumerate(chain.costates):
            normal = costate / (np.abs(costate).max() or 1.0)
            self.costates[t] = np.column_stack([self.costates[t], normal])[:, -_KEPT_COSTATES:]
        if chain.infeasible:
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


def _refinements(steps: Steps, most_cells: int) -> Iterator[tuple[int, int, int]]:
    """The cells of each sweep, the pieces for each cell, and the rounds at each step.

    A round costs much however few its pieces, so the first sweep has few rounds, and along a long run the second too.
    """
    variables = len(steps.states) + len(steps.inputs)
    cells, pieces = max(min(_CHEAP_CELLS // variables, most_cells), 1), 4 if variables <= 3 else 8
    if cells <= most_cells:
        yield cells, 2, 2
    if 2 * cells <= most_cells and steps.last > _SHORT_RUN:
        yield 2 * cells, 4, 4
    cells = max(min(_CHEAP_PIECES // pieces // variables, most_cells), 1)
    while cells <= most_cells:
        yield cells, pieces, MOST_ROUNDS
        cells *= _GROWTH


def _views(model: Model) -> Array:
    """The outputs' own axes. A ball in two or three outputs also gets the directions between them."""
    count = len(model.outputs)
    views = [np.eye(count), -np.eye(count)]
    if model.norm == "euclidean" and count in (2, 3):
        lengths = (-2, -1, 0, 1, 2) if count == 2 else (-1, 0, 1)
        between = [v for v in itertools.product(lengths, repeat=count) if np.count_nonzero(v) > 1 and 1 in np.abs(v)]
        views.append(np.transpose(between) / np.linalg.norm(between, axis=1))
    return np.hstack(views)
