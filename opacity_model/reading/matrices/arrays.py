"""What the readers of binary matrix files share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.limits import MAX_MATRIX_ENTRIES

TOO_MANY_ENTRIES = f"has more entries than the limit of {MAX_MATRIX_ENTRIES:,}"


@dataclass
class Contents:
    """What a file holds. A field of a struct goes by a name such as `sys.A`."""

    present: list[str] = field(default_factory=list)
    """Every variable in words."""
    arrays: dict[str, Any] = field(default_factory=dict)
    """Those asked for that are real matrices, or text. Text is a fault as well."""
    faults: dict[str, str] = field(default_factory=dict)
    """What is wrong with the others that were asked for."""


def is_too_large(shape: Sequence[int]) -> bool:
    return max([math.prod(shape), *shape]) > MAX_MATRIX_ENTRIES


def check_size(shape: Sequence[int]) -> None:
    if is_too_large(shape):
        raise ModelError(f"the matrix {TOO_MANY_ENTRIES}.")


def as_rows(matrix: Any) -> Sequence[Sequence[Any]]:
    """Rows of one length. A flat list is one row, and a number a row of one entry."""
    matrix = _as_lists(matrix)
    rows = list(map(_as_lists, matrix)) if isinstance(matrix, list | tuple) else [matrix]
    widths = {len(row) if isinstance(row, list | tuple) else None for row in rows}
    if len(widths) > 1:
        raise ModelError("its rows differ in length. Give every row the same number of entries.")
    return [rows] if None in widths else rows


def _as_lists(array: Any) -> Any:
    """Nested lists for a NumPy, SciPy or sympy matrix. Whole numbers become Python's, which cannot wrap around."""
    if not hasattr(array, "shape"):
        return array
    check_size(array.shape)
    array = array.toarray() if hasattr(array, "toarray") else array
    dtype = getattr(array, "dtype", None)
    if dtype is not None and dtype.kind not in "biufO":
        raise ModelError(f"expected real numbers, found {'complex ones' if dtype.kind == 'c' else 'other data'}.")
    if dtype is not None and dtype.kind == "b":
        array = array.astype(int)
    elif dtype is not None and dtype.kind == "f" and dtype.itemsize != 8:
        array = array.astype(str)  # As a Python float, the single 0.1 would be 0.10000000149.
    return array.tolist()


def scattered(shape: Sequence[int], rows: Any, columns: Any, values: Any) -> Any:
    """A sparse matrix written out. SciPy would trust the indices, and a damaged one could crash it."""
    import numpy as np

    check_size(shape)
    if not len(rows) == len(columns) == len(values) or (rows < 0).any() or (columns < 0).any():
        raise ValueError("the indices of a sparse matrix do not fit")
    dense = np.zeros(shape, values.dtype)
    np.add.at(dense, (rows, columns), values)
    return dense


def by_columns(shape: Sequence[int], rows: Any, starts: Any, values: Any) -> Any:
    """A sparse matrix in compressed columns, written out."""
    import numpy as np

    count, lengths = int(starts[-1]), np.diff(starts.astype(np.int64))
    if len(starts) != shape[1] + 1 or not starts[0] == 0 <= count <= len(values) or (lengths < 0).any():
        raise ValueError("the indices of a sparse matrix do not fit")
    return scattered(shape, rows[:count], np.repeat(np.arange(shape[1]), lengths), values[:count])
