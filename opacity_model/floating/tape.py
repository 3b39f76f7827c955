"""Expressions as straight-line floating-point programs, with their derivatives as more of the same.

Constants are data. Nothing here looks at a constant's value, so a tape's code depends only on a model's shape.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opacity_model.expressions import Apply, Const, Expr, Power, Var, children, fold, walk
from opacity_model.functions import PRIMITIVES, REMAINDERS
from opacity_model.kernels import interpreter as ops
from opacity_model.kernels import simplex
from opacity_model.kernels.cache import compile_ahead, compiled
from opacity_model.kernels.threads import share
from opacity_model.trees import Call
from opacity_model.trusted.metering import TALLY

Array = NDArray[Any]
_NAMED = {name: getattr(ops, name.upper()) for name in ("add", "mul", "div", "pow", "abs", "min", "max")}
_NAMED |= {name: op for op, name in ops.CALLED.items()}
_NOTHING = np.empty((0, 0, 1))
_LEAST_BASE = 1e-100  # Keeps the slope of a root finite at 0.
_WORTH_THREADS = 4_000_000  # Instructions; fewer take no longer than handing them to the threads.


def to_float(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _periods(roots: Sequence[Expr]) -> set[int]:
    """The `id` of each node that was made in writing a remainder out."""

    def own(call: Call) -> Iterator[Expr]:
        return walk([call], lambda node: () if any(node is arg for arg in call.args) else children(node))

    calls = (node for node in walk(roots) if isinstance(node, Call) and node.name in REMAINDERS)
    return {id(node) for call in calls for node in own(call)}


def _aligned(rows: int, columns: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    if columns < 32:
        return np.zeros((rows, columns))
    room = np.zeros(rows * columns + 8)
    return room[-room.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


@dataclass(frozen=True, eq=False)
class Tape:
    """One step of a recurrence. Registers are numbered: arguments, constants, then one for each instruction."""

    code: Array
    """Rows of (operation, result, first operand, second operand)."""
    arguments: int
    constants: Array
    carried: Array
    shown: Array

    def scan(
        self, carry: Array, steps: int, fed: Array = _NOTHING, extra: Array = _NOTHING, back: bool = False
    ) -> tuple[Array, Array]:
        """What is shown, as [step, value, lane], and the last carry. The last axis of every array is the lane."""
        carry = np.array(carry, dtype=float, order="C")
        fed, extra = np.ascontiguousarray(fed, float), np.ascontiguousarray(extra, float)
        lanes, known = carry.shape[1], self.arguments + len(self.constants)
        if len(carry) + fed.shape[1] + extra.shape[1] != self.arguments or {fed.shape[2], extra.shape[2]} - {1, lanes}:
            raise ValueError("the arrays do not fit the tape")
        out = np.empty((steps, len(self.shown), lanes))
        compile_ahead(simplex, simplex.LAYOUT, "solve")  # Every search needs both, so they are built side by side.
        kernel = compiled(ops, ops.LAYOUT)
        # A block is the same whatever the threads, and its registers stay in the processor's cache.
        block = max(1, min(lanes, 128 if len(self.code) < 400 else 32))

        def work(first: int, last: int) -> None:
            registers = _aligned(known + len(self.code), block)
            registers[self.arguments : known] = self.constants[:, None]
            kernel(self.code, self.carried, self.shown, registers, carry, fed, extra, out, back, first, last)

        TALLY.units += 150 + steps * len(self.code) * (lanes + 8) / 900
        share(work, lanes, block, None if lanes * steps * len(self.code) > _WORTH_THREADS else 1)
        return out, carry


class Builder:
    """Writes a tape. A value is a number that stands for an argument, a constant or an instruction's result."""

    def __init__(self) -> None:
        self._constants: dict[int, float] = {}
        self._steps: dict[tuple[int, int, int], int] = {}
        self._earliest: list[float] = []  # For each value, the first argument that it depends on.
        self._multiples: dict[int, tuple[int, int]] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def fresh(self, count: int) -> list[int]:
        values = list(range(len(self._earliest), len(self._earliest) + count))
        self._earliest += values
        return values

    def constant(self, value: float) -> int:
        (result,) = self.fresh(1)
        self._constants[result], self._earliest[result] = float(value), math.inf
        return result

    def emit(self, op: int, a: int, b: int | None = None) -> int:
        if a in self._constants and (b is None or b in self._constants):
            with np.errstate(all="ignore"):
                x, y = (np.float64(self._constants[value]) for value in (a, a if b is None else b))
                return self.constant(getattr(np, ops.CALLED[op])(x) if op in ops.CALLED else ops.operate(op, x, y))
        if op == ops.MUL and a in self._constants and b in self._multiples:
            factor, b = self._multiples[b]
            a = self.emit(ops.MUL, a, factor)
        key = (op, a, a if b is None else b)
        if key not in self._steps:
            (self._steps[key],) = self.fresh(1)
            self._earliest[self._steps[key]] = min(self._earliest[v] for v in key[1:])
            if op == ops.MUL and a in self._constants:
                self._multiples[self._steps[key]] = a, key[2]
        return self._steps[key]

    def join(self, op: int, values: Sequence[int]) -> int:
        """An associative operation on many values.

        Constants come first, so that they fold into one, and then what depends only on late arguments: terms in
        the inputs alone are then shared by two runs under the same inputs.
        """
        return reduce(lambda a, b: self.emit(op, a, b), sorted(values, key=lambda v: -self._earliest[v]))

    def expressions(self, roots: Sequence[Expr], names: Mapping[str, int]) -> list[int]:
        periods = cache(lambda: _periods(roots))

        def combine(node: Expr, args: list[int]) -> int:
            if isinstance(node, Const):
                return self.constant(to_float(node.value))
            if isinstance(node, Var):
                return names[node.name]
            if isinstance(node, Power):
                return self._power(args[0], node.exponent)
            op = node.op if isinstance(node, Apply) else ""
            if op == "if":
                test, then, otherwise = args
                return self.emit(ops.EITHER, self.emit(ops.WHEN, test, then), self.emit(ops.UNLESS, test, otherwise))
            if op == "floor":
                return self.emit(ops.PERIODS if id(node) in periods() else ops.FLOOR, args[0])
            if op == "neg":
                return self.emit(ops.MUL, self.constant(-1.0), args[0])
            return self.join(_NAMED[op], args) if op in ("add", "mul", "min", "max") else self.emit(_NAMED[op], *args)

        return fold(roots, combine)

    def _power(self, base: int, exponent: int) -> int:
        if exponent < 2:
            return base if exponent else self.one
        half = self._power(base, exponent // 2)
        square = self.emit(ops.MUL, half, half)
        return self.emit(ops.MUL, square, base) if exponent % 2 else square

    def pull_back(self, values: Sequence[int], weights: Sequence[int], arguments: Sequence[int]) -> list[int]:
        """The gradient of the weighted sum of `values` with respect to `arguments`, by reverse accumulation."""
        terms: dict[int, list[int]] = {}
        for value, weight in zip(values, weights, strict=True):
            terms.setdefault(value, []).append(weight)
        for (op, a, b), result in reversed(list(self._steps.items())):
            if result in terms:
                weight = self.join(ops.ADD, terms[result])
                for side, operand in enumerate((a,) if op >= ops.ABS else (a, b)):
                    # On either side of a jump, its test has no slope.
                    if operand not in self._constants and (side or op not in (ops.WHEN, ops.UNLESS)):
                        slope = self._slope(op, a, b, result, side)
                        term = weight if slope == self.one else self.emit(ops.CHAIN, weight, slope)
                        terms.setdefault(operand, []).append(term)
        return [self.join(ops.ADD, terms.get(argument, [self.zero])) for argument in arguments]

    def _slope(self, op: int, a: int, b: int, result: int, side: int) -> int:
        emit, one = self.emit, self.one
        match op:
            case ops.WHEN | ops.UNLESS:
                return emit(op, a, one)
            case ops.FLOOR | ops.PERIODS:
                # A rounded value gets the slope of its staircase as a whole, or no search could follow it.
                return one if op == ops.FLOOR else self.zero
            case ops.POW:
                lowered = emit(ops.POW, emit(ops.MAX, a, self.constant(_LEAST_BASE)), emit(ops.SUB, b, one))
                return emit(ops.MUL, b, lowered)
            case ops.ADD | ops.SUB | ops.EITHER:
                return self.constant(-1.0) if op == ops.SUB and side else one
            case ops.MUL:
                return a if side else b
            case ops.DIV:
                return emit(ops.DIV, emit(ops.SUB, self.zero, result) if side else one, b)
            case ops.MIN | ops.MAX:
                second = emit(ops.LESS, b, a) if op == ops.MIN else emit(ops.LESS, a, b)
                return second if side else emit(ops.SUB, one, second)
            case ops.ABS:
                return emit(ops.SUB, one, emit(ops.MUL, self.constant(2.0), emit(ops.LESS, a, self.zero)))
        if ops.CALLED[op] == "sqrt":
            result = emit(ops.MAX, result, self.constant(_LEAST_BASE))
        return self.expressions([PRIMITIVES[ops.CALLED[op]].slope(Var("x"), Var("y"))], {"x": a, "y": result})[0]

    def uses(self, operations: set[int]) -> bool:
        return any(op in operations for op, _, _ in self._steps)

    def is_affine(self, values: Sequence[int]) -> bool:
        bent: set[int] = set()
        for (op, a, b), result in self._steps.items():
            scaled = (op == ops.MUL and a in self._constants) or (op in (ops.MUL, ops.DIV) and b in self._constants)
            if a in bent or b in bent or not (scaled or op in (ops.ADD, ops.SUB)):
                bent.add(result)
        return bent.isdisjoint(values)

    def tape(self, arguments: Sequence[int], carried: Sequence[int], shown: Sequence[int]) -> Tape:
        """The instructions that `carried` and `shown` need. `arguments` are the carry's, then the feeds'."""
        needed, steps = {*carried, *shown}, []
        for (op, a, b), result in reversed(self._steps.items()):
            if result in needed:
                needed.update((a, b))
                steps.append((op, result, a, b))
        steps.reverse()
        constants = [value for value in self._constants if value in needed]
        place = {value: i for i, value in enumerate([*arguments, *constants, *(step[1] for step in steps)])}
        return Tape(
            np.array([(op, place[d], place[a], place[b]) for op, d, a, b in steps], np.uint32).reshape(-1, 4),
            len(arguments),
            np.array([self._constants[value] for value in constants], float),
            np.array([place[value] for value in carried], np.uint32),
            np.array([place[value] for value in shown], np.uint32),
        )
