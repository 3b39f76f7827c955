"""Small loops, each proved by a tube once."""

import time
from fractions import Fraction
from functools import cache

from front.driving import CASES

import opacert
from certify.checker.certificate import leaves
from opacert.deciding.decide import decide
from opacert.presenting.forms import held_certificate
from opacert.results import Options

CART = """
delta = 0.1
horizon = 25
parameters = { mass = [1, 2] }
states = { position = [-2, 3], speed = [-3, 3] }
inputs = { wind = [-0.05, 0.05] }
outputs = { seen = "position" }
sets = { initial = ["abs(position) <= 0.02", "speed == 0"], secret = "mass > 1.8" }
[dynamics]
position = "position + 0.2*speed"
speed = "speed + 0.2*(clip(2*(1 - position) - 2.5*speed, -1, 1) + wind)/mass"
"""
_KNOTS = [k / 500 for k in range(1000)]
TEXTS = {
    "cart": CART,
    # Both ends of the range are secret, and each sensor has a precision.
    "two pieces": CART.replace("delta = 0.1", "delta = 1\nprecision = { seen = 0.1, pace = 0.2 }")
    .replace('seen = "position"', 'seen = "position", pace = "speed"')
    .replace("mass > 1.8", "mass > 1.8 or mass < 1.05"),
    # A decoy that copied the drive would become secret too.
    "effort": """
        delta = 0.5
        opacity = "current-state"
        horizon = 12
        states = { muscle = [0, 10], flow = [-9, 9] }
        inputs = { drive = [0, 5] }
        dynamics = { muscle = "(muscle + drive)/2", flow = "0.6*flow + 0.3*tanh(0.4*muscle - flow/4)" }
        outputs = { seen = "flow" }
        sets = { initial = ["muscle <= 1", "flow == 0"], secret = "muscle > 4" }
    """,
    # The rope and the controller start in balance with the load.
    "hoist": """
        delta = 0.15
        horizon = 15
        parameters = { load = [1, 3] }
        states = { speed = [-3, 3], stretch = [0, 1], z = [-9, 9] }
        inputs = { friction = [0, 0.1] }
        outputs = { seen = "speed" }
        [dynamics]
        speed = "speed + 0.2*(10*stretch - 2 - load - speed - friction)/(2 + load)"
        stretch = "stretch + 0.05*(clip(z + 1 - speed, -4, 4) + 3 - 10*stretch)"
        z = "z + 0.1*(1 - speed)"
        [sets]
        initial = ["speed == 0", "stretch == (2 + load)/10", "abs(z - (load - 1)) <= 0.1"]
        secret = "load < 1.4"
    """,
    # One line through the sine for all the starts would leave too wide a remainder.
    "swing": """
        delta = 0.06
        horizon = 12
        public = ["push"]
        parameters = { gain = [1, 1.2] }
        states = { angle = [-9, 9], rate = [-9, 9] }
        inputs = { push = [-0.01, 0.01] }
        dynamics = { angle = "angle + 0.2*rate", rate = "0.9*rate - 0.2*gain*sin(angle) + push" }
        outputs = { seen = "angle" }
        sets = { initial = ["abs(angle) <= 2.5", "rate == 0"], secret = "gain > 1.17" }
    """,
    "valve": f"""
        delta = 0.15
        horizon = 10
        parameters = {{ gain = [1, 2] }}
        states = {{ level = [-1, 3] }}
        inputs = {{ draw = [0, 0.02] }}
        outputs = {{ seen = "level" }}
        sets = {{ initial = "level == 0", secret = "gain > 1.8" }}
        [dynamics]
        level = "level - draw + 0.2*gain*interp(1.5 - level, {_KNOTS}, {[round(t / (1 + t), 6) for t in _KNOTS]})"
    """,
}


def loop(name):
    return opacert.loads(TEXTS[name]) if name in TEXTS else opacert.load(CASES / f"{name}.toml")


def by_tubes(model, delta=None):
    return decide(model, Fraction(delta or model.delta), Options(form="tubes"), time.monotonic() + 120, lambda _: None)


@cache
def proved(name):
    result = by_tubes(loop(name))
    assert result.verdict == "opaque", result.tried
    return result


def innermost(result):
    """The model and the certificate of the form `tubes`."""
    return held_certificate(result.certificate.argument, result.model) or (result.model, result.certificate)


def tubes_in(result):
    return [tube for _, tube in leaves(innermost(result)[1].argument.pieces) if tube is not None]
