"""The shape of a benchmark's result, and how two timings become a ratio."""

import statistics
from collections.abc import Iterable, Sequence

Row = tuple[str, str, str, str]
"""The work, our figure, the peer's figure, and their ratio."""
HEAD = "| Work | Ours | Peer | Ratio |\n|---|---|---|---|"


def paired(first: Sequence[float], second: Sequence[float]) -> float:
    """The median ratio of figures taken in turns. A shared machine changes speed, but seldom within a turn."""
    return statistics.median(a / b for a, b in zip(first, second, strict=True))


def show(rows: Iterable[Row]) -> None:
    print(HEAD, flush=True)
    for cells in rows:
        print("| " + " | ".join(cells) + " |", flush=True)
