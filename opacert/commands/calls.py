"""What every command on one model does: take the shared options, ask, and then save, print and draw the answer."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any

import click

from certify import checker
from opacert.arguments import TIMEOUT, ModelFile
from opacert.commands import options as shared
from opacert.commands.terminal import print_json, progress_line, tell, warn
from opacert.processes.parent import Task, run
from opacert.questions.answers import Answer, Unread, as_json, cut_short, draw, explain, status
from opacert.storage import check_outputs
from opacity_model import ModelError, write_atomically


@dataclass
class Call:
    """One use of a command."""

    source: ModelFile
    spelling: Sequence[str]
    """The options that changed the model, as they were given."""
    timeout: float | None
    as_json: bool
    verbose: bool
    report: str | None
    interrupted: SystemExit | None = None

    def command(self, name: str, *more: str) -> str:
        """Another command on the same model, ready to paste."""
        return shlex.join(["opacert", name, self.source.path, *more, *self.spelling])

    def ask(
        self,
        question: Callable[..., Answer],
        reads: Sequence[str | None] = (),
        writes: Sequence[str | None] = (),
        keep_interim: bool = False,
        **asked: Any,
    ) -> Answer:
        """Call a question's Python function, once it is clear that the command's files can be written.

        With `keep_interim`, Ctrl-C makes the answer so far the final one.
        """
        check_outputs([*writes, self.report], [self.source.path, *reads])
        latest: Any = None

        def hear(interim: Answer) -> None:
            nonlocal latest
            latest = interim
            update(status(interim))

        try:
            with progress_line("starting") as update:
                return question(self.source, timeout=self.timeout, progress=hear, **asked)
        except SystemExit as signalled:
            if not (keep_interim and latest):
                raise
            self.interrupted = signalled
            return cut_short(latest, "it was interrupted")

    def conclude(
        self,
        answer: Any,
        code: int,
        more: Sequence[str] = (),
        files: Mapping[str | None, checker.Certificate | str | None] | None = None,
        noun: str = "certificate",
    ) -> int:
        """Save the `files` that have a path, print the answer and `more` lines, draw the report, and give the code.

        The files come first, lest a closed pipe lose them, and nothing that fails keeps the rest from being done.
        """
        notes, failures = [], []
        more = () if isinstance(answer.model, Unread) else more
        for path, content in (files or {}).items():
            try:
                notes += [] if path is None else [_save(path, content, noun)]
            except OSError as error:
                failures.append(error)
        try:
            if self.as_json:
                print_json(as_json(answer))
            else:
                tell("\n".join([explain(answer, verbose=self.verbose), *notes, *more]), code)
        except OSError as error:
            failures.append(error)
        if self.report is not None:
            self._draw(answer, self.report)
        if failures:
            raise failures[0]
        if self.interrupted:
            raise self.interrupted
        return code

    def _draw(self, answer: Any, path: str) -> None:
        if isinstance(answer.model, Unread):
            warn(f"The model was not read, so {path} was not written.")
            return
        outcome = run(Task(draw, (answer,), max(self.timeout or 0, TIMEOUT)))
        if outcome.stopped:
            raise ModelError(f"{path}: it was not written, since {outcome.stopped} while it was drawn.")
        write_atomically(path, outcome.value)


def _save(path: str, content: checker.Certificate | str | None, noun: str) -> str:
    """Write the file if there is anything to write, and say which."""
    if content is None:
        return f"There is no {noun}, so {path} was not written."
    write_atomically(path, content if isinstance(content, str) else checker.dumps(content))
    return f"{noun.capitalize()}: {path}"


def on_a_model(timeout: int | None = TIMEOUT, searches: bool = False) -> Callable[[Callable[..., int]], click.Command]:
    """Make a command of a function that takes a `Call`, and then its own options.

    It gets MODEL and the shared options. One that `searches` also gets --report, --verbose and a `seed`.
    """

    def decorate(function: Callable[..., int]) -> click.Command:
        @wraps(function)
        def command(path: str, settings: Sequence[str], opacity: str | None, horizon: int | None, **own: Any) -> int:
            source = ModelFile(path, shared.overrides_in(settings), opacity, horizon)
            given = [*(("--set", setting) for setting in settings), ("--opacity", opacity), ("--horizon", horizon)]
            spelling = [word for name, value in given if value is not None for word in (name, str(value))]
            output = own.pop("as_json"), own.pop("verbose", False), own.pop("report", None)
            return function(Call(source, spelling, own.pop("timeout"), *output), **own)

        options: list[Any] = [click.argument("path", metavar="MODEL"), shared.set_option, shared.opacity_option]
        options += [shared.horizon_option, shared.timeout_option(timeout), shared.json_option]
        options += [shared.seed_option, shared.report_option, shared.verbose_option] * searches
        for option in reversed(options):
            command = option(command)
        return click.command(cls=shared.Command)(command)

    return decorate
