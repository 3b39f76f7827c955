"""No fault outside the checker can turn a verdict. These provers answer another question than the one asked."""

import time
from dataclasses import replace
from fractions import Fraction
from functools import cache

import pytest
from deciding.known import TESTS, case, decided

from certify.scheduler import Attempt
from opacert.deciding import auditing, rounds
from opacert.deciding.bracket import bracket
from opacert.deciding.methods import EITHER, Method
from opacert.results import Options
from opacity_model import load_candidate, loads

TEXT = """
[states]
x = [0, 10]
[inputs]
u = [0, 1]
[dynamics]
x = "{gain}*x + 0.01*u"
[outputs]
y = "x"
[sets]
initial = "x <= 1"
secret = "x > 0.8"
"""
FADING, GROWING = (loads(TEXT.format(gain=gain)) for gain in (0.5, 2))
FIRST_STEP = replace(GROWING, horizon=0)

# What is asked, and the true answer to a question that differs in one part.
LIES = {
    "opaque at a larger delta": ((FADING, "0.1"), (FADING, "1", "opaque")),
    "a leak at a smaller delta": ((FADING, "1"), (FADING, "0.1", "not_opaque")),
    "other dynamics": ((GROWING, "0.3"), (FADING, "0.3", "opaque")),
    "a shorter horizon": ((GROWING, "0.3"), (FIRST_STEP, "0.3", "opaque")),
    "a longer horizon": ((FIRST_STEP, "0.3"), (GROWING, "0.3", "not_opaque")),
    "another notion": (
        (replace(GROWING, opacity="current-state", horizon=1), "0.41"),
        (replace(GROWING, horizon=1), "0.41", "opaque"),
    ),
    "another secret": ((loads(TEXT.format(gain=0.5).replace("0.8", "0.5")), "0.3"), (FADING, "0.3", "opaque")),
}


@cache
def true_certificate(lie):
    model, delta, verdict = LIES[lie][1]
    result = decided(model, delta)
    assert result.verdict == verdict
    return result.certificate


def only_prover_gives(certificate, monkeypatch):
    def attempts(*_):
        yield Attempt("a lie", 0, lambda: [(certificate, "a lie")])

    monkeypatch.setattr(rounds, "METHODS", (Method(attempts, EITHER, 1.0),))


@pytest.mark.parametrize("lie", LIES)
def test_a_proof_of_another_question_gives_no_verdict(lie, monkeypatch):
    only_prover_gives(true_certificate(lie), monkeypatch)
    result = decided(
        *LIES[lie][0],
        search=False,
        claim=true_certificate(lie).verdict,
        witness=true_certificate(lie).argument.secret_run,
    )
    assert result.verdict == "unknown" and "the checker rejected it" in result.tried[-1]


def test_a_certificate_relabelled_with_the_delta_asked_gives_no_verdict(monkeypatch):
    only_prover_gives(replace(true_certificate("opaque at a larger delta"), delta=Fraction("0.1")), monkeypatch)
    assert decided(FADING, "0.1", search=False, claim="opaque").verdict == "unknown"


def test_a_proof_of_the_other_claim_is_not_taken_for_the_one_asked(monkeypatch):
    only_prover_gives(true_certificate("a leak at a smaller delta"), monkeypatch)
    assert decided(FADING, "0.1", search=False, claim="opaque").verdict == "unknown"


def test_no_lie_reaches_a_partial_answer_or_a_bracket(monkeypatch):
    only_prover_gives(true_certificate("other dynamics"), monkeypatch)
    result = decided(GROWING, "0.05", seconds=5.1)
    assert (result.verdict, result.opaque_from, result.opaque_for) == ("unknown", None, None)
    assert bracket(GROWING, 0.01, Options(), time.monotonic() + 1, lambda _: None).upper is None


@pytest.mark.parametrize(("delta", "verdict"), [("2", "opaque"), ("0.5", "not_opaque")])
def test_an_audit_takes_no_proof_of_another_delta_or_claim(delta, verdict, monkeypatch):
    vehicle, other = case("vehicle"), decided(case("vehicle"), delta)
    assert other.verdict == verdict
    monkeypatch.setattr(auditing, "examine", lambda *_: other.certificate)
    candidate = load_candidate(TESTS.parent / "cases" / "paper" / "vehicle_mended.toml", vehicle)
    assert auditing.audit(vehicle, candidate, Fraction("0.5"), time.monotonic() + 240).verdict == "unknown"
