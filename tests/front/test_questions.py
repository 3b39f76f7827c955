"""Notions, horizons and the rewritten keys, through the commands, the API, the pages and nightly."""

import json
from dataclasses import replace
from fractions import Fraction

import pytest
from front.driving import CASES
from front.driving import opacert as command

import falsify
import opacert
from opacert import nightly, storage
from opacert.presenting import phrases, wording
from opacert.questions import answers, verdicts
from opacert.reports import pages

TANK = opacert.load(CASES / "tank_now.toml")
METER = opacert.load(CASES / "meter.toml")
DRIFT = """delta = 1.05
[states]
position = [-inf, inf]
rate = [0, 1]
[dynamics]
position = "position + rate"
rate = "rate"
[outputs]
y = "position"
[sets]
initial = "position == 0"
secret = "rate > 0.9"
"""


def answer(words, folder):
    done = command(f"{words} --json", folder)
    return json.loads(done.stdout), done.returncode


def test_a_certificate_is_for_one_horizon(tmp_path):
    (tmp_path / "drift.toml").write_text(DRIFT)
    data, code = answer("check drift.toml --horizon 10 --certificate ten.json", tmp_path)
    assert (code, data["opacity"], data["horizon"], data["exposed"]) == (0, "initial-state", 10, [])
    done = command("verify drift.toml ten.json --horizon 10", tmp_path)
    assert done.stdout.startswith("VALID: opaque at delta = 1.05, up to 10 steps")
    done = command("verify drift.toml ten.json", tmp_path)
    assert done.returncode == 1 and "--horizon" in done.stdout
    with pytest.raises(opacert.Rejected):
        opacert.verify(opacert.loads(DRIFT), tmp_path / "ten.json", horizon=11)


def test_a_witness_with_held_inputs_goes_out_and_comes_back_in_the_models_terms(tmp_path):
    (tmp_path / "meter.toml").write_text(opacert.dumps(METER))
    asked = "meter.toml --delta 0.05 --opacity current-state"
    found, code = answer(f"falsify {asked} --witness run.json", tmp_path)
    saved = json.loads((tmp_path / "run.json").read_text())
    assert code == 1 and saved["witness"] == found["witness"] and list(saved["witness"]["start"]) == ["charge"]
    assert saved["exposed"] == found["exposed"] == [len(saved["witness"]["inputs"]) - 1]
    assert {tuple(step) for step in saved["witness"]["inputs"]} == {("load", "draw")}
    proved, code = answer(f"certify {asked} --witness run.json --certificate leak.json", tmp_path)
    assert (code, proved["opacity"], proved["exposed"]) == (1, "current-state", [len(proved["witness"]["inputs"]) - 1])
    assert storage.read_witness(tmp_path / "leak.json", METER)[1] == tuple(proved["exposed"])


@pytest.mark.parametrize(
    ("witness", "cause"),
    [
        ({"witness": {"start": {"charge": 0.5}, "inputs": []}}, "the last one too"),
        ({"witness": {"start": {"charge": 0.5}, "inputs": [[1, 0]]}, "exposed": ["0"]}, "whole numbers"),
        ({"witness": {"start": {"charge": 0.5}, "inputs": [[2, 0]]}}, "not a secret run"),
        ({"witness": {"start": {"charge": 0.5}, "inputs": [[1, 0]] * 5}}, "4 steps, and the horizon is 3"),
    ],
)
def test_a_faulty_witness_is_refused(tmp_path, witness, cause):
    (tmp_path / "run.json").write_text(json.dumps(witness))
    with pytest.raises(opacert.ModelError, match=cause):
        opacert.certify(METER, witness=tmp_path / "run.json", horizon=3)


def test_the_widest_gap_needs_no_delta(tmp_path):
    (tmp_path / "drift.toml").write_text(DRIFT.removeprefix("delta = 1.05"))
    data, code = answer("falsify drift.toml --widest --horizon 7", tmp_path)
    assert (code, data["delta"], data["suspected_leak"]) == (0, None, None)
    assert data["gap"] == pytest.approx(0.7, rel=1e-3)
    assert command("falsify drift.toml", tmp_path).returncode == 2


