"""`opacert nightly` over the models in cases/ that it decides: a second run, with nothing changed, beside the first.

The kernels are compiled beforehand, so the first run's time is all search and proof.
"""

import json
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
LEFT_OUT = {"prophecy", "six_tanks", "van_der_pol", "vehicle_mended", "vehicle_printed"}  # Unknown, or not models.
TURNS = 3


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
    every = [path for path in sorted(CASES.rglob("*.toml")) if path.stem not in LEFT_OUT]
    quick = [path for path in every if path.parent == CASES]
    nights([CASES / "two_rooms.toml"])
    for models, which in ((every, "that it decides"), (quick, "outside the subfolders")):
        firsts, seconds = zip(*(nights(models) for _ in range(TURNS)), strict=True)
        first, second = (f"{statistics.median(times):.1f} s" for times in (firsts, seconds))
        work = f"A second `nightly` over the {len(models)} cases {which}"
        yield work, second, f"the first: {first}", f"{paired(firsts, seconds):.1f}x"


if __name__ == "__main__":
    show(measure())
