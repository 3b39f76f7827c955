"""The search as its callers see it: rounds of growing effort, each of which ends in a `Found`."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from falsify.decoys.search import DecoySearch, RunPair
from falsify.found import Found
from falsify.offers import Offers
from falsify.posing import pose
from falsify.problem import OutOfTime, Path
from falsify.secrets.judge import PEAK, UPHELD, Judge
from falsify.secrets.search import Ripeness, SecretSearch
from falsify.secrets.seeds import patterned
from falsify.secrets.witnesses import Witness, made_exact, tolerance
from falsify.simulator import FunctionPlant, Simulator
from falsify.snapping import as_path, as_run
from opacity_model import Model, ModelError, exact
from opacity_model.floating.sets import Region
from opacity_model.floating.tape import to_float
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
    delta = None if widest else model.delta if delta is None else delta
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
        self._pairs: deque[Pair] = deque(maxlen=16)
        self._offered: dict[float | None, set[Run]] = {}

    def add_decoy(self, run: Run) -> None:
        """Take a decoy, or just its start, that defeated a proof. It is moved into its sets if it misses them."""
        if (path := self._fitted(run, self._problem.decoys)) is not None:
            self._decoy_search.given.append(path)
            self._secret_search.challenged = True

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
        self._level, problem.meter.deadline = self._level + 1, deadline
        judge = Judge(self._decoy_search, self._seed, self._level)
        offers = Offers(problem, judge, bar, margin, self._offered.setdefault(bar, set()))
        reported, doubts = None, []
        with np.errstate(all="ignore"):
            leads = secret_search.explore(self._level, judge)
            try:
                for lead in leads:
                    if offers.consider(lead):
                        break
                    if report is not None and lead.ripeness is not Ripeness.CLIMBING and lead.pair is not reported:
                        reported = lead.pair
                        report(self._found(offers, ["timeout"]))
                else:
                    doubts += ["growing"] * (secret_search.growing or self._outgrows(judge))
                    self._vary()
                    offers.add_neighbour(secret_search.best)
            except OutOfTime:
                doubts += ["growing"] * secret_search.growing + ["timeout"]
            finally:
                leads.close()
                problem.meter.deadline = None
            offers.add_widest(secret_search.best)
            return self._found(offers, doubts)

    def _fitted(self, run: Run, starts: Region) -> Path | None:
        problem, size = self._problem, len(self._problem.model.inputs)
        if len(run.start) != len(problem.scale) or not (starts.pieces and problem.inputs.pieces):
            return None
        path = as_path(run if all(len(step) == size for step in run.inputs) else Run(run.start), size)
        with np.errstate(all="ignore"):
            start, which = starts.project(path.start[:, None])
            inputs = problem.admissible(np.nan_to_num(path.inputs[: problem.most_steps])[:, :, None])[:, :, 0]
        return Path(start[:, 0], inputs) if which[0] >= 0 else None

    def _outgrows(self, judge: Judge) -> bool:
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

    def _vary(self) -> None:
        """Pairs of short runs from all over the secret set, for the provers to fit maps to."""
        problem, decoy_search = self._problem, self._decoy_search
        crowd = patterned(problem, decoy_search.rng, problem.secrets, min(_PAIR_STEPS, problem.most_steps), 8)
        reach = problem.trusted(crowd.starts, crowd.inputs)[1]
        for lane in np.flatnonzero(reach >= 0)[::-1][: 8 if problem.plant.cost < 500 else 3]:
            self._pairs.extend(_pairs(decoy_search.reply(problem.resized(crowd.path(lane), int(reach[lane])))))

    def _outdone(self, best: Witness) -> bool:
        """Whether a wider gap, though not yet confirmed, deserves belief."""
        return not self._secret_search.misled and best.pair.gap < UPHELD * self._secret_search.leaders[0].gap < math.inf

    def _found(self, offers: Offers, doubts: Sequence[str]) -> Found:
        problem, leaders = self._problem, self._secret_search.leaders
        best = offers.leak or self._secret_search.best
        if leaders and (best is None or ("timeout" in doubts and not offers.leak and self._outdone(best))):
            best = made_exact(self._decoy_search, leaders[0], leaders[0].gap, None) or best
        if best is None:
            return Found(pairs=tuple(self._pairs), doubts=tuple(doubts))
        pair, decoy, leak = best.pair, best.pair.decoy, offers.leaks(best)
        if decoy is not None and math.isinf(pair.gap):
            decoy = problem.resized(decoy, max(0, problem.length(decoy)))
        noise = not leak and pair.gap <= tolerance(problem, pair)
        pairs = [hint for other in (pair, *leaders[: 0 if leak else 4]) for hint in _pairs(other)] + list(self._pairs)
        return Found(
            leak,
            0.0 if noise else pair.gap,
            best.run,
            None if decoy is None else as_run(decoy),
            tuple(witness.run for witness in offers.fresh),
            tuple(pairs if leak and not self._pairs else {hint.secret: hint for hint in pairs}.values()),
            problem.exposed(pair.secret),
            tuple(problem.exposed(witness.pair.secret) for witness in offers.fresh),
            (*doubts, *["rounding"] * noise),
        )


def _pairs(pair: RunPair) -> list[Pair]:
    if pair.decoy is None or math.isinf(pair.gap) or pair.secret.steps > 256:
        return []
    return [Pair(as_run(pair.secret), as_run(pair.decoy), pair.gap)]
