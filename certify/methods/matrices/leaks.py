"""Leaks of an affine plant. One linear program finds a secret run's best decoy, and its multipliers are the proof.

The gap is convex in the secret run, and the multipliers are also its slope. So a second program moves the secret run
as far up that slope as it can go, and the two take turns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, product

import numpy as np

from certify.checker import Certificate
from certify.checker.matrices.argument import LinearLeak, Separation
from certify.checker.matrices.leaks import Witness
from certify.checker.matrices.plant import LinearPlant
from certify.failures import FAILURES, NoProof
from certify.methods.matrices.metrics import brief_metric, to_bytes
from certify.methods.matrices.polyhedra import Chart, Polyhedron
from certify.methods.matrices.program import highest
from certify.methods.matrices.runs import ObservedPlant, Runs
from certify.methods.matrices.setting import settling, units_of
from certify.polynomials.numeric import Array, decimal, real, spectral_radius
from certify.proving.search import certify
from opacity_model.floating.programs import MARGIN, Infeasible, Sum, peaks
from opacity_model.resumable import work_done
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction, rational

_SOFTNESS = 1e-5  # How far a decoy may cross a face for each unit of gap, so that its program always has a solution.
_PRECISION = 1e-5
_ROUNDS = 100
_TURNS = 8
_SEARCH_WORK = 4.0  # Nominal seconds. On a large plant, the exact obligation of the certificate takes as long again.
_ROUNDING_SHARE = 2e-4  # The share of the gap that the widest leak leaves for rounding.
_MOST_GROWTH = 1e4  # Of an unstable mode along a witness. Beyond it, rounding outgrows the witness's margin.
_ARRIVALS = (4, 8, 14, 22, 34, 52, 80, 120, 180, 270, 400, 600)  # Steps in which a run is asked to reach a face.
_FEW_STATES = 40  # Beyond it, a program that follows a run along the edge of X takes too long.
_LONGEST = 1000  # Steps of a witness at the first effort.


@dataclass(frozen=True)
class _BestDecoy:
    """The best decoy from one cell."""

    gap: float
    start: Array
    weights: Array


@dataclass(frozen=True)
class _Leak:
    run: Run
    decoys: list[_BestDecoy]

    @property
    def gap(self) -> float:
        return min(decoy.gap for decoy in self.decoys)


class LeakFinder:
    """Keeps its leaks from one call to the next."""

    def __init__(self, plant: LinearPlant, secrets: Sequence[Polyhedron], decoys: Sequence[Polyhedron]) -> None:
        self.plant, self.view = plant, ObservedPlant(plant, units_of(plant, *secrets, *decoys))
        self._secrets, self._decoys = [*map(Chart, secrets)], [*map(Chart, decoys)]
        self._rate = spectral_radius(self.view.flow)
        self._natural = float(self.view.row_units[: self.view.outputs].max())
        self._leaks: list[_Leak] = []
        self._failure = ""
        self._seen: set[object] = set()

    def prove(self, delta: Fraction | None, witnesses: Sequence[Run], effort: int) -> Certificate:
        """A leak at delta, or with None at the largest delta that it can. It starts from the witnesses and its own."""
        goal = math.inf if delta is None else float(delta) * (1 + _ROUNDING_SHARE)
        if delta is not None and (certificate := self._widest(delta)):
            return certificate
        for leak in self._ascents(witnesses, goal, effort):
            self._leaks.append(leak)
            if leak.gap > goal and (certificate := self._widest(delta)):
                return certificate
        if certificate := self._widest(delta):
            return certificate
        gap = max([0.0, *(leak.gap for leak in self._leaks)])
        raise NoProof(self._failure or f"the widest gap that it found is {gap:.4g}")

    def _widest(self, delta: Fraction | None) -> Certificate | None:
        """For the widest leak that has one. Wider ones are dropped: they touch X's edge, or miss a curved set."""
        self._leaks.sort(key=lambda leak: (float(f"{leak.gap:.5g}"), -len(leak.run.inputs)))
        while self._leaks and self._leaks[-1].gap > (delta or MARGIN * self._natural):
            try:
                return self._certificate(self._leaks[-1], delta)
            except FAILURES as error:
                self._failure = str(error)
                self._leaks.pop()
        return None

    def along(self, witness: Run, delta: Fraction) -> Certificate:
        """A leak along this very run."""
        if (leak := self._best_decoys(witness)).gap <= delta:
            raise NoProof(f"a decoy follows the witness within {leak.gap:.4g}")
        return self._certificate(leak, delta)

    def _ascents(self, witnesses: Sequence[Run], goal: float, effort: int) -> Iterator[_Leak]:
        """Leaks of growing gap from each seed. With no goal, it starts no more seeds once its work is spent."""
        enough = work_done() + _SEARCH_WORK * 2**effort if goal == math.inf else math.inf
        seeds: list[Run | Array] = [*witnesses[-1:], *self._slopes(goal, effort), *witnesses[: 1 + effort]]
        for seed in chain(seeds, self._to_the_edge(effort)):
            if (key := seed if isinstance(seed, Run) else seed.tobytes()) not in self._seen:
                with suppress(*FAILURES):
                    yield from self._ascent(seed)
                self._seen.add(key)
            if work_done() > enough:
                return

    def _ascent(self, seed: Run | Array) -> Iterator[_Leak]:
        if isinstance(seed, Run):
            yield (leak := self._best_decoys(seed))
            leak = self._best_decoys(self._best_secret(self._tangents(leak)))
        else:
            leak = self._best_decoys(self._best_secret([(0.0, seed)]))
        for _ in range(_TURNS):
            yield leak
            before, leak = leak, self._best_decoys(self._best_secret(self._tangents(leak)))
            if leak.gap <= before.gap * (1 + 10 * _PRECISION):
                return

    def _slopes(self, goal: float, effort: int) -> list[Array]:
        """Weights on one output at one step: where the secret starts reach furthest beyond the decoy starts."""
        view, longest = self.view, self._longest(effort)
        steps = longest if self._rate > 1 - 1e-6 else settling(self.plant, self._rate, longest)
        rows, responses = view.rows[:, : view.outputs], []
        for _ in range(steps + 1):
            responses.append(np.hstack([rows, -rows]).T)
            rows = view.flow @ rows

        def furthest(charts: Sequence[Chart]) -> Array:
            tops = [highest(np.array(responses) @ c.matrix[:, view.states].T, c.cut_matrix)[0] for c in charts]
            return np.max(tops, axis=0)

        # A step that is enough for the goal is better than a later one.
        leads = np.fmin(furthest(self._secrets) - furthest(self._decoys), 1.05 * goal)
        places = peaks(leads + 1e-9 * np.abs(leads).max())[: 2 + 2 * effort]
        # Where the starts alone show nothing, a run that saturates the inputs for some steps often does.
        if len(view.flow) <= _FEW_STATES or effort > 0 or not leads.max() > 0:
            places += product([t for t in (8, 32, 128)[: 1 + effort] if t <= steps], range(2 * min(view.outputs, 2)))
        found = []
        for t, row in places:
            found.append(np.zeros((t + 1, len(view.row_units))))
            found[-1][t, row % view.outputs] = -1.0 if row < view.outputs else 1.0
        return found

    def _to_the_edge(self, effort: int) -> Iterator[Run]:
        """Secret runs that reach a face of X about as soon as they can, where their decoys would be further out."""
        view, sides = self.view, (self._secrets, self._decoys)
        secrets, decoys = (np.mean([chart.matrix[0, view.states] for chart in side], 0) for side in sides)
        normals, hits = view.rows[:, view.faces :] / view.row_units[view.faces :], 0
        for steps in _ARRIVALS[: 8 + 2 * effort] if len(view.limits) and len(view.flow) <= _FEW_STATES else ():
            if hits > 1 + effort or steps > self._longest(effort):
                return
            face = view.faces + int(np.argmax((decoys - secrets) @ np.linalg.matrix_power(view.flow, steps) @ normals))
            weights = np.zeros((steps + 1, len(view.row_units)))
            weights[-1, face] = -self._natural / view.row_units[face]
            try:
                run = self._best_secret([(0.0, weights)], from_afar=True)
            except FAILURES:
                return
            room = view.limits[face - view.faces] - view.readings(*view.in_floats(run))[-1, face]
            if room < 1e-3 * view.row_units[face]:
                hits += 1
                yield run

    def _longest(self, effort: int) -> int:
        longest, horizon = _LONGEST * 4 ** min(effort, 2), self.plant.model.horizon
        longest = longest if horizon is None else min(longest, horizon)
        return min(longest, int(math.log(_MOST_GROWTH) / math.log(self._rate))) if self._rate > 1 else longest

    def _tangents(self, leak: _Leak) -> list[tuple[float, Array]]:
        """For each cell, (c, m) such that every secret run has a gap of at least c - sum of m . readings."""
        readings = self.view.readings(*self.view.in_floats(leak.run))
        slopes = [best.weights * (np.arange(readings.shape[1]) < self.view.faces) for best in leak.decoys]
        return [(best.gap + float((m * readings).sum()), m) for best, m in zip(leak.decoys, slopes, strict=True)]

    def _best_secret(self, tangents: list[tuple[float, Array]], from_afar: bool = False) -> Run:
        """The secret run for which the least of the tangents is largest. `from_afar`, its start makes it least."""
        found = []
        for chart in self._secrets:
            runs = Runs(self.view, chart, len(tangents[0][1]) - 1, secret=True)
            least = runs.lp.variables(1, high=1e9, cost=-1.0)
            tables = [{t: row for t, row in enumerate(weights) if row.any()} for _, weights in tangents]
            for (constant, _), value in zip(tangents, runs.sums(tables), strict=True):
                if from_afar:
                    flips = np.where(np.isin(value.variables, runs.start), -2, 1)
                    value = replace(value, weights=value.weights * flips)
                runs.lp.require((value + Sum.of(constant=-constant)) * (1 / self._natural) + Sum.of(least))
            try:
                for _ in range(_ROUNDS):
                    point = runs.lp.solve()
                    if not (rows := runs.crossings(self.view.readings(*runs.run_at(point)), -MARGIN)):
                        found.append((point[least[0]], runs.exact_run(point)))
                        break
                    for (_, _, limit), value in zip(rows, runs.sums([{t: row} for t, row, _ in rows]), strict=True):
                        runs.lp.require(value, high=limit - 3 * MARGIN)
            except Infeasible:
                continue
        if not found:
            raise NoProof("no secret run lasts so long")
        return max(found, key=lambda pair: pair[0])[1]

    def _best_decoys(self, run: Run) -> _Leak:
        start, inputs = self.view.in_floats(run)
        wanted = self.view.readings(start, inputs)
        if not (decoys := [best for chart in self._decoys if (best := self._follow(wanted, inputs, chart))]):
            raise NoProof("there is no decoy start")
        return _Leak(run, decoys)

    def _follow(self, wanted: Array, inputs: Array, chart: Chart) -> _BestDecoy | None:
        """For a secret run with these readings and inputs. None if the cell is empty."""
        view, steps = self.view, len(inputs)
        runs, scale, public = Runs(view, chart, steps, secret=False), 0.01 * self._natural, self.plant.public_inputs
        gap = runs.lp.variables(1, 0.0, cost=1.0)
        runs.lp.fix(runs.inputs[:, public], ((inputs - view.centre) / view.input_units)[:, public])
        added: dict[int, tuple[int, Array]] = {}
        units = np.where(np.arange(len(view.row_units)) < view.outputs, scale, view.row_units)
        error_units = np.where(np.arange(len(units)) < view.outputs, scale, units * _SOFTNESS)
        for rounds_left in range(_ROUNDS, -1, -1):
            try:
                point = runs.lp.solve()
            except Infeasible:
                return None
            decoy, level = runs.run_at(point), float(point[gap[0]])
            readings = view.readings(*decoy)
            rows = [(*crossing, _SOFTNESS) for crossing in runs.crossings(readings, _SOFTNESS * level + MARGIN)]
            for t, direction in self._directions((readings - wanted) / error_units, level * (1 + _PRECISION) + MARGIN):
                row = direction / units
                rows.append((t, row, float(row @ wanted[t]), 1.0 if row[: view.outputs].any() else _SOFTNESS))
            if not rows or not rounds_left:
                break
            values = runs.sums([{t: row} for t, row, _, _ in rows])
            for (t, row, limit, softness), value in zip(rows, values, strict=True):
                added[runs.lp.require(value + Sum.of(gap, -softness), high=limit)] = t, row
        weights, multipliers = np.zeros(wanted.shape), np.maximum(runs.lp.multipliers(), 0.0)
        for number, (t, row) in added.items():
            weights[t] += multipliers[number] * scale * row
        return _BestDecoy(level * scale, decoy[0], weights)

    def _directions(self, errors: Array, level: float) -> Iterator[tuple[int, Array]]:
        """The steps at which the decoy strays most beyond the level, each with the unit vector along which it does."""
        count = self.view.outputs if self.plant.model.norm == "euclidean" else 0
        norms = np.linalg.norm(errors[:, :count], axis=1, keepdims=True)
        for t, k in peaks(np.hstack([norms, np.abs(errors[:, count : self.view.faces])]) - level):
            chosen = np.arange(errors.shape[1]) == count + k - 1 if k else np.arange(errors.shape[1]) < count
            yield t, errors[t] * chosen / np.linalg.norm(errors[t] * chosen)

    def _certificate(self, leak: _Leak, delta: Fraction | None) -> Certificate:
        view, start, steps = self.view, [*map(rational, leak.run.start)], len(leak.run.inputs) + 2
        extents = []
        for i, x in enumerate(start):
            ends = [end for chart in self._decoys for end in (chart.cell.box[i].low, chart.cell.box[i].high)]
            bounded = view.states[i] and all(end is not None for end in ends)
            extents.append(
                decimal(2 * max(real(abs(end - x)) for end in ends) + 1e-9 * view.units[i], 2) if bounded else None
            )
        moving, units = ~self.plant.still[view.states], view.units[view.states]
        moving &= len(view.limits) > 0
        forward = brief_metric(view.flow[moving][:, moving], units[moving], steps)
        argument = LinearLeak(leak.run, (), tuple(extents), forward, brief_metric(view.flow.T, 1 / units, steps))
        witness, parts = Witness(self.plant, argument), []
        for best in leak.decoys:
            data = to_bytes(best.weights)
            costate, _ = witness.half_space(data, Fraction(0))
            normal = tuple(decimal(x * seen, 15) for x, seen in zip(costate.mid, view.states, strict=True))
            parts.append((data, normal, float(costate.mid @ (best.start - [*map(real, start)]))))
        if delta is None:
            delta = fraction(decimal(leak.gap * (1 - _ROUNDING_SHARE), 6, math.floor))
        separations = []
        for data, normal, lowest in parts:
            needed = witness.needed(*witness.half_space(data, delta), normal)
            if not needed < lowest:
                raise NoProof("its multipliers leave no room for rounding")
            separations.append(Separation(normal, rational(needed + (lowest - needed) / 4), data))
        return certify(self.plant.model, replace(argument, separations=tuple(separations)), delta)
