"""The tables of a model file to a `Model`. Every way of making a model passes through here."""

from __future__ import annotations

import graphlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from opacity_model.conditions import EVERYWHERE, And, Condition
from opacity_model.errors import ModelError
from opacity_model.expressions import Expr
from opacity_model.files import StrPath, read_text
from opacity_model.formulas.delays import Delays
from opacity_model.formulas.parser import Context, parse_condition
from opacity_model.formulas.scope import Scope
from opacity_model.formulas.tokens import canonical_name, tokenize
from opacity_model.limits import MAX_VARIABLES
from opacity_model.messages import at, listing, one_of, quote, suggestion
from opacity_model.model import SAMPLING_WORDS, Model, Variable, closure
from opacity_model.notions import INITIAL_STATE
from opacity_model.reading.documents import (
    DECLARING,
    KEYS,
    SETTINGS,
    Table,
    check_format,
    check_keys,
    expression,
    expressions,
    named_table,
    parse_document,
    table,
)
from opacity_model.reading.linear import read_linear
from opacity_model.reading.loops import digital_entries, read_delays, read_time, sample_loop, time_name
from opacity_model.reading.observer import (
    read_delta,
    read_every,
    read_horizon,
    read_opacity,
    read_precision,
    read_public,
)
from opacity_model.reading.others import spelled_out
from opacity_model.reading.ranges import read_ranges
from opacity_model.review.wellposed import check_secret, check_wellposed
from opacity_model.rewriting import Written, rewritten

Overrides = Mapping[str, object]


def load(
    path: StrPath, overrides: Overrides | None = None, *, opacity: str | None = None, horizon: int | None = None
) -> Model:
    """Read a model file. `overrides` gives parameters other values: numbers, or text. Raises `ModelError`.

    `opacity` and `horizon` take the place of the file's own.
    """
    text = read_text(path)
    with at(os.fspath(path), ", "):
        return build(parse_document(text) | _given(opacity, horizon), Path(path).stem, overrides, Path(path).parent)


