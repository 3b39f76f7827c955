"""Choosing, among many secret runs, the few that deserve a real search for a decoy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from falsify.decoys.populations import Population
from falsify.decoys.search import DecoySearch, RunPair
from falsify.problem import Path, Problem, distances, lengths
from falsify.secrets.seeds import kept_inside, patterned, pushed
from opacity_model.floating.sets import Region
from opacity_model.floating.tape import Array


class Survey:
    """Secret runs of up to `steps` steps, each with two cheap estimates of its gap.

    `upper` is the gap to the best decoy tried so far. `beyond` is how far the run's output passes those of all
    the sampled decoys at some step, which is a lower bound if the sample holds the extremes.
    """

    def __init__(self, decoy_search: DecoySearch, steps: int, effort: int, extra: Sequence[Population] = ()) -> None:
        self.decoy_search, self.problem = decoy_search, decoy_search.problem
        problem, rng = decoy_search.problem, decoy_search.rng
        self.crowd = _sample(problem, rng, problem.secrets, steps, effort)
        for more in extra:
            self.crowd = more.joined(self.crowd)
        outputs, self.lengths = problem.trusted(self.crowd.starts, self.crowd.inputs)
        self.times = np.arange(steps + 1)[:, None]
        self.outputs = np.where((self.times <= self.lengths)[:, None], outputs, np.nan)
        self.upper = np.where(self.lengths >= 0, np.inf, -np.inf)
        self.beyond, self.growing = np.zeros(len(self.upper)), False
        self._effort, self._unmatched = effort, None
        if problem.decoys.pieces:
            decoys = _sample(problem, rng, problem.decoys, steps, effort)
            self._unmatched = self._followed(decoys.starts, decoys.inputs)
            self._compare(self._unmatched)

    def pairs(self, count: int, floor: float, wanted: int) -> Iterator[RunPair]:
        """Try `count` runs, by each estimate in turn. Gives those above `floor` and among the `wanted` best."""
        waiting, gaps = self.lengths >= 0, [floor] * wanted
        for turn in range(count):
            floor = sorted(gaps)[-wanted]
            # The run that goes furthest beyond the decoys is often the leak, and then `upper` is never needed.
            if turn or floor >= 0 or not self.beyond.max() > 0:
                self._match()
            hopeful = np.flatnonzero(waiting & (self.upper > floor * (1 + 1e-4)))
            if not len(hopeful):
                return
            upper, beyond = self.upper[hopeful], self.beyond[hopeful]
            if turn % 3 == 0 and beyond.max() > 0:
                lane = hopeful[np.argmax(beyond >= beyond.max() * (1 - 1e-9))]
            elif turn % 3 == 1 or np.isfinite(upper).all():
                lane = hopeful[np.argmax(np.where(np.isfinite(upper), upper, -1))]
            else:
                lane = self.decoy_search.rng.choice(hopeful[np.isinf(upper)])
            pair = self.decoy_search.reply(self.path(lane), enough=floor)
            pair = self.decoy_search.backed_off(pair)
            if pair.gap > floor and pair.settled:
                yield pair
                # An infinite gap is often a miss of the quick search, and should not silence the rest.
                gaps += [pair.gap] * bool(np.isfinite(pair.gap))
            unlike = np.fmax.reduce(distances(self.outputs, self.outputs[:, :, lane, None]), axis=0)
            waiting &= (unlike > 1e-3 * min(pair.gap, self.problem.unit)) | (self.lengths != self.lengths[lane])
            if pair.decoy is not None and turn + 1 < count:
                self._learn(pair.secret, pair.decoy)

    def path(self, lane: int) -> Path:
        return self.problem.resized(self.crowd.path(lane), int(self.lengths[lane]))

    def _followed(self, starts: Array, inputs: Array) -> Array:
        """The outputs of decoys, which are `inf` from where they leave X."""
        self.problem.spend(0.2, 3 * len(inputs) * starts.shape[1])
        outputs, excess = self.problem.plant.observe(starts, inputs)
        return np.where((self.times <= lengths(outputs, excess))[:, None], outputs, np.inf)

    def _shadow(self, starts: Array, inputs: Array) -> None:
        """Try one decoy for each secret run, or one for all."""
        self.upper = np.fmin(
            self.upper, np.fmax.reduce(distances(self._followed(starts, inputs), self.outputs), axis=0)
        )

    def _learn(self, secret: Path, decoy: Path) -> None:
        """Try a good decoy on every run: as it is, and with its inputs' offset from those of its secret run."""
        problem, steps = self.problem, len(self.times) - 1
        own = problem.resized(decoy, steps).inputs[:, :, None]
        self._shadow(decoy.start[:, None], own)
        if own.size:
            offset = own - problem.resized(secret, steps).inputs[:, :, None]
            starts = np.repeat(decoy.start[:, None], len(self.upper), axis=1)
            self._shadow(starts, problem.admissible(self.crowd.inputs + offset))

    def _compare(self, seen: Array) -> None:
        top = seen.max(axis=2, where=np.isfinite(seen), initial=-np.inf, keepdims=True)
        bottom = seen.min(axis=2, initial=np.inf, keepdims=True)
        outside = np.nan_to_num(np.maximum(np.maximum(self.outputs - top, bottom - self.outputs), 0), posinf=1e100)
        outside = np.linalg.norm(outside, axis=1)
        self.beyond, late = outside.max(axis=0), outside.max(axis=1)
        self.growing = bool(late[-1] > 1.002 * late[len(late) * 3 // 4 - 1 :: -1][:2].max(initial=0) > 0)

    def _match(self) -> None:
        """Try the sampled decoys, the nearest ones and the latest good ones on every run, if that is still to do."""
        seen, self._unmatched = self._unmatched, None
        if seen is None:
            return
        for lane in range(0, min(seen.shape[2], int(4e5 * self._effort / self.outputs.size)), 16):
            apart = distances(self.outputs[..., None], seen[:, :, None, lane : lane + 16])
            self.upper = np.fmin(self.upper, np.fmax.reduce(apart, axis=0).min(axis=1))
        for piece in self.problem.decoys.pieces[:4]:
            starts, inside = piece.project(self.crowd.starts)
            self._shadow(np.where(inside, starts, np.nan), self.crowd.inputs)
        for path in (*list(self.decoy_search.given)[-4:], *list(self.decoy_search.remembered)[-2:]):
            self._shadow(np.repeat(path.start[:, None], len(self.upper), axis=1), self.crowd.inputs)


def _sample(problem: Problem, rng: np.random.Generator, region: Region, steps: int, effort: int) -> Population:
    count = problem.lanes(max(32, 128 * effort * 64 // max(steps, 64)), steps, effort / 6)
    crowd = patterned(problem, rng, region, steps, count)
    crowd = crowd.joined(pushed(problem, rng, region, crowd, max(16, count // 2)))
    return crowd.joined(kept_inside(problem, rng, crowd, count // 2))
