"""The shape of a piece of the initial set: the box around it, points in it, and linear faces for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq

from certify.budget import Budget
from certify.checker.bounds import Span
from certify.checker.formulas import AllOf, Atom
from certify.numeric import Array, Function, Membership, affine, decimal, is_affine, real, size
from certify.opacity.plans import Values
from certify.pieces import Piece
from certify.polynomial_model import PolynomialModel
from certify.propagation import sides, upper_bounds
from certify.proving.knowledge import Knowledge
from certify.proving.points import Point, Sampler, true_at
from certify.proving.search import holds
from opacity_model.trusted.polynomials import Poly

_SAMPLES = 48


@dataclass(frozen=True, eq=False)
class Region:
    """A piece of the secret starts or of the decoy starts, in the variables x."""

    system: PolynomialModel
    piece: Piece
    budget: Budget

    @cached_property
    def hull(self) -> dict[str, Span]:
        know = Knowledge(self.system.lifting, *self.piece)
        ends = upper_bounds(know, sides(list(self.system.x.values())), 2, Budget(solver=self.budget.solver))
        ends = ends or [fmpq(0)] * (2 * len(self.system.states))
        lows = [None if end is None else -end for end in ends[1::2]]
        return dict(zip(self.system.states, zip(lows, ends[::2], strict=True), strict=True))

    def knowledge(self) -> Knowledge:
        """The piece, and the box around it."""
        box = [Atom(Poly.var(name) - low) for name, (low, _) in self.hull.items() if low is not None]
        box += [Atom(-Poly.var(name) + high) for name, (_, high) in self.hull.items() if high is not None]
        return Knowledge(self.system.lifting, *self.piece, *box)

    @cached_property
    def inside(self) -> Membership:
        return Membership(AllOf(self.piece), self.system.states, self.system.lifting, self.system.units)

    @cached_property
    def points(self) -> Array:
        """Points of the piece's closure, corners and edges first. There may be none, if it is very thin."""
        know, generator = self.knowledge(), np.random.default_rng(0)
        sampler = Sampler(know, self.piece, self.system.states)
        corners = np.sign(generator.normal(size=(len(sampler.names), _SAMPLES)))
        corners[:, 0], corners[:, 1] = 1, -1
        drawn = np.hstack([sampler.corners(corners), sampler.draw(generator, 20 * _SAMPLES)])
        if not (sampler.depth(drawn) >= -1e-12).any():
            drawn = sampler.climb(generator, 30)[0][:, None]
        points = sampler.original(drawn)[[sampler.variables.index(name) for name in self.system.states]]
        good = self.inside(points) >= -1e-12
        if good.any() and not good.all():
            edges = self.towards(points[:, good].mean(axis=1), points[:, good][:, -1], points[:, ~good][:, :_SAMPLES])
            points = np.hstack([points[:, :_SAMPLES][:, good[:_SAMPLES]], edges, points[:, good]])
        elif not good.any():
            return points[:, :0]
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

    def towards(self, preferred: Array, fallback: Array, outside: Array) -> Array:
        """The last points of the piece on the lines from a point in it to the points outside."""
        origin = preferred if self.inside(preferred[:, None])[0] >= -1e-12 else fallback
        return self._bisect(np.repeat(origin[:, None], outside.shape[1], axis=1), outside)

    def _bisect(self, near: Array, far: Array) -> Array:
        for _ in range(40):
            middle = (near + far) / 2
            good = self.inside(middle) >= -1e-12
            near, far = np.where(good, middle, near), np.where(good, far, middle)
        return near

    def nearest(self, point: Array, count: int) -> list[Array]:
        """Points of the piece that are near a given point, and not near each other."""
        units = self.system.unit_array(self.system.states)[:, None]
        edge = self._bisect(self.points, np.repeat(point[:, None], self.points.shape[1], axis=1))
        distances = np.linalg.norm((edge - point[:, None]) / units, axis=0)
        found: list[Array] = []
        for k in np.argsort(distances):
            if all(np.linalg.norm((edge[:, k] - other) / units[:, 0]) > distances[k] for other in found):
                found.append(self._polish(edge[:, k], point, units))
                if len(found) == count:
                    break
        return found

    def _polish(self, best: Array, point: Array, units: Array) -> Array:
        generator = np.random.default_rng(0)
        for spread in (0.3, 0.1, 0.03, 0.01, 0.003):
            reach = np.linalg.norm((best - point) / units[:, 0])
            trial = (
                point[:, None]
                + 1.2 * (best - point)[:, None]
                + generator.normal(size=(len(best), 64)) * units * reach * spread
            )
            trial = np.hstack([best[:, None], trial[:, self.inside(trial) >= 0]])
            edge = self._bisect(trial, np.repeat(point[:, None], trial.shape[1], axis=1))
            best = edge[:, np.argmin(np.linalg.norm((edge - point[:, None]) / units, axis=0))]
        return best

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
        return holds(Knowledge(system.lifting, *self.piece), goal, self.budget, squares=True)

    def agree(self, first: Values, second: Values) -> bool:
        """Whether two maps are the same once the states that this piece fixes are filled in."""
        fixed = {name: Poly.const(low) for name, (low, high) in self.hull.items() if low is not None and low == high}
        return all(a == second[name] or not (a - second[name]).substitute(fixed).terms for name, a in first.items())

    def margin(self, atom: Atom) -> fmpq:
        """How far inside a strict inequality a map must land."""
        widths = {name: real(b - a) for name, (a, b) in self.hull.items() if a is not None and b is not None and a < b}
        return decimal(1e-6 * size(atom.poly, self.system.units | widths), 1) if atom.relation == ">" else fmpq(0)

    def faces(self, anchor: Array | None) -> list[Atom]:
        """Linear inequalities for the piece: its own, and tangents in place of its curved ones near the anchor."""
        system, faces = self.system, []
        for atom in (formula for formula in self.piece if isinstance(formula, Atom)):
            if is_affine(system.lifting, atom.poly):
                faces.append(atom)
            elif anchor is not None:
                function = Function([atom.poly], system.states, system.lifting)
                slope = function.jacobian(anchor, system.unit_array(system.states))[0]
                level = float(function(anchor[:, None])[0, 0])
                if np.isfinite(slope).all() and level < 1e-6 * size(atom.poly, system.units):
                    tangent = affine(dict(zip(system.states, slope.tolist(), strict=True)), level - slope @ anchor, 8)
                    faces.append(Atom(tangent, ">"))
        return faces
