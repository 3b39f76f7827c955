"""Sharing lanes among cores. Lanes never interact, so the result is the same on any number of threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba


def share(work: Callable[[int, int], None], lanes: int, block: int, threads: int | None = None) -> None:
    """Call `work(first, last)` on ranges of whole blocks that cover the lanes.

    Plain threads around kernels that release the GIL survive a `fork`, which numba's OpenMP layer does not.
    """
    blocks = -(-lanes // block)
    threads = min(threads or numba.config.NUMBA_NUM_THREADS, blocks)
    if threads <= 1:
        work(0, lanes)
        return
    # More parts than threads, so that a busy core holds nobody up.
    parts = min(blocks, 8 * threads)
    edges = [min(lanes, blocks * part // parts * block) for part in range(parts + 1)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, edges, edges[1:]))
