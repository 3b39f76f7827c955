"""The shape of a benchmark's result."""

from collections.abc import Iterable

Row = tuple[str, str, str, str]
"""The work, our figure, the peer's figure, and their ratio."""


def show(rows: Iterable[Row]) -> None:
    print("| Work | Ours | Peer | Ratio |\n|---|---|---|---|")
    for cells in rows:
        print("| " + " | ".join(cells) + " |", flush=True)
