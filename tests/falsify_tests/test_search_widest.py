"""One search for the widest gap: what a delta may change, and the doubts that it reports."""

import time
from dataclasses import replace

import pytest
from falsify_tests.fixtures import case, check_witnesses, model

import falsify
from falsify.secrets.search import SecretSearch


@pytest.mark.parametrize(
    ("name", "seed"), [("nonlinear/thermostat_relay", 1), ("nonlinear/cruise_pi", 0), ("linear/ball_beam", 2)]
)
def test_a_leak_at_one_delta_is_found_at_every_smaller_one(name, seed):
    system = case(f"plants/{name}")
    widest = falsify.search(system, seed=seed, rounds=1, widest=True)
    assert not widest.suspected_leak
    shares = (0.2, 0.5, 0.8, 0.9, 0.95, 0.999, 1.01)
    found = [falsify.search(system, share * widest.gap, seed, rounds=1) for share in shares]
    assert [one.suspected_leak for one in found] == [share < 1 for share in shares]
    assert found[-1].gap == widest.gap


def test_rulings_that_a_delta_asks_for_do_not_change_the_course_of_the_search(monkeypatch):
    courses, explore = [], SecretSearch.explore

    def watched(*given):
        courses.append([])
        for lead in explore(*given):
            courses[-1].append((lead.pair.gap, lead.pair.secret.steps))
            yield lead

    monkeypatch.setattr(SecretSearch, "explore", watched)
    monkeypatch.setattr("falsify.offers.WitnessSelection.leaks", lambda *_: False)
    for delta in (None, 1, 7):
        falsify.search(replace(case("plants/nonlinear/thermostat_relay"), delta=delta), rounds=1)
    assert len(courses[0]) > 3 and courses[0] == courses[1] == courses[2]


def test_the_end_of_the_track_parts_the_runs_of_a_cart():
    system = case("plants/nonlinear/cart_pole")
    found = falsify.search(system, 1e-4, rounds=1)
    assert found.suspected_leak and len(found.witness.inputs) > 60
    check_witnesses(system, found)


def test_a_plateau_behind_a_kink_is_no_leak():
    assert not falsify.search(case("plants/nonlinear/freeway_ctm"), 0.5, seed=2, rounds=1).suspected_leak


@pytest.mark.parametrize(
    ("name", "doubts"), [("two_rooms", ()), ("slow_drift", ("growing",)), ("weak_actuator", ("growing",))]
)
def test_a_gap_that_still_grows_is_said_to(name, doubts):
    assert falsify.search(case(name), rounds=1, widest=True).doubts == doubts


def test_a_gap_that_grows_up_to_the_horizon_is_no_doubt():
    found = falsify.search(replace(case("slow_drift"), horizon=50), rounds=1, widest=True)
    assert found.doubts == () and len(found.witness.inputs) == 50


def test_rounding_noise_is_no_gap():
    found = falsify.search(model("x=[-1,1];s=[0,1]", "x=0.3*x+0.1*s+u;s=s", "x", "s > 0.5", "u=[-3,3]"), rounds=1)
    assert (found.gap, found.doubts) == (0, ("rounding",))


def test_the_best_run_so_far_is_reported_and_survives_a_timeout(monkeypatch):
    reports, clock = [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e4 * bool(reports))
    found = falsify.search(case("two_rooms"), timeout=1e3, widest=True, report=reports.append)
    assert "timeout" in found.doubts and "timeout" in reports[0].doubts
    assert found.gap >= 0.999 * reports[0].gap > 0
    check_witnesses(case("two_rooms"), found)
