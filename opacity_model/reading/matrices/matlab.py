"""Numeric matrices from the files that MATLAB's `save -v4`, `-v6` and `-v7` write.

SciPy reads these too, but in C that a damaged file can crash. Here damage raises an ordinary exception.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from opacity_model.limits import MAX_ARRAY_FILE_BYTES, MAX_VARIABLES
from opacity_model.reading.matrices.arrays import TOO_MANY_ENTRIES, Contents, by_columns, is_too_large, scattered

_HEADER_BYTES, _PEEK_BYTES = 128, 1024
_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _TEXT, _SPARSE, _DOUBLE, _SINGLE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 6, 7, 15, 17
_OTHER_CLASSES = {_CELL: "cell", _STRUCT: "struct", _TEXT: "text"}
_IN_BYTES = (1, 2, 16)  # The kinds of storage in which a letter is not 16 bits.
_COMPLEX, _LOGICAL = 0x800, 0x200
_LEVEL_4_STORAGE = ("f8", "f4", "i4", "i2", "u2", "u1")
Element = tuple[int, bytes]


def read_mat(data: bytes, names: Collection[str]) -> Contents:
    if 0 in data[:4]:  # Later levels begin with text.
        return _level_4(data, names)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}[data[_HEADER_BYTES - 4 : _HEADER_BYTES]]
    contents = Contents()
    for element in _elements(data[_HEADER_BYTES:], order):
        _read_variable(element, order, None, names, contents)
    return contents


def _read_variable(element: Element, order: str, name: str | None, names: Collection[str], into: Contents) -> None:
    """Add a variable to the contents. It has its own name, unless it is a field of a struct."""
    # Only the head is unpacked at first, since a workspace may hold large variables that nobody asked for.
    head = _fields(element, order, _PEEK_BYTES)
    flags = int(_values(next(head), order)[0])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(map(int, _values(next(head), order)))
    name = name or next(head)[1].decode("ascii", errors="replace")
    numeric = _SPARSE <= kind <= _LAST_NUMERIC
    if name:
        into.present.append(name if numeric else f"{name} ({_OTHER_CLASSES.get(kind, 'object')})")

    def body() -> list[Element]:
        return list(_fields(element, order, MAX_ARRAY_FILE_BYTES, whole=True))[3:]

    if name in names:
        if not numeric or flags & _COMPLEX:
            into.faults[name] = f"{into.present[-1]} is {'complex' if numeric else 'not a matrix'}."
            if kind in (_CELL, _TEXT):
                into.arrays[name] = np.array(_texts(element, order), dtype=object)
        elif is_too_large(shape):
            into.faults[name] = f"{name} {TOO_MANY_ENTRIES}."
        else:
            into.arrays[name] = _array(flags, shape, body(), order)
    elif kind == _STRUCT and shape == (1, 1) and any(wanted.startswith(f"{name}.") for wanted in names):
        width, (_, labels), *members = body()
        step = int(_values(width, order)[0])
        for i, member in enumerate(members):
            label = labels[i * step : (i + 1) * step].split(b"\0")[0].decode("ascii", errors="replace")
            if member[1]:  # An empty field has no parts at all.
                _read_variable(member, order, f"{name}.{label}", names, into)


def _texts(element: Element, order: str) -> list[str]:
    """The rows of a text, or of each text in a cell. Anything else is "?"."""
    flags, shape, _, *body = _fields(element, order, MAX_ARRAY_FILE_BYTES, whole=True)
    kind, height = int(_values(flags, order)[0]) & 0xFF, int(_values(shape, order)[0])
    if kind == _CELL:
        return [text for member in body if member[1] for text in _texts(member, order)]
    if kind != _TEXT:
        return ["?"]
    storage, content = body[0]
    wide = "utf-16-le" if order == "<" else "utf-16-be"
    letters = content.decode("utf-8" if storage in _IN_BYTES else wide, errors="replace")
    return [letters[row::height].strip(" \0") for row in range(min(height, len(letters), MAX_VARIABLES))]


def _elements(data: bytes, order: str) -> Iterator[Element]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
            position += 8
        else:
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _fields(element: Element, order: str, most: int, whole: bool = False) -> Iterator[Element]:
    """The parts of a variable, from at most `most` unpacked bytes. Reading it `whole` tests zlib's checksum."""
    kind, content = element
    if kind == _COMPRESSED:
        stream = zlib.decompressobj()
        kind, content = next(_elements(stream.decompress(content, most), order))
        if whole and not stream.eof:
            raise ValueError("a compressed variable does not end")
    if kind != _MATRIX:
        raise ValueError("expected a variable")
    return _elements(content, order)


def _values(field: Element, order: str) -> Any:
    return np.frombuffer(field[1], order + _STORAGE[field[0]])


def _array(flags: int, shape: tuple[int, ...], body: list[Element], order: str) -> Any:
    kind, logical = flags & 0xFF, flags & _LOGICAL
    # Octave gives a sparse logical matrix the class of a full one.
    if kind != _SPARSE and not (logical and len(body) == 3):
        # MATLAB stores whole numbers in the smallest type that holds them, whatever the variable's class.
        [values] = (_values(field, order) for field in body)
        dtype = {_DOUBLE: np.float64, _SINGLE: np.float32}.get(kind, values.dtype)
        return values.astype(dtype).reshape(shape, order="F")
    rows, starts, (storage, content) = _values(body[0], order), _values(body[1], order), body[2]
    # MATLAB writes a byte for each entry of a sparse logical matrix, but labels them as doubles.
    in_bytes = logical and len(content) < 8 * int(starts[-1]) and _STORAGE[storage] == "f8"
    values = np.frombuffer(content, np.uint8) if in_bytes else _values((storage, content), order)
    return by_columns(shape, rows, starts, values.astype(float))


def _level_4(data: bytes, names: Collection[str]) -> Contents:
    """Each variable is five whole numbers, a name, and its entries column by column."""
    order = "<" if 0 <= struct.unpack_from("<i", data)[0] < 1000 else ">"
    contents, position = Contents(), 0
    while position < len(data):
        code, height, width, is_complex, length = struct.unpack_from(order + "5I", data, position)
        if code // 100 != (0 if order == "<" else 10) or code % 10 > 2 or is_complex > 1 or not length:
            raise ValueError("expected a variable")
        storage = np.dtype(order + _LEVEL_4_STORAGE[code // 10 % 10])
        is_text, is_sparse = code % 10 == 1, code % 10 == 2
        start = position + 20 + length
        name = data[position + 20 : start].rstrip(b"\0").decode("ascii", errors="replace")
        position = start + height * width * storage.itemsize * (1 + is_complex)
        contents.present.append(f"{name} (text)" if is_text else name)
        if name not in names:
            continue
        if is_text or is_complex or (is_sparse and width != 3):
            contents.faults[name] = f"{name} is {'not a matrix' if is_text else 'complex'}."
            continue
        array = np.frombuffer(data, storage, height * width, start).reshape((height, width), order="F")
        if is_sparse:  # A row for each entry, counted from 1, and a last one with the shape.
            rows, columns = (array[:, :2].astype(np.int64) - 1).T
            array = scattered((int(rows[-1]) + 1, int(columns[-1]) + 1), rows[:-1], columns[:-1], array[:-1, 2])
        contents.arrays[name] = array
    return contents
