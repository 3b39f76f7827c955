"""The Jacobian's expressions against difference quotients in 1,000 bits, by the replay's own evaluator."""

import itertools
import random
from fractions import Fraction

import pytest
from checker.bounds.forging import plant
from soundness.replay import value

from certify.checker import Rejected
from certify.checker.bounds.slopes import ZERO, Slopes

STEP = Fraction(1, 10**60)
SMOOTH = [
    "x*z*x*u - z + 3",
    "x^0 + x^1 + (x - z)^5",
    "(x + u)/(2 + z^2) + 1/(3 + x)",
    "sin(x*z) + cos(x - z)",
    "tan(x/3) * tanh(x*z) + atan(5*z - x)",
    "exp(-x*z) + log(3 + x) * sqrt(3 + z)",
    "(3 + x)^1.5 + (3 + z)^0.3",
    "if(u > 0, x^2, z*u)",
    "abs(u)*x + max(u, 0.1)*z",
]
KINKED = ["abs(x - z)*z", "max(x, z^2, u)", "min(u, 0.1, 2*x, z)", "clip(3*x*z, -1, 1)", "max(abs(x), -min(z, x/2))"]


def differentiated(text):
    (step, _), slopes = plant(text, "x = [-2, 2]\nz = [-2, 2]", z="z").dynamics, Slopes(["x", "z"])
    return step, slopes([step])[0], slopes.kinks


def quotient(step, point, name, side):
    return (value(step, point | {name: point[name] + side * STEP}) - value(step, point)) / (side * STEP)


@pytest.mark.parametrize("text", SMOOTH + KINKED)
def test_slopes_are_the_derivatives(text):
    (step, gradient, kinks), rng = differentiated(text), random.Random(text)
    assert bool(kinks) == (text in KINKED) and gradient.keys() == {"x", "z"}
    for _ in range(20):
        point = {name: Fraction(rng.uniform(-2, 2) * rng.choice([1, 1, 1e-9])) for name in "xzu"}
        sides = {name: Fraction(value(test, point) > 0) for name, test in kinks.items()}
        for name in "xz":
            assert abs(value(gradient[name], point | sides) - quotient(step, point, name, 1)) < 1e-50


@pytest.mark.parametrize("text", ["abs(x)", "max(x, -2*x, x/2)", "min(3*x, u)", "abs(max(x, 0) - 2*abs(x))"])
def test_at_a_kink_the_slope_on_each_side_is_one_of_the_choices(text):
    (step, gradient, kinks), point = differentiated(text), dict.fromkeys("xzu", Fraction(0))
    sides = itertools.product((0, 1), repeat=len(kinks))
    choices = {value(gradient.get("x", ZERO), point | dict(zip(kinks, bits, strict=True))) for bits in sides}
    assert len(true := {quotient(step, point, "x", side) for side in (1, -1)}) == 2 and true <= choices


@pytest.mark.parametrize("text", ["if(x > 0, 1, 0)", "sign(x)/2", "sin(if(x + z >= u, u, 0))"])
def test_a_jump_in_a_state_has_no_slope(text):
    with pytest.raises(Rejected, match="jump"):
        differentiated(text)
