"""What the checker takes to be true of numbers, against `Fraction` and mpmath at sample points."""

import itertools
import math
from fractions import Fraction
from hashlib import sha256

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from soundness.replay import RELATIONS, fraction, nearly, poly_at, value

from certify.checker.certificate import Enclose
from certify.checker.exact import formulas, system
from certify.checker.exact.bernstein import supremum
from certify.checker.exact.domains import domains
from certify.checker.exact.facts import Facts
from certify.checker.exact.formulas import AllOf, Atom, Lifting, Rejected, negation
from opacity_model.conditions import Compare
from opacity_model.expressions import Apply, Const, Power, Var
from opacity_model.functions import FUNCTIONS
from opacity_model.trusted import intervals
from opacity_model.trusted.intervals import Interval, Undefined, rational
from opacity_model.trusted.polynomials import Poly

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)
drawn = given(st.randoms(use_true_random=True))
UNARY = ["sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "recip", "ramp"]
NOISE = Fraction(1, 2**700)  # What the 1,000 bits of the reference may be off by.


def number(rng):
    scale = rng.choice([1, 1, 2, 7, 7, 1000, 3**50])
    return Fraction(rng.randint(-4 * scale, 4 * scale), scale) * rng.choice([1, 1, 1, 1, 10, Fraction(1, 10**9)])


def samples(low, high, count=8):
    return sorted({low + (high - low) * Fraction(k, count) for k in range(count + 1)})


def polynomial(rng, names="xyz", powers=3):
    monomials = (tuple(v for v in names for _ in range(rng.choice([0, rng.randint(0, powers)]))) for _ in range(5))
    return Poly({monomial: rational(number(rng)) for monomial in monomials})


def true_value(function, x):
    """None outside the function's domain."""
    if {"recip": x == 0, "sqrt": x < 0, "log": x <= 0}.get(function):
        return None
    exact = {"recip": lambda: 1 / x, "ramp": lambda: max(x, 0), "abs": lambda: abs(x)}
    return Fraction(exact[function]()) if function in exact else nearly(function, x)


def within(x, interval):
    return fraction(interval.low) - NOISE <= x <= fraction(interval.high) + NOISE


@seeded
@given(st.randoms(use_true_random=True), st.sampled_from([0, 60, 8000]))
def test_a_supremum_is_never_exceeded(rng, work):
    poly, ends = polynomial(rng), {name: sorted([a := number(rng), rng.choice([a, number(rng), 1])]) for name in "xyz"}
    box = {name: tuple(None if rng.random() < 0.1 else rational(end) for end in span) for name, span in ends.items()}
    bound = supremum(poly.terms, box.get, work)
    assert bound is not None or any(None in span for span in box.values())
    far = {name: [x * 10**12 for x, end in zip((-1, 1), box[name], strict=True) if end is None] for name in box}
    for point in itertools.product(*(samples(*ends[name], 3) + far[name] for name in "xyz")):
        assert bound is None or poly_at(poly, dict(zip("xyz", point, strict=True))) <= fraction(bound)


@seeded
@drawn
def test_a_supremum_is_exact_when_no_variable_is_squared(rng):
    poly, ends = polynomial(rng, powers=1), {name: sorted([number(rng), number(rng)]) for name in "xyz"}
    corners = (dict(zip("xyz", corner, strict=True)) for corner in itertools.product(*ends.values()))
    bound = supremum(poly.terms, lambda name: tuple(map(rational, ends[name])))
    assert fraction(bound) == max(poly_at(poly, corner) for corner in corners)


@seeded
@drawn
def test_polynomial_arithmetic_agrees_with_fractions(rng):
    p, q, point = polynomial(rng), polynomial(rng, powers=1), {name: number(rng) for name in "xyz"}
    a, b = poly_at(p, point), poly_at(q, point)
    assert poly_at(p * q - q**2 * 3 + 1, point) == a * b - 3 * b**2 + 1
    assert poly_at(p.substitute({"x": q, "y": Poly.var("x")}), point) == poly_at(p, point | {"x": b, "y": point["x"]})
    assert (p * q - q * p).terms == {}


@pytest.mark.parametrize("function", [*UNARY, "abs"])
@settings(seeded, max_examples=40)
@given(rng=st.randoms(use_true_random=True))
def test_images_and_slopes_hold_the_true_ones(function, rng):
    low, high = sorted([a := number(rng), rng.choice([a, a + 1, number(rng), Fraction(0)])])
    span = Interval(rational(low), rational(high))
    values = {x: true_value(function, x) for x in [*samples(low, high), *([Fraction(0)] * (low < 0 < high))]}
    pole = function == "tan" and math.floor(low / math.pi + 0.5) != math.floor(high / math.pi + 0.5)
    if pole or None in values.values():
        for enclose in (intervals.image, intervals.slopes):
            with pytest.raises(Undefined):
                enclose(function, span)
        return
    assert all(within(y, intervals.image(function, span)) for y in values.values())
    if function != "abs" and (function, low) != ("sqrt", 0):
        slopes = intervals.slopes(function, span)
        assert all(within((values[x] - values[z]) / (x - z), slopes) for x, z in itertools.combinations(values, 2))


@pytest.mark.parametrize("function", UNARY)
@pytest.mark.parametrize("x", [Fraction(10**40), Fraction(-30_000), Fraction(-24_000), Fraction(2, 10**90)], ids=float)
def test_far_and_tiny_arguments_are_enclosed_or_refused(function, x):
    try:
        low, high = intervals.image(function, intervals.point(x))
    except Undefined:
        assert true_value(function, x if function != "exp" else Fraction(0)) is None or abs(x) > 1000
    else:
        assert fraction(low) <= true_value(function, x) <= fraction(high)


@pytest.mark.parametrize("function", UNARY)
def test_the_slopes_at_a_single_point_are_not_empty(function):
    low, high = intervals.slopes(function, intervals.point(int(function in ("log", "sqrt", "recip"))))
    assert low <= high


def expression(rng, depth=3):
    if depth == 0:
        return rng.choice([Var("x"), Var("y"), Const(Fraction(rng.randint(-6, 6), 2))])
    op = rng.choice([*FUNCTIONS, *["add", "mul", "div", "neg", "power", "min", "max", "abs"] * 2])
    if op == "power":
        return Power(expression(rng, depth - 1), rng.randrange(4))
    count = rng.choice([2, 3]) if op in ("add", "mul", "min", "max") else 2 if op == "div" else 1
    return Apply(op, tuple(expression(rng, rng.randrange(depth)) for _ in range(count)))


def with_calls(lifting, point):
    """The point with each call at its true value. Outside its domain any value will do."""
    point = dict(point)
    for name, call in lifting.calls.items():
        true = true_value(call.function, poly_at(call.argument, point))
        point[name] = Fraction(-77) if true is None else true
    return point


def satisfied(formula, point, noise=0):
    if not isinstance(formula, Atom):
        return (all if isinstance(formula, AllOf) else any)(satisfied(part, point, noise) for part in formula.parts)
    found = poly_at(formula.poly, point)
    return abs(found) < noise or RELATIONS[formula.relation](found, 0)


@settings(seeded, max_examples=400)
@drawn
def test_intervals_and_lifted_polynomials_agree_with_the_expression(rng):
    tree, lifting = expression(rng), Lifting()
    point = {name: Fraction(rng.randint(-(3**60), 3**60), 3**60) for name in "xy"}
    widths = [rng.choice([0, 0, Fraction(1, 3)]) for _ in range(2)]
    box = {name: Interval(rational(x - widths[0]), rational(x + widths[1])) for name, x in point.items()}
    try:
        [enclosure] = intervals.evaluate([tree], box, 64)
    except Undefined:
        return
    true = value(tree, point)
    assert within(true, enclosure)
    [poly] = lifting.polys([tree], {name: Poly.var(name) for name in point})
    assert abs(poly_at(poly, with_calls(lifting, point)) - true) <= NOISE * (1 + abs(true))


@pytest.mark.parametrize("op", RELATIONS)
def test_a_comparison_is_certain_only_if_it_holds_at_every_point(op):
    spans, compare = list(itertools.combinations_with_replacement(range(4), 2)), Compare(Var("x"), op, Var("y"))
    for x, y in itertools.product(spans, repeat=2):
        box = {"x": Interval(*map(rational, x)), "y": Interval(*map(rational, y))}
        assert intervals.holds(compare, box) == all(RELATIONS[op](a, b) for a in x for b in y)
    formula = Lifting().formula(compare, {name: Poly.var(name) for name in "xy"})
    for x in (-1, 0, 1):
        point = {"x": x, "y": 0}
        assert satisfied(formula, point) == RELATIONS[op](x, 0) != satisfied(negation(formula), point)
    assert not intervals.holds(Compare(Apply("log", (Var("x"),)), op, Var("x")), {"x": intervals.point(0)})


@pytest.mark.parametrize("function", ["sqrt", "log", "recip", "tan"])
def test_the_stated_domain_is_the_true_one(function):
    (lifting := Lifting()).call(function, Poly.var("x"))
    domain = domains(lifting)
    for x in map(Fraction, (-1, 0, 1)):
        assert satisfied(domain, with_calls(lifting, {"x": x})) == (true_value(function, x) is not None)
    # No rational is a pole of tan, so pretend that every call, and so cos, is 0.
    assert function != "tan" or not satisfied(domain, dict.fromkeys(lifting.calls, 0) | {"x": 1})


@pytest.mark.parametrize("function", UNARY)
@settings(seeded, max_examples=50)
@given(rng=st.randoms(use_true_random=True))
def test_every_fact_that_an_enclosure_adds_is_true(function, rng):
    facts, point = Facts(Lifting()), {name: Fraction(rng.randint(-40, 40), 8) for name in "xy"}
    for name, x in point.items():
        sides = [(Poly.var(name) - rational(x)) * sign + rng.choice([0, 1]) for sign in (-3, 2)]
        facts.add(AllOf(tuple(map(Atom, sides[: rng.choice([1, 2, 2])]))))
    argument, anchor = (Poly.var(name) * rng.choice([1, 1, -2]) + rng.choice([0, 1]) for name in "xy")
    facts.lifting.call(function, argument)
    [call] = facts.lifting.calls
    for kind in ("slope", "value", "definition"):
        count = len(facts.known)
        try:
            facts.enclose(Enclose(kind, call, anchor))
        except Rejected:
            continue
        full = with_calls(facts.lifting, point)
        if kind == "slope":
            a, b = poly_at(facts.lifting.calls[call].argument, point), poly_at(anchor, point)
            any_slope = fraction(facts.box(f"slope#{count}")[0])
            full[f"slope#{count}"] = (full[call] - true_value(function, b)) / (a - b) if a != b else any_slope
        assert len(facts.known) > count and satisfied(AllOf(tuple(facts.known[count:])), full, NOISE)


@pytest.mark.parametrize("sides", [False, True])
def test_outputs_are_compared_in_the_euclidean_norm(sides):
    close = system.within([Poly.var("x"), Poly.var("y")], [Poly.const(1), Poly.const(-1)], rational(5), sides)
    for x, y in itertools.product(range(-7, 8), repeat=2):
        assert satisfied(close, {"x": x, "y": y}) == (math.dist((x, y), (1, -1)) <= 5)


def test_two_calls_never_share_a_name(monkeypatch):
    monkeypatch.setattr(formulas, "sha256", lambda _: sha256(b""))
    (lifting := Lifting()).call("sin", Poly.var("x"))
    with pytest.raises(Rejected, match="two different calls"):
        lifting.call("sin", Poly.var("y"))


@pytest.mark.parametrize(
    "tree", [Power(Power(Var("x"), 100), 100), Apply("exp", (Var("x"),)), Apply("exp", (Power(Var("x"), 100),))]
)
def test_an_overflow_is_undefined(tree):
    with pytest.raises(Undefined):
        intervals.evaluate([tree], {"x": intervals.point(10**6)})
