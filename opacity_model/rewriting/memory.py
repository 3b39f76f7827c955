"""States that count and remember: the time, a clock for each period of [every], and each step of a delay.

Each has one value at the start, follows from the run so far, and never leaves its range. So runs match one for one, no
run ends sooner, and a decoy has the same time and clocks as the run that it follows.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

from flint import fmpq

from opacity_model.conditions import comparisons, difference
from opacity_model.expressions import Apply, Const, Expr, Var, children, mentioned, walk
from opacity_model.model import Time, Variable
from opacity_model.rewriting.written import Written, fresh
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.linear import ONE, piecewise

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
        yield _time(time, _last_switch(written, time.name))
    for period, name in clocks.items():
        # The range has a step to spare at each end, so that no bound on the clock need be exact.
        state = Variable(name, Fraction(-1), Fraction(period))
        yield Memory(state, _ZERO, _at_a_report(name, Const(Fraction(period - 1)), _plus(name, Fraction(-1))))
    for delay in written.delays:
        yield Memory(delay.state, delay.first, delay.source)


def _time(time: Time, last_switch: Fraction | None) -> Memory:
    """Time stops once it has no more effect, so that a bounded plant stays bounded, and a finite one finite."""
    following = _plus(time.name, time.step)
    if last_switch is None:
        return Memory(Variable(time.name, Fraction(0), None), _ZERO, following)
    stop = (last_switch // time.step + 1) * time.step
    return Memory(Variable(time.name, Fraction(0), stop + time.step), _ZERO, Apply("min", (following, Const(stop))))


def _last_switch(written: Written, time: str) -> Fraction | None:
    """If the time is only ever compared with rational numbers, one that is at least 0 and at least each of those."""
    switches = [Fraction(0)]

    def is_switch(test: Expr) -> bool:
        if mentioned([test]) != {time} or not isinstance(form := piecewise([test])[0], dict):
            return False
        slope, level = form.get(time), form.get(ONE, fmpq(0))
        if not (isinstance(slope, fmpq) and isinstance(level, fmpq) and slope):
            return False
        switches.append(fraction(-level / slope))
        return True

    def beside_switches(node: Expr) -> tuple[Expr, ...]:
        is_jump = isinstance(node, Apply) and node.op == "if"
        return children(node)[1:] if is_jump and is_switch(children(node)[0]) else children(node)

    tests = [difference(compare) for part in written.sets.values() for compare in comparisons(part)]
    formulas = [*written.dynamics.values(), *written.outputs.values(), *(delay.source for delay in written.delays)]
    formulas += [test for test in tests if not is_switch(test)]
    return None if Var(time) in walk(formulas, beside_switches) else max(switches)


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
