"""The rule for rounded outputs. Its work does not depend on the number of levels.

a - 1 < floor(a) <= a and |round(a) - a| <= 1/2, so two readings differ by at most their true gap plus one level.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce

from certify.checker import verify_loaded
from certify.checker.crowds.check import inner_certificate
from certify.checker.exact.formulas import Rejected
from certify.checker.exact.obligations import Rules
from certify.checker.rounding.argument import Unrounded
from opacity_model.expressions import Apply, Expr, Named, children, mentioned, same, walk
from opacity_model.functions import REMAINDERS, nearest
from opacity_model.model import Model
from opacity_model.trees import Call
from opacity_model.trusted import intervals
from opacity_model.trusted.intervals import ONE, ZERO, Interval, Undefined, fraction, rational

_EXACT = Interval(ZERO, ZERO)
_JUST_UNDER = 1 - Fraction(1, 10**6)  # 0.5 and 1.5 are one level apart, and `round` puts two between them.


@dataclass(frozen=True)
class Reading:
    """An expression is `plain` plus a number in `error`, and is defined just where `plain` is."""

    plain: Expr
    error: Interval = _EXACT
    level: Fraction | None = None
    """If given, it is c + level R(a) or c - level R(a), with R `floor` or `round`, and `plain` has a for R(a)."""

    @property
    def slack(self) -> Fraction:
        return fraction(self.error.high - self.error.low)

    def room(self, delta: Fraction) -> Fraction:
        """A true gap within which two readings are within delta. Values k levels apart read at most k levels apart."""
        if self.level is None:
            return delta - self.slack
        is_floor = ZERO in self.error
        return delta // self.level * self.level * (1 if is_floor else _JUST_UNDER)


class Sensor:
    """The outermost rounding in a model's outputs. `unrounded` is the model without it."""

    def __init__(self, model: Model) -> None:
        done: dict[int, Reading] = {}
        for node in walk([*model.outputs.values()]):
            done[id(node)] = _reading(node, [done[id(child)] for child in children(node)])
        self.readings = [done[id(output)] for output in model.outputs.values()]
        self.rounds = any(reading.slack for reading in self.readings)
        self.unrounded = replace(model, outputs={name: done[id(y)].plain for name, y in model.outputs.items()})

    def room(self, delta: Fraction) -> Fraction:
        """A delta for `unrounded` that gives this one for the model. It is negative if there is none."""
        if self.unrounded.norm == "each" or len(self.readings) == 1:
            return min(reading.room(delta) for reading in self.readings)
        return delta - self._length()

    def deltas(self, gap: Fraction) -> list[Fraction]:
        """Suggestions for the least delta whose room is at least this gap."""
        levels = [reading.level for reading in self.readings if reading.level]
        whole = [(math.ceil(gap / level) + more) * level for level in levels for more in (0, 1)]
        return [*whole, *(gap + reading.slack for reading in self.readings), gap + self._length()]

    def _length(self) -> Fraction:
        """Of the vector of slacks, rounded up."""
        square = rational(sum(reading.slack**2 for reading in self.readings))
        return fraction(intervals.image("sqrt", Interval(square, square), 64).high)


def _reading(node: Expr, parts: Sequence[Reading]) -> Reading:
    """To leave a node as it is written is always sound."""
    argument = node.args[0] if isinstance(node, Call) and node.name == "round" else None
    if isinstance(argument, Expr) and mentioned([node]) and same(children(node), [nearest(argument)]):
        return Reading(argument, Interval(-ONE / 2, ONE / 2), Fraction(1))
    if isinstance(node, Apply) and node.op == "floor" and mentioned([node]):
        return Reading(node.args[0], Interval(-ONE, ZERO), Fraction(1))
    if not any(part.slack for part in parts) or (isinstance(node, Call) and node.name in REMAINDERS):
        return Reading(node)
    if isinstance(node, Named):
        return parts[0]
    if isinstance(node, Apply):
        with suppress(Undefined, KeyError):  # A factor is undefined, or is no constant.
            return _through(node, parts)
    return Reading(node)


def _through(node: Apply, parts: Sequence[Reading]) -> Reading:
    """An operation on rounded values. A sum or a multiple passes their errors on, and a choice adds none."""
    plain, errors = Apply(node.op, tuple(part.plain for part in parts)), [part.error for part in parts]
    place = next(k for k, part in enumerate(parts) if part.slack)
    level, others = parts[place].level, [arg for k, arg in enumerate(node.args) if k != place]
    if node.op in ("min", "max"):
        return Reading(plain, intervals.hull(*errors))
    if node.op == "if":
        return Reading(Apply("if", (node.args[0], *plain.args[1:])), intervals.hull(*errors[1:]))
    if node.op == "neg":
        return Reading(plain, intervals.negate(errors[0]), level)
    if node.op == "add":
        is_alone = not mentioned(others) and sum(bool(part.slack) for part in parts) == 1
        return Reading(plain, reduce(intervals.add, errors), level if is_alone else None)
    if node.op == "mul" or (node.op == "div" and place == 0):
        factor = reduce(intervals.multiply, intervals.evaluate(others, {}))
        factor = factor if node.op == "mul" else intervals.image("recip", factor)
        scaled = Apply(node.op, (*node.args[:place], parts[place].plain, *node.args[place + 1 :]))
        level = level * abs(fraction(factor.low)) if level and factor.low == factor.high != 0 else None
        return Reading(scaled, intervals.multiply(errors[place], factor), level)
    return Reading(node)


def check(model: Model, argument: Unrounded, delta: Fraction) -> None:
    sensor = Sensor(model)
    if not sensor.rounds:  # Each use of the rule takes a floor out, so nesting ends here.
        raise Rejected("no output of the model is rounded")
    verify_loaded(sensor.unrounded, inner_certificate(argument.inner), sensor.room(delta))


RULES = {Unrounded: Rules(obligations=None, check=check)}
