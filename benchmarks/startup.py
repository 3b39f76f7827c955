"""Whole processes, from start to exit, beside `python -c "import numba, cvxpy"`. Each is the median of `TURNS`."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from table import Row, show

CASES = Path(__file__).resolve().parent.parent / "cases"
OPACERT = Path(sys.executable).with_name("opacert")
TURNS = 5


def seconds(*words: object, cache: str, turns: int = TURNS) -> float:
    times = []
    for _ in range(turns):
        started = time.perf_counter()
        done = subprocess.run(list(map(str, words)), capture_output=True, env=os.environ | {"OPACERT_CACHE": cache})
        times.append(time.perf_counter() - started)
        if done.returncode > 1:
            raise RuntimeError(f"{words} gave no verdict: {done.stdout!r} {done.stderr!r}")
    return statistics.median(times)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        imports = seconds(sys.executable, "-c", "import numba, cvxpy", cache=cache)
        rooms, proof = CASES / "two_rooms.toml", Path(cache, "rooms.json")
        works = {
            "`check two_rooms`, the very first run": (1, "check", rooms, "--certificate", proof),
            "`check vehicle`": (TURNS, "check", CASES / "vehicle.toml"),
            "`check two_rooms`": (TURNS, "check", rooms),
            "`check two_rooms --delta 0.05`": (TURNS, "check", rooms, "--delta", "0.05"),
            "`verify two_rooms`": (TURNS, "verify", rooms, proof),
        }
        for work, (turns, *words) in works.items():
            ours = seconds(OPACERT, *words, cache=cache, turns=turns)
            yield work, f"{ours:.2f} s", f"the imports: {imports:.2f} s", f"{ours / imports:.2f} of their time"


if __name__ == "__main__":
    show(measure())
