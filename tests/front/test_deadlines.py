"""The child process: deadlines, crashes, signals, and callers of every kind."""

import json
import os
import pty
import signal
import subprocess
import sys

import pytest
from front.driving import ROOT, UNRULY, alive, command, hanging_pid, linux_only, opacert, start, wait_for, write_model

import opacert as api

pytestmark = linux_only
HEED_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"


def test_the_deadline_ends_native_code_and_says_what_was_being_done(tmp_path):
    write_model(tmp_path / "hangs.toml")
    done = opacert("check hangs.toml --timeout 1 --json --certificate c.json", tmp_path, UNRULY)
    answer = json.loads(done.stdout)
    assert (done.returncode, answer["verdict"], done.stderr) == (3, "unknown", "")
    assert "time ran out" in answer["reason"] and "solving a large program" in answer["reason"]
    assert answer["unfinished"]
    assert not alive(hanging_pid(tmp_path)) and not (tmp_path / "c.json").exists()


def test_a_crash_is_unknown_with_the_solver_s_last_words(tmp_path):
    write_model(tmp_path / "crashes.toml")
    done = opacert("check crashes.toml", tmp_path, UNRULY)
    assert done.returncode == 3
    assert done.stdout.startswith("UNKNOWN") and "Segmentation fault: solver: bad pivot" in done.stdout
    assert "--timeout" not in done.stdout


def test_an_internal_error_exits_4(tmp_path):
    write_model(tmp_path / "raises.toml")
    done = opacert("check raises.toml --json", tmp_path, UNRULY)
    assert (done.returncode, done.stdout) == (4, "")
    assert "KeyError: 'pivot'" in done.stderr and "Internal error" in done.stderr


def test_a_child_killed_for_memory_is_unknown(tmp_path):
    write_model(tmp_path / "hangs.toml")
    process = start("check hangs.toml", tmp_path, UNRULY)
    os.kill(hanging_pid(tmp_path), signal.SIGKILL)
    assert "lack of memory" in process.communicate()[0] and process.returncode == 3


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_leaves_no_process_behind(tmp_path, number, code):
    write_model(tmp_path / "hangs.toml")
    # A shell starts its background jobs with Ctrl-C ignored, and the tests may be one.
    process = start("check hangs.toml", tmp_path, UNRULY + "signal.signal(signal.SIGINT, signal.SIG_DFL)")
    child = hanging_pid(tmp_path)
    process.send_signal(number)
    assert process.communicate() == ("", "") and process.returncode == code
    wait_for(lambda: not alive(child), "the child to end")


def test_a_terminal_shows_progress_and_then_clears_it(tmp_path):
    write_model(tmp_path / "hangs.toml")
    screen, terminal = pty.openpty()
    words = command("check hangs.toml --timeout 1.5 --json", UNRULY)
    done = subprocess.run(words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=terminal)
    shown = os.read(screen, 10_000)
    os.close(screen), os.close(terminal)
    assert b" s  solving a large program" in shown and shown.endswith(b"\r\x1b[K")
    assert json.loads(done.stdout)["verdict"] == "unknown"


@pytest.mark.parametrize("words", ["verify two_rooms.toml opaque.json", "falsify two_rooms.toml"])
def test_the_other_commands_keep_the_deadline(rooms, words):
    slow = "import time\nfrom certify import checker\nfrom opacert.questions import verdicts\n"
    slow += "checker.verify = verdicts.search = lambda *_: time.sleep(600)"
    done = opacert(f"{words} --timeout 0.3", rooms, slow)
    assert done.returncode == 3 and "time ran out" in done.stdout


