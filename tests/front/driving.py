"""Run the command in a process of its own, and look at the processes that it leaves."""

import shlex
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
CASES = ROOT / "cases"
PACKAGES = ("opacert", "falsify", "certify", "opacity_model")
GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
HEAVY = ("numpy", "scipy", "numba", "cvxpy", "sympy", "matplotlib", "highspy", "scs", "clarabel", "falsify")

# A stand-in for the provers, whose behaviour is chosen by the model's name. A forked child inherits it.
UNRULY = """
import ctypes, os, pathlib, signal, time
from opacert.questions import verdicts
from opacert.results import Result
real = verdicts.decide

def decide(model, delta, options, deadline, report):
    report(Result(model, delta, "unknown", "solving a large program"))
    if model.name == "hangs":
        pathlib.Path("pid.tmp").write_text(str(os.getpid()))
        os.rename("pid.tmp", "pid")
        ctypes.PyDLL(None).sleep(600)  # Holds the interpreter's lock, as a native solver may.
    if model.name == "crashes":
        print("solver: bad pivot", flush=True)
        os.kill(os.getpid(), signal.SIGSEGV)
    if model.name == "swells":
        hoard = b"x" * 400_000_000
        time.sleep(600)
    if model.name == "raises":
        raise KeyError("pivot")
    if model.name == "shrugs":
        return Result(model, delta, "unknown", f"seed {options.seed}, {len(options.earlier)} earlier")
    return real(model, delta, options, deadline, report)

verdicts.decide = decide
"""

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")


def forbid(modules):
    """A prelude under which importing any of the modules fails."""
    return textwrap.dedent(f"""
        import sys
        class Forbid:
            def find_spec(self, name, *_):
                if name in {tuple(modules)!r}:
                    raise AssertionError(name + " was loaded")
        sys.meta_path.insert(0, Forbid())
    """)


def command(words, prelude=""):
    words = shlex.split(words) if isinstance(words, str) else list(map(str, words))
    return [sys.executable, "-P", "-c", f"{prelude}\nimport cli\ncli.main()", *words]


def opacert(words, folder, prelude="", **more):
    return subprocess.run(command(words, prelude), cwd=folder, capture_output=True, text=True, timeout=300, **more)


def start(words, folder, prelude=""):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command(words, prelude), cwd=folder, text=True, **pipes)


def write_model(path, name=None, delta=1):
    """The two rooms, under another name."""
    text = (CASES / "two_rooms.toml").read_text().replace("delta = 1", f"delta = {delta}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"name = '{name or path.stem}'\n{text}")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def wait_for(condition, what):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def hanging_pid(folder):
    wait_for((folder / "pid").exists, "the work to begin")
    return int((folder / "pid").read_text())


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False
