"""The child process: deadlines, crashes, signals, and callers of every kind."""

import json
import os
import pty
import signal
import subprocess
import sys

import pytest
from front.driving import UNRULY, alive, command, hanging_pid, linux_only, opacert, start, wait_for, write_model

pytestmark = linux_only


def test_the_deadline_ends_native_code_and_says_what_was_being_done(tmp_path):
    write_model(tmp_path / "hangs.toml")
    done = opacert("check hangs.toml --timeout 1 --json --certificate c.json", tmp_path, UNRULY)
    answer = json.loads(done.stdout)
    assert (done.returncode, answer["verdict"], done.stderr) == (3, "unknown", "")
    assert "time ran out" in answer["reason"] and "solving a large program" in answer["reason"]
    assert not alive(hanging_pid(tmp_path)) and not (tmp_path / "c.json").exists()


def test_a_crash_is_unknown_with_the_solver_s_last_words(tmp_path):
    write_model(tmp_path / "crashes.toml")
    done = opacert("check crashes.toml", tmp_path, UNRULY)
    assert done.returncode == 3
    assert done.stdout.startswith("UNKNOWN") and "Segmentation fault: solver: bad pivot" in done.stdout
    assert "What might help" in done.stdout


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
    slow = "import time\nfrom opacert.deciding import in_child\n"
    slow += "in_child.rejection = in_child.suspect = lambda *_: time.sleep(600)"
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
