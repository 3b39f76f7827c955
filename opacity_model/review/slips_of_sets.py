"""Parts of a set, or of the condition of a jump, that say nothing: most often a band with its ends swapped."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice

from opacity_model.conditions import And, Compare, Condition, Or, comparisons, complement
from opacity_model.expressions import mentioned, walk
from opacity_model.floating.cells import cells
from opacity_model.formulas.printing import abridged, format_condition
from opacity_model.model import Model, Variable, within_ranges
from opacity_model.review import spans
from opacity_model.review.points import PointSearch
from opacity_model.rewriting import as_written
from opacity_model.trees import Call, sides_of

_MOST = 3
_MOST_PARTS = 200  # More are the table of an automaton, which nobody typed.
_SEARCH_STEPS = 500  # For all the curved parts together: enough for a plain contradiction, and a few milliseconds.
_CHECK = "Check the numbers, and which way each comparison faces."
_CLOSED = {"<": "<=", ">": ">="}


def idle_parts(model: Model) -> list[str]:
    ranges = {entry.name: entry for entry in (*model.states, *model.inputs)}
    emptiness = _Emptiness(ranges)
    found = (
        slip
        for key, condition in as_written(model).sets.items()
        for slip in _in_unions(condition, f"the set `{key}`", emptiness)
    )
    return [*islice(found, _MOST), *islice(_in_jumps(model, emptiness), _MOST)]


class _Emptiness:
    """Says that a set is empty only where that is certain."""

    def __init__(self, ranges: Mapping[str, Variable]) -> None:
        self._ranges, self._parts_left = ranges, _MOST_PARTS
        self._search = PointSearch(dict.fromkeys(ranges, spans.LINE), _SEARCH_STEPS)

    def anywhere(self, condition: Condition) -> bool:
        self._parts_left -= 1
        if self._parts_left < 0:
            return False
        found = cells(condition)
        return not found or (all(cell.curves for cell in found) and self._search.find(condition).empty)

    def in_ranges(self, condition: Condition) -> bool:
        """A part that only just misses them does not count, since x != 0 is x < 0 or x > 0."""
        if isinstance(condition, Compare):
            condition = Compare(condition.left, _CLOSED.get(condition.op, condition.op), condition.right)
        names = sorted(mentioned(sides_of([condition])))
        return self.anywhere(And((condition, within_ranges(tuple(self._ranges[name] for name in names)))))


def _in_unions(condition: Condition, place: str, is_empty: _Emptiness) -> Iterator[str]:
    if isinstance(condition, Compare):
        return
    is_union = isinstance(condition, Or) and len(condition.parts) > 1
    if is_union and sum(1 for _ in comparisons(condition)) == 2 and is_empty.anywhere(complement(condition)):
        yield f"In {place}, {_shown(condition)} holds everywhere. Should `or` be `and`? {_CHECK}"
        return
    for part in condition.parts:
        if is_union and is_empty.in_ranges(part):
            cause = "no point has" if is_empty.anywhere(part) else "no point within the ranges has"
            yield f"One part of {place} is empty: {cause} {_shown(part)}. {_CHECK}"
        else:
            yield from _in_unions(part, place, is_empty)


def _in_jumps(model: Model, is_empty: _Emptiness) -> Iterator[str]:
    """Only contradictions: a guard for what the ranges rule out, or that a parameter switches, is no slip."""
    if sum(len(getattr(formula, "args", ())) for formula in model.dynamics) > _MOST_PARTS**2 // 20:
        return  # A matrix, and too long to walk for nothing.
    rates = model.continuous.rates.values() if model.continuous else model.dynamics
    seen: set[str] = set()
    for node in walk([*rates, *model.outputs.values()]):
        for condition in node.args if isinstance(node, Call) else ():
            if isinstance(condition, And | Or):
                for part in condition.parts if isinstance(condition, Or) else (condition,):
                    if isinstance(part, And) and _shown(part) not in seen and is_empty.anywhere(part):
                        seen.add(_shown(part))
                        yield f"In the condition of an `if`, {_shown(part)} never holds. {_CHECK}"


def _shown(condition: Condition) -> str:
    return abridged(format_condition(condition))
