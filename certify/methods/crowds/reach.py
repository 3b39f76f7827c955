"""Boxes that hold the runs, and the proof that the secret set is never entered."""

from __future__ import annotations

from collections.abc import Sequence

from certify.checker.crowds.argument import SecretAtStart
from certify.checker.exact.formulas import Atom
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from certify.sets.pieces import Piece, flattened, pieces
from certify.sets.propagation import reachable, state_flow
from opacity_model.conditions import And, Condition, complement

_BISECTIONS = 6  # For a step of a curved model, on which a plain bound may be too wide.


class Reach:
    def __init__(self, system: PolynomialModel) -> None:
        self.system, model = system, system.model
        self._outside = system.holds(complement(model.secret), system.x)
        self.starts = self._pieces(And((model.state_set, model.initial)))
        self._ever: tuple[Atom, ...] | None = None

    def _pieces(self, starts: Condition) -> list[Piece]:
        lifting = self.system.lifting
        return pieces(lifting, flattened(lifting, self.system.holds(starts, self.system.x)))

    def box(self) -> tuple[Atom, ...]:
        """It holds every run at every step."""
        if self._ever is None:
            self._ever = reachable(self.system, self.starts)
        return self._ever

    def secret_start(self) -> bool:
        """Whether some start may be secret."""
        knowns = (Knowledge(self.system.lifting, *piece) for piece in self.starts)
        return not all(holds(know, self._outside, squares=True) for know in knowns)

    def never_entered(self) -> SecretAtStart:
        """The argument, without its inner certificate."""
        try:
            return SecretAtStart(self._stages(self.starts), True, None)
        except NoProof:
            return SecretAtStart(self._stages(self._pieces(self.system.model.decoy_starts)), False, None)

    def _stages(self, starts: Sequence[Piece]) -> tuple[tuple[Atom, ...], ...]:
        """Boxes without a secret state for the steps after the start, of which the last holds the runs for ever."""
        flow, depth = state_flow(self.system), 0 if self.system.linear else _BISECTIONS
        if (first := flow.around(starts, {})) is None:
            raise NoProof("there is no such start")
        if (horizon := self.system.model.horizon) == 0:
            return ()
        second, steps = flow.capped(flow.step(first, depth)), None if horizon is None else horizon - 1
        return tuple(map(flow.atoms, flow.staged(second, steps, self._outside, depth=depth)[0]))
