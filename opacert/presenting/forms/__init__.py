"""A certificate of any form for people and for other tools. Each folder of the checker has its module here."""

from __future__ import annotations

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from certify.checker import Certificate
from certify.checker.certificate import Argument, Form
from opacert.presenting import formulas
from opacity_model.files import write_atomically
from opacity_model.model import Model

if TYPE_CHECKING:
    from certify.polynomials.numeric import Array


class Decoy(Protocol):
    """A certificate's start map and policy, on arrays [variable, lane]. Steps come in order, after `start`."""

    def start(self, x: Array) -> Array: ...

    def answer(self, step: int, x: Array, x_hat: Array, u: Array) -> Array: ...


def _home(argument: Form) -> Any:
    return import_module(f"opacert.presenting.forms.{type(argument).__module__.split('.')[2]}")


def held_certificate(argument: Argument, model: Model) -> tuple[Model, Certificate] | None:
    """Some forms hold a whole certificate for a model that they derive."""
    unwrap = getattr(_home(argument), "unwrapped", None) if isinstance(argument, Form) else None
    return unwrap(argument, model) if unwrap else None


def sections(argument: Argument, model: Model) -> list[formulas.Section]:
    """The start map, invariants and policies, in formulas."""
    own = (
        _home(argument).sections(argument, model) if isinstance(argument, Form) else formulas.sections(argument, model)
    )
    inner = held_certificate(argument, model)
    return [*own, *(sections(inner[1].argument, inner[0]) if inner else ())]


def scripts(model: Model, certificate: Certificate) -> Iterator[tuple[str, str]]:
    """The name of each obligation that SMT-LIB can state, with its script."""
    from opacert.presenting.smt import export

    if not isinstance(argument := certificate.argument, Form):
        yield from export.scripts(model, certificate)
        return
    yield from _home(argument).scripts(model, argument, certificate.delta)
    if inner := held_certificate(argument, model):
        yield from ((f"inner {name}", text) for name, text in scripts(*inner))


def export(model: Model, certificate: Certificate, folder: Path) -> list[Path]:
    """Write one file for each script. Raises `Rejected` if the argument is too malformed to have any."""
    written = []
    for name, text in scripts(model, certificate):
        written.append(folder / f"{name.replace(' ', '-')}.smt2")
        write_atomically(written[-1], text)
    return written


def not_exported(argument: Argument, model: Model) -> str | None:
    """A sentence or two on what `scripts` leaves out."""
    own = _home(argument).not_exported(argument) if isinstance(argument, Form) else None
    inner = held_certificate(argument, model)
    return " ".join(filter(None, [own, inner and not_exported(inner[1].argument, inner[0])])) or None


def decoy_of(model: Model, argument: Form) -> Decoy | None:
    """None for a leak, and for a crowd of decoys."""
    return _home(argument).strategy(model, argument) if argument.verdict == "opaque" else None
