"""The arguments of the builders as the tables of a model file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.formulas.symbolic import as_entry, as_name, is_matrix, is_sympy
from opacity_model.messages import at, listing
from opacity_model.reading.documents import named_table

Ranges = Mapping[Any, Any] | Sequence[Any]
"""Each name or symbol with its (low, high), or the pairs alone, in order."""


def entries_of(values: Mapping[Any, Any], key: str) -> dict[str, Any]:
    entries = {}
    for name, value in named_table({key: values}, key).items():
        with at(f"[{key}] {name}"):
            entries[name] = as_entry(value)
    return entries


def formulas_of(values: Mapping[Any, Any], key: str) -> dict[str, Any]:
    """A row of a column of formulas stands for its one entry."""
    return {name: v[0] if isinstance(v, list) and len(v) == 1 else v for name, v in entries_of(values, key).items()}


def items_of(values: Any) -> list[Any]:
    values = values.as_explicit() if is_matrix(values) and hasattr(values, "as_explicit") else values
    return list(values) if hasattr(values, "__len__") and not (isinstance(values, str) or _is_set(values)) else [values]


def numbered(stem: str, values: Sequence[Any]) -> dict[str, Any]:
    return {stem: values[0]} if len(values) == 1 else {f"{stem}{i}": value for i, value in enumerate(values, 1)}


def paired(names: Sequence[str], values: Sequence[Any], place: str) -> dict[str, Any]:
    if len(names) != len(values):
        raise ModelError(f"{place}: expected {len(names)} entries ({listing(names)}), found {len(values)}.")
    return dict(zip(names, values, strict=True))


def _is_set(value: Any) -> bool:
    return is_sympy(value) and hasattr(value, "is_subset")


def is_one_range(ranges: Any) -> bool:
    if _is_set(ranges) or isinstance(ranges, Mapping):
        return _is_set(ranges)
    ends = items_of(ranges)
    return len(ends) == 2 and all(isinstance(end, str) or not (hasattr(end, "__len__") or _is_set(end)) for end in ends)


def ranges_of(ranges: Ranges, key: str) -> tuple[dict[str, Any], list[str]]:
    """The table, and a condition for each sympy set that is less than all between its ends."""
    if not isinstance(ranges, Mapping):
        ranges = numbered("x" if key == "states" else "u", items_of(ranges))
    table, conditions = dict(ranges), []
    for written, value in ranges.items():
        if _is_set(value):
            import sympy

            with at(f"[{key}] {written}"):
                if not (value.is_subset(sympy.Reals) and hasattr(value, "as_relational")) or value.is_empty:
                    raise ModelError(f"expected a range or a set of real numbers that is not empty, found {value}.")
                table[written] = value.inf, value.sup
                if value != sympy.Interval(value.inf, value.sup):
                    conditions.append(as_entry(value.as_relational(sympy.Symbol(as_name(written)))))
    return entries_of(table, key), conditions
