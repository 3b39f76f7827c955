"""Jumps, tables, pi, real powers and the functions that are written out in terms of others."""

import math
import pickle
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from flint import arb, ctx, fmpq

from opacity_model import ModelError, dumps, format_expression, loads
from opacity_model.expressions import Apply, Const, Var, fold, walk
from opacity_model.review import spans
from opacity_model.review.points import enclose
from opacity_model.trees import meaning
from opacity_model.trusted import intervals
from opacity_model.trusted.intervals import Interval, Undefined

GRID = [Fraction(n, 4) for n in (-4, -3, -1, 0, 1, 2, 4)]
MEANINGS = {
    "if(x < z, 1, 2)": lambda x, z: 1 if x < z else 2,
    "if(x <= z, 1, 2)": lambda x, z: 1 if x <= z else 2,
    "if(x > z, 1, 2)": lambda x, z: 1 if x > z else 2,
    "if(x >= z, 1, 2)": lambda x, z: 1 if x >= z else 2,
    "if(x == z, 1, 2)": lambda x, z: 1 if x == z else 2,
    "if(x != 0, 1/x, z)": lambda x, z: 1 / x if x else z,
    "if(0 < x <= 0.5 or not z < 1, x, z)": lambda x, z: x if 0 < x <= 0.5 or not z < 1 else z,
    "if(x > 0 and log(x) < -1, 1, 0)": lambda x, z: float(x > 0 and math.log(x) < -1),
    "if(2 > 3, 1/0, x)": lambda x, z: x,
    "sign(x - z)": lambda x, z: np.sign(x - z),
    "sign(x)*sqrt(3*abs(x))*z": lambda x, z: np.sign(x) * math.sqrt(3 * abs(x)) * z,
    "2*x^2*sign(x)/3": lambda x, z: 2 * x**2 * np.sign(x) / 3,
    "sign(x - z)*abs(x - z)^0.3": lambda x, z: np.sign(x - z) * abs(x - z) ** 0.3,
    "sign(x)*x^3": lambda x, z: np.sign(x) * x**3,
    "sign(x)*abs(z)": lambda x, z: np.sign(x) * abs(z),
    "clip(x, -0.5, z)": lambda x, z: np.clip(x, -0.5, z),
    "interp(x, [-0.8, 0, 0.1, 0.5], [1, z, 3, -2])": lambda x, z: np.interp(x, [-0.8, 0, 0.1, 0.5], [1, z, 3, -2]),
    "asin(x) + 10*acos(z)": lambda x, z: math.asin(x) + 10 * math.acos(z),
    "atan2(x, z)": math.atan2,
    "atan2(x/100, z)": lambda x, z: math.atan2(x / 100, z),
    "sinh(x) + 10*cosh(z)": lambda x, z: math.sinh(x) + 10 * math.cosh(z),
    "log10(x + 2)*hypot(x, z)": lambda x, z: math.log10(x + 2) * math.hypot(x, z),
    "(x + 1)^1.4 + pi": lambda x, z: (x + 1) ** 1.4 + math.pi,
}


@pytest.fixture
def with_output(read):
    return lambda text, **more: read(states="x = [-1, 1]\nz = [-1, 1]", outputs=f'y = "{text}"', **more)


@pytest.mark.parametrize("text", MEANINGS)
def test_a_formula_means_what_numpy_does_and_is_saved_as_it_was_written(with_output, values, text):
    model = with_output(text)
    output = model.outputs["y"]
    box = dict.fromkeys("xz", spans.Span((Fraction(-3, 4), 0), (Fraction(1, 2), 0)))
    span = enclose([output], box)[id(meaning(output))]
    for x, z in product(GRID, GRID):
        [value] = values([output], x=x, z=z)
        assert float(value) == pytest.approx(MEANINGS[text](float(x), float(z)), abs=1e-12)
        if box["x"].has(x) and box["z"].has(z):
            assert span.low[0] - Fraction(1, 10**30) <= value <= span.high[0] + Fraction(1, 10**30)
    assert "!=" in text or "not" in text or format_expression(output) == text
    assert dumps(model).startswith("format = 2") and loads(dumps(model)) == model


