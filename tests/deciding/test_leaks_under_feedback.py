"""Leaks of loops with saturations, jumps and tables, and how soon they are said to show."""

import time
from dataclasses import replace
from fractions import Fraction

import pytest
from deciding.known import case, decided

import falsify
from certify.methods.domains import undefined
from certify.polynomials.expansion import Expansion
from opacert.deciding.bracket import bracket
from opacert.results import Options
from opacity_model.resumable import Resumable
from opacity_model.runs import Run


def test_a_leak_that_a_shorter_horizon_proves_is_proved():
    house = case("house")
    for model in (replace(house, horizon=0), house):
        result = decided(model, "5")
        assert (result.verdict, result.witness.inputs) == ("not_opaque", ())


class _Bounded(Exception):
    """Carries the first lower end."""


def test_a_threshold_gets_its_lower_end_from_a_short_run():
    def report(so_far):
        if so_far.lower is not None:
            raise _Bounded(so_far.lower)

    with pytest.raises(_Bounded) as found:
        bracket(case("house"), 0.5, Options(), time.monotonic() + 240, report)
    assert found.value.args[0] > 4


def test_a_destination_is_out_by_step_six_and_not_at_once():
    drone = case("drone")
    result = decided(drone, drone.delta)
    assert (result.verdict, len(result.witness.inputs)) == ("not_opaque", 6)
    assert decided(replace(drone, horizon=1), drone.delta).verdict == "opaque"


def test_a_bearing_is_known_to_be_defined_with_little_work():
    expansion = Expansion(case("plants/closed_loop/fixed_wing_destination"))
    assert [*Resumable(lambda: [undefined(expansion)]).advance(0.1)] == [None]


@pytest.mark.parametrize("name", ["hydro_island", "warehouse_robot"])
def test_a_saturated_loop_leaks_at_four_fifths_of_its_delta(name):
    plant = case(f"plants/closed_loop/{name}")
    assert decided(plant, plant.delta * Fraction(4, 5)).verdict == "not_opaque"


def test_a_leak_that_opens_late_in_the_horizon_is_found_in_the_first_round():
    charger = case("plants/closed_loop/ev_fast_charge")
    assert falsify.search(charger, charger.delta * Fraction(4, 5), rounds=1).suspected_leak


def test_a_decoy_behind_a_saturation_is_found():
    """Full throttle on a climb. A decoy must ease its lever from the start, where small moves change nothing."""
    metro = replace(case("plants/closed_loop/metro_overspeed"), horizon=24)
    search = falsify.Search(metro)
    search.add_secret(Run((Fraction(15),) * 3, ((Fraction(24), Fraction("0.004")),) * 24))
    assert 0.8 < search.advance(None).gap < 1.3
