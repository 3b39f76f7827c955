"""What MATLAB keeps beside a system's matrices that is part of the system: delays, offsets, names and a time unit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.messages import at
from opacity_model.reading.matrices.binary import read_arrays
from opacity_model.reading.matrices.tables import check_order

_CHANGES_THE_SYSTEM = re.compile(r"(input|output|internal|io|state)_?(delay|offset)s?(matrix)?|offsets", re.IGNORECASE)
# A workspace may use these for anything. Only an identified model has a noise variance, and its noise is an input.
_MAY_CHANGE_IT = re.compile(r"\w*(delay|offset|dead_?time)\w*|noisevariance", re.IGNORECASE)
_LABELS = {"StateName": "state", "InputName": "input", "OutputName": "output"}
_MEND = "Write a delay as a state for each step, an offset as a constant in [dynamics], and noise as an input."


def judge_properties(
    path: Path, present: Sequence[str], prefix: str, names: Mapping[str, Sequence[str]]
) -> tuple[list[str], str]:
    """Refuse what the matrices leave out. Gives the doubts, and the place of any time unit that is not seconds."""

    def matters(entry: str) -> bool:
        own = entry.partition(" ")[0].removeprefix(prefix)
        return entry.startswith(prefix) and (own in (*_LABELS, "TimeUnit") or bool(_MAY_CHANGE_IT.fullmatch(own)))

    doubts, time_unit = [], ""
    for name, entries in _values(path, [*filter(matters, present)]).items():
        own, place = name.removeprefix(prefix).partition(".")[0], f"{path.name}:{name}"
        if own in _LABELS:
            with at(place):
                check_order(entries, names[_LABELS[own]], f"{_LABELS[own]}s")
        elif own == "TimeUnit":
            time_unit = place if entries != ["seconds"] else ""
        elif any(entries):
            fault = f"{place} is not zero, and the matrices leave it out. {_MEND}"
            if _CHANGES_THE_SYSTEM.fullmatch(own):
                raise ModelError(f"{fault} Then save the matrices alone.")
            doubts.append(f"{fault} If it is none of these, save the matrices alone.")
    return doubts, time_unit


def _values(path: Path, present: Sequence[str]) -> dict[str, list[Any]]:
    """The entries of each variable, or of each field of a struct. What cannot be read is not known to be zero."""
    if not present:
        return {}
    import numpy as np

    structs = tuple(entry.replace(" (struct)", ".") for entry in present if entry.endswith(" (struct)"))
    plain = [entry.partition(" ")[0] for entry in present if not entry.endswith(" (struct)")]
    contents = read_arrays(path, [*plain, *structs])
    values = {name: np.ravel(contents.arrays.get(name, "unknown")).tolist() for name in plain}
    return values | _values(path, [entry for entry in contents.present if entry.startswith(structs)])