@pytest.mark.parametrize(
    "text",
    ["clip(x, 0, 1)", "interp(x, [0, 1], [2, 3])", "acos(x)", "-sign(0.5) + 3*sign(x)*x^2", "sign(z)*sqrt(abs(z))"],
)
def test_a_continuous_function_has_no_jump(with_output, text):
    assert "if" not in {node.op for node in walk([with_output(text).outputs["y"]]) if isinstance(node, Apply)}


def test_a_power_keeps_its_released_form_unless_its_base_reaches_zero(with_output):
    assert format_expression(with_output("(x + 2)^1.4").outputs["y"]) == "exp(1.4*log(x + 2))"
    assert with_output("(x + 1)^1.4").outputs["y"].op == "pow"
    assert dumps(with_output("(x + 2)^1.4")).startswith("format = 1")


@pytest.mark.parametrize("name", ["pi", "sign", "if", "clip", "others"])
def test_a_declared_name_wins_over_a_new_word(with_output, values, name):
    model = with_output(f"2*{name} + x", parameters=f"{name} = 3")
    assert values(model.outputs.values(), x=1) == [7] and dumps(model).startswith("format = 1")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("if(x >= 0, 1/x, 0)", "divides by zero at x = 0"),
        ("if(x > 0, 1, sqrt(x))", "square root of a negative"),
        ("if(x > 0, 1/x, 0) + if(x > 0.5, 1/0, 0)", "divides by zero at x = "),
        ("1/sign(x)", "divides by zero at x = 0"),
        ("asin(2*x)", r"asin\(2\*x\) takes a number outside \[-1, 1\]"),
        ("asin(sqrt(x))", r"sqrt\(x\) takes the square root"),
        ("x^1.4", "raises a negative number"),
        ("(x + 1)^-1.4", "log of a number that is not positive"),
        ("if(x, 1, 0)", "expected a condition"),
        ("if(x < 0, 1)", r"too few arguments. Write if\(condition, a, b\)"),
        ("clip(x, 0,5, 1)", "too many arguments"),
        ("clip(x, 1, 0)", "reversed"),
        ("interp(x, [0, 1], [1])", "have 2 and 1"),
        ("interp(x, [0, 0], [1, 2])", "must rise"),
        ("interp(x, [0, z], [1, 2])", "rational constants"),
        ("interp(x, 0, 1)", "square brackets"),
        ("sign(" * 40 + "x" + ")" * 40, "limit"),
        ("if(" + " and ".join(["(x > 0 or z > 0)"] * 40) + ", 1, 0)", "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_formula_without_a_meaning_is_refused(with_output, text, cause):
    with pytest.raises(ModelError, match=cause):
        with_output(text)


def test_a_jump_over_zero_is_no_division_by_zero(with_output, values):
    assert values(with_output("1/(x + if(x > 0.1, 1, -1))").outputs.values(), x=1) == [Fraction(1, 2)]


def test_an_interval_across_a_jump_holds_both_branches_and_needs_both():
    def jump(then, low, high):
        node = Apply("if", (Var("x"), then, Const(Fraction(-7))))
        return intervals.evaluate([node], {"x": Interval(fmpq(low), fmpq(high))})[0]

    root = Apply("sqrt", (Var("x"),))
    assert (jump(root, 0, 4), jump(root, -2, -1), jump(Var("x"), -1, 0)) == ((0, 2), (-7, -7), (-7, 0))
    with pytest.raises(Undefined):
        jump(root, -1, 4)


@pytest.mark.parametrize("exponent", [Fraction(7, 5), Fraction(1, 3), Fraction(999, 7)])
def test_a_real_power_is_enclosed_tightly(exponent):
    for base in (fmpq(1, 10**30), fmpq(1, 3), fmpq(1), fmpq(22, 7)):
        low, high = intervals.real_power(Interval(base, base), exponent)
        assert low**exponent.denominator <= base**exponent.numerator <= high**exponent.denominator
        with ctx.workprec(400):
            assert arb(high - low) < arb(base) ** arb(intervals.rational(exponent)) * 1e-30
    assert intervals.real_power(Interval(fmpq(0), fmpq(1)), exponent) == (0, 1)
    with pytest.raises(Undefined):
        intervals.real_power(Interval(fmpq(-1, 10**30), fmpq(1)), exponent)


def test_hundreds_of_stages_can_be_walked_saved_compared_and_sent(read, values):
    stages = "\n".join(f's{k} = "s{k - 1} - s{k - 1}^2/300"' for k in range(1, 301))
    model = read(
        'sampled = "sampled with dt = 1 by 300 Euler steps"',
        definitions=f's0 = "x"\n{stages}',
        dynamics='x = "s300"\nz = "z"',
    )
    assert float(values(model.dynamics[:1], x=1)[0]) == pytest.approx(0.5, abs=1e-3)
    assert fold(model.dynamics, lambda _, below: 1 + max(below, default=0))[0] > 1200
    assert loads(dumps(model)) == model == pickle.loads(pickle.dumps(model))
    assert loads(dumps(model).replace('"s0 - s0^2', '"s0 - s0^3')) != model


def test_the_stages_of_rk4_take_a_jump_with_them(read, values):
    def step(x):
        def rate(x):
            return -x if x > Fraction(9, 10) else 2 * x

        k2 = rate(x + rate(x) / 4)
        k3 = rate(x + k2 / 4)
        return x + (rate(x) + 2 * k2 + 2 * k3 + rate(x + k3 / 2)) / 12

    model = read(dynamics='x = "if(x > 0.9, -x, 2*x)"\nz = "0"', continuous='dt = 0.5\nmethod = "rk4"')
    for each in (model, loads(dumps(model))):
        assert values(each.dynamics[:1], x=1) == [step(Fraction(1))]


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("1 if x < 5 else 0", r"if\(condition, a, b\)"),
        ("if x < 5 then 1 else 0", r"if\(condition, a, b\)"),
        ("x < 5 ? 1 : 0", r"if\(condition, a, b\)"),
        ("(x < 5)*u", r"does not count as 1 or 0. Write if\("),
        ("where(x < 5, 1, 0)", r"if\(condition, a, b\)"),
        ("x mod 6", "x % p"),
        ("rem(x, 6)", r"sign\(x\)\*mod"),
        ("x*5%", "share as a decimal"),
        ("x // 2", r"floor\(a/b\)"),
        ("sin(t)", 'Add the line time = "t"'),
        ("sin(k)", "If it counts the steps"),
        ("u(k-3)", r"delay\(u, 3, 0\)"),
        ("u[t - 1]", r"delay\(u, 1, 0\)"),
        ("x(k+1)", "cannot use a later value"),
        ("x(k)", "plain x"),
        ("x(1)", "such as x1"),
        ("np.sin(x)", "bare"),
        ("x.*z", "bare"),
        ("randn()", "Make it an input"),
        ("sinc(x)", r"sin\(x\)/x"),
        ("cosd(x)", r"cos\(x\*pi/180\)"),
        ("atanh(x)", r"log\(\(1 \+ x\)"),
        ("sqtr(x)", "Did you mean 'sqrt'"),
        ("Sin(x)", "Did you mean 'sin'"),
        ("coss(x)", "Did you mean 'cos'"),
        ("PI", "Did you mean 'pi'"),
    ],
)
def test_a_habit_from_another_language_gets_its_cause_and_the_way_to_write_it(with_output, text, mend):
    with pytest.raises(ModelError, match=mend):
        with_output(text)


