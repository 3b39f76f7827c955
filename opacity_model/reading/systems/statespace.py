"""A system of python-control, SciPy or sympy as a model: its kind of time, its labels and its parameters."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from opacity_model.errors import ModelError
from opacity_model.formulas.symbolic import is_sympy
from opacity_model.formulas.tokens import canonical_name
from opacity_model.messages import at, listing
from opacity_model.model import Model
from opacity_model.reading.builders import (
    Ranges,
    Settings,
    from_matrices,
    from_sympy,
    is_one_range,
    items_of,
    paired,
    ranges_of,
)
from opacity_model.reading.others import OTHERS


def from_statespace(
    system: Any, *, states: Ranges, secret: Any, inputs: Ranges = (), **settings: Unpack[Settings]
) -> Model:
    """A model from a `StateSpace` of python-control, SciPy or sympy, or from an `nlsys` or an interconnection of them.

    One in continuous time needs `dt`. Ranges come in order, or by label, or by new names in order. A label such as
    "x[0]" becomes the name x_0. `parameters` take the place of the system's `params`.
    """
    system = system.doit() if is_sympy(system) else system  # This works out sympy's Series and Feedback.
    has_labels, matrices = hasattr(system, "state_labels"), _matrices(system)
    with at(settings.get("name", "model"), ", "):
        if not (matrices or (has_labels and hasattr(system, "updfcn"))):
            found = type(system).__name__
            raise ModelError(f"system: expected a StateSpace or an nlsys, found {found}. {_conversion(system)}")
        _check_time(getattr(system, "dt", getattr(system, "sampling_time", 0)), has_labels, settings.get("dt"))
        if has_labels and system.nstates is not None:
            states = _labelled(states, system.state_labels, "states")
        if has_labels and system.ninputs is not None:
            inputs = _labelled(inputs, system.input_labels, "inputs")
        outputs = _identifiers(system.output_labels) if has_labels else []
        parameters = ranges_of(settings.get("parameters") or {}, "parameters")[0]
        if not matrices:
            dynamics, seen, notes = _traced(system, states, inputs, parameters)
    if matrices:
        model = from_matrices(*matrices, states=states, secret=secret, inputs=inputs, outputs=outputs, **settings)
        return replace(model, notes=(*model.notes, *_unread(system, parameters, [])))
    named = dict(zip(outputs, seen, strict=True)) if outputs else seen
    if not system.dt:
        settings["method"] = settings.get("method") or "rk4"
    model = from_sympy(states=states, inputs=inputs, dynamics=dynamics, outputs=named, secret=secret, **settings)
    return replace(model, notes=(*model.notes, *notes, *_unread(system, parameters, dynamics + seen)))


def _matrices(system: Any) -> list[Any]:
    if hasattr(system, "state_matrix"):
        return [system.state_matrix, system.input_matrix, system.output_matrix, system.feedforward_matrix]
    return [getattr(system, key) for key in "ABCD"] if all(hasattr(system, key) for key in (*"ABCD", "dt")) else []


def _conversion(system: Any) -> str:
    """A secret is about states, so the user must see those that a transfer function is given."""
    if hasattr(system, "to_ss") and not hasattr(system, "input_labels"):
        call = "system.to_ss()"
    elif not hasattr(system, "num"):
        return "For matrices, use from_matrices(A, B, C, D, ...), and for formulas from_sympy."
    elif is_sympy(system):
        call = "system.doit().rewrite(sympy.physics.control.StateSpace)"
    elif (shape := (system.noutputs, system.ninputs)) == (1, 1):
        call = "control.ss(system)"
    else:  # Without Slycot, control.ss takes one entry at a time.
        entry = "numpy.eye({})[:, [i]] * control.ss(system[i, j]) * numpy.eye({})[[j]]".format(*shape)
        call = f"sum({entry} for i, j in numpy.ndindex{shape})"
    return f"Use {call}. The ranges and the secret then speak of the states that it chooses."


def _check_time(own: Any, is_of_control: bool, asked: Any) -> None:
    """SciPy's dt of None says continuous time. python-control's says nothing."""
    if own is None and is_of_control:
        raise ModelError(
            "system: its dt is None, so it may be in discrete or in continuous time. "
            "Build it with dt=True or the sampling time if it is discrete, or with dt=0 if it is continuous."
        )
    if own and asked is not None and asked is not True:
        raise ModelError("dt: the system is in discrete time already. Leave dt out.")
    if not own and (asked is None or asked is True):
        raise ModelError("dt: the system is in continuous time. Give a sampling time, as in dt=0.1.")


def _traced(
    system: Any, states: Ranges, inputs: Ranges, parameters: Mapping[str, Any]
) -> tuple[list[Any], list[Any], list[str]]:
    """The dynamics and the outputs of a nonlinear system, and any warnings."""
    from opacity_model.reading.systems.blocks import Tracer

    tracer = Tracer(ranges_of(states, "states")[0], ranges_of(inputs, "inputs")[0], parameters)
    try:
        return *tracer.formulas(system), tracer.notes
    except ModelError as error:
        raise ModelError(
            f"system: {error}. Write it with from_sympy, or search it for a leak as it is, with falsify.Simulator."
        ) from None


def _unread(system: Any, parameters: Mapping[str, Any], formulas: list[Any]) -> list[str]:
    """A parameter may serve the sets alone, but hardly under a name like one of the system's own."""
    own = {str(key).lower(): str(key) for key in getattr(system, "params", ())}
    read = {symbol.name for formula in formulas for symbol in formula.free_symbols}
    return [
        f"The parameter '{name}' has no effect on the system, whose params are {listing(own.values())}."
        for name in parameters
        if name not in read and difflib.get_close_matches(name.lower(), own)
    ]


