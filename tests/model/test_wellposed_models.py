"""Meaningless models are refused, good ones never are, and likely slips are pointed out."""

import itertools
import math
import re
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opacity_model import TEMPLATE, ModelError, describe, differences, loads, warnings
from opacity_model.formulas.parser import Context, parse_condition
from opacity_model.formulas.scope import Scope
from opacity_model.review import spans
from opacity_model.review.points import PointSearch

WIDE = "x = [-2, 2]\nz = [-inf, inf]"


def sets(secret="x > 0.5", **others):
    return "\n".join(f'{key} = "{text}"' for key, text in {"secret": secret, **others}.items())


@pytest.mark.parametrize(
    ("key", "conditions"),
    [
        ("secret", sets("x > 2")),
        ("secret", sets("x > 1", initial="x <= 1")),
        ("secret", sets("x != 0", initial="x == 0")),
        ("secret", sets("z^2 < 0")),
        ("secret", sets("3*x + z > 4", initial="x <= 1 and z <= 1")),
        ("secret", sets("x^2 + z^2 > 2", initial="x^2 + z^2 <= 1")),
        ("secret", sets("0 < x < 1", initial="x == 0 or x == 1")),
        ("secret", sets("exp(z) <= 0 or sin(z) > 1")),
        ("secret", sets("abs(x - 1) < 0.1", state="x <= 0.9")),
        ("initial", sets(initial="2 <= z <= 1")),
        ("state", sets(state="x > 3")),
    ],
)
def test_no_secret_start_is_refused(read, key, conditions):
    with pytest.raises(ModelError, match=rf"\[sets\] {key}: no initial state is secret"):
        read(states=WIDE, sets=conditions)


@pytest.mark.parametrize(
    "conditions",
    [
        sets("x >= 2"),
        sets("x > 2 - 1e-200"),
        sets("x^2 == 2"),
        sets("sin(z) == 1"),
        sets("z > 1e299"),
        sets("3*x == 1 and x*z == 1"),
        sets("x^2 + z^2 >= 1", initial="x^2 + z^2 <= 1"),
        sets("atan(z) > 1.5707963"),
    ],
)
def test_a_thin_secret_set_is_kept(read, conditions):
    assert read(states=WIDE, sets=conditions).state_names == ("x", "z")


GRID = [Fraction(k, 2) for k in range(-2, 3)]
terms = st.recursive(
    st.sampled_from(["a", "b", "0", "1", "2"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["({} + {})", "({} - {})", "({}*{})", "({})**2", "({})**3", "abs({})", "min({}, {})", "max({}, {})"]
            + ["({}/(a + 2))", "({}/(b - 3))"]
        ),
        inner,
        inner,
    ),
    max_leaves=4,
)
comparisons = st.tuples(terms, st.sampled_from(["<", "<=", "==", ">=", ">"]), terms).map(" ".join)
clauses = st.lists(comparisons, min_size=1, max_size=2).map(" or ".join).map("({})".format)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.lists(clauses, min_size=1, max_size=3).map(" and ".join), st.booleans())
def test_the_search_agrees_with_python_on_a_grid(text, bounded):
    scope = Scope()
    for name in "ab":
        scope.declare_variable(name)
    side = spans.Span((GRID[0], 0), (GRID[-1], 0)) if bounded else spans.LINE
    found = PointSearch({"a": side, "b": side}).find(parse_condition(text, Context(scope)))
    if found.empty:
        assert not any(eval(text, {"a": a, "b": b}) for a, b in itertools.product(GRID, GRID))
    if found.point and "/" not in text:  # Python evaluates a division that the search had no need of.
        assert eval(text, dict(found.point)) and all(map(side.has, found.point.values()))


