"""The options that several commands share, and the checks made on them before the work starts."""

from __future__ import annotations

import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import click

import opacert
from opacert import Model, ModelError
from opacert.api import TOLERANCE
from opacert.arguments import as_number, as_positive
from opacity_model.limits import MAX_HORIZON
from opacity_model.reading.observer import read_opacity

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def checked(check: Callable[[str, Any], Any]) -> Callable[[click.Context, click.Parameter, Any], Any]:
    return lambda _, option, value: None if value is None else check(option.opts[0], value)


def positive_option(name: str, metavar: str, default: float | None, help: str) -> Decorator:
    check = checked(as_positive)
    return click.option(name, type=str, metavar=metavar, default=default, show_default=True, callback=check, help=help)


def timeout_option(default: int | None, help: str = "A hard deadline.") -> Decorator:
    return positive_option("--timeout", "SECONDS", default, help)


tolerance_option = positive_option("--tolerance", "R", TOLERANCE, "Stop once upper/lower - 1 is at most R.")
delta_option = click.option(
    "--delta", metavar="D", callback=checked(as_number), help="The observer's precision, in place of the model's."
)
opacity_option = click.option(
    "--opacity",
    metavar="NOTION",
    callback=checked(lambda name, text: read_opacity(text, name)),
    help="When the secret matters, in place of the model's: initial-state, current-state, K-step (such as 3-step) or "
    "infinite-step. The last two may follow 'strong '.",
)
horizon_option = click.option(
    "--horizon", type=click.IntRange(0, MAX_HORIZON), metavar="N", help="Runs have at most N steps."
)
seed_option = click.option("--seed", type=int, default=0, show_default=True, metavar="N", help="Seed of the search.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
certificate_option = click.option("--certificate", metavar="FILE", help="Save the certificate of a proved verdict.")
report_option = click.option("--report", metavar="FILE.html", help="Write a self-contained page with plots.")


def search_options(timeout: int) -> Decorator:
    """Those of every command that searches."""
    return lambda command: timeout_option(timeout)(seed_option(json_option(report_option(command))))


@dataclass(frozen=True)
class Source:
    """A model, with the words that named it on the command line."""

    path: str
    options: Sequence[str]
    model: Model
    started: float = field(default_factory=time.monotonic)

    def remaining(self, timeout: float) -> float:
        """Reading the model counts against the deadline."""
        return max(timeout - (time.monotonic() - self.started), 0.001)

    def command(self, name: str, *more: str) -> str:
        """Another command on the same model, ready to paste."""
        return shlex.join(["opacert", name, self.path, *more, *self.options])

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the file in an error that was found after it was read."""
        try:
            yield
        except ModelError as error:
            raise ModelError(f"{self.path}, {error}") from None


def model_argument(command: Callable[..., int]) -> Callable[..., int]:
    """Give the command a `Source`, made from MODEL, `--set`, `--opacity` and `--horizon`."""

    @click.argument("path", metavar="MODEL")
    @click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Give a parameter another value.")
    @opacity_option
    @horizon_option
    @wraps(command)
    def loading(path: str, settings: Sequence[str], opacity: str | None, horizon: int | None, **others: Any) -> int:
        started = time.monotonic()
        overrides = {}
        for setting in settings:
            name, _, value = (part.strip() for part in setting.partition("="))
            if not name or not value:
                raise ModelError(f"--set: expected NAME=VALUE, as in --set alpha=0.05, found {setting!r}.")
            overrides[name] = value
        given = [*(("--set", setting) for setting in settings), ("--opacity", opacity), ("--horizon", horizon)]
        options = [word for name, value in given if value is not None for word in (name, str(value))]
        model = opacert.load(path, overrides, opacity=opacity, horizon=horizon)
        return command(Source(path, options, model, started), **others)

    return loading
