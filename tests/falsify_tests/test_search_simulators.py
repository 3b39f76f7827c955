"""Searching a system that is given as functions."""

import math

import numba
import pytest

import falsify
from opacity_model import ModelError


def step(x, u):
    return 0.8 * x[0] + 0.1 * u[0], 0.8 * x[1] + 0.2 * x[0] ** 2


def output(x):
    return x[1]


def cascade(**changes):
    sets = {"states": {"x1": (0, 1), "x2": (0, 1)}, "inputs": {"u": (0, 1)}, "secret": "x1 > 0.8", "initial": "x2 == 0"}
    return falsify.Simulator(**{"step": step, "output": output, **sets, **changes})


@pytest.mark.parametrize("wrap", [lambda function: function, numba.njit], ids=["python", "numba"])
def test_functions_give_the_gap_that_formulas_do(wrap):
    simulator = cascade(step=wrap(step), output=wrap(output), delta=0.12)
    assert falsify.search(simulator).suspected_leak
    found = falsify.search(simulator, 0.14, rounds=1)
    assert not found.suspected_leak
    assert found.gap == pytest.approx(0.130285568, rel=1e-3)


def test_several_outputs_no_inputs_and_a_function_that_fails_outside_x():
    simulator = falsify.Simulator(
        step=lambda x, _: [math.sqrt(x[0]) - 0.2, x[1]],
        output=lambda x: x,
        states={"a": (0, 1), "b": (0, math.inf)},
        secret=["a > 0.7", "b <= 1"],
        initial="b <= 1",
    )
    assert falsify.search(simulator, rounds=1).gap == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": 3}, "expected a function"),
        ({"secret": lambda x: x[0] > 0.8}, "a set is text"),
        ({"secret": "x3 > 0.8"}, "x3"),
        ({"states": [(0, 1), (0, 1)]}, "a range for each name"),
        ({"step": lambda x, u: [0.0]}, "1 values for 2 states"),
        ({"output": lambda x: []}, "no values"),
    ],
)
def test_a_bad_simulator_is_explained(changes, message):
    with pytest.raises(ModelError, match=message):
        falsify.search(cascade(**changes), 1)


def test_a_mistake_in_a_function_is_not_swallowed():
    with pytest.raises(ValueError, match="unpack"):
        falsify.search(cascade(step=lambda x, u: [a + b for a, b in [x[:1]]]), 1)
