"""One linear program over all the steps of a chain of cells that a sweep left alive.

At each step the decoy is in the convex hull of the cell's pieces. The links from one step's image to the next step have
a slack. If they need it, no decoy runs through the chain, and their multipliers, the costates, are the sides that
show it. If not, the program gives the decoy that seems closest, and the costates that bear on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from certify.checker.cells.pieces import Indices
from certify.checker.cells.steps import Enclosed
from certify.methods.cells.programs import Programs
from certify.methods.cells.sweep import Layer
from opacity_model.floating.programs import Program, Unsolved
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array

_MOST_COLUMNS = 600  # Beyond one piece for each step. The solver takes about a second for these.
_NO_SLACK = 1e-7  # Of a cell's width: the solver's tolerance.
_SLACK, _MARGIN = 0, 1  # The first two columns.


@dataclass(frozen=True)
class Chain:
    infeasible: bool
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
    hulls, program = [], Program(_NO_SLACK, _NO_SLACK)
    program.variables(2, 0.0, (np.inf, 0.0), cost=(1.0, 0.0))
    for layer, members in zip(layers, _traced(layers, 1 + _MOST_COLUMNS // (width * len(layers))), strict=True):
        hulls.append(_Hull(layer.enclosed.take(members), program.variables((len(members), width), -1.0, 1.0)))
    units = [_link(program, before, after) for before, after in zip(hulls, hulls[1:], strict=False)]
    for layer, hull in zip(layers, hulls, strict=True):
        _constrain(program, hull, layer.close)
    try:
        values = _solve(program)
    except Unsolved:
        return None
    multipliers = -program.multipliers()[: 2 * states * len(units)].reshape(-1, 2, states)
    costates = np.vstack([np.zeros(states), (multipliers[:, 0] - multipliers[:, 1]) / np.reshape(units, (-1, states))])
    points, margins = [], []
    for layer, hull in zip(layers, hulls, strict=True):
        own = values[hull.columns]
        own[:, :-1] *= 1 - 1e-7  # Just inside the box, whose faces may be strict.
        points.append(hull.mean(hull.enclosed.variables) @ own.ravel() / own[:, -1].sum())
        margins.append(hull.mean(hull.enclosed.facts[layer.close]) @ own.ravel())
    return Chain(bool(values[_SLACK] > _NO_SLACK), costates, np.array(points), margins)


def _link(program: Program, before: _Hull, after: _Hull) -> Array:
    """Each state's image less its arrival is within the slack, in units that are returned."""
    image = before.enclosed.following
    arrival = after.enclosed.variables[: len(image.centre)]
    unit = image.high.max(axis=1) - image.low.min(axis=1) + 1e-6 * image.size.max(axis=1) + 1e-100
    # Both are taken about one point, or large centres would cancel in the solver.
    origin = image.centre.mean(axis=1, keepdims=True)
    image, arrival = (Affine(forms.centre - origin, forms.terms, forms.rest) for forms in (image, arrival))
    columns = np.concatenate([before.columns.ravel(), after.columns.ravel(), [_SLACK]])
    for sign in (1, -1):
        gap = sign * np.hstack([before.mean(image, sign), -after.mean(arrival, -sign)]) / unit[:, None]
        program.require_rows(columns, np.column_stack([gap, np.ones(len(unit))]), 0.0)
    return unit


def _constrain(program: Program, hull: _Hull, close: slice) -> None:
    """The cell's own sides are left out, since the next sweep will have others."""
    rows = Programs(hull.enclosed.facts).rows[:, close.start :]
    shares, symbols = hull.columns[:, -1], hull.columns.shape[1] - 1
    within_share = np.column_stack([np.vstack([np.eye(symbols), -np.eye(symbols)]), np.ones(2 * symbols)])
    for own, facts in zip(hull.columns, rows, strict=True):
        program.require_rows(own, facts[facts[:, -1] < 0.5], 0.0)
        if len(shares) > 1:
            program.require_rows(own, within_share, 0.0)
    program.require_rows(shares, np.ones((1, len(shares))), 1.0, 1.0)
    closeness = hull.mean(hull.enclosed.facts[close], 1)
    closeness /= np.abs(closeness).max() + 1e-300
    program.require_rows(np.append(hull.columns, _MARGIN), np.column_stack([closeness, -np.ones(len(closeness))]), 0.0)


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


def _solve(program: Program) -> Array:
    """The least slack, and if that is none, the widest margin."""
    if (values := program.solve())[_SLACK] > _NO_SLACK:
        return values
    program.redefine(_SLACK, 0.0, _NO_SLACK, cost=1.0)
    program.redefine(_MARGIN, 0.0, np.inf, cost=-1.0)
    return program.solve()