def loads(
    text: str,
    name: str = "model",
    overrides: Overrides | None = None,
    folder: StrPath | None = None,
    *,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Model:
    """Read a model from TOML text. Matrix files are looked for in `folder`, and refused without one."""
    with at(name, ", "):
        document = parse_document(text) | _given(opacity, horizon)
        return build(document, name, overrides, None if folder is None else Path(folder))


def with_question(model: Model, opacity: str | None = None, horizon: int | None = None) -> Model:
    """The model under another notion of opacity, or another horizon. `None` keeps its own."""
    with at(model.name, ", "):
        if horizon is not None:
            model = replace(model, horizon=read_horizon(horizon))
        if opacity is not None:
            model = replace(model, opacity=read_opacity(opacity))
            check_secret(model)
    return model


def _given(opacity: str | None, horizon: int | None) -> dict[str, object]:
    return {key: value for key, value in (("opacity", opacity), ("horizon", horizon)) if value is not None}


def build(document: Table, name: str, overrides: Overrides | None = None, folder: Path | None = None) -> Model:
    check_format(document)
    if "barrier" in document and "states" not in document:
        raise ModelError("top level: this is a candidate for `opacert audit`, not a model. Give the model first.")
    check_keys(document, KEYS["top level"], "top level")
    document, scope = spelled_out(document, folder), Scope()
    try:
        return _read(document, name, overrides, folder, scope)
    except ModelError:
        if not scope.has_real_powers:
            raise
    # Stored certificates know x^1.4 as exp(1.4*log(x)), so it keeps that form unless its base reaches 0.
    return _read(document, name, overrides, folder, Scope(powers_at_zero=True))


def _read(document: Table, name: str, overrides: Overrides | None, folder: Path | None, scope: Scope) -> Model:
    declared = _declarations(document)
    changed = _changes(declared["parameters"], overrides)
    parameters = {**declared["parameters"], **changed}
    ranged = {key: value for key, value in parameters.items() if isinstance(value, list | tuple | Mapping)}
    fixed = {key: value for key, value in parameters.items() if key not in ranged}
    time = time_name(document, declared)
    timed = [time] if time else []
    variables = dict.fromkeys((*declared["states"], *timed, *ranged, *declared["inputs"]))
    if len(variables) > MAX_VARIABLES:
        raise ModelError(f"[states]: there are more states and inputs than the limit of {MAX_VARIABLES:,}.")
    for variable in variables:
        scope.declare_variable(variable)
    rule = "this must be a constant, made of numbers and parameters"
    constant = Context(scope, 0, rule + " that have one value" * bool(ranged))
    of_parameters = Context(scope, scope.mask(ranged), rule)
    delays = Delays(scope, scope.mask(ranged), (name for entries in declared.values() for name in entries))
    anything = Context(scope, delays=delays)
    of_states = Context(scope, ~scope.mask(declared["inputs"]), "this set depends on states alone", delays=delays)
    of_inputs = Context(scope, scope.mask(declared["inputs"]), "the set of inputs depends on inputs alone")
    formulas = {key: ("parameters", value, of_parameters) for key, value in fixed.items()}
    for place in ("definitions", "digital"):
        formulas |= {key: (place, value, anything) for key, value in declared[place].items()}
    bodies, needs = _declare_formulas(formulas, scope, staged="sampled" in document)
    states, inputs = (read_ranges(declared[key], key, constant) for key in ("states", "inputs"))

    dynamics, outputs = _equations(document, folder, of_parameters, anything)
    definitions = {key: bodies[key] for key in formulas if key not in fixed}
    sampling, continuous = _earlier_sampling(document, scope), None
    if "continuous" in document:
        sampled = sample_loop(document, dict(zip(declared["states"], dynamics, strict=True)), time, anything, constant)
        dynamics, sampling, definitions = sampled.dynamics, sampled.words, {**definitions, **sampled.definitions}
        continuous = sampled.continuous

    sets = table(document, "sets")
    check_keys(sets, KEYS["sets"], "[sets]", SETTINGS)
    if "secret" not in sets:
        raise ModelError('[sets]: there is no secret. Add the table, with a line such as secret = "x > 0".')
    constants = read_ranges(ranged, "parameters", constant)
    written = Written(
        states=states,
        ranged=constants,
        inputs=inputs,
        dynamics=dict(zip(declared["states"], dynamics, strict=True)),
        outputs=outputs,
        precision=read_precision(document, outputs, constant),
        every=read_every(document, outputs, constant),
        time=read_time(time, sampling),
        public=read_public(document, scope, variables, fixed),
        secret=_set(sets, "secret", anything),
        initial=_set(sets, "initial", of_states),
        state_condition=_set(sets, "state", of_states),
        input_condition=_set(sets, "input", of_inputs),
        # Last, since a set may have one.
        delays=read_delays(delays, (*states, *constants, *inputs, *(Variable(t, Fraction(0), None) for t in timed))),
    )
    with at("expect"):
        expect = one_of(("opaque", "not_opaque"), document.get("expect", "opaque"), "verdict")
    model = replace(
        rewritten(written, scope.names),
        parameters={key: bodies[key] for key in fixed},
        definitions=definitions,
        delta=read_delta(document, constant),
        expect=expect,
        name=_text(document, "name") or name,
        sampling=sampling,
        opacity=read_opacity(document.get("opacity", INITIAL_STATE)),
        horizon=read_horizon(document["horizon"]) if "horizon" in document else None,
        continuous=continuous,
    )
    # Last, once every formula has been read.
    used = closure(needs, scope.used)
    unused = tuple(key for key in (*timed, *ranged, *formulas) if key not in used)
    if idle := [key for key in changed if key in unused]:
        raise ModelError(
            f"--set: the model never uses {quote(idle[0])}, so its value changes nothing. If the file was written by "
            "`save`, its ranges, delta and sampled matrices are numbers: set the parameter in the original."
        )
    check_wellposed(model)
    return replace(model, unused=unused, notes=(*scope.notes, *_misplaced(unused, outputs, scope)))


def _misplaced(unused: Iterable[str], outputs: Mapping[str, Expr], scope: Scope) -> list[str]:
    """TOML puts a line into the table above it, so a setting added at the end of a file lands in the last one."""
    idle = [*unused, *(name for name, output in outputs.items() if not scope.size(output).mentions)]
    return [
        f"'{name}' is inside a table, where it is only a name and has no effect. Move it above the first [table]."
        for name in idle
        if name in ("delta", "horizon", "public")
    ]


def _earlier_sampling(document: Table, scope: Scope) -> str | None:
    """The record that `save` leaves of how it sampled the dynamics. Other words would pass for an order to sample."""
    words = _text(document, "sampled")
    if words is not None and "continuous" in document:
        raise ModelError("[continuous]: `sampled` says that the dynamics are sampled already. Remove one of them.")
    if words is not None and not SAMPLING_WORDS.fullmatch(words):
        fault = (
            f"sampled: {quote(words)} has no effect, since this key only records how a saved model was sampled. "
            "Remove it. To sample derivatives, add [continuous] with a dt."
        )
        if not {"format", "name", "expect"} <= document.keys():  # A saved file has these, and must always open.
            raise ModelError(fault)
        scope.notes.append(fault)
    return words


def _equations(
    document: Table, folder: Path | None, constant: Context, anything: Context
) -> tuple[tuple[Expr, ...], dict[str, Expr]]:
    """The right-hand side for each state, and the outputs."""
    outputs = expressions(document, "outputs", named_table(document, "outputs"), anything)
    if "linear" not in document:
        states = named_table(document, "states")
        at_rest = {x: 0 for x in digital_entries(document) if x in states}
        equations = {"dynamics": at_rest | named_table(document, "dynamics")}
        dynamics = tuple(expressions(equations, "dynamics", states, anything).values())
    elif "dynamics" in document:
        raise ModelError("[linear]: this table takes the place of [dynamics]. Remove one of them.")
    else:
        dynamics, rows = read_linear(document, folder, constant)
        if rows and outputs:
            raise ModelError("[outputs]: C in [linear] gives the outputs already. Remove one of them.")
        outputs |= rows
    if not outputs:
        mend = "Add C to [linear]" if "linear" in document else 'Add the table, with a line such as y = "x"'
        raise ModelError(f"[outputs]: the observer sees nothing. {mend}.")
    return dynamics, outputs


def _declarations(document: Table) -> dict[str, Table]:
    declared: dict[str, Table] = {key: named_table(document, key) for key in DECLARING}
    declared["digital"] = {
        key: value for key, value in digital_entries(document).items() if key not in declared["states"]
    }
    homes: dict[str, str] = {}
    for key, entries in declared.items():
        for name in entries:
            if homes.setdefault(name, key) != key:
                raise ModelError(f"[{key}] {name}: this name is also in [{homes[name]}]. Rename one of them.")
    if not declared["states"]:
        raise ModelError("[states]: there are no states. Add the table, with a line such as x = [0, 1].")
    if "inf" in declared["parameters"]:
        raise ModelError("[parameters] inf: in a range this word means no bound. Rename the parameter.")
    return declared


def _changes(parameters: Table, overrides: Overrides | None) -> dict[str, object]:
    values: dict[str, object] = {}
    for written, value in (overrides or {}).items():
        with at("--set"):
            name = canonical_name(written)
            if name not in parameters:
                mend = "Use --delta." if name == "delta" else suggestion(name, parameters)
                raise ModelError(f"{quote(name)} is not in [parameters]. {mend}")
            if name in values:
                raise ModelError(f"{quote(name)} is given twice. Keep one value.")
        ranged = isinstance(value, str) and value.startswith("[") and value.endswith("]")
        values[name] = str(value)[1:-1].split(",") if ranged else value
        was_whole = isinstance(parameters[name], Mapping) and parameters[name].get("whole") is True
        if was_whole and isinstance(values[name], list | tuple):
            values[name] = {"range": values[name], "whole": True}
    return values


def _declare_formulas(
    formulas: Mapping[str, tuple[str, object, Context]], scope: Scope, staged: bool
) -> tuple[dict[str, Expr], dict[str, list[str]]]:
    """Read parameters and definitions, each after those that it uses. Gives each one's formula, and the names in it.

    `staged` definitions are a sampling method's.
    """
    needs: dict[str, list[str]] = {}
    for name, (key, value, _) in formulas.items():
        with at(f"[{key}] {name}"):
            needs[name] = _names_in(value) if isinstance(value, str) else []
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        cause = f"it is defined through itself ({listing(circle)}). Give one of these a value."
        raise ModelError(f"[{formulas[circle[0]][0]}] {circle[0]}: {cause}") from None
    bodies = {}
    for name in filter(formulas.__contains__, order):
        key, value, context = formulas[name]
        with at(f"[{key}] {name}"):
            bodies[name] = expression(value, context)
            (scope.declare_stage if staged and key == "definitions" else scope.declare)(name, bodies[name])
    scope.used.clear()  # From here on it holds the names that the rest of the model uses.
    return bodies, needs


def _names_in(text: str) -> list[str]:
    """The names in a formula, apart from those of functions that it calls."""
    return [token.text for token, after in pairwise(tokenize(text)) if token.kind == "name" and after.kind != "("]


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


def _text(document: Table, key: str) -> str | None:
    if key in document and not isinstance(document[key], str):
        raise ModelError(f"{key}: expected text in quotes, found {quote(document[key])}.")
    return document.get(key)
