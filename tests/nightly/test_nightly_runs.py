"""What a nightly run finds, reuses and says."""

import json
import shutil
import subprocess

import pytest
from front.driving import CASES, GIT, UNRULY, edit, linux_only, opacert, start, write_model
from nightly.asking import NO_SOLVER, nightly, rows, sql

from opacert.nightly.discovery import stamp


def test_the_first_run_decides_and_the_second_calls_no_solver_or_falsifier(first_night, project):
    verdicts = {"rooms": "opaque", "leaky": "not_opaque"}
    assert {name: (row["verdict"], row["reused"]) for name, row in rows(first_night[1]).items()} == {
        name: (verdict, False) for name, verdict in verdicts.items()
    }
    code, answer = nightly(project, prelude=NO_SOLVER)
    assert code == 0
    for name, row in rows(answer).items():
        assert (row["verdict"], row["expect"], row["reused"], row["changes"]) == (*[verdicts[name]] * 2, True, [])


def test_a_harmless_change_is_named_and_needs_no_new_proof(project):
    edit(project / "models/rooms.toml", "delta = 1", "delta = 2 # a cheaper sensor")
    row = rows(nightly(project, prelude=NO_SOLVER)[1])["rooms"]
    assert row["reused"] and row["changes"] == ["delta changed from 1 to 2"]


@linux_only
def test_a_stored_certificate_that_no_longer_holds_is_only_a_hint_and_unknown_gets_a_new_seed(project):
    edit(project / "models/rooms.toml", "alpha_h = 0.0036", "alpha_h = 0.3")
    edit(project / "models/rooms.toml", "'rooms'", "'shrugs'")
    (code, first), (_, second) = (nightly(project, "--seed 5", UNRULY) for _ in range(2))
    assert code == 3
    assert [rows(answer)["rooms"]["reason"] for answer in (first, second)] == ["seed 5, 1 earlier", "seed 6, 1 earlier"]
    assert rows(first)["rooms"]["changes"] == [
        "the verdict turned from opaque to unknown",
        "parameter alpha_h changed from 0.0036 to 0.3",
    ]


@linux_only
def test_a_model_that_crashes_hangs_swells_or_is_unreadable_costs_only_its_row(project):
    for name in ("crashes", "hangs", "swells", "raises"):
        write_model(project / "models" / f"{name}.toml")
    (project / "models/broken.toml").write_text("[states\n")
    code, answer = nightly(project, "--timeout 3 --memory 0.2 --jobs 3", UNRULY)
    found = rows(answer)
    assert code == 2 and found["rooms"]["status"] == found["leaky"]["status"] == "pass"
    assert found["broken"]["verdict"] == "error" and "line 1" in found["broken"]["error"]
    causes = {"crashes": "crashed", "hangs": "time ran out", "swells": "memory limit", "raises": "KeyError"}
    for name, cause in causes.items():
        assert found[name]["verdict"] == "unknown" and cause in found[name]["reason"]


def test_a_contradiction_outranks_an_unreadable_model(project):
    edit(project / "models/wing/leaky.toml", 'expect = "not_opaque"', "")
    done = opacert("nightly models missing.toml", project, NO_SOLVER)
    assert done.returncode == 1
    assert "FAIL    models/wing/leaky.toml: not opaque at delta = 0.05, but expected opaque" in done.stdout
    assert "Start at T1" in done.stdout and "ERROR   missing.toml: unreadable" in done.stdout


def test_only_what_is_plainly_no_model_is_skipped(project):
    models = project / "models"
    (models / "pyproject.toml").write_text("[project]\nname = 'plant'\n")
    (models / "candidate.toml").write_text((CASES / "paper/vehicle_mended.toml").read_text())
    (models / "empty.toml").write_text("")
    (models / "misspelt.toml").write_text("[State]\nx = [0, 1]\n")
    (models / "rooms.toml").write_text("title = 'overwritten by mistake'\n")
    (models / "loop").symlink_to(models)
    write_model(models / ".hidden" / "draft.toml")
    code, answer = nightly(project, "models/wing/leaky.toml", NO_SOLVER)
    assert code == 2 and answer["skipped"] == ["models/candidate.toml", "models/pyproject.toml"]
    assert sorted((row["path"], row["status"]) for row in answer["models"]) == [
        *((f"models/{name}.toml", "error") for name in ("empty", "misspelt", "rooms")),
        ("models/wing/leaky.toml", "pass"),
    ]
    assert opacert("nightly models/pyproject.toml", project).returncode == 2


