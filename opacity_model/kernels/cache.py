"""Kernels as machine code, kept in the user's cache folder.

numba compiles a kernel once, in a process of its own that sees none of the user's settings for numba. Every search
links those very bytes with llvmlite alone, in a tenth of the time that importing numba and reading its cache takes.
"""

from __future__ import annotations

import contextlib
import ctypes
import gc
import hashlib
import inspect
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import llvmlite
import llvmlite.binding as llvm

from opacity_model.functions import PRIMITIVES
from opacity_model.kernels.folder import cache_folder
from opacity_model.kernels.kernel import ENTRY, Kernel, Layout

_HERE = Path(__file__).parent
_LONGEST_COMPILE_SECONDS = 120  # One takes a few. Others may be waiting for its lock.
_BOOT = f"import pickle, sys; sys.path[:], *job = pickle.load(sys.stdin.buffer); import {__name__} as m; m._serve(*job)"
# `compiler.py` does the optimising, and Intel's vector library would not be there at the link.
_SETTINGS = {"NUMBA_OPT": "0", "NUMBA_DISABLE_INTEL_SVML": "1", "OPENBLAS_NUM_THREADS": "1"}


@cache
def compiled(source: str | ModuleType, layout: Layout, name: str = "kernel") -> Kernel:
    """A function of `source`, as `compiler.py` describes. A cache that is damaged or locked costs only time."""
    file, *job = _job(source, layout, name)
    if (code := _stored(file)) is None:
        done = _compile_aside(file, *job)
        if done.returncode:
            raise RuntimeError(f"numba did not compile the kernel {name!r}:\n{done.stderr.decode(errors='replace')}")
        code = done.stdout.partition(file.name.encode())[2]  # After whatever Python printed as it started.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    words = [word for _, axes in layout for word in [ctypes.c_void_p] * bool(axes) + [ctypes.c_int64] * (axes or 1)]
    return Kernel(layout, ctypes.CFUNCTYPE(ctypes.c_int64, *words)(engine.get_function_address(ENTRY)), engine)


@cache
def compile_ahead(source: ModuleType, layout: Layout, name: str) -> None:
    """Have a kernel that will soon be needed compiled meanwhile, unless it is stored."""
    file, *job = _job(source, layout, name)
    if _stored(file) is None:
        threading.Thread(target=_compile_aside, args=(file, *job), daemon=True).start()


def _job(source: str | ModuleType, layout: Layout, name: str) -> tuple[Any, ...]:
    """A kernel's file, and then what to compile. The file is named by all that the code is made from."""
    job = (source if isinstance(source, str) else inspect.getsource(source), layout, name)
    # Importing numba for its version, or the reader of packages' metadata, would take long.
    numba_version = Path(getattr(PathFinder.find_spec("numba"), "origin", "")).with_name("_version.py")
    texts = [file.read_bytes() for file in (*sorted(_HERE.glob("*.py")), numba_version) if file.is_file()]
    identity = (job, texts, list(PRIMITIVES), llvmlite.__version__, llvm.get_process_triple(), _processor())
    return cache_folder().absolute() / "kernels" / hashlib.sha256(repr(identity).encode()).hexdigest()[:32], *job


def _compile_aside(*job: Any) -> subprocess.CompletedProcess[bytes]:
    """The other process goes on if a deadline kills this one. It starts here, away from any .numba_config.yaml."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | _SETTINGS
    order = pickle.dumps([[str(_HERE.parents[1]), *map(os.path.abspath, filter(None, sys.path))], *job])
    command = [sys.executable, "-P", "-c", _BOOT]
    return subprocess.run(command, input=order, capture_output=True, env=environment, cwd=_HERE, start_new_session=True)


def _serve(file: Path, source: str, layout: Layout, name: str) -> NoReturn:
    """The other process. One at a time works on a kernel, so that a second waits for the work of the first."""
    gc.disable()
    sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would load its BLAS, which no kernel uses.
    with contextlib.suppress(OSError, ImportError):  # Windows and some network folders have no locks.
        import fcntl

        signal.alarm(_LONGEST_COMPILE_SECONDS)
        file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = os.open(file.parent.with_name("compiling.lock"), os.O_WRONLY | os.O_CREAT, 0o666)
        fcntl.lockf(lock, fcntl.LOCK_EX, 1, int(file.name[:7], 16))
    if (code := _stored(file)) is None:
        from opacity_model.kernels.compiler import object_code

        code = object_code(source, layout, name, _machine())
        with contextlib.suppress(OSError):
            _store(file, code)
    sys.stdout.buffer.write(file.name.encode() + code)
    sys.stdout.flush()
    os._exit(0)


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
    with tempfile.TemporaryDirectory(dir=file.parent) as drafts:
        (Path(drafts) / file.name).write_bytes(_seal(file, code) + code)
        os.replace(Path(drafts) / file.name, file)
