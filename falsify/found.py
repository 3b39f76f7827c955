"""What a search gives back."""

from __future__ import annotations

from dataclasses import dataclass

from opacity_model.runs import Pair, Run


@dataclass(frozen=True)
class Found:
    """The search's opinion. It proves nothing: a better decoy, or a worse secret run, may exist."""

    suspected_leak: bool = False
    gap: float = 0.0
    """The largest distance between the outputs of `witness` and `best_decoy`; `inf` if no decoy lasts as long."""
    witness: Run | None = None
    """The best secret run found, even when it is no leak. It is exact, and keeps to its sets exactly."""
    best_decoy: Run | None = None
    """It comes from floating-point search, and may miss its sets by a rounding error."""
    witnesses: tuple[Run, ...] = ()
    """Suspected leaks, and runs whose gap equals delta to rounding. New ones and the likeliest to prove come first."""
    pairs: tuple[Pair, ...] = ()
    """Varied secret runs with their best decoys."""
    exposed: tuple[int, ...] = ()
    """The steps in question for `witness`: its decoys are outside the secret set at all of these."""
    exposures: tuple[tuple[int, ...], ...] = ()
    """The same for each of `witnesses`."""
    doubts: tuple[str, ...] = ()
    """Why `gap` may not be the widest, or no gap at all:

    `growing`: it still grew with the length of the run when the search stopped.
    `timeout`: the deadline cut the search short.
    `rounding`: it could not be told from rounding noise, and is given as 0.
    """