@pytest.mark.parametrize("first", ["", "import numpy"], ids=["forked", "spawned"])
def test_a_script_needs_no_guard_and_may_sit_beside_files_named_like_ours(rooms, first):
    for name in ("cli", "falsify", "numba"):
        (rooms / f"{name}.py").write_text("raise SystemError('the user s own file was imported')")
    script = f"{first}\nimport opacert\nprint('once')\nprint(opacert.check('two_rooms.toml', 0.05).verdict)"
    (rooms / "study.py").write_text(script)
    done = subprocess.run([sys.executable, "study.py"], cwd=rooms, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("once\nnot_opaque\n", "")


@pytest.fixture
def endless(tmp_path):
    """A folder with a model whose reading never ends: a pipe that nobody writes to."""
    os.mkfifo(tmp_path / "endless.toml")
    return tmp_path


@pytest.mark.parametrize(
    ("words", "code", "unknown"),
    [
        ("check endless.toml --report r.html", 3, {"verdict": "unknown", "delta": None, "opacity": None}),
        ("falsify endless.toml --delta 2", 3, {"suspected": None, "delta": "2"}),
        ("threshold endless.toml", 0, {"lower": None, "upper": None}),
        ("audit endless.toml candidate.toml", 3, {"verdict": "unknown"}),
        ("verify endless.toml c.json", 3, {"valid": None}),
        ("show endless.toml", 3, {"description": None}),
    ],
)
def test_the_deadline_covers_reading_the_model(endless, words, code, unknown):
    done = opacert(f"{words} --timeout 0.2 --json", endless)
    answer = json.loads(done.stdout)
    assert done.returncode == code and answer.items() >= (unknown | {"model": "endless"}).items()
    assert answer["reason"] == "the time ran out; the last step was: reading the model"
    assert ("r.html was not written" in done.stderr) == ("--report" in words)


def test_the_deadline_covers_reading_in_python_and_in_nightly(endless):
    result = api.check(endless / "endless.toml", timeout=0.2)
    assert result.verdict == "unknown" and api.explain(result).startswith("UNKNOWN (the model was not read)")
    with pytest.raises(TimeoutError, match="reading the model"):
        api.verify(endless / "endless.toml", ROOT / "tests/released/stored/model_1_rooms.json", timeout=0.2)
    done = opacert("nightly endless.toml --timeout 0.2 --junit junit.xml --report pages", endless)
    assert done.returncode == 3 and "UNKNOWN endless.toml: unknown\n        The time ran out" in done.stdout


def test_the_deadline_covers_writing_smt(rooms):
    (rooms / "smt").mkdir()
    opacert("verify two_rooms.toml leak.json --smt2 smt", rooms)
    script = next((rooms / "smt").iterdir())
    script.unlink()
    os.mkfifo(script)
    done = opacert("verify two_rooms.toml leak.json --smt2 smt --timeout 1.5", rooms)
    assert done.returncode == 3 and "The time ran out; the last step was: writing SMT-LIB" in done.stdout


def test_a_page_that_cannot_be_drawn_costs_neither_the_answer_nor_the_certificate(rooms):
    crash = "import os, opacert.reports\nopacert.reports.page = lambda _: os.abort()"
    done = opacert("check two_rooms.toml --certificate c.json --report r.html", rooms, crash)
    assert done.returncode == 2 and done.stdout.startswith("OPAQUE") and "r.html: it was not written" in done.stderr
    assert (rooms / "c.json").exists()


def test_ctrl_c_prints_and_saves_the_bracket_so_far(rooms):
    halfway = """
import opacert, pathlib, time
from opacert.commands import calls
from opacert.questions import thresholds
leak, status = opacert.load_certificate("leak.json"), calls.status
def bracket(model, tolerance, options, deadline, report):
    report(opacert.Bracket(model, lower=leak.delta, lower_certificate=leak, reason="seeking the upper end"))
    time.sleep(600)
thresholds.bracket = bracket
calls.status = lambda interim: pathlib.Path("heard").touch() or status(interim)
"""
    process = start("threshold two_rooms.toml --certificate c.json", rooms, HEED_CTRL_C + halfway)
    wait_for((rooms / "heard").exists, "the lower end")
    process.send_signal(signal.SIGINT)
    told, errors = process.communicate()
    assert (process.returncode, errors) == (130, "")
    assert told.startswith("THRESHOLD at least 0.05 (proved)") and "it was interrupted" in told
    assert (rooms / "c.lower.json").read_text() == (rooms / "leak.json").read_text()


@pytest.mark.parametrize("module", ["click", "flint", "opacity_model"])
@pytest.mark.parametrize(
    "entry",
    [
        f"runpy.run_path({str(ROOT / 'cli.py')!r}, run_name='__main__')",
        "from opacert.commands.main import main; main()",
    ],
    ids=["checkout", "installed"],
)
def test_ctrl_c_during_the_imports_is_quiet(module, entry):
    press = f"lambda event, about: event == 'import' and about[0] == {module!r} and signal.raise_signal(signal.SIGINT)"
    script = f"{HEED_CTRL_C}import runpy, sys\nsys.addaudithook({press})\n{entry}"
    done = subprocess.run([sys.executable, "-c", script, "--help"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"")
