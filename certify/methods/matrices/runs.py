"""The runs of an affine plant from one cell, as a linear program in their start and inputs."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from certify.checker.matrices.leaks import watched
from certify.checker.matrices.plant import LinearPlant
from certify.methods.matrices.polyhedra import Chart, dense
from certify.methods.matrices.setting import input_units
from certify.polynomials.numeric import Array, decimal, real
from opacity_model.floating.programs import MARGIN, Program, Sum, peaks
from opacity_model.model import Variable
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

_DIGITS = 15


class ObservedPlant:
    """The plant, cut down to the states that can reach an output, a public state or a face of X."""

    def __init__(self, plant: LinearPlant, units: Array) -> None:
        self.plant, self.units, (rows, self.states) = plant, units, watched(plant)
        self.rows, self.flow = rows.values.mid[self.states], plant.a.values.mid[self.states][:, self.states]
        self.pushes, self.drift = plant.b.values.mid[:, self.states], plant.drift.values.mid[0, self.states]
        self.outputs = len(plant.outputs)
        self.faces = self.outputs + int(plant.public_states.sum())
        """Where the faces begin among the rows."""
        self.limits = plant.x.limits.mid[~plant.kept]
        self.row_units = units[self.states] @ np.abs(self.rows) + 1e-300
        self.centre = np.array([*map(real, plant.centre)])
        self.input_units = input_units(plant, 1.0)

    def in_floats(self, run: Run) -> tuple[Array, Array]:
        inputs = np.array(run.inputs, dtype=float).reshape(len(run.inputs), len(self.pushes))
        return np.array(run.start, dtype=float), inputs

    def readings(self, start: Array, inputs: Array) -> Array:
        """[step, row]"""
        states = np.vstack([start[self.states], inputs @ self.pushes + self.drift])
        for t in range(len(inputs)):
            states[t + 1] += states[t] @ self.flow
        return states @ self.rows

    def gradients(self, weights: Sequence[dict[int, Array]], steps: int) -> tuple[Array, Array, Array]:
        """For each sum of weighted readings at some steps: its slopes in the start and the inputs, and its constant."""
        at: dict[int, list[tuple[int, Array]]] = {}
        for k, table in enumerate(weights):
            for t, row in table.items():
                at.setdefault(t, []).append((k, row))
        costates = np.zeros((len(weights), len(self.flow)))
        on_inputs, constants = np.zeros((len(weights), steps, len(self.pushes))), np.zeros(len(weights))
        for t in range(max(at, default=0), -1, -1):
            for k, row in at.get(t, ()):
                costates[k] += self.rows @ row
            if t:
                on_inputs[:, t - 1], constants = costates @ self.pushes.T, constants + costates @ self.drift
                costates = costates @ self.flow.T
        on_start = np.zeros((len(weights), len(self.states)))
        on_start[:, self.states] = costates
        return on_start, on_inputs, constants


class Runs:
    """A secret run keeps a margin from each face that rounding could cross. A decoy may use the closed cell."""

    def __init__(self, view: ObservedPlant, chart: Chart, steps: int, secret: bool) -> None:
        self.view, self.chart, self.steps, self.lp = view, chart, steps, Program()
        plant, self._margin = view.plant, MARGIN * secret
        self.start = self.lp.variables(len(chart.low), chart.low, chart.high)
        ends = [(-np.inf if v.low is None else v.low, np.inf if v.high is None else v.high) for v in plant.model.inputs]
        low, high = (np.array(ends, dtype=float).reshape(-1, 2).T - view.centre) / view.input_units
        self.inputs = self.lp.variables((steps, len(low)), low, high)
        coordinates = set(chart.forms)
        for direction, sign, limit, strict in chart.cell.faces():
            if (direction not in coordinates or strict) and chart.cell.span(direction).width > 0:
                form = chart.matrix @ (sign * dense(direction, chart.cell.size))
                excess = Sum.of(self.start, form[1:], form[0] - real(limit))
                self.lp.require(excess * (1 / (np.abs(form[1:]).sum() or 1.0)), high=-self._margin)
        normals = plant.u.normals.values.mid
        # The checker lets a decoy have the whole box of inputs.
        for k in range(2 * np.isfinite(plant.radius).sum(), normals.shape[1]) if secret else ():
            weights = normals[:, k] * view.input_units
            for inputs in self.inputs if weights.any() else ():
                excess = Sum.of(inputs, weights, view.centre @ normals[:, k] - plant.u.limits.mid[k])
                self.lp.require(excess * (1 / np.abs(weights).sum()), high=-self._margin)

    def sums(self, weights: Sequence[dict[int, Array]]) -> list[Sum]:
        """Each sum of weighted readings, in the program's variables."""
        on_start, on_inputs, constants = self.view.gradients(weights, self.steps)
        forms = on_start @ self.chart.matrix.T
        constants = constants + forms[:, 0] + (on_inputs @ self.view.centre).sum(axis=1)
        return [
            Sum.of(self.start, form[1:], constant) + Sum.of(self.inputs, slopes * self.view.input_units)
            for form, slopes, constant in zip(forms, on_inputs, constants, strict=True)
        ]

    def run_at(self, point: Array) -> tuple[Array, Array]:
        """The start and the inputs."""
        start = self.chart.matrix[0] + point[self.start] @ self.chart.matrix[1:]
        return start, self.view.centre + point[self.inputs] * self.view.input_units

    def crossings(self, readings: Array, allowed: float) -> list[tuple[int, Array, float]]:
        """The worst steps outside X, each as (step, weights, limit) for a row that is in its own unit."""
        view = self.view
        excess = (readings[:, view.faces :] - view.limits) / view.row_units[view.faces :] - allowed
        excess[0] = -1.0
        found = []
        for t, face in peaks(excess):
            unit = view.row_units[view.faces + face]
            found.append((t, np.eye(1, len(view.row_units), view.faces + face)[0] / unit, view.limits[face] / unit))
        return found

    def exact_run(self, point: Array) -> Run:
        chart, start = self.chart, list(self.chart.origin)
        for z, axis in zip(np.clip(point[self.start], chart.low, chart.high), chart.axes, strict=True):
            for i, c in axis.items():
                start[i] += decimal(z, _DIGITS) * c
        inputs = (tuple(map(_short_within, row, self.view.plant.model.inputs)) for row in self.run_at(point)[1])
        return Run(tuple(map(fraction, start)), tuple(inputs))


def _short_within(value: float, variable: Variable) -> Fraction:
    short = fraction(decimal(value, _DIGITS))
    short = short if variable.low is None else max(short, variable.low)
    return short if variable.high is None else min(short, variable.high)
