"""Turns by counted work: nothing is lost in a pause, and the clock is only the last deadline."""

import math
import time
from fractions import Fraction

import pytest
from deciding.known import case

from certify.checker import dumps
from certify.failures import NoProof
from certify.scheduler import Attempt, Scheduler, within
from opacert.deciding.decide import decide
from opacert.results import Options
from opacity_model.resumable import OutOfTime, checkpoint, until
from opacity_model.trusted.metering import TALLY


def counting(done, last):
    """Each number takes a nominal second."""
    for number in range(last):
        checkpoint()
        TALLY.units += 1e6
        done.append(number)
    return [last]


def test_an_attempt_goes_on_where_its_last_turn_ended():
    scheduler, done = Scheduler(), []
    attempt = Attempt("counting", 0, lambda: counting(done, 5))
    assert [*scheduler.turn(attempt, 1.5)] == [] and done == [0, 1]
    assert [str(outcome) for outcome in scheduler.outcomes] == ["counting: it was not finished"]
    assert [*scheduler.turn(attempt, 10)] == [5] and done == [0, 1, 2, 3, 4]
    assert [*scheduler.turn(attempt, 10)] == [] and scheduler.outcomes == ()


def test_an_inner_attempt_pauses_with_the_outer_one_and_keeps_its_own_quota():
    scheduler, done = Scheduler(), []
    outer = Attempt("outer", 0, lambda: scheduler.turn(Attempt("inner", 1, lambda: counting(done, 9)), 3.5))
    assert [*scheduler.turn(outer, 1.5)] == [] and done == [0, 1]
    assert [*scheduler.turn(outer, math.inf)] == [] and done == [0, 1, 2, 3]
    assert scheduler.has_ended(0) and not scheduler.has_ended(1)


def test_a_failure_is_kept_with_its_type_and_a_fault_is_raised():
    scheduler = Scheduler()
    assert [*scheduler.turn(Attempt("dividing", 0, lambda: [1 / 0]))] == []
    assert [type(outcome.failure) for outcome in scheduler.outcomes] == [ZeroDivisionError]
    with pytest.raises(KeyError):
        [*scheduler.turn(Attempt("a bug", 1, lambda: [{}["missing"]]))]


def test_the_deadline_pauses_an_attempt_and_loses_none_of_its_work(monkeypatch):
    scheduler, done = Scheduler(), []
    attempt = Attempt("counting", 0, lambda: counting(done, 5))
    monkeypatch.setattr(time, "monotonic", lambda: len(done))
    with pytest.raises(OutOfTime), until(3):
        [*scheduler.turn(attempt)]
    assert done == [0, 1, 2]
    assert [*scheduler.turn(attempt)] == [5] and done == [0, 1, 2, 3, 4]


def test_a_part_with_its_own_quota_is_given_up_past_it():
    assert within(10, lambda: counting([], 5)) == [5]
    with pytest.raises(NoProof):
        within(2, lambda: counting([], 5))


@pytest.mark.parametrize(
    ("name", "delta"),
    [("plants/nonlinear/cstr_exothermic", "0.725"), ("plants/nonlinear/chemostat", "0.032"), ("disc", "0.45")],
)
def test_a_clock_six_times_as_fast_gives_the_same_certificate(name, delta, monkeypatch):
    def certificate():
        return dumps(
            decide(case(name), Fraction(delta), Options(), time.monotonic() + 3000, lambda _: None).certificate
        )

    first, clock = certificate(), time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: 6 * clock())
    assert certificate() == first
