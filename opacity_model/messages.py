"""The parts of an error message: an excerpt with carets, and a guess at what was meant."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from opacity_model.errors import ModelError

_CONTEXT = 50


@contextmanager
def at(place: str, joint: str = ": ") -> Iterator[None]:
    """Put `place` in front of any `ModelError` that the block raises."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}{joint}{error}") from None


def quote(value: object) -> str:
    """A user's text or value, short enough for one line."""
    try:
        text = value if isinstance(value, str) else str(value)
    except ValueError:  # Python declines to print a very long integer.
        return "a very long number"
    text = text if len(text) <= _CONTEXT else text[:_CONTEXT] + "..."
    return repr(text) if isinstance(value, str) else text


def excerpt(text: str, start: int, end: int) -> str:
    """Two indented lines: the text around [start, end), and carets under it."""
    end = min(max(end, start + 1), start + _CONTEXT)
    first, last = max(start - _CONTEXT, 0), end + _CONTEXT
    lead = "..." if first else ""
    shown = "".join(c if c.isprintable() else " " for c in text[first:last]) + ("..." if last < len(text) else "")
    return f"\n    {lead}{shown}\n    {' ' * (len(lead) + start - first)}{'^' * (end - start)}"


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    names = list(known)
    by_lower = {name.lower(): name for name in names if len(name) <= 2 * _CONTEXT}
    if close := difflib.get_close_matches(word[: 2 * _CONTEXT].lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {listing(names)}." if names else "There are none here."


def one_of(known: Sequence[str], word: object, kind: str) -> str:
    if not isinstance(word, str) or word not in known:
        raise ModelError(f"unknown {kind} {quote(word)}. {suggestion(word if isinstance(word, str) else '', known)}")
    return word
