"""Runs the provers in this process, on the cases whose answers are known."""

import time
import tomllib
from fractions import Fraction
from pathlib import Path

from certify.checker import dumps, loads, verify
from opacert.deciding.decide import decide
from opacert.results import Options
from opacity_model import load

TESTS = Path(__file__).resolve().parents[1]
ANSWERS = tomllib.loads((TESTS / "answers.toml").read_text())


def case(name):
    return load(TESTS.parent / "cases" / f"{name}.toml")


def rows(*levels):
    return [(name, d, v) for name, truth in ANSWERS.items() for level, d, v in truth["decide"] if level in levels]


def decided(model, delta, seconds=240, **options):
    """The result, once its certificate has been through a file and the checker again."""
    result = decide(model, Fraction(delta), Options(**options), time.monotonic() + seconds, lambda _: None)
    if result.certificate is not None:
        verify(model, loads(dumps(result.certificate)), Fraction(delta))
    return result
