"""The child's side of `opacert.processes.parent`, and the messages that pass between the two."""

from __future__ import annotations

import ctypes
import gc
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from opacity_model.errors import ModelError

# The matrices are small, so that more threads only wait for one another.
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "BLIS_NUM_THREADS")
_PR_SET_PDEATHSIG = 1
_HEADER = 8


@dataclass(frozen=True)
class Order:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    deadline: float
    threads: int | None


def pickled(value: object) -> bytes:
    # Pickling takes more frames for each level of an expression than the reader's limit on depth allows for.
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 10_000))
    try:
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    finally:
        sys.setrecursionlimit(limit)


def unpack(received: bytearray) -> Iterator[tuple[str, Any]]:
    """Take each whole message off the front of the buffer."""
    while len(received) >= (end := _HEADER + int.from_bytes(received[:_HEADER])):
        message = pickle.loads(received[_HEADER:end])
        del received[:end]
        yield message


def bind_to(parent: int) -> None:
    """Die with the parent, even one that is killed outright, and leave the terminal's Ctrl-C to it."""
    os.setsid()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":
        # The kernel does this even while native code holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
        if os.getppid() != parent:
            os._exit(1)
    else:
        threading.Thread(target=_outlive_by_little, args=(parent,), daemon=True).start()


def _outlive_by_little(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def serve(order: Order, answering: int) -> NoReturn:
    """Carry out the order, send the answer, and leave without the slow teardown of the numerical libraries."""
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    # Loading numba and building proofs make many objects and few cycles, so frequent collections only cost time.
    gc.set_threshold(200_000, 20, 20)
    if order.threads:
        os.environ["NUMBA_NUM_THREADS"] = str(order.threads)
    with open(answering, "wb") as stream:

        def send(kind: str, value: object) -> None:
            data = pickled((kind, value))
            stream.write(len(data).to_bytes(_HEADER) + data)
            stream.flush()

        try:
            send("value", order.function(*order.arguments, order.deadline, lambda value: send("interim", value)))
        except ModelError as error:
            send("refused", str(error))
        except MemoryError:
            send("stopped", "the work ran out of memory")
        except Exception:
            send("failed", traceback.format_exc())
        os._exit(0)


def main(parent: int) -> NoReturn:
    """Serve the order on standard input. The answers take over standard output, which solvers print to."""
    bind_to(parent)
    answering = os.dup(1)
    os.dup2(2, 1)
    serve(pickle.load(sys.stdin.buffer), answering)
