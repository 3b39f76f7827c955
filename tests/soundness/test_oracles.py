"""A short soak, replays of the stored policies, and proof that the judges can object."""

import random
from dataclasses import replace
from fractions import Fraction

import pytest
from checker.exact.examples import NAMES, certificate, document, model
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from soundness import trial as trials
from soundness.oracles import FAMILIES
from soundness.replay import replay

from certify.checker import loads


@pytest.mark.parametrize("family", [*FAMILIES, "plant"])
@settings(derandomize=True, database=None, deadline=None, max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_no_verdict_contradicts_an_oracle(family, seed):
    done = trials.trial(family, seed, 0.5)
    assert done.outcome not in ("wrong", "crash"), f"{done.detail}\n{done.text}"


def test_the_loops_reach_a_tube_and_their_oracle_can_object():
    done = trials.trial("loop", 0, 60)
    assert (done.outcome, done.form) == ("opaque", "Tubes"), f"{done.detail}\n{done.text}"
    case = trials.FAMILIES["loop"](random.Random("loop 0"))
    subject = trials.loads(case.text)
    leak = trials.proved(subject, case.delta / 4, trials.Options(claim="not_opaque"), 60)
    assert trials.objection(case, subject, leak, None) is None
    assert trials.objection(case, subject, replace(leak, delta=case.delta), None) == "the oracle follows the witness"
    assert trials.objection(case, subject, replace(certificate("kink"), delta=leak.delta), None)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_oracle_objects_to_a_proved_leak_at_a_huge_delta_and_to_opacity_where_it_leaks(family):
    cases = (FAMILIES[family](random.Random(seed)) for seed in range(100))
    case = next(case for case in cases if case.leaks(case.delta * Fraction(11, 10)) and not case.leaks(Fraction(100)))
    subject = trials.loads(case.text)
    leak = trials.proved(subject, case.delta, trials.Options(claim="not_opaque"), 60)
    assert trials.objection(case, subject, leak, None) is None
    assert trials.objection(case, subject, replace(leak, delta=Fraction(100)), None) == "the oracle follows the witness"
    assert trials.objection(case, subject, replace(certificate("kink"), delta=case.delta), None)


@pytest.mark.parametrize("name", [name for name in NAMES if document(name)["verdict"] == "opaque"])
def test_the_decoy_of_a_stored_certificate_follows_every_secret_run(name):
    fault, compared = replay(model(name), certificate(name), random.Random(0))
    assert fault is None and compared > 100


def test_so_does_the_decoy_of_a_fresh_certificate(proved):
    subject, claimed = (proved[0] / "two_rooms.toml").read_text(), (proved[0] / "opaque.json").read_text()
    fault, compared = replay(trials.loads(subject), loads(claimed), random.Random(0))
    assert fault is None and compared > 100


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"argument/start/values/x1/1": "99/100"}, "does not start as one"),
        ({"argument/modes/0/policy/values/u/1": "1"}, "leaves U"),
        ({"argument/modes/0/policy/values/u/u": "-1"}, "leaves X"),
        ({"delta": "99/100"}, "not close"),
    ],
)
def test_a_replay_notices_a_bad_decoy(changes, fault):
    assert fault in replay(model("relation"), certificate("relation", changes), random.Random(0))[0]
