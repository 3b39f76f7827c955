"""The one loop that tries and logs. An attempt gets a quota of counted work, and its next turn goes on from there.

No quota depends on the clock, so one seed gives one certificate on a machine of any speed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from certify.failures import FAILURES, NoProof
from opacity_model.resumable import Resumable

T = TypeVar("T")


@dataclass(frozen=True)
class Attempt(Generic[T]):
    words: str
    """What is tried, as in "a leak by cells along the witness"."""
    key: Hashable
    """Equal for attempts that would do the same work."""
    run: Callable[[], Iterable[T]]
    """Gives what it finds, or raises one of `FAILURES`."""


@dataclass(frozen=True)
class Outcome:
    """How the last turn of an attempt ended, if that was without success."""

    words: str
    failure: Exception | None = None
    """None while the attempt is unfinished, so that more time may yet help."""

    def __str__(self) -> str:
        return f"{self.words}: {'it was not finished' if self.failure is None else self.failure}"


class Scheduler:
    """It keeps each attempt by its key. A method gives its own attempts their turns here too, inside its own."""

    def __init__(self, announce: Callable[[str], None] = lambda _: None) -> None:
        self.announce = announce
        self._begun: dict[Hashable, Resumable[Any]] = {}
        self._outcomes: dict[str, Outcome] = {}
        self.turns_taken = 0

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        """The latest for each kind of attempt."""
        return tuple(self._outcomes.values())

    def has_ended(self, key: Hashable) -> bool:
        return key in self._begun and self._begun[key].ended

    def turn(self, attempt: Attempt[T], quota: float = math.inf) -> Iterator[T]:
        """What the attempt finds in `quota` more nominal seconds of work. One that has ended is not made again."""
        if self.has_ended(attempt.key):
            return
        if attempt.key not in self._begun:
            self._begun[attempt.key] = Resumable(attempt.run)
        work, unfinished = self._begun[attempt.key], Outcome(attempt.words)
        self.turns_taken += 1
        self._outcomes[attempt.words] = unfinished
        self.announce(f"trying {attempt.words}")
        try:
            for value in work.advance(quota):
                self._outcomes.pop(attempt.words, None)
                yield value
        except FAILURES as failure:
            self.record(attempt.words, failure)
        if work.ended and self._outcomes.get(attempt.words) is unfinished:
            del self._outcomes[attempt.words]

    def record(self, words: str, failure: Exception) -> None:
        # Its traceback would keep the attempt's arrays alive.
        self._outcomes[words] = Outcome(words, failure.with_traceback(None))

    def close(self) -> None:
        for work in reversed(self._begun.values()):
            work.close()


def within(quota: float, function: Callable[[], T]) -> T:
    """The function's value, for a part of an attempt that has another way to go. Raises `NoProof` past the quota."""
    with closing(Resumable(lambda: [function()])) as work:
        for value in work.advance(quota):
            return value
    raise NoProof("it took too much work")
