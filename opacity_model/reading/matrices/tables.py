"""Matrices in plain text: CSV files and other tables, Matrix Market's files, and those that Octave saves by default."""

from __future__ import annotations

import csv
import re
import statistics
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.files import read_text
from opacity_model.formulas.numbers import MINUS_SIGNS, exact
from opacity_model.messages import at, listing, quote
from opacity_model.reading.matrices.arrays import Contents, check_size

# What a number, or a spreadsheet's failed attempt at one, starts with. Any other cell is a label.
_VALUE = re.compile(rf"[-+{MINUS_SIGNS}(=$€£'.,\s]*(\d|(nan|inf|infinity|n/?a|null|none|true|false)$|#[A-Z#])", re.I)
_WORD = re.compile(r"[^\W\d]{2}")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]\d)")
Line = tuple[int, list[str]]  # Its number, and its cells.
Rows = list[list[Any]]
_BANNER = re.compile(r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+([\w-]+)\s+([\w-]+)", re.IGNORECASE)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_OCTAVE_MATRICES = re.compile(r"(global )?(float |bool |sparse |sparse bool |diagonal |null_)?(matrix|scalar)|bool")


def read_table(path: Path, labels: Mapping[str, Sequence[str]], semicolons: bool) -> tuple[list[list[object]], str]:
    """The numbers in the file, and any doubt about them. Titles, a header and a column of labels are passed over.

    `labels` has the names of the "rows" and "columns", where known. `semicolons` says that another file of the same
    model is separated by them, which settles that a lone column of 0,5 has decimal commas.
    """
    text, width = read_text(path), len(labels["columns"])
    with at(path.name):
        delimiter, rows = _cells(text, semicolons and width == 1)
        header, rows = _without_header(rows, labels["columns"])
        if len(rows) == 1:  # It may be a column that was saved as a row.
            check_order(header, labels["rows"], "columns")
        for line, cells in rows:
            if not any(map(_VALUE.match, cells)):
                raise ModelError(f"line {line}: expected numbers, found {quote(delimiter.join(cells))}. Remove it.")
        doubt = ""
        if not labels["rows"] and len(rows) > 1 and re.fullmatch(r"(grand )?(total|sum)s?:?", rows[-1][1][0], re.I):
            doubt = f"line {rows[-1][0]} may be a total, but was read as an output. Remove it, or give `outputs`."
        while not any(_VALUE.match(cells[0]) for _, cells in rows) and all(len(cells) > 1 for _, cells in rows):
            is_turned = len(rows[0][1]) == 2 and width > 1  # A row that was saved as a column.
            check_order([cells[0] for _, cells in rows], labels["columns" if is_turned else "rows"], "rows")
            rows = [(line, cells[1:]) for line, cells in rows]
        if _has_index(header, rows) and (len(header) == width + 1 or _counts(header[1:])):
            if _counts(sorted(index := [cells[0] for _, cells in rows], key=lambda cell: (len(cell), cell))):
                check_order(index, sorted(index, key=int), "rows")
            rows = [(line, cells[1:]) for line, cells in rows]
        if delimiter == "," and any(width < len(cells) <= 2 * width for _, cells in rows) and "." not in text:
            raise ModelError(
                f"a row has more than {width} entries. If the commas are decimal commas, separate the entries with "
                "semicolons and begin the file with a line sep=; or else write decimals with a point."
            )
        if len(rows) > 1 and len(rows[0][1]) == width and _counts(rows[0][1]):
            rows, doubt = _judge_first_row(rows, len(labels["rows"]), bool(header))
        return _numbers(rows, delimiter), doubt and f"{path.name}: {doubt}"


def table_shape(path: Path) -> tuple[int, int]:
    """How many rows and columns of numbers the file has. A row that is out of line is left for `read_table`."""
    with at(path.name):
        header, rows = _without_header(_cells(read_text(path), False)[1], ())
    first = _has_index(header, rows)
    widths = [sum(bool(_VALUE.match(cell)) for cell in cells[first:]) for _, cells in rows]
    return len(rows), statistics.mode(filter(None, widths))


def _without_header(rows: list[Line], columns: Sequence[str]) -> tuple[list[str], list[Line]]:
    """The last line above the numbers, and the numbers. Column numbers after an empty corner are such a line."""
    header: list[str] = []
    for i, (_, cells) in enumerate(rows):
        if any(_VALUE.match(cell) for cell in cells) and not (not cells[0] and _counts(cells[1:])):
            return header, rows[i:]
        header = cells
        check_order([cell for cell in cells if cell], columns, "columns")
    raise ModelError("there are no numbers in the file.")


def _has_index(header: Sequence[str], rows: Sequence[Line]) -> bool:
    """Whether the first column numbers the rows, as in what pandas and R write."""
    if len(header) < 2 or header[0].lower() not in ("", "index", "unnamed: 0"):
        return False
    return all(len(cells) == len(header) and cells[0].isdecimal() for _, cells in rows)


def _counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(list(cells) == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _judge_first_row(rows: list[Line], height: int, after_header: bool) -> tuple[list[Line], str]:
    """The rows without a first one that numbers the columns, or a doubt where it may or may not."""
    line, cells = rows[0]
    shown = listing(cells, 4)
    all_decimals = not any(cell.lstrip("+-").isdecimal() for _, later in rows[1:] for cell in later)
    name_rows = 'If it is a row of the matrix, name every row under [linear], as in outputs = ["y1", "y2"].'
    passed_over = f"line {line} ({shown}) was passed over as a header of column numbers."
    if height:
        if len(rows) != height + 1:
            return rows, ""
        return rows[1:], "" if all_decimals else f"{passed_over} Remove it if it is one, or else check the size."
    if cells[0] == "1":
        if after_header or (len(cells) == 1 and not all_decimals):
            return rows, ""
        doubt = f"the first row ({shown}) may be a header of column numbers, but was read as an output."
        return rows, f"{doubt} Remove it if it is a header. {name_rows}"
    if all_decimals and not after_header:
        return rows[1:], f"{passed_over} {name_rows}"
    raise ModelError(f"line {line} may be a header of column numbers. Remove it if it is one. {name_rows}")


def _cells(text: str, semicolons: bool) -> tuple[str, list[Line]]:
    """The delimiter, and the cells of each row that has any, with its line number."""
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    lines = ["" if re.match(r'"?sep=|\s*(%|#(?![A-Z#]))|#+ ', line) else line for line in text.split("\n")]
    with_digits = [line for line in reversed(lines) if re.search(r"\d", line)] or [""]
    sample = next((line for line in with_digits if not _WORD.search(line)), with_digits[0])  # Not a footer.
    if declared or semicolons:
        delimiter = declared[1] if declared else ";"
    elif "\t" in sample.strip() and not re.search(r";|,\s|\s,", sample):
        delimiter = "\t"
    else:
        delimiter = next((sign for sign in ";|," if sign in sample), " " if len(sample.split()) > 1 else ",")
    rows = []
    for count, line in enumerate(lines, 1):
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
        except (csv.Error, ValueError) as error:
            raise ModelError(f"line {count} is not CSV ({error}).") from None
        cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((count, cells))
    return delimiter, rows


def check_order(found: Sequence[str], expected: Sequence[str], side: str) -> None:
    spell = str.lower if len({*map(str.lower, expected)}) == len(expected) else str  # Unless case tells two apart.
    known = dict.fromkeys(map(spell, expected))
    found = [label for label in found if spell(label) in known]
    if len(found) == len(known) and list(map(spell, found)) != list(known):
        raise ModelError(f"its {side} are labelled {listing(found)}, but the model has {listing(expected)}. Reorder.")


def _numbers(rows: Sequence[Line], delimiter: str) -> list[list[object]]:
    every = [cell for _, cells in rows for cell in cells]
    check_size([len(every)])
    with_comma = [cell for cell in every if "," in cell]
    if with_comma and any("." in cell for cell in every):
        raise ModelError(f"it has both points and commas in numbers, as in {quote(with_comma[0])}. Use points alone.")
    if with_comma and delimiter != ";" and all(re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma):
        raise ModelError(f"in {quote(with_comma[0])}, the comma may mark decimals or thousands. Use points alone.")
    matrix: list[list[object]] = []
    for line, cells in rows:
        with at(f"line {line}"):
            if len(cells) != len(rows[0][1]):
                raise ModelError(f"rows differ in length: expected {len(rows[0][1])} entries, found {len(cells)}.")
            matrix.append([0 if cell == "0" else _number(cell.replace(",", ".", 1)) for cell in cells])
    return matrix


def _number(text: str) -> Fraction:
    """A number that may have Fortran's D for its exponent."""
    return exact(_FORTRAN.sub("e", text))


def read_market(path: Path) -> Rows:
    first, *rest = read_text(path).lstrip().split("\n")
    lines = [(count, words) for count, line in enumerate(rest, 2) if (words := line.partition("%")[0].split())]
    with at(path.name):
        banner = _BANNER.match(first)
        if not banner or banner[3].lower() not in _MIRRORS or not lines:
            raise ModelError("expected a line such as %%MatrixMarket matrix coordinate real general, and then a size.")
        layout, field, mirror = banner[1].lower(), banner[2].lower(), _MIRRORS[banner[3].lower()]
        if field not in ("real", "double", "integer", "unsigned-integer", "pattern"):
            raise ModelError(f"expected real numbers, found {quote(field)} ones.")
        with at(f"line {lines[0][0]}"):
            height, width, *promised = _whole_numbers(lines[0][1], 3 if layout == "coordinate" else 2)
            matrix = _zeros(height, width)
            if mirror and height != width:
                raise ModelError("a symmetric matrix must be square.")
        # An array gives its columns in turn, and of a symmetric matrix only the lower triangle.
        tops = [] if promised else [{0: 0, 1: j, -1: j + 1}[mirror] for j in range(width)]
        places = [(i, j) for j, top in enumerate(tops) for i in range(top, height)]
        if len(lines) - 1 != (expected := promised[0] if promised else len(places)):
            raise ModelError(f"expected {expected:,} entries, found {len(lines) - 1:,}. Is the file whole?")
        given = set()
        for k, (count, words) in enumerate(lines[1:]):
            with at(f"line {count}"):
                words = [*words, "1"] if field == "pattern" else words
                if len(words) != (3 if promised else 1):
                    raise ModelError(f"expected {'a row, a column and a number' if promised else 'one number'}.")
                i, j = _place(words[:2], height, width) if promised else places[k]
                if mirror and i != j and (j, i) in given:
                    raise ModelError("its mirror image is given too. A symmetric matrix lists one triangle alone.")
                given.add((i, j))
                matrix[i][j] += _number(words[-1])  # Repeated entries add up, as in SciPy.
                if mirror and i != j:
                    matrix[j][i] = mirror * matrix[i][j]
    return matrix


def _zeros(height: int, width: int) -> Rows:
    check_size((height, width))
    return [[0] * width for _ in range(height)]


def _whole_numbers(words: Sequence[str], count: int) -> list[int]:
    if len(words) != count or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        raise ModelError(f"expected {count} whole numbers, found {quote(' '.join(words))}.")
    return list(map(int, words))


def _place(words: Sequence[str], height: int, width: int) -> tuple[int, int]:
    row, column = _whole_numbers(words, 2)
    if not (1 <= row <= height and 1 <= column <= width):
        raise ModelError(f"there is no row {row}, column {column} in {height} x {width} entries, counted from 1.")
    return row - 1, column - 1


def read_octave(text: str, names: Collection[str]) -> Contents:
    """A file with a struct or a cell is refused, since its members would pass for variables."""
    contents = Contents()
    parts = re.split(r"^# name: (.*)$", text.replace("\r", ""), flags=re.MULTILINE)[1:]
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        facts = dict(re.findall(r"^# (\w+): (.*)$", body, flags=re.MULTILINE))
        kind = facts["type"]
        numeric = _OCTAVE_MATRICES.fullmatch(kind) and "ndims" not in facts
        contents.present.append(name if numeric else f"{name} ({kind})")
        if re.search("struct|cell|class|object|function", kind):
            raise ModelError(f"{contents.present[-1]} cannot be read from Octave's text format.")
        if name in names and not numeric:
            contents.faults[name] = f"{contents.present[-1]} is not a real matrix."
        elif name in names:
            lines = [line.split() for line in body.split("\n") if line.strip() and not line.startswith("#")]
            contents.arrays[name] = _octave_matrix(kind, facts, lines)
    if not parts:
        raise ValueError("there are no variables")
    return contents


def _octave_matrix(kind: str, facts: dict[str, str], lines: Rows) -> Rows:
    height, width = _whole_numbers([facts.get("rows", "1"), facts.get("columns", "1")], 2)
    matrix = _zeros(height, width)
    if "sparse" in kind:
        entries = [(_place(words[:2], height, width), words[2]) for words in lines]
        expected = int(facts["nnz"])
    elif "diagonal" in kind:
        entries, expected = [((i, i), word) for i, (word,) in enumerate(lines)], min(height, width)
    else:
        entries = [((i, j), word) for i, words in enumerate(lines) for j, word in enumerate(words)]
        expected = height * width
    if len(entries) != expected:
        raise ValueError("a matrix is not whole")
    for (i, j), word in entries:
        matrix[i][j] = _number(word)
    return matrix
