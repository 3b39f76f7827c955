"""What a model says of its observer: when the secret matters, for how long, what it knows, and how sharply it sees."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from fractions import Fraction

from opacity_model.errors import ModelError
from opacity_model.formulas.numbers import exact, format_number
from opacity_model.formulas.parser import Context
from opacity_model.formulas.scope import Scope
from opacity_model.formulas.tokens import canonical_name
from opacity_model.limits import MAX_HORIZON
from opacity_model.messages import at, quote, suggestion
from opacity_model.notions import notion
from opacity_model.reading.documents import SETTINGS, Table, check_keys, expression, named_table


def read_opacity(text: object, place: str = "opacity") -> str:
    """The notion in its one spelling."""
    with at(place):
        return str(notion(text if isinstance(text, str) else quote(text)))


def read_horizon(steps: object) -> int:
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or not 0 <= int(steps) <= MAX_HORIZON:
        raise ModelError(f"horizon: expected a whole number of steps from 0 to {MAX_HORIZON:,}, found {quote(steps)}.")
    return int(steps)


def read_delta(document: Table, constant: Context) -> Fraction | None:
    if "delta" not in document:
        return Fraction(1) if "precision" in document else None
    with at("delta"):
        delta = exact(constant.scope.rational(expression(document["delta"], constant)))
        if delta < 0:
            raise ModelError(f"the observer's precision must be at least 0, not {format_number(delta)}.")
    return delta


def read_precision(document: Table, outputs: Collection[str], constant: Context) -> dict[str, Fraction]:
    if "precision" not in document:
        return {}
    entries = named_table(document, "precision")
    check_keys(entries, outputs, "[precision]", SETTINGS)
    precision = {}
    for name in outputs:
        if name not in entries:
            raise ModelError(f"[precision]: there is no entry for the output {quote(name)}. Give one for each output.")
        with at(f"[precision] {name}"):
            precision[name] = exact(constant.scope.rational(expression(entries[name], constant)))
            if precision[name] <= 0:
                raise ModelError(f"a precision must be above 0, not {format_number(precision[name])}.")
    return precision


def read_every(document: Table, outputs: Collection[str], constant: Context) -> dict[str, int]:
    entries = named_table(document, "every")
    check_keys(entries, outputs, "[every]", SETTINGS)
    periods = {}
    for name in filter(entries.__contains__, outputs):
        with at(f"[every] {name}"):
            period = constant.scope.rational(expression(entries[name], constant))
            if period.denominator != 1 or not 1 <= period <= MAX_HORIZON:
                found = quote(format_number(period))
                raise ModelError(f"expected a whole number of steps from 1 to {MAX_HORIZON:,}, found {found}.")
        periods[name] = int(period)
    return periods


def read_public(document: Table, scope: Scope, variables: Collection[str], fixed: Collection[str]) -> tuple[str, ...]:
    """The names among `variables` that the observer knows. A `fixed` parameter must follow from them."""
    written = document.get("public", [])
    with at("public"):
        if not isinstance(written, list | tuple | str):
            raise ModelError(f'expected a list of inputs, such as ["weather"], found {quote(written)}.')
        names = dict.fromkeys(map(canonical_name, [written] if isinstance(written, str) else written))
        public = tuple(name for name in variables if name in names)
        known = scope.mask(public)
        for name in names:
            if name not in variables and name not in fixed:
                raise ModelError(f"{quote(name)} is not an input or a state. {suggestion(name, variables)}")
            if hidden := scope.outsider(scope.names[name], known):
                raise ModelError(
                    f"{quote(name)} is a formula in {quote(hidden)}, which has a range and is not public. Make "
                    f"{hidden} public too, or give {name} the range and write {hidden} as a formula in it."
                )
    return public
