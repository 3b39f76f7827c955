"""What each command prints, writes and exits with."""

import json
import os
import subprocess
from fractions import Fraction

import pytest
from front.driving import CASES, HEAVY, UNRULY, command, edit, forbid, opacert


def test_an_opaque_model_as_json(proved):
    answer = json.loads(proved[1].stdout)
    assert answer.keys() >= {"verdict", "delta", "reason", "suspected", "witness", "seed", "seconds"}
    assert (answer["verdict"], answer["delta"], proved[1].stderr) == ("opaque", "1", "")


def test_a_leak_is_told_in_the_model_s_names(proved):
    headline, story, *_, advice = proved[2].stdout.splitlines()
    assert headline == "NOT OPAQUE at delta = 0.05 (proved)"
    assert story.startswith("Start at T1 = ") and "within 0.05 of y" in story
    assert advice == "Next: opacert threshold two_rooms.toml"


@pytest.mark.parametrize(
    ("words", "code", "said"),
    [
        ("opaque.json", 0, "VALID: opaque at delta = 1"),
        ("opaque.json --delta 2 --timeout 60", 0, "VALID: opaque at delta = 2"),
        ("opaque.json --delta 0.05", 1, "INVALID"),
        ("opaque.json --set alpha_h=0.3 --timeout 60", 1, "INVALID"),
        ("leak.json", 0, "says nothing of the model's own delta, 1"),
        ("leak.json --delta 1 --json", 1, '"valid": false'),
    ],
)
def test_verify_needs_no_numerical_library(proved, words, code, said):
    done = opacert(f"verify two_rooms.toml {words}", proved[0], forbid(HEAVY))
    assert (done.returncode, done.stderr) == (code, "") and said in done.stdout


def test_verify_writes_a_script_for_each_obligation(rooms):
    assert opacert("verify two_rooms.toml leak.json --smt2 new/folder", rooms).returncode == 0
    scripts = [path.read_text() for path in (rooms / "new/folder").iterdir()]
    assert len(scripts) >= len(json.loads((rooms / "leak.json").read_text())["proofs"])
    assert all("(check-sat" in script for script in scripts)


def test_help_needs_no_numerical_library(tmp_path):
    done = opacert("--help", tmp_path, forbid(HEAVY))
    commands = "audit certify check falsify init nightly show threshold verify"
    assert done.returncode == 0 and all(f"\n  {name} " in done.stdout for name in commands.split())


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("check missing.toml", "missing.toml: cannot be read"),
        ("check two_rooms.toml --delta -1", "--delta: expected a number that is at least 0"),
        ("check two_rooms.toml --timeout nan", "--timeout: expected a finite number"),
        ("check two_rooms.toml --set alpha", "--set: expected NAME=VALUE"),
        ("check two_rooms.toml --set alpha=0.1 --set alpha=0.2", "--set: 'alpha' is set to both 0.1 and 0.2"),
        ("check two_rooms.toml --delta 1 --delta=2", "--delta: it is given 2 times"),
        ("threshold two_rooms.toml --report a.html --report b.html", "--report: it is given 2 times"),
        ("nightly two_rooms.toml --horizon 1 --horizon 2", "--horizon: it is given 2 times"),
        ("check two_rooms.toml --set alpah=1", "Did you mean 'alpha'"),
        ("check two_rooms.toml --certificate no/c.json", "no/c.json: cannot be written"),
        ("check two_rooms.toml --report ./two_rooms.toml", "already reads or writes"),
        ("check two_rooms.toml --certificate leak.json --report leak.json", "already reads or writes"),
        ("check two_rooms.toml --colour", "No such option"),
        (
            "certify two_rooms.toml --witness opaque.json",
            "opaque.json: it holds no witness, since its proof follows no",
        ),
        ("certify two_rooms.toml --claim not_opaque --form boxes", "can only prove opacity"),
        ("verify two_rooms.toml two_rooms.toml", "two_rooms.toml: not a certificate"),
        ("init two_rooms.toml", "never overwrites"),
    ],
)
def test_bad_input_is_refused_before_any_work_and_nothing_is_lost(rooms, words, said):
    before = {path: path.read_bytes() for path in rooms.iterdir()}
    done = opacert(words, rooms, forbid(HEAVY))
    assert (done.returncode, done.stdout) == (2, "")
    assert said in done.stderr and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in rooms.iterdir()} == before


def test_a_model_without_delta_is_named(rooms):
    edit(rooms / "two_rooms.toml", "delta = 1", "")
    done = opacert("check two_rooms.toml", rooms)
    assert done.returncode == 2 and done.stderr.startswith("two_rooms.toml, delta: none is given")


