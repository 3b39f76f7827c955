import time
from fractions import Fraction

import pytest
from deciding.known import ANSWERS, TESTS, case

from certify.checker import verify
from opacert.deciding.auditing import audit
from opacert.deciding.bracket import bracket
from opacert.results import Options
from opacity_model import load_candidate

PAPER = TESTS.parent / "cases" / "paper"


def bracketed(model, reports=None):
    return bracket(model, 0.01, Options(), time.monotonic() + 240, (reports if reports is not None else []).append)


@pytest.mark.parametrize("name", ["vehicle", "two_rooms", "cascade", "corner", "biased_filter"])
def test_a_bracket_is_tight_true_and_certified(name):
    model, reports = case(name), []
    found = bracketed(model, reports)
    assert found.lower <= ANSWERS[name]["above"] and found.upper >= ANSWERS[name]["below"] * (1 - 1e-9)
    assert found.upper <= found.lower * Fraction(101, 100)
    assert (found.lower_certificate.verdict, found.upper_certificate.verdict) == ("not_opaque", "opaque")
    verify(model, found.lower_certificate, found.lower)
    verify(model, found.upper_certificate, found.upper)
    assert any(report.lower is not None and report.upper is None for report in reports)


def test_a_threshold_of_zero_is_said_to_be_that():
    found = bracketed(case("mirror"))
    assert (found.lower, found.upper) == (None, 0) and "threshold is 0" in found.reason


@pytest.mark.parametrize("name", ["runway_slow", "weak_actuator"])
def test_a_model_that_always_leaks_has_no_upper_end(name):
    found = bracketed(case(name))
    assert found.upper is None and found.lower > 100 and found.reason == "every delta tried leaks"


def audited(name, path):
    model = case(name)
    return audit(model, load_candidate(path, model), model.delta, time.monotonic() + 240)


def test_the_printed_policy_leaves_the_input_set():
    found = audited("vehicle", PAPER / "vehicle_printed.toml")
    x1, x2, z1, z2, u = (found.point[name] for name in ("x1", "x2", "hat(x1)", "hat(x2)", "u"))
    assert found.verdict == "refuted" and "stay in U" in found.obligation
    assert abs(u) <= Fraction("0.05") < abs(Fraction("0.8") * (x1 - x2) + Fraction("1.5") * (z1 - z2) + u)


def test_the_mended_barrier_holds_only_without_bounds():
    assert "stay in U" in audited("vehicle", PAPER / "vehicle_mended.toml").obligation
    found = audited("paper/vehicle_unbounded", PAPER / "vehicle_mended.toml")
    assert found.verdict == "proved"
    verify(found.model, found.certificate)


@pytest.mark.parametrize(("level", "verdict"), [("1", "proved"), ("0.9", "refuted")])
def test_a_missing_start_map_is_searched_for(tmp_path, level, verdict):
    text = (PAPER / "vehicle_mended.toml").read_text().replace('[start]\nx1 = "x1 + 1"\nx2 = "0"\n', "")
    assert "[start]" not in text
    (tmp_path / "candidate.toml").write_text(text.replace("level = 1", f"level = {level}"))
    found = audited("paper/vehicle_unbounded", tmp_path / "candidate.toml")
    assert found.verdict == verdict
    assert verdict == "proved" or found.point == {"x1": 0, "x2": 0}
