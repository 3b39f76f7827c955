"""Answers, pages and figures use the names in the user's file, and none that rewriting adds."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import pytest
from front.driving import opacert as command
from matplotlib.text import Text

import opacert
from opacert import reports
from opacert.presenting import forms

METER = """
    parameters = { keep = [0.4, 0.5] }
    states = { charge = [0, 3] }
    inputs = { load = [0, 1] }
    dynamics = { charge = "keep*charge + load" }
    outputs = { meter = "charge + 0.1*load" }
    precision = { meter = 0.5 }
    sets = { initial = "charge <= 1", secret = "charge > 0.8" }
"""
MODEL = opacert.loads(METER)
ADDED = MODEL.held["load"]


@cache
def opaque():
    return opacert.check(MODEL, 1)


def leak():
    """No start is secret, so the leak takes some steps, whose states and inputs are drawn."""
    return opacert.check(opacert.loads(METER.replace("> 0.8", "> 1.6"), opacity="current-state"), "0.1")


def unknown():
    failure = f"{ADDED} may leave its range"
    return opacert.Result(MODEL, Fraction(1), "unknown", f"no proof: {failure}", tried=(failure,), advice=(failure,))


def refuted():
    return opacert.Audit(MODEL, Fraction(1), "refuted", "a step fails", point={f"hat({ADDED})": Fraction(2)})


@pytest.mark.parametrize(
    ("make", "on_the_page", "in_figures"),
    [
        (opaque, "hat(next(load)) = next(load)", {"decoy's meter"}),
        (leak, "keep = 0.", {"meter", "charge", "load"}),
        (unknown, "next(load) may leave", set()),
        (refuted, "hat(next(load))", set()),
    ],
)
def test_words_pages_and_figures(make, on_the_page, in_figures):
    answer = make()
    page = reports.page(answer)
    labels = {text.get_text() for figure in reports.figures(answer).values() for text in figure.findobj(Text)}
    assert on_the_page in page and in_figures <= labels
    assert ADDED not in " ".join([opacert.explain(answer), page, *labels])


def test_the_formulas_that_certify_prints():
    assert dict(forms.sections(opaque().certificate.argument, MODEL))["Policy"] == ["hat(next(load)) = next(load)"]


def test_what_verify_prints_of_a_policy_that_leaves_out_the_input(tmp_path):
    certificate = opaque().certificate
    modes = tuple(replace(mode, policy=replace(mode.policy, values={})) for mode in certificate.argument.modes)
    spoilt = replace(certificate, argument=replace(certificate.argument, modes=modes))
    opacert.save_certificate(spoilt, tmp_path / "spoilt.json")
    (tmp_path / "meter.toml").write_text(METER)
    printed = command("verify meter.toml spoilt.json", tmp_path).stdout
    assert "INVALID" in printed and "next(load)" in printed and ADDED not in printed


def test_the_json_of_an_unknown():
    data = opacert.as_json(unknown())
    assert data["tried"] == data["advice"] == ["next(load) may leave its range"] and ADDED not in data["reason"]


LOOP = opacert.loads("""
    states = { x = [-inf, inf] }
    inputs = { u = { range = [0, 1], change = 0.25 } }
    dynamics = { x = "x/2 + delay(u, 1, 0)" }
    outputs = { y = "x" }
    every = { y = 2 }
    sets = { initial = "0 <= x <= 1", secret = "x > 0.9" }
""")


@pytest.mark.parametrize(
    ("delta", "opacity", "on_the_page"),
    [("0.2", "initial-state", "hat(change(u)) = change(u)"), ("0.05", "current-state", "Start at x = ")],
)
def test_a_digital_loop(delta, opacity, on_the_page):
    answer = opacert.check(LOOP, delta, opacity=opacity)
    page = reports.page(answer)
    labels = {text.get_text() for figure in reports.figures(answer).values() for text in figure.findobj(Text)}
    told = " ".join([opacert.explain(answer), page, *labels])
    assert on_the_page in page and labels
    assert [name for name in (*LOOP.memory, *LOOP.held.values()) if name in told] == []
