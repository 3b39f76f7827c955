"""Each condition on a certificate by tubes, met and broken. Most of the broken ones would prove something false."""

import json
from dataclasses import replace
from fractions import Fraction

import pytest
from checker.tubes.plants import DECOY_X, U, X, Z, bounded, even_cuts, finite, forge, judge, plant, q, steered, tube

from certify.checker import Rejected, dumps, loads, verify
from certify.checker.certificate import Branch
from opacity_model import loads as model_from
from opacity_model.conditions import Compare
from opacity_model.expressions import Apply, Const, Var
from opacity_model.trusted.polynomials import Poly

PLANT = plant()
WIDE_X, WIDE_Z = tube().coordinates
APART = {"x": X + q("1/2"), "z": Z * q("1/2")}
FALLING = "x/2 - 0.6 + u"
HALVES = Branch(X - q("1/4"), tube(), tube(coordinates=(bounded(X, 0, "1/4"), WIDE_Z)))


def with_formula(x, **fields):
    """The reader refuses a model that is plainly undefined, so the formula goes in afterwards."""
    return replace(PLANT, dynamics=(x, Var("z")), **fields)


def root_of(weight, shift):
    return Apply("sqrt", (Apply("add", (Apply("mul", (Const(Fraction(weight)), Var("x"))), Const(Fraction(shift)))),))


def times_zero(formula):
    return Apply("mul", (Const(Fraction(0)), formula))


def seeing(formula, **fields):
    return replace(PLANT, outputs={"y": formula}, **fields)


def state(condition, **changes):
    return plant(sets=f'state = "{condition}"', **changes)


VALID = {
    "for ever": (PLANT, tube()),
    "closed from step 0": (plant(y=("x/2",)), tube(steps=0, period=1)),
    "a horizon": (plant(horizon=4), finite(4)),
    "a horizon of 0": (plant("3*x", horizon=0), finite(0)),
    "two pieces": (PLANT, HALVES),
    "an empty piece": (PLANT, Branch(X - 1, None, tube())),
    "more boxes than lanes": (plant(horizon=1), finite(1, cuts=even_cuts(6))),
    "slanted coordinates": (PLANT, tube(coordinates=(bounded(X + Z - 1, -1, "-0.4"), WIDE_Z))),
    "steering": (plant("x/2 + u/9"), steered(U + X - DECOY_X)),
    "a public input": (plant(public=("u",)), tube()),
    "a public state": (plant(z="z/2 + u", public=("z",)), tube()),
    "a condition on the input": (plant(sets='input = "u^2 <= 0.1"'), tube()),
    "each output alone": (plant(y=("x", "x + z"), norm="each"), tube()),
    "no bounds": (plant(ranges="[-inf, inf]"), tube()),
    "a shift that is kept": (plant("x + u", y=("0.9*x",), ranges="[-inf, inf]"), tube()),
    "the run leaves first": (plant(FALLING, ranges="[-1, 4]", horizon=4), finite(4)),
    "every run ends": (plant("x - 3", "z*z + x"), tube()),
    "a saturation at the end of X": (plant("clip(x/2 + 9*u, -1, 1)", ranges="[-1, 1]"), tube()),
    "the run breaks a condition first": (state("x + z >= -1", x=FALLING, horizon=4), finite(4)),
    "a condition with room": (state("x^2 + z^2 < 9"), tube()),
    "an equation that both meet": (state("z*(z - 0.1) == 0"), tube()),
    "one of two conditions": (state("x <= 2 or x >= 3"), tube()),
    "a root of a saturation": (plant("sqrt(max(x, 0))/9 + u", horizon=3), finite(3)),
    "undefined beyond the horizon": (with_formula(root_of(-1, "0.7"), horizon=0), finite(0)),
    "undefined in a branch not taken": (
        with_formula(Apply("if", (Const(Fraction(-1)), root_of(1, -9), PLANT.dynamics[0]))),
        tube(),
    ),
    "a jump that both take": (plant("x/2 + if(u > 0, 0.3, -0.3)"), tube()),
}

