"""Numeric matrices from MATLAB's level 5 files, which `save -v6` and `-v7` write.

SciPy reads these too, but in C that a damaged file can crash. Here damage raises an ordinary exception.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from opacity_model.errors import ModelError
from opacity_model.limits import MAX_ARRAY_FILE_BYTES, MAX_MATRIX_ENTRIES

_HEADER_BYTES, _PEEK_BYTES = 128, 1024
_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_SPARSE, _DOUBLE, _SINGLE, _LAST_NUMERIC, _OPAQUE = 5, 6, 7, 15, 17
_OTHER_CLASSES = {1: "cell", 2: "struct", 4: "text"}
_COMPLEX = 0x800
Element = tuple[int, bytes]


def read_mat(data: bytes, names: Collection[str]) -> tuple[list[str], dict[str, Any]]:
    """Every variable in words, and an array for each of `names` that is a matrix."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}[data[_HEADER_BYTES - 4 : _HEADER_BYTES]]
    present, arrays = [], {}
    for element in _elements(data[_HEADER_BYTES:], order):
        # Only the head is unpacked at first, since a workspace may hold large variables that nobody asked for.
        head = _fields(element, order, _PEEK_BYTES)
        flags = int(_values(next(head), order)[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(map(int, _values(next(head), order)))
        name = next(head)[1].decode("ascii", errors="replace")
        numeric = _SPARSE <= kind <= _LAST_NUMERIC
        if name:
            present.append(name if numeric else f"{name} ({_OTHER_CLASSES.get(kind, 'object')})")
        if name in names:
            if not numeric or flags & _COMPLEX:
                raise ModelError(f"{present[-1]} is {'complex' if numeric else 'not a matrix'}.")
            if max(math.prod(shape), *shape) > MAX_MATRIX_ENTRIES:
                raise ModelError(f"{name} has more entries than the limit of {MAX_MATRIX_ENTRIES:,}.")
            body = list(_fields(element, order, MAX_ARRAY_FILE_BYTES, whole=True))[3:]
            arrays[name] = _array(kind, shape, [_values(field, order) for field in body])
    return present, arrays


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


def _array(kind: int, shape: tuple[int, ...], body: list[Any]) -> Any:
    if kind != _SPARSE:
        # MATLAB stores whole numbers in the smallest type that holds them, whatever the variable's class.
        [values] = body
        dtype = {_DOUBLE: np.float64, _SINGLE: np.float32}.get(kind, values.dtype)
        return values.astype(dtype).reshape(shape, order="F")
    rows, starts, values = body
    count = int(starts[-1])
    if len(starts) != shape[1] + 1 or not starts[0] == 0 <= count <= len(values) or (rows[:count] < 0).any():
        raise ValueError("the indices of a sparse matrix do not fit")
    columns = np.searchsorted(starts, np.arange(count), side="right") - 1
    dense = np.zeros(shape)
    dense[rows[:count], columns] = values[:count]
    return dense
