"""Files that a release wrote. Each later release has a folder in `stored`, with a model beside each certificate."""

import json
import shutil
import tomllib
from fractions import Fraction
from pathlib import Path

import pytest
from front.driving import CASES, opacert
from nightly.asking import NO_SOLVER, nightly, rows, sql

import opacert as api
from certify.checker.forms import FORMS
from opacert.storage import read_witness

STORED = Path(__file__).with_name("stored")
SECOND = STORED / "b9bc978"
MODELS = sorted(STORED.glob("*/*.toml"))


def test_a_witness_in_format_1_still_proves_its_leak(tmp_path):
    words = ["certify", CASES / "two_rooms.toml", "--delta", "0.05", "--witness", STORED / "witness_1.json", "--json"]
    answer = json.loads(opacert(words, tmp_path).stdout)
    assert (answer["verdict"], answer["witness"]["start"]) == ("not_opaque", {"T1": "22", "T2": "22"})


@pytest.mark.parametrize("name", ["rooms", "sampled", "matrices"])
def test_a_model_saved_in_format_1_is_the_model_that_its_certificate_was_made_for(name):
    model = api.load(STORED / f"model_1_{name}.toml")
    certificate = api.verify(model, STORED / f"model_1_{name}.json")
    assert certificate.delta == model.delta > Fraction(0)
    assert api.loads(api.dumps(model)) == model


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_model_and_its_certificate_open_whole_and_verify(path, tmp_path):
    model, written = api.load(path), path.with_suffix(".json")
    assert tomllib.loads(api.dumps(model)) == tomllib.loads(path.read_text())
    certificate = api.verify(model, written, model.delta)
    api.save_certificate(certificate, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(written.read_text())


def test_every_form_of_certificate_has_a_file():
    """A form that no release has written yet gets its model and certificate in `stored/next`."""
    stored = {json.loads(path.with_suffix(".json").read_text())["form"] for path in MODELS}
    assert stored == FORMS.keys()


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("model_public", "public", ("weather",)),
        ("model_precision", "precision", {"volts": Fraction(1, 5), "degrees": Fraction(5, 2)}),
        ("model_ranged", "ranged", ("gain",)),
        ("model_held", "opacity", "infinite-step"),
        ("model_functions", "horizon", 6),
    ],
)
def test_a_model_in_format_2_keeps_what_needed_that_format(name, field, value):
    assert (SECOND / f"{name}.toml").read_text().startswith("format = 2")
    assert getattr(api.load(SECOND / f"{name}.toml"), field) == value


@pytest.mark.parametrize(("name", "model"), [("witness_steps", "form_anytime_run"), ("witness_held", "model_held")])
def test_a_witness_keeps_its_steps_in_question_and_proves_its_leak(name, model):
    path, model = SECOND / f"{name}.json", api.load(SECOND / f"{model}.toml", opacity="2-step")
    written = json.loads(path.read_text())
    assert list(read_witness(path, model)[1]) == written["exposed"] != []
    proved = api.as_json(api.certify(model, "0.05", witness=path))
    assert (proved["verdict"], proved["witness"]) == ("not_opaque", written["witness"])


def test_a_history_still_gives_its_verdicts_brackets_and_questions(tmp_path):
    for folder, names in {"models": "form_anytime_run.toml model_precision.toml", ".opacert": "history.sqlite"}.items():
        (tmp_path / folder).mkdir()
        for name in names.split():
            shutil.copy(SECOND / name, tmp_path / folder)
    code, answer = nightly(tmp_path, "--thresholds", NO_SOLVER)
    assert (code, answer["notes"], answer["problems"]) == (0, [], [])
    assert {
        name: (row["reused"], row["changes"], row["lower"], row["upper"]) for name, row in rows(answer).items()
    } == {
        "form_anytime_run": (True, [], "0.0998999", "0.1"),
        "model_precision": (True, [], "0.499499", "0.5"),
    }
    assert sql(tmp_path, "SELECT opacity FROM results WHERE path LIKE '%run.toml'") == [("2-step",)] * 2
