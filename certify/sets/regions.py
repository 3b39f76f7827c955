"""The shape of a piece of the initial set: the box around it, points in it, and linear faces for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq
from numpy.typing import NDArray

from certify.checker.certificate import Branch
from certify.checker.exact.bernstein import Span
from certify.checker.exact.formulas import AllOf, Atom, negation
from certify.polynomials.floating import condition, sampled
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, Function, Membership, affine, decimal, is_affine, real, size
from certify.proving.boxes import middle_of
from certify.proving.knowledge import Knowledge
from certify.proving.points import Point, true_at
from certify.proving.search import holds
from certify.sets.pieces import Piece, graft, pieces, sliced
from certify.sets.propagation import sides, upper_bounds
from certify.strategies.plans import Values
from opacity_model.floating import sets
from opacity_model.floating.evaluation import jacobian
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly

ROUNDING = 1e-9
"""How far outside a set a simulated point may lie, in the units of its variables."""
_SAMPLES = 256
# Projected gradient descent on the distance: each point goes these shares of the way, and back onto the piece.
_APPROACH = (0.5,) * 6 + (0.9, 0.5, 0.2) * 3


@dataclass(frozen=True, eq=False)
class StartRegion:
    """A piece of the secret starts or of the decoy starts, in the variables x."""

    system: PolynomialModel
    piece: Piece

    @cached_property
    def hull(self) -> dict[str, Span]:
        know = Knowledge(self.system.lifting, *self.piece)
        ends = upper_bounds(know, sides(list(self.system.x.values())), 2)
        ends = ends or [fmpq(0)] * (2 * len(self.system.states))
        lows = [None if end is None else -end for end in ends[1::2]]
        return dict(zip(self.system.states, zip(lows, ends[::2], strict=True), strict=True))

    def knowledge(self) -> Knowledge:
        """The piece, and the box around it."""
        box = [Atom(Poly.var(name) - low) for name, (low, _) in self.hull.items() if low is not None]
        box += [Atom(-Poly.var(name) + high) for name, (_, high) in self.hull.items() if high is not None]
        return Knowledge(self.system.lifting, *self.piece, *box)

    @cached_property
    def ranges(self) -> dict[str, tuple[fmpq, fmpq]]:
        """The hull of the states that vary in the piece, and have both bounds."""
        return {name: (a, b) for name, (a, b) in self.hull.items() if a is not None and b is not None and a < b}

    def halves(self, name: str) -> Branch[StartRegion]:
        """The piece, cut at the middle of one of its `ranges`."""
        test = Atom(Poly.var(name) - middle_of(*self.ranges[name]))
        return Branch(test.poly, *(StartRegion(self.system, (*self.piece, side)) for side in (test, negation(test))))

    @cached_property
    def _depth(self) -> Membership:
        return Membership(AllOf(self.piece), self.system.states, self.system.lifting, self.system.units)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        return self._depth(points) >= -ROUNDING

    def starts(self, run: Run) -> bool:
        """Whether the run starts in the piece."""
        return bool(self.contains(np.array([run.start], dtype=float).T)[0])

    @cached_property
    def _sampled(self) -> sets.FloatSet:
        system = self.system
        where = condition(AllOf(tuple(self.knowledge().known)), system.lifting)
        return sampled(where, system.states, system.unit_array(system.states))

    @cached_property
    def points(self) -> Array:
        """Points of the piece, its extreme corners first. There may be none, if it is very thin."""
        if not self._sampled.pieces:
            return np.empty((len(self.system.states), 0))
        points = self._sampled.draw(np.random.default_rng(0), _SAMPLES)[0]
        return points[:, np.sort(np.unique(points, axis=1, return_index=True)[1])]

    def exact_points(self, count: int) -> Iterator[Point]:
        """Some of `points` as short decimals that are certain to be in the piece."""
        formula, lifting = AllOf(self.piece), self.system.lifting
        for column in self.points.T[:count].tolist():
            rounded = (
                dict(zip(self.system.states, [decimal(x, digits) for x in column], strict=True)) for digits in (2, 4, 9)
            )
            if point := next((point for point in rounded if true_at(formula, point, lifting)), None):
                yield point

    def nearest(self, point: Array, count: int) -> list[Array]:
        """Points of the piece that are near a given point, and not near each other."""
        if not self.points.size:
            return []
        units = self.system.unit_array(self.system.states)[:, None]

        def distances(points: Array, centre: Array) -> Array:
            return np.asarray(np.linalg.norm((points - centre[:, None]) / units, axis=0))

        edge = self.points
        for share in _APPROACH:
            moved, pieces = self._sampled.project(edge + share * (point[:, None] - edge))
            edge = np.where((pieces >= 0) & (distances(moved, point) < distances(edge, point)), moved, edge)
        found: list[Array] = []
        for k in np.argsort(away := distances(edge, point)):
            if len(found) < count and all(distances(edge[:, [k]], other)[0] > away[k] for other in found):
                found.append(edge[:, k])
        return found

    @cached_property
    def centre(self) -> Array:
        spans = [[real(end) for end in span if end is not None] or [0.0] for span in self.hull.values()]
        return np.array([np.mean(span) for span in spans])

    @cached_property
    def flat(self) -> bool:
        """Whether the piece is a polytope."""
        return all(isinstance(f, Atom) and is_affine(self.system.lifting, f.poly) for f in self.piece)

    def maps_to_decoys(self, start: Values) -> bool:
        """Whether the start map is proved to take this piece to decoy starts."""
        system = self.system
        if start.keys() != system.x.keys() or any(not poly.variables <= system.x.keys() for poly in start.values()):
            return False
        if not self.agree({name: system.x[name] for name in system.public_states}, start):
            return False
        goal = system.holds(system.model.decoy_starts, start)
        return holds(Knowledge(system.lifting, *self.piece), goal, squares=True)

    def agree(self, first: Values, second: Values) -> bool:
        """Whether two maps are the same once the states that this piece fixes are filled in."""
        fixed = {name: Poly.const(low) for name, (low, high) in self.hull.items() if low is not None and low == high}
        return all(a == second[name] or not (a - second[name]).substitute(fixed).terms for name, a in first.items())

    def margin(self, atom: Atom) -> fmpq:
        """How far inside a strict inequality a map must land."""
        widths = {name: real(b - a) for name, (a, b) in self.ranges.items()}
        return decimal(1e-6 * size(atom.poly, self.system.units | widths), 1) if atom.relation == ">" else fmpq(0)

    def faces(self, anchor: Array | None) -> list[Atom]:
        """Linear inequalities for the piece: its own, and tangents in place of its curved ones near the anchor."""
        system, faces = self.system, []
        for atom in (formula for formula in self.piece if isinstance(formula, Atom)):
            if is_affine(system.lifting, atom.poly):
                faces.append(atom)
            elif anchor is not None:
                function = Function([atom.poly], system.states, system.lifting)
                slope = jacobian(function, anchor, system.unit_array(system.states))[0]
                level = float(function(anchor[:, None])[0, 0])
                if np.isfinite(slope).all() and level < 1e-6 * size(atom.poly, system.units):
                    tangent = affine(dict(zip(system.states, slope.tolist(), strict=True)), level - slope @ anchor, 8)
                    faces.append(Atom(tangent, ">"))
        return faces


def secret_regions(system: PolynomialModel) -> Branch[StartRegion | None] | StartRegion | None:
    """The secret starts, in pieces that have no unions or kinks. None marks a leaf that is proved empty."""
    tree = sliced(system.lifting, system.holds(system.model.secret_starts, system.x), system.level_edges)
    return graft(tree, lambda piece: None if piece is None else StartRegion(system, piece))


def decoy_regions(system: PolynomialModel) -> list[StartRegion]:
    found = pieces(system.lifting, system.holds(system.model.decoy_starts, system.x), system.level_edges)
    return [StartRegion(system, piece) for piece in found]
