"""What is settled before the linear program: what the decoy may change, its feedback, and the secret runs' reach."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq

from certify.checker.matrices.argument import Reach, Track
from certify.checker.matrices.balls import Ball
from certify.checker.matrices.decoys import MAX_CUTS, Rows, supremum
from certify.checker.matrices.plant import LinearPlant, Mask, spread_by
from certify.checker.matrices.reach import secret_runs
from certify.methods.matrices.metrics import MARGINAL, dead_time, fit_metric
from certify.methods.matrices.polyhedra import Chart, Polyhedron
from certify.polynomials.numeric import Array, real, regulator, spectral_radius

_SMALL = 40  # States. Up to here, the decoy's start may differ from the secret one in all of them.
_MOST_FEATURES = 300  # For a decoy that copies the input.
_SETTLED = 1e-5  # What is left of a transient when it no longer matters.
_LONGEST = 4000  # Steps that a linear program looks at.
_UNSETTLED = 400  # The same for a motion that never dies out.
_REACH_PRODUCTS = 2e9  # Multiplications for the reach: about a second.
_REACH_READINGS = 4e6  # Numbers that are kept of it.
_SHARES_OF_REACH = (1 / 64, 1 / 8, 1)
_BLOCK_GROWTH = 1.5  # The most by which a block of the feedforward is longer than the one before.


@dataclass(frozen=True)
class Style:
    """One attempt at a decoy."""

    steers: bool
    """Whether it may scale the run and change the input. If not, it copies the input."""
    features: int = 8
    """The most coordinates of the secret start on which it depends."""
    blocks: int = 24
    """How many values its feedforward takes."""
    damping: float = 0.0
    """The weight of the states in its regulator. With 0, it has one only if the plant is not stable."""
    thoroughness: int = 1
    """A factor on the limits of work."""


def settling(plant: LinearPlant, rate: float, longest: int) -> int:
    """The steps in which a motion dies out. The rate does not show how long it takes to pass through a delay."""
    lag = dead_time(plant.a.values.mid)
    if rate >= 1 - MARGINAL:
        return min(lag + _UNSETTLED, longest)
    return min(lag + 8 + math.ceil(1.2 * math.log(_SETTLED) / math.log(max(rate, 1e-9))), longest)


def stable_states(plant: LinearPlant) -> Mask:
    """Those that no marginal or unstable part of the plant drives. A state that never changes counts as stable."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(plant.a.pattern, connection="strong")
    rates = np.array([spectral_radius(plant.a.values.mid[labels == k][:, labels == k]) for k in range(count)])
    return ~spread_by(plant.a.pattern, (rates[labels] >= 1 - MARGINAL) & ~plant.still)


def _widths_in_x(plant: LinearPlant) -> Array:
    """NaN for a state with no bound."""
    return np.array([np.nan if v.low is None or v.high is None else float(v.high - v.low) for v in plant.model.states])


def input_units(plant: LinearPlant, otherwise: Array | float) -> Array:
    """Half the range of each input that has one."""
    return np.where(np.isfinite(plant.radius) & (plant.radius > 1e-100), plant.radius, otherwise)


def units_of(plant: LinearPlant, *cells: Polyhedron) -> Array:
    """A size for each state: its width among the starts, or else in X, or else how far the others move it."""
    ends = np.array([[[real(x) if x is not None else np.nan for x in (s.low, s.high)] for s in c.box] for c in cells])
    units = np.fmax.reduce(ends, axis=(0, 2)) - np.fmin.reduce(ends, axis=(0, 2))
    units = np.nan_to_num(np.where(units > 0, units, _widths_in_x(plant)))
    pushes = np.where(np.isfinite(plant.radius), plant.radius, 0.0) @ np.abs(plant.b.values.mid)
    while (fresh := (units == 0) & ((moved := units @ np.abs(plant.a.values.mid) + pushes) > 0)).any():
        units = np.where(fresh, moved, units)
    return np.where(units > 0, units, 1.0)


