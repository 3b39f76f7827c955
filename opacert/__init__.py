"""Proved verdicts on approximate opacity. The names are listed in `opacert.api`, and described in docs/guide/api.md.

They load on first use, so that the command can prepare for Ctrl-C before the slow imports.
"""

from importlib import import_module
from importlib.machinery import PathFinder

TYPE_CHECKING = False  # Importing `typing` takes longer than the rest of this file.
if TYPE_CHECKING:
    from opacert.api import *  # noqa: F403
else:

    def __getattr__(name):
        if PathFinder.find_spec(name, __path__):  # noqa: F405
            return import_module(f"opacert.{name}")
        return getattr(import_module("opacert.api"), name)

    def __dir__():
        return __getattr__("__all__")
