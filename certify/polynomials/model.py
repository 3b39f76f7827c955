"""What every prover wants to know of a model: its polynomials, the size of each variable, and who affects whom."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from certify.checker.exact.bernstein import Span
from certify.checker.exact.formulas import direction
from certify.checker.exact.system import System, Values
from certify.polynomials.numeric import (
    Array,
    atoms_of,
    balance,
    base_variables,
    calls_in,
    is_affine,
    is_jump,
    midpoint,
    real,
)
from certify.proving.knowledge import Knowledge
from opacity_model.conditions import And
from opacity_model.floating.cells import cells
from opacity_model.floating.evaluation import Evaluator, jacobian
from opacity_model.model import Model
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

# A range that is this large, and this many times the size of every start, was written for "no bound".
_LARGE, _FAR = 1e5, 1e3


class PolynomialModel(System):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.states, self.inputs = list(model.state_names), list(model.input_names)
        self.following = self.step(self.x, self.u)
        self.outputs = self.output(self.x)
        self.gaps = [b - a for a, b in zip(self.outputs, self.output(self.x_hat), strict=True)]
        self._ranges = Knowledge(self.lifting, self.in_x(self.x), self.in_u(self.u))

    def range(self, name: str) -> Span:
        return self._ranges.box(name)

    def base(self, *polys: Poly) -> set[str]:
        return base_variables(self.lifting, polys)

    @cached_property
    def linear(self) -> bool:
        polys = [*self.following.values(), *self.outputs]
        return all(is_affine(self.lifting, poly) for poly in polys)

    @cached_property
    def units(self) -> dict[str, float]:
        """Half the range of each state and input. Without a true range, a size that suits the equations."""
        spans = {name: self.range(name) for name in self.states + self.inputs}
        units = {name: real(b - a) / 2 for name, (a, b) in spans.items() if a is not None and b is not None and a < b}
        starts = self._sizes_of_starts([name for name in self.states if units.get(name, 0) >= _LARGE])
        units |= {name: size for name, size in starts.items() if 0 < _FAR * size < units[name]}
        # A state that starts at 0 has no size of its own, so the others' sizes judge its range.
        doubtful = [name for name, size in starts.items() if size == 0]
        if loose := [name for name in spans if name not in units or name in doubtful]:
            polys = [poly + Poly.var(name) * 2 for name, poly in self.following.items()]
            secret = atoms_of(self.holds(self.model.secret_starts, self.x))
            polys += [atom.poly for atom in secret if not self._is_far(atom.poly, units, doubtful)]
            balanced = balance(polys, units, loose)
            units |= {name: size for name, size in balanced.items() if _FAR * size < units.get(name, math.inf)}
        return units

    def _sizes_of_starts(self, names: Sequence[str]) -> dict[str, float]:
        """The largest size of each of these states at a start, where plain bounds limit it."""
        starts = cells(And((self.model.state_set, self.model.initial))) if names else []
        ends = {name: [side.get(name) for cell in starts for side in (cell.low, cell.high)] for name in names}
        return {
            name: max(real(rational(abs(end[0]))) for end in found if end)
            for name, found in ends.items()
            if found and all(found)
        }

    @staticmethod
    def _is_far(bound: Poly, units: Mapping[str, float], doubtful: Sequence[str]) -> bool:
        """Whether a bound is the end of a range that tells nothing of size."""
        names = bound.variables
        if len(names) != 1 or bound.degree != 1:
            return False
        size = abs(real(bound.constant))
        return min(names) in doubtful or size >= max(_LARGE, _FAR * units.get(min(names), math.inf))

    def unit_array(self, names: Iterable[str]) -> Array:
        return np.array([self.units[name] for name in names])

    def distances(self, names: Iterable[str]) -> dict[str, int]:
        """The states that can affect the named ones, with the number of steps that it takes them."""
        found = dict.fromkeys((name for name in names if name in self.following), 0)
        queue = list(found)
        for name in queue:
            for source in sorted(self.base(self.following[name])):
                if source in self.following and source not in found:
                    found[source] = found[name] + 1
                    queue.append(source)
        return found

    @cached_property
    def totals(self) -> list[Poly]:
        """Weighted sums of states in whose step a curved term cancels, as a flow between two tanks does."""
        totals: dict[str, Poly] = {}
        for name in self.states:
            total = self.x[name]
            while True:
                terms = total.substitute(self.following).terms
                curved = [m for m in terms if len(m) > 1 or not self.lifting.calls.keys().isdisjoint(m)]
                others = [other for other in self.states if other not in total.variables]
                shared = [(other, m) for other in others for m in curved if m in self.following[other].terms]
                if not shared:
                    break
                other, m = shared[0]
                total -= self.x[other] * (terms[m] / self.following[other].terms[m])
                totals.setdefault(direction(total)[0], total)
        return list(totals.values())

    @cached_property
    def dynamics(self) -> Evaluator:
        """f, on points that list the states and then the inputs."""
        return Evaluator(self.model.dynamics, self.states + self.inputs)

    @cached_property
    def observe(self) -> Evaluator:
        return Evaluator(list(self.model.outputs.values()), self.states)

    @cached_property
    def squared_gaps(self) -> list[Poly]:
        """Two states are close if each of these is at most delta^2."""
        squares = [gap * gap for gap in self.gaps]
        return squares if self.model.norm == "each" else [Poly.sum(squares)]

    def tests_of(self, jump: str) -> list[Poly]:
        """A call jumps where one of these reaches 0. A floor with many levels has none."""
        call = self.lifting.calls[jump]
        levels = self._ranges.levels(jump)[1:] if call.function == "floor" else [0]
        return [call.argument - level for level in levels]

    @cached_property
    def level_edges(self) -> list[Poly]:
        """The planes at which a floor in the outputs jumps."""
        floors = [name for name in calls_in(self.lifting, self.outputs) if name.startswith("floor#")]
        return [test for name in floors for test in self.tests_of(name) if is_affine(self.lifting, test)]

    def jump_tests(self, state: Values) -> list[Poly]:
        """The tests of the model's jumps that are polynomials in the state alone, at a state."""
        calls = calls_in(self.lifting, [*self.following.values(), *self.outputs])
        tests = [test for name in calls if is_jump(name) for test in self.tests_of(name)]
        return [test.substitute(state) for test in tests if test.variables <= self.x.keys()]

    @cached_property
    def input_centre(self) -> Array:
        return np.array([real(midpoint(self.range(name))) for name in self.inputs])

    def linearised(self, state: Array) -> tuple[Array, Array, Array]:
        """A, B and C at a state, under the middle input. Entries that are not finite become 0."""
        units = self.unit_array(self.states + self.inputs)
        point = np.concatenate([state, self.input_centre])
        if any(call.function == "floor" for call in self.lifting.calls.values()):  # Differences see only one level.
            both, seen = self.dynamics.slopes(point[:, None])[0], self.observe.slopes(state[:, None])[0]
        else:
            both, seen = jacobian(self.dynamics, point, units), jacobian(self.observe, state, units[: len(state)])
        both, seen = (np.nan_to_num(matrix, posinf=0, neginf=0) for matrix in (both, seen))
        return both[:, : len(state)], both[:, len(state) :], seen
