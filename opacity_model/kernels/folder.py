"""Where compiled kernels are kept. It loads no numerical library."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path


def cache_folder() -> Path:
    if chosen := os.environ.get("OPACERT_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "opacert"


def trouble() -> str | None:
    """What to tell a user whose cache is empty, and will stay so."""
    folder = cache_folder() / "kernels"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not os.listdir(folder):
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return (
            f"the cache {cache_folder()} cannot be written ({error.strerror or error}), so every search first spends "
            "some seconds compiling. Set OPACERT_CACHE to a folder that can be written."
        )
    return None
