"""Work that can be paused and taken up again, by a count of its operations and never by the clock.

Long loops call `checkpoint`. Inside a `Resumable` whose quota is spent, that suspends the whole call stack, so the
loop needs no state of its own to go on from. The clock is only a final deadline, which `until` sets.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Generic, TypeVar

from greenlet import getcurrent, greenlet

from opacity_model.trusted.metering import TALLY

T = TypeVar("T")
_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_NO_VALUE = object()


class OutOfTime(Exception):
    """The deadline has passed. It is raised outside every `Resumable`, each of which is only paused."""


class _Stack(greenlet):
    pause_at: float
    """The reading of `work_done` at which it is to pause."""
    deadline: float


def work_done() -> float:
    """The work counted in this process so far, in nominal seconds: about those of one core of a server of today."""
    return TALLY.units / 1e6


@contextmanager
def until(deadline: float | None) -> Iterator[None]:
    """In the block, `checkpoint` raises `OutOfTime` once `time.monotonic` has passed the deadline."""
    token = _DEADLINE.set(min(_DEADLINE.get(), math.inf if deadline is None else deadline))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def _limits() -> tuple[float, float]:
    stack = getcurrent()
    return (stack.pause_at, stack.deadline) if isinstance(stack, _Stack) else (math.inf, _DEADLINE.get())


def time_left() -> float:
    """Seconds to the deadline, as the limit for a native solver, which cannot be paused."""
    return min(max(_limits()[1] - time.monotonic(), 0.01), 1e6)


def checkpoint() -> None:
    """Pause here, if the quota is spent or the deadline has passed."""
    pause_at, deadline = _limits()
    if work_done() < pause_at and time.monotonic() < deadline:
        return
    if not isinstance(stack := getcurrent(), _Stack):
        raise OutOfTime
    stack.parent.switch(_NO_VALUE)


class Resumable(Generic[T]):
    """The values of `steps()`, a quota of work at a time. One may run inside another, and then pauses with it."""

    def __init__(self, steps: Callable[[], Iterable[T]]) -> None:
        def run() -> object:
            for value in steps():
                getcurrent().parent.switch(value)
            return _NO_VALUE

        self._stack = _Stack(run)
        self._stack.gr_context = copy_context()
        self.spent = 0.0

    @property
    def ended(self) -> bool:
        return bool(self._stack.dead)

    def advance(self, quota: float) -> Iterator[T]:
        """Go on for this much more work, or to the end. What `steps` raises is raised here."""
        stack, goal = self._stack, self.spent + quota
        while not self.ended and self.spent < goal:
            checkpoint()
            began, (outer_pause, stack.deadline) = work_done(), _limits()
            stack.parent, stack.pause_at = getcurrent(), min(began + goal - self.spent, outer_pause)
            try:
                value = stack.switch()
            finally:
                self.spent += work_done() - began
            if value is not _NO_VALUE:
                yield value

    def close(self) -> None:
        """Give it up, and free what it holds."""
        if self._stack:
            self._stack.parent = getcurrent()
            self._stack.throw()
