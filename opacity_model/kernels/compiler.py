"""Compiling a kernel with numba, to a C function that needs nothing of numba to run.

A kernel is plain Python on whole numbers, floats and contiguous arrays. It may call other such functions, and make an
array of its own with `on_stack(type, size)` for a literal size. It neither allocates nor raises.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from opacity_model.kernels.kernel import ENTRY, Layout

# Only contraction: the other fast-math flags would make `NaN <= 1` true.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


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


def _with_callees(function: Any) -> Iterator[Any]:
    yield function
    for name in function.__code__.co_names:
        if inspect.isfunction(called := function.__globals__.get(name)):
            yield from _with_callees(called)


def _c_function(source: str, layout: Layout, name: str) -> Any:
    """It takes each array as its address and then its shape."""
    names, types, values = [], [], []
    for i, (kind, axes) in enumerate(layout):
        shape = [f"n{i}_{axis}" for axis in range(axes)]
        names += [f"a{i}", *shape]
        types += [numba.types.CPointer(getattr(numba, kind)) if axes else numba.int64, *[numba.int64] * axes]
        values.append(f"view(a{i}, ({', '.join(shape)},))" if axes else f"a{i}")
    scope: dict[str, Any] = {"__name__": "opacert_kernel", "view": _view, "on_stack": _on_stack}
    exec(f"{source}\n\ndef entry({', '.join(names)}):\n    return {name}({', '.join(values)})\n", scope)
    for function in set(_with_callees(scope[name])):
        register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    result = numba.int64 if scope[name].__annotations__.get("return") in (int, "int") else numba.void
    return numba.cfunc(result(*types), **_OPTIONS)(scope["entry"])


def object_code(source: str, layout: Layout, name: str, machine: Any) -> bytes:
    """numba is told not to optimise, since it would do so anew for each caller of a function. It is done once here."""
    function = _c_function(source, layout, name)
    module = llvm.parse_assembly(function.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == function.native_name:
            value.name = ENTRY
        elif not value.is_declaration:
            value.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    # Only the C library is there when the code is linked, and LLVM would abort the process over any other name.
    if needed := [value.name for value in module.functions if value.name.startswith(("numba_", "NRT_", "Py"))]:
        raise TypeError(f"a kernel may neither allocate nor raise, but this one calls {', '.join(needed)}")
    return bytes(machine.emit_object(module))
