"""The argument for a model whose outputs are rounded, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from certify.checker.certificate import Form


@dataclass(frozen=True)
class Unrounded(Form):
    """The decoys stay so close before rounding that the readings are close after it."""

    form = "unrounded"
    verdict = "opaque"
    format = 3

    inner: str
    """The text of a certificate of opacity for the model with the rounding taken out of its outputs."""


FORMS = (Unrounded,)
