"""A model with finitely many starts and inputs, evaluated exactly at each state that is asked for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from flint import fmpq

from certify.checker.crowds.argument import Listing, Point
from certify.checker.exact.formulas import Rejected
from opacity_model.conditions import And, Condition, complement
from opacity_model.expressions import Expr
from opacity_model.model import Model
from opacity_model.trusted.intervals import Interval, Undefined, evaluate, holds
from opacity_model.trusted.metering import scratch, spend


class Machine:
    """States and inputs go by number. A value that is not exact, or a set that is in doubt, raises `Rejected`."""

    def __init__(self, model: Model, listing: Listing) -> None:
        self.model = model
        self.points: list[Point] = []
        self._numbers: dict[Point, int | None] = {}
        self._outputs: list[Point] = []
        self._secret: list[bool] = []
        self._moves: dict[int, dict[int, int]] = {}
        self._close: dict[tuple[int, int, str], bool] = {}
        self.inputs = [u for u in listing.inputs if _inside(model.input_set, model.input_names, u)]
        self._shown = [_public(model, model.input_names, u) for u in self.inputs]
        starts = [x for x in listing.starts if _inside(And((model.state_set, model.initial)), model.state_names, x)]
        self.starts = [state for x in starts if (state := self.number(x)) is not None]

    def number(self, point: Point) -> int | None:
        """None if the point is not in X."""
        if point not in self._numbers:
            model, inside = self.model, _inside(self.model.state_set, self.model.state_names, point)
            if inside:
                self._outputs.append(_exactly([*model.outputs.values()], model.state_names, point))
                self._secret.append(_inside(model.secret, model.state_names, point))
                self.points.append(point)
            self._numbers[point] = len(self.points) - 1 if inside else None
        return self._numbers[point]

    def secret(self, state: int) -> bool:
        return self._secret[state]

    def outside(self, states: Iterable[int]) -> frozenset[int]:
        """Those that are not secret."""
        return frozenset(state for state in states if not self._secret[state])

    def moves(self, state: int) -> dict[int, int]:
        """The next state, under each input that keeps the run in X."""
        if state not in self._moves:
            names = self.model.state_names + self.model.input_names
            following = [self.number(_exactly(self.model.dynamics, names, self.points[state] + u)) for u in self.inputs]
            self._moves[state] = {k: x for k, x in enumerate(following) if x is not None}
        return self._moves[state]

    def near(self, state: int, others: Iterable[int], delta: fmpq) -> frozenset[int]:
        """Those that the observer cannot tell from the state."""
        known, found = str(delta), []
        for other in set(others):
            if (state, other, known) not in self._close:
                self._close[state, other, known] = self._is_close(state, other, delta)
            if self._close[state, other, known]:
                found.append(other)
        return frozenset(found)

    def _is_close(self, state: int, other: int, delta: fmpq) -> bool:
        model = self.model
        spend(3 * len(model.outputs) + 1, self._outputs[state], self._outputs[other], power=2)
        squares = [(a - b) ** 2 for a, b in zip(self._outputs[state], self._outputs[other], strict=True)]
        gap = max(squares, default=fmpq(0)) if model.norm == "each" else sum(squares, fmpq(0))
        first, second = (_public(model, model.state_names, self.points[k]) for k in (state, other))
        return bool(gap <= delta**2) and first == second

    def follow(self, state: int, decoys: Iterable[int], move: int, delta: fmpq) -> frozenset[int]:
        """Where the decoys can go and still be close, when the run takes this input."""
        reached: set[int] = set()
        for decoy in decoys:
            moves = self.moves(decoy)
            spend(1 + len(moves) // 8)
            reached.update(x for k, x in moves.items() if self._shown[k] == self._shown[move])
        return self.near(self.moves(state)[move], reached, delta)


def _public(model: Model, names: Sequence[str], point: Point) -> tuple[str, ...]:
    return tuple(str(value) for name, value in zip(names, point, strict=True) if name in model.public)


def _values(names: Sequence[str], point: Point) -> dict[str, Interval]:
    if len(names) != len(point):
        raise Rejected("a point has the wrong number of states or inputs")
    return {name: Interval(x, x) for name, x in zip(names, point, strict=True)}


def _inside(condition: Condition, names: Sequence[str], point: Point) -> bool:
    values = _values(names, point)
    with scratch():
        if holds(condition, values):
            return True
        if holds(complement(condition), values):
            return False
    raise Rejected("it is not certain whether a point is in one of the model's sets")


def _exactly(expressions: Sequence[Expr], names: Sequence[str], point: Point) -> Point:
    try:
        with scratch():
            values = evaluate(expressions, _values(names, point))
    except Undefined as error:
        raise Rejected(f"the model is undefined at one of its points: {error}") from None
    if any(value.low != value.high for value in values):
        raise Rejected("a state or an output has no exact value")
    return tuple(value.low for value in values)
