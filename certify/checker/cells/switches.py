"""Enclosures on pieces that may keep to one side of a jump, a kink or an `or`.

Each `if`, `abs`, and `max` or `min` of two is a switch, with a test. A piece that sets it to 1 holds only points where
the test is at least 0 or undefined, and one that sets it to -1 only points where it is below 0. A finite form means
that the expression is defined at every decoy in the piece, so none is lost for being undefined.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from operator import add

import numpy as np

from certify.checker.cells.pieces import ENTRIES_PER_UNIT, Mask
from certify.checker.cells.remainders import Remainders
from certify.checker.cells.tables import Table
from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Power
from opacity_model.trusted import affine
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.enclosures import ONE, Enclosures, power
from opacity_model.trusted.metering import spend

_OPERATION_UNITS = 30  # What NumPy takes for an operation on forms, however few the pieces.


class Switched(Enclosures):
    """Switches are numbered in the order in which they are met, and `tests` grows by the test of each.

    Equal expressions get one form, so that the numbers do not depend on which nodes of a tree are shared.
    """

    def __init__(
        self,
        variables: Mapping[str, Affine],
        settings: Mapping[int, Array],
        tests: list[Affine],
        remainders: Remainders,
        tables: Mapping[int, Table],
    ) -> None:
        super().__init__(variables)
        self._settings, self._tests, self._remainders, self._tables = settings, tests, remainders, tables
        self._forms: dict[Hashable, Affine] = {}
        self._constants: set[Affine] = set()
        self.never_negative: set[Affine] = set()
        """Forms whose values are at least 0 at every decoy, though their ranges may reach a little below."""
        self._numbers: dict[Affine, int] = {}

    def _enclose(self, node: Expr) -> Affine:
        if table := self._tables.get(id(node)):
            if (key := (table.key, x := self(table.clipped))) not in self._forms:
                self._forms[key] = self._curved("table", table.at(x), x)
            return self._forms[key]
        if isinstance(node, Apply):
            return self._once(node.op, *map(self, node.args))
        if isinstance(node, Power):
            return self._power(self(node.base), node.exponent)
        if isinstance(node, Const):
            if (ratio := node.value.as_integer_ratio()) not in self._remainders.constants:
                self._remainders.constants[ratio] = affine.constant(node.value)
            form = self._remainders.constants[ratio]
            self._constants.add(form)
            if node.value >= 0:
                self.never_negative.add(form)
            return form
        return super()._enclose(node)

    def _once(self, op: str, *args: Affine) -> Affine:
        if (key := (op, *args)) not in self._forms:
            self._forms[key] = form = self._applied(op, args)
            spend(len(args) * (_OPERATION_UNITS + form.terms.size // ENTRIES_PER_UNIT))
            if self._constants.issuperset(args):
                self._constants.add(form)
            if self._is_never_negative(op, args) or (form in self._constants and (form.low > 0).all()):
                self.never_negative.add(form)
        return self._forms[key]

    def _is_never_negative(self, op: str, args: Sequence[Affine]) -> bool:
        if op in ("abs", "sqrt", "pow", "exp") or (op == "mul" and len(args) == 2 and args[0] is args[1]):
            return True
        known = [arg in self.never_negative for arg in args]
        return any(known) if op == "max" else op in ("add", "mul", "div", "min") and all(known)

    def _applied(self, op: str, args: Sequence[Affine]) -> Affine:
        match op:
            case "add":
                return reduce(add, args)
            case "neg":
                return -args[0]
            case "mul":
                return reduce(self._times, args)
            case "div":
                return self._times(args[0], self._once("recip", args[1]))
            case "if":
                return self._switch(args[0], args[1], args[2], affine.choose(*args))
            case "max":
                return reduce(self._larger, args)
            case "min":
                return reduce(self._smaller, args)
            case "abs":
                return self._larger(args[0], -args[0])
            case "sqrt":
                value = self._from_zero(affine.apply(op, args[0]), args[0], affine.constant(Fraction(1, 2)))
            case "pow":
                value = self._from_zero(_real_power(*args), *args)
            case _:
                value = affine.apply(op, args[0])
        return self._curved(op, value, args[0])

    def _from_zero(self, value: Affine, base: Affine, exponent: Affine) -> Affine:
        """A root has no slope where its base reaches 0. If that goes no lower, the range from 0 up holds it."""
        if base not in self.never_negative or (positive := base.low > 0).all():
            return value
        half = _real_power(Affine(base.high, np.zeros((1, 1)), np.zeros(1)), exponent).high / 2
        return _where(positive, value, Affine(half, np.zeros((1, 1)), half + affine.TINY))

    def _curved(self, op: str, value: Affine, *args: Affine) -> Affine:
        """The value of an operation. Its remainder is named, unless that is only rounding."""
        constant = [arg in self._constants for arg in args]
        if all(constant):
            self._constants.add(value)
        elif op != "mul" or not any(constant):
            return self._remainders.named(op, value, *args)
        return value

    def _times(self, first: Affine, second: Affine) -> Affine:
        return self._curved("mul", self._remainders.product(first, second), first, second)

    def _power(self, base: Affine, exponent: int) -> Affine:
        if exponent < 2:
            return power(base, exponent)
        half = self._power(base, exponent // 2)
        square = self._once("mul", half, half)
        return self._once("mul", square, base) if exponent % 2 else square

    def _larger(self, first: Affine, second: Affine) -> Affine:
        lead = first - second
        if (is_first := (lead.low > 0).all()) or (lead.high < 0).all():
            # Most kinks lie outside all the pieces. The form is a new one, since forms are told apart by identity.
            larger = first if is_first else second
            either = Affine(larger.centre, larger.terms, larger.rest)
        else:
            either = affine.maximum(first, second)
        return self._curved("max", self._switch(lead, first, second, either), first, second)

    def _smaller(self, first: Affine, second: Affine) -> Affine:
        return -self._larger(-first, -second)

    def _switch(self, test: Affine, then: Affine, otherwise: Affine, either: Affine) -> Affine:
        if test not in self._numbers:
            self._numbers[test] = len(self._tests)
            self._tests.append(test)
        if (setting := self._settings.get(self._numbers[test])) is None:
            return either
        return _where((setting != 0) & np.isfinite(test.size), _where(setting > 0, then, otherwise), either)

    def margins(self, condition: Condition) -> list[Affine]:
        """Forms that are each at least 0 wherever the condition holds."""
        if isinstance(condition, Compare):
            slack = self.slack(condition)
            return [slack, -slack] if condition.op == "==" else [slack]
        parts = [*map(self.margins, condition.parts)]
        if isinstance(condition, And):
            return [margin for part in parts for margin in part]
        if not all(parts):
            return []
        return [reduce(self._larger, (reduce(self._smaller, part) for part in parts))] if parts else [-ONE]


def _real_power(base: Affine, exponent: Affine) -> Affine:
    return affine.apply("exp", exponent * affine.apply("log", base))


def _where(mask: Mask, first: Affine, second: Affine) -> Affine:
    return Affine(
        np.where(mask, first.centre, second.centre),
        np.where(mask, first.terms, second.terms),
        np.where(mask, first.rest, second.rest),
    )
