"""Answers and formulas in words."""

from dataclasses import replace
from fractions import Fraction

import pytest
from flint import fmpq
from front.driving import CASES

import opacert
from certify.checker.certificate import Branch, Certificate, LeakByDescent, Mode, Move, Opacity
from certify.checker.exact.formulas import Atom
from opacert.presenting import forms, formulas, wording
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


def test_unknown_says_what_was_suspected_what_was_tried_and_what_might_help():
    result = opacert.Result(
        replace(ROOMS, sampling="sampled every 0.1 by Euler's method"),
        Fraction(9, 100),
        "unknown",
        "the time ran out",
        suspected="not_opaque",
        witness=run((22, 22), (1, 1)),
        gap=0.0901,
        tried=("barriers along the witness",),
    )
    told = opacert.explain(result, verbose=True)
    for words in ("UNKNOWN at delta = 0.09", "suspects a leak", "0.0901", "  barriers along", "close to the threshold"):
        assert words in told
    assert "sampled every 0.1 by Euler's method" in told.splitlines()[-1]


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