def _identifiers(labels: Sequence[str]) -> list[str]:
    """A distinct name for each label."""
    names: dict[str, None] = {}
    for label in labels:
        name = re.sub(r"\W+", "_", label).strip("_")
        try:
            name = canonical_name(name)
        except ModelError:
            name = "_" + re.sub(r"\W", "_", name, flags=re.ASCII)
        while name in names:
            name += "_"
        names[name] = None
    return list(names)


def _labelled(ranges: Ranges, labels: Sequence[str], key: str) -> dict[str, Any]:
    names = _identifiers(labels)
    if not isinstance(ranges, Mapping):
        return paired(names, [ranges] * len(names) if is_one_range(ranges) else items_of(ranges), f"[{key}]")
    known = dict(zip(names, names, strict=True)) | dict(zip(labels, names, strict=True))
    if OTHERS in ranges and OTHERS not in known and all(str(name) in {OTHERS, *known} for name in ranges):
        named = {known.get(str(written)) for written in ranges}
        rest = {name: ranges[OTHERS] for name in names if name not in named}
        ranges = {written: ends for written, ends in ranges.items() if written != OTHERS} | rest
    if not any(str(written) in known for written in ranges):
        paired(names, list(ranges), f"[{key}]")
        return _renamed(ranges, labels, key)
    given = {known.get(str(written)): ends for written, ends in ranges.items()}
    if given.keys() != set(names) or len(ranges) != len(names):
        raise ModelError(
            f"[{key}]: give a range for each of the system's labels ({listing(labels)}), or new names only."
        )
    return {name: given[name] for name in names}


def _renamed(ranges: Mapping[Any, Any], labels: Sequence[str], key: str) -> dict[Any, Any]:
    """New names go by their order, unless they are the labels but for case, punctuation or the name of a block."""

    def spellings(label: str) -> set[str]:
        words = re.findall(r"[^\W_]+", label.casefold())
        return {"".join(words[start:]) for start in range(len(words))}

    plain = {name: re.sub(r"[\W_]", "", str(name).casefold()) for name in ranges}
    places = {name: [i for i, label in enumerate(labels) if plain[name] in spellings(label)] for name in ranges}
    if sorted(places.values()) == [[i] for i in range(len(labels))]:
        return {name: ranges[name] for name in sorted(ranges, key=places.__getitem__)}
    for i, (name, like) in enumerate(places.items()):
        if like and i not in like and not labels[like[0]].endswith("]"):  # x1 is a fair name for x[0].
            raise ModelError(
                f"[{key}] {name}: this is like the label '{labels[like[0]]}', but stands in the place of "
                f"'{labels[i]}'. Use the system's labels ({listing(labels)}), or new names in their order."
            )
    return dict(ranges)
