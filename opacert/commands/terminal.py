"""What goes to the screen: answers, errors, and a progress line."""

from __future__ import annotations

import json
import os
import shutil
import signal
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import click

from opacert.presenting.wording import harmless

BAD_INPUT, UNKNOWN, INTERNAL_ERROR = 2, 3, 4
EXIT_CODES = {"opaque": 0, "proved": 0, "not_opaque": 1, "refuted": 1, "unknown": UNKNOWN}
_COLOURS = {0: "green", 1: "red"}
_TICK_SECONDS = 0.5


def tell(text: str, code: int) -> None:
    """Print an answer: its first line as a headline, and the rest wrapped to the terminal, if there is one."""
    headline, *lines = harmless(text).split("\n")
    click.secho(headline, bold=True, fg=_COLOURS.get(code, "yellow"))
    width = min(shutil.get_terminal_size().columns, 100)
    for line in lines:
        if sys.stdout.isatty() and not line.startswith("Next:"):
            indent = " " * (2 + len(line) - len(line.lstrip())) if line.startswith(" ") else ""
            line = textwrap.fill(line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
        click.echo(line)


def print_json(data: Mapping[str, Any]) -> None:
    click.echo(json.dumps(data, allow_nan=False))


def warn(message: str) -> None:
    with suppress(OSError):
        click.echo(harmless(message), err=True)


@contextmanager
def progress_line(status: str) -> Iterator[Callable[[str], None]]:
    """Keep the time and the latest status on one line of a terminal. An empty status hides it. A pipe gets nothing."""
    if not (sys.stderr.isatty() and hasattr(signal, "setitimer")):
        yield lambda _: None
        return
    started = time.monotonic()

    def update(text: str) -> None:
        nonlocal status, started
        started = started if status else time.monotonic()
        status = harmless(" ".join(text.split()))
        if not status:
            os.write(2, b"\r\x1b[K")

    def draw(*_: object) -> None:
        if status:
            line = f"{time.monotonic() - started:4.0f} s  {status}"[: shutil.get_terminal_size().columns - 1]
            os.write(2, f"\r{line}\x1b[K".encode(errors="replace"))

    # A timer and not a thread, since only a process with one thread may fork.
    signal.signal(signal.SIGALRM, draw)
    signal.setitimer(signal.ITIMER_REAL, _TICK_SECONDS, _TICK_SECONDS)
    try:
        yield update
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        update("")
