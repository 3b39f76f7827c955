"""Secret runs that use the edge of X.

A run that ends on the edge can leave its decoys no room, though no run near it shows any gap at all. So a run is
driven to one face of X, and climbs against decoys for which that face is moved in. They give the gap a slope.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from falsify.decoys.descent import Goal, descend
from falsify.decoys.search import DecoySearch, RunPair
from falsify.plants.plant import INSIDE
from falsify.problem import FloatRun, Problem, lengths
from falsify.secrets.ascent import Limits, climb, piece_of
from falsify.secrets.seeds import marked, patterned

_FIRST_STEPS = 12
_TIGHTENINGS = (0.05, 0.005)  # How far the face is moved in, as shares of the state's range.
_SLOW = 0.02  # A drive that covers less than this share of the way left, on a run half as long again, has stalled.


def at_edges(decoy_search: DecoySearch, faces: int, limits: Limits) -> Iterator[RunPair]:
    """Pairs for up to this many faces of X, the nearest first."""
    problem, rng = decoy_search.problem, decoy_search.rng
    steps = min(_FIRST_STEPS, limits.horizon)
    population = patterned(problem, rng, problem.secrets, steps, problem.lanes(32, steps, 0.1))
    channels = problem.plant.trace(population.starts, population.inputs)[1]
    outputs, excess = channels[:, : problem.plant.outputs], channels[:, problem.plant.outputs :]
    reach = lengths(outputs, excess.max(axis=1))
    last = np.where(reach > 0, excess[reach, :, np.arange(len(reach))].T, -np.inf)
    chosen = np.argsort(-last.max(axis=1) * rng.uniform(0.5, 1, len(last)), kind="stable")[:faces].tolist()
    work = 2 * (limits.work - problem.spent) / len(chosen)  # Most faces take far less than their share.
    for face in chosen:
        lane = int(np.argmax(last[face] - 0.05 * rng.random(len(reach))))
        if reach[lane] <= 0:
            continue
        share = Limits(limits.horizon, problem.spent + work)
        path = _driven(problem, problem.resized(population.path(lane), int(reach[lane])), face, share)
        if path is not None and (pair := _squeezed(decoy_search, marked(problem, path), face, share)) is not None:
            yield pair


def _driven(problem: Problem, path: FloatRun, face: int, limits: Limits) -> FloatRun | None:
    """A run that ends on the face. It grows by stages, so that an unstable plant is kept in X all the way."""
    before, count, piece = np.inf, problem.plant.outputs, piece_of(problem, path)
    longer = path
    while problem.spent < limits.work:
        weights = np.zeros((1, longer.steps + 1, count + face + 1))
        weights[0, -1, -1] = problem.unit
        found = descend(problem, longer, piece, Goal(weights, push=True, precision=1e-2), 12)
        if found.excess > INSIDE or problem.trusted_length(found.path) < longer.steps:
            if longer.steps <= path.steps + 1:
                return None
            longer = problem.resized(path, (path.steps + longer.steps) // 2)
            continue
        path, left = found.path, found.value / problem.unit
        if left < _TIGHTENINGS[-1]:
            return path
        if before - left < _SLOW * left * (longer.steps > 2 * _FIRST_STEPS) + 1e-6 or path.steps == limits.horizon:
            break
        before, longer = left, problem.resized(path, min(path.steps + 1 + path.steps // 2, limits.horizon))
    return None


def _squeezed(decoy_search: DecoySearch, path: FloatRun, face: int, limits: Limits) -> RunPair | None:
    problem, decoy, horizon = decoy_search.problem, None, min(limits.horizon, 2 * path.steps + _FIRST_STEPS)
    for tightening in _TIGHTENINGS:
        margin = np.zeros(problem.plant.limits + problem.guards.count)
        margin[face] = tightening
        rival = decoy_search.tightened(margin)
        # Each climb gets some work, even if the drive has used it up.
        work = max(limits.work, problem.spent + 10 * problem.model_cost)
        (pair,) = deque(climb(rival, rival.reply(path, [decoy]), Limits(horizon, work)), maxlen=1)
        if not 1e-5 * problem.unit < pair.gap < np.inf:
            return None
        path, decoy = pair.secret, pair.decoy
    return decoy_search.reply(path, [decoy])
