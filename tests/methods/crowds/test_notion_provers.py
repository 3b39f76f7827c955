"""The provers for a secret at any time: known answers, and the implications between the notions."""

import random
import time
import tomllib
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import pytest
from checker.crowds.stored_forms import model as stored_model
from deciding.known import case, decided
from disguises import disguise
from soundness.notion_families import FAMILIES, NOTIONS, Table, questions

from certify.checker import verify
from certify.checker.exact.system import System
from certify.methods.crowds.finite import automaton
from opacert.deciding.bracket import bracket
from opacert.results import Options
from opacity_model import loads
from opacity_model.runs import Run

ANSWERS = tomllib.loads((Path(__file__).parent / "answers.toml").read_text())
ROWS = [(name, *row) for name, truth in ANSWERS.items() for row in truth["decide"]]


@pytest.mark.parametrize(("name", "delta", "verdict"), [*ROWS, ("prophecy", "0.1", "opaque")])
def test_a_known_answer_is_proved(name, delta, verdict):
    assert decided(case(name), delta, search=verdict == "not_opaque").verdict == verdict


@pytest.mark.parametrize(("name", "delta"), [("zone_lately", "1.6"), ("delay_recent", "0.01"), ("trip", "0.21")])
def test_names_order_and_units_change_no_verdict(name, delta):
    hidden = disguise(case(name), rename=True, reverse=True, scale=lambda k: [-1000, Fraction(1, 50), 3][k % 3])
    assert hidden.opacity == case(name).opacity
    assert decided(hidden, delta, search=False).verdict == "opaque"


@pytest.mark.parametrize("name", ["tank_now", "zone_ever", "meter"])
def test_a_threshold_is_bracketed(name):
    found = bracket(case(name), 0.02, Options(), time.monotonic() + 240, lambda _: None)
    assert found.lower <= Fraction(str(ANSWERS[name]["above"])) <= found.upper <= found.lower * Fraction(102, 100)


def test_a_witness_that_comes_without_its_steps_is_marked_where_it_leaks():
    full = Run((Fraction(0),) * 3, ((Fraction(1),),) * 3)
    assert decided(case("delay_seen"), "0.098", witness=full).certificate.argument.exposed == (1,)


@pytest.mark.parametrize(("name", "words"), [("never_secret", "never secret"), ("secret_at_start", "no run enters")])
def test_the_provers_of_initial_state_opacity_serve_a_nonlinear_model(name, words):
    subject = stored_model(name)
    result = decided(subject, subject.delta, form="boxes", search=False)
    assert result.verdict == "opaque" and words in result.reason


def test_a_secret_that_fades_slowly_is_one_of_the_start():
    subject = stored_model("secret_at_start", {"0.4*x^2 + 0.3*u": "0.9*x + 0.05*u*x"})
    argument = decided(subject, "0.5", form="boxes", search=False).certificate.argument
    assert argument.form == "anytime.secret_at_start" and not argument.every_run


def test_a_decoy_can_rest_at_an_equilibrium_that_is_not_stable():
    result = decided(stored_model("never_secret", {"0.4*x^2 + 0.6*u": "2*x - x^2 + u"}), 1, search=False)
    assert result.verdict == "opaque" and "at rest" in result.reason


def test_a_secret_that_no_run_reaches_is_kept_from_an_exact_observer():
    result = decided(stored_model("secret_at_start", {"[sets]": '[sets]\ninitial = "x <= 0.5"'}), 0, search=False)
    assert result.verdict == "opaque" and "no run is ever secret" in result.reason


@pytest.mark.parametrize(("horizon", "verdict"), [(2, "opaque"), (3, "not_opaque")])
def test_a_horizon_can_end_the_watch_before_the_secret_shows(horizon, verdict):
    assert decided(replace(stored_model("listed_leak"), horizon=horizon), 0).verdict == verdict


def test_a_public_input_gives_the_secret_away():
    result = decided(replace(case("delay_now"), public=("u",)), "0.5")
    assert result.verdict == "not_opaque" and result.certificate.argument.exposed == (1,)


def verdicts(subject, delta):
    """Whether the finite model is opaque under each notion, by certificates that the checker accepts."""
    found = {}
    for notion in NOTIONS:
        asked = loads(subject.text(f'opacity = "{notion}"\n'))
        certificate = automaton(System(asked)).certificate(delta)
        verify(asked, certificate)
        found[notion] = certificate.verdict == "opaque"
        assert found[notion] != subject.leaks(notion, None, delta), notion
    return found


WEAK = ["infinite-step", "3-step", "2-step", "1-step", "current-state"]
STRONG = [f"strong {notion}" for notion in WEAK[:-1]]
IMPLICATIONS = [
    *zip(WEAK, WEAK[1:], strict=False),
    *zip(STRONG, [*STRONG[1:], "current-state"], strict=True),
    *zip(STRONG, WEAK, strict=False),
    ("infinite-step", "initial-state"),
]


def test_each_notion_implies_the_weaker_ones_and_not_the_other_way_round():
    seeds = (0, 1, 8, 11, 41)  # Most random tables give one verdict under every notion. The last three do not.
    found = [verdicts(Table(random.Random(seed)), Fraction(1)) for seed in seeds]
    for stronger, weaker in IMPLICATIONS:
        assert all(one[weaker] for one in found if one[stronger])
    apart = {(stronger, weaker) for stronger, weaker in IMPLICATIONS for one in found if one[weaker] > one[stronger]}
    assert apart >= {("1-step", "current-state"), ("strong 1-step", "1-step"), ("2-step", "1-step")}


def test_the_two_judges_of_a_table_agree_on_short_runs():
    """One searches what an observer can know, and the other goes through runs and marks, as the definitions do."""
    outcomes = set()
    for seed, notion in zip(range(60), [*NOTIONS] * 6, strict=True):
        subject, delta = Table(random.Random(seed)), Fraction(1)
        words = [(), *((u,) for u in subject.inputs), *((u, v) for u in subject.inputs for v in subject.inputs)]
        runs = [(x, word) for x in subject.initial for word in words if subject.is_run(x, word)]
        hidden = all(subject.has_decoy(*run, marks, delta) for run in runs for marks in questions(notion, len(run[1])))
        assert hidden != subject.leaks(notion, 2, delta)
        outcomes.add(hidden)
    assert outcomes == {True, False}


@pytest.mark.parametrize("family", FAMILIES)
def test_an_oracle_finds_leaks_and_follows_what_is_no_run(family):
    cases = [FAMILIES[family](random.Random(seed)) for seed in range(6)]
    assert any(one.leaks(Fraction(0)) for one in cases)
    assert all(one.followed(Fraction(0), (Fraction(99), Fraction(0)), ()) for one in cases)
