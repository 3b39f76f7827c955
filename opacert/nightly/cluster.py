"""Tasks on a Dask cluster. A worker runs each in a child process, under the same limits as a local one."""

from __future__ import annotations

import pickle
import time
from collections.abc import Iterable, Iterator
from typing import Any

from opacert.processes import parent
from opacert.processes.child import pickled
from opacert.processes.parent import Outcome, Task
from opacity_model import ModelError

_CONNECT_SECONDS = 10
_SPARE_SECONDS = 60
_POLL_SECONDS = 0.05


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("scheduler: this needs dask.distributed. Install opacert with its extra `dask`.") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"scheduler: cannot connect to {address} ({error}). Check the address.") from None


def run_all(client: Any, tasks: Iterable[Task]) -> Iterator[tuple[int, Outcome]]:
    """As `parent.run_all`. Dask gives the task of a worker that dies to another."""
    waiting, patience = {}, 0.0
    for index, task in enumerate(tasks):
        # As bytes, since Dask would take the dataclasses apart in search of futures.
        waiting[index] = client.submit(_on_worker, pickled(task), pure=False)
        patience = max(patience, 2 * task.seconds + _SPARE_SECONDS)
    heard = time.monotonic()
    try:
        while waiting and time.monotonic() - heard < patience:
            time.sleep(_POLL_SECONDS)
            for index in [index for index, future in waiting.items() if future.status not in ("pending", "lost")]:
                yield index, _outcome(waiting.pop(index), patience)
                heard = time.monotonic()
        for index in waiting:
            yield index, Outcome(stopped=f"the cluster finished nothing in {patience:.0f} s")
    finally:
        for future in waiting.values():
            future.release()


def _outcome(future: Any, patience: float) -> Outcome:
    from distributed.client import CancelledError

    try:
        return pickle.loads(future.result(timeout=patience))
    except (Exception, CancelledError) as error:
        return Outcome(stopped=f"the cluster failed ({type(error).__name__}: {error})")


def _on_worker(task: bytes) -> bytes:
    [(_, outcome)] = parent.run_all([pickle.loads(task)], 1)
    return pickled(outcome)
