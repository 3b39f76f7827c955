"""A small search for a point of a set, or a proof that it has none, by contracting and splitting boxes.

Both answers are rigorous. The work is capped by a count of steps, so the outcome does not depend on the machine.
"""

from __future__ import annotations

import math
from collections import ChainMap, deque
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

from opacity_model.conditions import And, Compare, Condition, Or
from opacity_model.expressions import Apply, Const, Expr, Named, Power, Var, children, fold, mentioned, walk
from opacity_model.review import spans
from opacity_model.review.spans import LINE, NOT_NEGATIVE, POSITIVE, Span, negate, single
from opacity_model.trees import meaning, sides_of

Point = dict[str, Fraction]
Box = MutableMapping[str, Span]
_STEPS_EACH, _STEPS_PER_NODE, _STEPS_IN_ALL = 3_000, 20, 20_000
_DIFFERENCES = {
    "<": negate(POSITIVE),
    "<=": negate(NOT_NEGATIVE),
    "==": single(Fraction(0)),
    ">=": NOT_NEGATIVE,
    ">": POSITIVE,
}


@dataclass(frozen=True)
class Finding:
    """A point of the set, or that the set is empty, or neither. The point has the variables that the set mentions."""

    point: Point | None = None
    empty: bool = False


class _Spent(Exception):
    """The search has used up its steps."""


