"""Covers the secret starts with pieces that each have a proved strategy, and joins those into one certificate."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from flint import fmpq

from certify.checker import exact_obligations
from certify.checker.certificate import Branch, Certificate, Mode, Move, Opacity, Proof, leaves
from certify.failures import NoProof
from certify.methods.exact.opacity.attempts import Attempts, Recipe, Restrictions
from certify.methods.exact.opacity.planner import Hints, Planner
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import atoms_of, real
from certify.proving.points import Point
from certify.proving.search import Unproved, prove_all
from certify.scheduler import Attempt, Scheduler
from certify.sets.pieces import graft
from certify.sets.regions import StartRegion, decoy_regions, secret_regions
from certify.strategies.plans import PieceArgument, Target
from opacity_model.errors import ModelError
from opacity_model.trusted.intervals import fraction

_MAX_DECOY_PIECES = 12
_SMALL = 8  # States. Such a model has many attempts, and one that drags on must not starve the rest.
_TURN_WORK = 8.0  # Nominal seconds for each of them, at the first effort.


@dataclass(eq=False)
class Part:
    """A piece of the secret starts, with the best that has been proved for it."""

    attempts: Attempts
    best: PieceArgument | None = None
    proofs: dict[str, Proof] = field(default_factory=dict)
    attempted: bool = False
    halves: Branch[Part] | Part | None = None

    @property
    def delta(self) -> fmpq | None:
        options = [] if self.best is None else [self.best.delta]
        if self.halves is not None and (joint := _largest(_parts_of(self.halves))) is not None:
            options.append(joint)
        return min(options, default=None)

    def tree(self) -> Branch[Part] | Part:
        if self.halves is None or (self.best is not None and self.best.delta == self.delta):
            return self
        return graft(self.halves, Part.tree)


def _parts_of(tree: object) -> list[Part]:
    return [leaf for _, leaf in leaves(tree) if isinstance(leaf, Part)]


def _largest(parts: Sequence[Part]) -> fmpq | None:
    deltas = [delta for part in parts if (delta := part.delta) is not None]
    return max(deltas) if len(deltas) == len(parts) else None


class Cover:
    """A search for an opacity proof that can be resumed with more effort, or for a smaller delta."""

    def __init__(self, system: PolynomialModel, restrictions: Restrictions, scheduler: Scheduler) -> None:
        self.system, self.restrictions, self._scheduler = system, restrictions, scheduler
        self.hints = Hints()
        self.suspects: list[Point] = []
        """Points that broke a proof, for the falsifier to look at."""
        self._decoys = decoy_regions(system)
        self._tree = graft(secret_regions(system), lambda region: None if region is None else self._part(region))
        self._parts = _parts_of(self._tree)
        if not self._parts:
            raise ModelError(
                f"{system.model.name}, [sets] secret: no initial state is secret. Check `secret` and `initial`."
            )

    def _part(self, region: StartRegion) -> Part:
        decoys = self._decoys
        if len(decoys) > _MAX_DECOY_PIECES:
            units = self.system.unit_array(self.system.states)
            decoys = sorted(decoys, key=lambda decoy: abs((decoy.centre - region.centre) / units).sum())
        return Part(Attempts(region, Planner(region, decoys[:_MAX_DECOY_PIECES], self.hints), self.restrictions))

    @property
    def delta(self) -> fmpq | None:
        """The least delta at which every piece is proved."""
        return _largest(self._parts)

    def advance(self, target: Target, effort: int) -> Iterator[fmpq]:
        """Make the attempts of this effort. Yields `delta` each time that it falls."""
        known = self.delta
        for part in self._parts:
            for _ in self._improve(part, target, effort, effort + 1):
                if self.delta is not None and (known is None or self.delta < known):
                    known = self.delta
                    yield known
            if part.delta is None:
                break

    def _improve(self, part: Part, target: Target, effort: int, splits: int) -> Iterator[None]:
        def narrowed() -> Target:
            return target.below(part.delta)

        def reached() -> bool:
            return part.delta is not None and part.delta <= target.goal

        def by_halves() -> Iterator[None]:
            for half in _parts_of(part.halves):
                yield from self._improve(half, narrowed(), effort, splits - 1)
                if half.delta is None:
                    break

        if reached():
            return
        if splits and self.restrictions.form != "stationary":
            part.halves = part.halves or self._halve(part, target)
            yield from by_halves()
            if reached() or (
                part.halves and part.delta is not None and real(part.delta) <= part.attempts.planner.simulated_gap()
            ):
                return
        takes_turns = len(self.system.states) <= _SMALL and self.restrictions == Restrictions()
        for recipe in part.attempts.at(effort, narrowed()):
            part.attempted = True
            attempt = Attempt(
                f"opacity by {recipe.words}", (part, recipe.key), partial(self._try, part, recipe, narrowed())
            )
            yield from self._scheduler.turn(attempt, _TURN_WORK * 2**effort if takes_turns else math.inf)
            if reached():
                return
        if part.attempts.planner.all_failed_simulation():
            failure = NoProof("in simulation, none kept a decoy within delta, X and U")
            self._scheduler.record("opacity by a start map and a policy", failure)

    def _try(self, part: Part, recipe: Recipe, target: Target) -> Iterator[None]:
        try:
            strategy = recipe.run(target)
            proofs = self._prove(part, strategy)
        except Unproved as failure:
            if failure.point:
                self.suspects.append(failure.point)
            raise
        if part.best is None or strategy.delta < part.best.delta:
            part.best, part.proofs = strategy, proofs
            yield

    def _prove(self, part: Part, strategy: PieceArgument) -> dict[str, Proof]:
        """Prove the strategy as if this piece were the whole secret set."""
        needed = exact_obligations(
            self.system.model, Opacity(Move(strategy.start, 0), strategy.modes), fraction(strategy.delta)
        )
        whole = self._tree is part
        piece = part.attempts.region.piece
        own = (o if whole or not o.name.startswith("start") else replace(o, premises=piece) for o in needed)
        return prove_all(own)

    def _halve(self, part: Part, target: Target) -> Branch[Part] | Part | None:
        """The cut after which simulation promises most, if it promises a gain."""
        region = part.attempts.region
        secret = self.system.holds(self.system.model.secret, self.system.x)
        names = sorted(self.system.base(*(atom.poly for atom in atoms_of(secret))))
        if len(self._decoys) == 1 and self._decoys[0].flat:
            return None  # One affine map into one polytope is as good as several, or nearly.
        if part.attempts.planner.simulated_gap() <= real(target.goal) and not part.attempted:
            return None

        options: list[tuple[float, float, str, Branch[Part] | Part]] = []
        for name in filter(region.ranges.__contains__, names[:4]):
            halves = graft(region.halves(name), self._part)
            gaps = [half.attempts.planner.simulated_gap() for half in _parts_of(halves)]
            options.append((max(gaps), min(gaps), name, halves))
        if not options:
            return None
        worse, better, _, halves = min(options, key=lambda option: option[:3])
        return halves if better < 0.98 * part.attempts.planner.simulated_gap() or worse <= real(target.goal) else None

    def certificate(self) -> tuple[Certificate, str]:
        """The certificate at `delta`, which must be known, and how it works in words."""
        modes: list[Mode] = []
        known: dict[str, Proof] = {}
        words: list[str] = []

        def enter(part: Part | None) -> Move:
            if part is None or part.best is None:
                return Move(self.system.x, 0)  # No start reaches this leaf.
            offset = len(modes)
            for mode in part.best.modes:
                modes.append(Mode(mode.invariant, graft(mode.policy, lambda m: Move(m.values, m.mode + offset))))
            for name, proof in part.proofs.items():
                kind, _, place = name.partition(" ")
                number, dot, leaf = place.partition(".")
                if kind == "step" or (kind == "close" and part.best.delta == self.delta):
                    known[f"{kind} {int(number) + offset}{dot}{leaf}"] = proof
                elif kind == "domain" or (kind == "start" and self._tree is part):
                    known[name] = proof
            words.append(part.best.words)
            return Move(part.best.start, offset)

        start = graft(self._tree, lambda part: enter(None) if part is None else graft(part.tree(), enter))
        argument, delta = Opacity(start, tuple(modes)), fraction(self.delta)
        proofs = prove_all(exact_obligations(self.system.model, argument, delta), known)
        split = f", with the secret starts in {len(words)} pieces" if len(words) > 1 else ""
        return Certificate(delta, argument, proofs), "; ".join(dict.fromkeys(words)) + split
