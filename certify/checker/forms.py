"""Where the forms of format 2 live. A folder's `argument.py` lists its `FORMS`, and its `check.py` has their rules.

The rules load only when a certificate needs them, since some of them bring in NumPy.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from importlib import import_module
from typing import Protocol, cast

from certify.checker.certificate import Form
from certify.checker.exact.obligations import Obligation
from opacity_model.model import Model

# The folder for each prefix of a stored name.
_FOLDERS = {"nonlinear": "bounds", "linear": "matrices", "zonotopes": "cells", "anytime": "crowds"}


class Rules(Protocol):
    """Between them, the two functions establish everything: the model's notion, horizon and domains too."""

    def obligations(self, model: Model, argument: Form, delta: Fraction) -> Iterator[Obligation]:
        """The part that the certificate's exact `proofs` must settle."""

    def check(self, model: Model, argument: Form, delta: Fraction) -> None:
        """The rest. Raises `Rejected`."""


def form_named(name: str) -> type[Form] | None:
    if (folder := _FOLDERS.get(name.partition(".")[0])) is None:
        return None
    return next((kind for kind in import_module(f"certify.checker.{folder}.argument").FORMS if kind.form == name), None)


def rules_of(argument: Form) -> Rules:
    return cast(Rules, import_module(f"certify.checker.{_FOLDERS[argument.form.partition('.')[0]]}.check"))
