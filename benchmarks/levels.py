"""Time to decide a plant whose sensor has 4,096 levels, beside one whose sensor has 64."""

import time
from collections.abc import Iterator
from fractions import Fraction

from table import Row, paired, show

from opacert.deciding.decide import decide
from opacert.results import Options
from opacity_model import loads

PLANT = """
[states]
x = [-1, 1]
[inputs]
u = [-1, 1]
[definitions]
reading = "floor({levels}*x/2)*2/{levels}"
[dynamics]
x = "{step}"
[outputs]
y = "reading"
[sets]
secret = "x > 0.9"
"""
STEPS = {"A sensor": "0.5*x + 0.4*u", "A sensor under feedback": "0.9*x - 0.4*reading + 0.3*u"}
ROWS = {"0.2": "opaque", "0.09": "not_opaque"}
FEW, MANY, TURNS = 64, 4096, 5


def seconds(step: str, levels: int, delta: str) -> float:
    """In this process, since starting one would take longer than the proof."""
    model, started = loads(PLANT.format(step=step, levels=levels)), time.monotonic()
    verdict = decide(model, Fraction(delta), Options(), started + 60, lambda _: None).verdict
    if verdict != ROWS[delta]:
        raise SystemExit(f"{step} with {levels} levels is {verdict} at {delta}.")
    return time.monotonic() - started


def measure() -> Iterator[Row]:
    for name, step in STEPS.items():
        for delta, verdict in ROWS.items():
            seconds(step, FEW, delta)  # Imports, and compiles the kernels if need be.
            turns = [(seconds(step, MANY, delta), seconds(step, FEW, delta)) for _ in range(TURNS)]
            many, few = zip(*turns, strict=True)
            work = f"{name}, {MANY:,} levels: {verdict.replace('_', ' ')}"
            yield work, f"{min(many):.3f} s", f"{FEW} levels: {min(few):.3f} s", f"{paired(many, few):.1f}x time"


if __name__ == "__main__":
    show(measure())
