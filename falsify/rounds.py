"""The search as a whole: rounds of growing effort that maximise, over secret runs, the gap to the best decoy."""

from __future__ import annotations

import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from falsify.ascent import climb
from falsify.decoys import Duel, Opponent
from falsify.found import Found
from falsify.plant import TapePlant
from falsify.populations import Population
from falsify.problem import OutOfTime, Path, lengths, pose
from falsify.seeds import patterned
from falsify.snapping import as_path, as_run
from falsify.survey import Survey
from falsify.tape import to_float
from falsify.witnesses import Witness, by_strictness, made_exact, shaped, tolerance
from opacity_model import Model, ModelError, exact
from opacity_model.runs import Pair, Run

_FIRST_HORIZON = 16
_KEPT = 24
_PAIRS = 16
_PEAK = 1 - 5e-4
"""With no delta, a witness ends once its gap is this share of the largest."""


class Search:
    """A search that can be resumed, and told what the provers have learnt.

    Work is counted, never timed, so the same seed and calls give the same results unless a deadline cuts in.
    """

    def __init__(self, model: Model, seed: int = 0) -> None:
        with np.errstate(all="ignore"):
            self._problem = pose(model, lambda scale: TapePlant(model, scale))
            self._opponent = Opponent(self._problem, np.random.default_rng(abs(seed)))
        self._round = 0
        self._duels: list[Duel] = []
        self._pairs: deque[Duel] = deque(maxlen=_PAIRS)
        self._suggested: list[Path] = []
        self._challenged = False
        self._offered: set[tuple[float | None, Run]] = set()
        self._shapes: dict[tuple[Duel, float], Witness | None] = {}

    def add_decoy(self, run: Run) -> None:
        """Take a decoy, or just its start, that defeated a proof. It is moved into its sets if it misses them."""
        if self._problem.decoys.pieces and (path := self._fitted(run, secret=False)) is not None:
            self._opponent.given.append(path)
            self._challenged = True

    def add_secret(self, run: Run) -> None:
        """Take a secret run, or just a start, to try first. It need not be valid for this model."""
        if self._problem.secrets.pieces and (path := self._fitted(run, secret=True)) is not None:
            self._suggested.append(path)

    def advance(self, delta: Fraction | float | None, deadline: float | None = None) -> Found:
        """Do one more round. It ends early at a new leak, or at `deadline` on the clock of `time.monotonic`.

        With no `delta`, the round maximises the gap.
        """
        problem, level = self._problem, self._round
        if not (problem.secrets.pieces and problem.inputs.pieces):
            return Found()
        bar = None if delta is None else to_float(exact(delta))
        self._round, problem.deadline = level + 1, deadline
        fresh: list[Witness] = []
        best = None
        with np.errstate(all="ignore"):
            with contextlib.suppress(OutOfTime):
                for _ in self._explore(level, bar):
                    self._confirm(level, bar)
                    if bar is not None and self._offer(level, bar, fresh):
                        break
                if not any(self._leaks(witness.duel, bar) for witness in fresh):
                    best = self._best(level, bar)
                    self._vary()
            problem.deadline = None
            return self._report(bar, fresh, best)

    def _fitted(self, run: Run, secret: bool) -> Path | None:
        problem, size = self._problem, len(self._problem.model.inputs)
        if len(run.start) != len(problem.scale):
            return None
        path = as_path(run if all(len(step) == size for step in run.inputs) else Run(run.start), size)
        with np.errstate(all="ignore"):
            start, which = (problem.secrets if secret else problem.decoys).project(path.start[:, None])
            inputs = problem.admissible(np.nan_to_num(path.inputs)[:, :, None])[:, :, 0]
        return Path(start[:, 0], inputs) if which[0] >= 0 else None

    def _explore(self, level: int, bar: float | None) -> Iterator[None]:
        """Gather duels, pausing whenever there may be a leak among them."""
        problem, opponent = self._problem, self._opponent
        effort = min(2**level, 8)
        enough = math.inf if bar is None else 2 * bar + 0.1 * problem.unit * (bar == 0)
        if self._challenged:
            self._challenged, stale, self._duels = False, self._duels[:8], []
            self._shapes.clear()
            for duel in stale:
                self._keep(opponent.reply(duel.secret, [duel.decoy]))
        suggested, self._suggested = self._suggested, []
        for path in suggested:
            steps = int(lengths(*problem.plant.observe(path.start[:, None], path.inputs[:, :, None]))[0])
            if steps >= 0:
                duel = opponent.reply(problem.resized(path, steps))
                self._keep(climb(opponent, duel, 4, path.steps, enough))
        if suggested:
            yield
        longest = min(2e5 * 2 ** min(level, 4) / problem.plant.cost, 4096 * 4 ** min(level, 2))
        for repeat in range(max(1, 2 ** min(level, 40) // effort)):
            horizon, before = _FIRST_HORIZON + repeat % 4 * 3, 0.0
            while True:
                gap, growing, lasting = self._survey(horizon, level, enough, suggested)
                yield
                growing = growing and gap > before / _PEAK
                if not lasting or 4 * horizon > longest or not (growing or horizon < 64 * 2 ** min(level, 8)):
                    break
                horizon, before = 4 * horizon, gap

    def _survey(self, horizon: int, level: int, enough: float, suggested: list[Path]) -> tuple[float, bool, bool]:
        """The widest gap found at this horizon, whether gaps still grow at its end, and whether runs last so long."""
        problem, opponent = self._problem, self._opponent
        effort = min(2**level, 8)
        leaders = [duel.secret for duel in self._duels[:2]]
        survey = Survey(opponent, horizon, effort, [self._variations(p, horizon) for p in suggested[-8:] + leaders])
        floor = max((duel.gap for duel in self._duels if duel.effort and duel.gap < enough), default=0.0)
        found = []
        for duel in survey.duels(effort * max(2, 6 * _FIRST_HORIZON // horizon + 1), floor * 0.5):
            found.append(duel)
            self._keep(duel)
            if duel.gap > enough and duel.settled and len(found) > level:
                break
        found.sort(key=lambda duel: -duel.gap)
        for index, duel in enumerate(found[: effort + (horizon == _FIRST_HORIZON)]):
            if found[0].gap < enough or not index:
                found[index] = climb(opponent, duel, 6 + 4 * effort, horizon, enough)
                self._keep(found[index])
        best = max(found, key=lambda duel: duel.gap, default=None)
        growing = survey.growing
        if best is not None and not growing and best.secret.steps == horizon and 0 < best.gap < enough:
            early = problem.resized(best.secret, horizon * 3 // 4)
            growing = opponent.reply(early, [best.decoy], enough=best.gap * _PEAK).gap < best.gap * _PEAK
        gap = max(best.gap if best else 0.0, float(survey.beyond.max(initial=0)))
        return gap, growing, bool((survey.lengths == horizon).any())

    def _variations(self, path: Path, horizon: int) -> Population:
        """The run with its last input held, with its inputs repeated, and its start under constant inputs."""
        problem = self._problem
        kinds = [problem.resized(path, horizon).inputs]
        if path.inputs.size:
            kinds.append(np.resize(path.inputs, kinds[0].shape))
        if kinds[0].size:
            kinds += [np.zeros(kinds[0].shape) + level for level in (*problem.inputs.window, problem.rest)]
        starts, which = problem.secrets.project(np.repeat(path.start[:, None], len(kinds), axis=1))
        return Population(starts, which, problem.admissible(np.stack(kinds, axis=2)))

    def _keep(self, duel: Duel) -> None:
        if duel.settled and all(duel.secret.key != other.secret.key for other in self._duels):
            self._duels.append(duel)
            self._sort()
        if np.isfinite(duel.gap) and all(duel.secret.key != other.secret.key for other in self._pairs):
            self._pairs.append(duel)

    def _sort(self) -> None:
        # Gaps that are equal to rounding go to the shorter run.
        self._duels.sort(key=lambda duel: (-float(f"{duel.gap:.7g}"), duel.secret.steps))
        del self._duels[_KEPT:]

    def _confirm(self, level: int, bar: float | None) -> None:
        """Give the widest gaps a serious search for decoys, until the widest has survived one."""
        effort = _seriousness(level)
        for _ in range(6 * effort):
            unsure = [duel for duel in self._duels[: 1 + min(level, 3)] if duel.effort < effort]
            if not unsure or (bar is not None and unsure[0].gap < bar - tolerance(self._problem, unsure[0])):
                return
            again = self._opponent.reply(unsure[0].secret, [unsure[0].decoy], effort)
            self._duels.remove(unsure[0])
            self._keep(again)

    def _leaks(self, duel: Duel, bar: float | None) -> bool:
        if bar is None or not duel.settled:
            return False
        if duel.gap > bar + tolerance(self._problem, duel):
            return True
        return duel.gap > bar and by_strictness(self._problem, duel)

    def _shape(self, duel: Duel, goal: float, level: int) -> Witness | None:
        if (duel, goal) not in self._shapes:
            self._shapes[duel, goal] = shaped(self._opponent, duel, goal, _seriousness(level))
        return self._shapes[duel, goal]

    def _offer(self, level: int, bar: float, fresh: list[Witness]) -> bool:
        """Add to `fresh` witnesses that have not been offered at this delta. Tells whether any is a leak."""
        for duel in [duel for duel in self._duels if duel.effort][: 2 + 2 * level]:
            slack = tolerance(self._problem, duel)
            if duel.gap < bar - slack or len(fresh) >= 3:
                break
            for goal in _goals(bar, duel.gap, slack, self._problem.unit, level):
                witness = self._shape(duel, goal, level)
                if witness is None or (bar, witness.run) in self._offered or len(fresh) >= 3:
                    continue
                tied = not fresh and bar > 0 and witness.duel.gap >= bar - slack and len(witness.run.inputs) <= 64
                if tied or self._leaks(witness.duel, bar):
                    self._offered.add((bar, witness.run))
                    fresh.append(witness)
        return any(self._leaks(witness.duel, bar) for witness in fresh)

    def _best(self, level: int, bar: float | None) -> Witness | None:
        """The widest gap that survives being made exact, cut where it peaks."""
        best = None
        for duel in self._duels[: 4 + level]:
            if best is not None and best.duel.gap >= duel.gap * 0.998:
                break
            goal = duel.gap * _PEAK if duel.gap > tolerance(self._problem, duel) else 0.0
            if bar is not None and duel.gap < bar:
                witness = made_exact(self._opponent, self._opponent.shortest(duel, goal), goal, 0)
            else:
                witness = self._shape(duel, goal, level)
            if witness is not None and witness.duel.settled and (best is None or witness.duel.gap > best.duel.gap):
                best = witness
        return best

    def _vary(self) -> None:
        """Duels of short runs from all over the secret set, for the provers to fit maps to."""
        problem, opponent = self._problem, self._opponent
        crowd = patterned(problem, opponent.rng, problem.secrets, 12, 12)
        reach = lengths(*problem.plant.observe(crowd.starts, crowd.inputs))
        for lane in np.flatnonzero(reach >= 0)[-(8 if problem.plant.cost < 500 else 3) :]:
            duel = opponent.reply(problem.resized(crowd.path(lane), int(reach[lane])))
            if np.isfinite(duel.gap):
                self._pairs.append(duel)

    def _report(self, bar: float | None, fresh: list[Witness], best: Witness | None) -> Found:
        fresh.sort(key=lambda witness: not self._leaks(witness.duel, bar))
        if fresh and (best is None or self._leaks(fresh[0].duel, bar)):
            best = fresh[0]
        if best is None and self._duels:
            duel = max(self._duels, key=lambda duel: duel.effort > 0)
            best = made_exact(self._opponent, duel, duel.gap, None)
        pairs = tuple(
            Pair(as_run(duel.secret), as_run(duel.decoy), duel.gap) for duel in self._pairs if duel.decoy is not None
        )
        if best is None:
            return Found(pairs=pairs)
        duel, decoy = best.duel, best.duel.decoy
        if decoy is not None and math.isinf(duel.gap):
            steps = lengths(*self._problem.plant.observe(decoy.start[:, None], decoy.inputs[:, :, None]))[0]
            decoy = self._problem.resized(decoy, max(0, int(steps)))
        leak = duel.effort > 0 and self._leaks(duel, bar)
        runs = [witness.run for witness in fresh]
        if (bar is None and duel.gap > tolerance(self._problem, duel)) or (
            leak and not runs and (bar, best.run) not in self._offered
        ):
            self._offered.add((bar, best.run))
            runs = [best.run]
        return Found(leak, duel.gap, best.run, None if decoy is None else as_run(decoy), tuple(runs), pairs)


def _seriousness(level: int) -> int:
    return min(1 + level, 6)


def _goals(bar: float, gap: float, slack: float, unit: float, level: int) -> list[float]:
    """Gaps at which to end a witness. A short run is cheap to prove, and a wide margin is easy to."""
    if gap <= bar + slack:
        return [max(bar - slack, 0.0)]
    size, margin = bar or unit, gap - bar
    goals = [bar + min(0.9 * margin, 0.1 * size), bar + min(0.99 * margin, 0.5 * size * 2 ** min(level, 20))]
    return goals + [bar + max(2 * slack, min(0.3 * margin, 0.01 * size))] * (level > 0)


def search(
    model: Model,
    delta: Fraction | float | str | None = None,
    seed: int = 0,
    *,
    timeout: float | None = None,
    rounds: int = 3,
) -> Found:
    """Look for a leak at `delta`, by default the model's; if it has none either, maximise the gap.

    The search ends at the first suspected leak, after `rounds` rounds, or after `timeout` seconds.
    """
    deadline = None if timeout is None else time.monotonic() + timeout
    bar = model.delta if delta is None else exact(delta)
    if bar is not None and bar < 0:
        raise ModelError(f"delta is {delta}, but a precision cannot be negative. Give a delta of 0 or more.")
    ongoing, found = Search(model, seed), Found()
    for _ in range(rounds):
        found = ongoing.advance(bar, deadline)
        if found.suspected_leak or (deadline is not None and time.monotonic() > deadline):
            break
    return found
