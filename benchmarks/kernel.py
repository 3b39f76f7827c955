"""The falsifier's kernels beside the same loop in C, in batched NumPy, under SciPy and under psy-taliro.

Each drives pairs of runs of the two rooms for 50 steps, and keeps the largest distance between their outputs. The
sweep, C and NumPy also draw the inputs and check that both runs are in X, and must agree on every pair. The
interpreter is handed its inputs, and stores every step. The contestants take turns.
"""

from __future__ import annotations

import ctypes
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from by_hand import CASES, HAS_TALIRO, taliro
from scipy.optimize import differential_evolution
from table import Row, paired, show

import opacity_model
from falsify.plants.plant import TapePlant
from falsify.problem import distances
from falsify.secrets.sweep import BLOCK, Pairs, sweep
from opacity_model.floating.tape import Array
from opacity_model.kernels.threads import share
from opacity_model.trusted.intervals import evaluate

HERE = Path(__file__).resolve().parent
STEPS = 50
LANES = 2**19
NUMPY_BATCHES = (2**13, 2**14, 2**15)  # NumPy is given whichever suits the processor's cache best.
TURNS = 11


def _constants(model: opacity_model.Model) -> Array:
    value = {name: float(evaluate([body], {})[0].low) for name, body in model.parameters.items()}
    alpha, loss, heater = value["alpha"], value["alpha_e"], value["alpha_h"]
    room = model.states[0]
    return np.array(
        [1 - 2 * alpha - loss, alpha, heater, heater * value["Th"], loss * value["Te"], room.low, room.high], float
    )


def _in_c(p: Array, pairs: Pairs, folder: str) -> Callable[[int], Array] | None:
    """It takes the number of threads, and shares the lanes among them just as the sweep does."""
    compiler, library = shutil.which("gcc"), Path(folder) / "kernel.so"
    if compiler is None:
        return None
    # Without -fno-trapping-math gcc will not turn the comparisons into vector code.
    flags = ["-O3", "-march=native", "-fno-trapping-math", "-shared", "-fPIC"]
    subprocess.run([compiler, *flags, HERE / "kernel.c", "-o", library], check=True)
    function = ctypes.CDLL(str(library)).pairs

    def run(threads: int) -> Array:
        squares = np.empty(LANES)
        arrays = (p, pairs.secrets, pairs.decoys, pairs.centres, pairs.spreads, pairs.seeds, squares)
        addresses = [ctypes.c_void_p(a.ctypes.data) for a in arrays]

        def work(first: int, last: int) -> None:
            function(*addresses, *map(ctypes.c_int64, (STEPS, LANES, first, last)))
            np.sqrt(squares[first:last], out=squares[first:last])

        share(work, LANES, BLOCK, threads)
        return squares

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


def _interpreted(plant: TapePlant, pairs: Pairs) -> Callable[[], Array]:
    """A thousand lanes at a time, as in a search."""
    lanes = np.arange(1000)
    inputs = pairs.inputs(lanes, STEPS)
    starts = [np.ascontiguousarray(start[:, lanes]) for start in (pairs.secrets, pairs.decoys)]
    return lambda: distances(*(plant.observe(start, inputs)[0] for start in starts)).max(axis=0)


def _searched(with_taliro: bool) -> Array:
    """The gaps of the pairs that an optimiser tries, as it varies two starts and the inputs that they share."""
    rooms, gaps = CASES[0], []
    box = rooms.secret + rooms.decoy + rooms.inputs * STEPS

    def closeness(pairs: Array) -> Array:
        secret, decoy = (rooms.outputs(np.concatenate([start, pairs[4:]])) for start in (pairs[:2], pairs[2:4]))
        gaps.append(np.abs(secret - decoy).max(axis=0))
        return -gaps[-1]

    if with_taliro:
        from staliro.optimizers import DualAnnealing

        taliro(closeness, box, DualAnnealing(), 400, 1)
    else:
        differential_evolution(closeness, box, maxiter=4, polish=False, vectorized=True, updating="deferred", seed=0)
    return np.hstack(gaps)


def _rate(run: Callable[[], Array], expected: Array | None) -> float:
    start = time.perf_counter()
    gaps = run()
    seconds = time.perf_counter() - start
    if expected is not None:
        np.testing.assert_allclose(gaps, expected[: len(gaps)], atol=1e-9, err_msg="a contestant did other work")
    return len(gaps) * STEPS / seconds


def measure() -> Iterator[Row]:
    model, rng = opacity_model.load(HERE.parent / "cases" / "two_rooms.toml"), np.random.default_rng(0)
    plant, p = TapePlant(model, np.array([50.0, 50.0])), _constants(model)
    secrets, decoys = 21 + rng.random((2, 2, LANES))
    half = np.full((2, LANES), 0.5)
    pairs = Pairs(secrets, decoys, half, half.copy(), rng.integers(2**32, size=LANES, dtype=np.uint32) | 1)
    expected = sweep(plant, pairs, STEPS)
    batched = [partial(_in_numpy, p, pairs, batch) for batch in NUMPY_BATCHES]
    with tempfile.TemporaryDirectory() as folder:
        c_loop = _in_c(p, pairs, folder)
        contestants = {
            "`gcc -O3 -march=native`": (c_loop and partial(c_loop, 1), expected),
            "the C loop on two cores": (c_loop and partial(c_loop, 2), expected),
            "the sweep on one core": (partial(sweep, plant, pairs, STEPS, 1), expected),
            "the sweep on two cores": (partial(sweep, plant, pairs, STEPS, 2), expected),
            "the interpreter": (_interpreted(plant, pairs), expected),
            "batched NumPy": (max(batched * 3, key=lambda run: _rate(run, None)), expected),
            "SciPy differential evolution": (partial(_searched, False), None),
            "psy-taliro": (partial(_searched, True) if HAS_TALIRO else None, None),
        }
        rates: dict[str, list[float]] = {name: [] for name in contestants}
        for _ in range(TURNS):
            for name, (run, gaps) in contestants.items():
                rates[name] += [_rate(run, gaps)] if run else []

    def row(ours: str, peer: str) -> Row:
        work, mine = f"Pair-steps per second, {ours}", _short(statistics.median(rates[ours]))
        if not rates[peer]:
            return work, mine, f"{peer}: not installed", "-"
        ratio = paired(rates[ours], rates[peer])
        shown = f"{ratio:.2f}x" if ratio < 100 else f"{ratio:,.0f}x"
        return work, mine, f"{peer}: {_short(statistics.median(rates[peer]))}", shown

    in_c, c_on_two, one, two, interpreter, *others = contestants
    yield row(interpreter, in_c)
    yield from (row(one, peer) for peer in (in_c, *others))
    yield row(two, one)
    if rates[in_c]:
        yield row(c_on_two, in_c)


def _short(rate: float) -> str:
    return f"{rate:.2e}".replace("e+0", "e")


if __name__ == "__main__":
    show(measure())
