"""What surrounds the command: its streams, its cache, a container's quota, a locked history, and Windows."""

import os
import sqlite3
import subprocess
import sys
import warnings

import pytest
from front.driving import CASES, command, linux_only, opacert, wait_for

from opacert.nightly import store
from opacert.nightly.rows import Row
from opacert.processes.child import pickled, unpack
from opacity_model import ModelError, load
from opacity_model.kernels import cores

pytestmark = linux_only
LIKE_WINDOWS = """
import os, select, signal
for module, names in (
    (os, "fork posix_spawn setsid killpg set_blocking sched_getaffinity register_at_fork"),
    (signal, "SIGKILL SIGALRM SIGPIPE setitimer alarm"),
    (select, "poll epoll"),
):
    for name in names.split():
        delattr(module, name)
"""


def test_a_summary_sent_to_standard_output_is_appended_to_the_log(rooms):
    (rooms / "log.txt").write_text("last night\n")
    with open(rooms / "log.txt", "a") as log:
        done = subprocess.run(command("nightly two_rooms.toml --markdown /dev/stdout"), cwd=rooms, stdout=log)
    text = (rooms / "log.txt").read_text()
    assert done.returncode == 0 and text.startswith("last night\n") and "| " in text


@pytest.mark.parametrize("closed", [">&-", "<&- >&- 2>&-"])
def test_closed_streams_leave_the_exit_code_alone(rooms, closed):
    words = ["sh", "-c", f'"$@" {closed}', "sh", *command("verify two_rooms.toml opaque.json --timeout 100")]
    done = subprocess.run(words, cwd=rooms, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_without_posix_processes_show_works_and_the_rest_say_wsl(rooms):
    shown, checked = (opacert(f"{name} two_rooms.toml", rooms, LIKE_WINDOWS) for name in ("show", "check"))
    assert (shown.returncode, shown.stderr) == (0, "") and "The observer sees" in shown.stdout
    assert checked.returncode == 2 and "use WSL" in checked.stderr
    assert opacert("verify two_rooms.toml opaque.json", rooms, LIKE_WINDOWS).returncode == 0


COMPILE = """
import numpy, sys
from opacity_model.kernels.cache import compiled
values = numpy.ones(1)
compiled("def kernel(a):\\n    a[0] = 7.0", (("float64", 1),))(values)
sys.exit(int(values[0]))
"""


def test_a_compile_outlives_a_deadline_and_warms_the_cache(tmp_path):
    environment = os.environ | {"OPACERT_CACHE": str(tmp_path)}
    process = subprocess.Popen([sys.executable, "-c", COMPILE], env=environment, start_new_session=True)
    wait_for((tmp_path / "compiling.lock").exists, "the compile to begin")
    os.killpg(process.pid, 9)
    process.wait()
    wait_for(lambda: any(file.is_file() for file in (tmp_path / "kernels").iterdir()), "the kernel to be stored")
    no_compiler = "import sys; sys.executable = 'false'\n"
    assert subprocess.run([sys.executable, "-c", no_compiler + COMPILE], env=environment).returncode == 7


def test_a_cache_that_cannot_be_written_is_told_of_and_done_without(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"OPACERT_CACHE": str(tmp_path / "file")}
    assert subprocess.run([sys.executable, "-c", COMPILE], env=environment).returncode == 7
    assert "cannot be written" in opacert("check absent.toml", tmp_path, env=environment).stderr


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/pod/job", {"pod/cpu.max": "150000 100000", "pod/job/cpu.max": "max 100000"}, [2]),
        ("0::/", {"cpu.max": "50000 100000"}, [1]),
        ("3:cpu,cpuacct:/docker/7", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, [3]),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_container_s_quota_is_found(tmp_path, monkeypatch, membership, files, expected):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    found = cores._quotas(tmp_path / "own", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(cores, "_quotas", lambda *_: found)
    assert found == expected and cores.cores() == min([64, *expected])


def test_a_locked_history_names_the_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_WAIT_SECONDS", 0.01)
    history, entry = store.Store(tmp_path, "today", None), store.Entry(Row("a.toml", "opaque", "why"), "text")
    other = sqlite3.connect(tmp_path / store.FILE, isolation_level=None)
    other.execute("BEGIN EXCLUSIVE")
    history.save(entry)
    history.flush()
    assert "holds a lock" in history.problems[0] and "free space" not in history.problems[0]
    with pytest.raises(ModelError, match="holds a lock"):
        store.Store(tmp_path, "today", None)
    other.close()
    with warnings.catch_warnings(action="error"):
        history.flush()
    assert history.unsaved == [] and [past.row for past in history.history("a.toml")] == [entry.row]


def test_a_child_does_not_send_back_the_model_that_it_was_given():
    given, other = load(CASES / "two_rooms.toml"), load(CASES / "vehicle.toml")
    data = pickled(("value", (given, other)), [0, given])
    [(_, (first, second))] = unpack(bytearray(len(data).to_bytes(8) + data), [0, given])
    assert first is given and second == other and b"T1" not in data
