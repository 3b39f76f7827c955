"""Matrices from .csv, .mat, .npz and .npy files. Nothing is ever unpickled."""

from __future__ import annotations

import csv
import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.files import read_bytes, read_text
from opacity_model.formulas.numbers import MINUS_SIGNS, exact
from opacity_model.formulas.printing import abridged
from opacity_model.limits import MAX_ARRAY_FILE_BYTES, MAX_MATRIX_ENTRIES
from opacity_model.messages import at, listing, quote

_SAVE_MAT = "In MATLAB, save plain matrices: [A, B, C] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', '-v7')"
_SAVE_NPZ = "Save plain arrays of numbers: numpy.savez('plant.npz', A=A, B=B, C=C)"
# What a number, or a spreadsheet's failed attempt at one, starts with. Any other cell is a label.
_VALUE = re.compile(rf"[-+{MINUS_SIGNS}(=$€£'.,\s]*(\d|(nan|inf|infinity|n/?a|null|none|true|false)$|#[A-Z#])", re.I)


def from_array(array: Any) -> Any:
    """Nested lists for a NumPy, SciPy or sympy matrix. Whole numbers become Python's, which cannot wrap around."""
    if math.prod(array.shape) > MAX_MATRIX_ENTRIES:
        raise ModelError(f"the matrix has more entries than the limit of {MAX_MATRIX_ENTRIES:,}.")
    array = array.toarray() if hasattr(array, "toarray") else array
    dtype = getattr(array, "dtype", None)
    if dtype is not None and dtype.kind not in "biufO":
        raise ModelError(f"expected real numbers, found {'complex ones' if dtype.kind == 'c' else 'other data'}.")
    if dtype is not None and dtype.kind == "b":
        array = array.astype(int)
    elif dtype is not None and dtype.kind == "f" and dtype.itemsize != 8:
        array = array.astype(str)  # As a Python float, the single 0.1 would be 0.10000000149.
    return array.tolist()


def read_arrays(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """Those of the named matrices that the file has, as nested lists. There must be at least one."""
    data = read_bytes(path, MAX_ARRAY_FILE_BYTES)
    is_mat = path.suffix.lower() == ".mat"
    advice = _SAVE_MAT if is_mat else _SAVE_NPZ
    with at(path.name):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                present, arrays = (_load_mat if is_mat else _load_numpy)(data, names)
        except ModelError as error:
            raise ModelError(f"{error} {advice}") from None
        except Exception as error:  # A damaged file raises a dozen kinds of error in NumPy, zlib and zipfile.
            cause = "it holds Python objects, which are never unpickled" if "pickle" in str(error) else "it is damaged"
            raise ModelError(f"cannot be read: {cause}, or it is in another format. {advice}") from None
        if not arrays:
            found = abridged(listing(present), 300) or "nothing"
            raise ModelError(f"there is no matrix {quote(names[0])} in the file; it has {found}. {advice}")
        return {name: from_array(array) for name, array in arrays.items()}


def _load_mat(data: bytes, names: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    from opacity_model.reading.matlab import read_mat

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ModelError("this is a MATLAB v7.3 (HDF5) file, which cannot be read.")
    return read_mat(data, names)


def _load_numpy(data: bytes, names: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    import zipfile

    import numpy as np

    if data.startswith(b"\x93NUMPY"):
        return [], {names[0]: np.load(io.BytesIO(data), allow_pickle=False)}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if any(entry.file_size > MAX_ARRAY_FILE_BYTES and entry.filename[:-4] in names for entry in archive.infolist()):
            raise ModelError(f"unpacked, a matrix is larger than the limit of {MAX_ARRAY_FILE_BYTES:,} bytes.")
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return list(arrays), {name: np.asarray(arrays[name]) for name in names if name in arrays}


def read_csv(path: Path, labels: Mapping[str, Sequence[str]], semicolons: bool) -> list[list[object]]:
    """The numbers in a CSV file. Titles, a header and a column of labels are passed over.

    `labels` has the names of the "rows" and "columns", where known. `semicolons` says that another file of the same
    model is separated by them, which settles that a lone column of 0,5 has decimal commas.
    """
    text = read_text(path)
    with at(path.name):
        delimiter, rows = _cells(text, semicolons and len(labels["columns"]) == 1)
        while rows and not any(_VALUE.match(cell) for cell in rows[0][1]):
            _check_order([cell for cell in rows.pop(0)[1] if cell], labels["columns"], "columns")
        if not rows:
            raise ModelError("there are no numbers in the file.")
        while not any(_VALUE.match(cells[0]) for _, cells in rows) and all(len(cells) > 1 for _, cells in rows):
            _check_order([cells[0] for _, cells in rows], labels["rows"], "rows")
            rows = [(line, cells[1:]) for line, cells in rows]
        width = len(labels["columns"])
        if delimiter == "," and any(width < len(cells) <= 2 * width for _, cells in rows) and "." not in text:
            raise ModelError(
                f"a row has more than {width} entries. If the commas are decimal commas, separate the entries with "
                "semicolons and begin the file with a line sep=; or else write decimals with a point."
            )
        if not labels["rows"] and len(rows) > 1 and rows[0][1] == list(map(str, range(width))):
            raise ModelError(
                f"line {rows[0][0]} may be a header of column numbers. Remove it, or if it is a row of the matrix, "
                'name every row under [linear], as in outputs = ["y1", "y2"].'
            )
        return _numbers(rows, delimiter)


def _cells(text: str, semicolons: bool) -> tuple[str, list[tuple[int, list[str]]]]:
    """The delimiter, and the cells of each row that has any, with its line number."""
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    lines = ["" if re.match(r'"?sep=|\s*(%|#(?![A-Z#]))|#+ ', line) else line for line in text.split("\n")]
    sample = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    if declared or semicolons:
        delimiter = declared[1] if declared else ";"
    elif "\t" in sample.strip() and not re.search(r";|,\s|\s,", sample):
        delimiter = "\t"
    else:
        delimiter = next((sign for sign in ";|," if sign in sample), " " if len(sample.split()) > 1 else ",")
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
        except (csv.Error, ValueError) as error:
            raise ModelError(f"line {number} is not CSV ({error}).") from None
        cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return delimiter, rows


def _check_order(found: Sequence[str], expected: Sequence[str], side: str) -> None:
    known = set(expected)
    found = [label for label in found if label in known]
    if len(found) == len(expected) and found != list(expected):
        raise ModelError(f"its {side} are labelled {listing(found)}, but the model has {listing(expected)}. Reorder.")


def _numbers(rows: Sequence[tuple[int, list[str]]], delimiter: str) -> list[list[object]]:
    every = [cell for _, cells in rows for cell in cells]
    with_comma = [cell for cell in every if "," in cell]
    if with_comma and any("." in cell for cell in every):
        raise ModelError(f"it has both points and commas in numbers, as in {quote(with_comma[0])}. Use points alone.")
    if with_comma and delimiter != ";" and all(re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma):
        raise ModelError(f"in {quote(with_comma[0])}, the comma may mark decimals or thousands. Use points alone.")
    matrix: list[list[object]] = []
    for line, cells in rows:
        with at(f"line {line}"):
            matrix.append([0 if cell == "0" else exact(cell.replace(",", ".", 1)) for cell in cells])
    return matrix
