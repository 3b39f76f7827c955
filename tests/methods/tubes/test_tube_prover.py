"""What tubes prove, with each decoy replayed against secret runs by an evaluator of its own."""

import random
import time
from dataclasses import replace
from fractions import Fraction

import pytest
from disguises import disguise
from methods.tubes.loops import by_tubes, innermost, loop, proved, tubes_in
from soundness.replay import replay

import opacert
from certify.checker.tubes.argument import Tubes
from opacert.deciding.bracket import bracket
from opacert.results import Options
from opacity_model.trusted.polynomials import Poly

DISGUISES = {
    "renamed and reordered": {"rename": True, "reverse": True},
    "times 1000": {"scale": lambda k: 1000, "output_scale": 1000},
    "in mixed units": {"scale": lambda k: [Fraction(1, 1000), 1000, -2][k % 3], "shift": lambda k: 273 * (k % 2)},
}


def with_tube(certificate, **changes):
    return replace(certificate, argument=Tubes(replace(certificate.argument.pieces, **changes)))


def test_a_loop_with_a_horizon_is_followed_to_its_end_and_no_further():
    result = proved("cart")
    assert [(tube.steps, tube.period, tube.steering) for tube in tubes_in(result)] == [(25, None, {})]
    with pytest.raises(opacert.Rejected, match="the runs go on"):
        opacert.verify(replace(result.model, horizon=26), result.certificate)


@pytest.mark.parametrize("name", ["root_unvisited", "steered_shift"])
def test_with_no_horizon_check_finds_a_tube_that_closes(name):
    result = opacert.check(loop(name), timeout=250)
    assert result.verdict == "opaque" and tubes_in(result)[0].period is not None


def test_a_secret_of_the_present_needs_a_decoy_that_is_steered():
    result = proved("effort")
    assert result.certificate.argument.form == "anytime.never_secret" and tubes_in(result)[0].steering.keys() == {
        "drive"
    }
    model, certificate = innermost(result)
    assert "leaves X" in replay(model, with_tube(certificate, steering={}), random.Random(0))[0]


def test_starts_with_an_equation_and_a_slab_are_a_box_in_their_own_coordinates():
    (tube,) = tubes_in(proved("hoist"))
    linked = {frozenset(one.value.variables): one for one in tube.coordinates}
    equation, slab = linked[frozenset({"stretch", "load"})], linked[frozenset({"z", "load"})]
    assert equation.low == equation.high
    assert slab.high - slab.low == pytest.approx(0.2 * abs(float(slab.value.terms["z",])))


def test_a_wide_box_of_starts_is_cut():
    result = proved("swing")
    assert tubes_in(result)[0].cuts.count(0) > 1
    with pytest.raises(opacert.Rejected, match="apart"):
        opacert.verify(result.model, with_tube(result.certificate, cuts=bytes(1)))


def test_each_piece_of_the_secret_has_its_own_tube():
    masses = sorted(float(tube.start["mass"].constant) for tube in tubes_in(proved("two pieces")))
    assert masses == pytest.approx([1.05, 1.8], abs=0.01)


def test_a_table_of_a_thousand_points():
    result = proved("valve")
    assert isinstance(result.certificate.argument, Tubes)
    with pytest.raises(opacert.Rejected, match="apart"):
        opacert.verify(result.model, replace(result.certificate, delta=result.delta / 3))


@pytest.mark.parametrize("name", ["cart", "two pieces", "effort", "swing", "root_unvisited"])
def test_the_decoy_follows_random_and_extreme_secret_runs(name):
    fault, compared = replay(*innermost(proved(name)), random.Random(0), runs=6, steps=25)
    assert fault is None and compared > 60


def test_a_replay_notices_a_decoy_that_starts_too_far_off():
    result = proved("cart")
    light = with_tube(result.certificate, start={**tubes_in(result)[0].start, "mass": Poly.const(1)})
    assert "not close" in replay(result.model, light, random.Random(0))[0]


@pytest.mark.parametrize("how", DISGUISES)
@pytest.mark.parametrize("name", ["hoist", "root_unvisited"])
def test_names_order_and_units_change_no_verdict(name, how):
    model = loop(name)
    scaled = model.delta * DISGUISES[how].get("output_scale", 1)
    assert by_tubes(disguise(model, **DISGUISES[how]), scaled).verdict == "opaque"


def test_a_threshold_has_a_tube_at_its_upper_end():
    model = replace(loop("cart"), horizon=8)
    found = bracket(model, 0.5, Options(form="tubes"), time.monotonic() + 120, lambda _: None)
    assert 0 < found.lower < found.upper <= 1.5 * found.lower
    assert isinstance(found.upper_certificate.argument, Tubes)
    opacert.verify(model, found.upper_certificate, found.upper)
