"""Models from Python objects. Each becomes the tables of a model file, and is read and checked as one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from opacity_model.errors import ModelError
from opacity_model.formulas.symbolic import as_entry, as_name, is_matrix, is_sympy, is_variable
from opacity_model.messages import at, listing
from opacity_model.model import Model
from opacity_model.reading.documents import KEYS, check_keys, named_table
from opacity_model.reading.matrices.sources import columns_of
from opacity_model.reading.reader import build
from opacity_model.reading.symbols import check_names, false_assumptions, symbols_in

Ranges = Mapping[Any, Any] | Sequence[Any]
"""Each name or symbol with its (low, high) or a table such as {"values": [0, 2]}, or those alone, in order."""


class Settings(TypedDict, total=False):
    """The optional keywords of the builders. Each means what it does in a model file."""

    initial: Any
    state: Any
    input: Any
    parameters: Mapping[Any, Any]
    delta: Any
    expect: str
    name: str
    dt: Any
    method: str
    substeps: int
    opacity: str
    horizon: int
    public: Any
    precision: Any
    every: Any
    time: Any
    digital: Mapping[Any, Any]


def from_sympy(
    *, states: Ranges, dynamics: Any, outputs: Any, secret: Any, inputs: Ranges = (), **settings: Unpack[Settings]
) -> Model:
    """A model from sympy expressions and relations, or from text in their place.

    `dynamics` and `outputs` map names to expressions, or list them in order. With `dt`, the dynamics are derivatives.
    """
    with at(settings.get("name", "model"), ", "):
        document = _document(states, inputs, secret, settings)
        if not isinstance(dynamics, Mapping):
            names, formulas = list(document["states"]), items_of(dynamics)
            flowing = [x for x in names if x not in document.get("digital", ())]
            dynamics = paired(names if len(formulas) == len(names) else flowing, formulas, "[dynamics]")
        elif dynamics and all(is_variable(key) and key.is_Derivative for key in dynamics):
            dynamics = _by_state(dynamics, document)
        if not isinstance(outputs, Mapping):
            outputs = numbered("y", items_of(outputs))
        document |= {"dynamics": formulas_of(dynamics, "dynamics"), "outputs": formulas_of(outputs, "outputs")}
        return _built(document, settings, [states, inputs, dynamics, list(outputs.values()), secret])


def from_matrices(
    A: Any,
    B: Any,
    C: Any,
    D: Any = None,
    *,
    states: Ranges,
    secret: Any,
    inputs: Ranges = (),
    outputs: Sequence[str] = (),
    E: Any = None,
    **settings: Unpack[Settings],
) -> Model:
    """E x+ = A x + B u and y = C x + D u, or with `dt` the sampled E dx/dt = A x + B u. With no inputs, `B` is `None`.

    Ranges without names are those of x1, x2, ... and u1, u2, ..., or of x and u where there is only one. A single
    (low, high) serves them all.
    """
    given = {"A": A, "B": B, "C": C, "D": D, "E": E, "outputs": outputs}
    matrices = {key: matrix for key, matrix in given.items() if matrix is not None}
    with at(settings.get("name", "model"), ", "):
        if is_one_range(states):
            states = [states] * (columns_of("A", matrices, None) or 0)
        if is_one_range(inputs):
            inputs = [inputs] * (columns_of("B", matrices, None) or 1)
        document = _document(states, inputs, secret, settings) | {"linear": matrices}
        return _built(document, settings, [states, inputs, matrices, secret])


def _built(document: dict[str, Any], settings: Settings, given: list[Any]) -> Model:
    symbols = symbols_in([given, settings])
    check_names(symbols, {name for key in ("states", "inputs", "parameters") for name in document[key]})
    for key, entries in (("precision", settings.get("precision")), ("every", settings.get("every"))):
        if entries is not None and not isinstance(entries, Mapping):
            names = list(document.get("outputs") or build(document, "model").outputs)
            values = items_of(entries)
            entries = paired(names, values * len(names) if len(values) == 1 else values, f"[{key}]")
        if entries is not None:
            document[key] = entries_of(entries, key)
    model = build(document, "model")
    return replace(model, notes=(*model.notes, *false_assumptions(symbols, model)))


def _document(states: Ranges, inputs: Ranges, secret: Any, settings: Settings) -> dict[str, Any]:
    check_keys(settings, Settings.__annotations__, "keywords")
    given = {key: value for key, value in settings.items() if value is not None} | {"secret": secret}
    if given.get("dt") is True:  # As python-control says "discrete, with no sampling time".
        del given["dt"]
    if given.get("dt") is False:
        given["dt"] = 0

    def entries(place: str, *keys: str) -> dict[str, Any]:
        return entries_of({key: given[key] for key in keys if key in given}, place)

    if not isinstance(parameters := settings.get("parameters") or {}, Mapping):
        raise ModelError('parameters: expected names with their values, as in {"gain": 2}.')
    document = entries("settings", "delta", "expect", "name", "opacity")
    document["sets"] = sets = entries("sets", *KEYS["sets"])
    document["parameters"], narrower = ranges_of(parameters, "parameters")
    document["states"], of_states = ranges_of(states, "states")
    document["inputs"], of_inputs = ranges_of(inputs, "inputs")
    for key, conditions in (("state", narrower + of_states), ("input", of_inputs)):
        if conditions:
            sets[key] = [*items_of(sets.get(key, [])), *conditions]
    if "horizon" in given:
        document["horizon"] = given["horizon"]
    if "time" in given:
        with at("time"):
            document["time"] = as_name(given["time"])
    if "digital" in given:
        if not isinstance(given["digital"], Mapping):
            raise ModelError('digital: expected names with their formulas, as in {"push": "-2*x"}.')
        document["digital"] = formulas_of(given["digital"], "digital")
    if "public" in given:
        with at("public"):
            document["public"] = list(map(as_name, items_of(given["public"])))
    if continuous := entries("continuous", *KEYS["continuous"]):
        document["continuous"] = continuous
    return document


def _by_state(rates: Mapping[Any, Any], document: Mapping[str, Any]) -> dict[Any, Any]:
    """The equations {x.diff(t): ...} under the names of their states."""
    if "continuous" not in document:
        raise ModelError("dt: the dynamics are derivatives. Give a sampling time, as in dt=0.1.")
    return {key.expr.diff(key.variables[0], key.derivative_count - 1): rate for key, rate in rates.items()}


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
