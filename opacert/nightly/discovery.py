"""Which files are models, when they were saved, and which commit they are from."""

from __future__ import annotations

import os
import re
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress

from opacity_model import ModelError, read_text
from opacity_model.reading.documents import parse_document
from opacity_model.reading.matrices.sources import SUFFIXES

_MODEL_KEYS = {"states", "state", "dynamics", "derivatives", "linear", "outputs", "sets", "secret", "delta", "expect"}
_MATRIX_FILE = re.compile(rf"""["']([^"'\n]+\.(?:{SUFFIXES}))\b""", re.IGNORECASE)


def discover(paths: Sequence[str]) -> dict[str, bool]:
    """Each file once, and whether it was named outright. One that is missing stays in, to fail in a row of its own."""
    found: dict[str, tuple[str, bool]] = {}
    for path in map(os.path.normpath, paths):
        if os.path.isdir(path):
            for file in _walk(path, set()):
                found.setdefault(os.path.realpath(file), (file, False))
        else:
            found[os.path.realpath(path)] = path, True
    return dict(found.values())


def _walk(folder: str, seen: set[str]) -> Iterator[str]:
    if (real := os.path.realpath(folder)) in seen:
        return
    seen.add(real)
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        yield folder
        return
    for name in (name for name in names if not name.startswith(".")):
        path = os.path.normpath(os.path.join(folder, name))
        if not os.path.isdir(path):
            yield from [path] * name.lower().endswith(".toml")
        elif name != "node_modules" and not os.path.exists(os.path.join(path, "pyvenv.cfg")):
            yield from _walk(path, seen)


def is_something_else(path: str) -> bool:
    """Valid TOML with none of a model's keys. What is empty or broken might be a model, and so counts as one."""
    try:
        keys = {key.lower() for key in parse_document(read_text(path))}
    except ModelError:
        return False
    return bool(keys - {"name", "format", "parameters"}) and not keys & _MODEL_KEYS


def stamp(path: str) -> list[object]:
    """It changes when the model, or a matrix file that it names, is saved."""
    files = [path]
    if os.path.isfile(path):
        with suppress(ModelError):
            files += [os.path.join(os.path.dirname(path), name) for name in _MATRIX_FILE.findall(read_text(path))]
    marks: list[object] = []
    for file in files:
        with suppress(OSError):
            status = os.stat(file)
            marks.append((file, status.st_mtime_ns, status.st_size, status.st_ino))
    return marks


def commit_of(path: str) -> str | None:
    folder = path if os.path.isdir(path) else os.path.dirname(path) or "."
    try:
        done = subprocess.run(["git", "rev-parse", "HEAD"], cwd=folder, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip() if done.returncode == 0 else None
