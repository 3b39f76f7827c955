"""The facts on `floor` and the rule for rounded outputs, against exact values and with corrupted certificates."""

import itertools
import math
import random
from dataclasses import replace
from fractions import Fraction

import pytest
from checker.exact.test_jumps import facts_on, satisfied
from deciding.known import case, decided
from flint import fmpq
from soundness.solver import answers

from certify.checker import Certificate, Rejected, dumps, verify
from certify.checker.bounds.slopes import Slopes
from certify.checker.certificate import Enclose
from certify.checker.exact.formulas import AllOf, Atom, Lifting
from certify.checker.rounding.argument import Unrounded
from certify.checker.rounding.check import Sensor
from certify.checker.tubes.circuit import Circuit
from opacity_model import loads
from opacity_model.expressions import Apply, Const, Var
from opacity_model.trees import Call
from opacity_model.trusted import intervals
from opacity_model.trusted.polynomials import Poly

x = Poly.var("x")
QUARTERS = [Fraction(k, 4) for k in range(-9, 10)]


def meter(*outputs):
    """Before rounding, the gap in x is 0.1."""
    shown = "".join(f'y{k} = "{output}"\n' for k, output in enumerate(outputs))
    return loads(f'[states]\nx = [-1, 1]\n[dynamics]\nx = "x/2"\n[outputs]\n{shown}[sets]\nsecret = "x > 0.9"')


def test_the_facts_on_a_floor_allow_its_value_and_no_other():
    facts, name = facts_on("floor")
    facts.enclose(Enclose("definition", name))
    for level in range(-3, 4):
        facts.enclose(Enclose("level", name, Poly.const(level)))
    for at, value in itertools.product(QUARTERS, repeat=2):
        assert satisfied(AllOf(tuple(facts.known)), {"x": at, name: value}) == (value == math.floor(at))


def test_the_value_of_a_floor_runs_from_that_of_one_end_to_that_of_the_other():
    for low, high in itertools.combinations_with_replacement(QUARTERS, 2):
        facts, name = facts_on("floor", Atom(x - intervals.rational(low)), Atom(-x + intervals.rational(high)))
        facts.enclose(Enclose("value", name))
        assert facts.box(name) == (math.floor(low), math.floor(high))


@pytest.mark.parametrize(
    ("function", "kind", "anchor"),
    [("floor", "level", Poly.const(fmpq(1, 2))), ("floor", "level", x), ("floor", "level", None),
     ("exp", "level", Poly.const(1)), ("step", "level", Poly.const(1)), ("floor", "slope", Poly({}))],
)  # fmt: skip
def test_a_level_is_a_whole_number_of_a_floor_which_has_no_slope(function, kind, anchor):
    facts, name = facts_on(function, Atom(x), Atom(-x + 2))
    with pytest.raises(Rejected):
        facts.enclose(Enclose(kind, name, anchor))


def test_a_floor_is_not_taken_for_odd_or_for_continuous():
    lifting, floor = Lifting(), Apply("floor", (Var("x"),))
    assert lifting.call("floor", x).variables.isdisjoint(lifting.call("floor", -x).variables)
    with pytest.raises(Rejected, match="no slope"):
        Slopes(["x"])([floor])
    with pytest.raises(ArithmeticError, match="no bound in a tube"):
        Circuit([floor])


SENSORS = [
    "floor(4*x)/4", "3 - ceil(2*x)*0.75", "round(4*x)/(-2)", "pi*floor(4*x)", "clip(round(4*x), -1, 2)",
    "floor(4*x) + floor(-2*x)", "floor(4*x) - x", "round(4*mod(x, 0.5))", "x*floor(4*x) + ceil(x)", "floor(2*x)^2",
    "max(floor(2*x), 4*ceil(x))", "1/(floor(x) + 3)", "floor(floor(8*x)/3)", "floor(2.5)*floor(4*x)",
    "if(floor(2*x) >= 0.25, ceil(4*x), 5 + x)",
]  # fmt: skip


