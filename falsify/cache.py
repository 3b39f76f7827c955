"""Compiling kernels with numba, and keeping them in the user's cache folder."""

from __future__ import annotations

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Only contraction: the other fast-math flags would make `NaN <= 1` true.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_LOCK = threading.Lock()
_loaded: dict[str, Callable[..., Any]] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("OPACERT_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "opacert"


def compiled(source: str, name: str, signature: str) -> Callable[..., Any]:
    """The function `name` of `source`, as machine code. A cache that cannot be used costs only time."""
    key = hashlib.sha256(repr((source, signature, numba.__version__, sys.version)).encode()).hexdigest()[:24]
    with _LOCK:
        if key not in _loaded:
            try:
                _loaded[key] = _through_cache(cache_folder() / "kernels" / key, source, name, signature)
            except Exception:  # A damaged pickle can raise anything; a fault of ours is raised again below.
                _loaded[key] = numba.njit(signature, **_OPTIONS)(_define(key, source, name, "<kernel>"))
        return _loaded[key]


def _define(key: str, source: str, name: str, filename: str) -> Callable[..., Any]:
    # numba looks a cached function's module up by name.
    module = sys.modules[f"opacert_kernel_{key}"] = types.ModuleType(f"opacert_kernel_{key}")
    exec(compile(source, filename, "exec"), module.__dict__)
    return getattr(module, name)


def _through_cache(folder: Path, source: str, name: str, signature: str) -> Callable[..., Any]:
    file, seal = folder / "kernel.py", folder / "seal"
    if seal.exists() and seal.read_bytes() != _digest(folder):
        # Damaged machine code would crash the process rather than raise.
        shutil.rmtree(folder)
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    if not file.exists():
        _write(file, source.encode())
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        function = _define(folder.name, source, name, str(file))
        kernel = numba.njit(signature, cache=True, **_OPTIONS)(function)
    except Exception:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    finally:
        numba.config.CACHE_DIR = before
    if kernel.stats.cache_misses or not seal.exists():
        with contextlib.suppress(OSError):
            _write(seal, _digest(folder))
    return kernel


def _digest(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.rglob("*.nb[ci]")))).digest()


def _write(file: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:
        draft.write(content)
    os.replace(draft.name, file)
