"""Ranges [low, high], of states, inputs and constants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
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
from opacity_model.reading.documents import SETTINGS, Table, expression
from opacity_model.trusted.intervals import Undefined, evaluate

_MOST_VALUES = 8
_DIGITS = 15  # Of the rational just outside an end such as pi. A float holds that many.


def read_ranges(entries: Table, key: str, constant: Context) -> tuple[Variable, ...]:
    variables = []
    for name, ends in entries.items():
        with at(f"[{key}] {name}"):
            variables.append(_variable(name, ends, key, constant))
    return tuple(variables)


def _variable(name: str, ends: object, key: str, constant: Context) -> Variable:
    if not isinstance(ends, list | tuple):
        mend = " Move it above the first [table]." if name in SETTINGS else ""
        raise ModelError(f"expected a range [low, high], found {quote(ends)}.{mend}")
    if len(ends) != 2:
        mend = _for_a_list(name, ends, key)
        raise ModelError(f"a range is [low, high], but this has {len(ends)} entries. {mend}".strip())
    (low, low_formula), (high, high_formula) = _end(ends[0], "-", constant), _end(ends[1], "+", constant)
    variable = Variable(name, low, high, (low_formula, high_formula))
    if low is not None and high is not None and low > high:
        swapped = ", ".join(reversed(range_ends(variable)))
        raise ModelError(f"the bounds are reversed: low is above high. Did you mean [{swapped}]?")
    return variable


def _for_a_list(name: str, ends: Sequence[object], key: str) -> str:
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
    with suppress(ModelError):
        values = sorted(exact(str(end)) for end in ends)
        shown = [f"{name} == {format_number(value)}" for value in values[:_MOST_VALUES]]
        condition = " or ".join(shown + ["..."] * (len(values) > _MOST_VALUES))
        mends.append(
            f"For these values only, write {name} = [{format_number(values[0])}, {format_number(values[-1])}] here, "
            f'and {"input" if key == "inputs" else "state"} = "{condition}" in [sets].'
        )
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
