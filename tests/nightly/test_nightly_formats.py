"""Histories that earlier releases wrote."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from front.driving import CASES, edit
from nightly.asking import NO_SOLVER, nightly, rows, sql


def test_a_history_in_format_1_still_gives_its_certificates_bracket_and_model(tmp_path):
    for folder in ("models", ".opacert"):
        (tmp_path / folder).mkdir()
    edit(Path(shutil.copy(CASES / "vehicle.toml", tmp_path / "models")), "delta = 1", "delta = 2")
    with closing(sqlite3.connect(tmp_path / ".opacert" / "history.sqlite")) as database:
        database.executescript(Path(__file__).with_name("format_1.sql").read_text())
    code, answer = nightly(tmp_path, "--thresholds", NO_SOLVER)
    row = rows(answer)["vehicle"]
    assert (code, row["reused"], row["lower"], row["upper"], answer["notes"]) == (0, True, "0.998999", "1", [])
    assert "delta changed from 1 to 2" in row["changes"]
    assert sql(tmp_path, "SELECT delta FROM results ORDER BY rowid") == [("1",), ("2",)]
