"""Where the forms of format 2 live. A folder's `argument.py` lists its `FORMS`, and its `check.py` has their rules.

The rules load only when a certificate needs them, since some of them bring in NumPy.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from importlib import import_module
from typing import Protocol, cast

from certify.checker.certificate import Form
from certify.checker.obligations import Obligation
from opacity_model.model import Model

_FOLDERS = ("nonlinear", "linear", "zonotopes", "anytime")


class Rules(Protocol):
    """Between them, the two functions establish everything: the model's notion, horizon and domains too."""

    def obligations(self, model: Model, argument: Form, delta: Fraction) -> Iterator[Obligation]:
        """The part that the certificate's exact `proofs` must settle."""

    def check(self, model: Model, argument: Form, delta: Fraction) -> None:
        """The rest. Raises `Rejected`."""


def form_named(name: str) -> type[Form] | None:
    if (folder := name.partition(".")[0]) not in _FOLDERS:
        return None
    return next((kind for kind in import_module(f"certify.checker.{folder}.argument").FORMS if kind.form == name), None)


def rules_of(argument: Form) -> Rules:
    return cast(Rules, import_module(f"certify.checker.{argument.form.partition('.')[0]}.check"))
