"""Where the matrices of [linear] come from: the table itself, a file for each, or one file for all."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.files import read_text
from opacity_model.formulas.printing import abridged
from opacity_model.messages import at, listing, quote
from opacity_model.reading.matrices.arrays import Contents, from_array
from opacity_model.reading.matrices.binary import SOLE, advice, read_arrays
from opacity_model.reading.matrices.properties import judge_properties
from opacity_model.reading.matrices.tables import read_table, table_shape
from opacity_model.reading.matrices.texts import read_market

SIDES = {
    "A": ("state", "state"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
    "E": ("state", "state"),
}
_TABLES = ("csv", "tsv", "txt", "dat")
SUFFIXES = "|".join((*_TABLES, "mat", "npz", "npy", "mtx"))
_FILE = re.compile(rf"(.*\.({SUFFIXES}))(?::(\w+(?:\.\w+){{0,9}}))?", re.IGNORECASE)
_PARTNERS = {"A": "E", "C": "D"}
_TIMES = ("Ts", "ts", "dt")
Table = Mapping[str, Any]


@dataclass
class Gathered:
    """The matrices as nested lists, and what else their files hold that bears on them."""

    names: Mapping[str, Sequence[str]]
    """Those of each state, input and output, as far as they are known."""
    matrices: dict[str, Any] = field(default_factory=dict)
    beside: dict[str, tuple[str, Any]] = field(default_factory=dict)
    """Any E, D or sampling time `Ts` that the table does not ask for, each with where it is, as in plant.mat:E.

    The "other E" is that of a `file` from which A does not come.
    """
    doubts: list[str] = field(default_factory=list)
    time_unit: str = ""
    """Where a file names a unit of time other than seconds."""


def gather(entries: Table, names: Mapping[str, Sequence[str]], folder: Path | None) -> Gathered:
    """A matrix that the table gives takes the place of the one in `file`."""
    found = Gathered(names, {key: entries[key] for key in SIDES if key in entries})
    sources = {key: match for key, value in found.matrices.items() if (match := _file_name(value))}
    paths = {}
    for key, match in sources.items():
        with at(f"[linear] {key}"):
            paths[key] = _beside(folder, match[1])
            if match[3] and not _file_of_all(match[0]):
                raise ModelError(f"{match[1]} holds one matrix, which has no name. Remove ':{match[3]}'.")
    tables = [key for key in sources if sources[key][2].lower() in _TABLES]
    with at("[linear]"):
        semicolons = any(re.search(r"\d;\S?\d", read_text(paths[key])) for key in tables)
    for key, match in sources.items():
        with at(f"[linear] {key}"):
            if key in tables:
                labels = dict(zip(("rows", "columns"), (names[side] for side in SIDES[key]), strict=True))
                found.matrices[key], doubt = read_table(paths[key], labels, semicolons)
                found.doubts += [doubt] if doubt else []
            else:
                _read_one(paths[key], key, match[3] or key, found)
    if "file" in entries:
        with at("[linear] file"):
            _read_all(entries["file"], folder, [key for key in "ABCD" if key not in entries], found)
    found.beside = {
        key: entry for key, entry in found.beside.items() if key.removeprefix("other ") not in found.matrices
    }
    return found


def columns_of(key: str, entries: Table, folder: Path | None) -> int | None:
    """How many columns A or B has, before anything is known of its size. None if there is no such matrix."""
    match = _file_name(entries.get(key))
    if match and match[2].lower() in _TABLES:
        with at(f"[linear] {key}"):
            height, width = table_shape(_beside(folder, match[1]))
    else:
        own = {key: entries[key]} if key in entries else {"file": entries["file"]} if "file" in entries else {}
        matrix = gather(own, {}, folder).matrices.get(key)
        if matrix is None:
            return None
        with at(f"[linear] {key}"):
            matrix = from_array(matrix) if hasattr(matrix, "shape") else matrix
        rows = matrix if isinstance(matrix, list | tuple) and matrix else [matrix]
        height, width = len(rows), len(rows[0]) if hasattr(rows[0], "__len__") and not isinstance(rows[0], str) else 1
    if key == "B" and min(height, width) == 1:  # A vector, which may lie either way.
        return height * width if columns_of("A", entries, folder) == 1 else 1
    return width


def _file_name(value: object) -> re.Match[str] | None:
    return _FILE.fullmatch(value) if isinstance(value, str) else None


def _file_of_all(value: object) -> re.Match[str] | None:
    match = _file_name(value)
    return match if match and match[2].lower() in ("mat", "npz") else None


def _beside(folder: Path | None, name: str) -> Path:
    if folder is None:
        raise ModelError(
            f"{quote(name)} is a file, but this model has no folder. Give one, or write the matrix inline."
        )
    path = folder / name.replace("\\", "/")
    if not os.path.isfile(path):
        raise ModelError(f"there is no file {quote(name)} in {folder}. Put it beside the model.")
    return path


def _read_one(path: Path, key: str, name: str, found: Gathered) -> None:
    if path.suffix.lower() == ".mtx":
        found.matrices[key] = read_market(path)
        return
    prefix = name[: name.rfind(".") + 1]
    own, others = name.removeprefix(prefix), _times(prefix) if key == "A" else {}
    if key in _PARTNERS and own[0].upper() == key:
        # The E of a matrix called Ad or A2 is Ed or E2, and a plain E may belong to another plant. Likewise C's D.
        letter = _PARTNERS[key] if own[0] == key else _PARTNERS[key].lower()
        others[prefix + letter + own[1:]] = _PARTNERS[key]
    contents = read_arrays(path, [name, *others])
    name = SOLE if SOLE in contents.arrays and name == key else name
    found.matrices[key] = _take(path, contents, [name])[name]
    _look_beside(path, contents, prefix, others, found)


def _read_all(written: object, folder: Path | None, wanted: Sequence[str], found: Gathered) -> None:
    """From the top of the file, or the struct that is named, or else its only struct; in capitals or small letters."""
    if not (match := _file_of_all(written)):
        raise ModelError("expected a .mat or .npz file that holds A, B and C. For a CSV, write A = 'A.csv'.")
    path, prefix = _beside(folder, match[1]), f"{match[3]}." if match[3] else ""

    def read(prefix: str) -> Contents:
        return read_arrays(path, [*(prefix + letter for letter in "ABCDEabcde"), *_times(prefix)])

    def has(contents: Contents, letters: Collection[str]) -> bool:
        return any(prefix + letter in found for letter in letters for found in (contents.arrays, contents.faults))

    contents = read(prefix)
    structs = [entry.removesuffix(" (struct)") for entry in contents.present if entry.endswith(" (struct)")]
    if not prefix and not has(contents, [*wanted, "a"]) and len(structs) == 1:
        contents = read(prefix := f"{structs[0]}.")
    spell = str.lower if not has(contents, wanted) and has(contents, "a") else str.upper
    if set(wanted) <= {"D"} and not has(contents, [*map(spell, wanted)]):
        raise ModelError("the table gives every matrix already, so nothing is taken from the file. Remove it.")
    keys = {prefix + spell(key): key for key in wanted}
    if SOLE in contents.arrays and not prefix:
        contents.arrays[next(iter(keys))] = contents.arrays[SOLE]
    found.matrices |= {keys[name]: matrix for name, matrix in _take(path, contents, list(keys)).items()}
    others = _times(prefix) | {prefix + spell("E"): "E"} if "A" in wanted else {prefix + spell("E"): "other E"}
    _look_beside(path, contents, prefix, others, found)


def _times(prefix: str) -> dict[str, str]:
    return {prefix + name: "Ts" for name in _TIMES}


def _take(path: Path, contents: Contents, names: Sequence[str]) -> dict[str, Any]:
    """Those of the named matrices that the file has. There must be at least one."""
    with at(path.name):
        for name in names:
            if name in contents.faults:
                inside = f' For a field of it, write "{path.name}:{name}.A".' * ("(struct)" in contents.faults[name])
                raise ModelError(f"{contents.faults[name]}{inside or ' ' + advice(path)}")
        taken = {name: _as_lists(contents.arrays[name]) for name in names if name in contents.arrays}
        if not taken:
            has = abridged(listing(contents.present), 300) or "nothing"
            structs = [entry.split()[0] for entry in contents.present if entry.endswith(" (struct)")]
            mend = f'For a field of a struct, write "{path.name}:{structs[0]}.A".' if structs else advice(path)
            raise ModelError(f"there is no matrix {quote(names[0])} in the file; it has {has}. {mend}")
    return taken


def _look_beside(path: Path, contents: Contents, prefix: str, keys: Mapping[str, str], found: Gathered) -> None:
    """What cannot be read is kept as None, since a workspace may use these names for anything."""
    if found.names:
        doubts, time_unit = judge_properties(path, contents.present, prefix, found.names)
        found.doubts += [doubt for doubt in doubts if doubt not in found.doubts]
        found.time_unit = found.time_unit or time_unit
    for name, key in keys.items():
        if name in contents.arrays or name in contents.faults:
            try:
                value = _as_lists(contents.arrays[name]) if name in contents.arrays else None
            except ModelError:
                value = None
            found.beside.setdefault(key, (f"{path.name}:{name}", value))


def _as_lists(array: Any) -> Any:
    return array if isinstance(array, list) else from_array(array)
