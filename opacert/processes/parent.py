"""Work in child processes, since a native solver can be neither interrupted nor trusted not to crash."""

from __future__ import annotations

import math
import os
import selectors
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

from opacert.processes.child import BLAS_THREADS, Order, bind_to, pickled, serve, unpack
from opacity_model.errors import ModelError

_POLL_SECONDS = 0.2
_KEPT_OUTPUT = 400
_POSIX_CALLS = ("posix_spawn", "setsid", "killpg", "set_blocking")
_BOOT = "import sys; sys.path[:] = sys.argv[2:]; from opacert.processes.child import main; main(int(sys.argv[1]))"


class InternalError(RuntimeError):
    """A fault in opacert itself. The message holds the traceback of the process in which it happened."""


@dataclass(frozen=True)
class Task:
    """A call of `function(*arguments, deadline, report)`, which may pass interim values to `report`.

    Its `deadline`, in `time.monotonic()`, falls a little before the kill, so that it has time to answer.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    seconds: float
    """With no limit, `run` needs no child."""
    memory: int | None = None
    """In bytes, resident."""
    progress: Callable[[Any], None] | None = None
    """Called in this process with each interim value. A `Model` that is reported alone is never sent again."""
    threads: int | None = None
    """For the falsifier's kernels. None is every core."""
    may_run_here: bool = False
    """Whether it is short and safe enough to run in this process, with no deadline, where there can be no child."""


@dataclass(frozen=True)
class Outcome:
    """The function's value; or else its last interim value, if any, with what `stopped` it or the `error` it raised."""

    value: Any = None
    stopped: str | None = None
    error: ModelError | InternalError | None = None
    seconds: float = 0.0
    timed_out: bool = False


def run(task: Task) -> Outcome:
    """Carry out one task, and raise its error if it has one."""
    if task.seconds == math.inf or task.may_run_here and not _has_children():
        started = time.monotonic()
        value = task.function(*task.arguments, started + task.seconds, task.progress or (lambda _: None))
        return Outcome(value, seconds=time.monotonic() - started)
    [(_, outcome)] = run_all([task], 1)
    if outcome.error:
        raise outcome.error
    return outcome


def run_all(tasks: Iterable[Task], jobs: int) -> Iterator[tuple[int, Outcome]]:
    """Each task's index and outcome as it ends, `jobs` at a time. Closing the iterator kills what still runs."""
    if not _has_children():
        raise ModelError(
            "This needs the child processes of Linux or macOS, which give it its deadline. On Windows, use WSL. "
            "Without it, `init`, `show`, and `verify` with no timeout work."
        )
    waiting = enumerate(tasks)
    running: dict[int, _Child] = {}
    ended: list[tuple[int, Outcome]] = []
    try:
        while True:
            # The next tasks start first, so that they run while the caller deals with the last.
            while len(running) < jobs and (entry := next(waiting, None)):
                running[entry[0]] = _Child(entry[1])
            yield from ended
            if not running:
                return
            _wait(running.values())
            ended = []
            for index, child in list(running.items()):
                if outcome := child.poll():
                    running.pop(index).close()
                    ended.append((index, replace(outcome, seconds=time.monotonic() - child.started)))
    finally:
        for child in running.values():
            child.close()


def _has_children() -> bool:
    has_calls = all(hasattr(os, name) for name in _POSIX_CALLS)
    return has_calls and hasattr(signal, "SIGKILL") and hasattr(selectors, "PollSelector")


def _pipe() -> tuple[int, int]:
    """A pipe that is none of the standard streams, as it would be if one of those had been closed."""
    taken: list[int] = []
    while min(ends := os.pipe()) <= 2:
        taken += ends
    for end in taken:
        os.close(end)
    return ends


def _wait(children: Iterable[_Child]) -> None:
    seconds = _POLL_SECONDS
    with closing(selectors.PollSelector()) as selector:
        for child in children:
            seconds = min(seconds, child.deadline - time.monotonic())
            selector.register(child.answers, selectors.EVENT_READ)
            selector.register(child.output, selectors.EVENT_READ)
        selector.select(seconds)


