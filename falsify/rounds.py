"""The search as its callers see it: rounds of growing effort, each of which ends in a `Found`."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from fractions import Fraction

import numpy as np

from falsify.decoys.search import DecoySearch, RunPair
from falsify.found import Found
from falsify.offers import WitnessSelection
from falsify.posing import pose
from falsify.problem import FloatRun
from falsify.secrets.search import SecretSearch, Stage
from falsify.secrets.seeds import patterned
from falsify.secrets.witnesses import PEAK, UPHELD, Judge, Witness, made_exact, tolerance
from falsify.simulator import FunctionPlant, Simulator
from falsify.snapping import as_path, as_run
from opacity_model import Model, ModelError, exact
from opacity_model.floating.sets import FloatSet
from opacity_model.floating.tape import to_float
from opacity_model.resumable import OutOfTime, until
from opacity_model.runs import Pair, Run

Number = Fraction | float | str
Report = Callable[[Found], None]
_PAIR_STEPS = 12
_LEAST_MARGIN = 0.01  # Where no proof is to follow, a gap this far past delta is leak enough.


def search(
    model: Model | Simulator,
    delta: Number | None = None,
    seed: int = 0,
    *,
    timeout: float | None = None,
    rounds: int = 3,
    widest: bool = False,
    report: Report | None = None,
) -> Found:
    """Look for the widest gap, and stop early at a leak at `delta`, by default the model's. `widest` never does.

    The search also ends after `rounds` rounds, or after `timeout` seconds. Whenever a stage has widened the gap,
    `report` gets what it would give if it were stopped there.
    """
    if not (isinstance(rounds, int) and rounds >= 1):
        raise ModelError(f"rounds is {rounds!r}. Give a whole number that is at least 1.")
    if timeout is not None and not timeout >= 0:
        raise ModelError(f"timeout is {timeout!r}. Give a number of seconds that is at least 0, or None.")
    deadline = None if timeout is None else time.monotonic() + timeout
    ongoing = Search(model, seed)
    if widest:
        delta = None
    elif delta is None:
        delta = model.delta
    for _ in range(rounds):
        found = ongoing.advance(delta, deadline, margin=_LEAST_MARGIN, report=report)
        if found.suspected_leak or "timeout" in found.doubts:
            break
    return found


class Search:
    """A search that can be resumed, and told what the provers have learnt.

    Work is counted, never timed, so the same seed and calls give the same results unless a deadline cuts in.
    """

    def __init__(self, model: Model | Simulator, seed: int = 0) -> None:
        if not isinstance(model, Model | Simulator):
            raise ModelError(f"a search needs a Model or a Simulator, not a {type(model).__name__}. Use opacert.load.")
        if not isinstance(seed, int | np.integer):
            raise ModelError(f"seed is {seed!r}. Give a whole number.")
        self._seed = int(seed) % 2**64
        with np.errstate(all="ignore"):
            if isinstance(model, Simulator):
                self._problem = pose(model.frame, lambda scale: FunctionPlant(model, scale))
            else:
                self._problem = pose(model)
            self._decoy_search = DecoySearch(self._problem, np.random.default_rng(self._seed))
        self._secret_search = SecretSearch(self._decoy_search)
        self._level = -1
        self._selection: WitnessSelection | None = None
        self._pairs: deque[Pair] = deque(maxlen=16)
        self._offered: dict[float | None, set[Run]] = {}

    def add_decoy(self, run: Run) -> None:
        """Take a decoy, or just its start, that defeated a proof. It is moved into its sets if it misses them."""
        if (path := self._fitted(run, self._problem.decoys)) is not None:
            self._decoy_search.given.append(path)
            self._secret_search.has_new_decoys = True

    def add_secret(self, run: Run) -> None:
        """Take a secret run, or just a start, to try first. It need not be valid for this model."""
        if (path := self._fitted(run, self._problem.secrets)) is not None:
            self._secret_search.suggested.append(path)

    def advance(
        self, delta: Number | None, deadline: float | None = None, *, margin: float = 0.15, report: Report | None = None
    ) -> Found:
        """Do one more round. It ends early at a new leak, or at `deadline` on the clock of `time.monotonic`.

        A gap that is still widening ends the round only once it passes delta by the share `margin`, since a wide
        margin is easy to prove.
        """
        problem, secret_search = self._problem, self._secret_search
        bar = None if delta is None else to_float(exact(delta))
        if bar is not None and bar < 0:
            raise ModelError(f"delta is {delta}, but a precision cannot be negative. Give a delta of 0 or more.")
        if not (problem.secrets.pieces and problem.inputs.pieces):
            return Found()
        self._level += 1
        judge = Judge(self._decoy_search, self._seed, self._level)
        self._selection = selection = WitnessSelection(
            problem, judge, bar, margin, self._offered.setdefault(bar, set())
        )
        with np.errstate(all="ignore"):
            try:
                with until(deadline):
                    doubts = self._explore(judge, selection, report)
            except OutOfTime:
                doubts = ["growing", "timeout"] if secret_search.growing else ["timeout"]
            selection.add_widest(secret_search.best)
            return self._found(selection, doubts)

    def _explore(self, judge: Judge, selection: WitnessSelection, report: Report | None) -> list[str]:
        """Returns the doubts that are left."""
        secret_search, reported = self._secret_search, None
        with closing(secret_search.explore(self._level, judge)) as incumbents:
            for incumbent in incumbents:
                if selection.consider(incumbent):
                    return []
                if report is not None and incumbent.stage is not Stage.CLIMBING and incumbent.pair is not reported:
                    reported = incumbent.pair
                    report(self.so_far())
        growing = secret_search.growing or self._grows_when_longer(judge)
        self._sample_pairs()
        selection.add_neighbour(secret_search.best)
        return ["growing"] if growing else []

    def so_far(self) -> Found:
        """What the round that is under way would give if it were stopped here."""
        with np.errstate(all="ignore"):
            return Found(doubts=("timeout",)) if self._selection is None else self._found(self._selection, ["timeout"])

    def shortest_leak(self, delta: Number) -> tuple[Run, tuple[int, ...]] | None:
        """A run that leaks sooner than the best so far, however thin its margin, with its steps in question."""
        if self._selection is None or (leak := self._selection.leak or self._secret_search.best) is None:
            return None
        judge = Judge(self._decoy_search, self._seed, 0)
        with np.errstate(all="ignore"):
            witness = WitnessSelection(self._problem, judge, to_float(exact(delta)), 0.0, set()).shortest_leak(leak)
        return None if witness is None else (witness.run, self._problem.exposed(witness.pair.secret))

    def _fitted(self, run: Run, starts: FloatSet) -> FloatRun | None:
        problem, size = self._problem, len(self._problem.model.inputs)
        if len(run.start) != len(problem.scale) or not (starts.pieces and problem.inputs.pieces):
            return None
        path = as_path(run if all(len(step) == size for step in run.inputs) else Run(run.start), size)
        with np.errstate(all="ignore"):
            start, which = starts.project(path.start[:, None])
            inputs = problem.admissible(np.nan_to_num(path.inputs[: problem.most_steps])[:, :, None])[:, :, 0]
        return FloatRun(start[:, 0], inputs) if which[0] >= 0 else None

    def _grows_when_longer(self, judge: Judge) -> bool:
        """Whether the best run would have a wider gap if it went on, as when it was cut for magnifying errors."""
        problem, best = self._problem, self._secret_search.best
        if best is None or not tolerance(problem, best.pair) < best.pair.gap < math.inf:
            return False
        steps = best.pair.secret.steps
        longer = problem.resized(best.pair.secret, min(steps + 1 + steps // 4, problem.most_steps))
        if (steps := problem.length(longer)) <= best.pair.secret.steps:
            return False
        trial = judge.search_for(best.pair).reply(problem.resized(longer, steps), [best.pair.decoy], 1, best.pair.gap)
        return trial.gap * PEAK > best.pair.gap * 1.01

    def _sample_pairs(self) -> None:
        """Pairs of short runs from all over the secret set, for the provers to fit maps to."""
        problem, decoy_search = self._problem, self._decoy_search
        population = patterned(problem, decoy_search.rng, problem.secrets, min(_PAIR_STEPS, problem.most_steps), 8)
        reach = problem.trusted(population.starts, population.inputs)[1]
        for lane in np.flatnonzero(reach >= 0)[::-1][: 8 if problem.plant.cost < 500 else 3]:
            self._pairs.extend(_pairs(decoy_search.reply(problem.resized(population.path(lane), int(reach[lane])))))

    def _outdone(self, best: Witness) -> bool:
        """Whether a wider gap, though not yet confirmed, deserves belief."""
        return (
            not self._secret_search.overestimated
            and best.pair.gap < UPHELD * self._secret_search.leaders[0].gap < math.inf
        )

    def _found(self, selection: WitnessSelection, doubts: Sequence[str]) -> Found:
        problem, leaders = self._problem, self._secret_search.leaders
        best = selection.leak or self._secret_search.best
        if leaders and (best is None or ("timeout" in doubts and not selection.leak and self._outdone(best))):
            best = made_exact(self._decoy_search, leaders[0], leaders[0].gap, None) or best
        if best is None:
            return Found(pairs=tuple(self._pairs), doubts=tuple(doubts))
        pair, decoy, leak = best.pair, best.pair.decoy, selection.leaks(best)
        if decoy is not None and math.isinf(pair.gap):
            decoy = problem.resized(decoy, max(0, problem.length(decoy)))
        noise = not leak and pair.gap <= tolerance(problem, pair)
        runners_up = [] if leak else leaders[:4]
        pairs = [hint for other in (pair, *runners_up) for hint in _pairs(other)] + list(self._pairs)
        one_per_secret = {hint.secret: hint for hint in pairs}
        return Found(
            suspected_leak=leak,
            gap=0.0 if noise else pair.gap,
            witness=best.run,
            best_decoy=None if decoy is None else as_run(decoy),
            witnesses=tuple(witness.run for witness in selection.witnesses),
            pairs=tuple(one_per_secret.values()),
            exposed=problem.exposed(pair.secret),
            exposures=tuple(problem.exposed(witness.pair.secret) for witness in selection.witnesses),
            doubts=(*doubts, "rounding") if noise else tuple(doubts),
        )


def _pairs(pair: RunPair) -> list[Pair]:
    if pair.decoy is None or math.isinf(pair.gap) or pair.secret.steps > 256:
        return []
    return [Pair(as_run(pair.secret), as_run(pair.decoy), pair.gap)]
