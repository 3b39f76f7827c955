"""The close decoys along a witness, step by step: what is known when they arrive, and the cells that hold them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

from flint import fmpq

from certify.checker.certificate import Branch, LeakAlongRun, Routing, StageCell, leaves
from certify.checker.crowds.argument import MarkedLeak
from certify.checker.exact.bernstein import supremum
from certify.checker.exact.formulas import FALSE, TRUE, AllOf, Atom, Formula, direction
from certify.checker.exact.system import at, pair
from certify.checker.exact.witness import Witness
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import conjuncts
from certify.proving.boxes import highest, upper_bound
from certify.proving.knowledge import Knowledge, is_bound
from certify.proving.search import holds
from certify.sets.pieces import Piece, graft, pieces, unkinked
from certify.sets.propagation import Bounds, short_of_jumps, shorten, upper_bounds
from opacity_model.conditions import And, complement
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly

_FEW_PIECES = 8
Side = tuple[tuple[Atom, ...], Piece]
"""A piece of the states that are not secret, after the tests that set it apart from the others. Both are in x'."""


@dataclass(eq=False)
class Node:
    """A cell under construction: the close decoys that come from `parent` and pass the `tests` as they arrive."""

    time: int
    parent: Node | None
    tests: tuple[Formula, ...] = ()
    bounds: dict[Poly, fmpq] = field(default_factory=dict)
    strict: tuple[Atom, ...] = ()
    """That it stops short of a jump at which a bound ends."""
    following: Branch[Node | None] | Node | None = None
    empty: bool = False
    sides: list[Side] = field(default_factory=list)
    """At an exposed step, the sides of the secret set on which a decoy may arrive."""

    @property
    def invariant(self) -> tuple[Atom, ...]:
        return (*(Atom(-form + bound) for form, bound in self.bounds.items()), *self.strict)

    def lineage(self) -> list[Node]:
        nodes = [self]
        while (parent := nodes[-1].parent) is not None:
            nodes.append(parent)
        return nodes[::-1]


