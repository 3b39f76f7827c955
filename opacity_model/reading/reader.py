"""The tables of a model file to a `Model`. Every way of making a model passes through here."""

from __future__ import annotations

import graphlib
import os
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path

from opacity_model.conditions import EVERYWHERE, And, Condition
from opacity_model.errors import ModelError
from opacity_model.expressions import Expr
from opacity_model.files import StrPath, read_text
from opacity_model.formulas.numbers import MINUS_SIGNS, exact, format_number
from opacity_model.formulas.parser import Context, parse_condition
from opacity_model.formulas.scope import Scope
from opacity_model.formulas.tokens import canonical_name, tokenize
from opacity_model.limits import MAX_VARIABLES
from opacity_model.messages import at, listing, quote, suggestion
from opacity_model.model import Model, Variable
from opacity_model.reading.discretisation import sample
from opacity_model.reading.documents import (
    Table,
    check_format,
    check_keys,
    expression,
    expressions,
    named_table,
    parse_document,
    table,
)
from opacity_model.reading.linear import Layout, read_linear
from opacity_model.review.wellposed import check_wellposed

_SETTINGS = ("format", "name", "delta", "expect", "sampled")
_DECLARING = ("parameters", "states", "inputs", "definitions")
_TABLES = (*_DECLARING, "dynamics", "outputs", "linear", "continuous", "sets")
_EXPECTATIONS = ("opaque", "not_opaque")
Overrides = Mapping[str, object]


def load(path: StrPath, overrides: Overrides | None = None) -> Model:
    """Read a model file. `overrides` gives parameters other values: numbers, or text. Raises `ModelError`."""
    text = read_text(path)
    with at(os.fspath(path), ", "):
        return build(parse_document(text), Path(path).stem, overrides, Path(path).parent)


def loads(text: str, name: str = "model", overrides: Overrides | None = None, folder: StrPath | None = None) -> Model:
    """Read a model from TOML text. Matrix files are looked for in `folder`, and refused without one."""
    with at(name, ", "):
        return build(parse_document(text), name, overrides, None if folder is None else Path(folder))


def build(document: Table, name: str, overrides: Overrides | None = None, folder: Path | None = None) -> Model:
    check_format(document)
    if "barrier" in document and "states" not in document:
        raise ModelError("top level: this is a candidate for `opacert audit`, not a model. Give the model first.")
    check_keys(document, _SETTINGS + _TABLES, "top level")
    declared = _declarations(document)
    scope = Scope()
    for variable in (*declared["states"], *declared["inputs"]):
        scope.declare_variable(variable)
    constant = Context(scope, 0, "this must be a constant, made of numbers and parameters")
    formulas = {key: ("parameters", value, constant) for key, value in _overridden(declared["parameters"], overrides)}
    formulas |= {key: ("definitions", value, Context(scope)) for key, value in declared["definitions"].items()}
    bodies = _declare_formulas(formulas, scope)
    states, inputs = (_ranges(declared[key], key, constant) for key in ("states", "inputs"))
    of_states = Context(scope, scope.mask(declared["states"]), "outputs and sets of states depend on states alone")
    of_inputs = Context(scope, scope.mask(declared["inputs"]), "the set of inputs depends on inputs alone")

    layout = Layout(list(declared["states"]), list(declared["inputs"]), folder)
    dynamics, outputs = _equations(document, layout, constant, of_states)
    definitions, sampling = {key: bodies[key] for key in declared["definitions"]}, _text(document, "sampled")
    if "continuous" in document:
        if sampling is not None:
            raise ModelError("[continuous]: `sampled` says that the dynamics are sampled already. Remove one of them.")
        sampled = sample(table(document, "continuous"), dict(zip(layout.states, dynamics, strict=True)), constant)
        dynamics, sampling, definitions = sampled.dynamics, sampled.words, {**definitions, **sampled.definitions}

    sets = table(document, "sets")
    check_keys(sets, ("secret", "initial", "state", "input"), "[sets]", _SETTINGS)
    if "secret" not in sets:
        raise ModelError('[sets]: there is no secret. Add the table, with a line such as secret = "x > 0".')
    model = Model(
        states=states,
        inputs=inputs,
        dynamics=dynamics,
        outputs=outputs,
        secret=_set(sets, "secret", of_states),
        initial=_set(sets, "initial", of_states),
        state_condition=_set(sets, "state", of_states),
        input_condition=_set(sets, "input", of_inputs),
        parameters={key: bodies[key] for key in declared["parameters"]},
        definitions=definitions,
        delta=_delta(document, constant),
        expect=_expectation(document),
        name=_text(document, "name") or name,
        sampling=sampling,
        unused=tuple(key for key in formulas if key not in scope.used),  # Last, once every formula has been read.
    )
    check_wellposed(model)
    return model


def _equations(
    document: Table, layout: Layout, constant: Context, of_states: Context
) -> tuple[tuple[Expr, ...], dict[str, Expr]]:
    """The right-hand side for each state, and the outputs."""
    outputs = expressions(document, "outputs", named_table(document, "outputs"), of_states)
    if "linear" not in document:
        dynamics = tuple(expressions(document, "dynamics", layout.states, Context(constant.scope)).values())
    elif "dynamics" in document:
        raise ModelError("[linear]: this table takes the place of [dynamics]. Remove one of them.")
    else:
        dynamics, rows = read_linear(table(document, "linear"), layout, constant)
        if rows and outputs:
            raise ModelError("[outputs]: C in [linear] gives the outputs already. Remove one of them.")
        outputs |= rows
    if not outputs:
        mend = "Add C to [linear]" if "linear" in document else 'Add the table, with a line such as y = "x"'
        raise ModelError(f"[outputs]: the observer sees nothing. {mend}.")
    return dynamics, outputs