@pytest.mark.parametrize(
    ("formula", "word", "is_fault"),
    [
        ("sqrt(x)", "at", lambda x: x < 0),
        ("sqrt(x + 1.999999)", "at", lambda x: -2 <= x < -1.999999),
        ("sqrt((x - 0.123)^2 - 1e-12)", "at", lambda x: abs(x - 0.123) < 1e-6),
        ("log(x + 2)", "at", lambda x: x == -2),
        ("1/(3*x - 1)", "at", lambda x: x == Fraction(1, 3)),
        ("(x - 0.7)^-2", "at", lambda x: x == Fraction(7, 10)),
        ("0*sqrt(x - u + 2.5)", "at", lambda x, u: x - u < -2.5),
        ("1/(z - 1e6)", "at", lambda z: z == 1e6),
        ("1/(x^2 - 2)", "next to", lambda x: abs(x * x - 2) < 1e-8),
        ("1/(x^3 - x - 1)^2", "next to", lambda x: abs(x**3 - x - 1) < 1e-8),
        ("tan(x)", "next to", lambda x: abs(math.cos(x)) < 1e-8),
        ("tan(z)", "next to", lambda z: abs(math.cos(z)) < 1e-8),
        ("log(abs(cos(x + u)))", "next to", lambda x, u: abs(math.cos(x + u)) < 1e-8),
    ],
)
def test_a_function_outside_its_domain_is_refused_with_a_point(read, formula, word, is_fault):
    with pytest.raises(ModelError, match=rf"\[dynamics\] z: .* {word} \w+ = ") as caught:
        read(states=WIDE, dynamics=f'x = "sqrt(x + 2)"\nz = "{formula}"')
    point = re.findall(r"(\w+) = ([-\d./e]*\d)", str(caught.value))
    assert is_fault(**{name: Fraction(value) for name, value in point})


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"outputs": 'y = "log(x)"'}, r"\[outputs\] y"),
        ({"sets": sets("1/x > 2")}, r"\[sets\] secret"),
        ({"sets": sets(initial="sqrt(x - 0.5) < 1")}, r"\[sets\] initial"),
        ({"sets": sets(state="x >= 0.5 and sqrt(x - 0.5) < 1")}, r"\[sets\] state"),
        ({"sets": sets(input="1/u > 1")}, r"\[sets\] input"),
        ({"outputs": 'y = "x + log(sin(4))"'}, "Check its constants"),
    ],
)
def test_each_formula_is_checked_on_its_own_domain(read, change, place):
    with pytest.raises(ModelError, match=place):
        read(**change)


@pytest.mark.parametrize(
    ("formula", "conditions"),
    [
        ("sqrt(x + 2)", sets()),
        ("sqrt(max(z, 0)) + 1/(1 + z^2) + log(exp(z))", sets()),
        ("sqrt(x^2 - 2*x + 1)", sets()),
        ("1/(x^2 - x + 1) + tan(x/2)", sets()),
        ("log(x)", sets(state="x > 0")),
        ("sqrt(x - z)", sets(state="x >= z")),
        ("sqrt(1 - x^2 - z^2)", sets(state="x^2 + z^2 <= 1")),
        ("1/u", sets(input="u == -1 or u == 1")),
        ("1/(x^2 - 2)", sets(state="x^2 != 2")),
    ],
)
def test_a_function_inside_its_domain_is_kept(read, formula, conditions):
    assert len(read(states=WIDE, dynamics=f'x = "x"\nz = "{formula}"', sets=conditions).dynamics) == 2


def test_the_template_draws_no_warning():
    assert warnings(loads(TEMPLATE)) == []


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"parameters": "a = 1"}, "'a' is never used"),
        ({"definitions": 'd = "x"'}, "'d' is never used"),
        ({"inputs": "u = [0, 1]\nw = [0, 1]"}, "No equation uses the input w"),
        ({"outputs": "y = 1"}, "No output depends on a state"),
        ({"sets": sets("x >= 0")}, "covers every start"),
        ({"sets": sets(input="u > 1")}, "No input lies in U"),
        ({"dynamics": 'x = "x + u^2"\nz = "z"'}, "the next x is above 1"),
        ({"sets": sets(state="z <= 3")}, "outside the set `state`"),
    ],
)
def test_a_likely_slip_draws_its_warning(read, change, warning):
    [found] = warnings(read(states="x = [0, 1]\nz = [-inf, inf]", **change))
    assert warning in found


def test_a_parameter_in_a_range_is_used(read):
    assert warnings(read(parameters="top = 3", states='x = [0, "top"]\nz = [-inf, inf]')) == []


def test_the_description_has_every_part():
    lines = [line.strip() for line in describe(loads(TEMPLATE)).splitlines()]
    assert {"loss = 0.1", "T in [0, 40]", "reading = T", "18 <= T <= 22", "T > 21", "T <= 21"} <= set(lines)
    assert "next T = T - loss*(T - outside) + gain*heater" in lines


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("loss = 0.1", 'loss   = "1/10"  # the same', []),
        ("loss = 0.1", "loss = 0.2", ["parameter loss changed from 0.1 to 0.2"]),
        ("delta = 1.5", "delta = 0.05", ["delta changed from 1.5 to 0.05"]),
        ("[0, 40]", "[0, inf]", ["the range of state T changed from [0, 40] to [0, inf]"]),
        ("T > 21", "T >= 21", ["the secret set changed from T > 21 to T >= 21"]),
        ('reading = "T"', 'other = "2*T"', ["output other was added: 2*T", "output reading was removed"]),
        ('initial = "18 <= T <= 22"', "", ["the initial set was removed"]),
    ],
)
def test_differences_are_told_in_words(old, new, expected):
    assert differences(loads(TEMPLATE), loads(TEMPLATE.replace(old, new))) == expected


def test_a_long_equation_is_cut_to_where_it_differs(read):
    old, new = (read(dynamics=f'x = "{"x + " * 99}{c}*z{" + x" * 99}"\nz = "z"') for c in (7, 8))
    [found] = differences(old, new)
    assert found.startswith("the equation of x") and "7*z" in found and "8*z" in found and len(found) < 320
