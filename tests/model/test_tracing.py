"""A traced function means what it does on numbers, on every branch, or is refused with the cause."""

import functools
import itertools
import math
import random
import re
from math import cos

import control
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.special

from opacity_model import ModelError, from_statespace

# Sums and products of these are exact in floats, so the points on a switch can be compared too.
GRID = list(itertools.product((-1, -0.25, 0, 0.5, 1), (-0.5, 0, 0.5, 0.75), (-1, 0.5)))
GAINS = np.array([[2.0, 1.0], [0.5, 3.0]])


def seen(function):
    """The model whose outputs are the values of function(s, u)."""
    system = control.nlsys(lambda t, s, u, p: s, lambda t, s, u, p: function(s.copy(), u), states=2, inputs=1, dt=True)
    return from_statespace(system, states={"a": (-1, 1), "b": (-1, 1)}, inputs={"c": (-1, 1)}, secret="a > 0")


@pytest.fixture
def agrees(values):
    def check(function, label=""):
        system = control.nlsys(lambda t, s, u, p: function(s, u), states=["a", "b"], inputs=["c"], dt=True)
        model = from_statespace(system, states=(-1, 1), inputs=(-1, 1), secret="a > 0")
        for a, b, c in GRID:
            expected = np.asarray(function(np.array([a, b], float), np.array([c], float)), float)
            found = values(model.dynamics, a=a, b=b, c=c)
            assert list(map(float, found)) == pytest.approx(expected, rel=1e-11, abs=1e-12), (label, a, b, c)

    return check


def edited(s, u):
    first, old = s[:1], s[1]
    old += 1
    s[1] -= old * s[0]
    first *= 2
    s[s > 0.75] = u[0]
    s[1] = s[0] > 0
    np.add.at(s, [0, 0], u[0])
    return s + s


def filled(s, u):
    rates = np.zeros(2)
    rates[0] = math.sin(s[1]) + cos(float(u[0]))
    rates += np.asarray(s, dtype=float) * math.pi
    return rates


def arm(s, u):
    mass = np.array([[3 + np.cos(s[1]), s[0]], [s[0], 2]], dtype=np.float64)
    return np.linalg.solve(mass, np.array([u[0], -s[1]])) + np.linalg.inv(mass)[0] * np.linalg.det(mass)


def guarded(s, u):
    try:
        return s if s[0] > 0.25 else -s
    except:  # noqa: E722
        return 0 * s


class Plant:
    def step(self, s, u):
        return filled(s, u)


