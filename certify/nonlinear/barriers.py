"""Opacity under any policy: an invariant of the pair, in the secret run's state and the error."""

from __future__ import annotations

from contextlib import suppress
from fractions import Fraction

from certify.budget import Budget, NoProof
from certify.nonlinear.candidates import Candidate, Candidates
from certify.nonlinear.cuts import Broken
from certify.nonlinear.exploring import Mask, clock_for
from certify.nonlinear.invariants import Invariant, beyond, padded, widened
from certify.nonlinear.levels import with_least_level, with_level
from certify.nonlinear.proofs import Piece, Proved
from certify.numeric import Array

_PAD = 0.4  # Of the box, around the simulated pairs, as a share of their width.
_REACH_SLACK = 0.25  # How far the secret run's own reach set may stray from them.
_NEARLY = 0.995  # Of delta. Gaps above this count as unsafe, which leaves the boxes some room.
_REFITS = 4


def prove_barrier(
    piece: Piece,
    candidates: Candidates,
    candidate: Candidate,
    degree: int,
    timed: bool,
    delta: Fraction,
    budget: Budget,
) -> Proved:
    """A degree of 0 asks for no level in both runs together, and so for bounds on each by itself."""
    plan, simulator, cloud = candidate.plan, candidate.simulator, candidate.cloud
    clock = clock_for(cloud.rate) if timed else None
    if timed:
        simulator, cloud = candidates.simulate(plan.start, plan.feedback, clock, budget)
    states, every = list(range(len(piece.plant.states))), list(range(len(simulator.names)))

    def unsafe(points: Array, inputs: Array) -> Mask:
        breaks = ~simulator.holds(simulator.motion.stepping.values(), points, inputs)
        return ~(simulator.gap(points)[0] <= _NEARLY * float(delta)) | (breaks & simulator.step(points, inputs)[1])

    first = padded(simulator, cloud, 0)
    for attempt in range(_REFITS):
        box = widened(first, every, _PAD, budget)[0]
        if degree:
            invariant = with_level(_with_reach(box, states, budget), every, degree, unsafe, budget)
        else:
            invariant = with_least_level(
                with_least_level(box, every[len(states) :], None, budget), states, unsafe, budget
            )
        words = f"a barrier of degree {degree} on the pair" if degree else "a reach set for each run"
        try:
            return piece.prove(plan.start, plan.feedback, clock, invariant, delta, words, budget)
        except Broken:
            if attempt == _REFITS - 1:
                raise
    raise NoProof("no barrier was found")


def _with_reach(box: Invariant, states: list[int], budget: Budget) -> Invariant:
    """Cut down to where the secret runs go, if a level for that is found."""
    if len(states) > 1:
        with suppress(NoProof):
            return with_least_level(box, states, beyond(box, states, _REACH_SLACK), budget)
    return box