def _declarations(document: Table) -> dict[str, Table]:
    declared: dict[str, Table] = {key: named_table(document, key) for key in _DECLARING}
    homes: dict[str, str] = {}
    for key, entries in declared.items():
        for name in entries:
            if homes.setdefault(name, key) != key:
                raise ModelError(f"[{key}] {name}: this name is also in [{homes[name]}]. Rename one of them.")
    if not declared["states"]:
        raise ModelError("[states]: there are no states. Add the table, with a line such as x = [0, 1].")
    if len(declared["states"]) + len(declared["inputs"]) > MAX_VARIABLES:
        raise ModelError(f"[states]: there are more states and inputs than the limit of {MAX_VARIABLES:,}.")
    if "inf" in declared["parameters"]:
        raise ModelError("[parameters] inf: in a range this word means no bound. Rename the parameter.")
    return declared


def _overridden(parameters: Table, overrides: Overrides | None) -> list[tuple[str, object]]:
    values = dict(parameters)
    for written, value in (overrides or {}).items():
        with at("--set"):
            name = canonical_name(written)
            if name not in parameters:
                mend = "Use --delta." if name == "delta" else suggestion(name, parameters)
                raise ModelError(f"{quote(name)} is not in [parameters]. {mend}")
        values[name] = value
    return list(values.items())


def _declare_formulas(formulas: Mapping[str, tuple[str, object, Context]], scope: Scope) -> dict[str, Expr]:
    """Read parameters and definitions, each after those that it uses."""
    needs: dict[str, list[str]] = {}
    for name, (key, value, _) in formulas.items():
        with at(f"[{key}] {name}"):
            needs[name] = [word for word in _names_in(value) if word in formulas] if isinstance(value, str) else []
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        cause = f"it is defined through itself ({listing(circle)}). Give one of these a value."
        raise ModelError(f"[{formulas[circle[0]][0]}] {circle[0]}: {cause}") from None
    bodies = {}
    for name in order:
        key, value, context = formulas[name]
        with at(f"[{key}] {name}"):
            bodies[name] = expression(value, context)
            scope.declare(name, bodies[name])
    return bodies


def _names_in(text: str) -> list[str]:
    """The names in a formula, apart from those of functions that it calls."""
    names, before = [], None
    for token in tokenize(text):
        if before and before.kind == "name" and token.kind != "(":
            names.append(before.text)
        before = token
    return names


def _ranges(entries: Table, key: str, constant: Context) -> tuple[Variable, ...]:
    variables = []
    for name, ends in entries.items():
        with at(f"[{key}] {name}"):
            if not isinstance(ends, list | tuple):
                mend = " Move it above the first [table]." if name in _SETTINGS else ""
                raise ModelError(f"expected a range [low, high], found {quote(ends)}.{mend}")
            if len(ends) != 2:
                mend = "Write decimals with a point: 0.5, not a decimal comma as in 0,5." if len(ends) > 2 else ""
                raise ModelError(f"a range is [low, high], but this has {len(ends)} entries. {mend}".strip())
            low, high = _end(ends[0], "-", constant), _end(ends[1], "+", constant)
            if low is not None and high is not None and low > high:
                swapped = f"[{format_number(high)}, {format_number(low)}]"
                raise ModelError(f"the bounds are reversed: low is above high. Did you mean {swapped}?")
        variables.append(Variable(name, low, high))
    return tuple(variables)


def _end(value: object, side: str, constant: Context) -> Fraction | None:
    word = "" if isinstance(value, int | Fraction | list | Mapping) else str(value).replace(" ", "").lower()
    sign = "-" if word.startswith(("-", *MINUS_SIGNS)) else "+"
    named = isinstance(value, str) and value.strip("+- " + MINUS_SIGNS) in constant.scope.names
    if not named and (word[1:] if sign == "-" else word.removeprefix("+")) in ("inf", "infinity", "∞"):
        if sign != side:
            raise ModelError("the bounds are reversed: only the low end can be -inf, and only the high end inf.")
        return None
    return exact(constant.scope.rational(expression(value, constant)))


def _set(sets: Table, key: str, context: Context) -> Condition:
    if key not in sets:
        return EVERYWHERE
    texts = sets[key]
    with at(f"[sets] {key}"):
        if isinstance(texts, str):
            return parse_condition(texts, context)
        if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
            raise ModelError('expected a condition in quotes, such as "0 <= x < 1", or a list of them.')
        return And(tuple(parse_condition(text, context) for text in texts))


def _delta(document: Table, constant: Context) -> Fraction | None:
    if "delta" not in document:
        return None
    with at("delta"):
        delta = exact(constant.scope.rational(expression(document["delta"], constant)))
        if delta < 0:
            raise ModelError(f"the observer's precision must be at least 0, not {format_number(delta)}.")
    return delta


def _text(document: Table, key: str) -> str | None:
    if key in document and not isinstance(document[key], str):
        raise ModelError(f"{key}: expected text in quotes, found {quote(document[key])}.")
    return document.get(key)


def _expectation(document: Table) -> str:
    word = _text(document, "expect")
    if word is not None and word not in _EXPECTATIONS:
        raise ModelError(f"expect: unknown verdict {quote(word)}. {suggestion(word, _EXPECTATIONS)}")
    return word or "opaque"