class _Child:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.started = time.monotonic()
        self.deadline = self.started + task.seconds
        self.received = bytearray()
        self.printed = bytearray()
        self.known = list(task.arguments)
        self.interim: Any = None
        self.status: int | None = None
        order = Order(task.function, task.arguments, self.deadline - min(1, task.seconds / 20), task.threads)
        self.answers, answering = _pipe()
        self.output, printing = _pipe()
        try:
            self.pid = (_fork if _can_fork() else _spawn)(order, answering, printing)
        except BaseException:
            os.close(self.answers)
            os.close(self.output)
            raise
        finally:
            os.close(answering)
            os.close(printing)
        os.set_blocking(self.answers, False)
        os.set_blocking(self.output, False)

    def poll(self) -> Outcome | None:
        """The outcome, once there is one."""
        ended = _drain(self.answers, self.received)
        _drain(self.output, self.printed)
        del self.printed[:-_KEPT_OUTPUT]
        for kind, value in unpack(self.received, self.known):
            if kind == "value":
                return Outcome(value)
            if kind == "stopped":
                return Outcome(self.interim, value)
            if kind != "interim":
                return Outcome(self.interim, error=ModelError(value) if kind == "refused" else InternalError(value))
            self.interim = value
            if self.task.progress:
                self.task.progress(value)
        if ended:
            return Outcome(self.interim, self._death())
        if time.monotonic() >= self.deadline:
            return Outcome(self.interim, "the time ran out", timed_out=True)
        if self.task.memory and _resident(self.pid) > self.task.memory:
            return Outcome(self.interim, f"the work passed its memory limit of {self.task.memory / 2**30:.3g} GiB")
        return None

    def _death(self) -> str:
        code = self._reap()
        if code == -signal.SIGKILL:
            return "the work was killed, perhaps for lack of memory"
        cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        last_line = self.printed.decode(errors="replace").strip().rpartition("\n")[2]
        return f"the work crashed ({cause}{': ' if last_line else ''}{last_line})"

    def _reap(self) -> int:
        if self.status is None:
            self.status = 0
            # The group holds whatever the child started. It does not exist in the child's first moments.
            for kill in (os.killpg, os.kill):
                with suppress(ProcessLookupError, PermissionError):
                    kill(self.pid, signal.SIGKILL)
            with suppress(ChildProcessError):
                self.status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self.status

    def close(self) -> None:
        self._reap()
        os.close(self.answers)
        os.close(self.output)


def _drain(pipe: int, into: bytearray) -> bool:
    """Read what is there, and tell whether the pipe has closed. The count keeps a flood from holding off the kill."""
    with suppress(BlockingIOError):
        for _ in range(256):
            if not (data := os.read(pipe, 1 << 20)):
                return True
            into += data
    return False


def _resident(pid: int) -> int:
    try:
        with open(f"/proc/{pid}/statm") as stream:
            return int(stream.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def _can_fork() -> bool:
    """A fork saves starting Python, but is safe only before any thread has started."""
    if sys.platform != "linux" or not hasattr(os, "fork") or threading.active_count() > 1 or "falsify" in sys.modules:
        return False
    if "numpy" not in sys.modules:
        return True
    # NumPy is safe with one thread. A fork then saves sending a large model.
    with suppress(OSError):
        return all(os.environ.get(name) == "1" for name in BLAS_THREADS) and len(os.listdir("/proc/self/task")) == 1
    return False


def _import_path() -> list[str]:
    """This process's path with the user's own folders last, since a `falsify.py` there would hide ours."""
    root = os.path.dirname(os.path.dirname(os.path.dirname(os.path.realpath(__file__))))
    script = getattr(sys.modules["__main__"], "__file__", None) or "-"
    own = {os.path.realpath("."), os.path.dirname(os.path.realpath(script))} - {root}
    return sorted([*map(os.path.realpath, sys.path), root], key=lambda entry: entry in own)


def _fork(order: Order, answering: int, printing: int) -> int:
    parent, path = os.getpid(), _import_path()
    if pid := os.fork():
        return pid
    try:
        sys.path[:] = path
        os.dup2(printing, 1)
        os.dup2(printing, 2)
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        bind_to(parent)
        serve(order, answering)
    finally:
        os._exit(1)


def _spawn(order: Order, answering: int, printing: int) -> int:
    data = pickled(order)
    reading, writing = _pipe()
    streams = [(os.POSIX_SPAWN_DUP2, pipe, number) for number, pipe in enumerate((reading, answering, printing))]
    command = [sys.executable, "-P", "-c", _BOOT, str(os.getpid()), *_import_path()]
    with suppress(BrokenPipeError), open(writing, "wb") as stream:
        try:
            pid = os.posix_spawn(sys.executable, command, os.environ, file_actions=streams)
        finally:
            os.close(reading)
        stream.write(data)
    return pid
