"""A copy of a function in which `numpy`, `math` and `float` take symbols, and new arrays of floats can hold them.

NumPy hands a call over only if an argument is ours, which is not so of `zeros(2)`, or of `solve` on a new matrix.
Nothing is patched: the names are bound anew in the copy, and in copies of the functions that it calls.
The copy is the second choice, since other libraries may not take its arrays of constants.
"""

from __future__ import annotations

from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from opacity_model.reading.systems.values import Array, Value, called


def rebound(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return _Module(value) if value.__name__.partition(".")[0] in ("numpy", "math") else value
    if not callable(value) or isinstance(value, type | np.ufunc):
        return value
    home = str(getattr(value, "__module__", "")).partition(".")[0]
    if home == "math":
        # Its `remainder` is to the nearest multiple, and NumPy's is not.
        return value if value.__name__ == "remainder" else getattr(np, value.__name__, value)
    if isinstance(value, MethodType):
        return MethodType(rebound(value.__func__), value.__self__)
    if home == "numpy":
        return partial(_call_numpy, value)
    return partial(_call_copy, value) if isinstance(value, FunctionType) else value


def _call_copy(function: FunctionType, /, *args: Any, **keywords: Any) -> Any:
    names = {"float": _Float} | {name: rebound(value) for name, value in function.__globals__.items()}
    cells = tuple(CellType(rebound(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = FunctionType(function.__code__, names, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy(*args, **keywords)


def _call_numpy(function: Any, /, *args: Any, **keywords: Any) -> Any:
    if keywords.get("dtype") is np.float64:
        keywords["dtype"] = object
    can_hand_over = isinstance(function, type(np.sum))
    result = called(function, args, keywords) if can_hand_over else function(*args, **keywords)
    is_array = isinstance(result, np.ndarray) and result.dtype in (float, object)
    return result.astype(object, copy=False).view(Array) if is_array else result


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self._module, name))


class _LikeFloat(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float)

    def __call__(cls, value: Any) -> Any:
        value = value.item() if isinstance(value, np.ndarray) else value
        return value if isinstance(value, Value) else float(value)


class _Float(metaclass=_LikeFloat):
    """As a dtype, NumPy takes this for `object`."""
