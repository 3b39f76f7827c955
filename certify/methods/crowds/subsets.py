"""The subset construction, which decides every notion on a finite model: it ends in a shortest leak, or in crowds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from flint import fmpq

from certify.checker.crowds.argument import (
    ALWAYS,
    NEVER,
    OUTSIDE,
    WHEN_SECRET,
    ListedCrowds,
    ListedLeak,
    ListedMode,
    Listing,
)
from certify.checker.crowds.machine import Machine
from certify.checker.crowds.timing import Need, Timing
from certify.failures import NoProof
from opacity_model.model import Model
from opacity_model.notions import notion
from opacity_model.resumable import checkpoint
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

_MAX_MODES = 100_000  # Each takes about a kilobyte.


@dataclass(frozen=True, eq=False)
class _Mode:
    """A state of the run with the states of all its close decoys, and how it was first reached."""

    state: int
    decoys: frozenset[int]
    need: Need
    parent: _Mode | None = None
    move: int | None = None
    """The input that led here. None for a start or a mark."""


def marking_for(model: Model) -> str:
    asked = notion(model.opacity)
    return NEVER if asked.initial else ALWAYS if asked.strong else WHEN_SECRET


def subsets(machine: Machine, listing: Listing, delta: fmpq) -> ListedCrowds | ListedLeak:
    timing = Timing(machine.model, marking_for(machine.model))
    kept: dict[int, list[_Mode]] = defaultdict(list)
    level = list(_starts(machine, timing, delta))
    count = 0
    while level:
        following: list[_Mode] = []
        for mode in level:
            checkpoint()
            if not mode.decoys:
                return _leak(machine, listing, timing, mode)
            # Whatever fewer decoys can do for as long, these can do too.
            if any(_serves(other, mode) for other in kept[mode.state]):
                continue
            kept[mode.state] = [other for other in kept[mode.state] if not _serves(mode, other)] + [mode]
            if (count := count + 1) > _MAX_MODES:
                raise NoProof(f"there are more than {_MAX_MODES:,} sets of close decoys")
            need = timing.after_mark(mode.need.kind, mode.need.lasts)
            if need and (timing.marking == ALWAYS or machine.secret(mode.state)):
                level.append(_Mode(mode.state, machine.outside(mode.decoys), need, mode))
            following += _steps(machine, timing, mode, delta)
        level = following
    modes = (mode for here in kept.values() for mode in here)
    listed = tuple(ListedMode(m.need.kind, m.need.lasts, m.state, tuple(sorted(m.decoys))) for m in modes)
    return ListedCrowds(timing.marking, listing, tuple(machine.points), listed)


def _starts(machine: Machine, timing: Timing, delta: fmpq) -> Iterator[_Mode]:
    initial = timing.marking == NEVER
    decoys = machine.outside(machine.starts) if initial else machine.starts
    for state in machine.starts:
        if machine.secret(state) or not initial:
            yield _Mode(state, machine.near(state, decoys, delta), timing.at_start())


def _steps(machine: Machine, timing: Timing, mode: _Mode, delta: fmpq) -> Iterator[_Mode]:
    if need := timing.after_step(mode.need.kind, mode.need.lasts):
        for move, state in machine.moves(mode.state).items():
            decoys = machine.follow(mode.state, mode.decoys, move, delta)
            yield _Mode(state, machine.outside(decoys) if need.kind == OUTSIDE else decoys, need, mode, move)


def _serves(first: _Mode, second: _Mode) -> bool:
    return first.decoys <= second.decoys and second.need.met_by(first.need.kind, first.need.lasts)


def _leak(machine: Machine, listing: Listing, timing: Timing, last: _Mode) -> ListedLeak:
    chain = [last]
    while (parent := chain[-1].parent) is not None:
        chain.append(parent)
    moves: list[int] = []
    marked = 0
    for mode in reversed(chain[:-1]):
        if mode.move is None:
            marked = len(moves)
        else:
            moves.append(mode.move)
    inputs = tuple(tuple(map(fraction, machine.inputs[move])) for move in moves)
    exposed = tuple(range(marked, len(moves) + 1)) if timing.notion.strong else (marked,)
    return ListedLeak(Run(tuple(map(fraction, machine.points[chain[-1].state])), inputs), exposed, listing)
