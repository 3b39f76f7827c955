"""A kill, a full disk, damage and a second run lose no finished result."""

import json
import shutil
from contextlib import closing

import pytest
from front.driving import UNRULY, alive, edit, hanging_pid, linux_only, opacert, start, wait_for, write_model
from nightly.asking import NO_SOLVER, nightly, rows, sql

from opacert.nightly.store import Store

pytestmark = linux_only

# Answers at once with a real certificate, so that these tests spend their time on the store.
PROVER = """
import pathlib
from certify import checker
from opacert.questions import verdicts
from opacert.results import Result
proof = checker.loads(pathlib.Path("proof.json").read_text())
verdicts.decide = lambda model, delta, *_: Result(model, delta, "opaque", "afresh", proof)
"""
# Dies at the given SQL statement of the run, which may be in the middle of a transaction.
KILLER = """
import itertools, os, sqlite3
connect, statements = sqlite3.connect, itertools.count()
def connect_doomed(*given, **named):
    database = connect(*given, **named)
    database.execute("PRAGMA cache_size = 1")  # So that a transaction reaches the file before its commit.
    writes = lambda text: not text.startswith(("SELECT", "PRAGMA"))
    database.set_trace_callback(lambda text: writes(text) and next(statements) == {} and os.kill(os.getpid(), 9))
    return database
sqlite3.connect = connect_doomed
"""


@pytest.fixture(autouse=True)
def proof(project):
    [(text,)] = sql(project, "SELECT certificate FROM certificates WHERE role = 'opaque'")
    (project / "proof.json").write_text(text)


def test_a_kill_keeps_the_finished_results_and_their_changes_are_told_by_the_next_run(project):
    write_model(project / "models/added.toml")
    write_model(project / "models/hangs.toml")
    edit(project / "models/rooms.toml", "delta = 1", "delta = 2")
    process = start("nightly models --jobs 1", project, PROVER + UNRULY)
    child = hanging_pid(project)
    wait_for(lambda: sql(project, "SELECT * FROM results WHERE name = 'added'"), "the first result")
    process.kill()
    process.communicate()
    wait_for(lambda: not alive(child), "the child to end")
    (project / "models/hangs.toml").unlink()
    code, answer = nightly(project, prelude=NO_SOLVER)
    assert code == 0 and rows(answer)["added"]["reused"]
    assert rows(answer)["rooms"]["changes"] == ["delta changed from 1 to 2"]


def test_a_kill_at_each_write_leaves_a_whole_history(project):
    shutil.rmtree(project / "models/wing")
    for statement in range(100):
        shutil.rmtree(project / ".opacert")
        done = opacert("nightly models", project, PROVER + KILLER.format(statement))
        if done.returncode == 0:
            break
        assert done.returncode == -9
        with closing(Store(project / ".opacert", "", None)) as store:
            saved = list(store.stored(project / "models/rooms.toml").certificates.values())
            assert store.notes == store.problems == []
        assert saved == [(project / "proof.json").read_text()] * len(sql(project, "SELECT * FROM results"))
    assert saved and 10 < statement < 99


@pytest.mark.parametrize("fresh", [False, True], ids=["with a history", "without"])
def test_a_full_disk_loses_neither_the_history_nor_tonight_s_verdicts(project, fresh):
    if fresh:
        shutil.rmtree(project / ".opacert")
        shutil.rmtree(project / "models/wing")
    write_model(project / "models/added.toml")
    (project / "junit.xml").write_text("last night's")
    full = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    code, answer = nightly(project, "--junit junit.xml", PROVER + full)
    assert code == 2 and {row["status"] for row in answer["models"]} == {"pass"}
    assert ["history.sqlite" in problem for problem in answer["problems"]] == [True, False]
    assert (project / "junit.xml").read_text() == "last night's"
    code, answer = nightly(project, prelude=PROVER)
    assert code == 0 and not rows(answer)["added"]["reused"] and rows(answer)["rooms"]["reused"] != fresh


@pytest.mark.parametrize(
    "damage",
    [
        "substr(certificate, 1, 200)",
        "x'fffe00'",
        "NULL",
        "json_set(certificate, '$.proofs', json('{}'))",
        "(SELECT json_set(certificate, '$.delta', '1') FROM certificates WHERE role = 'not_opaque')",
    ],
    ids=["cut short", "not text", "missing", "without proofs", "forged"],
)
def test_a_damaged_certificate_is_not_believed_and_is_replaced(project, damage):
    sql(project, f"UPDATE certificates SET certificate = {damage} WHERE role = 'opaque'")
    code, answer = nightly(project, prelude=PROVER)
    assert code == 0 and rows(answer)["leaky"]["reused"]
    assert (rows(answer)["rooms"]["reason"], rows(answer)["rooms"]["reused"]) == ("afresh", False)
    assert rows(nightly(project, prelude=NO_SOLVER)[1])["rooms"]["reused"]


def test_a_stored_verdict_is_not_believed(project):
    sql(project, "UPDATE results SET verdict = 'opaque'")
    sql(project, "UPDATE certificates SET role = 'opaque'")
    assert rows(nightly(project, prelude=NO_SOLVER)[1])["leaky"]["verdict"] == "not_opaque"


def test_a_damaged_database_is_set_aside(project):
    shutil.rmtree(project / "models/wing")
    (project / ".opacert/history.sqlite").write_bytes(b"not a database" * 1000)
    code, answer = nightly(project, prelude=PROVER)
    [aside] = (project / ".opacert").glob("damaged-*")
    assert code == 0 and aside.name in answer["notes"][0] and aside.read_bytes().startswith(b"not a database")


def test_a_history_from_a_later_release_is_left_alone(project):
    sql(project, "PRAGMA user_version = 2")
    before = (project / ".opacert/history.sqlite").read_bytes()
    done = opacert("nightly models", project)
    assert done.returncode == 2 and "has format 2" in done.stderr
    assert (project / ".opacert/history.sqlite").read_bytes() == before


def test_two_runs_on_one_new_state_folder_both_keep_every_result(project):
    shutil.rmtree(project / ".opacert")
    shutil.rmtree(project / "models/wing")
    for index in range(9):
        write_model(project / f"models/copy{index}.toml")
    for process in [start("nightly models --json", project, PROVER) for _ in range(2)]:
        answer = json.loads(process.communicate()[0])
        assert (process.returncode, answer["problems"], answer["notes"]) == (0, [], [])
    assert sql(project, "SELECT count(*) FROM results JOIN runs USING (run) WHERE finished GROUP BY run") == [(10,)] * 2
