"""The child's side of `opacert.processes.parent`, and the messages that pass between the two."""

from __future__ import annotations

import copyreg
import ctypes
import gc
import io
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from opacity_model.errors import ModelError
from opacity_model.model import Model

# The matrices are small, so that more threads only wait for one another.
BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "BLIS_NUM_THREADS")
_PR_SET_PDEATHSIG = 1
_HEADER = 8


@dataclass(frozen=True)
class Order:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    deadline: float
    threads: int | None


def pickled(value: object, known: Sequence[object] = ()) -> bytes:
    """A model among those `known` to the reader goes as its index there, since a dense one takes seconds to send."""

    def reduced(model: Model) -> Any:
        index = next((i for i, other in enumerate(known) if other is model), None)
        return model.__reduce_ex__(pickle.HIGHEST_PROTOCOL) if index is None else (_known, (index,))

    stream = io.BytesIO()
    pickler = pickle.Pickler(stream, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | {Model: reduced}
    # Pickling takes more frames for each level of an expression than the reader's limit on depth allows for.
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 10_000))
    try:
        pickler.dump(value)
    finally:
        sys.setrecursionlimit(limit)
    return stream.getvalue()


def _known(index: int) -> NoReturn:
    raise pickle.UnpicklingError("a model was sent by its index to a reader that knows none")


class _Reader(pickle.Unpickler):
    known: Sequence[object] = ()

    def find_class(self, module: str, name: str) -> Any:
        is_index = (module, name) == (__name__, _known.__name__)
        return self.known.__getitem__ if is_index else super().find_class(module, name)


def unpack(received: bytearray, known: list[object]) -> Iterator[tuple[str, Any]]:
    """Take each whole message off the front of the buffer. A model that comes alone is `known` from then on."""
    while len(received) >= (end := _HEADER + int.from_bytes(received[:_HEADER])):
        reader = _Reader(io.BytesIO(received[_HEADER:end]))
        reader.known = known
        del received[:end]
        collecting = gc.isenabled()
        gc.disable()  # Collections would take most of the time, and a dense model would hold up the deadline.
        try:
            kind, value = reader.load()
        finally:
            if collecting:
                gc.enable()
        if isinstance(value, Model):
            known.append(value)
        yield kind, value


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


def prepare_process() -> None:
    """Settings for a process that is all ours."""
    os.environ.update(dict.fromkeys(BLAS_THREADS, "1"))
    # Reading matrices and building proofs make many objects and few cycles, so frequent collections only cost time.
    gc.set_threshold(200_000, 20, 20)


def serve(order: Order, answering: int) -> NoReturn:
    """Carry out the order, send the answer, and leave without the slow teardown of the numerical libraries."""
    prepare_process()
    if order.threads:
        os.environ["NUMBA_NUM_THREADS"] = str(order.threads)
    known = list(order.arguments)
    with open(answering, "wb") as stream:

        def send(kind: str, value: object) -> None:
            data = pickled((kind, value), known)
            if isinstance(value, Model):
                known.append(value)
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
    prepare_process()
    serve(pickle.load(sys.stdin.buffer), answering)
