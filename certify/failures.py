"""How an attempt at a proof says that it has failed."""

from __future__ import annotations

from numpy.linalg import LinAlgError

from certify.checker import Rejected


class NoProof(Exception):
    """An attempt failed. The message says how far it got."""


FAILURES = (NoProof, Rejected, ArithmeticError, LinAlgError, RecursionError)
"""What may end one attempt and not the search: an overflow, a singular matrix or a size limit counts as no proof."""
