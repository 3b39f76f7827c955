"""One decoy under one policy, followed by boxes on x, x' and the error x' - x."""

from __future__ import annotations

from collections.abc import Sequence

from flint import fmpq

from certify.checker.crowds.argument import MARKED, Child, CrowdMode, Step
from certify.checker.exact.formulas import AllOf, Atom, Formula
from certify.checker.exact.system import pair
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.proving.boxes import highest
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from certify.sets.propagation import Bounds, Flow, sides, upper_bounds
from opacity_model.conditions import complement
from opacity_model.trusted.polynomials import Poly

MAX_STATES = 8  # Each box has six bounds for each state, and a crowd has many boxes.
_MAX_STAGES = 64


class Follower:
    def __init__(self, system: PolynomialModel, inputs: dict[str, Poly], delta: fmpq) -> None:
        self.system, self.inputs = system, inputs
        x, x_hat = system.x, system.x_hat
        self._know = Knowledge(system.lifting, system.in_x(x), system.in_x(x_hat), system.in_u(system.u))
        decoy = system.step(x_hat, inputs)
        forms = sides([*(x_hat[name] - x[name] for name in x), *x.values(), *x_hat.values()])
        self.flow = Flow(system, self._know, forms, pair(system.following, decoy))
        self._close = system.close(x, x_hat, delta, sides=False)
        self._stays = AllOf((system.in_u(inputs), system.in_x(decoy)))
        self._outside = system.holds(complement(system.model.secret), x_hat)

    def box(self, known: Sequence[Formula], state: dict[str, Poly], decoy: dict[str, Poly]) -> Bounds | None:
        """Of a pair that is given as polynomials. None if what is known of their variables cannot hold."""
        images = [form.substitute(pair(state, decoy)) for form in self.flow.forms]
        found = upper_bounds(Knowledge(self.system.lifting, *known), images, 1)
        return found and self.flow.capped(found)

    def atoms(self, bounds: Bounds) -> tuple[Atom, ...]:
        return self.flow.atoms(bounds)

    def _holds(self, bounds: Bounds, goal: Formula, *known: Formula) -> bool:
        with self._know.assuming(*self.atoms(bounds), *known):
            return holds(self._know, goal)

    def close(self, bounds: Bounds) -> bool:
        return self._holds(bounds, self._close)

    def outside(self, bounds: Bounds, *known: Formula) -> bool:
        return self._holds(bounds, self._outside, *known)

    def _goes_on(self, bounds: Bounds) -> bool:
        return self._holds(bounds, self._stays, self.system.in_x(self.system.following))

    def step(self, bounds: Bounds) -> Bounds:
        """The next box, in which the decoy is still close."""
        if not self._goes_on(bounds):
            raise NoProof("the boxes let a decoy leave X or U")
        if not self.close(following := self.flow.capped(self.flow.step(bounds))):
            raise NoProof("the boxes allow a gap above delta")
        return following

    def modes(self, bounds: Bounds, steps: int | None, first: int, kind: str = MARKED) -> list[CrowdMode]:
        """Modes, numbered from `first`, that carry the decoy on for this many steps, or for ever."""

        def good(box: Bounds) -> bool:
            return self.close(box) and (kind == MARKED or self.outside(box))

        def mode(box: Bounds, lasts: int | None, following: int) -> CrowdMode:
            step = None if lasts == 0 else Step(first + following, (Child(0, self.inputs),))
            return CrowdMode(kind, lasts, (), (self.atoms(box),), step)

        modes: list[CrowdMode] = []
        for stage in range(_MAX_STAGES + 1):
            if not good(bounds):
                raise NoProof("the boxes let a decoy stray, or become secret")
            if stage == steps:
                return [*modes, mode(bounds, 0, stage)]
            if stage.bit_count() <= 1 and good(last := self.flow.close(bounds)) and self._goes_on(last):
                return [*modes, mode(last, None, stage)]
            modes.append(mode(bounds, None if steps is None else steps - stage, stage + 1))
            bounds = self.step(bounds)
        raise NoProof(f"no box that steps keep was found within {_MAX_STAGES} stages")


def hull(boxes: Sequence[Bounds | None]) -> Bounds:
    if not (possible := [box for box in boxes if box is not None]):
        raise NoProof("no run gets there")
    return [highest(*column) for column in zip(*possible, strict=True)]