class PointSearch:
    """Searches within the given ranges, with one allowance of steps for them all."""

    def __init__(self, ranges: Mapping[str, Span], steps: int = _STEPS_IN_ALL) -> None:
        self.ranges = ranges
        self._steps_in_all = steps
        self._steps = 0

    def find(self, condition: Condition) -> Finding:
        if self._steps_in_all <= 0:
            return Finding()
        nodes = [node for node in walk(sides_of([condition])) if not isinstance(node, Named)]
        box = {node.name: self.ranges[node.name] for node in nodes if isinstance(node, Var)}
        self._steps = allowed = _STEPS_EACH + _STEPS_PER_NODE * len(nodes)
        try:
            return self._search(condition, box)
        except _Spent:
            return Finding()
        finally:
            self._steps_in_all -= allowed - self._steps

    def _spend(self, steps: int) -> None:
        self._steps -= steps
        if self._steps < 0:
            raise _Spent

    def _search(self, condition: Condition, whole: dict[str, Span]) -> Finding:
        queue: deque[tuple[list[Condition], Mapping[str, Span], Mapping[str, Span], int]] = deque()
        queue.append(([condition], whole, {}, 0))
        decided = True
        while queue:
            waiting, parent, change, depth = queue.popleft()
            self._spend(len(parent) // 50)
            box = {**parent, **change}
            parts = self._contract(waiting, box)
            if parts is None:
                continue
            if choice := next((part for part in parts if isinstance(part, Or)), None):
                rest = [part for part in parts if part is not choice]
                self._spend(len(rest) * len(choice.parts) // 50)
                queue.extendleft(([option, *rest], box, {}, depth) for option in reversed(choice.parts))
                continue
            free = [name for name in sorted(mentioned(sides_of(parts))) if _is_wide(box[name])]
            for pick in (_plainest, _lowest, _highest) if depth == 0 else (_plainest,):
                point = self._dive(parts, dict(box), free, pick)
                if point is not None and certain(condition, box_at(point)):
                    return Finding(point)
            if free:
                name = free[depth % len(free)]
                queue.extend((parts, box, {name: half}, depth + 1) for half in _halves(box[name]))
            else:
                decided = False
        return Finding(empty=decided)

    def _dive(
        self, parts: list[Condition], box: Box, free: Sequence[str], pick: Callable[[Span], Fraction]
    ) -> Point | None:
        """Fix one variable after another, contracting in between, which also solves simple equations."""
        for name in free:
            box[name] = single(pick(box[name]))
            remaining = self._contract(parts, box, rounds=1)
            if remaining is None:
                return None
            parts = remaining
        self._spend(len(box))
        return {name: _plainest(span) for name, span in box.items()}

    def _contract(self, parts: list[Condition], box: Box, rounds: int = 2) -> list[Condition] | None:
        """Shrink the box around the set. Gives the parts still in doubt on it, or `None` if the set misses it."""
        for _ in range(rounds):
            waiting, parts = parts[::-1], []
            while waiting:
                part = waiting.pop()
                self._spend(1)
                if isinstance(part, And):
                    waiting.extend(reversed(part.parts))
                elif isinstance(part, Or):
                    options = [o for o in part.parts if self._contract([o], ChainMap({}, box), rounds=1) is not None]
                    if not options:
                        return None
                    if len(options) == 1:
                        waiting.append(options[0])
                    else:
                        parts.append(Or(tuple(options)))
                elif bound := _as_bound(part):
                    box[bound[0]] = box[bound[0]].meet(bound[1])
                    if box[bound[0]].empty:
                        return None
                else:
                    difference, target = _difference(part), _DIFFERENCES[part.op]
                    values = enclose([difference], box)
                    self._spend(len(values))
                    if not values[id(difference)].within(target):
                        if not self._push(difference, target, values, box):
                            return None
                        parts.append(part)
        return parts

    def _push(self, root: Expr, target: Span, values: Mapping[int, Span], box: Box) -> bool:
        """Shrink the box, given that the root's value lies in `target`. False if it cannot."""
        waiting = [(root, target)]
        while waiting:
            node, target = waiting.pop()
            node = meaning(node)
            value = box[node.name] if isinstance(node, Var) else values[id(node)]
            if value.within(target):
                continue
            target = target.meet(value)
            if target.empty:
                return False
            if isinstance(node, Var):
                box[node.name] = target
                continue
            below = children(node)
            self._spend(len(below))
            wanted = _preimages(node, target, [values[id(meaning(child))] for child in below])
            waiting.extend(zip(below[::-1], wanted[::-1], strict=True))
        return True


def box_at(point: Point) -> dict[str, Span]:
    return {name: single(value) for name, value in point.items()}


def certain(condition: Condition, box: Mapping[str, Span]) -> bool:
    """Whether the condition is defined and true all over the box."""
    if not isinstance(condition, Compare):
        return (all if isinstance(condition, And) else any)(certain(part, box) for part in condition.parts)
    if bound := _as_bound(condition):
        return box[bound[0]].within(bound[1])
    difference, target = _difference(condition), _DIFFERENCES[condition.op]
    return enclose([difference], box)[id(difference)].within(target) and everywhere_defined(difference, box)


def everywhere_defined(root: Expr, box: Mapping[str, Span], continuous: bool = False) -> bool:
    """Whether the expression is certain to be defined all over the box, and if asked, to have no jump there."""
    values = enclose([root], box)

    def combine(node: Expr, below: list[bool]) -> bool:
        if isinstance(node, Apply) and node.op == "if":
            taken = spans.branches_taken(values[id(meaning(node.args[0]))])
            return below[0] and all(below[branch] for branch in taken) and not (continuous and len(taken) > 1)
        if continuous and isinstance(node, Apply) and node.op == "floor" and _is_wide(values[id(node)]):
            return False
        return all(below) and is_cleared(node, values)

    return fold([root], combine)[0]


def is_cleared(node: Expr, values: Mapping[int, Span]) -> bool:
    """Whether the node's own operation is inside its domain, given spans from `enclose` for its arguments."""
    return not isinstance(node, Apply) or spans.is_defined(node.op, [values[id(meaning(arg))] for arg in node.args])


def _as_bound(compare: Compare) -> tuple[str, Span] | None:
    """The variable and its span, if this compares a variable with a number: the commonest case by far."""
    compare = compare.mirrored() if isinstance(meaning(compare.left), Const) else compare
    left, op, right = meaning(compare.left), compare.op, meaning(compare.right)
    if not (isinstance(left, Var) and isinstance(right, Const)):
        return None
    low, high = _DIFFERENCES[op]
    return left.name, Span(low if low[0] else (right.value, low[1]), high if high[0] else (right.value, high[1]))


def _difference(compare: Compare) -> Expr:
    return Apply("add", (compare.left, Apply("neg", (compare.right,))))


def enclose(roots: Sequence[Expr], box: Mapping[str, Span]) -> dict[int, Span]:
    """A span for each node under the roots, by its `id`. A `Named` node has none: look up its body."""
    values: dict[int, Span] = {}

    def combine(node: Expr, args: list[Span]) -> Span:
        if isinstance(node, Apply):
            value = spans.apply(node.op, args)
        elif isinstance(node, Power):
            value = spans.power(args[0], node.exponent)
        else:
            value = single(node.value) if isinstance(node, Const) else box[node.name]
        values[id(node)] = value
        return value

    fold(roots, combine)
    return values


def _preimages(node: Expr, target: Span, args: list[Span]) -> list[Span]:
    """Where each argument must lie for the node's value to lie in `target`."""
    if isinstance(node, Power):
        cheap = 0 < node.exponent <= spans.LOW_DEGREE
        return [_signed_roots(target, node.exponent, node.exponent % 2 == 0, args[0]) if cheap else LINE]
    match getattr(node, "op", ""):
        case "add":
            return [spans.add(target, negate(rest)) for rest in _all_but_one(spans.add, args, 0)]
        case "mul":
            others = _all_but_one(spans.multiply, args, 1)
            return [LINE if rest.has(Fraction(0)) else spans.apply("div", [target, rest]) for rest in others]
        case "neg":
            return [negate(target)]
        case "div":
            below = LINE if target.has(Fraction(0)) else spans.apply("div", [args[0], target])
            return [spans.multiply(target, args[1]), below]
        case "abs":
            return [_signed_roots(target, 1, True, args[0])]
        case "sqrt":
            return [spans.power(target, 2)]
        case "if" if args[2].meet(target).empty or args[0].within(NOT_NEGATIVE):
            return [NOT_NEGATIVE, target, LINE]
        case "if" if args[1].meet(target).empty or args[0].within(negate(POSITIVE)):
            return [negate(POSITIVE), LINE, target]
        case "min":
            return [Span(target.low, LINE.high)] * len(args)
        case "max":
            return [Span(LINE.low, target.high)] * len(args)
    return [LINE] * len(args)


def _all_but_one(join: Callable[[Span, Span], Span], args: list[Span], unit: int) -> list[Span]:
    before = accumulate(args[:-1], join, initial=single(Fraction(unit)))
    after = list(accumulate(args[:0:-1], join, initial=single(Fraction(unit))))
    return list(map(join, before, reversed(after)))


def _signed_roots(target: Span, degree: int, even: bool, base: Span) -> Span:
    above, below = target.meet(NOT_NEGATIVE), (target if even else negate(target)).meet(NOT_NEGATIVE)
    sides = [] if above.empty else [spans.root(above, degree).meet(base)]
    sides += [] if below.empty else [negate(spans.root(below, degree)).meet(base)]
    return spans.hull([side for side in sides if not side.empty] or sides)


def _is_wide(span: Span) -> bool:
    return span.low[0] != span.high[0]


def _finite_ends(span: Span) -> tuple[Fraction, Fraction]:
    """The ends, with an infinite one moved to well beyond the other."""
    low, high = span.low[0], span.high[0]
    reach = 16 * max((abs(end) for end in (low, high) if isinstance(end, Fraction)), default=Fraction(0)) + 2
    return low if isinstance(low, Fraction) else -reach, high if isinstance(high, Fraction) else reach


def _plainest(span: Span) -> Fraction:
    """A short decimal in the span, since a person will read it."""
    low, high = _finite_ends(span)
    if span.has(Fraction(0)) or low == high:
        return low if low == high else Fraction(0)
    width = high - low
    unit = Fraction(10) ** math.ceil(math.log10(width.numerator) - math.log10(width.denominator))
    while not span.has(value := round((low + high) / 2 / unit) * unit):
        unit /= 10
    return value


def _lowest(span: Span) -> Fraction:
    return _plainest(span) if span.low[1] else Fraction(span.low[0])


def _highest(span: Span) -> Fraction:
    return -_lowest(negate(span))


def _halves(span: Span) -> tuple[Span, Span]:
    middle = sum(_finite_ends(span), Fraction(0)) / 2
    return Span(span.low, (middle, 0)), Span((middle, 1), span.high)
