"""One decoy under one policy, followed by boxes on x, x' and the error x' - x."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from flint import fmpq

from certify.checker.crowds.argument import MARKED, Child, CrowdMode, Step
from certify.checker.exact.formulas import AllOf, Formula
from certify.checker.exact.system import pair
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.proving.knowledge import Knowledge
from certify.sets.propagation import Bounds, Flow, sides
from certify.strategies.plans import Values
from opacity_model.conditions import complement
from opacity_model.trusted.polynomials import Poly

MAX_STATES = 8  # Each box has six bounds for each state, and a crowd has many boxes.


class Follower:
    def __init__(self, system: PolynomialModel, inputs: dict[str, Poly], delta: fmpq) -> None:
        self.system, self.inputs = system, inputs
        x, x_hat = system.x, system.x_hat
        know = Knowledge(system.lifting, system.in_x(x), system.in_x(x_hat), system.in_u(system.u))
        decoy = system.step(x_hat, inputs)
        forms = sides([*(x_hat[name] - x[name] for name in x), *x.values(), *x_hat.values()])
        self.flow = Flow(system, know, forms, pair(system.following, decoy))
        self._close = system.close(x, x_hat, delta, sides=False)
        self._stays = AllOf((system.in_u(inputs), system.in_x(decoy)))
        self._outside = system.holds(complement(system.model.secret), x_hat)

    def box(self, pieces: Iterable[Sequence[Formula]], state: Values, decoy: Values) -> Bounds:
        """Around a pair that is given as polynomials, in variables that lie in one of the pieces."""
        if (found := self.flow.around(pieces, pair(state, decoy), 1)) is None:
            raise NoProof("no run gets there")
        return found

    def close(self, bounds: Bounds) -> bool:
        return self.flow.implies(bounds, self._close)

    def outside(self, bounds: Bounds, *known: Formula) -> bool:
        return self.flow.implies(bounds, self._outside, *known)

    def _goes_on(self, bounds: Bounds) -> bool:
        return self.flow.implies(bounds, self._stays, self.system.in_x(self.system.following))

    def step(self, bounds: Bounds) -> Bounds:
        """The next box, in which the decoy is still close."""
        if not self._goes_on(bounds):
            raise NoProof("the boxes let a decoy leave X or U")
        if not self.close(following := self.flow.capped(self.flow.step(bounds))):
            raise NoProof("the boxes allow a gap above delta")
        return following

    def modes(self, bounds: Bounds, steps: int | None, first: int, kind: str = MARKED) -> list[CrowdMode]:
        """Modes, numbered from `first`, that carry the decoy on for this many steps, or for ever."""
        good = self._close if kind == MARKED else AllOf((self._close, self._outside))
        boxes, kept = self.flow.staged(bounds, steps, good, self._goes_on)
        modes, last = [], len(boxes) - 1
        for stage, box in enumerate(boxes):
            lasts = None if steps is None or (kept and stage == last) else steps - stage
            step = None if lasts == 0 else Step(first + min(stage + 1, last), (Child(0, self.inputs),))
            modes.append(CrowdMode(kind, lasts, (), (self.flow.atoms(box),), step))
        return modes
