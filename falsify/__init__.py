"""The search for leaks. It suggests and never proves. Its libraries load only when a search begins."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from falsify.found import Found

if TYPE_CHECKING:
    from falsify.rounds import Search, search
    from falsify.simulator import Simulator

__all__ = ["Found", "Search", "Simulator", "search"]
_HOMES = {"Search": "rounds", "search": "rounds", "Simulator": "simulator"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'falsify' has no attribute {name!r}")
    return getattr(import_module(f"falsify.{_HOMES[name]}"), name)
