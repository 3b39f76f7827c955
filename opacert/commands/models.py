"""The commands that help to write a model."""

from __future__ import annotations

import os
import shlex

import click

from opacert import ModelError
from opacert.api import TIMEOUT
from opacert.commands import options as shared
from opacert.commands.options import Source, model_argument
from opacert.commands.terminal import print_json
from opacert.deciding import in_child
from opacert.presenting.wording import harmless
from opacert.processes.parent import Task, run
from opacert.storage import FORMAT, check_outputs
from opacity_model import TEMPLATE, describe, write_atomically


@click.command()
@click.argument("path", metavar="FILE")
def init(path: str) -> int:
    """Write a commented model to start from."""
    if os.path.lexists(path):
        raise ModelError(f"{path}: it exists already, and init never overwrites. Give another name.")
    check_outputs([path])
    write_atomically(path, TEMPLATE)
    click.echo(harmless(f"Wrote {path}.\nNext: edit it, then run {shlex.join(['opacert', 'check', path])}"))
    return 0


@click.command()
@model_argument
@shared.timeout_option(TIMEOUT, "A hard deadline on the search for slips.")
@shared.json_option
def show(source: Source, timeout: float, as_json: bool) -> int:
    """Print a model as it was understood, and warn of likely slips."""
    text = describe(source.model)
    if not as_json:
        click.echo(harmless(text.rstrip()))
    with source.blamed():
        outcome = run(Task(in_child.slips, (source.model,), source.remaining(timeout), may_run_here=True))
    slips = [f"the search for slips did not finish: {outcome.stopped}."] if outcome.stopped else outcome.value
    if as_json:
        print_json({"format": FORMAT, "model": source.model.name, "description": text, "warnings": slips})
    else:
        click.echo(harmless("".join(f"\nWarning: {slip}" for slip in slips)), nl=bool(slips))
    return 0


COMMANDS = (init, show)
