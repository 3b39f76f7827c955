"""The inner search: the decoy that follows one secret run most closely."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from falsify.decoys.descent import NEGLIGIBLE, Goal, Outcome, descend
from falsify.decoys.envelope import Envelope
from falsify.decoys.populations import Population, breed, steer
from falsify.plant import INSIDE
from falsify.problem import Path, Problem, distances
from opacity_model.floating.tape import Array

_DESCENT_WORK = 150.0


@dataclass(frozen=True, eq=False)
class RunPair:
    """A secret run against the best decoy found for it."""

    secret: Path
    outputs: Array
    decoy: Path | None
    gap: float
    """`inf` when the decoy cannot stay in X for as long."""
    pull: Array
    """The slope of the gap in the secret's outputs."""
    settled: bool = True
    """False when the search for a decoy broke off or met an overflow, so that the gap suggests nothing."""
    effort: int = 0
    decisive: int = 0
    """The last step that has a say in the gap."""


class DecoySearch:
    """Finds decoys, and remembers the good ones, since they tend to serve again."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.remembered: deque[Path] = deque(maxlen=8)
        self.given: deque[Path] = deque(maxlen=16)
        self._serious: dict[tuple[bytes, int], RunPair] = {}
        self._envelope = Envelope(problem)
        self._starts = problem.decoys.draw(rng, problem.lanes(24, 64)) if problem.decoys.pieces else None

    def take(self, decoy: Path) -> None:
        """Try this decoy from now on. What was concluded without it no longer stands."""
        self.given.append(decoy)
        self._serious.clear()

    def reply(self, secret: Path, hints: Sequence[Path | None] = (), effort: int = 0, enough: float = 0.0) -> RunPair:
        """The best decoy, or the first whose gap is at most `enough`.

        Effort 0 refines a few likely decoys. More tries every piece of the decoys' starts and, unless the problem
        is convex, adds Monte Carlo, a beam search and refinement from scattered decoys.
        """
        problem = self.problem
        earlier = self._serious.get(secret.key)
        if earlier is not None and earlier.effort >= effort:
            return earlier
        target = problem.observe(secret)[0]
        goal = Goal(
            target,
            enough=max(enough, NEGLIGIBLE * problem.unit),
            precision=1e-5 if effort else 3e-4,
            work=_DESCENT_WORK * (1 + 2 * effort) * problem.heft,
        )
        if not problem.decoys.pieces:
            return RunPair(secret, target, None, np.inf, np.zeros(target.shape), effort=effort)
        hints = [*hints, earlier.decoy if earlier else None]
        known = [problem.resized(hint, secret.steps) for hint in hints if hint is not None]
        beyond = self._envelope.overshoot(target)
        best = self._unbeatable(known[0], target, beyond) if known else None
        best = best or self._search(secret, known, goal, beyond, effort)
        if np.isfinite(_gap(best)) and not any(np.array_equal(best.path.start, p.start) for p in self.remembered):
            self.remembered.append(best.path)
        pair = RunPair(secret, target, best.path, _gap(best), best.pull, best.settled, effort, best.decisive)
        if effort and pair.gap > enough:
            self._serious[secret.key] = pair
        return pair

    def _search(self, secret: Path, hints: list[Path], goal: Goal, beyond: Array, effort: int) -> Outcome:
        problem, target = self.problem, goal.outputs
        crowd = self._likely(secret, hints)
        order = np.argsort(crowd.merits(problem, target), kind="stable")
        if best := self._unbeatable(crowd.path(order[0]), target, beyond):
            return best
        firsts = order[np.sort(np.unique(crowd.which[order], return_index=True)[1])]
        best = self._refine(crowd, firsts[: 2 + 30 * effort], goal)
        if effort and not problem.convex and _gap(best) > goal.enough:
            if proven := self._unbeatable(best.path, target, beyond):
                return proven
            best, crowd = self._scour(secret, goal, crowd, best, effort)
        settled = _gap(best) <= goal.enough or (best.settled and not crowd.eludes(problem, target, _gap(best)))
        return replace(best, settled=settled)

    def _unbeatable(self, decoy: Path, target: Array, beyond: Array) -> Outcome | None:
        """The outcome, if this decoy's gap is as small as the envelope of all decoys allows."""
        bounds = np.sqrt((beyond * beyond).sum(axis=1))
        step = int(bounds.argmax())
        if not NEGLIGIBLE * self.problem.unit < bounds[step] < np.inf:
            return None
        self.problem.spend(0.3, 2 * decoy.steps)
        outputs, excess = self.problem.observe(decoy)
        gap = float(distances(outputs, target).max())
        if not (gap <= bounds[step] * (1 + 1e-9) and excess.max() <= INSIDE):
            return None
        pull = np.zeros(target.shape)
        pull[step] = beyond[step] / bounds[step]
        return Outcome(decoy, gap, 0.0, pull, True, step)

    def _refine(self, crowd: Population, lanes: Array, goal: Goal, best: Outcome | None = None) -> Outcome:
        end = self.problem.spent + 2 * goal.work
        for lane in lanes:
            if best is not None and (_gap(best) <= goal.enough or self.problem.spent > end):
                break
            found = descend(self.problem, crowd.path(lane), self.problem.decoys.pieces[crowd.which[lane]], goal)
            if best is None or (_gap(found), found.excess) < (_gap(best) * (1 - 1e-9), best.excess):
                best = found
            elif found.settled and _gap(found) <= _gap(best) * (1 + 1e-3):
                best = replace(best, settled=True)
        if best is None:
            raise ValueError("there is no decoy to refine")
        return best

    def _likely(self, secret: Path, hints: list[Path]) -> Population:
        """Near, mirrored, remembered and scattered starts, each under the secret's inputs and variations of them."""
        problem = self.problem
        others = [problem.resized(path, secret.steps) for path in (*self.given, *self.remembered)]
        low, high = problem.decoys.window
        wanted = np.array([secret.start, -secret.start, low + high - secret.start]).T
        landed = [piece.project(wanted) for piece in problem.decoys.pieces]
        known = np.array([path.start for path in hints + others]).reshape(-1, len(low)).T
        known, where = problem.decoys.project(known)
        drawn = self._starts or (known[:, :0], where[:0])
        starts = np.hstack([points for points, _ in landed] + [known, drawn[0]])
        which = np.concatenate([np.where(ok, i, -1) for i, (_, ok) in enumerate(landed)] + [where, drawn[1]])
        own = np.array([path.inputs for path in hints + others]).reshape(len(where), *secret.inputs.shape)
        crowd = Population(known, where, problem.admissible(own.transpose(1, 2, 0)))
        low, high = problem.inputs.window
        same, still = secret.inputs, np.zeros(secret.inputs.shape)
        kinds = [same, 0.9 * same + 0.1 * problem.rest, -same, low + high - same, still + low, still + high]
        kinds = (kinds + [path.inputs for path in hints]) if same.size else [same]
        room = problem.lanes(len(which) * len(kinds), secret.steps, 0.25)
        lanes = np.arange(max(room, min(len(which), 3 * len(landed))))
        inputs = problem.admissible(np.stack(kinds, axis=2))[:, :, lanes // len(which)]
        crowd = crowd.joined(Population(starts[:, lanes % len(which)], which[lanes % len(which)], inputs))
        return crowd.taken(np.flatnonzero(crowd.which >= 0))

    def _scour(
        self, secret: Path, goal: Goal, crowd: Population, best: Outcome, effort: int
    ) -> tuple[Outcome, Population]:
        problem, rng, target = self.problem, self.rng, goal.outputs
        size = problem.lanes(768 * effort, secret.steps, effort / 4)
        starts, which = problem.decoys.draw(rng, size)
        inputs = crowd.inputs[:, :, rng.integers(len(crowd.which), size=len(which))]
        inputs[:, :, ::2] = secret.inputs[:, :, None]
        crowd = crowd.joined(Population(starts, which, inputs))
        bar = min(_gap(best) * 0.999, 1e9 * problem.unit)
        if secret.inputs.size and secret.steps <= 256:
            crowd = crowd.joined(steer(problem, rng, secret, target, crowd, bar, effort))
        scattered = crowd.taken(rng.integers(len(crowd.which), size=effort))
        crowd = breed(problem, rng, target, crowd, bar, size)
        merits = crowd.merits(problem, target)
        leaders = _apart(problem, crowd, np.argsort(merits, kind="stable"), 1 + effort)
        # The best so far needs no second descent.
        known = (best.path.start == crowd.starts[:, leaders].T).all(axis=1) & (merits[leaders] * problem.unit >= bar)
        leaders = leaders[~known]

        best = self._refine(crowd, leaders, goal, best)
        return self._refine(scattered, np.arange(effort), goal, best), crowd

    def backed_off(self, pair: RunPair) -> RunPair:
        """The pair, or if nothing could be said of so long a run, that of a beginning of it."""
        while not pair.settled and pair.secret.steps:
            pair = self.reply(self.problem.resized(pair.secret, pair.secret.steps // 2), [pair.decoy], pair.effort)
        return pair

    def trimmed(self, pair: RunPair) -> RunPair:
        """The pair without a long end that has no say in its gap."""
        steps = pair.decisive + 1 + pair.decisive // 4
        if not (0 < pair.gap < np.inf and steps < 0.7 * pair.secret.steps):
            return pair
        trial = self.reply(self.problem.resized(pair.secret, steps), [pair.decoy], enough=pair.gap * 0.999)
        return trial if trial.settled and trial.gap > pair.gap * 0.999 else pair

    def shortest(self, pair: RunPair, goal: float) -> RunPair:
        """The shortest beginning of the secret run whose gap reaches `goal`, as far as a quick search can tell."""
        short, long = -1, pair
        if pair.decoy is not None:
            # The decoy at hand already answers every beginning up to where it falls behind.
            outputs, excess = self.problem.observe(pair.decoy)
            short = int(np.argmax(~((distances(outputs, pair.outputs) < goal) & (excess <= INSIDE)))) - 1
        stride = 1
        while long.secret.steps - short > 1:
            steps = min(short + stride, (short + long.secret.steps + 1) // 2)
            trial = self.reply(self.problem.resized(pair.secret, steps), [long.decoy], enough=goal * (1 - 1e-12))
            if trial.gap >= goal:
                long = trial
            else:
                short, stride = steps, 4 * stride
        return long


def _gap(outcome: Outcome) -> float:
    return outcome.value if outcome.excess <= INSIDE else np.inf


def _apart(problem: Problem, crowd: Population, order: Array, count: int) -> Array:
    """The first few lanes in `order` whose starts are not close to one another."""
    chosen: list[int] = []
    starts = crowd.starts / problem.decoys.extent[:, None]
    while len(order) and len(chosen) < count:
        chosen.append(order[0])
        order = order[np.abs(starts[:, order] - starts[:, order[:1]]).max(axis=0) > 0.02]
    return np.array(chosen)