class Stages:
    """At the `exposed` steps only decoys that are not secret go on. With none, decoys start outside the secret set."""

    def __init__(self, system: PolynomialModel, witness: Run, delta: fmpq, exposed: Sequence[int] = ()) -> None:
        self.system, self.witness, self.delta = system, witness, delta
        self.exposed, model = frozenset(exposed), system.model
        self.starts = And((model.state_set, model.initial)) if exposed else model.decoy_starts
        self.horizon = len(witness.inputs)
        self._watched = Witness(system, witness, delta, self.starts if exposed else None)
        # With few states a box is all there is to a cell, so it is worth bisecting for. With more it is not.
        self._depth = 6 if len(system.states) <= 2 else 0
        x_hat = system.x_hat
        self._following = system.step(x_hat, system.u_hat)
        self._now, self._later = system.output(x_hat), system.output(self._following)
        self._stepping = Knowledge(
            system.lifting, system.in_x(x_hat), system.in_u(system.u_hat), system.in_x(self._following)
        )
        self._in_x = Knowledge(system.lifting, system.in_x(x_hat))

    @cached_property
    def _input_pieces(self) -> list[Piece]:
        if not self._stepping.choices:
            return [()]
        found = pieces(self.system.lifting, self.system.in_u(self.system.u_hat))
        return found if 0 < len(found) <= _FEW_PIECES else [()]

    @cached_property
    def _sides(self) -> list[Side]:
        system = self.system
        outside = system.holds(complement(system.model.secret), system.x_hat)
        tree = unkinked(system.lifting, outside)
        found = [(path, piece) for path, piece in leaves(tree) if piece is not None]
        return found if len(found) <= _FEW_PIECES else [((), (outside,))]

    def _on_side(self, side: Side, time: int) -> Formula:
        """That a decoy arrives on this side. Where a piece is not polynomial, the secret set's own formula serves."""
        path, piece = side
        lifting, arrival = self.system.lifting, self.arrival(time)
        plain = [part for part in piece if isinstance(part, Atom) and part.poly.variables.isdisjoint(lifting.calls)]
        state = self._following if time else self.system.x_hat
        rest = TRUE if len(plain) == len(piece) else self.system.holds(complement(self.system.model.secret), state)
        return AllOf((at([*path, *plain], arrival), rest))

    def arrival(self, time: int) -> Mapping[str, Poly]:
        """The state that arrives at a step, in the variables of the step before."""
        return pair({}, self._following if time else self.system.x_hat)

    def close(self, time: int, arriving: bool) -> Formula:
        if arriving and time:
            return self._watched.close(time, self._following, self._later)
        return self._watched.close(time, self.system.x_hat, self._now)

    @contextmanager
    def arriving(self, node: Node) -> Iterator[Knowledge]:
        """The premises of the obligation that fills a cell."""
        side = self._on_side(node.sides[0], node.time) if len(node.sides) == 1 else TRUE
        if node.parent is None:
            yield Knowledge(self.system.lifting, *node.tests, self.close(0, True), side)
            return
        tests = at([test for test in node.tests if isinstance(test, Atom)], self.arrival(node.time))
        closeness = self.close(node.time - 1, False), self.close(node.time, True)
        public = self._watched.same_inputs(node.time - 1, self.system.u_hat)
        with self._stepping.assuming(*closeness, public, *node.parent.invariant, tests, side):
            yield self._stepping

    def fill(self, node: Node, forms: Sequence[Poly], strength: int) -> None:
        """Bound some forms on a cell, or find that it is empty. The last step can only be found empty."""
        last = node.time == self.horizon
        cases = self._cases(node)
        with self.arriving(node) as know:
            if node.time == 0 or last or not cases:
                node.empty = all(self._impossible(know, case, last) for case in cases)
            if node.empty or last:
                return
            images = [form.substitute(self.arrival(node.time)) for form in forms]
            results = []
            for piece, case in product(self._input_pieces if node.time else [()], cases):
                with know.assuming(*piece, case):
                    if not self._too_far(know, node.time):
                        results.append(upper_bounds(know, images, strength if node.time else 2, self._depth))
        possible = [result for result in results if result is not None]
        node.empty = not possible or self._record(node, forms, [highest(*col) for col in zip(*possible, strict=True)])
        if not node.empty and (tests := self.system.jump_tests(self.system.x_hat)):
            node.strict = ()
            with self._in_x.assuming(*node.invariant), self.arriving(node) as know:
                arrival = self.arrival(node.time)
                node.strict = short_of_jumps(tests, self._in_x, lambda a: holds(know, at([a], arrival)))

    def _cases(self, node: Node) -> list[Formula]:
        """Find the cell's `sides`. Returns what a decoy that arrives may satisfy, beyond what `arriving` knows."""
        if node.time not in self.exposed:
            return [TRUE]
        node.sides = []
        with self.arriving(node) as know:
            sides = self._sides
            if len(sides) > 1:
                sides = [side for side in sides if not self._impossible(know, self._on_side(side, node.time), False)]
        node.sides = sides
        return [TRUE] if len(sides) == 1 else [self._on_side(side, node.time) for side in sides]

    def _impossible(self, know: Knowledge, case: Formula, hard: bool) -> bool:
        with know.assuming(case):
            return holds(know, FALSE, squares=hard, cuts=20 if hard else 0)

    def _too_far(self, know: Knowledge, time: int) -> bool:
        atoms = [atom for atom in conjuncts(self.close(time, True)) if isinstance(atom, Atom)]
        bounds = (upper_bound(know, atom.poly, self._depth) for atom in atoms)
        return any(bound is not None and bound < 0 for bound in bounds)

    def _record(self, node: Node, forms: Sequence[Poly], bounds: Bounds) -> bool:
        """Keep the bounds that say more than X and closeness do. Returns whether one of them rules X out."""
        known = self._in_x
        stated = [test for test in node.tests if isinstance(test, Atom) and (node.time or not is_bound(test))]
        if len(node.sides) == 1:
            stated += [part for part in node.sides[0][1] if isinstance(part, Atom)]
        with known.assuming(self.close(node.time, False)):
            for form, bound in zip(forms, map(shorten, bounds), strict=True):
                for test in stated:
                    key, scale = direction(form)
                    if key == test.limits[0] and (end := test.limits[2 if scale > 0 else 1]) is not None:
                        bound = end * scale if bound is None else min(bound, end * scale)
                cap, floor = supremum(form.terms, known.box), supremum((-form).terms, known.box)
                if bound is not None and floor is not None and bound < -floor and len(form.terms) == 1:
                    return True
                if bound is not None and (cap is None or bound < cap) and bound < node.bounds.get(form, bound + 1):
                    node.bounds[form] = bound
        return False

    def box(self, node: Node) -> Knowledge:
        """What is known of the decoys in a cell."""
        system = self.system
        return Knowledge(system.lifting, system.in_x(system.x_hat), self.close(node.time, False), *node.invariant)

    def argument(self, start: Branch[Node | None] | Node | None) -> LeakAlongRun | MarkedLeak:
        """Number the cells, and cut the witness after the last of them."""
        stages: list[tuple[StageCell, ...]] = []
        level: list[Node] = []

        def number(node: Node | None) -> Routing:
            if node is None or node.empty:
                return None
            level.append(node)
            return len(level) - 1

        routing = graft(start, number)
        while level:
            nodes = level.copy()
            level.clear()
            stages.append(tuple(StageCell(node.invariant, graft(node.following, number)) for node in nodes))
        witness = Run(self.witness.start, self.witness.inputs[: len(stages)])
        if not self.exposed:
            return LeakAlongRun(witness, routing, tuple(stages))
        exposed = tuple(step for step in sorted(self.exposed) if step <= len(stages))
        return MarkedLeak(witness, exposed, routing, tuple(stages))