STARTS = "the proof of 'start 0' fails"
AFFINE = "a coordinate and a start for each state, all affine"
STRAY = "which it may not use"
COPY = "it steers u, which the decoy must copy"
RANGE = "the decoy's u may leave its range"
CONDITION = "the decoy may break a condition on the states"
UNDEFINED = "a formula may be undefined"
APART_AT = "at step {} the outputs may be".format
UNSETTLED = "the pairs do not settle into a box"

BROKEN = {
    "another notion": (plant(opacity="current-state"), tube(), "says nothing of current-state opacity"),
    "an unknown norm": (plant(norm="largest"), tube(), "unknown norm"),
    "an undefined set": (
        replace(PLANT, state_condition=Compare(root_of(1, 0), "<=", Const(Fraction(9)))),
        tube(),
        "the proof of 'domain of the sets' fails",
    ),
    # The starts.
    "a secret decoy": (PLANT, tube(start={"x": X + q("0.49"), "z": Z}), STARTS),
    "a decoy that is no start": (PLANT, tube(start={"x": X + q("1/2"), "z": Z + q("0.01")}), STARTS),
    "starts above the box": (PLANT, tube(coordinates=(bounded(X, 0, "0.49"), WIDE_Z)), STARTS),
    "starts below the box": (PLANT, tube(coordinates=(bounded(X, "0.01", "0.5"), WIDE_Z)), STARTS),
    "no tube": (PLANT, None, STARTS),
    "a piece left out": (PLANT, replace(HALVES, otherwise=None), "the proof of 'start 1' fails"),
    "a fault in the second piece": (plant(horizon=4), replace(HALVES, otherwise=finite(3)), "ends at step 3"),
    "a gap in the second piece": (
        PLANT,
        replace(HALVES, otherwise=tube(start={"x": X + q("0.6"), "z": Z})),
        APART_AT(0),
    ),
    "a test on the input": (PLANT, Branch(U, tube(), tube()), STRAY),
    "a state with no start": (PLANT, tube(start={"x": X + q("1/2")}), "does not give each state"),
    "a start that knows the input": (PLANT, tube(start={"x": X + U, "z": Z}), STRAY),
    "a coordinate of the decoy": (PLANT, tube(coordinates=(bounded(DECOY_X, 0, 1), WIDE_Z)), STRAY),
    "a curved start": (PLANT, tube(start={"x": X + q("1/2"), "z": Z * Z}), AFFINE),
    "a curved coordinate": (PLANT, tube(coordinates=(bounded(X + X * X, 0, 1), WIDE_Z)), AFFINE),
    "too few coordinates": (PLANT, tube(coordinates=(WIDE_X,)), AFFINE),
    "too many coordinates": (PLANT, tube(coordinates=(WIDE_X, WIDE_Z, WIDE_Z)), AFFINE),
    "one coordinate twice": (PLANT, tube(coordinates=(WIDE_X, WIDE_X)), "do not determine the start"),
    "an empty range": (
        PLANT,
        Branch(X - 1, tube(coordinates=(bounded(X, 1, 0), WIDE_Z)), tube()),
        "ranges that are not empty",
    ),
    "no cuts": (PLANT, tube(cuts=b""), "not a whole tree"),
    "half a cut": (PLANT, tube(cuts=bytes([1, 0])), "not a whole tree"),
    "cuts left over": (PLANT, tube(cuts=bytes(2)), "go on after their tree has ended"),
    "a cut of no coordinate": (PLANT, tube(cuts=bytes([3, 0, 0])), "a variable that it does not have"),
    "a gap in the last box alone": (
        plant(y=("x + 9*max(x - 0.995, 0)",), horizon=0),
        finite(0, cuts=even_cuts(6)),
        APART_AT(0),
    ),
    # The steering.
    "a steered public input": (plant(public=("u",)), steered(U), COPY),
    "a steered input under a condition": (plant(sets='input = "u^2 <= 0.1"'), steered(U), COPY),
    "a steered input with an irrational end": (plant(u='["-pi/7", "pi/7"]'), steered(U), COPY),
    "a steered state": (PLANT, tube(steering={"x": bounded(X, 0, 1)}), "it steers x"),
    "steering above U": (PLANT, steered(U, high="0.41"), RANGE),
    "steering below U": (PLANT, steered(U, low="-0.41"), RANGE),
    "steering with its ends swapped": (PLANT, steered(U, "0.4", "-0.4"), RANGE),
    "steering by the decoy's input": (PLANT, steered(Poly.var("u'")), STRAY),
    "steering that saturates": (plant("2*x + u", horizon=1), steered(U - q("1/2"), steps=1, period=None), APART_AT(1)),
    # The steps.
    "a tube that stops": (PLANT, finite(9), "its tube ends at step 9, and the runs go on"),
    "a step short": (plant(horizon=5), finite(4), "its tube ends at step 4"),
    "a gap at the start": (plant(y=("1.03*x",)), tube(), APART_AT(0)),
    "a gap at the horizon": (plant("1.006*x", horizon=4), finite(4), APART_AT(4)),
    "a gap in the Euclidean norm": (plant(y=("x", "x + z")), tube(), APART_AT(0)),
    "a gap in the second output": (plant(y=("x", "-2*x"), norm="each"), tube(), APART_AT(0)),
    "a gap under the least input": (plant("x - x*u/9", horizon=1), finite(1), APART_AT(1)),
    "a gap under the greatest input": (plant("x + x*u/9", horizon=1), finite(1), APART_AT(1)),
    "a jump that one takes": (plant("if(x >= 1, 2, 0)", horizon=1), finite(1), APART_AT(1)),
    "a pole": (seeing(times_zero(Apply("tan", (Apply("add", (Var("x"), Const(Fraction(1)))),)))), tube(), UNDEFINED),
    "a public state that starts apart": (plant(public=("z",)), tube(start=APART), "step 0 the decoy's z may differ"),
    "a public state that parts": (plant(z="x/9", public=("z",)), tube(), "at step 1 the decoy's z may differ"),
    "a decoy above X": (plant("x/2 + 0.6 + u", ranges="[-4, 1.4]"), tube(), "at step 1 the decoy's x may pass 1.4"),
    "a decoy below X": (plant(z="-x", z_range="[-0.9, 4]"), tube(), "at step 1 the decoy's z may fall below -0.9"),
    "a decoy out by less than a rounding": (
        plant(z="max(-2*x, -1.1 - 1e-30)", z_range="[-1.1, 4]", horizon=1),
        finite(1),
        "at step 1 the decoy's z may fall below -1.1",
    ),
    "a decoy that breaks a condition": (state("x + z <= 1.2", x="x + 0.3"), tube(), f"at step 1 {CONDITION}"),
    "a decoy on a strict edge": (state("z > 0", z="max(1 - 2*x, 0)"), tube(), f"at step 1 {CONDITION}"),
    "a decoy that breaks an equation": (state("z == 0", z="-max(x - 0.7, 0)"), tube(), f"at step 1 {CONDITION}"),
    "a decoy in a hole": (state("x <= 2 or x >= 3", x="x + 1.5", horizon=1), finite(1), f"at step 1 {CONDITION}"),
    "a decoy nearer to the part that the run does not meet": (
        state("x <= 2 or x >= 3 and z <= 1", x="x + 1.5", horizon=1),
        finite(1),
        f"at step 1 {CONDITION}",
    ),
    "an undefined run": (with_formula(times_zero(root_of(1, "-0.1"))), tube(), f"at step 0 {UNDEFINED}"),
    "an undefined decoy": (with_formula(times_zero(root_of(-1, "0.9"))), tube(), f"at step 0 {UNDEFINED}"),
    "an undefined last output": (seeing(times_zero(root_of(-1, "0.9")), horizon=0), finite(0), UNDEFINED),
    "an undefined test": (with_formula(Apply("if", (root_of(1, -9), Var("z"), Var("z")))), tube(), UNDEFINED),
    "an undefined branch": (with_formula(Apply("if", (Var("u"), Var("z"), root_of(1, -9)))), tube(), UNDEFINED),
    "zero by zero": (with_formula(Apply("div", (Var("z"), Var("z")))), tube(), UNDEFINED),
    "an unknown operation": (with_formula(Apply("floor", (Var("x"),))), tube(), "has no bound in a tube"),
    # The induction.
    "an error that creeps": (plant("1.00001*x", ranges="[-inf, inf]", y=("x/9",)), tube(), UNSETTLED),
    "an error that creeps down": (plant("x", "z - x/1e6", ("z",), z_range="[-inf, inf]"), tube(), UNSETTLED),
    "a run that creeps to a jump": (
        plant("x/2 + if(z > 1e6, 2*x, 0)", "z + 1", ranges="[-inf, inf]", z_range="[-inf, inf]", y=("x/1e9",)),
        tube(),
        "may be inf apart",
    ),
    "a gap within the period": (plant("0", "x", ("2*z",)), tube(steps=0), APART_AT(1)),
    "a state that is shared only at first": (
        plant("x", "z + 1e-30*x", ("1e20*z",), z_range="[-inf, inf]"),
        tube(steps=0, period=1),
        UNSETTLED,
    ),
    "a step that is undefined later": (
        with_formula(Apply("add", (Var("x"), Const(Fraction("-0.1")), times_zero(root_of(1, "0.35"))))),
        tube(),
        UNDEFINED,
    ),
    # The limits.
    "negative steps": (PLANT, tube(steps=-1), "its steps are not from 0 to"),
    "endless steps": (PLANT, tube(steps=10**7), "its steps are not from 0 to"),
    "a period of 0": (plant("2*x"), tube(steps=0, period=0), "its period is not from 1 to"),
    "an endless period": (PLANT, tube(period=10**400), "its period is not from 1 to"),
    "a negative order": (PLANT, tube(order=-1), "its order is not from 0 to"),
    "a huge order": (PLANT, tube(order=10**9), "its order is not from 0 to"),
    "endless cuts": (PLANT, tube(cuts=bytes([1]) * 10**5), "its cuts make more than"),
    "too much work": (PLANT, tube(cuts=even_cuts(12), steps=2000, period=2000), "the limit on work"),
    "too much work in all": (PLANT, Branch(X, *[tube(cuts=even_cuts(11), period=2000)] * 2), "the limit on work"),
    "steering of a huge degree": (PLANT, steered(Poly({("x",) * 1999: q(1)})), "its steering has more than"),
    "a very long number": (PLANT, steered(U * q(Fraction(1, 3**9000))), "has more than 4,096 bits"),
    "a box beyond the floats": (PLANT, tube(coordinates=(bounded(X, 0, 10**400), WIDE_Z)), "too large to check"),
    "a box that overflows": (plant(y=("x^3",)), tube(coordinates=(bounded(X, 0, 17 * 10**307), WIDE_Z)), APART_AT(0)),
    "a gain beyond the floats": (PLANT, steered(U + X * 10**400), "too large to check"),
}


