"""Models with finitely many starts, inputs and reachable states, which the subset construction decides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar

from flint import fmpq

from certify.checker import Certificate, Rejected, exact_obligations
from certify.checker.certificate import Branch, LeakAlongRun, Mode, Move, Opacity, Routing, StageCell, hat
from certify.checker.crowds.argument import ListedCrowds, ListedLeak, Listing, Point
from certify.checker.crowds.machine import Machine
from certify.checker.exact.formulas import Atom
from certify.checker.exact.system import System
from certify.failures import NoProof
from certify.methods.crowds.listing import MAX_POINTS, NotFinite, listing, prove_listed
from certify.methods.crowds.subsets import subsets
from certify.polynomials.numeric import is_jump
from certify.proving.search import certify, prove
from certify.scheduler import within
from opacity_model.notions import INITIAL_STATE
from opacity_model.resumable import checkpoint
from opacity_model.runs import Run
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

T = TypeVar("T")
# Up to this many pairs of a state and an input, initial-state opacity gets a certificate of format 1, which --smt2
# exports whole. Each of its obligations takes a proof, so beyond this a listed certificate is much the quicker.
_FEW_MOVES = 100
_FORMAT_1_WORK = 8.0  # Nominal seconds for those proofs, after which the listed certificate must do.


@dataclass(frozen=True)
class Automaton:
    system: System
    listing: Listing
    machine: Machine

    def certificate(self, delta: Fraction) -> Certificate:
        """For either verdict. The checker has not yet seen it."""
        model, argument = self.system.model, subsets(self.machine, self.listing, rational(delta))
        with suppress(NoProof):
            if plain := self._in_format_1(argument, rational(delta)):
                return within(_FORMAT_1_WORK, lambda: certify(model, plain, delta))
        lists = {"starts": (model.state_names, self.listing.starts), "inputs": (model.input_names, self.listing.inputs)}
        proofs = {
            one.name: prove_listed(one, *lists[one.name]) if one.name in lists else prove(one)
            for one in exact_obligations(model, argument, delta)
        }
        return Certificate(delta, argument, proofs)

    def _in_format_1(self, listed: ListedLeak | ListedCrowds, delta: fmpq) -> LeakAlongRun | Opacity | None:
        system, machine, model = self.system, self.machine, self.system.model
        plain = model.opacity == INITIAL_STATE and model.horizon is None and not model.public
        if not plain or len(machine.points) * len(machine.inputs) > _FEW_MOVES:
            return None
        system.step(system.x, system.u), system.output(system.x)
        if any(map(is_jump, system.lifting.calls)):
            return None  # Each proof would have to go through the cases of every jump.
        if isinstance(listed, ListedLeak):
            return _along(machine, listed.witness, delta)
        return _simulation(system, machine, delta)


def automaton(system: System) -> Automaton | None:
    """The model's reachable states, if they are few and exact."""
    model = system.model
    try:
        machine = Machine(model, listed := listing(system))
        level, steps = machine.starts, 0
        while level and steps != model.horizon:
            known = len(machine.points)
            for state in level:
                checkpoint()
                machine.moves(state)
                if len(machine.points) > MAX_POINTS:
                    return None
            level, steps = list(range(known, len(machine.points))), steps + 1
    except (NotFinite, Rejected):
        return None
    if model.opacity == INITIAL_STATE and not any(map(machine.secret, machine.starts)):
        return None  # That is a slip in the model, which the other provers report.
    return Automaton(system, listed, machine)


def _tree(names: Sequence[str], table: Mapping[Point, T], default: T) -> Branch[T] | T:
    """A decision tree that sends each point of the table to its entry."""
    entries = list(table.values())
    if all(entry == entries[0] for entry in entries):
        return entries[0] if entries else default
    k, ends = next((k, ends) for k in range(len(names)) if len(ends := sorted({point[k] for point in table})) > 1)
    cut = ends[len(ends) // 2]
    halves = ({p: entry for p, entry in table.items() if (p[k] >= cut) == upper} for upper in (True, False))
    return Branch(Poly.var(names[k]) - cut, *(_tree(names, half, default) for half in halves))


def _at(names: Sequence[str], point: Point) -> tuple[Atom, ...]:
    return tuple(Atom(Poly.var(name) - x, "==") for name, x in zip(names, point, strict=True))


def _along(machine: Machine, witness: Run, delta: fmpq) -> LeakAlongRun:
    """One cell for each state that a close decoy can be in."""
    names, points = [hat(name) for name in machine.model.state_names], machine.points
    state, decoys = points.index(tuple(map(rational, witness.start))), sorted(machine.outside(machine.starts))
    survivors = [sorted(machine.near(state, decoys, delta))]
    for values in witness.inputs:
        move = machine.inputs.index(tuple(map(rational, values)))
        survivors.append(sorted(machine.follow(state, survivors[-1], move, delta)))
        state = machine.moves(state)[move]

    def routing(arrivals: Sequence[int], time: int) -> Routing:
        return _tree(names, {points[z]: survivors[time].index(z) for z in arrivals if z in survivors[time]}, None)

    stages = tuple(
        tuple(StageCell(_at(names, points[z]), routing(list(machine.moves(z).values()), time + 1)) for z in cells)
        for time, cells in enumerate(survivors[:-1])
    )
    return LeakAlongRun(witness, routing(decoys, 0), stages)


def _simulation(system: System, machine: Machine, delta: fmpq) -> Opacity | None:
    """One mode for each pair of states from which the decoy can answer every input for ever.

    None if no decoy can be chosen without knowing the secret run's future.
    """
    states, inputs = system.model.state_names, system.model.input_names
    points, moves, every = machine.points, machine.moves, range(len(machine.points))
    safe = {(x, z) for x in every for z in machine.near(x, every, delta)}

    def answer(x: int, z: int, u: int) -> int | None:
        return next((v for v, following in moves(z).items() if (moves(x)[u], following) in safe), None)

    while lost := {(x, z) for x, z in safe if any(answer(x, z, u) is None for u in moves(x))}:
        checkpoint()
        safe -= lost
    pairs: list[tuple[int, int]] = []

    def move(names: Sequence[str], values: Point, pair: tuple[int, int]) -> Move:
        if pair not in pairs:
            pairs.append(pair)
        return Move({name: Poly.const(x) for name, x in zip(names, values, strict=True)}, pairs.index(pair))

    starts = {}
    for x in filter(machine.secret, machine.starts):
        if (z := next((z for z in sorted(machine.outside(machine.starts)) if (x, z) in safe), None)) is None:
            return None
        starts[points[x]] = move(states, points[z], (x, z))
    modes, idle = [], Move(system.u, 0)
    for x, z in pairs:
        answers = {u: v for u in moves(x) if (v := answer(x, z, u)) is not None}
        policy = {
            machine.inputs[u]: move(inputs, machine.inputs[v], (moves(x)[u], moves(z)[v])) for u, v in answers.items()
        }
        invariant = _at([*states, *map(hat, states)], points[x] + points[z])
        modes.append(Mode(invariant, _tree(inputs, policy, idle)))
    return Opacity(_tree(states, starts, idle), tuple(modes))
