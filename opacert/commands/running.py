"""The `opacert` command: parse, call, print, exit."""

from __future__ import annotations

import errno
import os
import sys
import traceback
from contextlib import suppress

import click

from opacert.commands import questions
from opacert.commands.terminal import BAD_INPUT, INTERNAL_ERROR, warn
from opacert.processes.child import prepare_process
from opacert.processes.parent import InternalError
from opacity_model import ModelError
from opacity_model.files import what_to_check

_CLOSED_PIPE = 141  # What a shell reports of a program that SIGPIPE ended.


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="opacert", message="opacert %(version)s")
def opacert() -> None:
    """Can an observer of the outputs tell that a run started in a secret state? Get a proved answer.

    \b
    Start with:  opacert init model.toml
                 opacert show model.toml
                 opacert check model.toml
    """


for _command in questions.COMMANDS:
    opacert.add_command(_command)


def _exit_code() -> int:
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
        return _CLOSED_PIPE
    except OSError as error:
        if error.errno == errno.EBADF and not error.filename:  # Standard output is open, but not for writing.
            return _CLOSED_PIPE
        warn(f"{error.filename or 'opacert'}: {error.strerror or error}. {what_to_check(error)}")
        return BAD_INPUT
    except Exception as error:
        trace = str(error) if isinstance(error, InternalError) else traceback.format_exc()
        warn(f"{trace}Internal error: this is a fault in opacert, and says nothing of the model. Please report it.")
        return INTERNAL_ERROR


def _fill_closed_streams() -> None:
    """What goes to a closed stream is dropped. Left closed, its number would go to the next file that is opened."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        try:
            os.fstat(number)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_RDWR), number)
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(number, "w" if number else "r", closefd=False))


def run() -> int:
    _fill_closed_streams()
    prepare_process()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    code = _exit_code()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    return code
