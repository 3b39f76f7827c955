"""The one kernel that serves every model: it runs a tape of instructions, step after step, over a block of runs."""

import math
from typing import Any

import numpy as np

from opacity_model.functions import PRIMITIVES

# `if(t, a, b)` is EITHER(WHEN(t, a), UNLESS(t, b)). A branch that is not taken counts as 0, even if it is NaN.
ADD, SUB, MUL, DIV, MIN, MAX, CHAIN, LESS, WHEN, UNLESS, EITHER, POW = range(12)
# From here on an operation takes one operand. PERIODS is the floor inside a remainder, and differs only in its slope.
ABS, FLOOR, PERIODS, FIRST_CALL = range(12, 16)
JUMPS = (EITHER, FLOOR, PERIODS)
CALLED = dict(enumerate(PRIMITIVES, FIRST_CALL))
"""The name of the function that each further operation calls."""
# numba cannot pick from a table of functions, so the choice is written out.
_CHOICE = "".join(f"math.{name}(x) if op == {op} else " for op, name in CALLED.items())
_call = eval(f"lambda op, x: {_CHOICE} abs(x)")
LAYOUT = (("uint32", 2), *[("uint32", 1)] * 2, *[("float64", 2)] * 2, *[("float64", 3)] * 3, *[("int64", 0)] * 3)


def operate(op: int, x: float, y: float) -> float:
    if op == ADD or op == EITHER:  # noqa: SIM109
        return x + y
    if op == SUB:
        return x - y
    if op == MUL:
        return x * y
    if op == DIV:
        return x / y
    if op == MIN:
        return x if x < y or x != x else y
    if op == MAX:
        return x if x > y or x != x else y
    if op == CHAIN:
        return 0.0 if x == 0.0 else x * y  # A term with no weight has no say, even where its slope is infinite.
    if op == LESS:
        return 1.0 if x < y else 0.0
    if op == WHEN:
        return y if x >= 0.0 else 0.0 if x < 0.0 else x
    if op == UNLESS:
        return y if x < 0.0 else 0.0
    if op == POW:
        return x**y if x >= 0.0 else math.nan
    if op == FLOOR or op == PERIODS:  # noqa: SIM109
        return float(np.floor(x))
    return float(_call(op, x))


def _on_lanes(op: Any, into: Any, first: Any, second: Any, width: int) -> None:
    for j in range(width):
        into[j] = operate(op, first[j], second[j])


def _feed(r: Any, register: int, feed: Any, step: int, base: int, width: int) -> None:
    """A feed with one lane serves every lane, and its last row serves every later step."""
    if len(feed) > 0:
        row = feed[min(step, len(feed) - 1)]
        for i in range(len(row)):
            for j in range(width):
                r[register + i, j] = row[i, 0] if row.shape[1] == 1 else row[i, np.uint64(base + j)]


def kernel(
    code: Any,
    carried: Any,
    shown: Any,
    r: Any,
    carry: Any,
    fed: Any,
    extra: Any,
    out: Any,
    back: int,
    first: int,
    last: int,
) -> None:
    """Advance lanes `first` to `last` of `carry`, and write the `shown` registers of each step to `out`.

    The registers `r` hold the carry, a row of `fed`, a row of `extra`, the constants, and then the results.
    numba tests a signed index for counting from the end, which keeps a loop from vectorising. So lanes are unsigned.
    """
    n, steps, block = len(carry), len(out), r.shape[1]
    for part in range((last - first + block - 1) // block):  # A range with a variable step may raise.
        base = first + part * block
        width = min(block, last - base)
        for step in range(steps):
            t = steps - 1 - step if back else step
            for i in range(n):
                for j in range(width):
                    r[i, j] = carry[i, np.uint64(base + j)]
            _feed(r, n, fed, t, base, width)
            _feed(r, n + fed.shape[1], extra, t, base, width)
            for i in range(len(code)):
                op, into, a, b = np.int64(code[i, 0]), r[code[i, 1]], r[code[i, 2]], r[code[i, 3]]
                # A loop whose operation is fixed vectorises. Each adds to the first compile, so the rarer share one.
                if op == ADD:
                    _on_lanes(ADD, into, a, b, width)
                elif op == MUL:
                    _on_lanes(MUL, into, a, b, width)
                elif op == SUB:
                    _on_lanes(SUB, into, a, b, width)
                elif op == CHAIN:
                    _on_lanes(CHAIN, into, a, b, width)
                elif op == MAX:
                    _on_lanes(MAX, into, a, b, width)
                elif op == ABS:
                    _on_lanes(ABS, into, a, b, width)
                elif op == DIV:
                    _on_lanes(DIV, into, a, b, width)
                else:
                    _on_lanes(op, into, a, b, width)
            for i in range(n):
                for j in range(width):
                    carry[i, np.uint64(base + j)] = r[carried[i], j]
            for i in range(len(shown)):
                for j in range(width):
                    out[t, i, np.uint64(base + j)] = r[shown[i], j]
