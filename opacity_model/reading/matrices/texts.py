"""Matrices in two formats of plain text: Matrix Market's, and the one that Octave saves by default."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.files import read_text
from opacity_model.messages import at, quote
from opacity_model.reading.matrices.arrays import Contents, check_size
from opacity_model.reading.matrices.tables import number

Rows = list[list[Any]]
_BANNER = re.compile(r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+([\w-]+)\s+([\w-]+)", re.IGNORECASE)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_OCTAVE_MATRICES = re.compile(r"(global )?(float |bool |sparse |sparse bool |diagonal |null_)?(matrix|scalar)|bool")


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
                matrix[i][j] += number(words[-1])  # Repeated entries add up, as in SciPy.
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
        matrix[i][j] = number(word)
    return matrix
