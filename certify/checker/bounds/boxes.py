"""The rule: a claim holds if, on each box of a cover, a premise is certainly false or the goal certainly true."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from certify.checker.bounds.argument import Box
from certify.checker.exact.formulas import Rejected
from opacity_model.conditions import Compare, Condition, complement
from opacity_model.expressions import Expr
from opacity_model.trusted import affine, intervals
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.enclosures import Enclosures

BATCH = 4096  # Boxes at a time: enough to hide the cost of Python, and few enough to stay near the cache.
MAX_FLOATS = 2**26  # Alive at a time. Boxes that need many come in smaller batches.
MAX_VARIABLES = 40
MAX_DEPTH = 200
_MAX_KINKS = 4  # In one box. Each doubles the work.


class OnBoxes(Enclosures):
    """Forms on a batch of boxes, whose ends are [variable, box]."""

    def __init__(self, claim: Claim, low: Array, high: Array, sides: Mapping[str, Array] | None = None) -> None:
        self.claim, forms = claim, affine.boxes(low, high)
        self._like = forms[0]
        fixed = {name: Affine(side, 0 * self._like.terms, 0 * side) for name, side in (sides or {}).items()}
        super().__init__({name: forms[k] for k, name in enumerate(claim.box)} | fixed)

    def vector(self, roots: Sequence[Expr]) -> Affine:
        return affine.stack([*map(self, roots)], self._like)

    @cached_property
    def levels(self) -> list[Affine]:
        """The premises that are polynomials."""
        return [] if self.claim.levels is None else self.claim.levels(self)

    def excluded(self) -> Array:
        depths = [-level.high for level in self.levels] + [self.depth(complement(p)) for p in self.claim.premises]
        return reduce(np.fmax, depths, np.full(len(self._like.centre), -np.inf))

    def implied(self, goal: Condition) -> Array:
        """A goal q >= 0 also follows from a premise p >= 0, if q - weight p > 0 for some weight of at least 0."""
        best = self.depth(goal)
        if isinstance(goal, Compare) and goal.op != "==":
            slack = self.slack(goal)
            sides = [self.slack(premise) for premise in self.claim.premises if isinstance(premise, Compare)]
            for side in [*self.levels, *sides]:
                if (side.low < 0).any():
                    best = np.fmax(best, (slack - side.scaled(np.maximum(cancelling(slack, side), 0))).low)
        return best


def cancelling(a: Affine, b: Affine) -> Array:
    """The weight for which a - weight b varies least. It may be NaN."""
    return (a.terms * b.terms).sum(axis=0) / (b.terms * b.terms).sum(axis=0)


@dataclass(frozen=True)
class Claim:
    """Wherever in the box the premises hold, and the levels are at least 0, so does the goal."""

    name: str
    box: Box
    premises: tuple[Condition, ...]
    goal: Condition | Callable[[OnBoxes], Array]
    """A function is above 0 on the boxes on which it has shown the goal."""
    levels: Callable[[OnBoxes], list[Affine]] | None = None
    kinks: Mapping[str, Expr] = field(default_factory=dict)
    """Variables of the goal that are 1 or 0 by the sign of an expression. Across a kink the goal must hold for both."""
    exactly: tuple[tuple[Condition, ...], Condition] | None = None
    """Premises and a goal whose exact proof would settle the claim instead."""
    width: int = 1
    """About how many floats the work on one box keeps. It limits memory and time, and has no part in the logic."""

    @cached_property
    def evident(self) -> bool:
        """Whether exact intervals show the goal on the whole box. They need no margin, as at the end of a `clip`."""
        box = {name: intervals.Interval(*map(intervals.rational, ends)) for name, ends in self.box.items()}
        return not callable(self.goal) and intervals.holds(self.goal, box)

    def ends(self) -> tuple[Array, Array]:
        """The box, rounded outward, as a batch of one."""
        low = [math.nextafter(float(low), -math.inf) for low, _ in self.box.values()]
        high = [math.nextafter(float(high), math.inf) for _, high in self.box.values()]
        return np.array(low)[:, None], np.array(high)[:, None]

    def margins(self, low: Array, high: Array) -> Array:
        """For each box, how surely a premise fails and how surely the goal holds. Either being above 0 is enough."""
        with np.errstate(all="ignore"):
            return np.hstack([self._margins(low[:, some], high[:, some]) for some in self._batches(low.shape[1])])

    def _batches(self, count: int) -> list[slice]:
        size = max(1, min(BATCH, MAX_FLOATS // self.width))
        return [slice(k, k + size) for k in range(0, count, size)]

    def _margins(self, low: Array, high: Array) -> Array:
        on = OnBoxes(self, low, high)
        if not callable(self.goal):
            return np.stack(np.broadcast_arrays(on.excluded(), on.implied(self.goal)))
        if not self.kinks:
            return np.stack(np.broadcast_arrays(on.excluded(), self.goal(on)))
        tests = on.vector(list(self.kinks.values()))
        above = tests.low > 0
        across = ~(above | (tests.high < 0))
        crowded = across.sum(axis=0) > _MAX_KINKS
        across &= ~crowded
        copies = 2 ** across.sum(axis=0)
        firsts, lanes = copies.cumsum() - copies, np.repeat(np.arange(len(copies)), copies)
        # Copy number c of a box takes, at the k-th kink that crosses it, the side that bit k of c gives.
        bits = (np.arange(len(lanes)) - firsts[lanes]) >> (across.cumsum(axis=0) - across)[:, lanes] & 1
        sides, each = np.where(across[:, lanes], bits, above[:, lanes]).astype(float), np.empty(len(lanes))
        for some in self._batches(len(lanes)):
            taken = dict(zip(self.kinks, sides[:, some], strict=True))
            each[some] = self.goal(OnBoxes(self, low[:, lanes[some]], high[:, lanes[some]], taken))
        return np.stack([on.excluded(), np.where(crowded, np.nan, np.minimum.reduceat(each, firsts))])


def halves(low: Array, high: Array, variables: NDArray[np.intp]) -> tuple[Array, Array]:
    """Each box cut in the middle of its variable, the lower half first. The two share their cut, so they cover it."""
    boxes = np.arange(low.shape[1])
    middle = low[variables, boxes] / 2 + high[variables, boxes] / 2
    middle = np.clip(middle, low[variables, boxes], high[variables, boxes])
    low, high = np.repeat(low, 2, axis=1), np.repeat(high, 2, axis=1)
    high[variables, 2 * boxes] = low[variables, 2 * boxes + 1] = middle
    return low, high


def cover(claim: Claim, cuts: bytes) -> Iterator[tuple[Array, Array]]:
    """The leaves of a tree, which lists its nodes level by level: 0 for a leaf, and k + 1 to halve variable k."""
    codes = np.frombuffer(cuts, dtype=np.uint8)
    if (codes > len(claim.box)).any():
        raise Rejected(f"the cuts of '{claim.name}' name a variable that it does not have")
    # A node's halves follow the root and the halves of all the nodes before it.
    children = np.cumsum(2 * (codes > 0)) - 2 * (codes > 0) + 1
    # Runs of neighbours in a level, deepest first so that few wait: the first one's place, their depth and their ends.
    waiting, visited = [(0, 1, *claim.ends())], 0
    ready: list[tuple[Array, Array]] = []
    while waiting:
        place, depth, low, high = waiting.pop()
        if depth > MAX_DEPTH or len(run := codes[place : place + low.shape[1]].astype(int)) != low.shape[1]:
            raise Rejected(f"the cuts of '{claim.name}' are not a whole tree of at most {MAX_DEPTH} levels")
        visited += len(run)
        ready.append((low[:, run == 0], high[:, run == 0]))
        low, high = halves(low[:, run > 0], high[:, run > 0], run[run > 0] - 1)
        for k in range(0, low.shape[1], BATCH):
            waiting.append((int(children[place]) + k, depth + 1, low[:, k : k + BATCH], high[:, k : k + BATCH]))
        if not waiting or sum(part.shape[1] for part, _ in ready) >= BATCH:
            yield np.hstack([part for part, _ in ready]), np.hstack([part for _, part in ready])
            ready = []
    if visited != len(codes):
        raise Rejected(f"the cuts of '{claim.name}' go on after their tree has ended")


def check_claim(claim: Claim, cuts: bytes) -> None:
    for low, high in cover(claim, cuts):
        if len(failed := np.flatnonzero(~(claim.margins(low, high) > 0).any(axis=0))):
            middle = (low[:, failed[0]] / 2 + high[:, failed[0]] / 2).tolist()
            place = ", ".join(f"{name.removeprefix('@')} = {x:.6g}" for name, x in zip(claim.box, middle, strict=True))
            raise Rejected(f"'{claim.name}' is not shown on the box around {place}")


def valid(box: Box) -> Box:
    if not 0 < len(box) <= MAX_VARIABLES or any(Fraction(low) > Fraction(high) for low, high in box.values()):
        raise Rejected(f"a box must have 1 to {MAX_VARIABLES} variables, and ranges that are not empty")
    return box
