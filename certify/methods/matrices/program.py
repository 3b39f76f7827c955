"""The linear program for a decoy: the least gap, with the start in its cell and every step in X and U.

The ratios, the start's offset and the feedforward all enter linearly. Each row must hold for every secret start,
which duality turns into a few more variables. Of the rows for each step and face, only those that fail are added.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from certify.checker.matrices.decoys import MAX_CORNER_FEATURES, corners, multiplier
from certify.failures import NoProof
from certify.methods.matrices.setting import Setting, input_units, settling
from certify.methods.matrices.starts import FAR, StartMap
from certify.polynomials.numeric import Array, real
from opacity_model.floating.programs import MARGIN, Indices, Program, Sum, peaks, total

_ROOM_AT_REST = 2e-3  # Of the room that scaling gains. The transient after the last step needs it.
_DUAL_TOLERANCE = 1e-7  # Its multipliers are not used, and a tighter one makes the simplex method stall.
_NEW_TANGENTS = 30
_ROUNDS = 200
_PRECISION = 2e-4  # Of the gap. Rows that pass it by less are not worth another solve.


@dataclass(frozen=True)
class Solution:
    gap: float
    shrink: float
    """1 - the ratio of the states."""
    input_shrinks: Array
    offset: Array
    feedforward: Array
    """[block, feature, input]"""
    last: Array
    """W at the last step looked at."""


def highest(values: Array, cuts: Array) -> tuple[Array, Indices]:
    """As the checker's `supremum`, and which cut gives it. 0 is none."""
    options = [values, *(values + multiplier(values, cut)[..., None] * cut for cut in cuts)]
    tops = np.array([option[..., 0] + np.abs(option[..., 1:]).sum(axis=-1) for option in options])
    tops = np.where(np.isnan(tops), np.inf, tops)
    return tops.min(axis=0), tops.argmin(axis=0)


