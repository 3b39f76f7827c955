"""The search on real plants, beside the released search: from a loaded model to a suspected leak.

Each plant of cases/plants is searched at 0.9 of its delta, with seed 0. The released code is taken from git history.
Each side has a process of its own, warmed on another model, and the two take turns on every plant. Times are by the
clock, and the least of up to `TURNS`. With `--each`, every plant gets a row.
"""

from __future__ import annotations

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

from table import Row, show

ROOT = Path(__file__).resolve().parent.parent
RELEASED = "23edcad"
SHARE = Fraction(9, 10)
TURNS = 5
ENOUGH = 1.0  # Seconds on one plant, after which no more turns are needed to even out the machine's moods.

Timer = Callable[[Path], tuple[float, bool]]


def serve() -> None:
    """For each path on standard input, print the seconds and whether a leak is suspected."""
    import falsify
    import opacity_model

    falsify.search(opacity_model.load(ROOT / "cases" / "two_rooms.toml"), 1)
    for line in sys.stdin:
        model = opacity_model.load(line.strip())
        started = time.perf_counter()
        found = falsify.search(model, model.delta * SHARE)
        print(json.dumps([time.perf_counter() - started, bool(found.suspected_leak)]), flush=True)


@contextlib.contextmanager
def timer(source: Path | str) -> Iterator[Timer]:
    environment = os.environ | {"PYTHONPATH": str(source)}
    words, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
    with subprocess.Popen(words, env=environment, stdin=pipe, stdout=pipe, text=True) as process:

        def timed(path: Path) -> tuple[float, bool]:
            print(path, file=process.stdin, flush=True)
            seconds, leak = json.loads(process.stdout.readline() if process.stdout else "")
            return seconds, leak

        timed(ROOT / "cases" / "cascade.toml")  # Waits until it is warm.
        yield timed


def race(path: Path, *timers: Timer) -> list[tuple[float, bool]]:
    turns: list[list[tuple[float, bool]]] = []
    while len(turns) < TURNS and sum(seconds for turn in turns for seconds, _ in turn) < ENOUGH:
        turns.append([timed(path) for timed in timers])
    return [min(side) for side in zip(*turns, strict=True)]


def measure(each: bool = False) -> Iterator[Row]:
    paths = sorted(path for kind in ("linear", "nonlinear") for path in (ROOT / "cases/plants" / kind).glob("*.toml"))
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASED], capture_output=True)
    if archive.returncode:
        yield "From a loaded plant to a suspected leak", "-", "the released search: not in git history", "-"
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with timer(ROOT) as ours, timer(folder) as released:
            results = {path.stem: race(path, ours, released) for path in paths}
    for name, ((mine, leak), (theirs, old)) in results.items() if each else ():
        yield f"`{name}`", _told(mine, leak), f"released: {_told(theirs, old)}", f"{theirs / mine:.1f}x"
    both = [(mine, theirs) for (mine, leak), (theirs, old) in results.values() if leak and old]
    for which, average in (("geometric mean", statistics.geometric_mean), ("slowest", max)):
        mine, theirs = (average(side) for side in zip(*both, strict=True))
        work = f"From a loaded plant to a suspected leak, {which} of {len(both)} plants"
        yield work, _told(mine, True), f"the released search: {_told(theirs, True)}", f"{theirs / mine:.1f}x"
    found, old = ({name for name, sides in results.items() if sides[side][1]} for side in (0, 1))
    lost = ", ".join(sorted(old - found)) or "none"
    yield (
        f"Plants with a suspected leak, of {len(paths)}",
        f"{len(found)}",
        f"the released search: {len(old)}",
        f"lost: {lost}",
    )


def _told(seconds: float, leak: bool) -> str:
    return f"{1000 * seconds:,.0f} ms" + ("" if leak else ", no leak")


if __name__ == "__main__":
    if "--serve" in sys.argv:
        serve()
    else:
        show(measure("--each" in sys.argv))
