"""How far the secret runs can move each of some rows at each step, from their starts and inputs alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from certify.checker.exact.formulas import Rejected
from certify.checker.matrices.argument import Reach, Track
from certify.checker.matrices.balls import Array, Ball, joined, rationals, up
from certify.checker.matrices.plant import LinearPlant, Mask, Matrix, spread_by
from certify.checker.matrices.recursion import MAX_READINGS, MAX_STEPS, Recursion, recursion_on

Steps = NDArray[np.intp]
MAX_TRACKS = 4


@dataclass(frozen=True)
class Secret:
    """The last step stands for all later ones. Where nothing is known, a swing or a radius is infinite."""

    swings: Array
    """[step, row, input]: how far that input can have moved the row."""
    free: Ball
    """[step, row, feature]: the row under the central input. The radii also cover the spread of the start."""

    def at(self, times: Steps) -> Secret:
        times = np.minimum(times, len(self.swings) - 1)
        return Secret(self.swings[times], self.free[times])


def secret_runs(plant: LinearPlant, rows: Matrix, reach: Reach, width: int) -> Secret:
    """Each row is bounded by the first track that has all of its states."""
    steps, count = [track.steps for track in reach.tracks], rows.pattern.shape[1]
    if len(steps) > MAX_TRACKS or not all(
        0 <= t <= min(MAX_STEPS, MAX_READINGS / (count * (width + len(plant.radius)) + 1)) for t in steps
    ):
        raise Rejected("its reach has too many tracks or steps")
    times, left = np.arange(max(steps, default=0) + 1), np.ones(count, dtype=bool)
    swings = np.full((len(times), count, len(plant.radius)), np.inf)
    free = Ball(np.zeros((len(times), count, width)), np.full((len(times), count, width), np.inf))
    for track in reach.tracks:
        states = spread_by(plant.a.pattern.T, np.isin(np.arange(len(plant.still)), track.states))
        chosen, early = left & ~rows.columns_from(~states), np.minimum(times, track.steps)
        recursion = recursion_on(plant, states, None, rows.values[:, chosen], track.metric)
        swings[:, chosen] = _swings(plant, states, recursion, track)[early]
        if reach.start is not None:
            start = rationals(reach.start, (width, len(states)), "reach")
            response = _free(plant, states, recursion, track, start, reach)[early]
            free.mid[:, chosen], free.rad[:, chosen] = response.mid, response.rad
        left &= ~chosen
    return Secret(swings, free)


def _swings(plant: LinearPlant, states: Mask, recursion: Recursion, track: Track) -> Array:
    """The sum of the sizes of the response to a pulse, over the steps so far.

    No input enters a state that is still, so a pulse has no forcing, and its last bound goes on changing at the rate.
    """
    horizon = plant.model.horizon
    *early, last = recursion.follow(plant.b.values[:, states], None, track.steps, horizon)
    _, total = recursion.norm.powers(None if horizon is None else max(horizon - track.steps, 0))
    sizes = [part.enclosed(recursion.gains).size for part in early]
    later = up(total * last.enclosed(recursion.gains).size)
    sums = up(np.cumsum(np.concatenate([np.zeros(later.shape), *sizes]), axis=0), track.steps)
    sums[-1] = up(sums[-1] + later[0], 2)
    return up(sums.swapaxes(1, 2) * plant.radius)


def _free(plant: LinearPlant, states: Mask, recursion: Recursion, track: Track, start: Ball, reach: Reach) -> Ball:
    """The spread of each state is one more start, whose response is then counted in the radius."""
    width, spread = len(start.mid), rationals([reach.spread], (1, len(states)), "spread").size[0]
    start = joined([start, Ball.exact(np.diag(spread)[np.array([x != 0 for x in reach.spread]) & states])])
    pull = (Ball.exact(np.eye(len(start.mid), 1)) @ plant.pull.values)[None][..., states]
    forcing, parts = pull if plant.pull.pattern[:, states].any() else None, []
    for part in recursion.follow(start[:, states], forcing, track.steps, plant.model.horizon):
        readings = part.enclosed(recursion.gains).T
        extra = np.zeros((*readings.mid.shape[:-1], width))
        extra[..., 0] = up(readings[..., width:].size.sum(axis=-1), len(start.mid))
        parts.append(readings[..., :width].widened(extra))
    return joined(parts)
