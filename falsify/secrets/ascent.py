"""The outer search, locally: changing a secret run so that its gap widens.

The prices of the decoy's linear program are the slope of the gap in the secret's outputs. Pushing the outputs
along that slope cannot narrow the gap of a linear model, and mostly widens that of any other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from falsify.decoys.descent import NEGLIGIBLE, Goal, descend
from falsify.decoys.search import DecoySearch, RunPair
from falsify.problem import Path, Problem
from opacity_model.floating.sets import Piece
from opacity_model.floating.tape import Array


def piece_of(problem: Problem, secret: Path) -> Piece:
    return problem.secrets.pieces[problem.secrets.project(secret.start[:, None])[1][0]]


@dataclass(frozen=True)
class Limits:
    """A climb ends at a run of `horizon` steps, a gap of `enough`, or when the work spent reaches `work`."""

    horizon: int
    enough: float
    work: float


def climb(decoy_search: DecoySearch, pair: RunPair, limits: Limits) -> RunPair:
    """A pair whose gap is at least about as wide."""
    ended = pair.secret.steps < limits.horizon
    pair = _slide(decoy_search, decoy_search.trimmed(pair) if pair.gap < limits.enough else pair, limits)
    # Where X ends the run, the best length is a trade between going far and going on.
    if (
        ended
        or pair.decisive == pair.secret.steps < limits.horizon
        or decoy_search.problem.observe(pair.secret)[1][-1] > -1e-6
    ):
        for direction in (-1, 1):
            stride, before = 1, pair
            while stride and _climbable(decoy_search, pair, limits):
                steps = pair.secret.steps + direction * stride
                trial = _restretched(decoy_search, pair, steps) if 0 < steps <= limits.horizon else None
                if trial is not None and trial.gap > pair.gap * (1 + 1e-5):
                    pair, stride = trial, 2 * stride
                else:
                    stride //= 2 if stride < 4 else 4
            if pair is not before:
                return _slide(decoy_search, pair, limits)
    return pair


def _climbable(decoy_search: DecoySearch, pair: RunPair, limits: Limits) -> bool:
    problem = decoy_search.problem
    return 10 * NEGLIGIBLE * problem.unit < pair.gap < limits.enough and problem.spent < limits.work


def _slide(decoy_search: DecoySearch, pair: RunPair, limits: Limits) -> RunPair:
    reach = 1.0
    while _climbable(decoy_search, pair, limits):
        path = _pushed(decoy_search.problem, pair.secret, pair.pull, reach)
        if path is None:
            break
        hoped = float((pair.pull * (decoy_search.problem.observe(path)[0] - pair.outputs)).sum())
        if not hoped > 1e-4 * pair.gap:
            break
        trial = decoy_search.reply(path, [pair.decoy], enough=pair.gap)
        gained = trial.gap - pair.gap if trial.settled else 0.0
        if gained > 0:
            pair = trial
        reach *= 2 if gained > 0.7 * hoped else 0.5 if gained > 0 else 0.25
    return pair


def _pushed(problem: Problem, secret: Path, pull: Array, reach: float) -> Path | None:
    found = descend(problem, secret, piece_of(problem, secret), Goal(pull, push=True), 8, reach).path
    return found if problem.trusted(found.start[:, None], found.inputs[:, :, None])[1][0] == found.steps else None


def _restretched(decoy_search: DecoySearch, pair: RunPair, steps: int) -> RunPair | None:
    pull = np.zeros((steps + 1, pair.pull.shape[1]))
    np.add.at(pull, np.linspace(0, steps, len(pair.pull)).round().astype(int), pair.pull)
    path = _pushed(decoy_search.problem, decoy_search.problem.resized(pair.secret, steps), pull, 1.0)
    trial = None if path is None else decoy_search.reply(path, [pair.decoy], enough=pair.gap)
    return trial if trial is not None and trial.settled else None
