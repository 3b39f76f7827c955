"""The outer search, locally: changing a secret run so that its gap widens, and cutting it short.

The prices of the decoy's linear program are the slope of the gap in the secret's outputs. Pushing the outputs
along that slope cannot narrow the gap of a linear model, and mostly widens that of any other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from falsify.decoys.descent import NEGLIGIBLE, Goal, descend
from falsify.decoys.search import DecoySearch, RunPair
from falsify.plants.plant import INSIDE
from falsify.problem import FloatRun, Problem
from opacity_model.floating.sets import SetPiece
from opacity_model.floating.tape import Array

_WORTH = 1e-4  # The share of the gap that is worth another step of a climb.
_SLIDES = 4  # The most steps of a climb at one length, before other lengths are tried.
_RIVALS = 3  # The most decoys that one step takes into account.


def piece_of(problem: Problem, secret: FloatRun) -> SetPiece:
    pieces = problem.secrets.pieces
    return pieces[problem.secrets.project(secret.start[:, None])[1][0] if len(pieces) > 1 else 0]


@dataclass(frozen=True)
class Limits:
    """A climb ends at a run of `horizon` steps, or when the work spent reaches `work`."""

    horizon: int
    work: float


def climb(decoy_search: DecoySearch, pair: RunPair, limits: Limits) -> Iterator[RunPair]:
    """The pair, and then pairs whose gaps are at least about as wide as the one before."""
    problem = decoy_search.problem
    yield pair
    if (shorter := trimmed(decoy_search, pair)) is not pair:
        yield (pair := shorter)
    stretched = None
    while _climbable(problem, pair, limits):
        slides = 0
        for slid in islice(_slide(decoy_search, pair, limits), _SLIDES):
            slides += 1
            yield (pair := slid)
        if pair is stretched:
            return
        before = pair
        for longer in _stretch(decoy_search, pair, limits):
            yield (pair := longer)
        if pair is before and slides < _SLIDES:
            return
        stretched = pair


def _stretch(decoy_search: DecoySearch, pair: RunPair, limits: Limits) -> Iterator[RunPair]:
    """Wider gaps on longer or shorter runs."""
    problem, first = decoy_search.problem, pair
    for longer, later in _ways(problem, pair):
        stride = max(1, pair.secret.steps // 8)
        while stride and _climbable(problem, pair, limits):
            steps = min(pair.secret.steps + longer * stride, limits.horizon)
            trial = _restretched(decoy_search, pair, steps, later * stride)
            if trial is not None and trial.gap > pair.gap * (1 + _WORTH):
                # A run that outgrows the steps with a say in its gap has passed its best length.
                stride = 2 * stride if trial.decisive == trial.secret.steps or later else stride // 2
                yield (pair := trial)
            else:
                stride //= 2 if stride < 4 else 4
        if pair is not first and problem.notion.initial:
            break


def _ways(problem: Problem, pair: RunPair) -> list[tuple[int, int]]:
    """The directions in which to move the run's end, and the step in question."""
    if not problem.notion.initial:
        return [(1, 1), (-1, -1), *([(1, 0), (0, 1), (0, -1)] if problem.chooses_mark else [])]
    # Where X ends the run, the best length is a trade between going far and going on.
    longer = problem.resized(pair.secret, pair.secret.steps + 1)
    if problem.observe(pair.secret)[1][-1] > -1e-6 or problem.length(longer) < longer.steps:
        return [(1, 0), (-1, 0)]
    return [(1, 0)]


def _climbable(problem: Problem, pair: RunPair, limits: Limits) -> bool:
    return 10 * NEGLIGIBLE * problem.unit < pair.gap < np.inf and problem.spent < limits.work


def _slide(decoy_search: DecoySearch, pair: RunPair, limits: Limits) -> Iterator[RunPair]:
    reach, trail = 1.0, [pair]
    while _climbable(decoy_search.problem, pair, limits):
        if len(trail) == 3:
            # Along a ridge each step is short, but two together show the way.
            for further in _onward(decoy_search, trail[0], pair, limits):
                yield (pair := further)
            trail = [pair]
        trial, hoped = _attempt(decoy_search, pair, pair.secret, pair.pull, reach)
        if trial is None:
            break
        gained = trial.gap - pair.gap if trial.settled else 0.0
        if gained > 0:
            yield (pair := trial)
            trail.append(pair)
        reach *= 2 if gained > 0.7 * hoped else 0.5 if gained > 0 else 0.25


def _onward(decoy_search: DecoySearch, origin: RunPair, pair: RunPair, limits: Limits) -> Iterator[RunPair]:
    """Wider gaps on the line from the origin's run through the pair's, ever further out."""
    problem, old = decoy_search.problem, origin.secret
    while _climbable(problem, pair, limits):
        start, which = problem.secrets.project((3 * pair.secret.start - 2 * old.start)[:, None])
        inputs = problem.admissible((3 * pair.secret.inputs - 2 * old.inputs)[:, :, None])[:, :, 0]
        path = replace(pair.secret, start=start[:, 0], inputs=inputs)
        if which[0] < 0 or problem.trusted_length(path) < path.steps:
            return
        trial = decoy_search.reply(path, [pair.decoy], enough=pair.gap)
        if not (trial.settled and trial.gap > pair.gap * (1 + _WORTH)):
            return
        yield (pair := trial)


