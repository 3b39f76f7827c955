"""What a file holds beside the matrices that were asked for: an E or a D, a kind of time, delays, offsets and names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from opacity_model.errors import ModelError
from opacity_model.formulas.numbers import exact, format_number
from opacity_model.messages import at
from opacity_model.reading.matrices.binary import read_arrays
from opacity_model.reading.matrices.sources import Gathered, Source
from opacity_model.reading.matrices.tables import check_order

_CHANGES_THE_SYSTEM = re.compile(r"(input|output|internal|io|state)_?(delay|offset)s?(matrix)?|offsets", re.IGNORECASE)
# A workspace may use these for anything. Only an identified model has a noise variance, and its noise is an input.
_MAY_CHANGE_IT = re.compile(r"\w*(delay|offset|dead_?time)\w*|noisevariance", re.IGNORECASE)
_MEND = "Write a delay as delay(u, steps, 0), an offset as a constant in [dynamics], and noise as an input."
_LABELS = {"StateName": "state", "InputName": "input", "OutputName": "output"}
_TIMES = ("Ts", "ts", "dt")


def look_beside(found: Gathered, names: Mapping[str, Sequence[str]], dt: Fraction | None) -> tuple[str, Any]:
    """Refuse what the matrices leave out, or add a doubt. Gives the place and value of A's own E, or else "" and 1."""
    mass = "", 1
    for source, taken in found.sources.items():
        # The E of a matrix called Ad or A2 is Ed or E2, and a plain E may belong to another plant. Likewise C's D.
        partners = {"E": _partner(taken.get("A", "A"), "AE"), "D": _partner(taken.get("C", ""), "CD")}
        matrices = {name: key for key, name in partners.items() if key not in found.matrices}
        known = {*matrices, *_LABELS, "TimeUnit", *(_TIMES if "A" in taken else ())}
        fields = [entry.removeprefix(source.prefix) for entry in source.present if entry.startswith(source.prefix)]
        wanted = [entry for entry in fields if entry.partition(" ")[0] in known or _MAY_CHANGE_IT.match(entry)]
        for name, value in _values(source, wanted).items():
            place, entries = f"{source.path.name}:{source.prefix}{name}", [*np.ravel(value)]
            if matrices.get(name) == "E" and "A" in taken:
                mass = place, value
            elif name in matrices and any(entries):
                mend = f'Write {matrices[name]} = "{place}" under [linear], or else D = 0 or E = 1 to leave it out.'
                found.doubts.append(f"{place} is not zero, but was left out. {mend}")
            elif name in _LABELS:
                with at(place):
                    check_order(list(map(str, entries)), names[_LABELS[name]], f"{_LABELS[name]}s")
            elif name == "TimeUnit" and dt and entries != ["seconds"]:
                found.doubts.append(f"{place} is not seconds. The matrices were not converted, so dt is in that unit.")
            elif name in _TIMES:
                with suppress(ValueError):  # It is not one number.
                    [time] = map(exact, entries)
                    found.doubts += _of_time(place, time, dt, is_of_struct=bool(source.prefix))
            elif _MAY_CHANGE_IT.match(name) and any(entries):
                fault = f"{place} is not zero, and the matrices leave it out. {_MEND}"
                if _CHANGES_THE_SYSTEM.fullmatch(name.partition(".")[0]):
                    raise ModelError(f"{fault} Then save the matrices alone.")
                found.doubts.append(f"{fault} If it is none of these, save the matrices alone.")
    return mass


def _partner(name: str, letters: str) -> str:
    """The name with the second letter in place of the first, in the same case. Nothing if it begins otherwise."""
    swap = {letters[0]: letters[1], letters[0].lower(): letters[1].lower()}
    return swap[name[0]] + name[1:] if name[:1] in swap else ""


def _of_time(place: str, time: Fraction, dt: Fraction | None, is_of_struct: bool) -> list[str]:
    """A workspace may hold the time at which to sample. A system's own says that it is sampled already."""
    said = f"{place} is {format_number(time)}, which says that the matrices are"
    if dt is None and not time:
        return [f"{said} in continuous time, but they were read as a discrete step. Add [continuous], with a dt."]
    if dt and time and (time != dt or is_of_struct):
        read_as = f"derivatives and sampled with dt = {format_number(dt)}"
        return [f"{said} a discrete step, but they were read as {read_as}. Remove [continuous], or check dt."]
    return []


def _values(source: Source, fields: Sequence[str]) -> dict[str, Any]:
    """Each field's array, or for a struct those of its own fields. What cannot be read is a text, so not zero."""
    if not fields:
        return {}
    structs = tuple(source.prefix + entry.replace(" (struct)", ".") for entry in fields if entry.endswith(" (struct)"))
    plain = [entry.partition(" ")[0] for entry in fields if not entry.endswith(" (struct)")]
    contents = read_arrays(source.path, [*(source.prefix + name for name in plain), *structs])
    inner = [entry.removeprefix(source.prefix) for entry in contents.present if entry.startswith(structs)]
    return {name: contents.arrays.get(source.prefix + name, np.array("?")) for name in plain} | _values(source, inner)
