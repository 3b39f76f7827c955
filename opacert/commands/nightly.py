"""The command that checks a folder of models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

from opacert.arguments import TIMEOUT
from opacert.commands import options as shared
from opacert.commands.terminal import print_json, progress_line, tell, warn


@click.command(cls=shared.Command)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--state", metavar="DIR", default=".opacert", show_default=True, help="Where the history is kept.")
@click.option("--jobs", type=int, metavar="N", help="Local processes at a time.  [default: one for each core]")
@shared.timeout_option(TIMEOUT, "A hard deadline for each step on a model.")
@shared.positive_option("--memory", "GIB", 4, "A limit for each model.")
@shared.delta_option
@shared.opacity_option
@shared.horizon_option
@shared.seed_option
@click.option("--thresholds", is_flag=True, help="Also track each model's threshold and margin.")
@shared.tolerance_option
@click.option("--scheduler", metavar="ADDRESS", help="Send the proof searches to this Dask cluster.")
@click.option("--junit", metavar="FILE", help="Write JUnit XML.")
@click.option("--markdown", metavar="FILE", help="Write a Markdown summary.")
@click.option("--report", metavar="DIR", help="Write index.html, and a page for each model.")
@click.option("--watch", is_flag=True, help="Stay, and recheck each model when it is saved.")
@shared.json_option
def nightly(paths: Sequence[str], watch: bool, as_json: bool, **asked: Any) -> int:
    """Check every model under the paths against its `expect`.

    Reuses stored certificates, and says what changed since the last run. Exits 1 if a model contradicts its
    `expect`, else 2 if one is unreadable or a result could not be saved, else 3 if one is unknown, else 0.
    """
    # Loaded here, so that the other commands do not wait for SQLite and XML.
    from opacert import nightly as service
    from opacert.nightly import summaries

    settings = service.Settings(**asked)
    with progress_line("looking for models") as update:
        for night in service.watch(paths, settings, update) if watch else [service.run(paths, settings, update)]:
            update("")
            if as_json:
                print_json(summaries.as_json(night))
                for problem in night.problems:
                    warn(problem)
            else:
                tell(summaries.text(night) + "\nWatching for changes. Ctrl-C stops.\n" * watch, night.exit_code)
    return night.exit_code
