"""One linear program over all the steps of a chain of cells that a sweep left alive.

At each step the decoy is in the convex hull of the cell's pieces. The links from one step's image to the next step may
slip. If they must, no decoy runs through the chain, and their multipliers, the costates, are the sides that show it.
If not, the program gives the decoy that seems closest, and the costates that bear on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np

from certify.checker.cells.pieces import Indices
from certify.checker.cells.steps import Enclosed
from certify.methods.cells.programs import Programs
from certify.methods.cells.sweep import Layer
from certify.solvers import highs
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array

_MOST_COLUMNS = 600  # Beyond one piece for each step. The solver takes about a second for these.
_NO_SLIP = 1e-7  # Of a cell's width: the solver's tolerance.
_SLIP, _MARGIN = 0, 1  # The first two columns.


@dataclass(frozen=True)
class Chain:
    slips: bool
    costates: Array
    """[step, state]."""
    points: Array
    """[step, variable]: the states and inputs of the decoy."""
    margins: list[Array]
    """Its facts on closeness at each step."""


@dataclass(frozen=True)
class _Hull:
    """Each piece has a column for each of its symbols times its share, and then one for its share. Those sum to 1."""

    enclosed: Enclosed
    columns: Indices
    """[piece, symbol]."""

    def mean(self, forms: Affine, lean: int = 0) -> Array:
        """[form, column]: the forms at the hull's point, with `lean` times their rests."""
        parts = np.concatenate([forms.terms, (forms.centre + lean * forms.rest)[None]])
        return np.nan_to_num(parts, posinf=0, neginf=0).transpose(1, 2, 0).reshape(len(forms.centre), -1)


def through(layers: Sequence[Layer]) -> Chain | None:
    """None if the solver fails."""
    width, states = len(layers[0].enclosed.variables.terms) + 1, len(layers[0].enclosed.following.centre)
    hulls, first = [], 2
    for layer, members in zip(layers, _traced(layers, 1 + _MOST_COLUMNS // (width * len(layers))), strict=True):
        columns = np.arange(first, first := first + width * len(members)).reshape(-1, width)
        hulls.append(_Hull(layer.enclosed.take(members), columns))
    program = _Program(first)
    units = [_link(program, before, after) for before, after in zip(hulls, hulls[1:], strict=False)]
    for layer, hull in zip(layers, hulls, strict=True):
        _constrain(program, hull, layer.close)
    if (solved := program.solve()) is None:
        return None
    values, duals = solved
    pulls = duals[: 2 * states * len(units)].reshape(-1, 2, states)
    costates = np.vstack([np.zeros(states), (pulls[:, 0] - pulls[:, 1]) / np.reshape(units, (-1, states))])
    points, margins = [], []
    for layer, hull in zip(layers, hulls, strict=True):
        own = values[hull.columns]
        own[:, :-1] *= 1 - 1e-7  # Just inside the box, whose faces may be strict.
        points.append(hull.mean(hull.enclosed.variables) @ own.ravel() / own[:, -1].sum())
        margins.append(hull.mean(hull.enclosed.facts[layer.close]) @ own.ravel())
    return Chain(bool(values[_SLIP] > _NO_SLIP), costates, np.array(points), margins)


def _link(program: _Program, before: _Hull, after: _Hull) -> Array:
    """Each state's image less its arrival is within the slip, in units that are returned."""
    image = before.enclosed.following
    arrival = after.enclosed.variables[: len(image.centre)]
    unit = image.high.max(axis=1) - image.low.min(axis=1) + 1e-6 * image.size.max(axis=1) + 1e-100
    # Both are taken about one point, or large centres would cancel in the solver.
    origin = image.centre.mean(axis=1, keepdims=True)
    image, arrival = (Affine(forms.centre - origin, forms.terms, forms.rest) for forms in (image, arrival))
    columns = np.concatenate([before.columns.ravel(), after.columns.ravel(), [_SLIP]])
    for sign in (1, -1):
        gap = sign * np.hstack([before.mean(image, sign), -after.mean(arrival, -sign)]) / unit[:, None]
        program.at_least(0, columns, np.column_stack([gap, np.ones(len(unit))]))
    return unit


def _constrain(program: _Program, hull: _Hull, close: slice) -> None:
    """The cell's own sides are left out, since the next sweep will have others."""
    rows = Programs(hull.enclosed.facts).rows[:, close.start :]
    shares, symbols = hull.columns[:, -1], hull.columns.shape[1] - 1
    for own, facts in zip(hull.columns, rows, strict=True):
        program.at_least(0, own, facts[facts[:, -1] < 0.5])
        if len(shares) > 1:
            program.at_least(
                0, own, np.column_stack([np.vstack([np.eye(symbols), -np.eye(symbols)]), np.ones(2 * symbols)])
            )
    program.share(shares)
    closeness = hull.mean(hull.enclosed.facts[close], 1)
    closeness /= np.abs(closeness).max() + 1e-300
    program.at_least(0, np.append(hull.columns, _MARGIN), np.column_stack([closeness, -np.ones(len(closeness))]))


def _traced(layers: Sequence[Layer], most: int) -> list[Indices]:
    """Backward from the last step: the cell with the piece whose image is nearest, and its nearest pieces."""
    path: list[Indices] = []
    cell, point = 0, layers[-1].enclosed.following.centre[:, 0]
    for layer in reversed(layers):
        members = np.flatnonzero(layer.targets == cell)
        part = layer.enclosed.take(members)
        unit = part.following.radius.max(axis=1) + 1e-100
        maps, wanted = part.following.terms.T / unit[:, None], (point - part.following.centre.T) / unit
        symbols = np.clip(np.linalg.pinv(maps, 1e-6) @ wanted[:, :, None], -1, 1)
        order = np.abs((maps @ symbols)[:, :, 0] - wanted).sum(axis=1).argsort()
        best, cell = order[0], layer.origins[members[order[0]]]
        point = (part.variables.centre[:, best] + symbols[best, :, 0] @ part.variables.terms[:, :, best])[: len(point)]
        path.append(members[order][layer.origins[members[order]] == cell][:most])
    return path[::-1]


class _Program:
    def __init__(self, columns: int) -> None:
        self._solver = highspy.Highs()
        self._solver.setOptionValue("output_flag", False)
        self._solver.addVars(columns, np.full(columns, -1.0), np.ones(columns))

    def at_least(self, low: float, columns: Indices, rows: Array, high: float = np.inf) -> None:
        row, column = np.nonzero(np.abs(rows) > 1e-9)
        starts = np.searchsorted(row, np.arange(len(rows))).astype(np.int32)
        ends = np.full(len(rows), float(low)), np.full(len(rows), float(high))
        self._solver.addRows(len(rows), *ends, len(row), starts, columns[column].astype(np.int32), rows[row, column])

    def share(self, columns: Indices) -> None:
        self.at_least(1, columns, np.ones((1, len(columns))), high=1)

    def solve(self) -> tuple[Array, Array] | None:
        """The least slip, and if that is none, the widest margin. Returns the columns and the rows' multipliers."""
        solver = self._solver
        for free, fixed, cost in ((_SLIP, _MARGIN, 1.0), (_MARGIN, _SLIP, -1.0)):
            solver.changeColBounds(free, 0, np.inf)
            solver.changeColBounds(fixed, 0, _NO_SLIP * (fixed == _SLIP))
            solver.changeColCost(free, cost)
            highs.run(solver)
            if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            solution = solver.getSolution()
            if solution.col_value[_SLIP] > _NO_SLIP:
                break
        return np.array(solution.col_value), np.array(solution.row_dual)