class Setting:
    """For the secret starts of one chart, and decoy starts in one cell."""

    def __init__(self, plant: LinearPlant, stable: Mask, chart: Chart, decoys: Polyhedron, style: Style) -> None:
        self.plant, self.chart, self.decoys, self.style = plant, chart, decoys, style
        self.units, links = units_of(plant, chart.cell, decoys), plant.a.pattern
        horizon, size = plant.model.horizon, len(plant.still)
        self.longest = _LONGEST * style.thoroughness
        self._brief = horizon is not None and horizon <= self.longest
        self._stable = stable | self._brief
        self.crossed = [face for face in decoys.faces() if not chart.cell.keeps(*face)]
        """The faces of the decoy starts that a secret start may be beyond."""
        wanted = np.isin(np.arange(size), [i for direction, *_ in self.crossed for i, _ in direction])
        self._choose_features(wanted)

        barred = spread_by(links.T, plant.public_states | plant.x.tangled)
        relevant = spread_by(links.T, Rows.of(plant, np.ones(size, dtype=bool)).matrix.rows_into())
        private = ~(plant.public_inputs | plant.u.tangled | plant.b.rows_into(barred))
        self.tied = plant.b.rows_into(relevant & ~self._stable) | np.isinf(plant.radius)
        """The inputs whose ratio must be that of the states, since the difference would pile up."""
        # A scaled run is close only if the outputs are bounded.
        lost = plant.c.columns_from(np.isnan(_widths_in_x(plant))) & plant.c.columns_from(~self._stable)
        self.scales = style.steers and not (barred.any() or lost.any() or (self.tied & ~private).any())
        # With a ratio of 1, an input has room only if its range has no end.
        self.steered = private & style.steers & (self.scales | ~self.tied | np.isinf(plant.radius))
        """The inputs that the decoy may change."""

        self.movable = ~barred & (self.scales | self._near(wanted))
        if not self.steered.any() and horizon is None and not stable.all():
            self.movable &= self.scales | ~self._growing(relevant)
        self.moved = spread_by(links, self.movable | plant.b.columns_from(self.steered))
        self.rows = Rows.of(plant, self.moved)
        self.followed = self.moved & spread_by(links.T, self.rows.matrix.rows_into())
        self.feedback = self._regulator()
        self.flow = plant.a.values.mid + self.feedback @ plant.b.values.mid
        moving = self.followed & ~plant.still
        self.rate = spectral_radius(self.flow[moving][:, moving])
        self.blocks = self._blocks()
        whole = self._reach()
        # A decoy that copies needs the reach only to keep off X's faces. Where those are far, a few steps show it.
        for share in (1,) if style.steers or not whole.tracks else _SHARES_OF_REACH:
            tracks = tuple(replace(track, steps=math.ceil(track.steps * share)) for track in whole.tracks)
            self.reach = replace(whole, tracks=tracks)
            self.secret = secret_runs(plant, self.rows.matrix, self.reach, self.width)
            tops = supremum(self.secret.free[-1], Ball.exact(np.zeros((0, self.width))))
            tops = tops + self.secret.swings[-1].sum(-1)
            if (tops + self.row_units < self.rows.tops)[2 * self.rows.outputs :].all():
                break

    def _choose_features(self, wanted: Mask) -> None:
        """The coordinates that the secret depends on, and then those that the outputs see most."""
        chart, plant = self.chart, self.plant
        needed = (chart.matrix[1:, wanted] != 0).any(axis=1) & chart.bounded
        seen, rows = np.zeros(len(needed)), plant.c.values.mid
        for _ in range(20):
            seen, rows = np.fmax(seen, np.abs(chart.matrix[1:] @ rows).sum(axis=1)), plant.a.values.mid @ rows
        order = [j for j in np.lexsort((-seen, ~needed)).tolist() if chart.bounded[j]]
        # A start map that saw only some of what the secret depends on would be no better than one that sees none.
        most = 4 * self.style.features if self.style.steers else _MOST_FEATURES
        count = max(self.style.features, needed.sum()) if needed.sum() <= most else 0
        self.features = sorted(order[:count])
        self.width, self.columns = 1 + len(self.features), [0, *(j + 1 for j in self.features)]
        cuts = [cut for cut in chart.cuts if not any(c for j, c in enumerate(cut) if j not in self.columns)]
        self.cuts = tuple(tuple(cut[j] for j in self.columns) for cut in cuts[:MAX_CUTS])

    def _near(self, wanted: Mask) -> Mask:
        """The states in which the start is worth moving."""
        featured = (self.chart.matrix[self.columns[1:]] != 0).any(axis=0)
        roomy = [self.decoys.box[i].width > slab.width for i, slab in enumerate(self.chart.cell.box)]
        return wanted | featured | roomy | (len(wanted) <= _SMALL)

    def _growing(self, states: Mask) -> Mask:
        """The states in which an error would grow for ever, as one in speed does in position."""
        power = (self.plant.a.values.mid * self.units[:, None] / self.units) * states * states[:, None]
        sizes = []
        for _ in range(26):
            power = np.clip(power @ power, -1e100, 1e100)
            sizes.append(np.abs(power).max(axis=1))
        return (sizes[-1] > 10 * np.max(sizes[:-6], axis=0)) | (sizes[-1] > 1e50)

    def _regulator(self) -> Array:
        """The linear-quadratic regulator for states and inputs in units of their ranges."""
        plant, moving = self.plant, self.followed & ~self.plant.still
        feedback = np.zeros(plant.b.pattern.shape).T
        if not self.steered.any() or not moving.any() or (self._stable[moving].all() and not self.style.damping):
            return feedback
        x = np.fmax(_widths_in_x(plant), self.units)[moving]
        a, b = plant.a.values.mid[moving][:, moving] * x[:, None] / x, plant.b.values.mid[self.steered][:, moving] / x
        u = np.where(np.isfinite(plant.radius[self.steered]), 2 * plant.radius[self.steered], 1 / np.abs(b).max(axis=1))
        u = np.nan_to_num(u, posinf=0.0)[:, None]
        gain = regulator(a.T, (b * u).T, (self.style.damping or 1.0) * np.eye(len(a)), doublings=30)
        if spectral_radius(a + gain.T @ (b * u)) < 1 - MARGINAL:
            feedback[np.ix_(moving, self.steered)] = (gain * u / x).T
        return feedback

    def _blocks(self) -> list[int]:
        """The step at which each value of the feedforward begins. They are held longer and longer."""
        if not self.steered.any():
            return [0]
        count, horizon = self.style.blocks, self.plant.model.horizon
        end = min(settling(self.plant, self.rate, self.longest) // 2, self.longest if horizon is None else horizon)
        lengths, growth = np.ones(count - 1), 1.0
        while lengths.sum() < end and growth < _BLOCK_GROWTH:
            growth *= 1.005
            lengths = np.floor(growth ** np.arange(count - 1))
        return [step for step in np.cumsum([0, *lengths]).astype(int).tolist() if step <= max(end, count // 2)]

    def _reach(self) -> Reach:
        """For the rows that can gain by it: first those of the stable part, and then the others."""
        plant, chart, rows = self.plant, self.chart, self.rows.matrix
        is_face = np.arange(len(self.rows.tops)) >= 2 * self.rows.outputs
        unstable, wanted = rows.columns_from(~self._stable), is_face | self.scales | self.steered.any()
        # The rest of the plant has a bounded reach only for some steps, unless it has no input or there is a horizon.
        lasting = plant.model.horizon is not None or not plant.b.pattern.any()
        groups = [group for group in (wanted & ~unstable, wanted & unstable & (self.scales or lasting)) if group.any()]
        size, spread = len(self.units), [fmpq(0)] * len(self.units)
        for j in set(range(len(chart.axes))) - set(self.features):
            for i, c in chart.axes[j].items():
                spread[i] += abs(c)
        known = bool(groups and chart.bounded.all() and (self.scales or is_face.any()))
        count = len(plant.radius) + known * (self.width + sum(map(bool, spread)))
        tracks = tuple(self._track(spread_by(plant.a.pattern.T, rows.rows_into(group)), count) for group in groups)
        if not known:
            return Reach(tracks)
        axes = [[chart.axes[j].get(i, fmpq(0)) for i in range(size)] for j in self.features]
        return Reach(tracks, tuple(map(tuple, [chart.origin, *axes])), tuple(spread))

    def _track(self, states: Mask, count: int) -> Track:
        """For this many recursions at once."""
        plant, moving, rows = self.plant, states & ~self.plant.still, self.rows.matrix.values.mid / self.row_units
        flow, horizon = plant.a.values.mid[moving][:, moving], plant.model.horizon
        work = max(count * len(flow) * (len(flow) + rows.shape[1]), 1)
        readings = rows.shape[1] * (self.width + len(plant.radius))
        affordable = min(_REACH_PRODUCTS * self.style.thoroughness / work, _REACH_READINGS / readings)
        longest = 1 + int(min(self.longest, affordable))
        rate = spectral_radius(flow)
        steps = settling(plant, rate, longest) if horizon is None or rate < 1 - MARGINAL else longest
        steps = steps if horizon is None else min(steps, horizon + 1)
        starts = np.vstack([self.chart.matrix, plant.b.values.mid * np.nan_to_num(plant.radius, posinf=0.0)[:, None]])
        exact = None if plant.b.pattern[:, states].any() or horizon is not None else lambda: plant.exactly(moving)
        span = steps if horizon is None or horizon < steps else min(horizon, 10**9)
        metric = fit_metric(flow, self.units[moving], starts[:, moving], rows[moving], span, exact)
        return Track(tuple(np.flatnonzero(states).tolist()), steps, metric)

    @property
    def row_units(self) -> Array:
        """How much each row varies, roughly."""
        return self.units @ np.abs(self.rows.matrix.values.mid) + 1e-300
