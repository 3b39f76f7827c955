"""The sympy symbols that a builder was given: that their names are distinct, and that their assumptions are true."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any

from opacity_model.conditions import And, Compare, comparisons
from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Var
from opacity_model.formulas.printing import format_point
from opacity_model.formulas.symbolic import as_name, is_matrix, is_signal, is_sympy, is_variable, unusable
from opacity_model.model import Model
from opacity_model.review.points import PointSearch
from opacity_model.review.wellposed import ranges_of

# Each assumption, and a comparison with 0 that breaks it. The stronger come first, since they imply the weaker.
_BROKEN_BY = (
    ("zero", ">"),
    ("zero", "<"),
    ("positive", "<"),
    ("positive", "=="),
    ("negative", ">"),
    ("negative", "=="),
    ("nonnegative", "<"),
    ("nonpositive", ">"),
    ("nonzero", "=="),
)


def symbols_in(given: Any) -> list[Any]:
    """Every variable in the values, however they are nested, in the order of their first appearance."""
    return list(dict.fromkeys(_variables(given, set()))) if "sympy" in sys.modules else []


def _variables(value: Any, seen: set[Any]) -> Iterator[Any]:
    parts: Any = ()
    if is_variable(value):
        yield value
    elif is_matrix(value):
        parts = value.as_explicit() if hasattr(value, "as_explicit") else value
    elif is_sympy(value):
        parts = () if value in seen else value.args
        seen.add(value)
    elif isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, list | tuple):
        parts = value
    elif getattr(getattr(value, "dtype", None), "kind", "") == "O":
        parts = value.flat
    for part in parts:
        yield from _variables(part, seen)


def check_names(symbols: list[Any], declared: set[str]) -> None:
    """Refuse two symbols that would be read as one, and f(x) of a variable x, which is no function of time."""
    spellings: dict[str, str] = {}
    for symbol in symbols:
        try:
            name = as_name(symbol)
        except ModelError:
            continue  # The reader reports it, with its place.
        if is_signal(symbol) and any(time.name in declared for time in symbol.free_symbols):
            raise unusable(symbol)
        # Letters that only look different, as the micro sign and mu do, have always been one name.
        spelling = symbol.name if type(symbol).__name__ in ("Symbol", "Dummy") else str(symbol)
        spelling = name if spelling.isidentifier() else spelling
        if spellings.setdefault(name, spelling) != spelling:
            raise ModelError(f"symbols: {spellings[name]} and {spelling} would both be read as '{name}'. Rename one.")


def false_assumptions(symbols: list[Any], model: Model) -> list[str]:
    """sympy simplifies by what a symbol claims of itself, before we see the formula."""
    found: dict[str, str] = {}
    for symbol in symbols:
        with suppress(ModelError):
            name = as_name(symbol)
            for claim, fault in _contradictions(symbol, name, model) if name not in found else ():
                found[name] = (
                    f"The symbol {name} was made with {claim}=True, but {fault}. sympy simplifies by that assumption, "
                    "so the model may not be the one that you wrote. Make the symbol with real=True alone."
                )
                break
    return list(found.values())


def _contradictions(symbol: Any, name: str, model: Model) -> Iterator[tuple[str, str]]:
    ranges = {entry.name: entry for entry in (*model.states, *model.inputs)}
    value = Var(name) if name in ranges else model.parameters.get(name)
    if value is None:
        return
    for claim, op in _BROKEN_BY:
        if getattr(symbol, f"is_{claim}", None):
            broken = And((Compare(value, op, Const(Fraction(0))), model.state_condition, model.input_condition))
            if (point := PointSearch(ranges_of(model)).find(broken).point) is not None:
                in_range = f"its range has {format_point({name: point[name]})}" if name in ranges else ""
                yield claim, in_range or "its value is not so"
    if getattr(symbol, "is_integer", None):
        tests = comparisons(And((model.state_condition, model.input_condition)))
        if name in ranges and ranges[name].low != ranges[name].high and all(test.op != "==" for test in tests):
            yield "integer", "its range has every number between its ends"
        elif isinstance(value, Const) and value.value.denominator > 1:
            yield "integer", "its value is not so"
