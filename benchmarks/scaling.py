"""Time and peak memory of `opacert check` on rings of 10, 100 and 1,000 rooms, each beside the ring before it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from table import Row, show

OPACERT = Path(sys.executable).with_name("opacert")
SIZES = (10, 100, 1000)
ROWS = {"0.0869": "not_opaque", "0.6": "opaque"}


def ring(rooms: int) -> str:
    """The model of cases/ring_100.toml, at any size."""
    numbers = range(1, rooms + 1)
    step = "(0.892 - 0.0036*v{0})*T{0} + 0.05*T{1} + 0.05*T{2} + 0.18*v{0} - 0.008"
    lines = ["[states]", *(f"T{k} = [-1, 50]" for k in numbers), "[inputs]", *(f"v{k} = [0, 1]" for k in numbers)]
    lines += ["[dynamics]", *(f'T{k} = "{step.format(k, k % rooms + 1, (k - 2) % rooms + 1)}"' for k in numbers)]
    initial = json.dumps([f"21 <= T{k} <= 22" for k in numbers])
    return "\n".join([*lines, "[outputs]", 'y = "T2"', "[sets]", f"initial = {initial}", 'secret = "T1 >= 21.5"'])


def check(model: Path, delta: str) -> tuple[str, float, float]:
    """The verdict, the seconds, and the peak MiB of the largest process."""
    started = time.perf_counter()
    words = [OPACERT, "check", model, "--delta", delta, "--json", "--timeout", "600"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        output = process.stdout.read() if process.stdout else b""
        usage = os.wait4(process.pid, 0)[2]
    return json.loads(output)["verdict"], time.perf_counter() - started, usage.ru_maxrss / 1024


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        models = {rooms: Path(folder, f"ring_{rooms}.toml") for rooms in SIZES}
        for rooms, path in models.items():
            path.write_text(ring(rooms))
        check(models[SIZES[0]], "0.6")  # Compiles the kernels, if need be.
        for delta, expected in ROWS.items():
            before = None
            for rooms, path in models.items():
                verdict, seconds, memory = check(path, delta)
                work = f"{rooms:,} rooms at {delta}: {verdict.replace('_', ' ')}"
                ours = f"{seconds:.1f} s, {memory:.0f} MiB" + ("" if verdict == expected else ", not decided")
                if before is None:
                    yield work, ours, "-", "-"
                else:
                    growth = f"{seconds / before[0]:.1f}x time, {memory / before[1]:.1f}x memory"
                    yield work, ours, "a tenth of the rooms", growth
                before = seconds, memory


if __name__ == "__main__":
    show(measure())