@pytest.mark.parametrize("name", VALID)
def test_a_sound_tube_is_accepted(name):
    assert judge(*VALID[name]) == "valid"


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_tube_is_rejected_for_its_fault(name):
    model, pieces, reason = BROKEN[name]
    assert reason in judge(model, pieces)


def test_a_sum_that_overflows_on_its_way_does_not_end_the_runs():
    """The next z is exactly 0, though its first two terms add up to more than any float. And x doubles its error."""
    model = model_from("""
        horizon = 1
        [states]
        x = [-9, 9]\nz = [-9, 9]\na = [0, 2e8]\nb = [0, 2e8]\nc = [0, 2e8]\nd = [0, 2e8]
        [dynamics]
        x = "2*x"\nz = "1e300*(a + b - c - d)"\na = "a"\nb = "b"\nc = "c"\nd = "d"
        [outputs]
        y = "x"
        [sets]
        initial = ["0 <= x <= 1", "z == 0", "a == 1e8", "b == 1e8", "c == 1e8", "d == 1e8"]
        secret = "x < 0.5"
    """)
    start = {name: Poly.var(name) for name in "zabcd"} | {"x": X + q("1/2")}
    coordinates = WIDE_X, bounded(Z, 0, 0), *(bounded(start[name], 10**8, 10**8) for name in "abcd")
    assert judge(model, finite(1, start=start, coordinates=coordinates), "1.01") == "valid"
    assert APART_AT(1) in judge(model, finite(1, start=start, coordinates=coordinates), "0.99")


