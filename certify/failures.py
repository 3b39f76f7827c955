"""How an attempt at a proof says that it has failed."""

from __future__ import annotations

from numpy.linalg import LinAlgError

from certify.checker import Rejected
from opacity_model.runs import Run


class NoProof(Exception):
    """An attempt failed. The message says how far it got."""


class Followed(NoProof):
    """No proof was found. `decoy`, if set, is the run that seems to follow the witness."""

    def __init__(self, message: str, decoy: Run | None = None) -> None:
        super().__init__(message)
        self.decoy = decoy


FAILURES = (NoProof, Rejected, ArithmeticError, LinAlgError, RecursionError)
"""What may end one attempt and not the search: an overflow, a singular matrix or a size limit counts as no proof."""
