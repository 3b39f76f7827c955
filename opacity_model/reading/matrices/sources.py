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
from opacity_model.reading.documents import Table
from opacity_model.reading.matrices.arrays import Contents, as_rows
from opacity_model.reading.matrices.binary import SOLE, advice, read_arrays
from opacity_model.reading.matrices.tables import read_market, read_table, table_shape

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


@dataclass(frozen=True)
class Source:
    """A binary file, or with a prefix such as `sys.` a struct in it."""

    path: Path
    prefix: str
    present: Sequence[str] = field(compare=False)


@dataclass
class Gathered:
    matrices: dict[str, Any]
    sources: dict[Source, dict[str, str]] = field(default_factory=dict)
    """The matrices that came from each, with their names there."""
    doubts: list[str] = field(default_factory=list)


def gather(entries: Table, names: Mapping[str, Sequence[str]], folder: Path | None) -> Gathered:
    """A matrix that the table gives takes the place of the one in `file`."""
    found = Gathered({key: entries[key] for key in SIDES if key in entries})
    files = {key: match for key, value in found.matrices.items() if (match := _file_name(value))}
    paths = {}
    for key, match in files.items():
        with at(f"[linear] {key}"):
            paths[key] = _beside(folder, match[1])
            if match[3] and not _file_of_all(match[0]):
                raise ModelError(f"{match[1]} holds one matrix, which has no name. Remove ':{match[3]}'.")
    tables = [key for key in files if files[key][2].lower() in _TABLES]
    with at("[linear]"):
        semicolons = any(re.search(r"\d;\S?\d", read_text(paths[key])) for key in tables)
    for key, match in files.items():
        with at(f"[linear] {key}"):
            if key in tables:
                labels = dict(zip(("rows", "columns"), (names[side] for side in SIDES[key]), strict=True))
                found.matrices[key], doubt = read_table(paths[key], labels, semicolons)
                found.doubts += [doubt] if doubt else []
            elif match[2].lower() == "mtx":
                found.matrices[key] = read_market(paths[key])
            else:
                struct, dot, name = (match[3] or key).rpartition(".")
                _take(paths[key], read_arrays(paths[key], [match[3] or key]), struct + dot, {key: name}, found)
    if "file" in entries:
        with at("[linear] file"):
            _read_all(entries["file"], folder, [key for key in "ABCD" if key not in entries], found)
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
            rows = as_rows(matrix)
        height, width = len(rows), max(map(len, rows), default=0)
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


def _read_all(written: object, folder: Path | None, wanted: Sequence[str], found: Gathered) -> None:
    """From the top of the file, or the struct that is named, or else its only struct; in capitals or small letters."""
    if not (match := _file_of_all(written)):
        raise ModelError("expected a .mat or .npz file that holds A, B and C. For a CSV, write A = 'A.csv'.")
    path, prefix = _beside(folder, match[1]), f"{match[3]}." if match[3] else ""

    def read(prefix: str) -> Contents:
        return read_arrays(path, [prefix + letter for letter in "ABCDabcd"])

    def has(contents: Contents, letters: Collection[str]) -> bool:
        return any(prefix + letter in found for letter in letters for found in (contents.arrays, contents.faults))

    contents = read(prefix)
    structs = [entry.removesuffix(" (struct)") for entry in contents.present if entry.endswith(" (struct)")]
    if not prefix and not has(contents, [*wanted, "a"]) and len(structs) == 1:
        contents = read(prefix := f"{structs[0]}.")
    spell = str.lower if not has(contents, wanted) and has(contents, "a") else str.upper
    if set(wanted) <= {"D"} and not has(contents, [*map(spell, wanted)]):
        raise ModelError("the table gives every matrix already, so nothing is taken from the file. Remove it.")
    _take(path, contents, prefix, {key: spell(key) for key in wanted}, found)


def _take(path: Path, contents: Contents, prefix: str, wanted: Mapping[str, str], found: Gathered) -> None:
    """Those matrices that the file has under the `wanted` names. There must be at least one."""
    first = prefix + next(iter(wanted.values()))
    arrays = {first: contents.arrays[SOLE]} if SOLE in contents.arrays and first in SIDES else contents.arrays
    with at(path.name):
        for name in wanted.values():
            if fault := contents.faults.get(prefix + name):
                inside = f' For a field of it, write "{path.name}:{prefix}{name}.A".' * ("(struct)" in fault)
                raise ModelError(f"{fault}{inside or ' ' + advice(path)}")
        taken = {key: name for key, name in wanted.items() if prefix + name in arrays}
        if not taken:
            has = abridged(listing(contents.present), 300) or "nothing"
            structs = [entry.split()[0] for entry in contents.present if entry.endswith(" (struct)")]
            mend = f'For a field of a struct, write "{path.name}:{structs[0]}.A".' if structs else advice(path)
            raise ModelError(f"there is no matrix {quote(first)} in the file; it has {has}. {mend}")
        found.matrices |= {key: as_rows(arrays[prefix + name]) for key, name in taken.items()}
    found.sources.setdefault(Source(path, prefix, contents.present), {}).update(taken)