def _attempt(
    decoy_search: DecoySearch, pair: RunPair, path: FloatRun, pull: Array, reach: float, blind: bool = False
) -> tuple[RunPair | None, float]:
    """The pair that comes of pushing `path` along `pull`, if that promises a gain; and the gain promised.

    A run pushed away from one decoy may come nearer to another. Then it is pushed away from both.
    A `blind` attempt needs no promise: the pull is only a guess for a run of another length.
    """
    problem, trial, hoped = decoy_search.problem, None, 0.0
    pulls, offsets, hints = [pull], [pair.gap - (pair.pull * pair.outputs).sum()], [pair.decoy]
    shrink = 1.0
    for _ in range(_RIVALS + 1):
        goal = Goal(np.array(pulls), push=True, offsets=np.array(offsets))
        found = descend(problem, path, piece_of(problem, path), goal, 8, reach * shrink)
        promised = -found.value - pair.gap
        if not (promised > _WORTH * pair.gap or (blind and len(pulls) == 1)):
            break
        if problem.trusted_length(found.path) < path.steps:
            break
        trial, hoped = decoy_search.reply(found.path, hints, enough=0.2 * pair.gap), promised
        if trial.gap <= 0.2 * pair.gap and shrink == 1 and not problem.notion.initial:
            # The run has left the secret set, where the gap is flat. A short step shows which decoy takes over.
            shrink = 0.05
            continue
        shrink = 1.0
        alike = (trial.pull * pull).sum() > 0.5 * np.sqrt((trial.pull**2).sum() * (pull**2).sum())
        if trial.gap > pair.gap + 0.1 * hoped or alike or not (trial.settled and trial.pull.any()):
            break
        pulls.append(trial.pull)
        offsets.append(trial.gap - (trial.pull * trial.outputs).sum())
        hints.append(trial.decoy)
    return trial, hoped


def _restretched(decoy_search: DecoySearch, pair: RunPair, steps: int, later: int) -> RunPair | None:
    problem = decoy_search.problem
    mark = min(problem.exposed(pair.secret)[-1] + later, steps)
    if min(steps, mark) < 0 or (steps, mark) == (pair.secret.steps, problem.exposed(pair.secret)[-1]):
        return None
    pull, times = np.zeros((steps + 1, pair.pull.shape[1])), np.arange(len(pair.pull))
    if problem.notion.initial:
        times = np.linspace(0, steps, len(times)).round().astype(int)
    else:
        times = np.where(times > 0, np.clip(times + later, 0, steps), 0)
    np.add.at(pull, times, pair.pull)
    path = replace(problem.resized(pair.secret, steps), mark=mark)
    trial = _attempt(decoy_search, pair, path, pull, 1.0, blind=True)[0]
    return trial if trial is not None and trial.settled else None


def backed_off(decoy_search: DecoySearch, pair: RunPair) -> RunPair:
    """The pair, or if nothing could be said of so long a run, that of a beginning of it."""
    while not pair.settled and pair.secret.steps:
        half = decoy_search.problem.resized(pair.secret, pair.secret.steps // 2)
        pair = decoy_search.reply(half, [pair.decoy], pair.effort)
    return pair


def _cut(decoy_search: DecoySearch, pair: RunPair, steps: int, enough: float) -> RunPair:
    problem = decoy_search.problem
    secret, pull = problem.resized(pair.secret, steps), pair.pull[: steps + 1]
    if problem.notion.initial and steps >= pair.decisive and pair.decoy and pair.gap < np.inf and pull.any():
        # The prices that show the decoy to be the best nearby still hold, so there is nothing to solve.
        decoy, outputs = problem.resized(pair.decoy, steps), pair.outputs[: steps + 1]
        if problem.distances(problem.observe(decoy)[0], outputs).max() >= pair.gap * (1 - 1e-9):
            return replace(pair, secret=secret, outputs=outputs, decoy=decoy, pull=pull, effort=0)
    return decoy_search.reply(secret, [pair.decoy], enough=enough)


def trimmed(decoy_search: DecoySearch, pair: RunPair) -> RunPair:
    """The pair without a long end that has no say in its gap."""
    steps = pair.decisive + 1 + pair.decisive // 4
    if not (0 < pair.gap < np.inf and steps < 0.7 * pair.secret.steps):
        return pair
    trial = _cut(decoy_search, pair, steps, pair.gap * 0.999)
    return trial if trial.settled and trial.gap > pair.gap * 0.999 else pair


def shortest(decoy_search: DecoySearch, pair: RunPair, goal: float, worth: float = 0.9) -> RunPair:
    """A short beginning of the secret run whose gap reaches `goal`, as far as a quick search can tell.

    A cut is tried only if it leaves at most the share `worth` of the steps.
    """
    problem, short, long = decoy_search.problem, -1, pair
    if pair.decoy is not None and problem.notion.initial:
        # The decoy at hand already answers every beginning up to where it falls behind.
        outputs, excess = problem.facing(pair.secret).observe(pair.decoy)
        short = int(np.argmax(~((problem.distances(outputs, pair.outputs) < goal) & (excess <= INSIDE)))) - 1
    steps = min(pair.decisive, pair.secret.steps - 1, int(worth * pair.secret.steps))
    while short < (most := min(long.secret.steps - 1, int(worth * long.secret.steps))):
        steps = max(short + 1, min(steps, most))
        trial = _cut(decoy_search, long, steps, goal * (1 - 1e-12))
        if trial.gap >= goal:
            # A gap that is there from the first shows no sign of falling.
            steps = short + 1 if trial.gap >= long.gap * (1 - 1e-9) and long is pair else (short + steps + 1) // 2
            long = trial
        else:
            short, steps = steps, (steps + long.secret.steps + 1) // 2
    return long
