"""Kernels as machine code, kept in the user's cache folder.

A stored kernel is named by all that it was made from: its assembly, this file, LLVM's version and the processor.
No setting has a say in the code, and a process that has just compiled a kernel links the very bytes that it stores.
"""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import inspect
import os
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from opacity_model.kernels.compiler import ENTRY, translate
from opacity_model.kernels.folder import cache_folder
from opacity_model.kernels.kernel import Kernel, Layout


@cache
def compiled(source: str | ModuleType, layout: Layout, name: str = "kernel") -> Kernel:
    """A function of `source`, which `compiler.py` must accept. A cache that is damaged or locked costs only time."""
    assembly = translate(source if isinstance(source, str) else inspect.getsource(source), layout, name)
    identity = (Path(__file__).read_bytes(), assembly, llvmlite.__version__, llvm.get_process_triple(), *_processor())
    file = cache_folder() / "kernels" / hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    if (code := _stored(file)) is None:
        code = _object_code(assembly)
        with contextlib.suppress(OSError):
            _store(file, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    words = [word for _, axes in layout for word in [ctypes.c_void_p] * bool(axes) + [ctypes.c_int64] * (axes or 1)]
    result = ctypes.c_int64 if f"i64 @{ENTRY}(" in assembly else None
    return Kernel(layout, ctypes.CFUNCTYPE(result, *words)(engine.get_function_address(ENTRY)), engine)


def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _machine() -> Any:
    with contextlib.suppress(RuntimeError):  # Needed before llvmlite 0.45, and refused from then on.
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (cpu, features) = llvm.Target.from_triple(llvm.get_process_triple()), _processor()
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True)


def _object_code(assembly: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(assembly, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _seal(file: Path, code: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + code).digest()


def _stored(file: Path) -> bytes | None:
    """The object code that follows the file's checksum."""
    with contextlib.suppress(OSError), file.open("rb") as stream:
        # The file holds code that we are about to run, so it must be the user's own.
        if os.name == "posix" and os.fstat(stream.fileno()).st_uid == os.geteuid():
            seal, code = stream.read(32), stream.read()
            return code if seal == _seal(file, code) else None
    return None


def _store(file: Path, code: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=file.parent) as drafts:
        (Path(drafts) / file.name).write_bytes(_seal(file, code) + code)
        os.replace(Path(drafts) / file.name, file)
