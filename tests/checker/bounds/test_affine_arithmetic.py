"""Each floating-point operation that a verdict rests on, against Arb, on seeded and awkward inputs."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx

from opacity_model.conditions import And, Compare, Or
from opacity_model.expressions import Apply, Const, Power, Var
from opacity_model.trusted import affine, elementary
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.enclosures import Enclosures

BITS = 2400  # Enough to add the largest float to the smallest exactly.
SYMBOLS = 2
EDGES = [
    0.0,
    5e-324,
    1e-310,
    2.3e-308,
    1e-160,
    1e-17,
    0.5,
    1.0,
    np.pi / 2,
    np.pi,
    30.0,
    699.9,
    745.0,
    1e9,
    1e154,
    1e308,
]


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), ctx.workprec(BITS):
        yield


def awkward(rng, count):
    """Everyday numbers, numbers of every size, and those at which something changes, with their neighbours."""
    edges = rng.choice(EDGES, count) * (1 + rng.integers(-2, 3, count) * 2.0**-52)
    kinds = [rng.normal(size=count) * 3, 10 ** rng.uniform(-12, 4, count), 10 ** rng.uniform(-320, 308, count), edges]
    return np.choose(rng.choice(4, count, p=[0.45, 0.25, 0.1, 0.2]), kinds) * rng.choice([-1, 1], count)


def forms(rng, count):
    centre = awkward(rng, count)
    width = np.where(
        rng.random(count) < 0.8, abs(centre) * 10 ** rng.uniform(-17, 0.3, count), abs(awkward(rng, count))
    )
    width *= rng.random(count) < 0.85
    return Affine(centre, rng.uniform(-1, 1, (SYMBOLS, count)) * width, rng.random(count) ** 8 * width)


def value(form, lane, symbols, own=0):
    centre, rest = (arb(float(np.broadcast_to(part, form.size.shape)[lane])) for part in (form.centre, form.rest))
    terms = np.broadcast_to(form.terms, (SYMBOLS, len(form.size)))[:, lane].tolist()
    return centre + sum(arb(term) * symbol for term, symbol in zip(terms, symbols, strict=True)) + rest * own


def escapes(result, operands, exact, rng):
    """The lanes whose finite result misses the true value at a corner or inside, and how many are finite."""
    finite, missed = np.flatnonzero(np.isfinite(result.low) & np.isfinite(result.high)), []
    for lane in finite:
        for symbols in [*itertools.product((-1, 1), repeat=SYMBOLS), (0, 0), rng.uniform(-1, 1, SYMBOLS).tolist()]:
            true = exact(*(value(form, lane, symbols, int(rng.choice([-1, 1]))) for form in operands))
            within = abs(true - value(result, lane, symbols)) <= arb(float(result.rest[lane]))
            if not (within and arb(float(result.low[lane])) <= true <= arb(float(result.high[lane]))):
                missed.append(lane)
    assert not (result.low == np.inf).any() and not (result.high == -np.inf).any()
    return missed, len(finite)


def small_exp(x):
    return x.exp() if x > -2000 else arb(0)


ALLOWED = {
    "exp": lambda x, y: abs(y) * elementary.ERROR + 1e-300,
    "log": lambda x, y: (1 + abs(y)) * elementary.ERROR,
    "sin": lambda x, y: (1 + abs(x)) * elementary.ERROR,
    "cos": lambda x, y: (1 + abs(x)) * elementary.ERROR,
    "atan": lambda x, y: elementary.ERROR,
    "tanh": lambda x, y: elementary.ERROR,
}


@pytest.mark.parametrize("name", ALLOWED)
def test_a_function_is_eight_times_nearer_than_it_promises(name):
    rng = np.random.default_rng(1)
    x = np.concatenate([awkward(rng, 1500), rng.uniform(-700, 700, 500), np.pi * np.arange(-99, 99)])
    y = getattr(elementary, name)(x)
    assert np.isfinite(y).sum() > 900 and np.isnan(getattr(elementary, name)(np.array([np.nan]))).all()
    with ctx.workprec(200):
        for a, b in zip(x[np.isfinite(y)].tolist(), y[np.isfinite(y)].tolist(), strict=True):
            true = small_exp(arb(a)) if name == "exp" else getattr(arb(a), name)()
            assert abs(true - b) <= ALLOWED[name](a, b) / 8, a


def test_the_two_constants_are_the_nearest_floats():
    assert abs(arb.pi() - elementary.PI) < 2.0**-52 and abs(arb.const_log2() - elementary.LN_2) < 2.0**-54


UNARY = {name: getattr(arb, name) for name in ("log", "sqrt", "sin", "cos", "tan", "atan", "tanh")}
UNARY |= {"exp": small_exp, "recip": lambda x: 1 / x, "abs": abs, "floor": arb.floor}


@pytest.mark.parametrize("name", UNARY)
def test_a_function_of_a_form_holds_the_true_value(name):
    rng = np.random.default_rng(2)
    a = forms(rng, 250)
    missed, finite = escapes(affine.apply(name, a), [a], UNARY[name], rng)
    assert missed == [] and finite > 60


OPERATIONS = {
    "add": (lambda a, b, c: a + b, None),
    "cancel": (lambda a, b, c: (a + b) - a, None),
    "mul": (lambda a, b, c: a * b, None),
    "square": (lambda a, b, c: a * a - b * c, None),
    "scaled": (lambda a, b, c: a.scaled(-0.1), lambda a, b, c: a * -0.1),
    "constant": (lambda a, b, c: affine.constant(Fraction(1, 3)) * a + b, lambda a, b, c: a / 3 + b),
    "sum": (lambda a, b, c: affine.stack([a, b, c], a).sum(0), lambda a, b, c: a + b + c),
    "maximum": (lambda a, b, c: affine.maximum(a, b), lambda a, b, c: a.max(b)),
    "choose": (affine.choose, lambda a, b, c: b if a >= 0 else c),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_on_forms_holds_the_true_value(name):
    rng = np.random.default_rng(3)
    operation, exact = OPERATIONS[name]
    operands = [forms(rng, 250) for _ in range(3)]
    missed, finite = escapes(operation(*operands), operands, exact or operation, rng)
    assert missed == [] and finite > 150


def test_these_tests_notice_a_rounding_error_that_is_not_counted(monkeypatch):
    monkeypatch.setattr(affine, "ROUNDING", 0.0)
    rng = np.random.default_rng(3)
    a, b = forms(rng, 100), forms(rng, 100)
    assert escapes(a * b, [a, b], lambda a, b: a * b, rng)[0]


def test_a_box_holds_its_ends():
    ends = np.sort(awkward(np.random.default_rng(4), 2000).reshape(2, 1, -1), axis=0)
    box = affine.boxes(*ends)
    assert not (box.low > ends[0]).any() and not (box.high < ends[1]).any()


X, ZERO = Var("x"), Const(Fraction(0))
UNDEFINED = [Apply("sqrt", (X,)), Apply("log", (X,)), Apply("div", (ZERO, X)), Apply("pow", (X, Const(Fraction(3, 2))))]
DISGUISES = [
    lambda e: e,
    lambda e: Power(e, 0),
    lambda e: Apply("mul", (ZERO, e)),
    lambda e: Apply("max", (Const(Fraction(10**9)), e)),
    lambda e: Apply("if", (e, ZERO, ZERO)),
    lambda e: Apply("if", (X, e, ZERO)),
    *(lambda e, name=name: Apply(name, (e,)) for name in ("sin", "atan", "tanh", "exp", "abs")),
]


@pytest.mark.parametrize("undefined", UNDEFINED, ids=lambda node: node.op)
def test_what_may_be_undefined_passes_no_test_however_it_is_wrapped(undefined):
    on_box = Enclosures({"x": affine.boxes(np.array([[-1e-9]]), np.array([[1.0]]))[0]})
    for disguise in DISGUISES:
        for op, bound in (("<=", 10**30), (">=", -(10**30))):
            assert not on_box.depth(And((Compare(disguise(undefined), op, Const(Fraction(bound))),)))[0] > 0


def test_a_branch_need_be_defined_only_where_it_is_taken():
    on_box = Enclosures({"x": affine.boxes(np.array([[-2.0]]), np.array([[-1.0]]))[0]})
    guarded = Apply("if", (X, Apply("sqrt", (X,)), X))
    assert on_box.depth(Compare(guarded, "<", ZERO))[0] > 0.99
    assert on_box.depth(Or((Compare(UNDEFINED[0], "<", ZERO), Compare(X, "<", ZERO))))[0] > 0.99
    assert not on_box.depth(Compare(X, "==", X))[0] > 0
