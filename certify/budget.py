"""What a proof attempt may spend, and how it says that it has failed."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass, replace

from numpy.linalg import LinAlgError

from certify.checker import Rejected


class NoProof(Exception):
    """An attempt failed. The message says how far it got."""


class OutOfTime(NoProof):
    pass


FAILURES = (NoProof, Rejected, ArithmeticError, LinAlgError, RecursionError)
"""What may end one attempt and not the search: an overflow, a singular matrix or a size limit counts as no proof."""


@dataclass(frozen=True)
class Budget:
    deadline: float = math.inf
    """On the clock of `time.monotonic`."""
    solver: str | None = None
    """The semidefinite solver to use, if the user named one."""

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    def check(self) -> None:
        if self.left <= 0:
            raise OutOfTime("its share of the time ran out")

    def at_most(self, seconds: float) -> Budget:
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))


class AttemptLog(dict[Hashable, float]):
    """The seconds that each attempt has been given, so that none is repeated with no more time than before."""

    def begin(self, attempt: Hashable, budget: Budget) -> bool:
        """Whether to make the attempt now."""
        if budget.left <= 1.5 * self.get(attempt, 0.0):
            return False
        self[attempt] = budget.left
        return True

    def finish(self, attempt: Hashable) -> None:
        """The attempt ran to its end, so more time would change nothing."""
        self[attempt] = math.inf
