"""Kernels as machine code, kept in the user's cache folder.

numba compiles a kernel once. Later processes link the stored object code with llvmlite alone, which takes a tenth
of the time that importing numba and reading its own cache does.
"""

from __future__ import annotations

import contextlib
import ctypes
import gc
import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, NoReturn

import llvmlite
import llvmlite.binding as llvm

from opacity_model.kernels.folder import cache_folder, why_unwritable
from opacity_model.kernels.kernel import Kernel, Layout

FORMAT = 1
_LONGEST_COMPILE_SECONDS = 120  # One takes a few.
_BOOT = f"import json, sys; sys.path[:], *order = json.load(sys.stdin); from {__name__} import _serve; _serve(*order)"
_LOCK = threading.Lock()
_loaded: dict[tuple[str, Layout], Kernel] = {}


def compiled(source: str, layout: Layout) -> Kernel:
    """The function `kernel` of `source`. A cache that is damaged or cannot be written costs only time."""
    with _LOCK:
        if (source, layout) not in _loaded:
            _start_llvm()
            compilers = (_numba_release(), llvmlite.__version__)
            identity = (FORMAT, source, layout, *compilers, llvm.get_process_triple(), *_processor())
            key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
            file = cache_folder() / "kernels" / key
            address, owner = _linked(file) or _built_aside(file, source, layout) or _built(file, source, layout)
            words = [
                word for _, axes in layout for word in [ctypes.c_void_p] * bool(axes) + [ctypes.c_int64] * (axes or 1)
            ]
            _loaded[source, layout] = Kernel(layout, ctypes.CFUNCTYPE(None, *words)(address), owner)
        return _loaded[source, layout]


def _start_llvm() -> None:
    with contextlib.suppress(RuntimeError):  # Needed before llvmlite 0.45, and refused from then on.
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()


def _numba_release() -> str:
    """The text of numba's version file, since importing it, or the reader of packages' metadata, takes long."""
    with contextlib.suppress(OSError):
        for folder in sys.path:
            if (file := Path(folder, "numba", "_version.py")).is_file():
                return file.read_text()
    from importlib.metadata import version

    return version("numba")


def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _machine() -> Any:
    target, (cpu, features) = llvm.Target.from_triple(llvm.get_process_triple()), _processor()
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True)


def _seal(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).digest()


def _linked(file: Path) -> tuple[int, object] | None:
    """Link a stored kernel: a checksum, a line with the name of its entry, and object code."""
    try:
        with file.open("rb") as stream:
            # The file holds code that we are about to run, so it must be the user's own.
            if os.name != "posix" or os.fstat(stream.fileno()).st_uid != os.geteuid():
                return None
            seal, content = stream.read(32), stream.read()
    except OSError:
        return None
    if seal != _seal(file, content):
        return None
    entry, code = content.split(b"\n", 1)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address(entry.decode())
    return (address, engine) if address else None


def _built_aside(file: Path, source: str, layout: Layout) -> tuple[int, object] | None:
    """Have another process compile and store the kernel. It goes on if a deadline kills this one, and then ends."""
    if os.name != "posix" or not hasattr(signal, "alarm") or why_unwritable():
        return None
    path = [*filter(None, sys.path), str(Path(__file__).parents[2])]
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_DISABLE_JIT"}
    with contextlib.suppress(OSError), tempfile.TemporaryFile() as order:
        order.write(json.dumps([path, str(file), source, layout]).encode())
        order.seek(0)
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", _BOOT]
        subprocess.run(command, stdin=order, stdout=quiet, stderr=quiet, env=environment, start_new_session=True)
    return _linked(file)


def _serve(name: str, source: str, layout: list[tuple[str, int]]) -> NoReturn:
    """The other process. One at a time works on a kernel, so that a retry waits for the work that it left behind."""
    import fcntl

    signal.alarm(_LONGEST_COMPILE_SECONDS)
    gc.disable()
    file = Path(name)
    with open(file.parent.with_name("compiling.lock"), "a") as lock:
        with contextlib.suppress(OSError):  # Some network folders have no locks.
            fcntl.lockf(lock, fcntl.LOCK_EX, 1, int(file.name[:7], 16))
        _start_llvm()
        if not _linked(file):
            _built(file, source, tuple(layout))
        os._exit(0)


def _built(file: Path, source: str, layout: Layout) -> tuple[int, object]:
    from opacity_model.kernels.compiler import compile_kernel, stands_alone

    function = compile_kernel(source, layout)
    module = llvm.parse_assembly(function.inspect_llvm())
    if stands_alone(module):
        content = function.native_name.encode() + b"\n" + _machine().emit_object(module)
        with contextlib.suppress(OSError):
            _store(file, _seal(file, content) + content)
    return function.address, function


def _store(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=file.parent) as drafts:
        (Path(drafts) / file.name).write_bytes(content)
        os.replace(Path(drafts) / file.name, file)
