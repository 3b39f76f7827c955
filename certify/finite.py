"""Models with finitely many starts, inputs and reachable states, where both arguments can be written out in full."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from typing import TypeVar

from flint import fmpq

from certify.budget import Budget, NoProof
from certify.checker.certificate import Branch, Cell, LeakAlongRun, Mode, Move, Opacity, Routing, hat
from certify.checker.formulas import Atom, Formula
from certify.pieces import pieces
from certify.polynomial_model import PolynomialModel
from certify.proving.knowledge import Knowledge
from opacity_model.conditions import Condition
from opacity_model.expressions import Expr
from opacity_model.runs import Run
from opacity_model.trusted.intervals import Interval, Undefined, evaluate, fraction, holds, rational
from opacity_model.trusted.polynomials import Poly

T = TypeVar("T")
Point = tuple[fmpq, ...]
Knowing = tuple[Point, frozenset[Point]]
"""A state of a secret run, and the states of the decoys that are still close."""
_MAX_STATES, _MAX_SUBSETS = 200, 20_000


class _NotFinite(Exception):
    pass


@dataclass(frozen=True)
class Automaton:
    system: PolynomialModel
    secrets: list[Point]
    decoys: list[Point]
    moves: dict[Point, dict[Point, Point]]
    """For each reachable state, the next state under each input that keeps it in X."""
    outputs: dict[Point, Point]

    def close(self, a: Point, b: Point, delta: fmpq) -> bool:
        return bool(sum((y - z) ** 2 for y, z in zip(self.outputs[a], self.outputs[b], strict=True)) <= delta**2)

    def argument(self, delta: Fraction, budget: Budget) -> LeakAlongRun | Opacity:
        return _leak(self, rational(delta), budget) or _opacity(self, rational(delta), budget)


def automaton(system: PolynomialModel, budget: Budget) -> Automaton | None:
    """The model's reachable states, if they are few and exact."""
    model, states = system.model, system.states
    try:
        secrets, decoys = (
            _points(system, system.holds(starts, system.x), starts, states, budget)
            for starts in (model.secret_starts, model.decoy_starts)
        )
        inputs = _points(system, system.in_u(system.u), model.input_set, system.inputs, budget)
        moves: dict[Point, dict[Point, Point]] = {}
        queue = [*secrets, *decoys]
        for state in queue:
            budget.check()
            steps = {u: _exactly(model.dynamics, states + system.inputs, state + u) for u in inputs}
            moves[state] = {u: x for u, x in steps.items() if holds(model.state_set, _values(states, x))}
            queue += [x for x in dict.fromkeys(moves[state].values()) if x not in queue]
            if len(queue) > _MAX_STATES:
                raise _NotFinite
        outputs = {state: _exactly(list(model.outputs.values()), states, state) for state in moves}
    except (_NotFinite, Undefined):
        return None
    return Automaton(system, secrets, decoys, moves, outputs) if secrets else None


def _values(names: Sequence[str], point: Point) -> dict[str, Interval]:
    return {name: Interval(x, x) for name, x in zip(names, point, strict=True)}


def _exactly(expressions: Sequence[Expr], names: Sequence[str], point: Point) -> Point:
    values = evaluate(expressions, _values(names, point))
    if any(value.low != value.high for value in values):
        raise _NotFinite
    return tuple(value.low for value in values)


def _points(
    system: PolynomialModel, formula: Formula, condition: Condition, names: Sequence[str], budget: Budget
) -> list[Point]:
    points = []
    for piece in pieces(system.lifting, formula, budget):
        know = Knowledge(system.lifting, *piece)
        spans = [know.box(name) for name in names]
        points.append(point := tuple(low for low, high in spans if low is not None and low == high))
        if len(point) < len(names):
            raise _NotFinite
    return [point for point in points if holds(condition, _values(names, point))]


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


def _leak(machine: Automaton, delta: fmpq, budget: Budget) -> LeakAlongRun | None:
    """The subset construction, shortest run first."""
    paths: dict[Knowing, tuple[Knowing, Point] | None] = {
        (x, frozenset(z for z in machine.decoys if machine.close(x, z, delta))): None for x in machine.secrets
    }
    queue = list(paths)
    for node in queue:
        budget.check()
        if not node[1]:
            chain = [node]
            inputs: list[tuple[Fraction, ...]] = []
            while step := paths[chain[0]]:
                chain.insert(0, step[0])
                inputs.insert(0, tuple(map(fraction, step[1])))
            return _along(machine, Run(tuple(map(fraction, chain[0][0])), tuple(inputs)), [sorted(n[1]) for n in chain])
        reached = {z for state in node[1] for z in machine.moves[state].values()}
        for u, x in machine.moves[node[0]].items():
            following = (x, frozenset(z for z in reached if machine.close(x, z, delta)))
            if following not in paths and len(paths) < _MAX_SUBSETS:
                paths[following] = (node, u)
                queue.append(following)
    return None


def _along(machine: Automaton, witness: Run, survivors: list[list[Point]]) -> LeakAlongRun:
    names = [hat(name) for name in machine.system.states]

    def routing(arrivals: Sequence[Point], time: int) -> Routing:
        return _tree(names, {z: survivors[time].index(z) for z in arrivals if z in survivors[time]}, None)

    stages = tuple(
        tuple(Cell(_at(names, z), routing(list(machine.moves[z].values()), time + 1)) for z in cells)
        for time, cells in enumerate(survivors[:-1])
    )
    return LeakAlongRun(witness, routing(machine.decoys, 0), stages)


def _opacity(machine: Automaton, delta: fmpq, budget: Budget) -> Opacity:
    """One mode for each pair of states from which the decoy can answer every input for ever."""
    system, moves = machine.system, machine.moves
    safe = {(x, z) for x, z in product(moves, moves) if machine.close(x, z, delta)}

    def answer(x: Point, z: Point, u: Point) -> Point | None:
        return next((v for v, following in moves[z].items() if (moves[x][u], following) in safe), None)

    while lost := {(x, z) for x, z in safe if any(answer(x, z, u) is None for u in moves[x])}:
        budget.check()
        safe -= lost
    pairs: list[tuple[Point, Point]] = []

    def move(names: Sequence[str], values: Point, pair: tuple[Point, Point]) -> Move:
        if pair not in pairs:
            pairs.append(pair)
        return Move({name: Poly.const(x) for name, x in zip(names, values, strict=True)}, pairs.index(pair))

    starts = {}
    for x in machine.secrets:
        if (z := next((z for z in machine.decoys if (x, z) in safe), None)) is None:
            raise NoProof("no decoy can be chosen without knowing the secret run's future")
        starts[x] = move(system.states, z, (x, z))
    modes, idle = [], Move(system.u, 0)
    for x, z in pairs:
        answers = {u: v for u in moves[x] if (v := answer(x, z, u)) is not None}
        policy = {u: move(system.inputs, v, (moves[x][u], moves[z][v])) for u, v in answers.items()}
        invariant = _at([*system.states, *map(hat, system.states)], x + z)
        modes.append(Mode(invariant, _tree(system.inputs, policy, idle)))
    return Opacity(_tree(system.states, starts, idle), tuple(modes))