# With no input, or a public one, the secret run from x = 0 has no nearer decoy than that from x = 1/2.
THRESHOLDS = {
    "at the start": (PLANT, tube(), Fraction(1, 2), "1e-9"),
    "unstable": (plant("1.5*x + u", ranges="[-99, 99]", horizon=6, public=("u",)), finite(6), 1.5**6 / 2, "1e-9"),
    "two outputs": (plant(y=("3*x", "4*x")), tube(), Fraction(5, 2), "1e-9"),
    "tiny units": (plant(y=("1e-100*x",)), tube(), Fraction("0.5e-100"), "1e-9"),
    "huge units": (plant(y=("1e100*x",)), tube(), Fraction("0.5e100"), "1e-9"),
    "a root": (plant("x/2", y=("sqrt(x)",), ranges="[0, 1]", horizon=2), finite(2), 0.5**0.5, "0.5"),
    "a saturation": (plant("min(3*x, 1)", horizon=3), finite(3), 1, "1e-9"),
    "a curve": (plant("x/2", y=("atan(2*x)",), horizon=1), finite(1, cuts=even_cuts(5)), 0.7853981633974483, "0.01"),
    "a peak": (plant("x/2", "z/2 + 3*x", ("z",), z_range="[-inf, inf]"), tube(), Fraction(29, 20), "0.04"),
    "never reached": (plant("x", "z/2 + x", ("z",)), tube(steps=12), 1, "0.11"),
}


