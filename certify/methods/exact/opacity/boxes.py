"""Opacity by boxes on x, x' and the error x' - r x: one box for each of the first steps, then one for ever after.

Each bound involves a state and its neighbours, so this scales to networks. For a monotone system it is tight.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from flint import fmpq

from certify.checker.certificate import Mode, Move
from certify.checker.exact.formulas import Atom
from certify.checker.exact.system import at, pair
from certify.failures import NoProof
from certify.methods.exact.opacity.constraints import Constraints
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import real
from certify.proving.boxes import highest, upper_bound
from certify.proving.knowledge import Knowledge, Trading
from certify.proving.search import holds
from certify.sets.pieces import graft
from certify.sets.propagation import Bounds, Flow, short_of_jumps, sides
from certify.sets.regions import StartRegion
from certify.strategies.plans import PieceArgument, SimulatedStrategy, Target
from opacity_model.trusted.polynomials import Poly

LONGEST_HORIZON = 5_000  # Steps. Each has a box and its proofs, at some milliseconds and a kilobyte.
_GUESSED_STATES = 2  # With more, the proofs that judge a guessed box are slow, and wait for bisection.


@dataclass(frozen=True)
class BoxSettings:
    """How hard to try: the most boxes before the last, and the `strength` and `depth` of `upper_bounds`."""

    stages: int = 64
    strength: int = 0
    depth: int = 0
    totals: bool = False
    """Whether to bound the error in each of `PolynomialModel.totals` too, which takes a strength of 1."""


@dataclass(frozen=True)
class _Box:
    bounds: Bounds
    strict: tuple[Atom, ...] = ()
    """That it stops short of a jump at which a bound ends."""


def boxes(
    region: StartRegion, plan: SimulatedStrategy, constraints: Constraints, target: Target, settings: BoxSettings
) -> PieceArgument:
    search = _Search(region, plan, constraints, target, settings)
    squared_gap, found = search.run()
    count = len(found)
    modes = tuple(
        Mode(search.atoms(box), graft(plan.policy.values, partial(Move, mode=min(k + 1, count - 1))))
        for k, box in enumerate(found)
    )
    words = f"bounds on the error{f' in {count} stages' if count > 1 else ''}, under {plan.policy.words}"
    return PieceArgument(plan.start, modes, target.delta(squared_gap), words)


@dataclass
class _Search:
    region: StartRegion
    plan: SimulatedStrategy
    constraints: Constraints
    target: Target
    settings: BoxSettings

    def __post_init__(self) -> None:
        self.system = system = self.region.system
        forms = _forms(system, self.plan, self.constraints, self.settings)
        self.flow = Flow(system, self.constraints.know(), forms, self.constraints.arrival, self.settings.strength)
        self._tests = [*system.jump_tests(system.x), *system.jump_tests(system.x_hat)]
        self._gaps: dict[tuple[object, ...], fmpq | None] = {}
        self._best: tuple[fmpq, list[_Box]] | None = None

    def run(self) -> tuple[fmpq, list[_Box]]:
        """The boxes with the least squared gap, and that gap."""
        horizon, target = self.system.model.horizon, self.target
        # Within a horizon no box has to be kept for ever, so it pays to go on to the end.
        stages = horizon if horizon is not None and horizon <= LONGEST_HORIZON else self.settings.stages
        history, peak, reason = [self._first()], fmpq(0), f"no box that steps keep was found within {stages} stages"
        for stage in range(stages + 1):
            gap = self._squared_gap(box := history[-1])
            # Boxes that have grown far past the simulated gap do not suit this model.
            astray = gap is not None and target.limit is None and stage > 2 and real(gap) > 25 * self.plan.gap**2
            if gap is None or astray or not self._improves(gap):
                reason = f"the boxes allow a gap of {_root(gap)} at step {stage}"
                break
            if stage == horizon:
                return max(peak, gap), history
            if not self.constraints.met(self.atoms(box)):
                reason = f"the boxes let the decoy leave X or U at step {stage}"
                break
            # While the gap climbs to its peak, a later box closes at a smaller delta, which is often worth the wait.
            climbing = stage > 0 and real(gap) > 1.1 * real(peak) and (self.flow.costly or not target.fixed)
            peak = max(peak, gap)
            due = stage == stages or (_is_time_to_close(stage) and not climbing and stage <= self.settings.stages)
            total = self._close(history, peak) if due else None
            if total is not None and (target.met(total) or real(total) <= 1.001 * max(real(peak), self.plan.gap**2)):
                break
            history.append(self._next(box))
        if self._best is None:
            raise NoProof(reason)
        return self._best

    def atoms(self, box: _Box) -> tuple[Atom, ...]:
        return (*self.flow.atoms(box.bounds), *box.strict)

    def _first(self) -> _Box:
        entry, know = pair(self.system.x, self.plan.start), Knowledge(self.system.lifting, *self.region.piece)
        bounds = self.flow.around([self.region.piece], entry) or [fmpq(0)] * len(self.flow.forms)
        return self._box(bounds, lambda atom: holds(know, at([atom], entry)))

    def _next(self, box: _Box) -> _Box:
        def ensured(atom: Atom) -> bool:
            with self.flow.know.assuming(*self.atoms(box)):
                return self.flow.ensures(atom)

        with self.flow.know.assuming(*box.strict):
            bounds = self.flow.step(box.bounds, self.settings.depth)
        return self._box(bounds, ensured)

    def _box(self, bounds: Bounds, proved: Callable[[Atom], bool]) -> _Box:
        bounds = self.flow.capped(bounds)
        if not self._tests:
            return _Box(bounds)
        system = self.system
        ranges = Knowledge(system.lifting, system.in_x(system.x), system.in_x(system.x_hat), *self.flow.atoms(bounds))
        return _Box(bounds, short_of_jumps(self._tests, ranges, proved))

    def _close(self, history: list[_Box], peak: fmpq) -> fmpq | None:
        """Widen the newest box into one that steps keep. Returns the squared gap, if that is the best so far."""
        flow, box = self.flow, history[-1]
        lasting = tuple(filter(self._lasts, box.strict))

        def useful(bounds: Bounds) -> bool:
            return self._improves(self._squared_gap(_Box(bounds, lasting)))

        with flow.know.assuming(*lasting):
            bounds = flow.close(box.bounds, useful)
            guessing = self.settings.depth or (not self.system.linear and len(self.system.states) <= _GUESSED_STATES)
            if guessing and self._best is None and not useful(bounds):
                bounds = flow.widen(box.bounds, useful)
        total = highest(peak, self._squared_gap(last := _Box(bounds, lasting)))
        if total is None or not self._improves(total) or not self.constraints.met(self.atoms(last)):
            return None
        self._best = total, [*history[:-1], last]
        return total

    def _lasts(self, atom: Atom) -> bool:
        with self.flow.know.assuming(atom):
            return self.flow.ensures(atom)

    def _improves(self, squared_gap: fmpq | None) -> bool:
        return self.target.admits(squared_gap) and (self._best is None or bool(squared_gap < self._best[0]))

    def _squared_gap(self, box: _Box) -> fmpq | None:
        """Bisection is dear, so for a given delta it is used only if the whole box falls short."""
        if (key := (*box.bounds, *box.strict)) not in self._gaps:
            depth = 0 if self.system.linear else max(2, self.settings.depth)
            rough = self._gap_bound(box, 0) if self.target.fixed and depth else None
            self._gaps[key] = rough if self.target.admits(rough) else self._gap_bound(box, depth)
        return self._gaps[key]

    def _gap_bound(self, box: _Box, depth: int) -> fmpq | None:
        system, know = self.system, self.flow.know
        several = len(system.gaps) > 1 and system.model.norm == "euclidean"
        with know.assuming(*self.atoms(box)):
            polys = system.squared_gaps if several else sides(system.gaps)
            size = highest(*(upper_bound(know, poly, depth, (Trading.PAIRS, Trading.EQUATIONS)) for poly in polys))
        return None if size is None else max(size, fmpq(0)) ** (1 if several else 2)


def _is_time_to_close(stage: int) -> bool:
    """0, 2, 4, 8, 16, then two to each doubling: closing costs many steps."""
    is_half_way = stage > 16 and stage % 3 == 0 and (stage // 3).bit_count() == 1
    return (stage != 1 and stage.bit_count() <= 1) or is_half_way


def _root(squared: fmpq | None) -> str:
    return "any size" if squared is None else f"{real(squared) ** 0.5:.4g}"


def _forms(
    system: PolynomialModel, plan: SimulatedStrategy, constraints: Constraints, settings: BoxSettings
) -> list[Poly]:
    """Bounds on the errors always, and on x and x' where the errors or the constraints may depend on them."""
    names = constraints.relevant(system)
    forms = [system.x_hat[name] - system.x[name] * plan.policy.ratios.get(name, 1) for name in names]
    if settings.totals:
        forms += [total.substitute(system.x_hat) - total for total in system.totals]
    if constraints.open or not system.linear or plan.policy.ratios or plan.policy.has_cases:
        forms += [system.x[name] for name in names]
    if constraints.open or system.lifting.calls or (not system.linear and len(names) <= 4):
        forms += [system.x_hat[name] for name in names]
    return sides(forms)