@pytest.mark.parametrize(
    "text", ["sinc(x)", "tanc(x)", "logit(x)", "expn(x)", "cosc(x)", "mix(x, z)", "log3(x)", "beta"]
)
def test_a_near_miss_that_is_no_typing_error_gets_no_guess(with_output, text):
    with pytest.raises(ModelError) as refusal:
        with_output(text, parameters="theta = 1")
    assert "Did you mean" not in str(refusal.value)


@pytest.mark.parametrize(
    ("tables", "mend"),
    [
        ({"inputs": "u = [0, 0.5, 1]"}, r"u = { values = \[0, 0.5, 1\] }"),
        ({"inputs": "u = [-1, 0, 1]"}, r"values = \[-1, 0, 1\]"),
        ({"inputs": "u = {0, 1}"}, "For a few values"),
        ({"inputs": "u = [2]"}, r"\[2, 2\]"),
        ({"sets": 'secret = "x in [0, 1]"'}, "0 <= x <= 1"),
        ({"dynamics": 'dx/dt = "x"'}, r"add \[continuous\]"),
        ({"dynamics": 'x(k+1) = "x"'}, "only the name"),
    ],
)
def test_a_habit_in_a_table_does_too(read, tables, mend):
    with pytest.raises(ModelError, match=mend):
        read(**tables)
