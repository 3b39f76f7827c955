"""The simulator of a secret run and its decoy under a policy, on the tape. Arrays are [variable, lane]."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from certify.checker.bounds.slopes import ONE, minus
from certify.checker.certificate import hat
from certify.polynomials.numeric import Array
from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Power, Var
from opacity_model.floating.tape import Builder
from opacity_model.model import Model
from opacity_model.trees import substitute


class PairStep:
    """One step of both runs, as expressions in x, x' and u. An input that `policy` leaves out is copied.

    `states` must hold every state that can affect one of them, an output or X.
    """

    def __init__(self, model: Model, states: Sequence[str], policy: Mapping[str, Expr]) -> None:
        self.model, outputs = model, list(model.outputs.values())
        dynamics = dict(zip(model.state_names, model.dynamics, strict=True))
        self.decoy_now: dict[str, Expr] = {name: Var(hat(name)) for name in states}
        self.secret_next = {name: dynamics[name] for name in states}
        moved = substitute(list(self.secret_next.values()), {**self.decoy_now, **policy})
        self.decoy_next = dict(zip(states, moved, strict=True))
        self.gap = distance(model, [*map(minus, substitute(outputs, self.decoy_now), outputs)])
        (self.taken,) = substitute([depth(model.state_set)], self.secret_next)
        """At least 0 if the secret run takes the step, which it does not if that leads out of X."""


@dataclass(frozen=True)
class PairEnds:
    secret: Array
    decoy: Array
    alive: NDArray[np.bool_]
    """The lanes whose secret run has not ended. In the others the two states mean nothing."""
    worst: Array
    """The largest value of each cost while the secret run lasted, and at least 0. NaN if that was undefined."""


class PairSimulator:
    """Watches `costs`, which are expressions in x, x', u and the `gains`: unknowns of the policy, set for each lane.

    A run ends where it would leave X, or where `goes_on` is below 0.
    """

    def __init__(self, step: PairStep, costs: Sequence[Expr], goes_on: Expr = ONE, gains: Sequence[str] = ()) -> None:
        alive, worst = Var("@alive"), [Var(f"@worst {k}") for k in range(len(costs))]
        carried = [
            *step.secret_next.values(),
            *step.decoy_next.values(),
            # Once below 0 it stays so, whatever overflows.
            Apply("if", (alive, Apply("min", (step.taken, goes_on)), alive)),
            *(Apply("if", (alive, Apply("max", (old, new)), old)) for old, new in zip(worst, costs, strict=True)),
        ]
        names = [*step.secret_next, *map(hat, step.secret_next), alive.name, *(one.name for one in worst)]
        names += [*step.model.input_names, *gains]
        builder = Builder()
        arguments = builder.fresh(len(names))
        self._tape = builder.tape(arguments, builder.expressions(carried, dict(zip(names, arguments, strict=True))), [])
        self._costs = len(costs)

    def run(self, secret: Array, decoy: Array, signals: Array, gains: Array | None = None) -> PairEnds:
        """`signals` is [step, input, lane]. The costs are taken before each of its steps."""
        size, lanes = secret.shape
        first = np.vstack([secret, decoy, np.ones(lanes), np.zeros((self._costs, lanes))])
        extra = np.empty((0, lanes)) if gains is None else gains
        last = self._tape.scan(first, len(signals), signals, extra[None])[1]
        return PairEnds(last[:size], last[size : 2 * size], last[2 * size] >= 0, last[2 * size + 1 :])


def distance(model: Model, gaps: Sequence[Expr]) -> Expr:
    """In the model's norm."""
    if model.norm == "each" or len(gaps) == 1:
        return extreme("max", [Apply("abs", (gap,)) for gap in gaps])
    return Apply("sqrt", (Apply("add", tuple(Power(gap, 2) for gap in gaps)),))


def extreme(op: str, parts: Sequence[Expr]) -> Expr:
    """`min` or `max`. With no parts it is positive for `min` and negative for `max`, as suits `depth`."""
    if not parts:
        return ONE if op == "min" else Const(Fraction(-1))
    return Apply(op, tuple(parts)) if len(parts) > 1 else parts[0]


def depth(condition: Condition) -> Expr:
    """At least 0 where the closure of the condition holds."""
    if not isinstance(condition, Compare):
        return extreme("min" if isinstance(condition, And) else "max", [*map(depth, condition.parts)])
    lead = minus(condition.left, condition.right)
    if condition.op == "==":
        return Apply("neg", (Apply("abs", (lead,)),))
    return Apply("neg", (lead,)) if "<" in condition.op else lead
