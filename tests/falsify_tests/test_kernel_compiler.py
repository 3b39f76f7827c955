"""A compiled kernel does what its source does in Python, and what cannot be compiled faithfully is refused."""

import itertools
import math
import textwrap

import numpy as np
import pytest

from opacity_model.kernels import interpreter, simplex
from opacity_model.kernels.cache import compiled

LAYOUT = (("float64", 3), ("uint32", 1), ("int64", 1), ("int64", 0))
HEAD = """
import math
LIMIT, WAVES = 0.5, (math.sin, math.cos)
def first_above(row, bar) -> int:
    for j in range(len(row)):
        if row[j] > bar:
            return j
    return -1
def kernel(x, small, whole, n):
"""
BODIES = {
    "arithmetic": """
        x[0, 0, 0] = -x[1, 2, 3] * n / 8 - abs(x[1, 0, 1]) ** 1.5
        x[0, 0, 1] = n / 2
        whole[0] = (n << 4 ^ 5) >> 1
        small[1] = small[0] - n
        x[0, 0, 2] = small[0]
    """,
    "assignments": """
        a, b = n, 7
        a, b = b, a
        whole[0] = whole[1] = a - b
        x[0, 1, 2], x[1, 0, 0] = x[1, 0, 0], x[0, 1, 2]
        x[1, 1, 1] /= 4
        flag = n > 1
        flag = 5
        whole[2] = flag
    """,
    "loops": """
        i = 99
        for i in range(n, 0):
            whole[0] += 1
        whole[1] = i
        for i in range(1, 12, n):
            n = 100
            while True:
                whole[2] += i
                i += 4
                if i > 6:
                    break
        whole[3] = i
    """,
    "tests": """
        x[0, 0, 0] = math.nan
        for j in range(x.shape[2]):
            a = x[0, 0, j]
            whole[j] = 1 if -LIMIT < a <= LIMIT else 2 if a != a else 3 if not a > 0 or (n and j == 9) else 4
            x[1, 0, j], x[1, 1, j] = min(a, 0.0, x[0, 1, j]), max(0.0, a)
    """,
    "no look past an end": """
        far = 1 << 40
        whole[0] = 7 if far < len(small) and small[far] else 8
    """,
    "calls": """
        for i in range(x.shape[1]):
            row = x[1, i]
            whole[i] = first_above(row, LIMIT) + first_above(small, n)
        for k in range(2):
            x[0, 0, k] = WAVES[k](n) + math.exp(x[0, 1, k])
        if n:
            return
        whole[0] = 99
    """,
}


def source(body):
    return HEAD + textwrap.indent(textwrap.dedent(body), "    ")


@pytest.mark.parametrize("name", BODIES)
def test_a_kernel_does_what_python_does(name):
    python = {}
    exec(source(BODIES[name]), python)
    results = []
    for kernel in (python["kernel"], compiled(source(BODIES[name]), LAYOUT)):
        x = np.random.default_rng(1).normal(size=(2, 3, 4))
        small, whole = np.array([2**32 - 1, 2], np.uint32), np.arange(4)
        kernel(x, small, whole, 3)
        results.append([*x.ravel(), *small, *whole])
    np.testing.assert_allclose(*results, rtol=1e-14)


@pytest.mark.parametrize(
    "body",
    [
        "whole[-1] = 0", "whole[1:] = 0", "whole[0, 0] = 0", "whole[0] = n // 2", "whole[0.5] = 1", "n = 0.5",
        "whole[0] = unknown", "print(n)", "row = x[0]\nrow = x[1]", "for i in range(n, 0, -1):\n    n = i",
        "for value in whole:\n    n = value", "raise ValueError",
    ],
)  # fmt: skip
def test_what_the_compiler_does_not_know_is_refused_with_its_line(body):
    with pytest.raises(SyntaxError, match=r"a kernel cannot hold `.*` \(line 1[01]\)"):
        compiled(source(body), LAYOUT)


@pytest.mark.parametrize("op", range(interpreter.FIRST_CALL))
def test_each_operation_of_the_interpreter_is_as_in_python(op):
    pairs = np.array([*itertools.product([0.0, 0.5, -2.0, math.inf, math.nan], repeat=2)]).T.copy()
    code, out, lanes = np.array([[op, 2, 0, 1]], np.uint32), np.empty((1, 1, 25)), 25
    none, registers = np.empty((0, 0, 1)), np.zeros((3, 16))
    kernel = compiled(interpreter, interpreter.LAYOUT)
    kernel(code, code[0, :0], code[0, 1:2], registers, np.empty((0, lanes)), pairs[None], none, out, 0, 0, lanes)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out[0, 0], [interpreter.operate(op, x, y) for x, y in pairs.T], rtol=1e-15)


def test_an_array_of_another_kind_is_refused():
    with pytest.raises(TypeError, match="contiguous array of float64 with 2 axes"):
        compiled(simplex, simplex.LAYOUT, "solve")(*[np.zeros(3)] * 6)
