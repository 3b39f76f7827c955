"""The `opacert` command: parse, call, print, exit."""

from __future__ import annotations

import os
import signal
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

import click

from opacert import InternalError, ModelError
from opacert.commands import models, nightly, questions
from opacert.commands.terminal import BAD_INPUT, INTERNAL_ERROR, warn


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="opacert", message="opacert %(version)s")
def opacert() -> None:
    """Can an observer of the outputs tell that a run started in a secret state? Get a proved answer.

    \b
    Start with:  opacert init model.toml
                 opacert show model.toml
                 opacert check model.toml
    """


for _command in (*questions.COMMANDS, nightly.nightly, *models.COMMANDS):
    opacert.add_command(_command)


def _interrupt(number: int, _: object) -> NoReturn:
    raise SystemExit(128 + number)


def _run() -> int:
    """Not `opacert()`: click ends on 1 after Ctrl-C or a closed pipe, and here 1 means a leak."""
    try:
        with opacert.make_context("opacert", sys.argv[1:]) as context:
            return opacert.invoke(context) or 0
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except ModelError as error:
        warn(str(error))
        return BAD_INPUT
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except OSError as error:
        warn(f"{error.filename or 'opacert'}: {error.strerror or error}. Check the path and the free space.")
        return BAD_INPUT
    except Exception as error:
        trace = str(error) if isinstance(error, InternalError) else traceback.format_exc()
        warn(f"{trace}Internal error: this is a fault in opacert, and says nothing of the model. Please report it.")
        return INTERNAL_ERROR


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    code = _run()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    # Freeing a large certificate piece by piece would only keep the user waiting.
    os._exit(code)
