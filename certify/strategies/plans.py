"""What passes between the parts of an opacity proof."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from flint import fmpq

from certify.checker.certificate import Branch, Mode
from certify.failures import NoProof
from certify.polynomials.numeric import decimal, real
from opacity_model.trusted.polynomials import Poly

Values = dict[str, Poly]
_LEAST_GAIN = fmpq(9995, 10000)  # A proof is of use if it lowers the best delta so far by this much.


@dataclass(frozen=True, eq=False)
class Policy:
    """The decoy's input, as a function of x, x' and u."""

    words: str
    values: Branch[Values] | Values
    ratios: Mapping[str, fmpq] = field(default_factory=dict)
    """For some states, the r for which x' - r x is expected to vary least. For the others it is 1."""

    @property
    def has_cases(self) -> bool:
        return isinstance(self.values, Branch)


@dataclass(frozen=True, eq=False)
class SimulatedStrategy:
    """A start map and a policy, with what they did in simulation."""

    start: Values
    policy: Policy
    gap: float
    """The largest distance between the outputs, or infinity if the decoy left X or U."""
    errors: Mapping[str, float]
    """The largest |x' - x| in each state."""


@dataclass(frozen=True)
class Target:
    """A proof is wanted at `goal`. Failing that, one at any delta below `limit` is still of use."""

    goal: fmpq
    limit: fmpq | None

    @property
    def fixed(self) -> bool:
        """Whether only a proof at the goal itself is of use."""
        return bool(self.limit == self.goal)

    def below(self, proved: fmpq | None) -> Target:
        """What is still of use, once there is a proof at some delta."""
        return self if proved is None or self.fixed else Target(self.goal, proved * _LEAST_GAIN)

    def admits(self, squared_gap: fmpq | None) -> bool:
        return squared_gap is not None and (self.limit is None or bool(squared_gap <= self.limit**2))

    def met(self, squared_gap: fmpq) -> bool:
        return bool(squared_gap <= self.goal**2)

    def delta(self, squared_gap: fmpq) -> fmpq:
        """The short delta to claim for a gap. Raises `NoProof` unless `admits` accepts it."""
        if not self.admits(squared_gap):
            raise NoProof(f"the best that was found has a gap of {math.sqrt(real(squared_gap)):.6g}")
        if self.fixed:
            return self.goal
        root = math.sqrt(real(squared_gap))
        options = (
            decimal(root, 7),
            decimal(root * (1 + 1e-9), 7, math.ceil),
            decimal(root * 1.001 + 1e-300, 7, math.ceil),
        )
        delta = next(option for option in options if option**2 >= squared_gap)
        return delta if self.limit is None else min(delta, self.limit)


@dataclass(frozen=True)
class Template:
    """The kind of polynomial barrier B to seek: its degree, and how many come before the one that is kept."""

    degree: int = 2
    stages: int = 0
    with_states: bool = False
    """Whether B may depend on x as well as on the error."""


@dataclass(frozen=True)
class PieceArgument:
    """An argument for the secret starts of one piece. Its start map enters mode 0."""

    start: Values
    modes: tuple[Mode, ...]
    delta: fmpq
    words: str
