"""The search on real plants: from a loaded model to a suspected leak. time_to_leak.py sets it beside its peers.

Each linear and nonlinear plant of cases/plants is searched at 0.9 of its delta, with seed 0, in a process that is warm.
Times are by the clock, and the least of up to `TRIES`. With `--each`, every plant gets a row.
"""

from __future__ import annotations

import statistics
import sys
import time
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from table import Row, show

import falsify
import opacity_model

CASES = Path(__file__).resolve().parent.parent / "cases"
SHARE = Fraction(9, 10)
TRIES = 5
ENOUGH = 1.0  # Seconds on one plant, after which no more tries are needed to even out the machine's speed.


def timed(path: Path) -> tuple[float, bool]:
    """The seconds, and whether a leak is suspected."""
    times: list[float] = []
    while len(times) < TRIES and sum(times) < ENOUGH:
        model = opacity_model.load(path)
        assert model.delta is not None
        started = time.perf_counter()
        found = falsify.search(model, model.delta * SHARE)
        times.append(time.perf_counter() - started)
    return min(times), found.suspected_leak


def measure(each: bool = False) -> Iterator[Row]:
    falsify.search(opacity_model.load(CASES / "two_rooms.toml"), 1)
    paths = sorted(path for kind in ("linear", "nonlinear") for path in (CASES / "plants" / kind).glob("*.toml"))
    results = {path.stem: timed(path) for path in paths}
    for name, (seconds, leak) in results.items() if each else ():
        yield f"`{name}`", _told(seconds) + ("" if leak else ", no leak"), "-", "-"
    times = [seconds for seconds, leak in results.values() if leak]
    for which, average in (("geometric mean", statistics.geometric_mean), ("slowest", max)):
        work = f"From a loaded plant to a suspected leak, {which} of {len(times)} plants"
        yield work, _told(average(times)), "-", "-"
    yield f"Plants with a suspected leak, of {len(paths)}", f"{len(times)}", "-", "-"


def _told(seconds: float) -> str:
    return f"{1000 * seconds:,.0f} ms"


if __name__ == "__main__":
    show(measure("--each" in sys.argv))