FAITHFUL = {
    "negation": lambda s, u: [np.where(~(s[0] > 0.95), 0 * s[0], s[0]), (s[0] > 0) ^ (s[1] >= 0)],
    "sums of truths": lambda s, u: [(s[0] > 0) + (s[1] > 0), np.sum(s > 0) + sum(s < 0)],
    "truths among floats": lambda s, u: np.array([s[0] > 0, s[1] > 0, u[0]]).cumsum()[1:],
    "where and out": lambda s, u: np.divide(u, s, out=np.ones_like(s), where=s > 0.125),
    "out of floats": lambda s, u: np.multiply(s, 3, out=np.full(2, 7.0), where=[True, False], dtype=float),
    "logic of floats": lambda s, u: np.logical_and(s, u) + 2 * ~np.logical_not(s) + 4 * s.any() + 8 * np.all(s),
    "reductions": lambda s, u: [s.max(initial=0.25) + s.mean() + np.prod(s), np.sum(s, where=s > 0) + np.ptp(s)],
    "order": lambda s, u: np.sort(s) + s[np.argmax(s)],
    "select": lambda s, u: np.select([s < 0, s == 0.5], [s**2, u], 3),
    "piecewise": lambda s, u: np.piecewise(s, [s < 0, s > 0.5], [np.sin, 2, lambda v: -v]),
    "clip": lambda s, u: [s[0].clip(max=0.25), np.clip(0.25, s[1], u[0])],
    "interp": lambda s, u: np.interp(s, [-0.5, 0, 0.75], [u[0], 0, 3]) + np.interp(s[0], [0, 0.5], [1, 2], -4, 9),
    "copysign": lambda s, u: [np.copysign(u[0], s[0]), np.copysign(np.sqrt(abs(s[1])), s[1])],
    "roots and logs": lambda s, u: np.cbrt(s) + np.log1p(s / 2) + np.expm1(s) * np.log2(2 + u) + np.exp2(s),
    "smooth steps": lambda s, u: scipy.special.expit(s) + np.logaddexp(s, u) + np.reciprocal(2 + s),
    "products": lambda s, u: np.outer(s, s) @ s + np.polyval([1, 2, 3], s) + np.linalg.norm(s) + s.dot(GAINS),
    "constant matrix": lambda s, u: np.linalg.solve(GAINS, s) + scipy.linalg.expm(np.eye(2)) @ s,
    "zero pivot": lambda s, u: np.linalg.solve([[s[0], 2], [2, s[1]]], [1, u[0]]),
    "type test": lambda s, u: s.astype(float) * (2 if isinstance(s[0], float) and s[0] > 0.9999 else 1),
    "floors": lambda s, u: np.floor(2 * s) + np.ceil(s) / 8 + np.trunc(3 * s) / 64 + s // -0.5,
    "rounding": lambda s, u: (
        np.round(2 * s) + np.round(s, 1) + np.rint(s + 1) + (2 * s).round() + np.around(40 * s, -1)
    ),
    "Python's rounding": lambda s, u: [round(2 * s[0]) + round(s[1], 1), math.floor(s[0]) + math.ceil(u[0] * s[1])],
    "remainders": lambda s, u: [s[0] % 0.75 + 1.25 % (2 + s[1]), np.mod(s[1], -0.5) + abs(2 * (s[0] % 1) % 0.75)],
    "edited": edited,
    "filled": filled,
    "arm": arm,
    "guarded": guarded,
    "method": Plant().step,
}


@pytest.mark.parametrize("name", FAITHFUL)
def test_a_function_means_what_it_does(name, agrees):
    agrees(FAITHFUL[name])


def twice(a, b):
    """Python's truths add up to 2, and NumPy's to True. Only a number shows which `item` gives."""
    return (a.item() > -2) + (b.item() > -2)


def counting():
    calls = itertools.count()
    return lambda s, u: s * (next(calls) > 5)


def remembering():
    past = [0.0]
    return lambda s, u: [past.append(s[0]), past[-2]][1:]


REFUSED = [
    (lambda s, u: int(s[0]), r"an int of a variable.*test_tracing.py, line \d+"),
    (lambda s, u: s.astype(int), "an int"),
    (lambda s, u: math.remainder(s[0], 2), "needs a plain float"),
    (lambda s, u: scipy.special.erf(s), "uses erf"),
    (lambda s, u: np.add(s, 1, dtype=np.float32), "dtype"),
    (lambda s, u: np.sqrt(s, where=s > 0), "where= without an out="),
    (lambda s, u: np.interp(s, [0, 1], [0, 1], period=2), "period"),
    (lambda s, u: np.interp(s, [1, 0], [0, 1]), "not rising"),
    (lambda s, u: s[0] in {0.5, 1}, "in a set"),
    (lambda s, u: functools.cache(abs)(s[0]), "a cache"),
    (lambda s, u: scipy.interpolate.CubicSpline([-1, 0, 1], [0, 1, 0])(s[0]), "needs a plain float"),
    (lambda s, u: s[s > 0], "returns 2 values if b > 0, and 1 if not"),
    (lambda s, u: sum(s[0] > k / 9 for k in range(9)), "more than 256 ways"),
    (lambda s, u: s + np.random.default_rng().normal(), "random numbers"),
    (counting(), "keeps a state"),
    (remembering(), "keep"),
    # Each of these differs from its trace only where a random point would never fall.
    (lambda s, u: twice(*s) if 0.31 < s[0] < 0.310001 else 0, r"gives 2 where its formula gives 1, at .*a = 0.31"),
    (lambda s, u: twice(*s) * u[0] if s[0] == 0.3 and s[1] >= 0 else 0, "where its formula"),
    (lambda s, u: twice(*s) if abs(s[0] - s[1] ** 2) < 1e-9 and s[1] > 0.5 else 0, "where its formula"),
    (lambda s, u: twice(*s) if s[0] > 40 else 0, "where its formula"),
    (lambda s, u: twice(*s) * np.maximum(s[0] - 0.99999, 0), "where its formula"),
]


