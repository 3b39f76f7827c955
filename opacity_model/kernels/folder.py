"""Where compiled kernels are kept. It loads no numerical library."""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from pathlib import Path


def cache_folder() -> Path:
    if chosen := os.environ.get("OPACERT_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "opacert"


def why_unwritable() -> str | None:
    """Make the folder of the kernels, and try to write in it."""
    folder = cache_folder() / "kernels"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def trouble() -> str | None:
    """What to tell a user whose cache is empty, and will stay so."""
    with suppress(OSError):
        if os.listdir(cache_folder() / "kernels"):
            return None
    if not (cause := why_unwritable()):
        return None
    return (
        f"the cache {cache_folder()} cannot be written ({cause}), so every search first spends some seconds compiling. "
        "Set OPACERT_CACHE to a folder that can be written."
    )
