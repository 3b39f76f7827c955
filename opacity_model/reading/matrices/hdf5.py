"""Numeric matrices from MATLAB's v7.3 files, which are HDF5.

A damaged file can crash the HDF5 library, or keep it busy for ever. So h5py runs in a process of its own.
"""

from __future__ import annotations

import importlib.util
import io
import json
import subprocess
import sys
from collections.abc import Collection
from typing import Any

import numpy as np

from opacity_model.errors import ModelError
from opacity_model.limits import MAX_MATRIX_ENTRIES
from opacity_model.reading.matrices.arrays import TOO_MANY_ENTRIES, Contents, by_columns, is_too_large

_SECONDS = 20  # The largest matrix allowed takes under one.
_BOOT = f"import json, sys; sys.path[:], names = json.loads(sys.argv[1]); from {__name__} import serve; serve(names)"
_NUMERIC = ("double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


def read_hdf5(data: bytes, names: Collection[str]) -> Contents:
    if importlib.util.find_spec("h5py") is None:
        raise ModelError("this is a MATLAB v7.3 (HDF5) file. Reading it needs h5py: install opacert[hdf5].")
    path = [*filter(None, sys.path), __file__.removesuffix(".py")[: -len(__name__)]]
    command = [sys.executable, "-P", "-c", _BOOT, json.dumps([path, list(names)])]
    answer = subprocess.run(command, input=data, capture_output=True, timeout=_SECONDS, check=True).stdout
    stream = io.BytesIO(answer)
    present, faults, found = json.loads(stream.readline())
    return Contents(present, {name: np.load(stream, allow_pickle=False) for name in found}, faults)


def serve(names: Collection[str]) -> None:
    """Answer with a line of JSON, and then each array as a .npy file."""
    contents = read_here(sys.stdin.buffer.read(), names)
    stream = io.BytesIO()
    stream.write(json.dumps([contents.present, contents.faults, list(contents.arrays)]).encode() + b"\n")
    for array in contents.arrays.values():
        np.save(stream, array, allow_pickle=False)
    sys.stdout.buffer.write(stream.getvalue())


def read_here(data: bytes, names: Collection[str]) -> Contents:
    import h5py

    contents = Contents()
    with h5py.File(io.BytesIO(data)) as file:
        _read_group(file, "", names, contents)
    return contents


def _read_group(group: Any, prefix: str, names: Collection[str], into: Contents) -> None:
    import h5py

    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        name, node = prefix + key, group[key]
        is_struct = isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs
        kind = node.attrs.get("MATLAB_class", "struct" if is_struct else "double")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        numeric = kind in _NUMERIC and not is_struct
        words = kind if kind in ("struct", "cell") else "text" if kind == "char" else "object"
        into.present.append(name if numeric else f"{name} ({words})")
        if name in names:
            try:
                if kind in ("char", "cell"):
                    into.arrays[name] = np.array(_texts(node), dtype=str)
                if not numeric:
                    raise ModelError(f"({words}) is not a matrix")
                into.arrays[name] = _matrix(node, from_matlab="MATLAB_class" in node.attrs)
            except ModelError as fault:
                into.faults[name] = f"{name} {fault}."
        elif is_struct and any(wanted.startswith(f"{name}.") for wanted in names):
            _read_group(node, f"{name}.", names, into)


def _texts(node: Any) -> list[str]:
    """The rows of a text, or of each text in a cell, which refers to its members."""
    if node.attrs.get("MATLAB_empty"):
        return []
    if node.attrs.get("MATLAB_class") == b"cell" and not is_too_large(node.shape):
        return [text for member in node[()].flat for text in _texts(node.file[member])]
    is_text = node.attrs.get("MATLAB_class") == b"char"
    return ["".join(map(chr, row)).strip() for row in _entries(node).T] if is_text else ["?"]


def _matrix(node: Any, from_matlab: bool) -> Any:
    if not from_matlab:
        raise ModelError("was not written by MATLAB, so its rows cannot be told from its columns")
    if "MATLAB_sparse" not in node.attrs:
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else _entries(node).T
    starts = _entries(node["jc"])
    shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
    if is_too_large(shape):
        raise ModelError(TOO_MANY_ENTRIES)
    if "data" not in node:
        return np.zeros(shape)
    return by_columns(shape, _entries(node["ir"]).astype(np.int64), starts, _entries(node["data"]))


def _entries(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ModelError("is kept in another file")
    if dataset.dtype.kind not in "biuf":
        raise ModelError("is complex" if dataset.dtype.names else "is not a matrix")
    # A chunk is unpacked whole, however little of it belongs to the matrix.
    if is_too_large(dataset.shape) or np.prod(dataset.chunks or 1, dtype=float) > MAX_MATRIX_ENTRIES:
        raise ModelError(TOO_MANY_ENTRIES)
    return dataset[()]
