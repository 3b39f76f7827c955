"""Resuming a search, telling it things, and calling it wrongly."""

import math
import time
from fractions import Fraction

import numpy as np
import pytest
from falsify_tests.fixtures import case, check_witnesses, model

import falsify
from opacity_model import ModelError
from opacity_model.floating import tape
from opacity_model.runs import Run

# Nothing leads a search to either needle.
NEEDLE = "max(1 - 1e7*abs(k - 0.61803), 0)"
HIDDEN_LEAK = model("k=[0,1];z=[0,1]", f"k=k;z={NEEDLE}", "z", "k > 0.5", initial="z == 0")
HIDDEN_DECOY = model(
    "k=[0,2];z=[0,1]", f"k=k;z=min(max(k-1,0)+{NEEDLE},1)", "z", "k == 2", initial="z == 0 and (k <= 1 or k == 2)"
)


def test_later_rounds_offer_new_witnesses():
    system = case("cascade")
    search = falsify.Search(system)
    rounds = [search.advance(Fraction("0.1")) for _ in range(3)]
    assert all(found.suspected_leak for found in rounds)
    assert rounds[1].witnesses[0] not in rounds[0].witnesses
    assert rounds[2].witnesses[0] not in rounds[0].witnesses + rounds[1].witnesses
    check_witnesses(system, rounds[-1])


def test_one_search_serves_several_deltas():
    search = falsify.Search(case("cascade"))
    assert [search.advance(delta).suspected_leak for delta in (0.1, 0.2, 0.12)] == [True, False, True]


def test_a_suggested_start_is_tried():
    search = falsify.Search(HIDDEN_LEAK)
    assert not search.advance(0.5).suspected_leak
    search.add_secret(Run((Fraction("0.61803"), Fraction(0))))
    assert search.advance(0.5).suspected_leak


def test_a_given_decoy_ends_a_suspicion():
    search = falsify.Search(HIDDEN_DECOY)
    assert search.advance(0.5).suspected_leak
    search.add_decoy(Run((Fraction("0.61803"), Fraction(0))))
    assert not search.advance(0.5).suspected_leak


@pytest.mark.parametrize("stale", [Run((Fraction(1),)), Run((Fraction(10**400), Fraction(-5)), ((Fraction(9),),) * 3)])
def test_a_run_of_another_model_does_no_harm(stale):
    system = case("cascade")
    search = falsify.Search(system)
    search.add_secret(stale)
    search.add_decoy(stale)
    found = search.advance(system.delta)
    assert found.suspected_leak
    check_witnesses(system, found)


def test_pairs_are_varied_and_their_gaps_are_true():
    def outputs(run):
        (x1, x2), seen = map(float, run.start), [float(run.start[1])]
        for (u,) in run.inputs:
            x1, x2 = 0.8 * x1 + 0.1 * float(u), 0.8 * x2 + 0.2 * x1**2
            seen.append(x2)
        return np.array(seen)

    pairs = falsify.search(case("cascade"), 1, rounds=1).pairs
    assert len({pair.secret.start for pair in pairs}) >= 4
    for pair in pairs:
        assert pair.decoy.start[0] <= Fraction("0.8") < pair.secret.start[0]
        assert np.abs(outputs(pair.secret) - outputs(pair.decoy)).max() == pytest.approx(pair.gap, abs=1e-9)


def test_a_seed_gives_one_result_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(tape, "_WORTH_THREADS", 100_000)
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(falsify.search(case("two_rooms"), 1, seed=5))
    assert results[0] == results[1]


def test_a_deadline_that_has_passed_keeps_what_was_found():
    search = falsify.Search(case("cascade"))
    assert search.advance(1, time.monotonic() - 1) == falsify.Found(doubts=("timeout",))
    found = search.advance(1)
    assert search.advance(1, time.monotonic() - 1).witness == found.witness is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": -1}, "negative"),
        ({"rounds": 0}, "at least 1"),
        ({"timeout": math.nan}, "seconds"),
        ({"seed": "a"}, "seed"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ModelError, match=message):
        falsify.search(case("cascade"), **options)


def test_a_path_is_not_a_model():
    with pytest.raises(ModelError, match="opacert.load"):
        falsify.search("cases/cascade.toml")
