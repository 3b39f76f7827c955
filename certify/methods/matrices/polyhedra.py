"""The start sets as unions of polyhedra, and coordinates in which a polyhedron is a box with a few cuts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from flint import fmpq, fmpq_mat

from certify.checker.matrices.affine import Face, Junction, Region, conjuncts, region
from certify.checker.matrices.balls import exact_value
from certify.failures import NoProof
from certify.polynomials.numeric import Array, midpoint, real
from opacity_model.conditions import Condition
from opacity_model.trusted.linear import ONE, Number
from opacity_model.trusted.polynomials import Poly

Direction = tuple[tuple[int, fmpq], ...]
"""The states of a linear form by their place, with their coefficients. The first is 1."""
_MOST_POLYHEDRA = 64
_ROUNDS = 3  # Of passing bounds from state to state. Chains of conditions are seldom longer.
_NARROW = 0.5  # A slab becomes a coordinate if it is this much narrower than the box makes it.
_ZERO, _ONE = fmpq(0), fmpq(1)


@dataclass(frozen=True)
class Slab:
    low: fmpq | None = None
    high: fmpq | None = None
    open_low: bool = False
    open_high: bool = False

    def limited(self, sign: int, limit: fmpq, strict: bool = False) -> Slab:
        """The part where sign * form <= limit."""
        if any(side == sign and (end, not is_open) <= (limit, not strict) for side, end, is_open in self.sides()):
            return self
        return replace(self, high=limit, open_high=strict) if sign > 0 else replace(self, low=-limit, open_low=strict)

    @property
    def width(self) -> float:
        return np.inf if self.low is None or self.high is None else real(self.high - self.low)

    @property
    def empty(self) -> bool:
        return self.width < 0 or (self.width == 0 and (self.open_low or self.open_high))

    def sides(self) -> Iterator[tuple[int, fmpq, bool]]:
        """(sign, limit, strict), for sign * form <= limit."""
        if self.high is not None:
            yield 1, self.high, self.open_high
        if self.low is not None:
            yield -1, -self.low, self.open_low


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """A polyhedron, as the range of each of some linear forms of the states."""

    size: int
    slabs: dict[Direction, Slab]

    def limited(self, direction: Direction, sign: int, limit: fmpq, strict: bool = False) -> Polyhedron:
        """The part where sign * direction <= limit."""
        slab = self.slabs.get(direction, Slab()).limited(sign, limit, strict)
        return Polyhedron(self.size, self.slabs | {direction: slab})

    @cached_property
    def box(self) -> list[Slab]:
        """The range of each state, with what the other slabs imply."""
        box = [self.slabs.get(((i, _ONE),), Slab()) for i in range(self.size)]
        for direction, slab in [item for item in self.slabs.items() if len(item[0]) > 1] * _ROUNDS:
            for sign, limit, _ in slab.sides():
                least = {i: _least(box[i], sign * c) for i, c in direction}
                endless = [i for i, value in least.items() if value is None]
                room = limit - sum((value for value in least.values() if value is not None), _ZERO)
                for i, c in direction:
                    if endless in ([], [i]):
                        box[i] = box[i].limited(sign if c > 0 else -sign, (room + (least[i] or _ZERO)) / abs(c))
        return box

    def span(self, direction: Direction) -> Slab:
        """The range of a form, from its own slab and from the box."""
        slab = self.slabs.get(direction, Slab())
        for sign in (1, -1):
            parts = [_least(self.box[i], sign * c) for i, c in direction]
            if all(part is not None for part in parts):
                slab = slab.limited(-sign, -sum(filter(None, parts), _ZERO))
        return slab

    def keeps(self, direction: Direction, sign: int, limit: fmpq, strict: bool) -> bool:
        """Whether it plainly lies within sign * direction <= limit."""
        span = self.span(direction)
        return span.limited(sign, limit, strict) == span

    def faces(self) -> Iterator[tuple[Direction, int, fmpq, bool]]:
        return ((direction, *side) for direction, slab in self.slabs.items() for side in slab.sides())

    @property
    def empty(self) -> bool:
        """Whether it is plainly empty."""
        return any(slab.empty for slab in (*self.slabs.values(), *self.box))


def _least(slab: Slab, factor: fmpq) -> fmpq | None:
    end = slab.low if factor > 0 else slab.high
    return None if end is None else factor * end


def polyhedra_of(condition: Condition, names: Sequence[str]) -> list[Polyhedron]:
    """Polyhedra whose union holds the set, and is the set unless it has conditions that are not affine."""
    index = {name: i for i, name in enumerate(names)}

    def within(cells: list[Polyhedron], whole: Region) -> list[Polyhedron]:
        for part in sorted(conjuncts(whole), key=lambda part: isinstance(part, Junction)):
            if isinstance(part, Face):
                cells = [cut for cell in cells if (cut := _cut(cell, part, index)) is not None]
            elif isinstance(part, Junction):
                cells = [cell for option in part.parts for cell in within(cells, option) if not cell.empty]
            if len(cells) > _MOST_POLYHEDRA:
                raise NoProof(f"a start set has more than {_MOST_POLYHEDRA} convex pieces")
        return cells

    return [cell for cell in within([Polyhedron(len(names), {})], region(condition)) if not cell.empty]


def _cut(cell: Polyhedron, face: Face, index: dict[str, int]) -> Polyhedron | None:
    terms = sorted((index[name], _rational(c)) for name, c in face.form.items() if name != ONE)
    limit = -_rational(face.form.get(ONE, _ZERO))
    if not (terms := [(i, c) for i, c in terms if c]):
        return cell if limit > 0 or (limit == 0 and not face.strict) else None
    lead = terms[0][1]
    return cell.limited(tuple((i, c / lead) for i, c in terms), 1 if lead > 0 else -1, limit / abs(lead), face.strict)


def _rational(number: Number) -> fmpq:
    return number if isinstance(number, fmpq) else exact_value(number.mid())


def polynomial(direction: Direction, names: Sequence[str]) -> Poly:
    return Poly({(names[i],): c for i, c in direction})


def dense(direction: Direction, size: int) -> Array:
    row = np.zeros(size)
    row[[i for i, _ in direction]] = [real(c) for _, c in direction]
    return row


class Chart:
    """Coordinates z for a cell, with x = origin + z axes. A bounded one runs from -1 to 1, and the others from 0."""

    def __init__(self, cell: Polyhedron) -> None:
        self.cell, size = cell, cell.size
        forms = _coordinates(cell)
        spans = [cell.span(form) for form in forms]
        inverse = _inverse(forms)
        middles = [midpoint((span.low, span.high)) for span in spans]
        self.origin = [_ZERO] * size
        for middle, row in zip(middles, inverse, strict=True):
            for i, c in row.items():
                self.origin[i] += middle * c
        free = [j for j, span in enumerate(spans) if span.width > 0]
        self.forms, self.middles = [forms[j] for j in free], [middles[j] for j in free]
        self.halves = [_ONE if (s := spans[j]).low is None or s.high is None else (s.high - s.low) / 2 for j in free]
        self.axes = [{i: c * half for i, c in inverse[j].items()} for j, half in zip(free, self.halves, strict=True)]
        self.bounded = np.array([spans[j].width < np.inf for j in free], dtype=bool)
        self.low = np.where(self.bounded, -1.0, [-np.inf if spans[j].low is None else 0.0 for j in free])
        self.high = np.where(self.bounded, 1.0, [np.inf if spans[j].high is None else 0.0 for j in free])
        self.matrix = np.array([[*map(real, self.origin)], *(dense(tuple(axis.items()), size) for axis in self.axes)])
        """x = (1, z) matrix."""
        self.cuts: list[list[fmpq]] = []
        """Rows with (1, z) . cut >= 0."""
        for direction, sign, limit, _ in cell.faces():
            if direction not in forms:
                cut = [-sign * c for c in self.along(direction)]
                cut[0] += limit
                if cut[0] < sum(map(abs, cut[1:]), _ZERO) or any(compress(cut[1:], ~self.bounded)):
                    self.cuts.append(cut)

    @cached_property
    def cut_matrix(self) -> Array:
        return np.array([[*map(real, cut)] for cut in self.cuts]).reshape(-1, len(self.matrix))

    def along(self, direction: Direction) -> list[fmpq]:
        """A form of x, as one of (1, z)."""
        first = sum((c * self.origin[i] for i, c in direction), _ZERO)
        return [first, *(sum((c * axis[i] for i, c in direction if i in axis), _ZERO) for axis in self.axes)]

    def coordinate(self, j: int, names: Sequence[str]) -> Poly:
        return (polynomial(self.forms[j], names) - self.middles[j]) * (1 / self.halves[j])

    def halved(self, j: int) -> tuple[Polyhedron, Polyhedron]:
        limit = self.middles[j]
        return self.cell.limited(self.forms[j], 1, limit), self.cell.limited(self.forms[j], -1, -limit)


def _coordinates(cell: Polyhedron) -> list[Direction]:
    """The states, with equalities and narrow slabs in place of the widest ones that they mention."""
    forms: list[Direction] = [((i, _ONE),) for i in range(cell.size)]
    reduced: dict[int, dict[int, fmpq]] = {}

    def narrowness(direction: Direction) -> float:
        width = cell.slabs[direction].width
        return width and width / (sum(abs(real(c)) * cell.box[i].width for i, c in direction) or width)

    slanted = [direction for direction, slab in cell.slabs.items() if len(direction) > 1 and slab.width < np.inf]
    for direction in sorted(slanted, key=narrowness):
        row = dict(direction)
        for pivot, other in reduced.items():
            factor = row.get(pivot, _ZERO) / other[pivot]
            row = {i: c for i in sorted({*row, *other}) if (c := row.get(i, _ZERO) - factor * other.get(i, _ZERO))}
        widths = {i: abs(real(c)) * cell.box[i].width for i, c in row.items()}
        if narrowness(direction) < _NARROW and any(widths.values()):
            pivot = max(widths, key=widths.__getitem__)
            forms[pivot], reduced[pivot] = direction, row
    return forms


def _inverse(forms: Sequence[Direction]) -> list[dict[int, fmpq]]:
    """For each form, the change in x that raises it by 1 and leaves the others."""
    rows = [{j: _ONE} for j in range(len(forms))]
    tied = sorted({i for form in forms if len(form) > 1 for i, _ in form})
    if tied:
        inverse = fmpq_mat([[dict(forms[j]).get(i, _ZERO) for j in tied] for i in tied]).inv().tolist()
        for j, row in zip(tied, inverse, strict=True):
            rows[j] = {i: c for i, c in zip(tied, row, strict=True) if c}
    return rows
