"""Run `opacert nightly` on a project's folder of models, and look into its history."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

from front.driving import HEAVY, forbid, opacert

NO_SOLVER = forbid(HEAVY)


def nightly(folder, more="", prelude=""):
    done = opacert(f"nightly models --json {more}", folder, prelude)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


def rows(answer):
    return {Path(row["path"]).stem: row for row in answer["models"]}


def sql(folder, statement, *values):
    with closing(sqlite3.connect(folder / ".opacert" / "history.sqlite", timeout=60)) as database, database:
        return database.execute(statement, values).fetchall()
