"""Whole processes, from start to exit, beside `python -c "import numba, cvxpy"`. The two take turns.

The very first run starts with an empty cache, and so compiles its kernel.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from table import Row, paired, show

CASES = Path(__file__).resolve().parent.parent / "cases"
OPACERT = Path(sys.executable).with_name("opacert")
TURNS = 3


def seconds(cache: Path, *words: object) -> float:
    started = time.perf_counter()
    done = subprocess.run(list(map(str, words)), capture_output=True, env=os.environ | {"OPACERT_CACHE": str(cache)})
    if done.returncode > 1 or b"Traceback" in done.stderr:
        raise RuntimeError(f"{words} failed: {done.stdout!r} {done.stderr!r}")
    return time.perf_counter() - started


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        rooms, proof = CASES / "two_rooms.toml", Path(folder, "rooms.json")
        works = {
            "`check two_rooms`, the very first run": ("check", rooms, "--certificate", proof),
            "`check vehicle`": ("check", CASES / "vehicle.toml"),
            "`check two_rooms`": ("check", rooms),
            "`check two_rooms --delta 0.05`": ("check", rooms, "--delta", "0.05"),
            "`verify two_rooms`": ("verify", rooms, proof),
        }
        for work, words in works.items():
            ours, imports = [], []
            for turn in range(TURNS):
                cache = Path(folder, str(turn))  # Each is empty until the first work has run in it.
                imports.append(seconds(cache, sys.executable, "-c", "import numba, cvxpy"))
                ours.append(seconds(cache, OPACERT, *words))
            mine, theirs = (f"{statistics.median(times):.2f} s" for times in (ours, imports))
            yield work, mine, f"the imports: {theirs}", f"{paired(ours, imports):.2f} of their time"


if __name__ == "__main__":
    show(measure())
