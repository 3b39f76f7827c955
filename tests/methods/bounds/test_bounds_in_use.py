"""Bounds on boxes as a user meets them: proved, printed, bracketed, drawn, reused and exported."""

import shutil
import time
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy
from checker.bounds.forging import NAMES, STORED, barrier, box, forge, metric, plant, stored
from front.driving import CASES
from front.driving import opacert as run
from soundness.solver import solver_for

import opacert
from certify import checker
from certify.checker.bounds.argument import BoxBounds
from opacert import nightly, reports
from opacert.deciding.bracket import bracket
from opacert.presenting import forms
from opacert.results import Options, Result

PLANTS = CASES / "plants" / "nonlinear"


def proved(name):
    model, text = stored(name)
    return model, checker.loads(text)


@pytest.mark.parametrize(("name", "delta"), [("swing_generator", 0.21), ("solow_growth", None)])
def test_a_plant_is_proved(name, delta):
    model = opacert.load(PLANTS / f"{name}.toml")
    result = opacert.certify(model, delta or 3 * model.delta, timeout=250, form="bounds")
    assert result.verdict == "opaque" and isinstance(result.certificate.argument, BoxBounds)
    opacert.verify(model, result.certificate)


def test_a_decoy_steers_clear_of_a_jump_at_the_edge_of_x():
    """A car with dry friction. Its decoy starts slower, so under the same input it would pass v = 0 first."""
    model = opacert.load(CASES / "speed_floor.toml")
    result = opacert.certify(model, timeout=250, form="bounds")
    assert result.verdict == "opaque"
    opacert.verify(model, result.certificate)


def test_certify_prints_the_strategy_and_verify_takes_its_file(tmp_path):
    shutil.copy(PLANTS / "fishery.toml", tmp_path)
    done = run("certify fishery.toml --form bounds --delta 0.6 --timeout 250 --certificate proof.json", tmp_path)
    assert done.returncode == 0, done
    assert all(words in done.stdout for words in ("by bounds on boxes", "hat(stock) = ", "<= stock <=", "shown on"))
    assert run("verify fishery.toml proof.json", tmp_path).stdout.startswith("VALID: opaque at delta = 0.6")
    assert run("verify fishery.toml proof.json --set r=0.001", tmp_path).stdout.startswith("INVALID")


@pytest.mark.parametrize(
    ("name", "heading", "line"),
    [
        ("signs", "Metric", "hat(x) >= x"),
        ("signs", "Reach set", "where clock = 0.6^step"),
        ("feedback", "Invariant of the pair", "-0.1 <= hat(x) - x <= 0.51"),
        ("resting", "Invariant of the pair", "-0.6 <= hat(x) <= 0.6"),
        ("resting", "Policy", "hat(u) = 0"),
    ],
)
def test_what_is_printed(name, heading, line):
    model, certificate = proved(name)
    assert line in dict(forms.sections(certificate.argument, model))[heading]


def test_a_threshold_has_bounds_at_its_upper_end():
    """With the form given, since the exact provers would first use up their share of the generous time."""
    model = opacert.load(PLANTS / "fishery.toml")
    found = bracket(model, 0.5, Options(form="bounds"), time.monotonic() + 250, lambda _: None)
    assert found.lower < np.log(1.5) < found.upper <= 1.5 * found.lower
    assert isinstance(found.upper_certificate.argument, BoxBounds)
    opacert.verify(model, found.upper_certificate, found.upper)


def test_a_night_proves_it_and_the_next_only_checks_it(tmp_path):
    path = shutil.copy(PLANTS / "fishery.toml", tmp_path)
    settings = nightly.Settings(state=tmp_path / "state", delta=0.6, jobs=1)
    first, second = (nightly.run(path, settings).rows[0] for _ in range(2))
    assert (first.status, first.reused, second.status, second.reused) == ("pass", False, "pass", True)
    assert "bounds on boxes" in first.reason


@pytest.mark.parametrize("name", ["signs", "feedback"])
def test_the_report_draws_pairs_that_stay_close(name):
    model, certificate = proved(name)
    result = Result(model, certificate.delta, "opaque", "by bounds on boxes", certificate=certificate)
    figures = reports.figures(result)
    assert figures.keys() == {"pairs", "gap"}
    (axes,) = figures["gap"].axes
    gaps = [line.get_ydata() for line in axes.lines if line.get_label() == "pairs of runs"]
    assert np.nanmax(np.hstack(gaps)) == pytest.approx(0.5)
    assert "hat(x) = x + 0.5" in reports.page(result)


def test_the_decoy_that_is_drawn_follows_the_policy_and_saturates():
    model, certificate = proved("feedback")
    decoy, x = forms.decoy_of(model, certificate.argument, {}), np.array([[0.0, 0.25]])
    assert (x_hat := decoy.start(x)).tolist() == [[0.5, 0.75]]
    assert decoy.answer(0, x, x_hat, np.array([[0.25, -0.375]])).tolist() == [[0.125, -0.4]]


@pytest.mark.parametrize("name", NAMES)
def test_in_sympy_the_first_pair_is_in_the_invariant(name):
    model, certificate = proved(name)
    proof, step = opacert.certificate_to_sympy(model, certificate), sympy.Symbol("k", integer=True)
    starts = certificate.argument.pieces.starts
    x = {sympy.Symbol(v): sympy.Rational(str(sum(ends) / 2)) for v, ends in starts.items()}
    (mode,), pair = proof.modes, x | {v: value.subs(x) for v, value in proof.start.items()}
    pair |= {v: 0 for v in mode.barrier.free_symbols if v.name == step.name}
    assert mode.barrier.subs(pair) <= 0 < mode.barrier.subs(pair | dict.fromkeys(x, 10**6))
    assert (mode.metric is not None) == (name in ("metric", "clock", "signs"))


def answers(model, certificate):
    return {name: str(solver_for(text).check()) for name, text in forms.scripts(model, certificate)}


@pytest.mark.parametrize("name", ["signs", "feedback"])
def test_z3_confirms_the_export(name):
    found = answers(*proved(name))
    assert set(found.values()) == {"unsat"} and len(found) > 4


@pytest.mark.parametrize(
    ("model", "strategy"),
    [
        (plant(), metric(box=box("-0.7 1.1"))),
        (plant(), metric(signs={"x": -1})),
        (plant(), barrier(box=box(e="-0.01 0.53"))),
        (replace(plant(states="x = [0, 2]", outputs='y = "x + 0*sqrt(x)"'), states=plant().states), barrier()),
    ],
    ids=["reach", "sign", "gap", "undefined"],
)
def test_z3_breaks_the_export_of_a_false_certificate(model, strategy):
    assert "sat" in answers(model, forge(model, strategy)[0]).values()


def test_nothing_is_exported_for_a_question_that_it_does_not_answer():
    model, certificate = proved("feedback")
    with pytest.raises(checker.Rejected, match="current-state"):
        answers(replace(model, opacity="current-state"), certificate)
    with pytest.raises(checker.Rejected, match="negative"):
        answers(model, replace(certificate, delta=Fraction(-1)))


def test_verify_says_what_the_export_leaves_out(tmp_path):
    for name, left_out in (("signs", True), ("feedback", False)):
        done = run(["verify", STORED / f"{name}.toml", STORED / f"{name}.json", "--smt2", name], tmp_path)
        assert done.returncode == 0 and ("are not exported" in done.stdout) == left_out
        assert (tmp_path / name / "start-0.smt2").exists()
