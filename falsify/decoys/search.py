"""The inner search: the decoy that follows one secret run most closely."""

from __future__ import annotations

import copy
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from falsify.decoys.descent import NEGLIGIBLE, Goal, Outcome, descend
from falsify.decoys.envelope import Envelope
from falsify.decoys.populations import Population, breed, steer
from falsify.plants.plant import INSIDE
from falsify.problem import FloatRun, Meter, Problem
from opacity_model.floating.tape import Array

_DESCENT_WORK = 100.0
_EASED_INPUTS, _EASINGS = 4, (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7)  # Shares of the way to the far end.
_MOST_RELEASES = 4  # Each descent may end behind another saturation.
_HALVINGS = 8  # These place the edge of a saturation within half a percent of the input's range.
_AGREED = 1.03
"""Descents from far apart that end within this factor of each other have met at one optimum."""


@dataclass(frozen=True, eq=False)
class RunPair:
    """A secret run against the best decoy found for it."""

    secret: FloatRun
    outputs: Array
    decoy: FloatRun | None
    gap: float
    """`inf` when the decoy cannot stay in X for as long, or be outside the secret set when it must."""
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
        self.remembered: deque[FloatRun] = deque(maxlen=8)
        self.given: deque[FloatRun] = deque(maxlen=16)
        self._envelope = Envelope(problem)
        self._margin: Array | float = 0.0
        self._starts = problem.decoys.draw(rng, problem.lanes(24, 64))[0] if problem.decoys.pieces else np.zeros(0)

    def apart(self, seed: Sequence[int]) -> DecoySearch:
        """A search with its own chance, memory and count of work. What it does has no effect on this one."""
        other = copy.copy(self)
        other.problem = replace(self.problem, meter=Meter())
        other.rng, other.remembered = np.random.default_rng(seed), deque(maxlen=8)
        return other

    def tightened(self, margin: Array) -> DecoySearch:
        """A search among the decoys that stay this far inside each of their limits."""
        other = copy.copy(self)
        other._margin, other.remembered = margin, self.remembered.copy()
        return other

    def remember(self, decoy: FloatRun | None) -> None:
        if decoy is not None and all(decoy.start.tobytes() != path.start.tobytes() for path in self.remembered):
            self.remembered.append(decoy)

    def reply(
        self, secret: FloatRun, hints: Sequence[FloatRun | None] = (), effort: int = 0, enough: float = 0.0
    ) -> RunPair:
        """The best decoy, or the first whose gap is at most `enough`.

        Effort 0 refines a few likely decoys. More tries every piece of the decoys' starts and, unless the problem
        is convex, decoys from all over.
        """
        target, problem = self.problem.observe(secret)[0], self.problem.facing(secret)
        work, enough = _DESCENT_WORK * (1 + 2 * effort) * problem.model_cost, max(enough, NEGLIGIBLE * problem.unit)
        goal = Goal(target, margin=self._margin, enough=enough, precision=1e-5 if effort else 3e-4, work=work)
        known = [problem.resized(hint, secret.steps) for hint in hints if hint is not None]
        population = self.likely(problem, secret, known) if problem.decoys.pieces else None
        if population is None or not len(population.which):
            return RunPair(secret, target, None, np.inf, np.zeros(target.shape), effort=effort)
        merits, gaps = population.merits(problem, target)
        order = merits.argsort(kind="stable")
        if len(problem.decoys.pieces) > 1:
            firsts = order[np.sort(np.unique(population.which[order], return_index=True)[1])]
        else:
            firsts = order[:1]
        best = _refined(problem, population, firsts[: 2 + 30 * effort], goal)
        if gaps.min() < _gap(best) * (1 - 1e-6) and np.isscalar(self._margin):
            best = _refined(problem, population, np.array([gaps.argmin()]), goal, best)
        if effort and _gap(best) > enough:
            best = self._searched_harder(problem, secret, goal, population, best, effort)
        if math.isfinite(gap := _gap(best)):
            self.remember(best.path)
        return RunPair(secret, target, best.path, gap, best.pull, best.settled or gap <= enough, effort, best.decisive)

    def likely(self, problem: Problem, secret: FloatRun, hints: list[FloatRun]) -> Population:
        """Near, mirrored, remembered and scattered starts, each under the secret's inputs and variations of them."""
        known = hints + [problem.resized(path, secret.steps) for path in (*self.given, *self.remembered)]
        pieces, (low, high), (first, last) = problem.decoys.pieces, problem.decoys.window, problem.secrets.window
        mirrored = np.minimum(low, first) + np.maximum(high, last) - secret.start
        wanted = np.array([secret.start, -secret.start, mirrored, *(path.start for path in known)]).T
        starts, which = problem.decoys.project(np.concatenate([wanted, self._starts], axis=1))
        if len(pieces) > 1:
            landed = [piece.project(wanted[:, :3]) for piece in pieces]
            starts = np.concatenate([points for points, _ in landed] + [starts[:, 3:]], axis=1)
            which = np.concatenate([np.where(ok, i, -1) for i, (_, ok) in enumerate(landed)] + [which[3:]])
        same, (low, high) = secret.inputs, problem.inputs.window
        kinds = [same]
        if same.size:
            kinds += [0.9 * same + 0.1 * problem.rest, -same, low + high - same, 0 * same + low, 0 * same + high]
            kinds += [path.inputs for path in hints]
            if problem.guards.hides:
                kinds[1:1] = _turning_off(problem, secret)
        room = problem.lanes(len(which) * len(kinds), secret.steps, 0.25)
        lanes, own = np.arange(max(room, 3 * min(len(pieces), 4) * len(kinds))), np.arange(len(known))
        # The known decoys come first, as they are.
        start_of = np.concatenate([3 * len(pieces) + own, lanes // len(kinds) % len(which)])
        kind_of = np.concatenate([len(kinds) + own, lanes % len(kinds)])
        inputs = problem.admissible(np.array(kinds + [path.inputs for path in known]).transpose(1, 2, 0))
        valid = which[start_of] >= 0
        start_of, kind_of = start_of[valid], kind_of[valid]
        population = Population(starts.take(start_of, axis=1), which[start_of], inputs.take(kind_of, axis=2))
        return population.joined(_eased(problem, secret)) if same.size and problem.guards.hides else population

    def _searched_harder(
        self, problem: Problem, secret: FloatRun, goal: Goal, population: Population, best: Outcome, effort: int
    ) -> Outcome:
        """The best decoy after a serious search for a better one."""
        if not problem.convex:
            agreed, smooth = False, len(problem.inputs.pieces) == 1 and problem.plant.smooth
            # Whichever of the two quick tests is cheaper comes first.
            if not secret.steps and self._meets_lower_bound(problem, goal.outputs, _gap(best)):
                return replace(best, settled=True)
            if effort == 1 and smooth:
                population, agreed = self._probe(problem, secret, goal, population, best)
            if not agreed:
                if self._meets_lower_bound(problem, goal.outputs, _gap(best)):
                    return replace(best, settled=True)
                best, population = self._global_search(problem, secret, goal, population, best, effort)
            if secret.inputs.size and not smooth:
                best = self._past_saturations(problem, goal, best)
        elif math.isfinite(_gap(best)):
            return best
        return replace(best, settled=best.settled and not population.inconclusive(problem, goal.outputs, _gap(best)))

    def _past_saturations(self, problem: Problem, goal: Goal, best: Outcome) -> Outcome:
        """Descend again from the edge of each saturation that hides an input's slope, for as long as that gains."""
        for _ in range(_MOST_RELEASES):
            inputs = problem.admissible(_released(self.problem, best.path)[:, :, None])
            if _gap(best) <= goal.enough or (inputs[:, :, 0] == best.path.inputs).all():
                break
            start, before = best.path.start[:, None], _gap(best)
            released = Population(start, np.maximum(problem.decoys.project(start)[1], 0), inputs)
            best = _refined(problem, released, np.arange(1), goal, best)
            if not _gap(best) * _AGREED < before:
                break
        return best

    def _meets_lower_bound(self, problem: Problem, target: Array, gap: float) -> bool:
        """Whether this gap is as small as the envelope of all decoys allows."""
        beyond = self._envelope.overshoot(target)
        return bool(gap <= problem.distances(beyond, 0 * beyond).max() * (1 + 1e-7) < np.inf)

    def _scattered(self, problem: Problem, secret: FloatRun, population: Population, size: int) -> Population:
        starts, which = problem.decoys.draw(self.rng, size)
        inputs = population.inputs.take(self.rng.integers(len(population.which), size=len(which)), axis=2)
        inputs[:, :, ::2] = secret.inputs[:, :, None]
        return population.joined(Population(starts, which, inputs))

    def _probe(
        self, problem: Problem, secret: FloatRun, goal: Goal, population: Population, best: Outcome
    ) -> tuple[Population, bool]:
        """Descend from the best decoy that starts far from `best`. Tells whether the two lead to one optimum."""
        population = self._scattered(problem, secret, population, problem.lanes(384, secret.steps, 0.125))
        merits, gap = population.merits(problem, goal.outputs)[0], _gap(best)
        away = np.abs((population.starts.T - best.path.start) / problem.decoys.extent).max(axis=1)
        if not (best.settled and merits.min() * problem.unit >= gap * (1 - 1e-4)):
            return population, False
        lane = np.where(away >= 0.6 * away.max(), merits, np.inf).argmin()
        found = _gap(
            _refined(problem, population, np.array([lane]), replace(goal, enough=gap * _AGREED, precision=3e-3))
        )
        return population, gap * (1 - 1e-4) <= found <= gap * _AGREED

    def _global_search(
        self, problem: Problem, secret: FloatRun, goal: Goal, population: Population, best: Outcome, effort: int
    ) -> tuple[Outcome, Population]:
        """Monte Carlo with breeding, a beam search over inputs, and descents from good and from scattered decoys."""
        rng, target = self.rng, goal.outputs
        size = problem.lanes(768 * effort, secret.steps, effort / 4)
        population = self._scattered(problem, secret, population, size)
        bar = min(_gap(best) * 0.999, 1e9 * problem.unit)
        if secret.inputs.size and secret.steps <= 256:
            population = population.joined(steer(problem, rng, secret, target, population, bar, effort))
        scattered = population.taken(rng.integers(len(population.which), size=effort))
        population = breed(problem, rng, target, population, bar, size)
        merits = population.merits(problem, target)[0]
        leaders = _apart(problem, population, np.argsort(merits, kind="stable"), 1 + effort)
        # The best so far needs no second descent.
        known = (best.path.start == population.starts[:, leaders].T).all(axis=1) & (
            merits[leaders] * problem.unit >= bar
        )
        best = _refined(problem, population, leaders[~known], goal, best)
        return _refined(problem, scattered, np.arange(effort), goal, best), population


def _turning_off(problem: Problem, secret: FloatRun) -> list[Array]:
    """The secret run's inputs until some way before the step in question, and then others that are held."""
    times, mark = np.arange(secret.steps)[:, None], problem.exposed(secret)[-1]
    kinds = [0 * secret.inputs + problem.rest]
    for turn in {mark // 2, max(0, mark - 1 - mark // 8)}:
        kinds += [np.where(times < turn, secret.inputs, level) for level in (problem.rest, *problem.inputs.window)]
    return kinds


def _eased(problem: Problem, secret: FloatRun) -> Population:
    """The secret run with one input at a time drawn back, which may keep it just outside the secret set."""
    (low, high), same = problem.inputs.window, secret.inputs
    away = np.where(same > (low + high) / 2, low, high) - same
    inputs = [same + share * axis * away for axis in np.eye(len(low))[:_EASED_INPUTS] for share in _EASINGS]
    start, which = problem.decoys.project(secret.start[:, None])
    starts, pieces = np.repeat(start, len(inputs), axis=1), np.repeat(which, len(inputs))
    return Population(starts, pieces, problem.admissible(np.stack(inputs, axis=2))).taken(np.flatnonzero(pieces >= 0))


def _released(problem: Problem, path: FloatRun) -> Array:
    """The run's inputs, where each that has no effect on its step is moved just far enough to have some."""
    (low, high), size = problem.inputs.window, path.inputs.shape[1]
    states = problem.plant.trace(path.start[:, None], path.inputs[:, :, None])[0][:, :, 0]
    starts, ends = (np.repeat(part, size, axis=0).T for part in (states[:-1], states[1:]))
    inputs, axes = np.repeat(path.inputs, size, axis=0), np.tile(np.eye(size), (path.steps, 1))

    def acts(moves: Array) -> Array:
        problem.spend(0.05, moves.size)
        reached = problem.plant.trace(starts, (inputs + axes * moves[:, None]).T[None])[0][1]
        return np.asarray((np.abs(reached - ends) > 1e-12 * problem.scale[:, None]).any(axis=0))

    down, up = ((side - path.inputs).ravel() for side in (low, high))
    far = np.where(acts(down), down, up)
    far, near = far * (acts(far) & ~acts(far / 2**_HALVINGS)), 0 * far
    for _ in range(_HALVINGS if far.any() else 0):
        middle = (near + far) / 2
        near, far = np.where(acting := acts(middle), near, middle), np.where(acting, middle, far)
    return path.inputs + far.reshape(path.inputs.shape)


def _refined(
    problem: Problem, population: Population, lanes: Array, goal: Goal, best: Outcome | None = None
) -> Outcome:
    end = problem.spent + 2 * goal.work
    for lane in lanes:
        if best is not None and (_gap(best) <= goal.enough or problem.spent > end):
            break
        found = descend(problem, population.path(lane), problem.decoys.pieces[population.which[lane]], goal)
        if best is None or (_gap(found), found.excess) < (_gap(best) * (1 - 1e-9), best.excess):
            best = found
        elif found.settled and _gap(found) <= _gap(best) * (1 + 1e-3):
            best = replace(best, settled=True)
    if best is None:
        raise ValueError("there is no decoy to refine")
    return best


def _gap(outcome: Outcome) -> float:
    return outcome.value if outcome.excess <= INSIDE else np.inf


def _apart(problem: Problem, population: Population, order: Array, count: int) -> Array:
    """The first few lanes in `order` whose starts are not close to one another."""
    chosen: list[int] = []
    starts = population.starts / problem.decoys.extent[:, None]
    while len(order) and len(chosen) < count:
        chosen.append(order[0])
        order = order[np.abs(starts[:, order] - starts[:, order[:1]]).max(axis=0) > 0.02]
    return np.array(chosen)
