"""Turning a promising secret run into an exact one that is short, plain and has survived a serious search."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from falsify.decoys.descent import Goal, descend
from falsify.decoys.search import DecoySearch, RunPair
from falsify.problem import FloatRun, Problem
from falsify.secrets.ascent import backed_off, piece_of, shortest
from falsify.snapping import as_path, snapped
from opacity_model.conditions import And
from opacity_model.floating.tape import to_float
from opacity_model.runs import Run
from opacity_model.trusted import intervals
from opacity_model.trusted.simulation import NotARun, simulate

_CLEAR = 1e-6
"""A state whose limits are this far below 0 is in X, if rounding errors have stayed a hundred times smaller."""
_LONG = 32  # Steps. A longer run is best kept off the edge of X, where only exact arithmetic can follow it.
PEAK = 1 - 5e-4
"""A gap that has reached this share of its largest value has stopped growing."""
UPHELD = 0.998
"""A witness with this share of a pair's gap confirms it."""


@dataclass(frozen=True, eq=False)
class Witness:
    run: Run
    pair: RunPair


def tolerance(problem: Problem, pair: RunPair) -> float:
    """Gaps that differ by less than this are equal to rounding."""
    # A decoy keeps a little clear of a strict edge, and where the edge is met at a later step that adds to its gap.
    return (2e-7 if problem.notion.initial else 2e-6) * problem.unit + 1e-12 * float(np.abs(pair.outputs).max())


def shaped(decoy_search: DecoySearch, pair: RunPair, goal: float, effort: int) -> Witness | None:
    """A witness that begins like the pair's run, and whose gap reaches `goal` if one can be found."""
    for turn in range(3):
        # Where the quick search is fooled twice about beginnings of the run, the whole run must do.
        cut = _plainer(decoy_search, shortest(decoy_search, pair, goal)) if turn < 2 else pair
        witness = made_exact(decoy_search, cut, goal, effort)
        if witness is not None and not witness.pair.settled:
            pair = backed_off(decoy_search, witness.pair)
            return made_exact(decoy_search, pair, pair.gap, effort)
        if witness is None or witness.pair.gap >= goal * 0.999 or len(witness.run.inputs) == pair.secret.steps:
            break
        # A better decoy for the beginning may or may not last to the end.
        pair = decoy_search.reply(pair.secret, [witness.pair.decoy, pair.decoy], effort)
        goal = min(goal, pair.gap)
    return witness


def beginning(decoy_search: DecoySearch, witness: Witness, goal: float, effort: int, worth: float = 0.75) -> Witness:
    """A beginning with at most the share `worth` of the steps whose gap may still reach `goal`, or else the witness."""
    pair = shortest(decoy_search, witness.pair, goal, worth)
    if pair is witness.pair:
        return witness
    run = Run(witness.run.start, witness.run.inputs[: pair.secret.steps])
    return Witness(run, decoy_search.reply(pair.secret, [pair.decoy], effort))


def made_exact(decoy_search: DecoySearch, pair: RunPair, goal: float, effort: int | None) -> Witness | None:
    """The exact run with the fewest digits that keeps the gap at `goal`, or else the best that is valid.

    With no `effort`, a run that moves in rounding keeps its decoy, so that no time goes on searching.
    """
    problem, best, failed = decoy_search.problem, None, pair.secret.steps + 1
    goal, noise = min(goal, pair.gap * (1 - 1e-7)), tolerance(problem, pair)
    for run, fine in _roundings(problem, pair, effort is not None):
        path = replace(as_path(run, len(problem.model.inputs)), mark=pair.secret.mark)
        if problem.length(path) < path.steps:
            continue
        outputs = problem.observe(path)[0]
        moved = problem.distances(outputs, pair.outputs).max()
        if moved <= (noise / 10 if effort is not None else noise + 1e-4 * pair.gap):
            trial = replace(pair, secret=path, outputs=outputs)
        elif effort is None or (not fine and pair.gap + (pair.pull * (outputs - pair.outputs)).sum() < goal):
            continue
        else:
            trial = decoy_search.reply(path, [pair.decoy])
        if best is None or trial.gap > best.pair.gap:
            try:
                _check(problem, run, path)
            except NotARun as error:
                failed = min(failed, error.step)
                continue
            best = Witness(run, trial)
            if trial.gap >= goal:
                break
    if best is None and pair.secret.steps and failed and effort is not None:
        shorter = problem.resized(pair.secret, min(failed, pair.secret.steps) - 1)
        return made_exact(decoy_search, decoy_search.reply(shorter, [pair.decoy], effort), goal, effort)
    if best is not None and effort and best.pair.effort < effort:
        return Witness(best.run, decoy_search.reply(best.pair.secret, [best.pair.decoy], effort))
    return best


