"""The outer search, locally: changing a secret run so that its gap widens.

The prices of the decoy's linear program are the slope of the gap in the secret's outputs. Pushing the outputs
along that slope cannot narrow the gap of a linear model, and mostly widens that of any other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from falsify.decoys import Duel, Opponent
from falsify.descent import NEGLIGIBLE, Goal, descend
from falsify.problem import Path, Problem
from falsify.regions import Piece
from falsify.tape import Array


def piece_of(problem: Problem, secret: Path) -> Piece:
    return problem.secrets.pieces[problem.secrets.project(secret.start[:, None])[1][0]]


@dataclass(frozen=True)
class Limits:
    """A climb ends at a run of `horizon` steps, a gap of `enough`, or when the work spent reaches `work`."""

    horizon: int
    enough: float
    work: float


def climb(opponent: Opponent, duel: Duel, limits: Limits) -> Duel:
    """A duel whose gap is at least about as wide."""
    ended = duel.secret.steps < limits.horizon
    duel = _slide(opponent, opponent.trimmed(duel) if duel.gap < limits.enough else duel, limits)
    # Where X ends the run, the best length is a trade between going far and going on.
    if (
        ended
        or duel.decisive == duel.secret.steps < limits.horizon
        or opponent.problem.observe(duel.secret)[1][-1] > -1e-6
    ):
        for direction in (-1, 1):
            stride, before = 1, duel
            while stride and _climbable(opponent, duel, limits):
                steps = duel.secret.steps + direction * stride
                trial = _restretched(opponent, duel, steps) if 0 < steps <= limits.horizon else None
                if trial is not None and trial.gap > duel.gap * (1 + 1e-5):
                    duel, stride = trial, 2 * stride
                else:
                    stride //= 2 if stride < 4 else 4
            if duel is not before:
                return _slide(opponent, duel, limits)
    return duel


def _climbable(opponent: Opponent, duel: Duel, limits: Limits) -> bool:
    problem = opponent.problem
    return 10 * NEGLIGIBLE * problem.unit < duel.gap < limits.enough and problem.spent < limits.work


def _slide(opponent: Opponent, duel: Duel, limits: Limits) -> Duel:
    reach = 1.0
    while _climbable(opponent, duel, limits):
        path = _pushed(opponent.problem, duel.secret, duel.pull, reach)
        if path is None:
            break
        hoped = float((duel.pull * (opponent.problem.observe(path)[0] - duel.outputs)).sum())
        if not hoped > 1e-4 * duel.gap:
            break
        trial = opponent.reply(path, [duel.decoy], enough=duel.gap)
        gained = trial.gap - duel.gap if trial.settled else 0.0
        if gained > 0:
            duel = trial
        reach *= 2 if gained > 0.7 * hoped else 0.5 if gained > 0 else 0.25
    return duel


def _pushed(problem: Problem, secret: Path, pull: Array, reach: float) -> Path | None:
    found = descend(problem, secret, piece_of(problem, secret), Goal(pull, push=True), 8, reach).path
    return found if problem.trusted(found.start[:, None], found.inputs[:, :, None])[1][0] == found.steps else None


def _restretched(opponent: Opponent, duel: Duel, steps: int) -> Duel | None:
    pull = np.zeros((steps + 1, duel.pull.shape[1]))
    np.add.at(pull, np.linspace(0, steps, len(duel.pull)).round().astype(int), duel.pull)
    path = _pushed(opponent.problem, opponent.problem.resized(duel.secret, steps), pull, 1.0)
    trial = None if path is None else opponent.reply(path, [duel.decoy], enough=duel.gap)
    return trial if trial is not None and trial.settled else None
