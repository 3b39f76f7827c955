"""The [linear] table: x+ = A x + B u and y = C x, from matrices inline or in files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr
from opacity_model.files import read_text
from opacity_model.formulas.parser import Context
from opacity_model.formulas.scope import Scope
from opacity_model.formulas.tokens import canonical_name
from opacity_model.limits import MAX_COEFFICIENTS
from opacity_model.messages import at, quote
from opacity_model.reading.documents import Table, check_keys, expression
from opacity_model.reading.matrix_files import from_array, read_arrays, read_csv

SUFFIXES = "csv|mat|npz|npy"
_FILE = re.compile(rf"(.*\.({SUFFIXES}))(?::(\w+))?", re.IGNORECASE)
_SIDES = {"A": ("state", "state"), "B": ("state", "input"), "C": ("output", "state"), "D": ("output", "input")}
Row = list[tuple[Expr, str]]  # The coefficients that are not a literal 0, each with its variable.


@dataclass(frozen=True)
class Layout:
    """What the matrices act on, and the folder that their files are named from."""

    states: Sequence[str]
    inputs: Sequence[str]
    folder: Path | None


def read_linear(entries: Table, layout: Layout, constant: Context) -> tuple[tuple[Expr, ...], dict[str, Expr]]:
    """The right-hand sides, and the outputs, of which there are none without C."""
    check_keys(entries, (*_SIDES, "file", "outputs"), "[linear]", ("delta", "expect"))
    with at("[linear] outputs"):
        names = {"state": layout.states, "input": layout.inputs, "output": _output_names(entries.get("outputs", []))}
    values = _gather(entries, names, layout.folder)
    for key in "AB" if layout.inputs else "A":
        if key not in values:
            raise ModelError(
                f"[linear]: there is no {key}. Add it, as in {key} = [[1, 0], [0, 1]] or {key} = 'file.csv'."
            )
    rows: dict[str, list[Row]] = {}
    for key, value in values.items():
        with at(f"[linear] {key}"):
            rows[key] = _rows(value, key, names, constant)
    scope = constant.scope
    if any(scope.size(coefficient).value != 0 for row in rows.get("D", []) for coefficient, _ in row):
        raise ModelError(
            "[linear] D: D must be zero, since the observer's output depends on the state alone. "
            "To let it see an input, add a state that holds the last input."
        )
    driven = rows.get("B") or [[] for _ in layout.states]
    seen = rows.get("C", [])
    labels = names["output"] or (["y"] if len(seen) == 1 else [f"y{i}" for i in range(1, len(seen) + 1)])
    with at("[linear]"):
        if labels and not seen:
            raise ModelError("outputs names the rows of C, but there is no C. Add it.")
        return (
            tuple(weighted_sum(a + b, scope) for a, b in zip(rows["A"], driven, strict=True)),
            {label: weighted_sum(row, scope) for label, row in zip(labels, seen, strict=True)},
        )


def weighted_sum(row: Iterable[tuple[Expr, str | None]], scope: Scope) -> Expr:
    """The sum of coefficient times variable. `None` stands for the constant 1."""
    terms: list[Expr] = []
    for coefficient, name in row:
        subtract = bool(terms) and isinstance(coefficient, Const) and coefficient.value < 0
        term = scope.apply("neg", coefficient) if subtract else coefficient
        if name is not None:
            term = scope.names[name] if term == Const(Fraction(1)) else scope.apply("mul", term, scope.names[name])
        terms.append(scope.apply("neg", term) if subtract else term)
    return scope.apply("add", *terms) if terms else Const(Fraction(0))


def _output_names(written: object) -> list[str]:
    if not isinstance(written, list | tuple):
        raise ModelError('expected a list with a name for each row of C, such as ["position"].')
    names = [canonical_name(name) for name in written]
    if len(set(names)) < len(names):
        raise ModelError("a name is given twice. Rename one.")
    return names


def _gather(entries: Table, names: Mapping[str, Sequence[str]], folder: Path | None) -> dict[str, Any]:
    """Each matrix as nested lists. One that the table gives takes the place of the one in `file`."""
    values = {key: entries[key] for key in _SIDES if key in entries}
    sources = {
        key: match for key, value in values.items() if isinstance(value, str) and (match := _FILE.fullmatch(value))
    }
    paths = {}
    for key, match in sources.items():
        with at(f"[linear] {key}"):
            paths[key] = _beside(folder, match[1])
    tables = [key for key in sources if sources[key][2].lower() == "csv"]
    with at("[linear]"):
        semicolons = any(re.search(r"\d;\S?\d", read_text(paths[key])) for key in tables)
    for key, match in sources.items():
        with at(f"[linear] {key}"):
            if key in tables:
                down, across = _SIDES[key]
                values[key] = read_csv(paths[key], {"rows": names[down], "columns": names[across]}, semicolons)
            else:
                values[key] = read_arrays(paths[key], [match[3] or key])[match[3] or key]
    if "file" in entries:
        with at("[linear] file"):
            if not isinstance(entries["file"], str) or not entries["file"].lower().endswith((".mat", ".npz")):
                raise ModelError("expected a .mat or .npz file that holds A, B and C. For a CSV, write A = 'A.csv'.")
            wanted = [key for key in _SIDES if key not in values]
            if wanted not in ([], ["D"]):
                values |= read_arrays(_beside(folder, entries["file"]), wanted)
    return values


def _beside(folder: Path | None, name: str) -> Path:
    if folder is None:
        raise ModelError(
            f"{quote(name)} is a file, but this model has no folder. Give one, or write the matrix inline."
        )
    path = folder / name.replace("\\", "/")
    if not os.path.isfile(path):
        raise ModelError(f"there is no file {quote(name)} in {folder}. Put it beside the model.")
    return path


def _rows(value: Any, key: str, names: Mapping[str, Sequence[str]], constant: Context) -> list[Row]:
    down, across = _SIDES[key]
    height, columns = len(names[down]), names[across]
    value = from_array(value) if hasattr(value, "shape") else value
    if not isinstance(value, list | tuple):
        if key == "D":  # D = 0 is the usual shorthand, whatever the shape.
            return [[(expression(value, constant), "")]]
        if isinstance(value, str) and (len(columns) > 1 or height > 1):
            raise ModelError(
                f"expected rows such as [[1, 0], [0, 1]] or a .csv, .mat or .npz file, found {quote(value)}."
            )
        value = [value]
    value = [from_array(row) if hasattr(row, "shape") else row for row in value]
    if not any(isinstance(row, list | tuple) for row in value):
        value = [[entry] for entry in value] if len(columns) == 1 or not value else [value]
    if not columns and all(row in ([], ()) for row in value):
        return []
    widths = {len(row) if isinstance(row, list | tuple) else -1 for row in value}
    if len(widths) > 1:
        raise ModelError("its rows differ in length. Give every row the same number of entries.")
    shape = len(value), max(widths, default=0)
    if key == "D" and shape == (1, 1):
        return _rows(value[0][0], key, names, constant)
    if shape != (height or len(value), len(columns)):
        turned = shape == (len(columns), height or 1)
        mend = "Is it transposed?" if turned else "Check it against [states] and [inputs]."
        raise ModelError(
            f"expected {height or shape[0]} x {len(columns)} entries (a row for each {down}, a column for each "
            f"{across}), found {shape[0]} x {shape[1]}. {mend}"
        )
    return _coefficients(value, columns, constant)


def _coefficients(matrix: Sequence[Sequence[object]], columns: Sequence[str], constant: Context) -> list[Row]:
    rows: list[Row] = []
    count, zero = 0, Const(Fraction(0))
    for i, entries in enumerate(matrix, 1):
        rows.append([])
        for j, entry in enumerate(entries):
            if type(entry) in (int, float) and not entry:
                continue
            with at(f"row {i}, column {j + 1}"):
                coefficient = expression(entry, constant)
            if coefficient != zero:
                rows[-1].append((coefficient, columns[j]))
        count += len(rows[-1])
        if count > MAX_COEFFICIENTS:
            raise ModelError(f"the matrix has more non-zero entries than the limit of {MAX_COEFFICIENTS:,}.")
    return rows
