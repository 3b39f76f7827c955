"""`opacert nightly` over the quick models at the top of cases/: a second run, with nothing changed, beside the first.

The kernels are compiled beforehand, so the first run's time is all search and proof.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from table import Row, show

CASES = Path(__file__).resolve().parent.parent / "cases"
OPACERT = Path(sys.executable).with_name("opacert")
QUICK_SECONDS = 4  # A model that is not decided in this time is left out: a failed attempt would be timed too.


def quickly_decided(models: list[Path]) -> list[Path]:
    with tempfile.TemporaryDirectory() as state:
        command = [OPACERT, "nightly", *models, "--state", state, "--timeout", str(QUICK_SECONDS), "--json"]
        rows = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)["models"]
    return [Path(row["path"]) for row in rows if row["verdict"] in ("opaque", "not_opaque")]


def night(models: list[Path], state: str, reused: bool) -> float:
    started = time.perf_counter()
    done = subprocess.run([OPACERT, "nightly", *models, "--state", state, "--json"], stdout=subprocess.PIPE)
    seconds = time.perf_counter() - started
    for row in json.loads(done.stdout)["models"]:
        if row["verdict"] not in ("opaque", "not_opaque") or row["reused"] != reused:
            raise RuntimeError(f"{row['path']} was not decided, or not in the way that is being timed: {row['reason']}")
    return seconds


def nights(models: list[Path]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as state:
        return night(models, state, False), night(models, state, True)


def measure() -> Iterator[Row]:
    nights([CASES / "two_rooms.toml"])
    models = quickly_decided(sorted(CASES.glob("*.toml")))
    first, second = nights(models)
    work = f"A second `nightly` over {len(models)} cases"
    yield work, f"{second:.1f} s", f"the first: {first:.1f} s", f"{first / second:.1f}x"


if __name__ == "__main__":
    show(measure())