def _check(problem: Problem, run: Run, path: FloatRun) -> None:
    """Raise `NotARun` unless the run keeps to its sets. Slow exact arithmetic ends at the last doubtful state."""
    model, plant = problem.model, problem.plant
    nudge = 1e-13 * (np.abs(path.start) + problem.scale) * np.cos(2.4 * np.arange(len(path.start)))
    states, channels = plant.trace(np.array([path.start, path.start + nudge]).T, path.inputs[:, :, None])
    steady = np.abs(states[:, :, 0] - states[:, :, 1]) <= 0.01 * _CLEAR * problem.scale
    clear = steady.all(axis=1) & (channels[:, plant.outputs :, 0] < -_CLEAR).all(axis=1)
    last = path.steps if plant.jumps else int(np.flatnonzero(~clear).max(initial=0))
    starts = model.secret_starts if problem.notion.initial else And((model.state_set, model.initial))
    exact = simulate(model, Run(run.start, run.inputs[:last]), starts)
    for step, state in enumerate(exact if plant.jumps else ()):
        values = np.array([to_float(intervals.fraction(value.low)) for value in state.values()])
        if not (np.abs(values - states[step, :, 0]) <= _CLEAR * (problem.scale + np.abs(values))).all():
            raise NotARun("rounding took it to the other side of a jump", step)
    for inputs in {id(step): step for step in run.inputs[last:]}.values():
        point = dict(zip(model.input_names, map(intervals.point, inputs), strict=True))
        if not intervals.holds(model.input_set, point):
            raise NotARun("an input is outside U", run.inputs.index(inputs) + 1)


def neighbours(decoy_search: DecoySearch, pair: RunPair, bar: float, effort: int) -> Iterator[Witness]:
    """Witnesses whose gaps still pass `bar`: the pair's run made longer, and moved ever less towards others."""
    problem = decoy_search.problem
    for share in (0.0, 0.3, 0.1, 0.03, 0.01, 0.001):
        steps = min(pair.secret.steps + int(decoy_search.rng.integers(1, 4)), problem.most_steps)
        path = problem.resized(pair.secret, steps)
        other = piece_of(problem, path).draw(decoy_search.rng, 8)[:, -1:]
        start, which = problem.secrets.project((1 - share) * path.start[:, None] + share * other)
        if which[0] < 0:
            continue
        path = replace(path, start=start[:, 0])
        trial = decoy_search.reply(problem.resized(path, max(0, problem.length(path))), [pair.decoy], enough=bar)
        goal = bar + 0.9 * (trial.gap - bar)
        if trial.gap > bar and (witness := made_exact(decoy_search, trial, goal, effort)) is not None:
            yield witness


