"""Leaks by cells are proved just below the true gap, and never above it."""

import math
import random
from dataclasses import replace
from fractions import Fraction

import pytest
from checker.cells.plants import KNOWN, Known, model, run
from front.driving import CASES
from soundness.oracles import FAMILIES

import falsify
from certify import checker
from certify.failures import Followed, NoProof
from certify.methods.cells.prover import prove_leak
from opacert.presenting import forms
from opacity_model import load, loads
from opacity_model.resumable import OutOfTime, Resumable, until
from opacity_model.trusted.metering import metered


@pytest.mark.parametrize("name", KNOWN)
def test_a_leak_is_proved_just_below_its_gap_and_not_above(name):
    known = KNOWN[name]
    certificate = known.prove(0.98)
    with pytest.raises(NoProof):
        known.prove(1.001, cells=3)
    with pytest.raises(checker.Rejected):
        checker.verify(known.model, replace(certificate, delta=Fraction(known.gap * 1.001)))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("a public input", {"public": ()}),
        ("a public state", {"public": ()}),
        ("a ball", {"norm": "each"}),
        ("an input", {"horizon": 0}),
        ("an input", {"opacity": "current-state"}),
        ("the current state", {"opacity": "initial-state"}),
        ("several steps at once", {"opacity": "1-step"}),
    ],
)
def test_a_proof_does_not_carry_over_to_another_question(name, change):
    certificate = KNOWN[name].prove(0.98)
    with pytest.raises(checker.Rejected):
        checker.verify(replace(KNOWN[name].model, **change), certificate)


def test_the_decoy_that_defeats_a_witness_is_given_back():
    with pytest.raises(Followed, match="a decoy follows") as failure:
        KNOWN["an input"].prove(1.1)
    (start, _), ((push,),) = failure.value.decoy.start, failure.value.decoy.inputs
    assert start <= 0.5 and push <= 0.1 and 1 - start - push <= 0.44


@pytest.mark.parametrize("formula", ["log(a)", "1/(a - 1/3)", "exp(2000*(1 - a))", "sqrt(a - 0.9)"])
def test_decoys_whose_step_is_undefined_or_overflows_are_not_dropped(formula):
    plant = model(
        "a = [0.95, 1]; b = [-inf, inf]",
        f'a = "a"; b = "{formula}"',
        'y = "b"',
        'initial = "b == 0"; secret = "a > 0.96"',
    )
    wide = replace(plant, states=(replace(plant.states[0], low=Fraction(-1)), plant.states[1]))
    with pytest.raises(NoProof, match="undefined"):
        Known(wide, run("1 0", ""), 0.001).prove(1, cells=1)


def test_a_state_that_matters_needs_a_bounded_start():
    plant = model("a = [-inf, inf]; b = [-inf, inf]", 'a = "a"; b = "a"', 'y = "b"', 'secret = "a > 0"')
    with pytest.raises(checker.Rejected, match="has no bound"):
        Known(plant, run("1 0", ""), 1).prove(0.5)


def test_a_paused_attempt_goes_on_with_more_cells():
    known = KNOWN["no decoy between the branches"]
    with pytest.raises(Followed):
        prove_leak(known.model, known.witness, Fraction(1), cells=0)
    attempt = Resumable(lambda: [prove_leak(known.model, known.witness, Fraction(1))])
    assert [*attempt.advance(1e-4)] == [] and not attempt.ended
    [certificate] = attempt.advance(math.inf)
    checker.verify(known.model, certificate)


def test_the_deadline_ends_the_attempt():
    known = KNOWN["an input"]
    with pytest.raises(OutOfTime), until(0):
        prove_leak(known.model, known.witness, Fraction(1, 10))


@pytest.mark.parametrize("name", ["chemostat", "distillation", "maglev", "cruise_pi"])
def test_a_curved_plant_leaks_at_four_fifths_of_its_delta(name):
    plant = load(CASES / "plants" / "nonlinear" / f"{name}.toml")
    delta = plant.delta * Fraction(4, 5)
    witness = falsify.Search(plant, 0).advance(delta, float("inf")).witnesses[0]
    checker.verify(plant, prove_leak(plant, witness, delta, cells=27))


@pytest.mark.parametrize("family", ["automaton", "lattice", "linear", "curved"])
def test_no_proved_witness_of_a_random_model_is_followed_by_the_oracle(family):
    proved = 0
    for seed in range(8):
        case = FAMILIES[family](random.Random(f"cells {family} {seed}"))
        plant = loads(case.text)
        found = falsify.Search(plant, seed).advance(case.delta / 2, float("inf"))
        if not found.suspected_leak:
            continue
        for share in (0.9, 1.01):
            delta, witness = Fraction(f"{min(found.gap, 5) * share:.5g}"), found.witness
            try:
                checker.verify(plant, prove_leak(plant, witness, delta, cells=1))
            except NoProof:
                continue
            assert not case.followed(delta, witness.start, witness.inputs), case.text
            proved += 1
    assert proved >= 2


def test_a_proof_is_shown_with_its_cells_and_what_it_leaves_out():
    known = KNOWN["an unbounded state that cannot matter"]
    longer = replace(known, witness=run("0 1 0", "", ""))
    assert dict(forms.sections(longer.prove(0.9).argument, known.model)) == {
        "Variables that the proof does not need": ["far"],
        "Cells that hold the decoys that are still close": ["step 1: none"],
    }
    known = KNOWN["the current state"]
    marks, cells = forms.sections(known.prove(0.5).argument, known.model)
    assert marks[1] == ["3"] and cells[1][0] == "step 1: 1 cell, with x in [1.5, 2]" and cells[1][-1] == "step 3: none"


def tabled(points, bump=0):
    """The output after one step is the square of the start, but for a bump at the middle."""
    places = [Fraction(k, points - 1) for k in range(points)]
    values = [x * x + bump * (k == points // 2) for k, x in enumerate(places)]
    table = f"interp(a, [{', '.join(map(str, places))}], [{', '.join(map(str, values))}])"
    sets = 'initial = "b == 0"; secret = "a > 0.8"'
    return Known(model("a = [0, 1]; b = [0, 2]", f'a = "a"; b = "{table}"', 'y = "b"', sets), run("1 0", ""), 0.36)


def test_a_long_table_costs_little_and_each_of_its_points_counts():
    known = tabled(1001)
    with metered(300_000, 300_000):
        certificate = prove_leak(known.model, known.witness, Fraction("0.35"))
    checker.verify(known.model, certificate)
    with pytest.raises(checker.Rejected):
        checker.verify(tabled(1001, bump=Fraction(3, 4)).model, certificate)


def test_a_proof_that_takes_a_long_table_ramp_by_ramp_is_valid(monkeypatch):
    known = tabled(41)
    with monkeypatch.context() as patch:
        patch.setattr("certify.checker.cells.tables.FEWEST_POINTS", 100)
        certificate = known.prove(0.98)
    checker.verify(known.model, certificate)


def test_a_root_whose_steep_point_no_run_visits_blocks_no_proof():
    flow = "sign(a - b)*sqrt(abs(a - b))/10"
    tanks = model(
        "a = [0, 2]; b = [0, 2]",
        f'a = "a + u - {flow}"; b = "b + {flow} - 0.12*sqrt(b)"',
        'y = "b"',
        'initial = ["1 <= a <= 1.9", "0.4 <= b <= 0.5"]; secret = "a > 1.5"',
        "u = [0.08, 0.1]",
    )
    Known(tanks, run("1.9 0.5", *["0.1"] * 14), 0.085).prove(1)
