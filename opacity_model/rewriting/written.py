"""A model in its author's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from opacity_model.conditions import Condition
from opacity_model.expressions import Expr
from opacity_model.model import Delay, Time, Variable


@dataclass(frozen=True)
class Written:
    """The parts of a model that rewriting changes."""

    states: tuple[Variable, ...]
    ranged: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    dynamics: Mapping[str, Expr]
    outputs: Mapping[str, Expr]
    precision: Mapping[str, Fraction]
    every: Mapping[str, int]
    time: Time | None
    delays: tuple[Delay, ...]
    public: tuple[str, ...]
    secret: Condition
    initial: Condition
    state_condition: Condition
    input_condition: Condition

    @property
    def sets(self) -> dict[str, Condition]:
        """The conditions under their keys in [sets]."""
        conditions = self.state_condition, self.input_condition, self.initial, self.secret
        return dict(zip(("state", "input", "initial", "secret"), conditions, strict=True))


def fresh(name: str, taken: set[str]) -> str:
    """The name, with as many underscores after it as make it new. It is then taken too."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
