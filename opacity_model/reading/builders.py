"""Models from Python objects. Each becomes the tables of a model file, and is read and checked as one."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

from opacity_model.errors import ModelError
from opacity_model.formulas.symbolic import as_entry, as_name
from opacity_model.formulas.tokens import canonical_name
from opacity_model.messages import at, listing
from opacity_model.model import Model
from opacity_model.reading.documents import check_keys
from opacity_model.reading.reader import build

Ranges = Mapping[Any, Any] | Sequence[Any]
"""Each name or symbol with its (low, high), or the pairs alone, in order."""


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


def from_sympy(
    *, states: Ranges, dynamics: Any, outputs: Any, secret: Any, inputs: Ranges = (), **settings: Unpack[Settings]
) -> Model:
    """A model from sympy expressions and relations, or from text in their place.

    `dynamics` and `outputs` map names to expressions, or list them in order. With `dt`, the dynamics are derivatives.
    """
    with at(settings.get("name", "model"), ", "):
        document = _document(_ranges(states, "states"), _ranges(inputs, "inputs"), secret, settings)
        if not isinstance(dynamics, Mapping):
            dynamics = _paired(list(document["states"]), _items(dynamics), "[dynamics]")
        if not isinstance(outputs, Mapping):
            outputs = _numbered("y", _items(outputs))
        document |= {"dynamics": _entries(dynamics, "dynamics"), "outputs": _entries(outputs, "outputs")}
        return build(document, "model")


def from_matrices(
    A: Any,
    B: Any,
    C: Any,
    *,
    states: Ranges,
    secret: Any,
    inputs: Ranges = (),
    outputs: Sequence[str] = (),
    **settings: Unpack[Settings],
) -> Model:
    """x+ = A x + B u and y = C x, or with `dt` the sampled dx/dt = A x + B u. With no inputs, `B` is `None`.

    Ranges without names are those of x1, x2, ... and u1, u2, ..., or of x and u where there is only one.
    """
    matrices = {"A": A, "B": B, "C": C, "outputs": outputs}
    return _linear(matrices, states, inputs, secret, settings)


def from_statespace(
    system: Any, *, states: Ranges, secret: Any, inputs: Ranges = (), **settings: Unpack[Settings]
) -> Model:
    """A model from a python-control `StateSpace`. One in continuous time needs `dt`.

    Ranges come in order, or by label, or by new names in order. A label such as "x[0]" becomes the name x_0.
    """
    with at(settings.get("name", "model"), ", "):
        if not all(hasattr(system, key) for key in ("A", "B", "C", "D", "dt", "state_labels")):
            raise ModelError(f"system: expected a StateSpace, found {type(system).__name__}. Use control.ss(system).")
        if system.dt is None:
            raise ModelError(
                "system: its dt is None, so it may be in discrete or in continuous time. "
                "Build it with dt=True or the sampling time if it is discrete, or with dt=0 if it is continuous."
            )
        if system.dt and settings.get("dt") is not None:
            raise ModelError("dt: the system is in discrete time already. Leave dt out.")
        if not system.dt and settings.get("dt") is None:
            raise ModelError("dt: the system is in continuous time. Give a sampling time, as in dt=0.1.")
        states = _labelled(states, system.state_labels, "states")
        inputs = _labelled(inputs, system.input_labels, "inputs")
    matrices = {key: getattr(system, key) for key in "ABCD"} | {"outputs": _identifiers(system.output_labels)}
    return _linear(matrices, states, inputs, secret, settings)


def _linear(matrices: Mapping[str, Any], states: Ranges, inputs: Ranges, secret: Any, settings: Settings) -> Model:
    with at(settings.get("name", "model"), ", "):
        document = _document(_ranges(states, "states"), _ranges(inputs, "inputs"), secret, settings)
        return build(document | {"linear": {key: m for key, m in matrices.items() if m is not None}}, "model")


def _document(states: Mapping[str, Any], inputs: Mapping[str, Any], secret: Any, settings: Settings) -> dict[str, Any]:
    check_keys(settings, Settings.__annotations__, "keywords")
    given = {key: value for key, value in settings.items() if value is not None}
    groups = {"": ("delta", "expect", "name"), "continuous": ("dt", "method"), "sets": ("initial", "state", "input")}
    top, continuous, sets = ({key: given[key] for key in keys if key in given} for keys in groups.values())
    document = _entries(top, "settings") | {"states": states, "inputs": inputs}
    document["parameters"] = _entries(settings.get("parameters") or {}, "parameters")
    document["sets"] = _entries(sets | {"secret": secret}, "sets")
    return document | ({"continuous": _entries(continuous, "continuous")} if continuous else {})


def _entries(values: Mapping[Any, Any], key: str) -> dict[str, Any]:
    entries = {}
    for written, value in values.items():
        with at(f"[{key}]"):
            name = as_name(written)
            if name in entries:
                raise ModelError(f"two entries are both named '{name}'. Rename one.")
        with at(f"[{key}] {name}"):
            entries[name] = as_entry(value)
    return entries


def _items(values: Any) -> list[Any]:
    return list(values) if hasattr(values, "__len__") and not isinstance(values, str) else [values]


def _numbered(stem: str, values: Sequence[Any]) -> dict[str, Any]:
    return {stem: values[0]} if len(values) == 1 else {f"{stem}{i}": value for i, value in enumerate(values, 1)}


def _paired(names: Sequence[str], values: Sequence[Any], place: str) -> dict[str, Any]:
    if len(names) != len(values):
        raise ModelError(f"{place}: expected {len(names)} entries ({listing(names)}), found {len(values)}.")
    return dict(zip(names, values, strict=True))


def _ranges(ranges: Ranges, key: str) -> dict[str, Any]:
    stem = "x" if key == "states" else "u"
    return _entries(ranges if isinstance(ranges, Mapping) else _numbered(stem, _items(ranges)), key)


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
        return _paired(names, _items(ranges), f"[{key}]")
    known = dict(zip(names, names, strict=True)) | dict(zip(labels, names, strict=True))
    if not any(str(written) in known for written in ranges):
        _paired(names, list(ranges), f"[{key}]")
        return dict(ranges)
    given = {known.get(str(written)): ends for written, ends in ranges.items()}
    if given.keys() != set(names) or len(ranges) != len(names):
        raise ModelError(
            f"[{key}]: give a range for each of the system's labels ({listing(labels)}), or new names only."
        )
    return {name: given[name] for name in names}