def test_a_model_that_has_gone_is_told_once(project):
    assert json.loads(opacert("nightly models/wing --json", project).stdout)["removed"] == []
    (project / "models/rooms.toml").unlink()
    assert [nightly(project)[1]["removed"] for _ in range(2)] == [["models/rooms.toml"], []]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("nothing", "there is no model here"),
        ("models --state models/rooms.toml", "Give another state folder"),
        ("models --junit no/junit.xml", "cannot be written"),
        ("models --markdown models/rooms.toml", "would be overwritten"),
        ("models --report models/rooms.toml", "cannot be made a folder"),
        ("models --jobs 0", "jobs: expected a whole number from 1"),
    ],
)
def test_bad_input(project, words, said):
    (project / "nothing").mkdir()
    done = opacert(f"nightly {words}", project, NO_SOLVER)
    assert (done.returncode, done.stdout) == (2, "") and said in done.stderr


def test_the_history_holds_the_git_commit(project):
    for words in (["init", "-q"], ["commit", "-q", "--allow-empty", "-m", "first"]):
        subprocess.run([*GIT, *words], cwd=project, check=True)
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=project, text=True).strip()
    assert nightly(project)[1]["commit"] == head
    assert sql(project, "SELECT git_commit FROM runs ORDER BY rowid")[-1] == (head,)


def test_a_shrinking_margin_shows_while_the_model_still_passes(tmp_path):
    (tmp_path / "models").mkdir()
    shutil.copy(CASES / "vehicle.toml", tmp_path / "models")
    before = rows(nightly(tmp_path, "--thresholds --tolerance 0.1 --delta 4")[1])["vehicle"]
    assert 0.9 < float(before["lower"]) <= 1 <= float(before["upper"]) < 1.1
    code, answer = nightly(tmp_path, "--thresholds --tolerance 0.1 --delta 2", NO_SOLVER)
    after = rows(answer)["vehicle"]
    assert code == 0 and after["margin"] == pytest.approx(1 - float(before["upper"]) / 2)
    assert after["changes"][0].startswith("the margin shrank from 7")


def test_watch_rechecks_only_what_was_saved(project):
    with start("nightly models --watch --json", project, NO_SOLVER) as process:
        try:
            assert len(json.loads(process.stdout.readline())["models"]) == 2
            edit(project / "models/rooms.toml", "delta = 1", "delta = 3")
            found = rows(json.loads(process.stdout.readline()))
        finally:
            process.terminate()
    assert found["rooms"]["changes"] == ["delta changed from 1 to 3"] and found["leaky"]["status"] == "pass"
    counts = sql(project, "SELECT name, count(*) FROM results GROUP BY name")
    assert counts == [("leaky", 2), ("rooms", 3)]


@pytest.mark.parametrize("name", ["A.csv", "A.npy", "plant.npz", "PLANT.MAT"])
def test_watch_notices_each_kind_of_matrix_file(tmp_path, name):
    (tmp_path / "m.toml").write_text(f'[linear]\nA = "{name}"\n')
    (tmp_path / name).write_text("1")
    before = stamp(str(tmp_path / "m.toml"))
    (tmp_path / name).write_text("2.0")
    assert stamp(str(tmp_path / "m.toml")) != before


@linux_only
def test_a_model_with_no_proved_threshold_shows_the_reason(project):
    failing = "from opacert import Bracket\nfrom opacert.questions import thresholds\n"
    failing += "thresholds.bracket = lambda model, *_: Bracket(model, reason='every method was tried')"
    done = opacert("nightly models --thresholds --markdown summary.md", project, failing)
    assert done.returncode == 0 and "Threshold: unknown: every method was tried" in done.stdout
    assert "| unknown: every method was tried |" in (project / "summary.md").read_text()
