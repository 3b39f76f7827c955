"""Time to a true leak: the falsifier beside a nested max-min search by SciPy's differential evolution.

Both are timed warm, from a loaded model to a secret run, and a run counts only if the provers then prove that it
leaks, which is not timed. The peer is told the shortest horizon at which a leak exists, simulates in batched
NumPy, has a third of SciPy's default population, and is stopped after `CAP` seconds.
Times are processor times, and medians over `SEEDS`.
"""

from __future__ import annotations

import statistics
import time
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from table import Row, show

import falsify
import opacert
from falsify.tape import Array
from opacity_model import Model, ModelError
from opacity_model.runs import Run

ROOT = Path(__file__).resolve().parent.parent
CAP = 45.0
SEEDS = (0, 1, 2)
Box = list[tuple[float, float]]


@dataclass(frozen=True)
class Case:
    """A model as one would write it for SciPy. None of these runs can leave X within the horizon."""

    name: str
    step: Callable[[tuple[Array, ...], Array], tuple[Array, ...]]
    seen: int
    secret: Box
    decoy: Box
    inputs: Box
    horizon: int

    def outputs(self, runs: Array) -> Array:
        """For runs as columns of a start and then its inputs, the outputs as [step, run]."""
        x, seen = tuple(runs[: len(self.secret)]), [runs[self.seen]]
        for u in runs[len(self.secret) :].reshape(self.horizon, len(self.inputs), -1):
            x = self.step(x, u)
            seen.append(x[self.seen])
        return np.array(seen)


def _room(own: Array, other: Array, heater: Array) -> Array:
    return (0.892 - 0.0036 * heater) * own + 0.05 * other + 0.18 * heater - 0.008


CASES = (
    Case(
        "two_rooms", lambda x, u: (_room(x[0], x[1], u[0]), _room(x[1], x[0], u[1])), 1,
        [(21.5, 22), (21, 22)], [(21, 21.5), (21, 22)], [(0, 1)] * 2, 7,
    ),
    Case(
        "cascade", lambda x, u: (0.8 * x[0] + 0.1 * u[0], 0.8 * x[1] + 0.2 * x[0] ** 2), 1,
        [(0.8, 1), (0, 0)], [(0, 0.8), (0, 0)], [(0, 1)], 3,
    ),
    Case(
        "resonance", lambda x, u: (-0.95 * x[0] + 0.05 * u[0], x[1], x[1] * x[0]), 2,
        [(0, 0), (0.8, 1), (0, 0)], [(0, 0), (0, 0.8), (0, 0)], [(-1, 1)], 46,
    ),
)  # fmt: skip


class _Over(Exception):
    """The peer has found a leak, or met its cap."""


def _proved(model: Model, delta: Fraction, run: Run | None) -> bool:
    try:
        return (
            run is not None
            and opacert.certify(model, delta, 20, claim="not_opaque", witness=run).verdict == "not_opaque"
        )
    except ModelError:
        return False


def _ours(model: Model, delta: Fraction) -> float:
    falsify.search(model, delta)
    results = {}
    for seed in SEEDS:
        start = time.process_time()
        results[seed] = falsify.search(model, delta, seed), time.process_time() - start
    for seed, (found, _) in results.items():
        if not (found.suspected_leak and _proved(model, delta, found.witness)):
            raise RuntimeError(f"the falsifier found no provable leak in {model.name} with seed {seed}")
    return statistics.median(seconds for _, seconds in results.values())


def _peer(evolve: Callable[..., Any], case: Case, model: Model, delta: Fraction, seed: int) -> float:
    rng, start, size = np.random.default_rng(seed), time.process_time(), len(case.secret)

    def narrowness(secret: Array) -> float:
        nonlocal start
        target = case.outputs(secret[:, None])
        inner = evolve(
            lambda decoys: np.abs(case.outputs(decoys) - target).max(axis=0),
            case.decoy + case.inputs * case.horizon,
            # A gap within a hundredth of delta is precise enough to compare runs by.
            atol=0.01 * float(delta), popsize=5, polish=False, vectorized=True, updating="deferred", seed=rng,
        )  # fmt: skip
        if inner.fun > delta:
            paused, exact = time.process_time(), [Fraction(f"{value:.9f}") for value in secret]
            steps = zip(*[iter(exact[size:])] * len(case.inputs), strict=True)
            leaks = _proved(model, delta, Run(tuple(exact[:size]), tuple(steps)))
            start += time.process_time() - paused
            if leaks:
                raise _Over
        if time.process_time() - start > CAP:
            raise _Over
        return -inner.fun

    try:
        while True:
            evolve(narrowness, case.secret + case.inputs * case.horizon, popsize=5, polish=False, seed=rng)
    except _Over:
        return min(time.process_time() - start, CAP)


def measure() -> list[Row]:
    try:
        from scipy.optimize import differential_evolution
    except ImportError:
        differential_evolution = None
    answers, rows = tomllib.loads((ROOT / "tests" / "answers.toml").read_text()), []
    for case in CASES:
        model = opacert.load(ROOT / "cases" / f"{case.name}.toml")
        text = next(delta for _, delta, verdict in answers[case.name]["decide"] if verdict == "not_opaque")
        delta, work = Fraction(text), f"Time to a true leak, `{case.name}` at {text}"
        ours = _ours(model, delta)
        if differential_evolution is None:
            rows.append((work, f"{ours:.3f} s", "SciPy: not installed", "-"))
            continue
        times: list[float] = []
        for seed in SEEDS:
            # Once most seeds have met the cap, the rest cannot change the median.
            settled = 2 * times.count(CAP) > len(SEEDS)
            times.append(CAP if settled else _peer(differential_evolution, case, model, delta, seed))
        peer = statistics.median(times)
        told, over = (f"none in {CAP:.0f} s", "over ") if peer >= CAP else (f"{peer:.1f} s", "")
        rows.append(
            (work, f"{ours:.3f} s", f"nested SciPy differential evolution: {told}", f"{over}{peer / ours:.0f}x")
        )
    return rows


if __name__ == "__main__":
    show(measure())
