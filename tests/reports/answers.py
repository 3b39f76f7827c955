"""Answers to draw. Proved ones come from the provers, once each; suspected leaks are written out here."""

import time
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path

import opacert
from opacert.deciding.decide import decide
from opacert.results import Bracket, Options, Result
from opacity_model.runs import Run

CASES = Path(__file__).resolve().parents[2] / "cases"
SCRIPT = "<script>alert(1)</script>"


def case(name):
    return opacert.load(CASES / f"{name}.toml")


@cache
def proved(name, delta, form=None):
    """As from a stored certificate: with nothing that the search found."""
    model, delta = case(name), Fraction(delta)
    found = decide(model, delta, Options(form=form), time.monotonic() + 200, lambda _: None)
    assert found.certificate is not None, found.reason
    return Result(model, delta, found.verdict, found.reason, found.certificate)


def suspected(model, delta, start, inputs, **more):
    witness = Run(tuple(map(Fraction, start)), tuple(tuple(map(Fraction, step)) for step in inputs))
    reason = "no proof was found before the timeout"
    return Result(model, Fraction(delta), "unknown", reason, suspected="not_opaque", witness=witness, **more)


def rooms_bracket():
    leak, safe = proved("two_rooms", "0.05"), proved("two_rooms", "1")
    return Bracket(leak.model, leak.delta, safe.delta, leak.certificate, safe.certificate, "the time ran out", 0.0899)


def vehicle_audit(candidate):
    model = case("vehicle")
    return opacert.audit(model, opacert.load_candidate(CASES / "paper" / f"{candidate}.toml", model))


def oddly_named(answer, output):
    model = answer.model
    renamed = replace(model, name=SCRIPT, outputs={output: model.outputs["y"]}, sampling="by <b>Euler</b>, dt = 0.1")
    return replace(answer, model=renamed)
