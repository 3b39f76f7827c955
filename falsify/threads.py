"""Sharing lanes among cores. Lanes never interact, so the result is the same on any number of threads."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def _cores() -> int:
    chosen = os.environ.get("NUMBA_NUM_THREADS", "")
    if chosen.isdecimal():
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share(work: Callable[[int, int], None], lanes: int, block: int, threads: int | None = None) -> None:
    """Call `work(first, last)` on ranges of whole blocks that cover the lanes.

    Plain threads around kernels that release the GIL survive a `fork`, which numba's OpenMP layer does not.
    """
    blocks = -(-lanes // block)
    threads = min(threads or _cores(), blocks)
    if threads <= 1:
        work(0, lanes)
        return
    # More parts than threads, so that a busy core holds nobody up.
    parts = min(blocks, 8 * threads)
    edges = [min(lanes, blocks * part // parts * block) for part in range(parts + 1)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, edges, edges[1:]))
