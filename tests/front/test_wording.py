"""Answers and formulas in words."""

import math
import re
import time
from dataclasses import replace
from fractions import Fraction

import pytest
from flint import fmpq
from front.driving import CASES

import opacert
from certify.checker.certificate import Branch, Certificate, LeakByDescent, Mode, Move, Opacity
from certify.checker.exact.formulas import Atom
from opacert.deciding import diagnosis, rounds
from opacert.deciding.decide import decide
from opacert.presenting import forms, formulas, wording
from opacert.results import Options
from opacity_model.review.obstacles import along_pair
from opacity_model.trusted.polynomials import Poly

ROOMS = opacert.load(CASES / "two_rooms.toml")
x, x_hat, u = Poly.var("T1"), Poly.var("T1'"), Poly.var("v1")


def run(start, *inputs):
    return opacert.Run(tuple(map(Fraction, start)), tuple(tuple(map(Fraction, step)) for step in inputs))


@pytest.mark.parametrize(
    ("witness", "told"),
    [
        (run((22, 21)), "Start at T1 = 22, T2 = 21."),
        (run((22, 22), (1, 1), (1, 1)), "Start at T1 = T2 = 22 and hold v1 = v2 = 1."),
        (
            run(("65/3", 22), (0, 1), (0, 1), (1, 1)),
            "Start at T1 = 65/3, T2 = 22. Apply v1 = 0, v2 = 1 for 2 steps; then v1 = v2 = 1 for 1 step.",
        ),
    ],
)
def test_a_witness_as_a_recipe(witness, told):
    assert wording.recipe(ROOMS, witness) == told


def test_a_hundred_rooms_and_a_thousand_steps_stay_readable():
    ring = opacert.load(CASES / "ring_100.toml")
    steady = run([22] * 100, *[[1] * len(ring.inputs)] * 3)
    assert len(wording.recipe(ring, steady)) < 100
    ragged = run(range(100), *[range(t, t + len(ring.inputs)) for t in range(1000)])
    told = wording.recipe(ring, ragged)
    assert len(told) < 400 and "(95 more)" in told and "998 steps more" in told


def unknown(**fields):
    return opacert.Result(ROOMS, Fraction(1, 10), "unknown", "the time ran out", **fields)


def test_an_unknown_says_what_was_seen_what_was_proved_what_is_in_the_way_and_what_to_try():
    seen = {"suspected": "not_opaque", "witness": run((22, 22), (1, 1)), "gap": 0.101}
    result = unknown(**seen, leaks_up_to=Fraction(2, 25), advice=("It is steep.",), tried=("barriers: too slow",))
    result = replace(result, model=replace(ROOMS, sampling="sampled every 0.1 by Euler's method"))
    beginnings = [
        "UNKNOWN at delta = 0.1 (not proved)",
        "The time ran out.",
        "The search suspects a leak. Start at T1 = T2 = 22",
        "Proved in its place: not opaque at delta = 0.08 and below.",
        "It is steep.",
        "What might help: `--delta 0.08`",
        "This is about the sampled model",
    ]
    lines = opacert.explain(result).splitlines()
    assert [line[: len(beginning)] for line, beginning in zip(lines, beginnings, strict=True)] == beginnings
    assert "  barriers: too slow" in opacert.explain(result, verbose=True)


@pytest.mark.parametrize(
    ("fields", "options"),
    [
        ({}, []),
        ({"unfinished": True}, ["--timeout"]),
        ({"opaque_for": 16, "opaque_from": Fraction(3, 10)}, ["--horizon 16", "--delta 0.3"]),
        ({"leaks_up_to": Fraction(1, 20)}, []),
    ],
)
def test_advice_rests_on_what_was_tried(fields, options):
    assert re.findall("`(.*?)`", opacert.explain(unknown(suspected="opaque", gap=0.07, **fields))) == options


@pytest.mark.parametrize("explain", [opacert.explain, wording.explain_search])
@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"gap": 0.07}, "a decoy for every secret run"),
        ({"gap": 0.1 + 1e-12}, "a decoy for every secret run"),
        ({"gap": 0.10005}, "0.10005, which is above delta"),
        ({"gap": math.inf}, "above delta"),
        ({"gap": 0.07, "doubts": ("timeout",)}, "had seen was 0.07. The deadline cut"),
        ({"gap": 0.07, "suspected": None}, "had seen was 0.07"),
    ],
)
def test_the_search_s_words_agree_with_its_numbers(explain, fields, told):
    words = explain(unknown(**{"suspected": "opaque"} | fields))
    assert told in words and ("for every" in words) == ("for every" in told)


