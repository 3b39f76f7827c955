"""The systems of python-control and SciPy: their kind of time, their labels and their formulas."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from opacity_model.errors import ModelError
from opacity_model.formulas.tokens import canonical_name
from opacity_model.messages import at, listing
from opacity_model.model import Model
from opacity_model.reading.builders import Settings, from_matrices, from_sympy
from opacity_model.reading.entries import (
    Ranges,
    is_one_range,
    items_of,
    paired,
    ranges_of,
)
from opacity_model.reading.others import OTHERS

_TRIALS = 8  # Points at which a traced function is tested.


def from_statespace(
    system: Any, *, states: Ranges, secret: Any, inputs: Ranges = (), **settings: Unpack[Settings]
) -> Model:
    """A model from a `StateSpace` of python-control or SciPy, or from an `nlsys`. One in continuous time needs `dt`.

    Ranges come in order, or by label, or by new names in order. A label such as "x[0]" becomes the name x_0.
    """
    has_labels, has_matrices = hasattr(system, "state_labels"), all(hasattr(system, key) for key in "ABCD")
    with at(settings.get("name", "model"), ", "):
        if not (hasattr(system, "dt") and (has_matrices or (has_labels and hasattr(system, "updfcn")))):
            raise ModelError(f"system: expected a StateSpace, found {type(system).__name__}. {conversion(system)}")
        check_time(system.dt, has_labels, settings.get("dt"))
        if has_labels:
            states = labelled(states, system.state_labels, "states")
            inputs = labelled(inputs, system.input_labels, "inputs")
        outputs = identifiers(system.output_labels) if has_labels else []
        if not has_matrices:
            dynamics, seen = traced_system(system, states, inputs)
    if has_matrices:
        matrices = system.A, system.B, system.C, system.D
        return from_matrices(*matrices, states=states, secret=secret, inputs=inputs, outputs=outputs, **settings)
    named = dict(zip(outputs, seen, strict=True)) if len(outputs) == len(seen) else seen
    if not system.dt:
        settings["method"] = settings.get("method") or "rk4"
    return from_sympy(states=states, inputs=inputs, dynamics=dynamics, outputs=named, secret=secret, **settings)


def conversion(system: Any) -> str:
    if hasattr(system, "num") or hasattr(system, "to_ss"):
        call = "control.ss(system)" if hasattr(system, "input_labels") else "system.to_ss()"
        return f"Use {call}. The ranges and the secret then speak of the states that it chooses."
    return "For matrices, use from_matrices(A, B, C, D, ...), and for formulas from_sympy."


def check_time(own: Any, is_of_control: bool, asked: Any) -> None:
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


def traced_system(system: Any, states: Ranges, inputs: Ranges) -> tuple[list[Any], list[Any]]:
    """The dynamics and the outputs of a nonlinear system, as formulas."""
    import numpy as np
    import sympy

    from opacity_model.reading.systems.tracing import traced

    ranges = [ranges_of(states, "states")[0], ranges_of(inputs, "inputs")[0]]
    x, u = ([sympy.Symbol(name, real=True) for name in group] for group in ranges)
    low, high = np.array([_window(ends) for group in ranges for ends in group.values()]).reshape(-1, 2).T
    trials = np.random.default_rng(0).uniform(low, high, (_TRIALS, len(low)))

    def formulas(function: Any) -> list[Any]:
        if not callable(function):
            raise ModelError("it is made of other systems")
        return traced(lambda t, x, u: function(t, x, u, dict(system.params)), x, u, trials)

    try:
        return formulas(system.updfcn), x if system.outfcn is None else formulas(system.outfcn)
    except ModelError as error:
        raise ModelError(
            f"system: it cannot be traced into formulas, since {error}. Write it with from_sympy, or search it for a "
            "leak as it is, with falsify.Simulator."
        ) from None


def _window(ends: Any) -> tuple[float, float]:
    """A finite part of a range. Any will do where the ends are formulas."""
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        return -1.0, 1.0
    low = low if abs(low) < 1e15 else min(high, 1.0) - 2
    return low, high if low <= high < 1e15 else abs(low) + 1


def identifiers(labels: Sequence[str]) -> list[str]:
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


def labelled(ranges: Ranges, labels: Sequence[str], key: str) -> dict[str, Any]:
    names = identifiers(labels)
    if not isinstance(ranges, Mapping):
        return paired(names, [ranges] * len(names) if is_one_range(ranges) else items_of(ranges), f"[{key}]")
    known = dict(zip(names, names, strict=True)) | dict(zip(labels, names, strict=True))
    if OTHERS in ranges and OTHERS not in known and all(str(name) in {OTHERS, *known} for name in ranges):
        named = {known.get(str(written)) for written in ranges}
        rest = {name: ranges[OTHERS] for name in names if name not in named}
        ranges = {written: ends for written, ends in ranges.items() if written != OTHERS} | rest
    if not any(str(written) in known for written in ranges):
        paired(names, list(ranges), f"[{key}]")
        return dict(ranges)
    given = {known.get(str(written)): ends for written, ends in ranges.items()}
    if given.keys() != set(names) or len(ranges) != len(names):
        raise ModelError(
            f"[{key}]: give a range for each of the system's labels ({listing(labels)}), or new names only."
        )
    return {name: given[name] for name in names}
