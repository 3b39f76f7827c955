"""Both verdicts for an affine plant. Opacity has a plan for each convex piece of the secret starts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from flint import fmpq

from certify.checker import Certificate
from certify.checker.matrices.argument import LinearDecoy, Plan
from certify.checker.matrices.plant import Mask, plant_of
from certify.failures import FAILURES, NoProof
from certify.methods.matrices.leaks import LeakFinder
from certify.methods.matrices.plans import plan_of
from certify.methods.matrices.polyhedra import Chart, Polyhedron, dense, polyhedra_of, polynomial
from certify.methods.matrices.program import DecoyProgram
from certify.methods.matrices.setting import Setting, Style, stable_states, units_of
from certify.polynomials.numeric import decimal, real
from certify.proving.search import certify
from certify.strategies.plans import Target
from opacity_model.floating.programs import Infeasible
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Poly

# The attempts that each effort adds. Copying the input is exact for most stable plants, and far the cheapest.
_STYLES = (
    (Style(steers=False, features=6), Style(steers=True, features=4, blocks=20)),
    (Style(steers=False, features=16, thoroughness=4), Style(steers=True, features=6, blocks=40, damping=1.0)),
    (Style(steers=True, features=8, blocks=80, damping=0.02, thoroughness=2),),
    (Style(steers=True, features=16, blocks=160, thoroughness=4),),
)
_LEAK_WORDS = "the multipliers of a linear program along the witness"
_NO_DECOY = "no decoy of its kind keeps to the decoy starts, X and U"
_MANY_STATES = 40  # Beyond it a decoy that steers takes seconds to find, so a leak is looked for first.
_NEAREST_CELLS = 3
_SLACK = 1e-9  # Of delta, so that another machine's last bits cannot turn the certificate.
_WORTH_HALVING = 0.97  # Halves must bring the gap down to this share, or the piece stays whole.


@dataclass(eq=False)
class _SecretPart:
    chart: Chart
    plan: Plan | None = None
    gap: float = math.inf
    style: Style | None = None
    tried: set[Style] = field(default_factory=set)
    """The styles whose best is known to be no better than `gap`."""
    halved_at: int = -1

    def without_plan(self) -> _SecretPart:
        return _SecretPart(self.chart, tried={*self.tried, *filter(None, [self.style])})


class LinearProver:
    """Keeps the best plan for each piece from one effort to the next. `failure` says how far it got."""

    def __init__(self, model: Model) -> None:
        self.model, self.plant, self.failure = model, plant_of(model), ""
        self._claimed = math.inf
        self._floors: dict[tuple[Chart, Style], float] = {}

    @cached_property
    def _pieces(self) -> list[_SecretPart]:
        return [_SecretPart(Chart(cell)) for cell in self._secrets]

    @cached_property
    def _secrets(self) -> list[Polyhedron]:
        secrets = polyhedra_of(self.model.secret_starts, self.model.state_names)
        if self.model.opacity != INITIAL_STATE or not secrets or not self._decoys:
            raise NoProof("it needs initial-state opacity, with both secret and decoy starts")
        return secrets

    @cached_property
    def _decoys(self) -> list[Polyhedron]:
        return polyhedra_of(self.model.decoy_starts, self.model.state_names)

    @cached_property
    def _stable(self) -> Mask:
        return stable_states(self.plant)

    def prove_opacity(self, target: Target, effort: int) -> Iterator[tuple[Certificate, str]]:
        """Certificates at ever smaller deltas, until one meets the target's goal or this effort is spent."""
        goal = real(target.goal) * (1 - _SLACK)
        limit = math.inf if target.limit is None else real(target.limit)
        for level, styles in enumerate(_STYLES[: effort + 1]):
            for style in styles:
                if style.steers and effort == 0 and len(self.model.states) > _MANY_STATES:
                    continue
                for piece in self._pieces:
                    if piece.gap > goal:
                        self._improve(piece, style, goal, min(limit, piece.gap))
                yield from self._offer(target)
                if self._gap <= goal:
                    return
            for _ in range(2**level if level or len(self._decoys) > 1 else 0):
                if not self._halve(max(self._pieces, key=lambda piece: piece.gap), level, goal):
                    break
                yield from self._offer(target)
                if self._gap <= goal:
                    return

    @cached_property
    def _leaks(self) -> LeakFinder:
        return LeakFinder(self.plant, self._secrets, self._decoys)

    def prove_leak(self, delta: Fraction | None, witnesses: Sequence[Run], effort: int) -> tuple[Certificate, str]:
        """A leak at delta, or with None as high as it can. It needs no witnesses, and may improve on those given."""
        with np.errstate(all="ignore"):
            return self._leaks.prove(delta, witnesses, effort), _LEAK_WORDS

    def prove_leak_along(self, witness: Run, delta: Fraction) -> tuple[Certificate, str]:
        with np.errstate(all="ignore"):
            return self._leaks.along(witness, delta), _LEAK_WORDS

    @property
    def _gap(self) -> float:
        return max(piece.gap for piece in self._pieces)

    def _improve(self, piece: _SecretPart, style: Style, goal: float, limit: float) -> None:
        """Look for a plan whose gap is under the limit. The program's gap is kept as a floor for this style."""
        if style in piece.tried or self._floors.get((piece.chart, style), 0.0) > limit:
            return
        floor = math.inf
        for decoys in sorted(self._decoys, key=lambda cell: self._distance(piece.chart, cell))[:_NEAREST_CELLS]:
            try:
                with np.errstate(all="ignore"):
                    setting = Setting(self.plant, self._stable, piece.chart, decoys, style)
                    if style.steers and not (setting.scales or setting.steered.any()):
                        continue
                    natural = float(setting.row_units[: setting.rows.outputs].max(initial=0.0)) or 1.0
                    scale = max(min(goal or natural, piece.gap, natural), 1e-4 * natural)
                    program = DecoyProgram(setting, scale)
                    solution = program.solve(limit)
                    floor = min(floor, solution.gap)
                    if solution.gap > limit:
                        self.failure = f"the best decoy of its kind strays by {floor:.4g} or more"
                        continue
                    plan, gap = plan_of(program, solution, goal)
            except FAILURES as failure:
                self.failure = _NO_DECOY if isinstance(failure, Infeasible) else str(failure)
                continue
            if gap < piece.gap:
                piece.plan, piece.gap, piece.style, limit = plan, gap, style, min(limit, gap)
                self.failure = f"the best decoy found strays by {gap:.4g}"
            if piece.gap <= goal:
                return
        self._floors[piece.chart, style] = floor
        if floor <= limit:
            piece.tried.add(style)

    def _distance(self, chart: Chart, cell: Polyhedron) -> float:
        """How far the middle of the chart is beyond the cell's faces."""
        units, distance = units_of(self.plant, chart.cell, cell), 0.0
        for direction, sign, limit, _ in cell.faces():
            normal = sign * dense(direction, cell.size)
            distance += float(max(chart.matrix[0] @ normal - real(limit), 0.0) / (np.abs(normal) @ units))
        return distance

    def _halve(self, piece: _SecretPart, level: int, goal: float) -> bool:
        """Give each half its own plan, so that the start map is affine only in pieces. Returns whether that helped."""
        if piece.halved_at >= level:
            return False
        piece.halved_at, chart = level, piece.chart
        crossed = {
            i for cell in self._decoys for face in cell.faces() if not chart.cell.keeps(*face) for i, _ in face[0]
        }
        order = sorted(np.flatnonzero(chart.bounded).tolist(), key=lambda j: not crossed & chart.axes[j].keys())
        styles = [piece.style] if piece.style else _STYLES[0]
        for j in order[: 1 + level]:
            halves = [_SecretPart(Chart(cell)) for cell in chart.halved(j) if not cell.empty]
            halves.sort(key=lambda half: -min(self._distance(half.chart, cell) for cell in self._decoys))
            limit = min(piece.gap, *(self._floors.get((chart, style), math.inf) for style in styles)) * _WORTH_HALVING
            for half in halves:
                for style in styles:
                    if half.gap > goal:
                        self._improve(half, style, goal, min(max(limit, goal), half.gap))
                if half.gap == math.inf:
                    break
            if max(half.gap for half in halves) < piece.gap:
                self._pieces.remove(piece)
                self._pieces.extend(halves)
                return True
        return False

    def _offer(self, target: Target) -> Iterator[tuple[Certificate, str]]:
        gap = self._gap * (1 + _SLACK)
        if not gap < math.inf or (target.limit is not None and Fraction(gap) > fraction(target.limit)):
            return
        if not target.fixed and gap >= self._claimed:
            return
        delta = target.goal if target.fixed else decimal(gap, 6, math.ceil)
        delta = delta if target.limit is None else min(delta, target.limit)
        plans = tuple(replace(piece.plan, region=self._region(piece)) for piece in self._pieces if piece.plan)
        try:
            certificate = certify(self.model, LinearDecoy(plans), fraction(delta))
        except FAILURES as failure:
            self.failure = str(failure)
            self._pieces[:] = [piece.without_plan() for piece in self._pieces]
            return
        self._claimed = gap
        copies = all(
            plan.ratio == 1 and set(plan.input_ratios) <= {fmpq(1)} and not any(plan.feedforward) for plan in plans
        )
        how = "copies the input" if copies else "scales the run and steers"
        yield certificate, f"a linear decoy that {how}"

    def _region(self, piece: _SecretPart) -> tuple[Poly, ...]:
        """The faces of its cell that the other pieces do not share."""
        cells, names = [other.chart.cell for other in self._pieces], self.model.state_names
        faces = [face for face in piece.chart.cell.faces() if not all(cell.keeps(*face) for cell in cells)]
        return tuple(-(polynomial(direction, names) * sign) + limit for direction, sign, limit, _ in faces)
