"""Boxes that hold every run, and the proof that no run is secret after its start."""

from __future__ import annotations

from certify.anytime.sides import flattened
from certify.budget import Budget, NoProof
from certify.checker.formulas import Atom
from certify.pieces import pieces
from certify.polynomial_model import PolynomialModel
from certify.propagation import Bounds, Case, Flow, sides, upper_bounds
from certify.proving.boxes import highest
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from opacity_model.conditions import And, complement

_MAX_STAGES = 32  # Boxes that have not settled outside the secret set by then seldom do.


class Reach:
    def __init__(self, system: PolynomialModel, budget: Budget) -> None:
        self.system, model = system, system.model
        self._know = Knowledge(system.lifting, system.in_x(system.x), system.in_u(system.u))
        self.flow = Flow(system, self._know, sides(list(system.x.values())), [Case((), system.following)])
        starts = flattened(system.lifting, system.holds(And((model.state_set, model.initial)), system.x))
        self.starts = pieces(system.lifting, starts, budget)
        boxes = [upper_bounds(Knowledge(system.lifting, *piece), self.flow.forms, 2, budget) for piece in self.starts]
        if not (possible := [box for box in boxes if box is not None]):
            raise NoProof("the model has no initial state")
        self.first = self.flow.capped([highest(*column) for column in zip(*possible, strict=True)])
        self.ever = self.flow.close(self.first, budget)
        self.atoms = self.flow.atoms(self.ever)
        """A box that holds every run at every step."""

    def secret_start(self, budget: Budget) -> bool:
        """Whether some start may be secret."""
        outside = self.system.holds(complement(self.system.model.secret), self.system.x)
        knowns = (Knowledge(self.system.lifting, *piece) for piece in self.starts)
        return not all(holds(know, outside, budget, squares=True) for know in knowns)

    def after_start(self, budget: Budget) -> tuple[tuple[Atom, ...], ...]:
        """Boxes without a secret state for steps 1, 2 and so on, of which the last holds the runs for ever."""
        outside = self.system.holds(complement(self.system.model.secret), self.system.x)

        def clear(bounds: Bounds) -> bool:
            with self._know.assuming(*self.flow.atoms(bounds)):
                return holds(self._know, outside, budget)

        stages: list[tuple[Atom, ...]] = []
        bounds, horizon = self.first, self.system.model.horizon
        while len(stages) != horizon:
            bounds = self.flow.capped(self.flow.step(bounds, budget))
            if not clear(bounds) or len(stages) == _MAX_STAGES:
                raise NoProof(f"a run may be secret at step {len(stages) + 1} or later")
            if (len(stages) + 1).bit_count() == 1 and clear(last := self.flow.close(bounds, budget)):
                return (*stages, self.flow.atoms(last))
            stages.append(self.flow.atoms(bounds))
        return tuple(stages)
