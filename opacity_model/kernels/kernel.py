"""Calling compiled code with NumPy arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

ENTRY = "opacert_kernel"
Layout = tuple[tuple[str, int], ...]
"""For each argument, its NumPy type and its number of axes. With no axes it is a whole number."""


@dataclass(frozen=True, eq=False)
class Kernel:
    """Compiled code, which runs without the GIL and checks no index."""

    layout: Layout
    function: Any
    owner: object
    """What keeps the code in memory."""

    def __call__(self, *arguments: Any) -> Any:
        """The result has a meaning only for a kernel that is declared to return an `int`."""
        words = []
        for (kind, axes), value in zip(self.layout, arguments, strict=True):
            if axes and not (value.ndim == axes and value.dtype == kind and value.flags.c_contiguous):
                raise TypeError(f"a kernel needs a contiguous array of {kind} with {axes} axes")
            words += [value.ctypes.data, *value.shape] if axes else [int(value)]
        return self.function(*words)