def by_strictness(problem: Problem, pair: RunPair) -> bool:
    """Whether the decoy would come closer if it could start on the open edge of its set."""
    if pair.decoy is None or not problem.notion.initial:
        return False
    start = pair.decoy.start[:, None]
    piece = problem.decoys.pieces[problem.decoys.project(start)[1][0]]
    if piece.curves is not None and (piece.curves.strict & (piece.curves.at(start)[0][:, 0] > -1e-7)).any():
        return True
    closed = pair.decoy.start.copy()
    for i, name in enumerate(problem.model.state_names):
        for side in (piece.cell.low, piece.cell.high):
            if name in side and abs(closed[i] - side[name][0]) < 1e-8 * piece.extent[i]:
                closed[i] = side[name][0]
    gap = problem.distances(problem.observe(FloatRun(closed, pair.decoy.inputs))[0], pair.outputs).max()
    return bool(gap < pair.gap - 1e-13 * problem.unit)


def _roundings(problem: Problem, pair: RunPair, may_search: bool) -> Iterator[tuple[Run, bool]]:
    """Ever finer roundings of the run, and then of one that keeps clear of the edge of X. Each says if it is fine."""
    seen: list[Run] = []
    ways = [(1, 0), (2, 0), (4, 0), (7, 0), (11, 0), (7, 1e-5), (11, 1e-7)]
    is_long = pair.secret.steps > _LONG
    if may_search and is_long and 0 < (problem.observe(pair.secret)[1][_LONG:] > -_CLEAR).sum() < _LONG:
        ways.insert(0, (7, 1e-5))
    for digits, margin in ways:
        path = pair.secret
        if margin and may_search:
            goal = Goal(pair.pull[None], push=True, margin=margin)
            path = descend(problem, path, piece_of(problem, path), goal, 8, 1e3 * margin).path
        if (run := snapped(problem, path, digits)) not in seen or digits == 7:
            seen.append(run)
            yield run, digits > 4


def _plainer(decoy_search: DecoySearch, pair: RunPair) -> RunPair:
    """The same start under one constant input, if that leaks as well."""
    inputs, problem = pair.secret.inputs, decoy_search.problem
    if not inputs.size or (inputs == inputs[0]).all():
        return pair
    path = replace(pair.secret, inputs=np.tile(inputs[0], (len(inputs), 1)))
    change = (pair.pull * (problem.observe(path)[0] - pair.outputs)).sum()
    if change < -1e-3 * pair.gap or problem.length(path) < path.steps:
        return pair
    trial = decoy_search.reply(path, [pair.decoy], enough=pair.gap * (1 - 2e-6))
    return trial if trial.settled and trial.gap >= pair.gap * (1 - 1e-6) else pair


class Judge:
    """Confirms gaps. A ruling depends on the seed and the pair alone, and changes nothing in the search.

    So the search takes the same course whichever rulings a delta asks for along the way.
    """

    def __init__(self, decoy_search: DecoySearch, seed: int, level: int) -> None:
        self._decoy_search, self._seed = decoy_search, seed
        self.effort = min(1 + level, 6)
        """That of the search for decoys which a gap must survive to be believed."""
        self.charged: set[RunPair] = set()
        """The pairs whose rulings the search itself has asked for, and paid for in work."""
        self._rulings: dict[tuple[RunPair, bool], tuple[Witness | None, float]] = {}

    def search_for(self, pair: RunPair) -> DecoySearch:
        return self._decoy_search.apart([self._seed, self.effort, zlib.crc32(pair.secret.flat.tobytes())])

    def ruling(self, pair: RunPair, whole: bool = False) -> tuple[Witness | None, float]:
        """The pair's witness, and the work that it took. It ends near its peak or, if `whole`, at the very peak."""
        if (pair, whole) not in self._rulings:
            search = self.search_for(pair)
            noise = tolerance(search.problem, pair)
            goal = 0.0 if pair.gap <= noise else pair.gap - noise / 4 if whole else pair.gap * PEAK
            witness = shaped(search, pair, goal, self.effort)
            if witness is not None and not witness.pair.settled:
                witness = None
            self._rulings[pair, whole] = witness, search.problem.spent
            if witness is not None:
                self._rulings.setdefault((witness.pair, False), (witness, 0.0))
        return self._rulings[pair, whole]
