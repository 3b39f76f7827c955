"""A count of the work that exact arithmetic does, so that the checker can refuse what would never end.

A unit is one operation on short numbers: about a microsecond, and at most about a hundred bytes.
Outside `metered` there is no limit, and the work goes only into the `TALLY` by which attempts take turns.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from flint import fmpq


class TooLarge(ArithmeticError):
    """A computation would pass one of the stated limits."""


@dataclass
class Meter:
    work: int
    """Units left in all."""
    room: int
    """Units left for results that are alive together."""


@dataclass
class Tally:
    """All the work of this process, by which attempts take turns. The checker never reads it.

    Each costly routine adds a price for the call and one for its size. The prices are microseconds, fitted by least
    squares to the processor's time on the real plants, and are good to about a factor of two.
    """

    units: float = 0.0


TALLY = Tally()
_METER: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered(work: int, room: int) -> Iterator[Meter]:
    token = _METER.set(meter := Meter(work, room))
    try:
        yield meter
    finally:
        _METER.reset(token)


def spend(count: int, *operands: Iterable[fmpq], power: int = 1, degree: int = 0) -> None:
    """Count operations on monomials of a degree, each with one number from every operand, raised to a power."""
    TALLY.units += 3 + 0.6 * count
    if (meter := _METER.get()) is None:
        return
    bits = 0
    for numbers in operands:
        longest = 0
        for number in numbers:  # Most operands are a number or two, for which a loop is quicker than `max`.
            if (size := number.height_bits()) > longest:
                longest = size
        bits += power * longest
    units = count if bits < 256 and degree < 8 else count * (1 + degree // 8 + bits // 256 + (bits // 8192) ** 2)
    meter.work -= units
    meter.room -= units
    if meter.work < 0 or meter.room < 0:
        raise TooLarge(f"it passes the limit on work {'in all' if meter.work < 0 else 'in one step'}")


@contextmanager
def scratch(earned: int = 0) -> Iterator[None]:
    """A block whose results are dropped at its end, which frees their room. It adds `earned` to the work allowed."""
    meter = _METER.get() or Meter(0, 0)
    meter.work += earned
    room = meter.room
    yield
    meter.room = room