@pytest.mark.parametrize(("function", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_what_cannot_be_traced_is_refused_with_the_cause(function, cause):
    with pytest.raises(ModelError, match=f"{cause}.*falsify.Simulator"):
        seen(function)


def test_rounding_at_a_switch_is_no_disagreement(values):
    model = seen(lambda s, u: 1 if 3 * s[0] + s[1] == 0.9 or s[0] + 0.1 >= 0.3 >= s[0] + 0.1 else 0)
    assert [values(model.outputs.values(), a=a, b=0, c=0) for a in (0.2, 0.25, 0.3)] == [[1], [0], [1]]


# In these, N is a number, V a vector of two, T a truth and M a vector of truths.
GRAMMAR = {
    "N": [
        *("(N + N)", "(N * N)", "(N - T)", "(T * N)", "abs(N)", "max(N, N)", "np.minimum(N, N)", "np.sign(N)"),
        *("(N if T else N)", "np.where(T, N, N)", "np.clip(N, N, N)", "np.heaviside(N, 0.25)", "(1.0 * (T + T))"),
        *("V[1]", "V.sum()", "np.max(V)", "V.mean()", "(V @ V)", "(1.0 * M.sum())", "np.sum(V, where=M)"),
        *("np.interp(N, [-0.5, 0, 1], [1, 0, 2])", "np.select([T, T], [N, N], 0.5)", "np.prod(V, initial=2)"),
    ],
    "V": [
        *("(V + V)", "(V * N)", "(M * V)", "np.array([N, N])", "np.array([T, N])", "np.abs(V)", "np.maximum(V, N)"),
        *("np.where(M, V, N)", "V.clip(-0.25, 0.5)", "np.cumsum(V)", "np.sort(V)", "V[::-1]", "(GAINS @ V)"),
        *("np.add(V, N, out=V.copy(), where=M)", "np.negative(V, out=np.zeros(2), where=M)", "(1.0 * (M + M))"),
        *("np.piecewise(V, [M], [lambda v: 2 * v, 0.25])", "assigned(V, M, N)", "assigned(V, 0, T)", "scaled(V, N)"),
        *("np.subtract(V, V, dtype=float)", "np.minimum.accumulate(V)", "np.hstack([N, N])"),
    ],
    "T": ["(~T)", "(T & T)", "(T | T)", "(T ^ T)", "(T + T)", "(T * T)", "M.any()", "np.all(M)", "(s[0] + N >= N)"],
    "M": ["(~M)", "(M & M)", "(M | T)", "(M ^ M)", "(M + M)", "(V < N)", "(V != V)", "np.logical_or(V, M)"],
}
LEAVES = {
    "N": ["s[0]", "s[1]", "u[0]", "np.float64(0.5)"],
    "V": ["s", "(s - u)"],
    "T": ["(s[0] > 0)", "(s[1] <= u[0])", "(s[0] == 0.5)"],
    "M": ["(s > 0)", "(s <= 0.5)"],
}


def assigned(vector, place, value):
    vector = vector.copy()
    vector[place] = value
    return vector


def scaled(vector, factor):
    vector = vector.copy()
    vector *= factor
    return vector


def drawn(kind, depth, draw):
    rule = draw.choice((GRAMMAR if depth else LEAVES)[kind])
    return re.sub(r"\b[NVTM]\b", lambda part: drawn(part[0], draw.randrange(depth // 2, depth), draw), rule)


@pytest.mark.parametrize("seed", range(30))
def test_a_random_expression_means_what_it_does(seed, agrees):
    text = drawn("V", 3, random.Random(seed))
    agrees(eval(f"lambda s, u: {text}"), text)