class DecoyProgram:
    """Rows are numbered as in `Rows`, with the faces of U after them. The last step stands for the end of time."""

    def __init__(self, setting: Setting, scale: float) -> None:
        """`scale` is about the size of the gap."""
        self.setting, self.scale, self.lp = setting, scale, Program(dual_tolerance=_DUAL_TOLERANCE)
        plant, rows, followed = setting.plant, setting.rows, setting.followed
        horizon = plant.model.horizon
        settled = settling(plant, setting.rate, setting.longest) + setting.blocks[-1]
        self.steps = max(settled, len(setting.secret.swings) - 1)
        if horizon is not None and (horizon <= self.steps or setting.rate > 1 - 1e-6):
            self.steps = max(min(horizon, setting.longest), 1)
        self._block_at = np.searchsorted(setting.blocks, np.arange(self.steps + 1), "right") - 1
        self._cuts = np.array([[*map(real, cut)] for cut in setting.cuts]).reshape(-1, setting.width)
        self._outputs, self._plain = 2 * rows.outputs, len(rows.tops)
        self._faces = np.flatnonzero(plant.u.normals.columns_from(setting.steered))
        self._normals = plant.u.normals.values.mid[:, self._faces]
        self._rows = np.hstack([rows.matrix.values.mid, setting.feedback @ self._normals])[followed]
        self._flow = setting.flow[followed][:, followed]
        self._pushes = np.vstack([plant.b.values.mid, plant.pull.values.mid])[:, followed]
        self._leap = self._powers(2**26 if horizon is None else min(max(horizon - self.steps + 1, 1), 2**26))
        self._declare()
        self._tabulate()
        self._added: set[tuple[int, int]] = set()

    def _powers(self, count: int) -> tuple[Array, Array]:
        """F^count, and the sum of the lower powers."""
        power, both = np.eye(len(self._flow)), np.zeros_like(self._flow)
        if min(self.setting.rate, 1.0) ** count < 1e-12 and not self.setting.plant.still.any():
            return both, np.linalg.inv(power - self._flow).astype(float)
        for digit in f"{count:b}":
            power, both = power @ power, both + both @ power
            if digit == "1":
                power, both = power @ self._flow, both + power
        return power, both

    def _declare(self) -> None:
        setting, lp, plant = self.setting, self.lp, self.setting.plant
        effect = np.abs(plant.b.values.mid / setting.units).max(axis=1, initial=0.0)
        self._input_units = input_units(plant, 1 / (effect + 1e-12))
        self.gap, self.shrink = lp.variables(1, 0.0, cost=1.0), lp.variables(1, 0.0, float(setting.scales))
        self.input_shrinks = lp.variables(len(plant.radius), 0.0, setting.steered * 1.0)
        self.mismatch = lp.variables(len(plant.radius), 0.0, 1.0 * ~setting.tied)
        for shrink, mismatch in zip(self.input_shrinks, self.mismatch, strict=True):
            for sign in (1, -1):
                lp.require(Sum.of([shrink, self.shrink[0], mismatch], [sign, -sign, -1]))
        for face in plant.u.normals.pattern[:, self._faces].T:
            for other in self.input_shrinks[face][1:]:
                lp.require(Sum.of([other, self.input_shrinks[face][0]], [1, -1]), 0.0)
        self.start = StartMap(lp, setting, self.shrink)
        shape = len(setting.blocks), setting.width, int(setting.steered.sum())
        self.feedforward = lp.variables(shape, -FAR, FAR)

    def _tabulate(self) -> None:
        """What the secret runs add to each row, at each step. Infinity marks a way that is closed."""
        setting, plant = self.setting, self.setting.plant
        secret = setting.secret.at(np.append(np.arange(self.steps), len(setting.secret.swings) + self.steps))
        self._swings, self._free = secret.swings, np.nan_to_num(secret.free.mid, posinf=0.0, neginf=0.0)
        self._loose = secret.free.rad.sum(axis=-1)
        self._free[:, : self._outputs] *= -1
        endless = ~(self._swings < 1e9 * setting.row_units[:, None])
        self.lp.fix(self.mismatch[endless.any(axis=(0, 1))])
        self.tied = setting.tied | endless.any(axis=(0, 1))
        self._loose[endless.any(axis=-1) | ~(self._loose < 1e9 * setting.row_units)] = np.inf
        self._swings[endless] = 0.0
        reach = highest(self._free, self._cuts)[0] + self._loose + self._swings.sum(axis=-1)
        self._by_reach = reach < setting.rows.tops
        if (np.isinf(setting.rows.tops) & ~self._by_reach).any():
            self.lp.fix(self.shrink)
        self._tops = np.nan_to_num(setting.rows.tops, posinf=0.0)
        centre = np.array([*map(real, plant.centre)])
        self._room = plant.u.limits.mid[self._faces] - centre @ self._normals
        self._owners = np.argmax(plant.u.normals.pattern[:, self._faces], axis=0) if len(self._faces) else self._faces
        self._units = np.concatenate([setting.row_units, self._input_units @ np.abs(self._normals)])
        self._units[: self._outputs] = self.scale

    def solve(self, limit: float = np.inf) -> Solution:
        """Gives up, with the gap so far, once that passes the limit. Raises `Infeasible` if there is no decoy."""
        first = [(t, row) for t in range(min(3, self.steps + 1)) for row in range(self._outputs)]
        first += [(t, self._plain + k) for t in self.setting.blocks if t < self.steps for k in range(len(self._faces))]
        self._add(first, np.zeros((self.steps + 1, len(self._units), self.setting.width)))
        # X is left out at first. That decoy then shows which way of bounding each face costs less.
        solution, readings = self._read(self.lp.solve())
        for phase in ("outputs", "states", "margins"):
            for _ in range(_ROUNDS):
                if solution.gap > limit:
                    return solution
                if not self._tighten(solution, readings, phase != "outputs"):
                    break
                solution, readings = self._read(self.lp.solve())
            else:
                raise NoProof("its linear program did not settle")
            if phase == "outputs":
                by_x = highest(self._values(solution, readings, False), self._cuts)[0]
                by_reach = highest(self._values(solution, readings, True), self._cuts)[0]
                self._by_reach[:, self._outputs :] |= (by_reach < by_x)[:, self._outputs : self._plain]
            elif phase == "states":
                self.start.leave_margins(solution.offset, solution.shrink)
                solution, readings = self._read(self.lp.solve())
        return solution

    def _read(self, point: Array) -> tuple[Solution, Array]:
        """The solution, and W L + Q H for it, indexed [step, row, feature]."""
        setting, shrink = self.setting, float(np.clip(point[self.shrink[0]], 0, 1))
        offset = np.zeros((setting.width, len(setting.units)))
        offset[:, setting.movable] = point[self.start.offset] * setting.units[setting.movable]
        inputs = np.zeros((*self.feedforward.shape[:2], len(self._pushes)))
        inputs[..., :-1][..., setting.steered] = point[self.feedforward] * self._input_units[setting.steered]
        inputs[:, 0, -1] = shrink
        states = np.concatenate([offset[None][..., setting.followed], (inputs @ self._pushes)[self._block_at[:-1]]])
        for t in range(self.steps - 1):
            states[t + 1] += states[t] @ self._flow
        states[-1] = states[-2] @ self._leap[0] + states[-1] @ self._leap[1]
        readings = states @ self._rows
        readings[..., self._plain :] += (inputs[..., :-1] @ self._normals)[self._block_at]
        shrinks = np.clip(point[self.input_shrinks], 0, 1)
        gap = float(point[self.gap[0]]) * self.scale
        return Solution(gap, shrink, shrinks, offset, inputs[..., :-1], states[-2]), readings.swapaxes(1, 2)

    def _values(self, solution: Solution, readings: Array, by_reach: bool | Array) -> Array:
        """Each output's deviation, and each face's excess, as a form of the features."""
        shrink, shrinks, is_output = solution.shrink, solution.input_shrinks, np.arange(self._plain) < self._outputs
        by_x = np.zeros(self._free.shape)
        by_x[..., 0] = np.where(is_output, shrink, -shrink) * self._tops + self._swings @ np.abs(shrinks - shrink)
        share = np.where(is_output, shrink, 1 - shrink)
        reach = self._free * share[:, None]
        swing = (self._swings * np.where(is_output[:, None], shrinks, 1 - shrinks)).sum(axis=-1)
        reach[..., 0] += np.where(np.isinf(self._loose), np.inf, share * self._loose) + swing - self._tops * ~is_output
        values = readings.copy()
        values[:, : self._plain] += np.where(np.asarray(by_reach)[..., None], reach, by_x)
        values[:, self._plain :, 0] -= shrinks[self._owners] * self._room
        return values

    def _tighten(self, solution: Solution, readings: Array, with_x: bool) -> bool:
        """Add the rows that fail most. Returns whether there were any."""
        values = self._values(solution, readings, self._by_reach)
        tops = highest(values, self._cuts)[0]
        excess = tops / self._units + MARGIN / 2
        excess[-1, self._outputs :] += _ROOM_AT_REST / 2 * solution.shrink
        excess[:, : self._outputs] -= solution.gap * (1 + _PRECISION) / self.scale + MARGIN
        excess[slice(1 if with_x else None), self._outputs : self._plain] = -1.0
        if self._added:
            excess[tuple(np.array([*self._added]).T)] = -1.0
        self._add(worst := peaks(excess), values)
        return self._bound_norm(solution, values, tops) or bool(worst)

    def _add(self, places: list[tuple[int, int]], values: Array) -> None:
        for (t, row), form in zip(places, self._forms(places), strict=True):
            self._added.add((t, row))
            bound = self._supremum(form, values[t, row])
            if row < self._outputs:
                self.lp.require(bound + Sum.of(self.gap, -1.0))
            else:
                self.lp.require(bound + Sum.of(self.shrink, _ROOM_AT_REST * (t == self.steps)), high=-MARGIN)

    def _supremum(self, form: list[Sum], values: Array) -> Sum:
        """The checker takes one cut at a time, so the program takes the one that is best for the present values."""
        best = max(int(highest(values, self._cuts)[1]) - 1, 0)
        return self.lp.supremum(form, self._cuts[best : best + 1])

    def _bound_norm(self, solution: Solution, values: Array, tops: Array) -> bool:
        """For the Euclidean norm of several outputs, add its tangents at the steps where it is largest."""
        count, width = self._outputs // 2, self.setting.width
        if count < 2 or self.setting.plant.model.norm != "euclidean":
            return False
        by_corners = width - 1 <= MAX_CORNER_FEATURES and not len(self._cuts)
        sides = values[:, : 2 * count] @ corners(width) if by_corners else tops[:, : 2 * count, None]
        norms = np.linalg.norm(np.maximum(np.maximum(sides[:, :count], sides[:, count:]), 0.0), axis=1)
        worst = peaks(norms - solution.gap * (1 + _PRECISION) - MARGIN * self.scale)[:_NEW_TANGENTS]
        places = [(t, i + count * int(sides[t, i, k] < sides[t, i + count, k])) for t, k in worst for i in range(count)]
        forms = iter(zip(places, self._forms(places), strict=True))
        for t, k in worst:
            parts = [Sum.of(self.gap, -1.0)]
            for _ in range(count):
                (_, row), form = next(forms)
                if by_corners:
                    bound = total(entry * sign for entry, sign in zip(form, corners(width)[:, k], strict=True))
                else:
                    bound = self._supremum(form, values[t, row])
                parts.append(bound * (max(sides[t, row, k], 0.0) / norms[t, k]))
            self.lp.require(total(parts))
        return bool(worst)

    def _forms(self, places: list[tuple[int, int]]) -> list[list[Sum]]:
        """`_values` at these steps and rows, in the variables and in the row's unit. One sweep backwards finds all."""
        if not places:
            return []
        setting, (times, rows) = self.setting, np.array(places).T
        costates = np.zeros((len(self._flow), len(places)))
        effects = np.zeros((len(setting.blocks), len(self._pushes), len(places)))
        starts = {t: np.flatnonzero(times == t) for t in set(times.tolist())}
        for t in range(times.max(), -1, -1):
            if t in starts:
                costates[:, starts[t]] = self._rows[:, rows[starts[t]]]
            if t:
                last = t == self.steps
                effects[self._block_at[t - 1]] += self._pushes @ (self._leap[1] @ costates if last else costates)
                costates = (self._leap[0] if last else self._flow) @ costates
        on_start = np.zeros((len(setting.units), len(places)))
        on_start[setting.followed] = costates * setting.units[setting.followed, None]
        forms = []
        for k, (t, row) in enumerate(places):
            if row >= self._plain:
                effects[self._block_at[t], :-1, k] += self._normals[:, row - self._plain]
            on_inputs = (effects[:, :-1, k] * self._input_units)[:, setting.steered]
            form = self._secret_part(t, row)
            form[0] += Sum.of(self.shrink, effects[:, -1, k].sum())
            for j in range(setting.width):
                form[j] += Sum.of(self.start.offset[j], on_start[setting.movable, k])
                form[j] = (form[j] + Sum.of(self.feedforward[:, j], on_inputs)) * (1 / self._units[row])
            forms.append(form)
        return forms

    def _secret_part(self, t: int, row: int) -> list[Sum]:
        form, is_face = [Sum.of()] * self.setting.width, row >= self._outputs
        if row >= self._plain:
            form[0] = Sum.of(self.input_shrinks[self._owners[row - self._plain]], -self._room[row - self._plain])
        elif not self._by_reach[t, row]:
            form[0] = Sum.of(self.shrink, self._tops[row] * (1 - 2 * is_face))
            form[0] += Sum.of(self.mismatch, self._swings[t, row])
        else:
            free = self._free[t, row] + np.eye(1, len(form))[0] * self._loose[t, row]
            form = [Sum.of(self.shrink, -value, value) if is_face else Sum.of(self.shrink, value) for value in free]
            swings = self._swings[t, row]
            constant = (swings.sum() - self._tops[row]) * is_face
            form[0] += Sum.of(self.input_shrinks, swings * (1 - 2 * is_face), constant)
        return form
