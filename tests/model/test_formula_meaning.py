"""Formulas mean what Python takes them to mean. Python's own parser and arithmetic are the independent judge."""

import math
import re
from fractions import Fraction

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from opacity_model import ModelError, format_condition, format_expression
from opacity_model.formulas.parser import Context, parse_condition, parse_expression
from opacity_model.formulas.scope import Scope
from opacity_model.trusted import intervals

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def context():
    scope = Scope()
    for name in "abc":
        scope.declare_variable(name)
    return Context(scope)


def by_python(text, point):
    source = re.sub(r"[0-9.]+(e-?[0-9]+)?", lambda number: f"F('{number[0]}')", text.replace("^", "**"))
    return eval(source, {"F": Fraction}, dict(point))


def joined(parts, signs):
    """Text with no brackets of its own, so that precedence alone decides what it means."""
    return st.tuples(parts, st.sampled_from(signs), parts).map(" ".join)


formulas = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "3", "0.1", "1e-2", ".5", "7."]),
    lambda inner: st.one_of(
        joined(inner, ["+", "-", "*", "/"]),
        joined(inner, ["*", "/"]),
        inner.map("-{}".format),
        inner.map("({})".format),
        inner.map("abs({})".format),
        st.tuples(inner, st.sampled_from(["^2", "**3", "^-1", "^-2", "^0", "^2^2"])).map(lambda p: f"({p[0]}){p[1]}"),
        st.sampled_from(["a^2", "2^3^2", "b**-2", "3^2"]),
        st.tuples(st.sampled_from(["min", "max"]), inner, inner).map(lambda p: "{}({}, {})".format(*p)),
    ),
    max_leaves=8,
)
sides = st.sampled_from(["a", "b", "c", "1", "0", "-a", "(a - b)", "(a + 1)*b"])
SIGNS = ["<", "<=", "==", "!=", ">=", ">"]
conditions = st.recursive(
    joined(sides, SIGNS) | st.tuples(joined(sides, SIGNS), st.sampled_from(SIGNS), sides).map(" ".join),
    lambda inner: joined(inner, ["and", "or"]) | inner.map("not {}".format) | inner.map("({})".format),
    max_leaves=6,
)


def points(numbers):
    return st.fixed_dictionaries(dict.fromkeys("abc", st.sampled_from(numbers).map(Fraction)))


@seeded
@given(formulas, points([-3, "-1/2", "2/3", 5]))
def test_an_expression_has_the_value_that_python_gives_it(text, point):
    try:
        expected = by_python(text, point)
    except ZeroDivisionError:
        assume(False)
    tree = parse_expression(text, context())
    [found] = intervals.evaluate([tree], {name: intervals.point(v) for name, v in point.items()}, bits=10**5)
    assert found == intervals.point(expected)
    assert parse_expression(format_expression(tree), context()) == tree


@seeded
@given(conditions, points([-1, 0, 1]))
def test_a_condition_has_the_truth_that_python_gives_it(text, point):
    tree = parse_condition(text, context())
    assert intervals.holds(tree, {name: intervals.point(v) for name, v in point.items()}) == by_python(text, point)
    assert parse_condition(format_condition(tree), context()) == tree


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -16),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("a/2*3", 6),
        ("a/2/2", 1),
        ("a - 2 - 1", 1),
        ("a^1/2", 2),
        ("2^-1*a", 2),
        ("a^0.5", 2),
        ("a^(3/2)", 8),
        ("a^-1.5", 1 / 8),
        ("a^0.3", 4**0.3),
        ("2^a", 16),
        ("a²", 16),
        ("-a⁻¹", -1 / 4),
        ("2·10⁻³ × a − 1e−3", 0.007),
        ("a ÷ 8", 0.5),
        ("max(0,5*a)", 20),
        ("min(a, 7, 3)", 3),
        *((f"{name}(a)", getattr(math, name)(4)) for name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log")),
    ],
)
def test_value_at_four(text, expected, values):
    assert values([parse_expression(text, context())], a=4) == [pytest.approx(expected, rel=1e-14)]


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("0 ≤ a && b ≥ −1", "0 <= a and b >= -1"),
        ("a ≠ 1 || !(b = 2)", "a != 1 or not b == 2"),
        ("a > 0 & b > 0 | c ~= 0", "(a > 0 and b > 0) or c != 0"),
        ("¬(a < 0) ∧ b < 0 ∨ c < 0", "a >= 0 and b < 0 or c < 0"),
        ("a\u00a0<\u200b 1 AND b < 1", "a < 1 and b < 1"),
    ],
)
def test_other_spellings_of_a_condition(typed, plain):
    assert parse_condition(typed, context()) == parse_condition(plain, context())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2a", "operator is missing"),
        ("2(a + 1)", "operator is missing"),
        ("a b", "operator is missing"),
        ("1 000", "operator is missing"),
        ("a(b + 1)", "not a function"),
        ("0,5*a", "decimals with a point"),
        ("min(a, 0,5)", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("1·5*a", "decimal point or a product"),
        ("aⁿ", "not a name"),
        ("½*a", "not a name"),
        ("|a|", "abs"),
        ("(a", "left open"),
        ("a)", "closes nothing"),
        ("a +", "found the end"),
        ("", "found the end"),
        ("a // 2", "found '/'"),
        ("(a > 0)*b", "found a condition"),
        ("ln(a)", "Write log"),
        ("sin a", "is a function"),
        ("max(a)", "two or more"),
        ("log(a, 2)", "one argument"),
        ("a/(2 - 2)", "division by zero"),
        ("(-8)^(1/3)", "not positive"),
        ("hat(a)", "unknown function"),
        ("__import__('os')", "unexpected character|unknown function"),
    ],
)
def test_an_unclear_expression_is_refused_with_its_cause(text, cause):
    with pytest.raises(ModelError, match=cause):
        parse_expression(text, context())


@pytest.mark.parametrize("text", ["a", "a < 1 and b", "not a", "a =< 1", "a <> 1", "(a < 1) < 2", "a < 1, b < 1"])
def test_what_is_not_a_condition_is_refused(text):
    with pytest.raises(ModelError):
        parse_condition(text, context())
