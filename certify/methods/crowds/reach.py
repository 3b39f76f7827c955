"""Boxes that hold the runs, and the proof that the secret set is never entered."""

from __future__ import annotations

from collections.abc import Sequence

from certify.checker.crowds.argument import SecretAtStart
from certify.checker.exact.formulas import Atom
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.proving.boxes import highest
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from certify.sets.pieces import Piece, flattened, pieces
from certify.sets.propagation import Bounds, Flow, sides, upper_bounds
from opacity_model.conditions import And, Condition, complement

_MAX_STAGES = 32  # Boxes that have not settled outside the secret set by then seldom do.
_BISECTIONS = 6  # For a step of a curved model, on which a plain bound may be too wide.


class Reach:
    def __init__(self, system: PolynomialModel) -> None:
        self.system, model = system, system.model
        self._outside = system.holds(complement(model.secret), system.x)
        self.starts = self._pieces(And((model.state_set, model.initial)))
        self._first = self._box(self.starts)
        self._ever: Bounds | None = None

    @property
    def _flow(self) -> Flow:
        """A new one for each use, since an attempt may pause while it has facts assumed."""
        system = self.system
        know = Knowledge(system.lifting, system.in_x(system.x), system.in_u(system.u))
        return Flow(system, know, sides(list(system.x.values())), system.following)

    def _pieces(self, starts: Condition) -> list[Piece]:
        lifting = self.system.lifting
        return pieces(lifting, flattened(lifting, self.system.holds(starts, self.system.x)))

    def _box(self, starts: Sequence[Piece]) -> Bounds:
        boxes = [upper_bounds(Knowledge(self.system.lifting, *piece), self._flow.forms, 2) for piece in starts]
        if not (possible := [box for box in boxes if box is not None]):
            raise NoProof("there is no such start")
        return self._flow.capped([highest(*column) for column in zip(*possible, strict=True)])

    def box(self) -> tuple[Atom, ...]:
        """It holds every run at every step."""
        self._ever = self._ever or self._flow.close(self._first)
        return self._flow.atoms(self._ever)

    def secret_start(self) -> bool:
        """Whether some start may be secret."""
        knowns = (Knowledge(self.system.lifting, *piece) for piece in self.starts)
        return not all(holds(know, self._outside, squares=True) for know in knowns)

    def never_entered(self) -> SecretAtStart:
        """The argument, without its inner certificate."""
        try:
            return SecretAtStart(self._stages(self._first), True, None)
        except NoProof:
            starts = self._pieces(self.system.model.decoy_starts)
            return SecretAtStart(self._stages(self._box(starts)), False, None)

    def _stages(self, bounds: Bounds) -> tuple[tuple[Atom, ...], ...]:
        """Boxes without a secret state for the steps after this box, of which the last holds the runs for ever."""
        flow, depth = self._flow, 0 if self.system.linear else _BISECTIONS

        def clear(box: Bounds) -> bool:
            with flow.know.assuming(*flow.atoms(box)):
                return holds(flow.know, self._outside)

        stages: list[tuple[Atom, ...]] = []
        while len(stages) != self.system.model.horizon:
            bounds = flow.capped(flow.step(bounds, depth))
            if not clear(bounds) or len(stages) == _MAX_STAGES:
                raise NoProof(f"a run may be secret at step {len(stages) + 1} or later")
            if (len(stages) + 1).bit_count() == 1:
                last = flow.close(bounds, clear)
                if clear(last) or (depth and clear(last := flow.widen(bounds, clear))):
                    return (*stages, flow.atoms(last))
            stages.append(flow.atoms(bounds))
        return tuple(stages)
