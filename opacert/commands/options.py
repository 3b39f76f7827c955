"""The options that several commands share, and the checks made on them before the work starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import click

from opacert.arguments import TOLERANCE, as_number, as_positive
from opacert.commands.terminal import warn
from opacity_model import ModelError
from opacity_model.formulas.tokens import canonical_name
from opacity_model.kernels.folder import trouble
from opacity_model.limits import MAX_HORIZON
from opacity_model.messages import at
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
set_option = click.option(
    "--set", "settings", multiple=True, metavar="NAME=VALUE", help="Give a parameter another value."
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
verbose_option = click.option("--verbose", is_flag=True, help="List each proof that was tried.")
report_option = click.option("--report", metavar="FILE.html", help="Write a self-contained page with plots.")


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse an option that is given twice, of which click would keep the last."""
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option in given:
            if isinstance(option, click.Option) and given.count(option) > 1 and not (option.multiple or option.is_flag):
                raise ModelError(f"{option.opts[0]}: it is given {given.count(option)} times. Give it once.")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        searches = "seed" in ctx.params
        if searches and (message := trouble()):
            warn(f"Warning: {message}")
        return super().invoke(ctx)


def overrides_in(settings: Sequence[str]) -> dict[str, str]:
    """The values that `--set` gives, by name."""
    overrides: dict[str, str] = {}
    for setting in settings:
        name, _, value = (part.strip() for part in setting.partition("="))
        with at("--set"):
            if not name or not value:
                raise ModelError(f"expected NAME=VALUE, as in --set alpha=0.05, found {setting!r}.")
            if (earlier := overrides.setdefault(canonical_name(name), value)) != value:
                raise ModelError(f"'{name}' is set to both {earlier} and {value}. Give it one value.")
    return overrides
