"""Sharing lanes among cores. Lanes never interact, so the result is the same on any number of threads."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

from opacity_model.kernels.cores import cores


def _thread_count() -> int:
    chosen = os.environ.get("NUMBA_NUM_THREADS", "")
    return int(chosen) if chosen.isdecimal() else cores()


@cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """Kept between calls, since starting a thread costs a short sweep most of its gain. A fork gets its own."""
    return ThreadPoolExecutor(count, thread_name_prefix=f"falsify-{process}")


def share(work: Callable[[int, int], None], lanes: int, block: int, threads: int | None = None) -> None:
    """Call `work(first, last)` on ranges of whole blocks that cover the lanes.

    Plain threads around kernels that release the GIL survive a `fork`, which OpenMP's do not.
    """
    blocks, threads = -(-lanes // block), threads or _thread_count()
    if min(threads, blocks) <= 1:
        work(0, lanes)
        return
    # Long parts first and short ones last, so that there are few, and yet a busy core holds nobody up.
    edges = [0]
    while left := blocks - edges[-1]:
        edges.append(edges[-1] + min(left, max(1, left // (2 * threads), blocks // (32 * threads))))
    parts = deque(pairwise(edges))

    def drain() -> None:
        while True:
            try:
                first, last = parts.popleft()
            except IndexError:
                return
            work(first * block, min(lanes, last * block))

    helping = [_helpers(os.getpid(), threads - 1).submit(drain) for _ in range(min(threads, blocks) - 1)]
    try:
        drain()
    finally:
        parts.clear()
        for helper in helping:
            if not helper.cancel():
                helper.result()
