"""The falsifier's pair kernel beside the same loop in C and in batched NumPy.

Each drives pairs of runs of the two rooms for 50 steps, draws the inputs as it goes, checks that both runs are in
X, and keeps the largest distance between their outputs. The contestants take turns, and each keeps its best time.
"""

from __future__ import annotations

import ctypes
import itertools
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from table import Row, show

import opacity_model
from falsify.plant import TapePlant
from falsify.sweep import Pairs, sweep
from falsify.tape import Array
from opacity_model.intervals import evaluate

HERE = Path(__file__).resolve().parent
STEPS = 50
LANES = 2**19
NUMPY_BATCHES = (2**13, 2**14, 2**15)  # NumPy is given whichever suits the processor's cache best.
TURNS = 12


def _constants(model: opacity_model.Model) -> Array:
    value = {name: float(evaluate([body], {})[0].low) for name, body in model.parameters.items()}
    alpha, loss, heater = value["alpha"], value["alpha_e"], value["alpha_h"]
    room = model.states[0]
    return np.array(
        [1 - 2 * alpha - loss, alpha, heater, heater * value["Th"], loss * value["Te"], room.low, room.high], float
    )


def _in_c(p: Array, pairs: Pairs, folder: str) -> Callable[[], Array] | None:
    compiler, library = shutil.which("gcc"), Path(folder) / "kernel.so"
    if compiler is None:
        return None
    # Without -fno-trapping-math gcc will not turn the comparisons into vector code.
    flags = ["-O3", "-march=native", "-fno-trapping-math", "-shared", "-fPIC"]
    subprocess.run([compiler, *flags, HERE / "kernel.c", "-o", library], check=True)
    function = ctypes.CDLL(str(library)).pairs

    def run() -> Array:
        squares = np.empty(LANES)
        arrays = (p, pairs.secrets, pairs.decoys, pairs.centres, pairs.spreads, pairs.seeds, squares)
        function(*(ctypes.c_void_p(a.ctypes.data) for a in arrays), ctypes.c_int64(STEPS), ctypes.c_int64(LANES))
        return np.sqrt(squares)

    return run


def _in_numpy(p: Array, pairs: Pairs, batch: int) -> Array:
    keep, alpha, heater, heat, outside, low, high = p
    worst = np.zeros(LANES)
    for first in range(0, LANES, batch):
        part = slice(first, first + batch)
        x, z, state = pairs.secrets[:, part], pairs.decoys[:, part], pairs.seeds[part].copy()
        spreads, alive, v = pairs.spreads[:, part] * 2.0**-31, np.ones(batch, bool), np.empty((2, batch))
        for _ in range(STEPS + 1):
            for row in v:
                state ^= state << 13
                state ^= state >> 17
                state ^= state << 5
                row[:] = state.view(np.int32)
            v *= spreads
            v += pairs.centres[:, part]
            alive &= ((low <= x) & (x <= high) & (low <= z) & (z <= high)).all(axis=0)
            np.maximum(worst[part], alive * (x[1] - z[1]) ** 2, out=worst[part])
            kept, gained = keep - heater * v, heat * v + outside
            x, z = kept * x + alpha * x[::-1] + gained, kept * z + alpha * z[::-1] + gained
    return np.sqrt(worst)


def _on_two_cores(plant: TapePlant, pairs: Pairs) -> Row:
    """On eight times the pairs: in a sweep of only 50 ms, starting the threads takes much of the gain."""
    many = Pairs(*(np.tile(a, 8) for a in (pairs.secrets, pairs.decoys, pairs.centres, pairs.spreads, pairs.seeds)))
    rates = {1: 0.0, 2: 0.0}
    for threads in (1, 2) * 5:
        start = time.perf_counter()
        sweep(plant, many, STEPS, threads=threads)
        rates[threads] = max(rates[threads], len(many.seeds) * STEPS / (time.perf_counter() - start))
    one, two = rates.values()
    return "Pair-steps per second, two cores", f"{two:.2e}", f"ours on one core: {one:.2e}", f"{two / one:.2f}x"


def measure() -> list[Row]:
    model, rng = opacity_model.load(HERE.parent / "cases" / "two_rooms.toml"), np.random.default_rng(0)
    plant, p = TapePlant(model, np.array([50.0, 50.0])), _constants(model)
    secrets, decoys = 21 + rng.random((2, 2, LANES))
    half = np.full((2, LANES), 0.5)
    pairs = Pairs(secrets, decoys, half, half.copy(), rng.integers(2**32, size=LANES, dtype=np.uint32) | 1)
    with tempfile.TemporaryDirectory() as folder:
        batches = itertools.cycle(NUMPY_BATCHES)
        contestants = {
            "one": lambda: sweep(plant, pairs, STEPS, threads=1),
            "c": _in_c(p, pairs, folder),
            "numpy": lambda: _in_numpy(p, pairs, next(batches)),
        }
        expected, rates = sweep(plant, pairs, STEPS), dict.fromkeys(contestants, 0.0)
        for _ in range(TURNS):
            for name, run in contestants.items():
                if run is not None:
                    start = time.perf_counter()
                    gaps = run()
                    rates[name] = max(rates[name], LANES * STEPS / (time.perf_counter() - start))
                    np.testing.assert_allclose(gaps, expected, atol=1e-9, err_msg=f"{name} did other work")

    def row(work: str, ours: str, peer: str, label: str) -> Row:
        if not rates[peer]:
            return work, f"{rates[ours]:.2e}", f"{label}: not installed", "-"
        return work, f"{rates[ours]:.2e}", f"{label}: {rates[peer]:.2e}", f"{rates[ours] / rates[peer]:.2f}x"

    return [
        row("Pair-steps per second, one core", "one", "c", "gcc -O3 -march=native"),
        row("Pair-steps per second, one core", "one", "numpy", "batched NumPy"),
        _on_two_cores(plant, pairs),
    ]


if __name__ == "__main__":
    show(measure())
