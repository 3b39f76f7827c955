"""A discrete-time control system with a secret."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from fractions import Fraction
from functools import cached_property

from opacity_model.conditions import EVERYWHERE, And, Compare, Condition, complement
from opacity_model.expressions import Const, Expr, Named, Var, same, variables, walk

SAMPLING_WORDS = re.compile(
    r"sampled with dt = (?P<dt>\S+) by "
    r"(zero-order hold|\w+ (Euler|fourth-order Runge-Kutta) steps?)(, its matrices .*)?"
)
"""What every release has said of a model that it sampled."""


@dataclass(frozen=True)
class Variable:
    """A state or an input with its closed range. `None` stands for no bound."""

    name: str
    low: Fraction | None
    high: Fraction | None
    irrational: tuple[Expr | None, Expr | None] = field(default=(None, None), repr=False)
    """The formula of an end such as pi. `low` or `high` then lies just outside it, and the model's set has the rest."""
    # Like `irrational`, these are a record of what the model's sets and dynamics say.
    whole: bool = field(default=False, repr=False)
    values: tuple[Fraction, ...] = field(default=(), repr=False)
    """If there are any, it takes no others."""
    change: Fraction | None = field(default=None, repr=False)
    """The most by which an input changes in a step."""


@dataclass(frozen=True)
class Time:
    """The name of the time, which starts at 0, and what a step adds to it."""

    name: str
    step: Fraction


@dataclass(frozen=True)
class Delay:
    """The state that is delay(formula, steps, first), and its next value, the `source`."""

    state: Variable
    source: Expr
    formula: Expr
    steps: int
    first: Expr


@dataclass(frozen=True)
class Continuous:
    """What a sampled model was made from."""

    rates: Mapping[str, Expr]
    dt: Fraction
    method: str
    substeps: int
    digital: tuple[str, ...] = ()
    """The states and definitions that are worked out at a sample, and held until the next."""


@dataclass(frozen=True)
class Model:
    """x+ = f(x, u), y = h(x), with x in X, u in U, starts in X0 and secret starts in Xs.

    `dynamics` follows the order of `states`. Names are identifiers, and no two states or inputs share one.
    """

    states: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    dynamics: tuple[Expr, ...]
    outputs: Mapping[str, Expr]
    secret: Condition
    initial: Condition = EVERYWHERE
    state_condition: Condition = EVERYWHERE
    input_condition: Condition = EVERYWHERE
    parameters: Mapping[str, Expr] = field(default_factory=dict)
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    delta: Fraction | None = None
    expect: str = "opaque"
    name: str = "model"
    sampling: str | None = None
    """For a model built from derivatives, how it was sampled, in words that a verdict can quote."""
    unused: tuple[str, ...] = field(default=(), compare=False)
    """Parameters and definitions that the model never uses. The trees cannot tell, since a range keeps no names."""
    opacity: str = "initial-state"
    """When the secret matters, in one of the spellings that `opacity_model.notions` reads."""
    horizon: int | None = None
    """Runs have at most this many steps, so states 0 to `horizon`."""
    public: tuple[str, ...] = ()
    """Inputs and states that the observer knows exactly: a decoy has the same values at every step."""
    norm: str = "euclidean"
    """How outputs are close: within delta in the `euclidean` norm, or `each` within delta on its own."""
    # The rest records what `opacity_model.rewriting` did, so that it can be undone. No verdict depends on it.
    precision: Mapping[str, Fraction] = field(default_factory=dict)
    """What each output has been divided by."""
    ranged: tuple[str, ...] = ()
    """The states that stand for constants known only by a range."""
    held: Mapping[str, str] = field(default_factory=dict)
    """The states that hold an input of the same step, each with the input that is its next value or its change."""
    notes: tuple[str, ...] = field(default=(), compare=False)
    """Likely slips that were seen on reading. Like `continuous`, they are not saved."""
    continuous: Continuous | None = field(default=None, compare=False)
    held_set: Condition = EVERYWHERE
    """U as it was written, if it has become a condition on the states in `held`."""
    every: Mapping[str, int] = field(default_factory=dict)
    """The period of each output that has one."""
    clocks: Mapping[int, str] = field(default_factory=dict)
    """For each period above 1, the state that counts down to the next report."""
    time: Time | None = None
    delays: tuple[Delay, ...] = ()

    def __eq__(self, other: object) -> bool:
        """As a dataclass compares, but with the definitions in one walk, since each may hold all the earlier ones."""
        if not isinstance(other, Model):
            return NotImplemented
        plain = [entry.name for entry in fields(self) if entry.compare and entry.name != "definitions"]
        return (
            all(getattr(self, name) == getattr(other, name) for name in plain)
            and self.definitions.keys() == other.definitions.keys()
            and same([*self.definitions.values()], [other.definitions[name] for name in self.definitions])
        )

    def __getstate__(self) -> dict[str, object]:
        """Pickle recurses, but not into what it has met. So it meets a sampled model's stages from the bottom up."""
        stages = [node for node in walk(self.dynamics if self.sampling else ()) if isinstance(node, Named)]
        return {"_stages": stages} | vars(self)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.inputs)

    @cached_property
    def memory(self) -> Mapping[str, Expr]:
        """The states that stand for the time, the clocks and the delays, each with its value at the start."""
        counters = [*([self.time.name] if self.time else []), *self.clocks.values()]
        return dict.fromkeys(counters, Const(Fraction(0))) | {delay.state.name: delay.first for delay in self.delays}

    @cached_property
    def causes(self) -> Mapping[str, frozenset[str]]:
        """For each state, the states and inputs that its next value mentions."""
        return dict(zip(self.state_names, variables(self.dynamics), strict=True))

    @cached_property
    def state_set(self) -> Condition:
        """X."""
        return And((within_ranges(self.states), self.state_condition))

    @cached_property
    def input_set(self) -> Condition:
        """U."""
        return And((within_ranges(self.inputs), self.input_condition))

    @cached_property
    def secret_starts(self) -> Condition:
        """X and X0 and Xs."""
        return And((self.state_set, self.initial, self.secret))

    @cached_property
    def decoy_starts(self) -> Condition:
        """X and X0 and not Xs."""
        return And((self.state_set, self.initial, complement(self.secret)))


def within_ranges(entries: tuple[Variable, ...]) -> Condition:
    return And(
        tuple(
            Compare(Var(entry.name), op, Const(bound))
            for entry in entries
            for op, bound in ((">=", entry.low), ("<=", entry.high))
            if bound is not None
        )
    )


def closure(links: Mapping[str, Iterable[str]], names: Iterable[str]) -> set[str]:
    """The names, and all that a chain of links leads to from them."""
    found, waiting = set(), [*names]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += links.get(name, ())
    return found
