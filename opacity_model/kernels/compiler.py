"""Compiling a kernel's source with numba, to a C function that needs nothing of numba to run."""

from __future__ import annotations

import re
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from opacity_model.kernels.kernel import Layout

# Only contraction: the other fast-math flags would make `NaN <= 1` true. Kernels neither allocate nor raise.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_OF_C = re.compile(r"llvm\..*|sin|cos|tan|atan|tanh|exp|log|sqrt|fabs|memcpy|memmove|memset")


def _array(context: Any, builder: Any, kind: Any, pointer: Any, shape: list[Any]) -> Any:
    """A contiguous array over memory that numba does not own."""
    size = context.get_constant(numba.intp, kind.dtype.bitwidth // 8)
    strides = [size]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(array, data=pointer, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic
def _view(_: Any, pointer: Any, shape: Any) -> Any:
    kind = numba.types.Array(pointer.dtype, len(shape), "C")

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _array(context, builder, kind, values[0], cgutils.unpack_tuple(builder, values[1]))

    return kind(pointer, shape), build


@intrinsic(prefer_literal=True)
def _on_stack(_: Any, number: Any, size: Any) -> Any:
    kind = numba.types.Array(number.instance_type, 1, "C")

    def build(context: Any, builder: Any, *_: Any) -> Any:
        pointer = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), size.literal_value)
        pointer.align = 64
        return _array(context, builder, kind, pointer, [context.get_constant(numba.intp, size.literal_value)])

    return kind(number, size), build


def compile_kernel(source: str, layout: Layout) -> Any:
    """A C function that takes each array as its address and then its shape.

    The source may make an array of its own with `on_stack(type, size)`, for a literal size.
    """
    names, types, values = [], [], []
    for i, (kind, axes) in enumerate(layout):
        shape = [f"n{i}_{axis}" for axis in range(axes)]
        names += [f"a{i}", *shape]
        types += [numba.types.CPointer(getattr(numba, kind)) if axes else numba.int64, *[numba.int64] * axes]
        values.append(f"view(a{i}, ({', '.join(shape)},))" if axes else f"a{i}")
    scope = {"__name__": "opacert_kernel", "view": _view, "on_stack": _on_stack}
    exec(f"{source}\n\ndef entry({', '.join(names)}):\n    kernel({', '.join(values)})\n", scope)
    # NUMBA_DISABLE_JIT is meant for the user's own functions. A kernel cannot run as plain Python.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        inlined = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)
        scope["kernel"] = inlined(scope["kernel"])
        return numba.cfunc(numba.void(*types), **_OPTIONS)(scope["entry"])
    finally:
        numba.config.DISABLE_JIT = disabled


def stands_alone(module: Any) -> bool:
    """Whether the code calls only the C library, so that a process without numba can link it."""
    outside = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return all(_OF_C.fullmatch(name) for name in outside)
