"""Small linear models in a line each, and the ways to get their certificates."""

from fractions import Fraction
from functools import cache

from certify import checker
from certify.methods.matrices.prover import LinearProver
from certify.strategies.plans import Target
from opacity_model import loads
from opacity_model.trusted.intervals import rational

FREE = "[-inf, inf]"


def text(states, inputs, dynamics, outputs, secret, initial=None, top="", more=""):
    lines = [top, "[states]", *(f"{name} = {ends}" for name, ends in states.items())]
    lines += ["[inputs]"] * bool(inputs) + [f"{name} = {ends}" for name, ends in inputs.items()]
    lines += ["[dynamics]", *(f'{name} = "{step}"' for name, step in zip(states, dynamics, strict=True))]
    lines += ["[outputs]", *(f'y{k} = "{y}"' for k, y in enumerate(outputs)), "[sets]", f'secret = "{secret}"']
    return "\n".join([*lines, f'initial = "{initial}"' if initial else "", more, ""])


ROTATION = ["0.8*p + 0.6*v", "0.8*v - 0.6*p"]
AT_REST = "abs(p) <= 1 and v == 0"
TEXTS = {
    "spring": text({"p": FREE, "v": FREE}, {}, ROTATION, ["p"], "p > 0.9", AT_REST),
    "spring_both_seen": text({"p": FREE, "v": FREE}, {}, ROTATION, ["p", "v"], "p >= 0.9", AT_REST),
    "coasting": text(
        {"p": FREE, "v": FREE}, {"u": [-1, 1]}, ["p + v", "0.9*v + u"], ["p"], "v > 0.5", "abs(p) <= 1 and abs(v) <= 1"
    ),
    "free_mass": text(
        {"p": FREE, "v": FREE}, {"u": [-1, 1]}, ["p + v", "v + u"], ["p"], "p > 0.5", "abs(p) <= 1 and abs(v) <= 1"
    ),
    "unstable": text({"x": [-1, 1]}, {"u": [-1, 1]}, ["2*x + u"], ["x"], "x > 0.8"),
    "road": text(
        {"p": [0, 10], "v": [-1, 1]}, {"u": [-0.5, 0.5]}, ["p + v", "v + u"], ["v"], "p < 4", "3 <= p <= 6 and v == 0"
    ),
    "filter": text(
        {"a": [-3, 3], "b": [-5, 5]},
        {"u": [0, 1]},
        ["a/2 + u - 0.25", "b/2 + a"],
        ["b"],
        "a + b > 1.5",
        "abs(a) <= 1 and abs(b) <= 1",
    ),
    "middle": text({"x": [-1, 1]}, {}, ["x/2"], ["x"], "abs(x) < 0.2"),
    "ends": text({"x": [-1, 1]}, {}, ["x/2"], ["x"], "abs(x) > 0.7"),
    "weather": text(
        {"T": FREE, "wall": [-1, 1]},
        {"air": [-1, 1]},
        ["T/2 + wall + air", "wall/2"],
        ["T"],
        "wall > 0.8",
        "T == 0",
        'public = ["air"]',
    ),
    "drift": text({"p": FREE, "r": [0, 1]}, {}, ["p + r", "r"], ["p"], "r > 0.9", "p == 0", "horizon = 100"),
    "bias": text({"x": FREE, "k": [0, 1]}, {}, ["x/2 + k", "k"], ["x"], "k > 0.9", "x == 0"),
    "tied": text(
        {"a": FREE, "b": FREE}, {"u": [0, 1]}, ["a/2 + u", "b/3"], ["a + b"], "a > 0.9", "0 <= a <= 1 and b == 2*a"
    ),
    "irrational": text(
        {"p": FREE, "v": FREE},
        {},
        ["exp(-0.1)*(cos(1)*p + sin(1)*v)", "exp(-0.1)*(cos(1)*v - sin(1)*p)"],
        ["sqrt(2)*p"],
        "p > 0.9",
        AT_REST,
    ),
    "draining": text({"a": [0, 1], "b": [0, 9]}, {}, ["a/2", "b/2 + a"], ["b"], "a > 0.9", "b == 0"),
    "sensors": text({"x": [0, 1]}, {}, ["x"], ["x", "10*x"], "x > 0.9", more="[precision]\ny0 = 0.2\ny1 = 2.5"),
    "nanometres": text({"x": [0, 1e-9], "v": [0, 1e6]}, {}, ["x/2 + 1e-16*v", "v/2"], ["x"], "v > 9e5", "x == 0"),
}


@cache
def model(name):
    return loads(TEXTS[name])


def checked(plant, certificate):
    stored = checker.loads(checker.dumps(certificate))
    checker.verify(plant, stored)
    return stored


def lowest(plant, effort=0):
    """The certificate of opacity at the lowest delta, or None."""
    found = [*LinearProver(plant).prove_opacity(Target(rational(Fraction(0)), None), effort)]
    return checked(plant, found[-1][0]) if found else None


def highest(plant):
    return checked(plant, LinearProver(plant).prove_leak(None, [], 0)[0])


@cache
def opaque(name):
    return lowest(model(name))


@cache
def leaking(name):
    return highest(model(name))