def test_two_states_within_the_room_read_within_delta():
    rng, grid, tight = random.Random(0), [Fraction(k, 8) for k in range(-8, 9)], 0
    for outputs in [*([one] for one in SENSORS), *(rng.sample(SENSORS, 2) for _ in range(20))]:
        model = replace(meter(*outputs), norm=rng.choice(["euclidean", "each"]))
        sensor, join = Sensor(model), max if model.norm == "each" else sum

        def seen(model):
            found = (intervals.evaluate([*model.outputs.values()], {"x": intervals.point(at)}) for at in grid)
            return [[intervals.fraction(value.low) for value in values] for values in found]

        gaps = [
            [join((p - q) ** 2 for p, q in zip(*pair, strict=True)) for pair in itertools.combinations(seen(one), 2)]
            for one in (sensor.unrounded, model)
        ]
        for delta in (Fraction(k, 4) for k in range(25)):
            room = sensor.room(delta)
            read = [after for before, after in zip(*gaps, strict=True) if room >= 0 and before <= room**2]
            assert max(read, default=0) <= delta**2, (outputs, delta)
            tight += max(read, default=0) == delta**2 > 0
    assert tight > 50


@pytest.fixture(scope="module")
def wrapped():
    """A certificate that holds one for the true output at its threshold, 0.1."""
    inner = dumps(decided(meter("x"), "0.1").certificate)
    return lambda delta: Certificate(Fraction(delta), Unrounded(inner), {})


@pytest.mark.parametrize(
    ("output", "enough", "too_little"),
    [("floor(64*x)/64", "7/64", "0.109"), ("ceil(10*x)/10", "0.1", "0.099"), ("round(64*x)/64", "7/64", "0.109"),
     ("round(10*x)/10", "0.2", "0.199"), ("floor(50*x)/100 + x/2", "0.11", "0.109")],
)  # fmt: skip
def test_the_rule_leaves_room_for_a_level(output, enough, too_little, wrapped):
    verify(meter(output), wrapped(enough))
    with pytest.raises(Rejected, match="says nothing of"):
        verify(meter(output), wrapped(too_little))


def test_a_corrupted_certificate_is_rejected(wrapped):
    model = meter("floor(64*x)/64")
    leak = dumps(decided(meter("x"), "0.05").certificate)
    twice = Certificate(Fraction(1), Unrounded(dumps(wrapped("0.5"))), {})
    for other, certificate, cause in [
        (model, replace(wrapped(1), argument=Unrounded(leak)), "does not claim opacity"),
        (model, twice, "no output of the model is rounded"),
        (meter("floor(128*x)/64"), wrapped("0.125"), "proof of 'close"),
        (replace(model, opacity="current-state"), wrapped(1), "says nothing of current-state"),
    ]:
        with pytest.raises(Rejected, match=cause):
            verify(other, certificate)


def test_a_call_is_taken_for_what_its_body_is_and_not_for_its_name():
    body = Apply("mul", (Const(Fraction(5)), Apply("floor", (Var("x"),))))
    model = replace(meter("x"), outputs={"y": Call("round", body, (Var("x"),))})
    assert Sensor(model).room(Fraction(4)) == 0


@pytest.mark.parametrize(("name", "delta"), [("dial", "0.12"), ("dial", "0.08"), ("coarse_meter", "7/64")])
def test_z3_confirms_a_proof_and_refutes_it_at_a_delta_where_it_is_false(name, delta):
    model, certificate = case(name), decided(case(name), delta).certificate
    assert set(answers(model, certificate).values()) == {"unsat"}
    if name == "dial":
        false = replace(certificate, delta=Fraction("0.2") - certificate.delta)
        assert "sat" in answers(model, false).values()
        with pytest.raises(Rejected):
            verify(model, false)
