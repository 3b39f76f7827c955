"""Matrices from .mat, .npz and .npy files. Nothing is ever unpickled."""

from __future__ import annotations

import io
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.files import read_bytes
from opacity_model.limits import MAX_ARRAY_FILE_BYTES
from opacity_model.messages import at
from opacity_model.reading.matrices.arrays import Contents, by_columns, scattered

_SAVE_MAT = "In MATLAB, save plain matrices: [A, B, C] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', '-v7')"
_SAVE_NPZ = "Save plain arrays of numbers: numpy.savez('plant.npz', A=A, B=B, C=C)"
_SPARSE_PARTS = 6  # The most arrays that SciPy writes for one sparse matrix.
_VERSION_7_3 = (b"\0\2IM", b"\2\0MI")  # How the header ends, in either byte order. Its text may name any version.
SOLE = ""
"""The name of the matrix in a file that can hold only one."""


def advice(path: Path) -> str:
    return _SAVE_MAT if path.suffix.lower() == ".mat" else _SAVE_NPZ


def read_arrays(path: Path, names: Collection[str]) -> Contents:
    """What the file holds, with an array for each of `names` that it has."""
    import numpy as np

    data = read_bytes(path, MAX_ARRAY_FILE_BYTES)
    with at(path.name), np.errstate(all="ignore"):
        try:
            return (_load_mat if path.suffix.lower() == ".mat" else _load_numpy)(data, names)
        except ModelError as error:
            raise ModelError(f"{error} {advice(path)}") from None
        except Exception as error:  # A damaged file raises a dozen kinds of error in NumPy, zlib and zipfile.
            raise ModelError(f"{_unreadable(error)} {advice(path)}") from None


def _unreadable(error: Exception) -> str:
    cause = "it holds Python objects, which are never unpickled" if "allow_pickle" in str(error) else "it is damaged"
    return f"cannot be read: {cause}, or it is in another format."


def _load_mat(data: bytes, names: Collection[str]) -> Contents:
    from opacity_model.reading.matrices.hdf5 import read_hdf5
    from opacity_model.reading.matrices.matlab import read_mat
    from opacity_model.reading.matrices.tables import read_octave

    if data.startswith(b"\x89HDF") or data[124:128] in _VERSION_7_3:
        return read_hdf5(data, names)
    if data.startswith((b"# Created by Octave", b"# name:")):
        return read_octave(data.decode(errors="replace"), names)
    return read_mat(data, names)


def _load_numpy(data: bytes, names: Collection[str]) -> Contents:
    import zipfile

    import numpy as np

    if data.startswith(b"\x93NUMPY"):
        return Contents(arrays={SOLE: np.load(io.BytesIO(data), allow_pickle=False)})
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {entry.filename.removesuffix(".npy"): entry.file_size for entry in archive.infolist()}
    is_sparse = {"format", "shape", "data"} <= sizes.keys() and sizes.keys().isdisjoint(names)
    contents = Contents(list(sizes))
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        for name in (name for name in sizes if is_sparse or name in names):
            if sizes[name] > MAX_ARRAY_FILE_BYTES:
                contents.faults[name] = (
                    f"unpacked, a matrix is larger than the limit of {MAX_ARRAY_FILE_BYTES:,} bytes."
                )
                continue
            try:
                contents.arrays[name] = np.asarray(arrays[name])
            except Exception as error:  # As above. It matters only if this is a matrix that the model needs.
                contents.faults[name] = _unreadable(error)
            if is_sparse and len(contents.arrays) > _SPARSE_PARTS:
                raise ValueError("too many parts for a sparse matrix")
    if is_sparse and contents.faults:
        raise ModelError(next(iter(contents.faults.values())))
    return Contents(arrays={SOLE: _sparse(contents.arrays)}) if is_sparse else contents


def _sparse(parts: Mapping[str, Any]) -> Any:
    """What `scipy.sparse.save_npz` wrote."""
    import numpy as np

    form, (height, width), values = str(parts["format"].astype(str)), map(int, parts["shape"]), parts["data"]
    if form == "csc":
        return by_columns((height, width), parts["indices"], parts["indptr"], values)
    if form == "csr":
        return by_columns((width, height), parts["indices"], parts["indptr"], values).T
    if form == "coo":
        rows, columns = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
        return scattered((height, width), rows, columns, values)
    if form == "dia":
        diagonals, columns = np.nonzero(values)
        rows = columns - parts["offsets"][diagonals]
        inside = (rows >= 0) & (rows < height) & (columns < width)
        return scattered((height, width), rows[inside], columns[inside], values[diagonals, columns][inside])
    if form == "bsr":
        blocks, down, across = np.nonzero(values)
        rows = (np.searchsorted(parts["indptr"], blocks, side="right") - 1) * values.shape[1] + down
        columns = parts["indices"][blocks] * values.shape[2] + across
        return scattered((height, width), rows, columns, values[blocks, down, across])
    raise ValueError("an unknown sparse format")
