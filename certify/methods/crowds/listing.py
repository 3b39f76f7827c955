"""Lists the starts and the inputs of a model that has finitely many, and proves that none is missing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from certify.checker.certificate import Cases, Proof
from certify.checker.crowds.argument import Listing, Point
from certify.checker.exact.formulas import TRUE, AllOf, Formula, negation
from certify.checker.exact.obligations import Obligation
from certify.checker.exact.system import System
from certify.polynomials.numeric import conjuncts
from certify.proving.knowledge import Knowledge
from certify.proving.search import Prover, holds
from opacity_model.resumable import checkpoint

MAX_POINTS = 400
"""Of starts, of inputs and of reachable states. The subset construction on more is seldom done in time."""


class NotFinite(Exception):
    pass


def listing(system: System) -> Listing:
    """Raises `NotFinite`."""

    def points(names: Sequence[str], *formulas: Formula) -> tuple[Point, ...]:
        found: dict[Point, None] = {}
        for point in _points(Knowledge(system.lifting, *formulas), names, frozenset()):
            found[point] = None
            if len(found) > MAX_POINTS:
                raise NotFinite
        return tuple(found)

    model = system.model
    inputs = points(model.input_names, system.in_u(system.u))
    return Listing(points(model.state_names, system.in_x(system.x), system.holds(model.initial, system.x)), inputs)


def _points(know: Knowledge, names: Sequence[str], opened: frozenset[int]) -> Iterator[Point]:
    """Open one union after another, until each case is a point or is empty."""
    checkpoint()
    if know.conflict():
        return
    if (point := _pinned(know, names)) is not None:
        yield point
    elif choices := [index for index in know.choices if index not in opened]:
        for part in know.choice(choices[-1]).parts:
            with know.assuming(part):
                yield from _points(know, names, opened | {choices[-1]})
    elif not holds(know, negation(TRUE), cuts=0):
        raise NotFinite


def _pinned(know: Knowledge, names: Sequence[str]) -> Point | None:
    point = tuple(low for low, high in map(know.box, names) if low is not None and low == high)
    return point if len(point) == len(names) else None


def prove_listed(obligation: Obligation, names: Sequence[str], points: Sequence[Point]) -> Proof:
    """The cases that `listing` went through. In each, the denial that it is one of the `points` cannot stand."""
    know = Knowledge(obligation.lifting, *obligation.premises)
    first = len(know.known)
    denials = conjuncts(negation(obligation.goal))
    know.add(AllOf(tuple(denials)))
    places = {point: first + k for k, point in enumerate(points)}

    def refute(opened: frozenset[int]) -> Proof:
        checkpoint()
        if conflict := know.conflict():
            return conflict
        if (point := _pinned(know, names)) is not None:
            choice = places[point]
        elif choices := [index for index in know.choices if index not in opened]:
            choice = choices[-1]
        else:
            return Prover(know).prove(negation(TRUE))
        proofs = []
        for part in know.choice(choice).parts:
            with know.assuming(part):
                proofs.append(refute(opened | {choice}))
        return Cases(choice, tuple(proofs))

    return refute(frozenset(range(first, first + len(denials))))
