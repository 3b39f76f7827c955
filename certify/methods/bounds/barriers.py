"""Opacity under any policy: an invariant of the pair, in the secret run's state and the error."""

from __future__ import annotations

from contextlib import suppress
from fractions import Fraction

import numpy as np

from certify.failures import NoProof
from certify.methods.bounds.candidates import Candidate
from certify.methods.bounds.cuts import Broken
from certify.methods.bounds.exploring import Cloud, Mask, MotionSimulator
from certify.methods.bounds.invariants import Invariant, Unsafe, beyond, kept_box, padded, widened
from certify.methods.bounds.levels import with_best_level, with_least_level
from certify.methods.bounds.proofs import PieceProver, Proved
from certify.polynomials.numeric import Array
from certify.strategies.pairs import depth
from opacity_model.conditions import conjuncts
from opacity_model.floating.evaluation import Evaluator

# How far the box may reach beyond the simulated pairs, as a share of their width: with a barrier to shape the
# invariant, and without one.
_PAD, _APART_PAD = 0.8, 0.4
_REACH_SLACKS = (0.08, 0.25)  # The same for the secret run's own reach set. A tight one asks least of the barrier.
_SPARE = 0.1  # Of the way from delta down to the simulated gap counts as unsafe, which leaves the boxes some room.
_ROOM, _PAST = 2e-4, 0.02  # Inside and outside the edge of X, as shares of how far the secret runs range.
_PACES = (1, 0.2, 0.03, 3)  # No one multiplier suits every plant: a slow one is freer far away, and a quick one nearby.
_REFITS = 6


def prove_barrier(piece: PieceProver, candidate: Candidate, degree: int, delta: Fraction) -> Proved:
    """A degree of 0 asks for no level in both runs together, and so for bounds on each by itself."""
    plan, simulator, cloud = candidate.plan, candidate.simulator, candidate.cloud
    states, every = list(range(len(piece.plant.states))), list(range(len(simulator.names)))

    unsafe = _unsafe(simulator, cloud, float(delta) - _SPARE * (float(delta) - candidate.gap))
    first, choices = padded(simulator, cloud, 0), [(degree, pace) for pace in _PACES]
    words = f"a barrier of degree {degree} on the pair" if degree else "a reach set for each run"
    below: Invariant | None = None
    for refits_left in reversed(range(_REFITS)):
        if below is None and degree:
            below = _with_reach(widened(first, every, _PAD)[0], states)
        elif below is None:
            below = with_least_level(_apart(first, unsafe), every[len(states) :], None)
        if degree:
            invariant = with_best_level(below, every, choices, unsafe)
            choices = [(degree, pace) for pace in dict.fromkeys([invariant.pace, *_PACES])]
        else:
            invariant = with_least_level(below, states, unsafe)
        try:
            return piece.prove(plan.start, plan.feedback, None, invariant, delta, words)
        except Broken as broken:
            if not refits_left:
                raise
            # Where only the last level is at fault, what lies below it stands.
            if broken.claim != f"level {len(below.levels.coefficients)} is kept":
                below = None
    raise NoProof("no barrier was found")


def _unsafe(simulator: MotionSimulator, cloud: Cloud, delta: float) -> Unsafe:
    """A gap near delta, or a step that takes the decoy near the edge of X or out of U."""
    plant, motion, rng = simulator.plant, simulator.motion, np.random.default_rng(0)
    parts = conjuncts(plant.model.state_set)
    edges = [name for name in motion.of_model if not plant.keeps(parts[int(name.rpartition(" ")[2])])]
    roots = [depth(condition[name]) for condition in (motion.stepping, motion.of_model) for name in edges]
    depths = Evaluator(roots, simulator.names + plant.inputs)
    seen = depths(np.vstack([cloud.points, plant.sampler.points(rng, cloud.points.shape[1])]))
    units = np.ptp(seen[len(edges) :], axis=1, keepdims=True)
    others = [condition for name, condition in motion.stepping.items() if name not in motion.of_model]

    def unsafe(points: Array, inputs: Array) -> Mask:
        decoy, secret = np.split(depths(np.vstack([points, inputs])), 2)
        # Few samples land just on the edge, so a secret run that passes it by a little stands in for those.
        near = (decoy - np.minimum(secret, 0) < _ROOM * units).any(axis=0) & (secret > -_PAST * units).all(axis=0)
        return near | ~simulator.holds(others, points, inputs) | ~(simulator.gap(points)[0] <= delta)

    return unsafe


def _apart(first: Invariant, unsafe: Unsafe) -> Invariant:
    """A box that is kept and safe, if there is one, and else one that keeps close to the runs."""
    rng, every = np.random.default_rng(0), range(len(first.box))
    with suppress(NoProof):
        box = kept_box(first, every)
        if not unsafe(*box.samples(rng, 2000)).any():
            return box
    return widened(first, every, _APART_PAD)[0]


def _with_reach(box: Invariant, states: list[int]) -> Invariant:
    """Cut down to where the secret runs go, if a level for that is found."""
    for slack in _REACH_SLACKS if len(states) > 1 else ():
        with suppress(NoProof):
            return with_least_level(box, states, beyond(box, states, slack))
    return box
