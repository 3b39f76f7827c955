"""What the methods keep for one model from turn to turn, and what each learns for the others.

Each prover is made when it is first needed, and imported only then: most checks spend more time on imports than
on their proof.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from flint import fmpq

from certify.checker import Certificate, Unreadable, loads
from certify.checker.certificate import Opacity
from certify.checker.matrices.plant import is_linear
from certify.failures import NoProof
from certify.methods.rounding import WithoutRounding
from certify.polynomials.expansion import Expansion
from certify.polynomials.model import PolynomialModel
from certify.scheduler import Scheduler
from opacert.deciding.searching import Searching
from opacert.results import Options
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

if TYPE_CHECKING:
    from certify.methods.bounds.prover import BoxProver
    from certify.methods.crowds.prover import CrowdProver, Reduction
    from certify.methods.exact.opacity.cover import Cover
    from certify.methods.matrices.prover import LinearProver
    from certify.methods.tubes.prover import TubeProver

Suggestion = tuple[Certificate, str]
"""A certificate, and how it works in words."""


@dataclass(eq=False)
class Provers:
    model: Model
    options: Options
    scheduler: Scheduler
    round: int = 0
    least_opaque: fmpq | None = None
    """The least delta at which the model is proved opaque so far."""
    _cover: Cover | None = None

    def __post_init__(self) -> None:
        self.expansion = Expansion(self.model)
        self.searching = Searching(self.model, self.options, self.scheduler)

    @property
    def is_initial_state(self) -> bool:
        return self.model.opacity == INITIAL_STATE

    @property
    def polynomials(self) -> PolynomialModel:
        """The model multiplied out. Raises `NoProof` if that takes more work than this round is worth."""
        return self.expansion.within(self.round)

    @cached_property
    def is_linear(self) -> bool:
        return self.is_initial_state and is_linear(self.model)

    @cached_property
    def matrices(self) -> LinearProver:
        from certify.methods.matrices.prover import LinearProver

        if not self.is_linear:
            raise NoProof("the model is not linear" if self.is_initial_state else "it is for initial-state opacity")
        return LinearProver(self.model)

    @cached_property
    def bounds(self) -> BoxProver:
        from certify.methods.bounds.prover import BoxProver

        return BoxProver(self.model, self.scheduler)

    @cached_property
    def tubes(self) -> TubeProver:
        from certify.methods.tubes.prover import TubeProver

        return TubeProver(self.model, self.scheduler, self.searching.hardest_runs)

    @cached_property
    def crowds(self) -> CrowdProver:
        from certify.methods.crowds.prover import CrowdProver

        return CrowdProver(self.expansion, self.scheduler)

    def cover(self) -> Cover:
        """The exact prover of opacity, with the latest that the search has found."""
        from certify.methods.exact.opacity.attempts import Restrictions
        from certify.methods.exact.opacity.cover import Cover

        if self._cover is None:
            self._cover = Cover(self.polynomials, Restrictions(self.options.form, self.options.degree), self.scheduler)
            arguments = (old.argument for old in self.options.earlier)
            self._cover.hints.earlier = [argument for argument in arguments if isinstance(argument, Opacity)]
        if (found := self.searching.found) is not None:
            self._cover.hints.pairs, self._cover.hints.witnesses = found.pairs, self.searching.hardest_runs
        return self._cover

    def pass_on_counterexamples(self) -> None:
        """A point that broke an exact proof of opacity may start a leak."""
        names = self.model.state_names
        while self._cover is not None and self._cover.suspects:
            point = self._cover.suspects.pop()
            if all(name in point for name in names):
                self.searching.search.add_secret(Run(tuple(fraction(point[name]) for name in names)))

    @cached_property
    def reduced(self) -> list[tuple[Reduction, Provers]]:
        """For a secret at any time, models whose initial-state opacity would do, each with its own provers."""
        if self.is_initial_state:
            return []
        return [(reduction, self._for(reduction)) for reduction in self.crowds.reductions()]

    @cached_property
    def unrounded(self) -> list[tuple[WithoutRounding, Provers]]:
        """Likewise the model without the rounding in its outputs, if they have any."""
        reduction = WithoutRounding(self.model)
        return [(reduction, self._for(reduction))] if reduction.sensor.rounds else []

    def _for(self, reduction: Reduction | WithoutRounding) -> Provers:
        earlier = []
        for old in self.options.earlier:
            if type(old.argument) is type(reduction.argument) and (inner := getattr(old.argument, "inner", None)):
                with suppress(Unreadable):
                    earlier.append(loads(inner))
        options = replace(self.options, witness=None, exposed=(), earlier=tuple(earlier))
        return Provers(reduction.model, options, self.scheduler)
