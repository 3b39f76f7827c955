"""`opacert nightly` over the models in cases/ that it decides: a second run, with nothing changed, beside the first.

The kernels are compiled beforehand, so the first run's time is all search and proof.
"""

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
MODELS = [path for path in sorted(CASES.glob("*.toml")) if path.stem != "prophecy"]  # No certificate exists for it.
TURNS = 3


def night(state: str) -> float:
    started = time.perf_counter()
    subprocess.run([OPACERT, "nightly", *MODELS, "--state", state], check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - started


def measure() -> Iterator[Row]:
    firsts, seconds = [], []
    for _ in range(1 + TURNS):
        with tempfile.TemporaryDirectory() as state:
            firsts.append(night(state))
            seconds.append(night(state))
    first, second = firsts[1:], seconds[1:]
    work, ratio = f"A second `nightly` over {len(MODELS)} models", f"{paired(first, second):.1f}x"
    yield work, f"{statistics.median(second):.1f} s", f"the first: {statistics.median(first):.1f} s", ratio


if __name__ == "__main__":
    show(measure())
