"""The values that a state, an input or a constant may take: a range [low, high], or a table that says more."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR
from decimal import Context as Rounding
from fractions import Fraction

from opacity_model.errors import ModelError
from opacity_model.expressions import Expr
from opacity_model.formulas.numbers import MINUS_SIGNS, exact, format_number
from opacity_model.formulas.parser import Context
from opacity_model.formulas.printing import range_ends
from opacity_model.messages import at, quote
from opacity_model.model import Variable
from opacity_model.reading.documents import KEYS, SETTINGS, Table, check_keys, expression
from opacity_model.trusted.intervals import Undefined, evaluate

_MOST_SHOWN = 8
_MOST_VALUES = 1_000  # Each is a case in every proof.
_DIGITS = 15  # Of the rational just outside an end such as pi. A float holds that many.


def read_ranges(entries: Table, key: str, constant: Context) -> tuple[Variable, ...]:
    variables = []
    for name, ends in entries.items():
        with at(f"[{key}] {name}"):
            read = _described(name, ends, key, constant) if isinstance(ends, Mapping) else _ranged(name, ends, constant)
            variables.append(read)
    return tuple(variables)


def _described(name: str, entries: Table, key: str, constant: Context) -> Variable:
    check_keys(entries, KEYS["variable"], "in { }")
    if ("range" in entries) == ("values" in entries):
        raise ModelError("expected either a range or values, as in { range = [0, 6], whole = true }.")
    if "range" in entries:
        variable = _ranged(name, entries["range"], constant)
    else:
        variable = _listed(name, entries["values"], constant)
    if not isinstance(whole := entries.get("whole", False), bool):
        raise ModelError(f"whole: expected true or false, found {quote(whole)}.")
    if whole:
        variable = _whole(variable)
    if "change" not in entries:
        return variable
    with at("change"):
        if key != "inputs":
            raise ModelError("only an input can have a limit on its change.")
        if (change := _number(entries["change"], constant)) < 0:
            raise ModelError(f"the limit must be at least 0, not {format_number(change)}.")
    return replace(variable, change=change)


def _listed(name: str, written: object, constant: Context) -> Variable:
    with at("values"):
        if not isinstance(written, list | tuple) or not 1 <= len(written) <= _MOST_VALUES:
            raise ModelError(f"expected a list of 1 to {_MOST_VALUES:,} numbers, found {quote(written)}.")
        values = sorted({_number(value, constant) for value in written})
    return Variable(name, values[0], values[-1], values=tuple(values))


def _whole(variable: Variable) -> Variable:
    """With its ends moved in to whole numbers."""
    if odd := [value for value in variable.values if value.denominator > 1]:
        raise ModelError(f"the value {format_number(odd[0])} is not whole. Remove it, or remove `whole`.")
    if any(variable.irrational):
        raise ModelError("a range of whole numbers needs rational ends. Write the least and the greatest.")
    low = None if variable.low is None else Fraction(math.ceil(variable.low))
    high = None if variable.high is None else Fraction(math.floor(variable.high))
    if low is not None and high is not None and low > high:
        raise ModelError(f"there is no whole number in [{', '.join(range_ends(variable))}].")
    return replace(variable, low=low, high=high, whole=not variable.values)


def _number(value: object, constant: Context) -> Fraction:
    return exact(constant.scope.rational(expression(value, constant)))


def _ranged(name: str, ends: object, constant: Context) -> Variable:
    if not isinstance(ends, list | tuple):
        mend = " Move it above the first [table]." if name in SETTINGS else ""
        raise ModelError(f"expected a range [low, high], found {quote(ends)}.{mend}")
    if len(ends) != 2:
        mend = _for_a_list(name, ends)
        raise ModelError(f"a range is [low, high], but this has {len(ends)} entries. {mend}".strip())
    (low, low_formula), (high, high_formula) = _end(ends[0], "-", constant), _end(ends[1], "+", constant)
    variable = Variable(name, low, high, (low_formula, high_formula))
    if low is not None and high is not None and low > high:
        swapped = ", ".join(reversed(range_ends(variable)))
        raise ModelError(f"the bounds are reversed: low is above high. Did you mean [{swapped}]?")
    return variable


def _for_a_list(name: str, ends: Sequence[object]) -> str:
    """What to write in place of a list that is no range."""
    if name in SETTINGS:
        return "Move it above the first [table]."
    if len(ends) == 1:
        return f"For one value, write [{quote(ends[0])}, {quote(ends[0])}]."
    if not ends:
        return ""
    mends = []
    if len(ends) <= 4 and all(isinstance(end, int) for end in ends):
        mends.append("Write decimals with a point: 0.5, not a decimal comma as in 0,5.")
    shown = [*map(quote, ends[:_MOST_SHOWN]), *["..."] * (len(ends) > _MOST_SHOWN)]
    mends.append(f"For these values only, write {name} = {{ values = [{', '.join(shown)}] }}.")
    return " ".join(mends)


def _end(value: object, side: str, constant: Context) -> tuple[Fraction | None, Expr | None]:
    """The bound. If the end is not rational, a bound just outside it, and its formula."""
    word = "" if isinstance(value, int | Fraction | list | Mapping) else str(value).replace(" ", "").lower()
    sign = "-" if word.startswith(("-", *MINUS_SIGNS)) else "+"
    named = isinstance(value, str) and value.strip("+- " + MINUS_SIGNS) in constant.scope.names
    if not named and (word[1:] if sign == "-" else word.removeprefix("+")) in ("inf", "infinity", "∞"):
        if sign != side:
            raise ModelError("the bounds are reversed: only the low end can be -inf, and only the high end inf.")
        return None, None
    formula = expression(value, constant)
    if (number := constant.scope.size(formula).value) is not None:
        return exact(number), None
    try:
        [enclosure] = evaluate([formula], {})
    except Undefined as error:
        raise ModelError(f"this end has no value ({error}).") from None
    outer, rounding = (enclosure.low, ROUND_FLOOR) if side == "-" else (enclosure.high, ROUND_CEILING)
    return exact(Fraction(Rounding(_DIGITS, rounding).divide(int(outer.p), int(outer.q)))), formula
