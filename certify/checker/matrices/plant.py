"""An affine model as matrices that act on row vectors: x+ = x A + u B + c and y = x C + d."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from certify.checker.exact.formulas import Rejected
from certify.checker.matrices.affine import Face, Junction, Region, conjuncts, region
from certify.checker.matrices.balls import Array, Ball
from opacity_model.expressions import mentioned
from opacity_model.model import Model, Variable
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.linear import ONE, Affine, Number, piecewise

Mask = NDArray[np.bool_]
_ZERO = fmpq(0)


@dataclass(frozen=True)
class Matrix:
    """`pattern` is false only where an entry is exactly 0."""

    values: Ball
    pattern: Mask

    def columns_from(self, rows: Mask) -> Mask:
        """The columns in which one of these rows has an entry."""
        return np.asarray(self.pattern[rows].any(axis=0))

    def rows_into(self, columns: Mask | slice = slice(None)) -> Mask:
        """The rows that have an entry in one of these columns."""
        return np.asarray(self.pattern[:, columns].any(axis=1))

    @staticmethod
    def of(forms: Sequence[Affine], names: Sequence[str]) -> Matrix:
        """A row for each name, and a column for each form."""
        index, shape = {name: i for i, name in enumerate(names)}, (len(names), len(forms))
        entries = [(index[name], j, c) for j, form in enumerate(forms) for name, c in form.items() if name in index]
        where = tuple(np.array([entry[k] for entry in entries], dtype=np.intp) for k in (0, 1))
        numbers = Ball.around([entry[2] for entry in entries])
        mid, rad, pattern = np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=bool)
        mid[where], rad[where], pattern[where] = numbers.mid, numbers.rad, True
        return Matrix(Ball(mid, rad), pattern)


@dataclass(frozen=True)
class Faces:
    """A set, as v normals <= limits, and any further conditions on the variables that are `tangled`."""

    normals: Matrix
    limits: Ball
    tangled: Mask
    faces: tuple[Face, ...]

    @staticmethod
    def of(parts: Sequence[Region], names: Sequence[str]) -> Faces:
        faces = tuple(part for part in parts if isinstance(part, Face))
        tangled = set().union(*(_mentioned(part) for part in parts if not isinstance(part, Face)))
        return Faces(
            Matrix.of([face.form for face in faces], names),
            Ball.around([-face.form.get(ONE, _ZERO) for face in faces]),
            np.array([name in tangled for name in names], dtype=bool),
            faces,
        )


def _mentioned(part: Region) -> set[str]:
    if isinstance(part, Junction):
        return set().union(*map(_mentioned, part.parts))
    return set(part.form) if isinstance(part, Face) else mentioned([part.left, part.right])


class LinearPlant:
    """Raises `Rejected` unless the model's dynamics and outputs are affine."""

    def __init__(self, model: Model) -> None:
        self.model, states, inputs = model, model.state_names, model.input_names
        found = piecewise([*model.dynamics, *model.outputs.values()])
        forms = [form for form in found if isinstance(form, dict)]
        if len(forms) < len(found):
            raise Rejected("the model is not affine")
        self.steps, self.outputs = forms[: len(states)], forms[len(states) :]
        if len(model.dynamics) != len(states) or not all(y.keys() <= {ONE, *states} for y in self.outputs):
            raise Rejected("the model needs a next value for each state, and outputs that depend on the states alone")
        self._ranges = {entry.name: _ends(entry) for entry in (*model.states, *model.inputs)}
        if not all(step.keys() - {ONE} <= self._ranges.keys() for step in self.steps):
            raise Rejected("the dynamics mention a name that is neither a state nor an input")
        self.a, self.b = Matrix.of(self.steps, states), Matrix.of(self.steps, inputs)
        self.c, self.drift = Matrix.of(self.outputs, states), Matrix.of(self.steps, [ONE])
        self.parts = conjuncts(region(model.state_set))
        self.x, self.u = Faces.of(self.parts, states), Faces.of(conjuncts(region(model.input_set)), inputs)
        self.public_states = np.array([name in model.public for name in states], dtype=bool)
        self.public_inputs = np.array([name in model.public for name in inputs], dtype=bool)
        self.still = np.array([_is(form, name) for form, name in zip(self.steps, states, strict=True)], dtype=bool)
        """The states that never change."""

    def exactly(self, states: Mask) -> fmpq_mat | None:
        """A on some of the states, if it is rational there."""
        chosen = np.flatnonzero(states)
        entries = [self.steps[j].get(self.model.state_names[i], _ZERO) for i in chosen for j in chosen]
        return fmpq_mat(len(chosen), len(chosen), entries) if all(isinstance(x, fmpq) for x in entries) else None

    def highest(self, form: Affine, sign: int = 1) -> Number | None:
        """A bound on sign * form over the ranges of the states and inputs, if there is one."""
        bound: Number = _ZERO
        for name, c in form.items():
            c, (low, high) = c * sign, (fmpq(1), fmpq(1)) if name == ONE else self._ranges[name]
            end = high if c > 0 else low if c < 0 else None
            if end is None:
                return None
            bound += c * end
        return bound

    @cached_property
    def kept(self) -> Mask:
        """The faces of X, on one state each, that no step from within the ranges can cross."""
        steps = dict(zip(self.model.state_names, self.steps, strict=True))

        def is_kept(face: Face) -> bool:
            if len(names := face.form.keys() - {ONE}) != 1:
                return False
            step, c = steps[name := names.pop()], face.form[name]
            if _is(step, name):
                return True
            top = self.highest(step, 1 if c > 0 else -1) if c > 0 or c < 0 else None
            if top is None:
                return False
            excess = abs(c) * top + face.form.get(ONE, _ZERO)
            return bool(excess < 0 if face.strict else excess <= 0)

        return np.array([is_kept(face) for face in self.x.faces], dtype=bool)

    @cached_property
    def centre(self) -> list[fmpq]:
        """The middle of each input's range, or its one end, or 0."""
        ends = ([end for end in self._ranges[name] if end is not None] for name in self.model.input_names)
        return [sum(pair, _ZERO) / max(len(pair), 1) for pair in ends]

    @cached_property
    def radius(self) -> Array:
        """How far each input can be from its centre."""
        ends = (self._ranges[name] for name in self.model.input_names)
        return np.array([np.inf if a is None or b is None else Ball.around([(b - a) / 2]).size[0] for a, b in ends])

    @cached_property
    def pull(self) -> Matrix:
        """The row c + centre B."""
        pushed = self.b.pattern[np.array([x != 0 for x in self.centre], dtype=bool)].any(axis=0)
        return Matrix(self.drift.values + Ball.around(self.centre)[None] @ self.b.values, self.drift.pattern | pushed)


def _ends(entry: Variable) -> tuple[fmpq | None, fmpq | None]:
    return None if entry.low is None else rational(entry.low), None if entry.high is None else rational(entry.high)


def _is(form: Affine, name: str) -> bool:
    return form.keys() == {name} and isinstance(form[name], fmpq) and bool(form[name] == 1)


def spread_by(links: Mask, seeds: Mask) -> Mask:
    """The seeds, and all that they lead to, where links[i, j] says that i leads to j."""
    found, fresh = seeds.copy(), seeds
    while fresh.any():
        fresh = links[fresh].any(axis=0) & ~found
        found |= fresh
    return found


_LATEST: list[LinearPlant] = []


def plant_of(model: Model) -> LinearPlant:
    """Reading a dense model takes as long as checking it, so the latest is kept. A `Model` never changes."""
    for plant in _LATEST:
        if plant.model is model:
            return plant
    _LATEST[:] = [plant := LinearPlant(model)]
    return plant


def is_linear(model: Model) -> bool:
    """Whether the dynamics and the outputs are affine."""
    try:
        plant_of(model)
    except (Rejected, ArithmeticError):
        return False
    return True
