"""A random model keeps its values on the way to sympy and back, at kinks, jumps and the origin too."""

import itertools
import random

import pytest
import sympy

import opacert
from opacity_model.formulas.derived import DERIVED
from opacity_model.functions import FUNCTIONS

# Each is defined for all real arguments.
SHAPES = [
    *("({} + {})", "({} - {})", "({}*{})", "({}/(2 + cos({})))", "({})^2", "2^atan({})", "abs({})^1.5"),
    *("sin({})", "cos({})", "tan(tanh({}))", "atan({})", "tanh({})", "exp(sin({}))", "log(1 + abs({}))"),
    *("sqrt(abs({}))", "abs({})", "abs({}*exp(u))", "min({}, {})", "max({}, {})", "sign({})", "clip({}, -0.5, 1)"),
    *("if(x > u or u == 0, {}, {})", "interp({}, [-1, 0, 2], [1, 0, 3])", "asin(tanh({})/2)", "acos(tanh({})/2)"),
    *("atan2({}, {})", "sinh(atan({}))", "cosh(atan({}))", "log10(1 + ({})^2)", "hypot({}, {})"),
    # At its jump an irrational value is only enclosed, so these keep off it.
    *("floor({} + 0.137)", "ceil({} + 0.137)", "round({} + 0.137)", "mod({} + 0.137, -1.5)"),
]
KNOWN = [
    *("abs(x*exp(u))", "abs(2^x)", "abs(sqrt(x + 1))", "if(x > 0, abs(x*exp(u)), 1)", "sign(x*exp(u))"),
    *("atan2(0, 0)", "atan2(0, x)", "atan2(x, 0)", "atan2(x, u)", "atan2(x - x, u)", "atan2(1, x)", "atan2(x, -1)"),
]
POINTS = [*itertools.product(["0", "-1", "1/2"], repeat=2)]


def formula(rng, depth):
    if not depth:
        return rng.choice(["x", "u", "x", "u", "0", "(-1)", "0.5", "pi"])
    shape = rng.choice(SHAPES)
    return shape.format(*(formula(rng, rng.randrange(depth)) for _ in range(shape.count("{}"))))


def test_the_shapes_have_every_function():
    assert [name for name in (*FUNCTIONS, *DERIVED) if f"{name}(" not in "".join(SHAPES)] == []


@pytest.mark.parametrize("text", KNOWN + [formula(random.Random(seed), 3) for seed in range(40)])
def test_a_formula_keeps_its_values(read, values, text):
    model = read(states="x = [-1, 1]", dynamics=f'x = "{text}"')
    plant = opacert.to_sympy(model)
    assert plant.dynamics[sympy.Symbol("x")].free_symbols <= set(sympy.symbols("x u"))
    given = {key: getattr(plant, key) for key in ("states", "inputs", "dynamics", "outputs", "secret")}
    again = opacert.from_sympy(**given)
    for x, u in POINTS:
        assert values(again.dynamics, x=x, u=u) == pytest.approx(values(model.dynamics, x=x, u=u), abs=1e-12)


def test_atan2_is_0_at_the_origin_in_sympy_too(read):
    [angle] = opacert.to_sympy(read(outputs='y = "atan2(z, x)"')).outputs.values()
    assert angle.subs(dict.fromkeys(sympy.symbols("x z"), 0)) == 0
