"""States that count and remember: the time, a clock for each period of [every], and each step of a delay.

Each has one value at the start, follows from the run so far, and never leaves its range. So runs match one for one, no
run ends sooner, and a decoy has the same time and clocks as the run that it follows.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

from opacity_model.expressions import Apply, Const, Expr, Var, children
from opacity_model.model import Variable
from opacity_model.rewriting.written import Written, fresh

_ZERO = Const(Fraction(0))


class Memory(NamedTuple):
    state: Variable
    first: Expr
    following: Expr


def clocks_for(every: Mapping[str, int], taken: set[str]) -> dict[int, str]:
    """For each period, a name for the number of steps until the next report."""
    return {period: fresh(f"clock_{period}", taken) for period in sorted(set(every.values()) - {1})}


def memories(written: Written, clocks: Mapping[int, str]) -> Iterator[Memory]:
    if time := written.time:
        yield Memory(Variable(time.name, Fraction(0), None), _ZERO, _plus(time.name, time.step))
    for period, name in clocks.items():
        # The range has a step to spare at each end, so that no bound on the clock need be exact.
        state = Variable(name, Fraction(-1), Fraction(period))
        yield Memory(state, _ZERO, _at_a_report(name, Const(Fraction(period - 1)), _plus(name, Fraction(-1))))
    for delay in written.delays:
        yield Memory(delay.state, delay.first, delay.source)


def reported(output: Expr, clock: str | None) -> Expr:
    """Between reports an output is 0 in every run, and so adds nothing to the distance between two."""
    return output if clock is None else _at_a_report(clock, output, _ZERO)


def unreported(output: Expr, period: int) -> Expr:
    """The inverse of `reported`."""
    return output if period == 1 else children(output)[2]


def _at_a_report(clock: str, then: Expr, otherwise: Expr) -> Expr:
    """The jump lies halfway between two values of the clock, where no rounding can reach it."""
    return Apply("if", (_plus(clock, Fraction(-1, 2)), otherwise, then))


def _plus(name: str, amount: Fraction) -> Expr:
    return Apply("add", (Var(name), Const(amount)))
