"""Confirming a gap.

A ruling depends on the seed and the pair alone, and changes nothing in the search. So the search takes the same
course whichever rulings a delta asks for along the way.
"""

from __future__ import annotations

import zlib

from falsify.decoys.search import DecoySearch, RunPair
from falsify.secrets.witnesses import Witness, shaped, tolerance

PEAK = 1 - 5e-4
"""A gap that has reached this share of its largest value has stopped growing."""
UPHELD = 0.998
"""A witness with this share of a pair's gap confirms it."""


class Judge:
    def __init__(self, decoy_search: DecoySearch, seed: int, level: int) -> None:
        self._decoy_search, self._seed = decoy_search, seed
        self.effort = min(1 + level, 6)
        """That of the search for decoys which a gap must survive to be believed."""
        self.charged: set[RunPair] = set()
        """The pairs whose rulings the search itself has asked for, and paid for in work."""
        self._rulings: dict[tuple[RunPair, bool], tuple[Witness | None, float]] = {}

    def search_for(self, pair: RunPair) -> DecoySearch:
        return self._decoy_search.apart([self._seed, self.effort, zlib.crc32(pair.secret.flat.tobytes())])

    def ruling(self, pair: RunPair, whole: bool = False) -> tuple[Witness | None, float]:
        """The pair's witness, and the work that it took. It ends near its peak or, if `whole`, at the very peak."""
        if (pair, whole) not in self._rulings:
            search = self.search_for(pair)
            noise = tolerance(search.problem, pair)
            goal = 0.0 if pair.gap <= noise else pair.gap - noise / 4 if whole else pair.gap * PEAK
            witness = shaped(search, pair, goal, self.effort)
            if witness is not None and not witness.pair.settled:
                witness = None
            self._rulings[pair, whole] = witness, search.problem.spent
            if witness is not None:
                self._rulings.setdefault((witness.pair, False), (witness, 0.0))
        return self._rulings[pair, whole]
