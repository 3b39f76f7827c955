"""floor, ceil, round and the remainder mean what they do in NumPy, in each part that reads or evaluates a model."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy

import opacert
from opacity_model import ModelError, dumps, loads
from opacity_model.floating.evaluation import Evaluator
from opacity_model.review import spans
from opacity_model.review.points import enclose
from opacity_model.trusted import intervals

# Python's own functions are exact on fractions, and agree with NumPy's on these points.
MEANINGS = {
    "floor(x)": math.floor,
    "ceil(x)": math.ceil,
    "round(x)": round,
    "mod(x, 1.5)": lambda x: x % Fraction(3, 2),
    "x % -2": lambda x: x % -2,
    "-x % 2": lambda x: -x % 2,
    "1 - 3*x % 2*2": lambda x: 1 - 3 * x % 2 * 2,
    "-(x % 2)/2 % (1/4)": lambda x: -(x % 2) / 2 % Fraction(1, 4),
    "2^2 % (x^2 + 1)": lambda x: 4 % (x**2 + 1),
    "round(2*mod(x, 2)) + round(2.5) - floor(-0.5)": lambda x: round(2 * (x % 2)) + 3,
}
POINTS = [Fraction(k, 4) for k in range(-14, 15)]


@pytest.fixture
def showing(read):
    return lambda text: read(states="x = [-4, 4]\nz = [0, 1]", outputs=f'y = "{text}"')


@pytest.mark.parametrize("text", MEANINGS)
def test_each_evaluator_gives_the_exact_value(text, showing, values):
    model, expected = showing(text), list(map(MEANINGS[text], POINTS))
    roots = list(model.outputs.values())
    assert [values(roots, x=x)[0] for x in POINTS] == expected
    assert Evaluator(roots, ["x"])(np.array([POINTS], float))[0] == pytest.approx(np.array(expected, float))
    [symbolic] = opacert.to_sympy(model).outputs.values()
    assert [symbolic.subs(sympy.Symbol("x"), sympy.Rational(x)).doit() for x in POINTS] == expected
    again = opacert.from_sympy(dynamics={"x": "x"}, outputs={"y": symbolic}, states={"x": (-4, 4)}, secret="x > 0")
    assert [values(again.outputs.values(), x=x)[0] for x in POINTS] == expected


@pytest.mark.parametrize("text", MEANINGS)
def test_a_range_holds_every_value_on_it(text, showing):
    [root] = showing(f"0 + {text}").outputs.values()
    for low, high in itertools.combinations(POINTS[8:20], 2):
        inside = [MEANINGS[text](x) for x in (low, low + Fraction(1, 999), high - Fraction(1, 999), high)]
        [ends] = intervals.evaluate([root], {"x": intervals.Interval(*map(intervals.rational, (low, high)))})
        assert intervals.fraction(ends.low) <= min(inside) and max(inside) <= intervals.fraction(ends.high)
        span = enclose([root], {"x": spans.Span((low, 1), (high, -1))})[id(root)]
        assert all(map(span.has, inside[1:3]))


@pytest.mark.parametrize("text", MEANINGS)
def test_it_is_saved_as_it_was_written_in_a_format_that_older_releases_refuse(text, showing):
    saved = dumps(model := showing(text))
    assert loads(saved) == model and saved.startswith("format = 3")
    assert ("%" in saved) == ("%" in text)


def test_a_variable_may_have_the_name_of_one_of_the_functions(read, values):
    model = read(parameters="floor = 3\nmod = 2", outputs='y = "(x + floor) % mod"')
    assert values(loads(dumps(model)).outputs.values(), x=Fraction(1, 2)) == [Fraction(3, 2)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("x % 0", "division by zero"), ("mod(1, x)", "zero|0"), ("1/floor(x)", "zero|0"), ("round(x, 2)", "too many"),
     ("5% - x", "share as a decimal"), ("x % (x > 0)", "expected a number")],
)  # fmt: skip
def test_what_has_no_value_is_refused(text, cause, showing):
    with pytest.raises(ModelError, match=cause):
        showing(text)


def test_a_divisor_that_jumps_over_zero_is_not_taken_to_pass_through_it(showing, values):
    assert values(showing("1/(floor(x) + 0.5)").outputs.values(), x=-0.25) == [-2]


@pytest.mark.parametrize(("text", "slope"), [("floor(8*x)/8", 1), ("round(x)", 1), ("mod(3*floor(x), 2)", 3)])
def test_the_search_follows_the_slope_of_a_staircase_and_that_of_a_sawtooth(text, slope, showing):
    evaluator = Evaluator(list(showing(text).outputs.values()), ["x"])
    assert evaluator.slopes(np.array([[0.3]])).item() == slope
