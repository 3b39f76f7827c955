"""The options that several commands share, and the checks made on them before the work starts."""

from __future__ import annotations

import os
import shlex
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import click

import opacert
from opacert import Model, ModelError
from opacert.arguments import MAX_SEED, as_number, as_positive

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def checked(check: Callable[[str, Any], Any]) -> Callable[[click.Context, click.Parameter, Any], Any]:
    return lambda _, option, value: None if value is None else check(option.opts[0], value)


def timeout_option(default: int | None, help: str = "A hard deadline.") -> Decorator:
    settings: dict[str, Any] = {"metavar": "SECONDS", "callback": checked(as_positive), "show_default": True}
    return click.option("--timeout", type=str, default=default, help=help, **settings)


delta_option = click.option(
    "--delta", metavar="D", callback=checked(as_number), help="The observer's precision, in place of the model's."
)
seed_option = click.option(
    "--seed", type=click.IntRange(0, MAX_SEED), default=0, metavar="N", help="Seed of the search."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
certificate_option = click.option("--certificate", metavar="FILE", help="Save the certificate of a proved verdict.")
report_option = click.option("--report", metavar="FILE.html", help="Write a self-contained page with plots.")


@dataclass(frozen=True)
class Source:
    """A model, with the words that named it on the command line."""

    path: str
    settings: Sequence[str]
    model: Model
    started: float = field(default_factory=time.monotonic)

    def remaining(self, timeout: float) -> float:
        """Reading the model counts against the deadline."""
        return max(timeout - (time.monotonic() - self.started), 0.001)

    def command(self, name: str, *more: str) -> str:
        """Another command on the same model, ready to paste."""
        settings = (word for setting in self.settings for word in ("--set", setting))
        return shlex.join(["opacert", name, self.path, *more, *settings])

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the file in an error that was found after it was read."""
        try:
            yield
        except ModelError as error:
            raise ModelError(f"{self.path}, {error}") from None


def model_argument(command: Callable[..., int]) -> Callable[..., int]:
    """Give the command a `Source`, made from MODEL and `--set`."""

    @click.argument("path", metavar="MODEL")
    @click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Give a parameter another value.")
    @wraps(command)
    def loading(path: str, settings: Sequence[str], **others: Any) -> int:
        started = time.monotonic()
        overrides = {}
        for setting in settings:
            name, _, value = (part.strip() for part in setting.partition("="))
            if not name or not value:
                raise ModelError(f"--set: expected NAME=VALUE, as in --set alpha=0.05, found {setting!r}.")
            overrides[name] = value
        return command(Source(path, settings, opacert.load(path, overrides), started), **others)

    return loading


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None] = ()) -> None:
    """Refuse now a file that could not be written after the work, or whose writing would lose another."""
    taken = [path for path in inputs if path]
    for path in (path for path in outputs if path is not None):
        if not path or os.path.isdir(path) or path.endswith(os.sep):
            raise ModelError(f"{path or repr(path)}: this is a folder or has no name. Give the name of a file.")
        if os.path.exists(path) and not os.path.isfile(path):
            continue
        if any(_same_file(path, other) for other in taken):
            raise ModelError(f"{path}: this command already reads or writes that file. Give another name.")
        if path.lower().endswith(".toml") and os.path.exists(path):
            raise ModelError(f"{path}: this looks like a model, and would be overwritten. Give another name.")
        taken.append(path)
        try:
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
        except OSError as error:
            mend = "Make its folder first." if isinstance(error, FileNotFoundError) else "Give another path."
            raise ModelError(f"{path}: cannot be written ({error.strerror}). {mend}") from None


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
