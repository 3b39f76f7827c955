"""Cutting a secret run short."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from falsify.decoys.search import DecoySearch, RunPair
from falsify.plants.plant import INSIDE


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
