"""A deadline for the routines that take no budget. On a deeply nested model, one bound alone can take minutes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from certify.budget import Budget

_BUDGET: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def enforced(budget: Budget) -> Iterator[None]:
    """Within the block, bounding a polynomial raises `OutOfTime` once the budget is spent."""
    token = _BUDGET.set(budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def check() -> None:
    if (budget := _BUDGET.get()) is not None:
        budget.check()