@pytest.mark.parametrize("name", THRESHOLDS)
def test_a_tube_holds_above_the_threshold_and_not_just_below(name):
    model, pieces, threshold, margin = THRESHOLDS[name]
    assert judge(model, pieces, Fraction(threshold) * (1 + Fraction(margin))) == "valid"
    assert "apart" in judge(model, pieces, Fraction(threshold) * (1 - Fraction("1e-15")))


def test_a_gap_whose_square_underflows_is_not_taken_for_none():
    assert judge(plant(y=("z",)), tube(), 0) == "valid"
    assert APART_AT(0) in judge(plant(y=("1e-200*x", "z")), tube(), "1e-201")


def places(data):
    """Each container in a JSON value, with each of its keys."""
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(len(data)):
            yield data, key
            yield from places(data[key])


def test_a_damaged_file_is_rejected_or_still_true():
    """The model leaks at 0.49, so no change to a file may prove it opaque there, or raise anything but `Rejected`."""
    text = dumps(forge(PLANT, steered(U + X - DECOY_X), "0.49"))
    count = len([*places(json.loads(text)["argument"])])
    assert count > 20
    for k in range(count):
        for junk in ("remove", None, -1, 10**30, "0", "-1", "9" * 400, "9" * 9000, [], {}):
            data = json.loads(text)
            parent, key = [*places(data["argument"])][k]
            if junk == "remove":
                del parent[key]
            else:
                parent[key] = junk
            with pytest.raises(Rejected):
                verify(PLANT, loads(json.dumps(data)))


def test_a_start_needs_its_proof():
    with pytest.raises(Rejected, match="the obligation 'start 0' has no proof"):
        verify(PLANT, replace(forge(PLANT, tube(), "0.51"), proofs={}))