def test_init_writes_a_model_that_show_reads(tmp_path):
    assert opacert("init new.toml", tmp_path).returncode == 0
    shown = json.loads(opacert("show new.toml --json", tmp_path).stdout)
    assert "The observer sees" in shown["description"] and shown["warnings"] == []


def test_show_warns_of_a_slip_and_keeps_a_name_from_the_terminal(rooms):
    edit(rooms / "two_rooms.toml", "delta = 1\n\n[parameters]", 'name = "a\\u001b[2J"\n[parameters]\nspare = 1')
    done = opacert("show two_rooms.toml", rooms)
    assert done.returncode == 0 and "Warning: 'spare' is never used" in done.stdout
    assert done.stdout.startswith("a\\x1b[2J")


def test_a_suspected_leak_is_proved_from_its_witness_without_the_falsifier(rooms):
    found = opacert("falsify two_rooms.toml --delta 0.05 --witness w.json", rooms)
    assert found.returncode == 1 and found.stdout.startswith("LEAK SUSPECTED") and "opaque" not in found.stdout.lower()
    done = opacert(found.stdout.splitlines()[-1].removeprefix("Next: opacert "), rooms, forbid(["numba"]))
    assert done.returncode == 1, done.stderr
    assert "Close decoys at step 0:\n  " in done.stdout and "hat(T1)" in done.stdout


def test_a_search_that_finds_nothing_never_says_opaque(rooms):
    done = opacert("falsify two_rooms.toml", rooms)
    assert done.returncode == 0 and done.stdout.startswith("NO LEAK FOUND") and "opaque" not in done.stdout.lower()


def test_a_verdict_outlasts_a_full_disk(rooms):
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    stored = "import opacert\nfrom opacert.questions import verdicts\nc = opacert.load_certificate('opaque.json')\n"
    stored += "verdicts.decide = lambda m, d, *_: opacert.Result(m, d, 'opaque', 'as before', c)\n"
    before = (rooms / "leak.json").read_bytes()
    done = opacert("check two_rooms.toml --certificate leak.json", rooms, stored + limit)
    assert done.returncode == 2 and done.stdout.startswith("OPAQUE") and "leak.json: File too large" in done.stderr
    assert (rooms / "leak.json").read_bytes() == before


def test_threshold_saves_a_certificate_for_each_end(tmp_path):
    model = CASES / "vehicle.toml"
    done = opacert(["threshold", model, "--tolerance", "0.5", "--json", "--certificate", "c.json"], tmp_path)
    bracket = json.loads(done.stdout)
    assert done.returncode == 0 and Fraction(bracket["lower"]) <= 1 <= Fraction(bracket["upper"])
    for end, claim in (("lower", "not_opaque"), ("upper", "opaque")):
        checked = json.loads(opacert(["verify", model, f"c.{end}.json", "--json"], tmp_path).stdout)
        assert (checked["valid"], checked["claim"], checked["delta"]) == (True, claim, bracket[end])


def test_a_refuted_audit_names_the_obligation_and_the_point(tmp_path):
    done = opacert(f"audit vehicle.toml paper/vehicle_mended.toml --json --report {tmp_path}/a.html", CASES)
    answer = json.loads(done.stdout)
    assert (done.returncode, answer["verdict"]) == (1, "refuted") and answer["obligation"]
    assert "hat(x1)" in answer["point"] and all(isinstance(value, str) for value in answer["point"].values())
    assert answer["obligation"] in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("words", "files"),
    [
        ("check --certificate c.json --report r.html", "c.json r.html"),
        ("falsify --delta 0.05 --witness w.json --json", "w.json"),
    ],
)
def test_a_closed_pipe_loses_no_file(rooms, words, files):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(command(f"{words} two_rooms.toml"), cwd=rooms, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
    assert all((rooms / name).stat().st_size > 100 for name in files.split())


def test_verbose_lists_the_attempts(rooms):
    failing = UNRULY + "verdicts.decide = lambda m, d, *_: Result(m, d, 'unknown', 'none', tried=('a hunch',))"
    told = [opacert(f"check two_rooms.toml {flag}", rooms, failing).stdout for flag in ("", "--verbose")]
    assert ["a hunch" in text for text in told] == [False, True]


def test_a_tolerance_without_thresholds_is_a_warning(tmp_path):
    done = opacert(["nightly", str(CASES / "vehicle.toml"), "--tolerance", "0.1"], tmp_path)
    assert done.returncode == 0 and "Warning: The tolerance had no effect" in done.stdout