@pytest.mark.parametrize(
    ("x", "z", "inputs", "told"),
    [
        ("x/2", "z/2", (0, 0.1), None),
        ("x/2", "z", (0, 0.1), "runs in z does not fade"),
        ("2*x", "z/2", (0, 0.1), "runs in x grows 64-fold in 6 steps"),
        ("x/2 + relay", "z/2", (0, 0.1), "jump in relay, which the search's worst run crosses at step 2"),
        ("x/2 + ramp", "z/2", (0, 0.1), "jump in ramp"),
        ("x/2 + if(u > 0.05, 1, 0)", "z/2", (0, 0.1), None),
        ("x/2 + u", "min(z/2 + 400*u, 75)", (0, 0.1), "at step 4 the best decoy's z is at 75, the top of its range"),
        ("x/2 + u", "z/2", (0, 1), "the best decoy's u is at 1, the top of its range"),
    ],
)
def test_the_obstacle_that_a_pair_of_runs_shows(x, z, inputs, told):
    model = opacert.loads(f"""
        states = {{x = [-75, 75], z = [-75, 75]}}
        inputs = {{u = [-1, 1]}}
        definitions = {{relay = "if(z < 0.3, 1, 0)", ramp = "clip(1e4*(0.3 - z), 0, 1)"}}
        dynamics = {{x = "{x}", z = "{z}"}}
        outputs = {{y = "x"}}
        sets = {{secret = "z > 0.9"}}
    """)
    secret, decoy = (run((start, start), *[[u]] * 5) for start, u in zip((1, 0.5), inputs, strict=True))
    finding = along_pair(model, secret, decoy)
    assert told in finding if told else finding is None


@pytest.mark.parametrize(
    ("lower", "upper", "headline"),
    [
        ("0.1", "0.101", "THRESHOLD between 0.1 and 0.101 (proved, within 1%)"),
        (None, "0", "THRESHOLD 0 (proved)"),
        (None, "1/3", "THRESHOLD at most 1/3 (proved)"),
        ("1000", None, "THRESHOLD at least 1000 (proved)"),
        (None, None, "THRESHOLD unknown"),
    ],
)
def test_a_bracket_with_open_ends(lower, upper, headline):
    bracket = opacert.Bracket(ROOMS, lower and Fraction(lower), upper and Fraction(upper))
    assert opacert.explain(bracket).splitlines()[0] == headline


@pytest.mark.parametrize(
    ("poly", "text"),
    [
        (Poly({}), "0"),
        (-x + 1, "1 - T1"),
        (u * fmpq(19, 20) + fmpq(1, 20), "0.95*v1 + 0.05"),
        (x_hat * fmpq(1234567, 2**20), "1.17737*hat(T1)"),
        ((x - x_hat) ** 2 * 3, "3*(hat(T1) - T1)^2"),
        (x * x_hat, "T1*hat(T1)"),
        (Poly.var("x10") + Poly.var("x2"), "x2 + x10"),
    ],
)
def test_polynomials(poly, text):
    assert formulas.polynomial(poly) == text


def test_an_inequality_keeps_its_sense_and_strictness():
    assert formulas.atom(Atom(-x * x + 4, ">")) == "T1^2 < 4"
    assert formulas.atom(Atom(x - 4)) == "T1 >= 4"
    assert formulas.atom(Atom(-x - 4, "==")) == "T1 == -4"
    bounds = [Atom(-x + 4, ">"), Atom(u), Atom(x - 1), Atom(x - 2), Atom(u - 1, "==")]
    assert formulas.atoms(bounds) == ["1 <= T1 < 4", "v1 >= 0", "T1 >= 2", "v1 == 1"]


def test_trees_are_shown_and_many_modes_are_summarised():
    policy = Branch(u - 1, Move({"v1": u}, 0), Move({"v1": -u}, 1))
    argument = Opacity(Move({"T1": x - 1}, 0), (Mode((Atom(-x * x + 4),), policy),) * 50)
    shown = dict(forms.sections(argument, ROOMS))
    assert len(shown) == 7 and shown["Barrier in mode 49 (of modes 0 to 49)"] == ["T1^2 <= 4"]
    lines = ["if v1 >= 1:", "  go to mode 0", "  hat(v1) = v1", "else:", "  go to mode 1", "  hat(v1) = -v1"]
    assert shown["Policy in mode 0 (of modes 0 to 49)"] == lines


def test_a_leak_by_descent():
    argument = LeakByDescent((Fraction(22),) * 2, {"v1": Poly.const(1)}, x_hat - x, (), fmpq(1, 10), fmpq(-50))
    assert dict(forms.sections(argument, ROOMS))["Barrier"][0] == "V = hat(T1) - T1"
    result = opacert.Result(ROOMS, Fraction(1), "not_opaque", "by descent", Certificate(Fraction(1), argument, {}))
    assert "Start at T1 = T2 = 22 and apply v1 = 1. In the end no run" in opacert.explain(result)


def test_the_search_s_own_findings_name_the_obstacle():
    model = opacert.load(CASES / "plants" / "nonlinear" / "thermostat_relay.toml")
    with rounds.provers_for(model, Options(), lambda _: None) as provers:
        assert diagnosis.advice(provers, Fraction(9)) == ()
        rounds.search(provers, Fraction(9))
        [far], [near] = (diagnosis.advice(provers, Fraction(delta)) for delta in ("9", "7.2"))
    assert "the jump in too_" in far and "within 5% of the search's gap" in near


def test_one_round_of_the_search_does_not_count_as_a_decoy_for_every_run():
    """One round can see far less than the true gap, so it shows nothing about the runs that it did not try."""
    model, told = opacert.load(CASES / "plants" / "closed_loop" / "ev_fast_charge.toml"), []

    def stop_once_searched(interim):
        if interim.gap is not None:
            told.append(opacert.explain(interim))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        decide(model, Fraction(100), Options(), time.monotonic() + 600, stop_once_searched)
    assert "cut the search short" in told[0] and "for every" not in told[0]
