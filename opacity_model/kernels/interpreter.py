"""The one kernel that serves every model: it runs a tape of instructions, step after step, over a block of runs.

`opacity_model.kernels.cache` compiles this file's text, so it imports nothing of ours.
"""

import math
from typing import Any

# `if(t, a, b)` is EITHER(WHEN(t, a), UNLESS(t, b)). A branch that is not taken counts as 0, even if it is NaN.
ADD, SUB, MUL, DIV, MIN, MAX, CHAIN, LESS, WHEN, UNLESS, EITHER, POW = range(12)
ABS, SQRT, SIN, COS, TAN, ATAN, TANH, EXP, LOG = range(12, 21)  # These take one operand.
LAYOUT = (("uint32", 2), *[("uint32", 1)] * 2, *[("float64", 2)] * 2, *[("float64", 3)] * 3, *[("int64", 0)] * 3)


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
    A feed with one lane serves every lane, and its last row serves every later step.
    """
    n, steps, block = carry.shape[0], out.shape[0], r.shape[1]
    for part in range((last - first + block - 1) // block):
        base = first + part * block
        width = min(block, last - base)
        for step in range(steps):
            t = steps - 1 - step if back else step
            for i in range(n):
                into, source = r[i], carry[i, base:]
                for j in range(width):
                    into[j] = source[j]
            for i in range(fed.shape[1] + extra.shape[1]):
                feed, column = (fed, i) if i < fed.shape[1] else (extra, i - fed.shape[1])
                if feed.shape[0] == 0:
                    continue
                into, row = r[n + i], min(t, feed.shape[0] - 1)
                if feed.shape[2] == 1:
                    value = feed[row, column, 0]
                    for j in range(width):
                        into[j] = value
                else:
                    source = feed[row, column, base:]
                    for j in range(width):
                        into[j] = source[j]
            for i in range(code.shape[0]):
                op, d, a, b = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
                if (op == ADD) | (op == EITHER):
                    for j in range(width):
                        r[d, j] = r[a, j] + r[b, j]
                elif op == MUL:
                    for j in range(width):
                        r[d, j] = r[a, j] * r[b, j]
                elif op == SUB:
                    for j in range(width):
                        r[d, j] = r[a, j] - r[b, j]
                elif op == CHAIN:
                    # A term with no weight has no say, even where its slope is infinite.
                    for j in range(width):
                        x, y = r[a, j], r[b, j]
                        r[d, j] = 0.0 if x == 0.0 else x * y
                elif op == MAX:
                    for j in range(width):
                        x, y = r[a, j], r[b, j]
                        r[d, j] = x if (x > y) | (x != x) else y
                elif op == ABS:
                    for j in range(width):
                        r[d, j] = abs(r[a, j])
                else:
                    # The rarer operations share one loop, since each loop that vectorises adds to the first compile.
                    for j in range(width):
                        x, y = r[a, j], r[b, j]
                        if op == DIV:
                            x = x / y
                        elif op == MIN:
                            x = x if (x < y) | (x != x) else y
                        elif op == LESS:
                            x = 1.0 if x < y else 0.0
                        elif op == WHEN:
                            x = y if x >= 0.0 else 0.0 if x < 0.0 else x
                        elif op == UNLESS:
                            x = y if x < 0.0 else 0.0
                        elif op == POW:
                            x = x**y if x >= 0.0 else math.nan
                        elif op == SQRT:
                            x = math.sqrt(x)
                        elif op == SIN:
                            x = math.sin(x)
                        elif op == COS:
                            x = math.cos(x)
                        elif op == TAN:
                            x = math.tan(x)
                        elif op == ATAN:
                            x = math.atan(x)
                        elif op == TANH:
                            x = math.tanh(x)
                        elif op == EXP:
                            x = math.exp(x)
                        else:
                            x = math.log(x)
                        r[d, j] = x
            for i in range(shown.shape[0] + n):
                if i < n:
                    into, source = carry[i, base:], r[carried[i]]
                else:
                    into, source = out[t, i - n, base:], r[shown[i - n]]
                for j in range(width):
                    into[j] = source[j]
