"""Time to a true leak: the falsifier beside nested max-min searches by SciPy and by psy-taliro.

All are timed warm, from a loaded model to a secret run. A run counts only if the provers then prove that it leaks,
and that judgement is not timed. A peer is told the shortest horizon at which a leak exists, starts again whenever
it settles, and is stopped after `CAP` seconds. Times are processor times, and medians over `SEEDS`.
"""

from __future__ import annotations

import statistics
import time
import tomllib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
from by_hand import CASES, HAS_TALIRO, Case, anneal, evolve
from table import Row, show

import falsify
import opacert
from falsify.decoys.search import DecoySearch
from falsify.posing import pose
from falsify.snapping import as_path
from opacity_model import Model, ModelError
from opacity_model.floating.tape import Array
from opacity_model.runs import Run

ROOT = Path(__file__).resolve().parent.parent
CAP = 3.0
SEEDS = range(3)
PEERS = {"nested SciPy differential evolution": evolve, "nested psy-taliro dual annealing": anneal}


class _Over(Exception):
    """The peer has found a leak, or met its cap."""


class Judge:
    def __init__(self, model: Model, delta: Fraction) -> None:
        self.model, self.delta = model, delta
        self._opponent = DecoySearch(pose(model), np.random.default_rng(0))

    def leaks(self, run: Run | None) -> bool:
        # Most runs that a peer offers have a decoy that it missed, and finding it is quicker than failing to prove.
        if run is None or self._opponent.reply(as_path(run, len(self.model.inputs))).gap <= self.delta:
            return False
        try:
            return opacert.certify(self.model, self.delta, 20, claim="not_opaque", witness=run).verdict == "not_opaque"
        except ModelError:
            return False


def _ours(judge: Judge, seed: int) -> list[float]:
    """The same search several times, since one is over too soon to average out the machine's moods."""
    times: list[float] = []
    while sum(times) < 0.1:
        start = time.process_time()
        found = falsify.search(judge.model, judge.delta, seed)
        times.append(time.process_time() - start)
    if not (found.suspected_leak and judge.leaks(found.witness)):
        raise RuntimeError(f"the falsifier found no provable leak in {judge.model.name} with seed {seed}")
    return times


def _peer(least: Callable[..., float], case: Case, judge: Judge, seed: int) -> float:
    rng, start, size = np.random.default_rng(seed), time.process_time(), len(case.secret)
    delta, inputs = float(judge.delta), case.inputs * case.horizon

    def narrowness(secret: Array) -> float:
        nonlocal start
        target = case.outputs(secret)
        # A gap within a hundredth of delta is precise enough to compare runs by.
        gap = least(lambda decoys: np.abs(case.outputs(decoys).T - target).max(axis=-1), decoys, rng, 0.01 * delta)
        if gap > delta:
            paused, exact = time.process_time(), [Fraction(f"{value:.9f}") for value in secret]
            steps = zip(*[iter(exact[size:])] * len(case.inputs), strict=True)
            leaks = judge.leaks(Run(tuple(exact[:size]), tuple(steps)))
            start += time.process_time() - paused
            if leaks:
                raise _Over
        if time.process_time() - start > CAP:
            raise _Over
        return -gap

    decoys = case.decoy + inputs
    try:
        while True:
            least(narrowness, case.secret + inputs, rng, None)
    except _Over:
        return min(time.process_time() - start, CAP)


def measure() -> Iterator[Row]:
    answers = tomllib.loads((ROOT / "tests" / "answers.toml").read_text())
    for case in CASES:
        text = next(delta for _, delta, verdict in answers[case.name]["decide"] if verdict == "not_opaque")
        judge = Judge(opacert.load(ROOT / "cases" / f"{case.name}.toml"), Fraction(text))
        peers = {name: least for name, least in PEERS.items() if least is evolve or HAS_TALIRO}
        falsify.search(judge.model, judge.delta)
        ours, theirs = [], {name: [] for name in peers}
        for seed in SEEDS:
            ours.append(statistics.median(_ours(judge, seed)))
            for name, times in theirs.items():
                # Once most seeds have met the cap, the rest cannot change the median.
                settled = 2 * times.count(CAP) > len(SEEDS)
                times.append(CAP if settled else _peer(peers[name], case, judge, seed))
        work, mine = f"Time to a true leak, `{case.name}` at {text}", statistics.median(ours)
        for name in PEERS:
            if name not in theirs:
                yield work, f"{mine:.3f} s", f"{name}: not installed", "-"
                continue
            peer = statistics.median(theirs[name])
            told, over = (f"none in {CAP:.0f} s", "over ") if peer >= CAP else (f"{peer:.1f} s", "")
            yield work, f"{mine:.3f} s", f"{name}: {told}", f"{over}{peer / mine:.0f}x"


if __name__ == "__main__":
    show(measure())
