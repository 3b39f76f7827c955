"""The search as its callers see it: rounds of growing effort, each of which ends in a `Found`."""

from __future__ import annotations

import contextlib
import math
import time
from collections import deque
from fractions import Fraction

import numpy as np

from falsify.decoys.search import DecoySearch, RunPair
from falsify.found import Found
from falsify.plant import TapePlant
from falsify.problem import OutOfTime, Path, pose
from falsify.secrets.search import PEAK, SecretSearch, seriousness
from falsify.secrets.seeds import patterned
from falsify.secrets.witnesses import Witness, by_strictness, made_exact, neighbours, shaped, tolerance
from falsify.simulator import FunctionPlant, Simulator
from falsify.snapping import as_path, as_run
from opacity_model import Model, ModelError, exact
from opacity_model.floating.sets import Region
from opacity_model.floating.tape import to_float
from opacity_model.runs import Pair, Run

Number = Fraction | float | str
_WITNESSES = 3
_PAIR_STEPS = 12


def search(
    model: Model | Simulator,
    delta: Number | None = None,
    seed: int = 0,
    *,
    timeout: float | None = None,
    rounds: int = 3,
) -> Found:
    """Look for a leak at `delta`, by default the model's; if it has none either, maximise the gap.

    The search ends at the first suspected leak, after `rounds` rounds, or after `timeout` seconds.
    """
    if not (isinstance(rounds, int) and rounds >= 1):
        raise ModelError(f"rounds is {rounds!r}. Give a whole number that is at least 1.")
    if timeout is not None and not timeout >= 0:
        raise ModelError(f"timeout is {timeout!r}. Give a number of seconds that is at least 0, or None.")
    deadline = None if timeout is None else time.monotonic() + timeout
    ongoing = Search(model, seed)
    for _ in range(rounds):
        found = ongoing.advance(model.delta if delta is None else delta, deadline)
        if found.suspected_leak or (deadline is not None and time.monotonic() > deadline):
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
        with np.errstate(all="ignore"):
            if isinstance(model, Simulator):
                self._problem = pose(model.frame, lambda scale: FunctionPlant(model, scale))
            else:
                self._problem = pose(model, lambda scale: TapePlant(model, scale))
            self._decoy_search = DecoySearch(self._problem, np.random.default_rng(int(seed) % 2**64))
        self._secret_search = SecretSearch(self._decoy_search)
        self._level = -1
        self._pairs: deque[Pair] = deque(maxlen=16)
        self._offered: dict[tuple[float | None, Run], float] = {}
        self._shapes: dict[tuple[RunPair, float, int], Witness | None] = {}
        self._last: Witness | None = None

    def add_decoy(self, run: Run) -> None:
        """Take a decoy, or just its start, that defeated a proof. It is moved into its sets if it misses them."""
        if (path := self._fitted(run, self._problem.decoys)) is not None:
            self._decoy_search.take(path)
            self._secret_search.challenged, self._last = True, None

    def add_secret(self, run: Run) -> None:
        """Take a secret run, or just a start, to try first. It need not be valid for this model."""
        if (path := self._fitted(run, self._problem.secrets)) is not None:
            self._secret_search.suggested.append(path)

    def advance(self, delta: Number | None, deadline: float | None = None) -> Found:
        """Do one more round. It ends early at a new leak, or at `deadline` on the clock of `time.monotonic`.

        With no `delta`, the round maximises the gap.
        """
        problem = self._problem
        bar = None if delta is None else to_float(exact(delta))
        if bar is not None and bar < 0:
            raise ModelError(f"delta is {delta}, but a precision cannot be negative. Give a delta of 0 or more.")
        if not (problem.secrets.pieces and problem.inputs.pieces):
            return Found()
        self._level, problem.deadline = self._level + 1, deadline
        self._shapes.clear()
        fresh: list[Witness] = []
        with np.errstate(all="ignore"):
            with contextlib.suppress(OutOfTime):
                for _ in self._secret_search.explore(self._level, bar):
                    if bar is None:
                        self._secret_search.confirm(self._level, 0.0)
                    elif self._offer(bar, fresh):
                        break
                else:
                    self._last = self._best(bar) or self._last
                    self._vary()
                    if bar is not None:
                        self._offer_neighbour(bar, fresh)
            problem.deadline = None
            return self._report(bar, fresh)

    def _fitted(self, run: Run, starts: Region) -> Path | None:
        problem, size = self._problem, len(self._problem.model.inputs)
        if len(run.start) != len(problem.scale) or not (starts.pieces and problem.inputs.pieces):
            return None
        path = as_path(run if all(len(step) == size for step in run.inputs) else Run(run.start), size)
        with np.errstate(all="ignore"):
            start, which = starts.project(path.start[:, None])
            inputs = problem.admissible(np.nan_to_num(path.inputs)[:, :, None])[:, :, 0]
        return Path(start[:, 0], inputs) if which[0] >= 0 else None

    def _leaks(self, pair: RunPair, bar: float | None) -> bool:
        if bar is None or not (pair.settled and pair.effort):
            return False
        if pair.gap > bar + tolerance(self._problem, pair):
            return True
        return pair.gap > bar and by_strictness(self._problem, pair)

    def _shape(self, pair: RunPair, goal: float, effort: int) -> Witness | None:
        if (pair, goal, effort) not in self._shapes:
            self._shapes[pair, goal, effort] = shaped(self._decoy_search, pair, goal, effort)
        return self._shapes[pair, goal, effort]

    def _offer(self, bar: float, fresh: list[Witness]) -> bool:
        """Add to `fresh` witnesses that have not been offered at this delta. Tells whether any is a leak."""
        effort = seriousness(self._level)
        for pair in self._secret_search.leaders[: 4 * effort]:
            slack = tolerance(self._problem, pair)
            if pair.gap < bar - slack or (pair.gap <= bar + slack and fresh):
                break
            covered = (0.0, 0.0)
            for goal in _goals(bar, pair.gap, slack, self._problem.unit, self._level):
                if covered[0] < goal <= covered[1]:
                    continue
                witness = self._shape(pair, goal, effort)
                if witness is None:
                    break
                # Each witness costs a serious search for decoys, which a slightly wider margin does not repay at first.
                covered = goal, witness.pair.gap + (0 if self._level else 0.25 * max(witness.pair.gap - bar, 0))
                leak = self._leaks(witness.pair, bar)
                tied = bar > 0 and abs(witness.pair.gap - bar) <= slack and len(witness.run.inputs) <= 64
                if (leak or (tied and not fresh)) and (bar, witness.run) not in self._offered:
                    self._offered[bar, witness.run] = witness.pair.gap
                    fresh.insert(sum(self._leaks(other.pair, bar) for other in fresh), witness)
                if not (leak or tied):
                    self._secret_search.retry(pair, effort)
                    break
            if sum(self._leaks(witness.pair, bar) for witness in fresh) >= min(1 + self._level, _WITNESSES):
                break
        return bool(fresh) and self._leaks(fresh[0].pair, bar)

    def _offer_neighbour(self, bar: float, fresh: list[Witness]) -> None:
        """If the best leak has been offered already, offer a run near it, so that no round comes back empty."""
        best = self._last
        if best is not None and self._leaks(best.pair, bar) and (bar, best.run) in self._offered:
            for witness in neighbours(self._decoy_search, best.pair, bar, seriousness(self._level)):
                if self._leaks(witness.pair, bar) and (bar, witness.run) not in self._offered:
                    self._offered[bar, witness.run] = witness.pair.gap
                    fresh.insert(0, witness)
                    return

    def _best(self, bar: float | None) -> Witness | None:
        """The widest gap that survives being made exact, cut where it peaks."""
        best = None
        for pair in self._secret_search.leaders[: 4 + self._level]:
            if best is not None and best.pair.gap >= pair.gap * 0.998:
                break
            goal = pair.gap * PEAK if pair.gap > tolerance(self._problem, pair) else 0.0
            # Below delta nothing hangs on the gap, so a quick search for decoys will do, unless the model is wild.
            quick = bar is not None and pair.gap < bar and not self._level
            witness = self._shape(pair, goal, 0 if quick else seriousness(self._level))
            if witness is not None and witness.pair.settled and (best is None or witness.pair.gap > best.pair.gap):
                best = witness
        return best

    def _vary(self) -> None:
        """Pairs of short runs from all over the secret set, for the provers to fit maps to."""
        problem, decoy_search = self._problem, self._decoy_search
        crowd = patterned(problem, decoy_search.rng, problem.secrets, _PAIR_STEPS, 8)
        reach = problem.trusted(crowd.starts, crowd.inputs)[1]
        for lane in np.flatnonzero(reach >= 0)[::-1][: 8 if problem.plant.cost < 500 else 3]:
            self._pairs.extend(_pairs(decoy_search.reply(problem.resized(crowd.path(lane), int(reach[lane])))))

    def _report(self, bar: float | None, fresh: list[Witness]) -> Found:
        best = fresh[0] if fresh and (self._last is None or self._leaks(fresh[0].pair, bar)) else self._last
        leaders = self._secret_search.leaders
        if best is None and leaders:
            pair = max(leaders, key=lambda pair: pair.effort > 0)
            best = made_exact(self._decoy_search, pair, pair.gap, None)
        if best is None:
            return Found(pairs=tuple(self._pairs))
        self._last, pair, decoy = best, best.pair, best.pair.decoy
        if decoy is not None and math.isinf(pair.gap):
            decoy = self._problem.resized(decoy, max(0, self._problem.length(decoy)))
        leak, runs = self._leaks(pair, bar), [witness.run for witness in fresh]
        if (leak and (bar, best.run) not in self._offered) or (
            bar is None and pair.gap > tolerance(self._problem, pair)
        ):
            self._offered[bar, best.run] = pair.gap
            runs.insert(0, best.run)
        if leak:
            # The widest so far comes last, for a prover that has since become stronger.
            widest = max((key for key in self._offered if key[0] == bar), key=self._offered.__getitem__)[1]
            runs += [widest] * (widest not in runs)
        pairs = [hint for other in (pair, *leaders[:4]) for hint in _pairs(other)] + list(self._pairs)
        unlike = tuple({hint.secret: hint for hint in pairs}.values())
        return Found(
            leak,
            pair.gap,
            best.run,
            None if decoy is None else as_run(decoy),
            tuple(runs),
            unlike,
            (0,),
            ((0,),) * len(runs),
        )


def _pairs(pair: RunPair) -> list[Pair]:
    if pair.decoy is None or math.isinf(pair.gap) or pair.secret.steps > 256:
        return []
    return [Pair(as_run(pair.secret), as_run(pair.decoy), pair.gap)]


def _goals(bar: float, gap: float, slack: float, unit: float, level: int) -> list[float]:
    """Gaps at which to end a witness. A short run is cheap to prove, and a wide margin is easy to."""
    if gap <= bar + slack:
        return [max(bar - slack, 0.0)]
    size, margin = bar or unit, gap - bar
    goals = [bar + min(0.9 * margin, 0.1 * size), bar + min(0.99 * margin, 0.5 * size * 2 ** min(level, 20))]
    return goals + [bar + max(2 * slack, min(0.3 * margin, 0.01 * size))] * (level > 0)
