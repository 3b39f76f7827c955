"""The rules for finite models. That the listing is complete is proved, and everything else is evaluated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

from certify.checker.crowds.argument import ALWAYS, NEVER, OUTSIDE, ListedCrowds, ListedLeak, Listing, Point
from certify.checker.crowds.machine import Machine
from certify.checker.crowds.timing import Need, Timing, check_exposed
from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Formula, Rejected, join
from certify.checker.exact.obligations import Obligation, item
from certify.checker.exact.system import System, Values
from opacity_model.model import Model
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.metering import scratch, spend


def listing_obligations(system: System, listing: Listing) -> Iterator[Obligation]:
    """x in X and X0  =>  x is listed;   u in U  =>  u is listed."""
    starts = (system.in_x(system.x), system.holds(system.model.initial, system.x))
    yield Obligation("starts", starts, _one_of(system.x, listing.starts), system.lifting)
    yield Obligation("inputs", (system.in_u(system.u),), _one_of(system.u, listing.inputs), system.lifting)


def _one_of(variables: Values, points: tuple[Point, ...]) -> Formula:
    if any(len(point) != len(variables) for point in points):
        raise Rejected("a point has the wrong number of states or inputs")
    equations = ([Atom(v - x, "==") for v, x in zip(variables.values(), point, strict=True)] for point in points)
    return join(AnyOf, (join(AllOf, atoms) for atoms in equations))


def check_crowds(model: Model, argument: ListedCrowds, delta: Fraction) -> None:
    """Each start, step and mark leads to a mode whose decoys are among the close ones that can be there."""
    machine, timing, reach = Machine(model, argument.listing), Timing(model, argument.marking), rational(delta)
    numbers = [machine.number(point) for point in argument.states]
    if None in numbers:
        raise Rejected("one of its states is not in X")
    states = [number for number in numbers if number is not None]
    modes: dict[int, list[tuple[str, int | None, frozenset[int]]]] = defaultdict(list)
    for mode in argument.modes:
        decoys = frozenset(item(states, k) for k in mode.decoys)
        if not decoys or (mode.kind == OUTSIDE and machine.outside(decoys) != decoys):
            raise Rejected("a mode has no decoy, or is outside and has a secret one")
        modes[item(states, mode.state)].append((mode.kind, mode.lasts, decoys))

    def enter(what: str, state: int, possible: frozenset[int], need: Need) -> None:
        spend(1 + len(modes[state]) // 8)
        if not any(decoys <= possible and need.met_by(kind, lasts) for kind, lasts, decoys in modes[state]):
            raise Rejected(f"a {what} leads to no mode that the model's notion and horizon allow")

    starts = machine.outside(machine.starts) if argument.marking == NEVER else machine.starts
    for state in machine.starts:
        if argument.marking != NEVER or machine.secret(state):
            enter("start", state, machine.near(state, starts, reach), timing.at_start())
    for state, here in list(modes.items()):
        for kind, lasts, decoys in here:
            with scratch():
                if need := timing.after_step(kind, lasts):
                    for move, following in machine.moves(state).items():
                        enter("step", following, machine.follow(state, decoys, move, reach), need)
                if (need := timing.after_mark(kind, lasts)) and (argument.marking == ALWAYS or machine.secret(state)):
                    enter("mark", state, machine.outside(decoys), need)


def check_leak(model: Model, argument: ListedLeak, delta: Fraction) -> None:
    """The witness is a run, and at its end no decoy is left."""
    machine, witness, reach = Machine(model, argument.listing), argument.witness, rational(delta)
    check_exposed(model, argument.exposed, len(witness.inputs))
    state, exposed = machine.number(tuple(map(rational, witness.start))), set(argument.exposed)
    if state is None or state not in machine.starts:
        raise Rejected("the witness is not a run: its start is not an initial state")
    decoys = machine.near(state, machine.starts, reach)
    moves = {u: k for k, u in enumerate(machine.inputs)}
    for step, values in enumerate(witness.inputs):
        if (move := moves.get(tuple(map(rational, values)))) is None or move not in machine.moves(state):
            raise Rejected(f"the witness is not a run: it leaves U or X at step {step + 1}")
        with scratch():
            decoys = machine.follow(state, machine.outside(decoys) if step in exposed else decoys, move, reach)
        state = machine.moves(state)[move]
    if machine.outside(decoys) if len(witness.inputs) in exposed else decoys:
        raise Rejected("a decoy follows the witness to its end")
