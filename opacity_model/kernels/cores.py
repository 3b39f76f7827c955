"""The count of cores, for threads and for child processes alike. It loads no numerical library."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def cores() -> int:
    """Those that this process may use. A container sees all of its host's, but may have the time of only a few."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([visible, *_quotas(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


@cache
def _quotas(membership: Path, root: Path) -> list[int]:
    """The quota, in whole cores, of each control group that holds this process and has one."""
    found = []
    for folder in _groups(membership, root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # Versions 2 and 1.
            with suppress(OSError, ValueError):  # No such file, or the quota is "max".
                quota, period = (int(word) for file in files for word in (folder / file).read_text().split())
                found += [math.ceil(quota / period)] if quota > 0 < period else []
    return found


def _groups(membership: Path, root: Path) -> Iterator[Path]:
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (root / ("cpu" if controllers else "") / group for group in (own, *own.parents))