def test_a_search_that_is_cut_short_keeps_its_best_run(monkeypatch):
    def search(*_, report, **__):
        run = opacert.Run((Fraction(0), Fraction(1)), ((), ()))
        report(falsify.Found(gap=0.2, witness=run, doubts=("growing", "timeout")))
        raise TimeoutError

    monkeypatch.setitem(vars(falsify), "search", search)
    interim = []
    with pytest.raises(TimeoutError):
        verdicts.search(opacert.loads(DRIFT), Fraction(1), 0, True, 0.0, interim.append)
    result = answers.cut_short(interim[-1], "the time ran out")
    told = wording.explain_search(result, widest=True)
    assert result.suspected is None and told.startswith("WIDEST GAP FOUND 0.2 (not proved)")
    assert all(words in told for words in ("rate = 1", "still grew", "cut the search short"))
    assert "worst run so far" in wording.explain_search(result)


@pytest.mark.parametrize("words", ["--opacity now", "--opacity 'strong initial-state'", "--horizon -1"])
def test_a_faulty_question_is_bad_input(tmp_path, words):
    for name in ("check", "nightly"):
        done = command(f"{name} {CASES / 'vehicle.toml'} {words}", tmp_path)
        assert done.returncode == 2 and words.split()[0] in done.stderr


def test_nightly_counts_another_question_as_a_change_and_reuses_no_certificate_for_it(tmp_path):
    (tmp_path / "drift.toml").write_text(DRIFT)

    def row(**asked):
        [only] = nightly.run(tmp_path / "drift.toml", nightly.Settings(tmp_path / "state", jobs=1, **asked)).rows
        return only

    assert row(horizon=5).summary == "opaque at delta = 1.05, up to 5 steps"
    assert row(horizon=5).reused
    longer = row(horizon=20)
    assert (longer.verdict, longer.reused, longer.horizon) == ("not_opaque", False, 20)
    assert "the horizon changed from 5 to 20" in longer.changes
    other = row(horizon=20, opacity="infinite-step")
    assert other.changes == ("the notion of opacity changed from initial-state to infinite-step",)


@pytest.mark.parametrize(
    ("opacity", "exposed", "told"),
    [
        ("2-step", [12], "At step 14 an observer knows that level > 0.9 at step 12, since"),
        ("strong 5-step", range(9, 15), "knows that level > 0.9 at one or more of steps 9 to 14,"),
        ("strong infinite-step", [3, 14], "at one or more of steps 3, 14,"),
    ],
)
def test_a_leak_in_words(opacity, exposed, told):
    assert told in phrases.given_away(replace(TANK, opacity=opacity), Fraction(1), 14, exposed)


@pytest.mark.parametrize(
    ("opacity", "told"),
    [
        ("current-state", "is not secret at its last step"),
        ("3-step", "each of its last 4 steps, some run"),
        ("strong infinite-step", "is secret at none of its steps"),
    ],
)
def test_opacity_in_words(opacity, told):
    assert told in phrases.hidden(replace(TANK, opacity=opacity), Fraction(1))


def test_an_unknown_gives_what_was_proved_in_its_place_and_its_warnings():
    result = opacert.Result(TANK, Fraction(1), "unknown", "every method was tried", suspected="opaque", gap=0.1)
    result = replace(result, opaque_from=Fraction(3), leaks_up_to=Fraction(1, 20), opaque_for=40, warnings=("Odd.",))
    told, data = opacert.explain(result), opacert.as_json(result)
    assert told.startswith("UNKNOWN at delta = 1, current-state (not proved)") and "--timeout" not in told
    for words in ("opaque at delta = 3 and above", "0.05 and below", "up to 40 steps", "--horizon 40", "Warning: Odd."):
        assert words in told
    assert [data[key] for key in ("opaque_from", "leaks_up_to", "opaque_for", "warnings")] == [
        "3",
        "0.05",
        40,
        ["Odd."],
    ]


def test_a_page_and_a_recipe_show_held_inputs_as_inputs():
    half, one = Fraction(1, 2), Fraction(1)
    run = opacert.Run((half, one, half), ((one, half), (half, half)))
    told = "Start at charge = 0.5. Apply load = 1, draw = 0.5 for 2 steps; then load = draw = 0.5 for 1 step."
    assert wording.recipe(METER, run) == told
    page = pages.body(opacert.Result(METER, one, "unknown", "no time", suspected="not_opaque", witness=run))
    assert "Steps 0 to 1" in page and "_next" not in page
