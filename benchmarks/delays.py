"""How the time to a verdict grows with the length of a delay: cases/echo.toml with its echo 10 and 100 steps late.

The time is the processor's, from the text of the model to a checked certificate. The two lengths take turns.
"""

import statistics
import time
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from table import Row, paired, show

from opacert.deciding.decide import decide
from opacert.results import Options
from opacity_model import loads

ECHO = (Path(__file__).resolve().parent.parent / "cases" / "echo.toml").read_text()
SHORT, LONG = 10, 100
DELTAS = {"opaque": Fraction("0.21"), "not_opaque": Fraction("0.19")}  # The threshold is within 0.0001 of 0.2.
TURNS = 5
DEADLINE = 120


def seconds(steps: int, verdict: str) -> float:
    started = time.process_time()
    model = loads(ECHO.replace("delay(x, 2, 0)", f"delay(x, {steps}, 0)"))
    result = decide(model, DELTAS[verdict], Options(), time.monotonic() + DEADLINE, lambda _: None)
    if result.verdict != verdict or len(model.delays) != steps:
        raise RuntimeError(f"a delay of {steps} steps was not proved {verdict}: {result.reason}")
    return time.process_time() - started


def measure() -> Iterator[Row]:
    for verdict in DELTAS:
        seconds(SHORT, verdict)  # It loads the solvers.
        short, long = zip(*((seconds(SHORT, verdict), seconds(LONG, verdict)) for _ in range(TURNS)), strict=True)
        work = f"A delay of {LONG} steps, {verdict.replace('_', ' ')}"
        peer = f"{SHORT} steps: {statistics.median(short):.3f} s"
        yield work, f"{statistics.median(long):.3f} s", peer, f"{paired(long, short):.1f}x"


if __name__ == "__main__":
    show(measure())
