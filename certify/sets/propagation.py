"""Upper bounds on some linear forms, carried through a step, and widened until a step keeps them.

If each form d is at most b(d) now, then after a step it is at most F(b)(d). A b with F(b) <= b is an invariant.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from functools import cached_property, partial

import numpy as np
from flint import fmpq
from numpy.typing import NDArray

from certify.checker.certificate import Branch, leaves
from certify.checker.exact.bernstein import supremum
from certify.checker.exact.formulas import Atom, Formula
from certify.checker.exact.system import at
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, decimal, is_affine, real
from certify.proving.boxes import MOST_JUMPS, USUAL_TRADES, branches, highest, lowest, upper_bound
from certify.proving.farkas import linear_upper_bounds
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local
from certify.proving.search import best_upper_bound, holds
from opacity_model.resumable import checkpoint
from opacity_model.trusted.intervals import round_up
from opacity_model.trusted.polynomials import Poly

Bounds = list[fmpq | None]
Slopes = tuple[NDArray[np.intp], NDArray[np.intp], Array]
"""A sparse Jacobian: rows, columns and values."""
_BITS = 44
_MAX_STAGES = 64  # Boxes that have not settled by then seldom do.
_GROWTH = (fmpq(21, 20), fmpq(5, 4), fmpq(3, 2), fmpq(2), fmpq(3))
_CUTS = 12  # For one bound of a guessed box. Most guesses are false, and each cut delays finding that out.


def shorten(bound: fmpq | None) -> fmpq | None:
    return None if bound is None else round_up(bound, _BITS)


def hull(boxes: Iterable[Bounds | None]) -> Bounds | None:
    """None is an empty box."""
    possible = [box for box in boxes if box is not None]
    return [highest(*column) for column in zip(*possible, strict=True)] if possible else None


def upper_bounds(know: Knowledge, polys: Sequence[Poly], strength: int, depth: int = 0) -> Bounds | None:
    """Upper bounds by boxes (strength 0), linear programs too (1), or everything (2). None if the facts conflict."""
    checkpoint()
    if know.conflict():
        return None
    if strength and 0 < len(jumps := know.open_jumps(polys)) <= MOST_JUMPS:
        with closing(branches(know, jumps[0])) as cases:
            found = [upper_bounds(know, polys, strength, depth) for impossible in cases if not impossible]
        return hull(found)
    polys = [know.on_branch(poly) for poly in polys]
    if strength >= 2:
        return [best_upper_bound(know, poly) for poly in polys]
    # On a linear polynomial, a linear program knows all that the box does.
    flat = [strength and is_affine(know.lifting, poly) for poly in polys]
    bounds = [None if skip else upper_bound(know, poly, depth) for poly, skip in zip(polys, flat, strict=True)]
    if strength == 1:
        with know.assuming():
            relaxed = linear_upper_bounds(Local(know, polys, proving=False), polys)
        return relaxed and [lowest(*both) for both in zip(bounds, relaxed, strict=True)]
    return bounds


class Flow:
    """`know` holds what is true at every step. The box in it must hold after the step as well.

    A step takes each variable to its value in `arrival`, which may have cases. The forms come as `sides` gives
    them: each followed by its negative.
    """

    def __init__(
        self,
        system: PolynomialModel,
        know: Knowledge,
        forms: Sequence[Poly],
        arrival: Branch[dict[str, Poly]] | dict[str, Poly],
        strength: int = 0,
    ) -> None:
        self.know, self.forms, self.strength = know, list(forms), strength
        self._cases = list(leaves(arrival))
        self._images = [[form.substitute(case) for form in forms] for _, case in self._cases]
        self.caps = [supremum(form.terms, know.box) for form in forms]
        self._owners = [max(form.variables).removesuffix("'") for form in forms]
        self._paired = [
            [v for v in sorted(p.variables) if v[-1] == "'" and v[:-1] in p.variables] for p in self._images[0]
        ]
        self._traded: dict[tuple[int, tuple[str, ...]], Poly] = {}
        self._units = system.unit_array(self._owners)

    def atoms(self, bounds: Bounds) -> tuple[Atom, ...]:
        """The bounds that say more than the box does."""
        return tuple(
            Atom(-form + bound)
            for form, bound, cap in zip(self.forms, bounds, self.caps, strict=True)
            if bound is not None and (cap is None or bound < cap)
        )

    def capped(self, bounds: Bounds) -> Bounds:
        return [lowest(shorten(bound), cap) for bound, cap in zip(bounds, self.caps, strict=True)]

    def around(
        self, pieces: Iterable[Sequence[Formula]], entry: Mapping[str, Poly], strength: int = 2
    ) -> Bounds | None:
        """The box around the images of some pieces under a map. None if they are all empty."""
        images = [form.substitute(entry) for form in self.forms]
        found = hull(upper_bounds(Knowledge(self.know.lifting, *piece), images, strength) for piece in pieces)
        return found and self.capped(found)

    def implies(self, bounds: Bounds, goal: Formula, *known: Formula) -> bool:
        with self.know.assuming(*self.atoms(bounds), *known):
            return holds(self.know, goal)

    def staged(
        self,
        bounds: Bounds,
        steps: int | None,
        good: Formula,
        can_step: Callable[[Bounds], bool] = lambda _: True,
        depth: int = 0,
    ) -> tuple[list[Bounds], bool]:
        """A box for now and for each of some steps, or fewer if the last is kept for ever, and whether it is.

        Each box implies `good`, and passes `can_step` if a step leaves it. Raises `NoProof` if they grow too wide.
        """
        boxes: list[Bounds] = []
        useful = partial(self.implies, goal=good)
        for stage in range(_MAX_STAGES + 1):
            if not (useful(bounds) and (stage == steps or can_step(bounds))):
                raise NoProof(f"the boxes grow too wide in {stage} steps")
            if stage == steps:
                return [*boxes, bounds], False
            if stage.bit_count() <= 1:  # Closing costs many steps.
                last = self.close(bounds, useful)
                if (useful(last) or (depth and useful(last := self.widen(bounds, useful)))) and can_step(last):
                    return [*boxes, last], True
            boxes.append(bounds)
            bounds = self.capped(self.step(bounds, depth))
        raise NoProof(f"no box that steps keep was found within {_MAX_STAGES} stages")

    @property
    def costly(self) -> bool:
        """Whether each bound takes a linear program or enclosures, so that closing a box takes seconds."""
        return bool(self.strength or self.know.lifting.calls)

    def step(self, bounds: Bounds, depth: int = 0) -> Bounds:
        """F(b), before rounding and capping. If no step is possible, the bounds stay as they are.

        `depth` allows bisection, which is tighter, but too rough a function of b for `close`.
        """
        return self._some(range(len(bounds)), bounds, depth)

    def _some(self, wanted: Sequence[int], bounds: Bounds, depth: int = 0) -> Bounds:
        with self.know.assuming(*self.atoms(bounds)):
            if not (self.costly or depth or len(self._cases) > 1):
                checkpoint()
                return self._on_box(wanted)
            found = []
            for (tests, _), images in zip(self._cases, self._images, strict=True):
                with self.know.assuming(*tests):
                    found.append(upper_bounds(self.know, [images[k] for k in wanted], self.strength, depth))
        widest = hull(found)
        return [bounds[k] for k in wanted] if widest is None else widest

    def _on_box(self, wanted: Sequence[int]) -> Bounds:
        """`upper_bound` of each image. The change of coordinates is the same at every step, so it is reused."""
        errors = {
            name: form
            for form in self.forms
            for name in form.variables
            if name.endswith("'") and len(form.terms) == 2 and form.terms[(name,)] > 0
        }
        names = {name for form in errors.values() for name in form.variables}
        spans = {"@" + name: self.know.span(form) for name, form in errors.items()}
        choices = [dict(where) for where in self.know.coordinate_choices(names, *USUAL_TRADES)]

        def bound(k: int, traded: tuple[str, ...]) -> fmpq | None:
            if (k, traded) not in self._traded:
                change = {name: Poly.var("@" + name) + Poly.var(name) - errors[name] for name in traded}
                self._traded[k, traded] = self._images[0][k].substitute(change)
            return supremum(self._traded[k, traded].terms, lambda name: spans.get(name) or self.know.box(name))

        def trades(k: int) -> set[tuple[str, ...]]:
            return {tuple(v for v in self._paired[k] if v in where) for where in choices}

        return [lowest(*(bound(k, traded) for traded in trades(k))) for k in wanted]

    def close(self, bounds: Bounds, useful: Callable[[Bounds], bool] = lambda _: True) -> Bounds:
        """An invariant that holds the given bounds, nearly the least one.

        Plain iteration would crawl where the system is slow, so Newton's method solves for the fixed point.
        Bounds only grow on the way, so once they are not `useful` the box itself is returned.
        """
        slopes: Slopes | None = None
        for attempt in range(14):
            if attempt and not useful(bounds):
                break
            after = self.step(bounds)
            broken = [k for k, new in enumerate(after) if self._exceeds(lowest(new, self.caps[k]), bounds[k])]
            if not broken:
                return bounds
            if attempt == 0 or any(after[k] is None for k in broken):
                bounds = self.capped([highest(*pair) for pair in zip(bounds, after, strict=True)])
            elif self.strength and attempt == 1:
                # A linear program for each probe is dear, so spend them on the errors, and let the states go.
                bounds = [
                    cap if len(form.terms) == 1 and k in broken else b
                    for k, (form, b, cap) in enumerate(zip(self.forms, bounds, self.caps, strict=True))
                ]
            elif attempt < 9:
                if slopes is None or attempt % 2 == 1:
                    slopes = self._slopes(bounds, after)
                # The first try has no margin, and lands on the fixed point itself if that is a short decimal.
                margin = 0.0 if attempt == 1 and len(bounds) <= 24 else 1e-5 * 3 ** (attempt - 1)
                bounds = self._newton(bounds, after, slopes, margin)
            else:
                bounds = [self.caps[k] if k in broken else bound for k, bound in enumerate(bounds)]
        return list(self.caps)

    def widen(self, bounds: Bounds, useful: Callable[[Bounds], bool]) -> Bounds:
        """As `close`, where slopes are unbounded or leave no margin: widening with thresholds, judged by proofs.

        A bound that a step is not proved to keep moves to the next of its thresholds.
        """
        thresholds = [self._thresholds(k, bounds) for k in range(len(bounds))]
        while useful(bounds):
            with self.know.assuming(*self.atoms(bounds)):
                # An error is judged last, since it may be kept only once the states have settled.
                order = sorted(range(len(bounds)), key=lambda k: len(self.forms[k].terms))
                broken = next((k for k in order if not self._kept(k, bounds[k])), None)
            if broken is None:
                return bounds
            bounds = [*bounds[:broken], thresholds[broken].pop(0), *bounds[broken + 1 :]]
        return list(self.caps)

    def _thresholds(self, k: int, bounds: Bounds) -> Bounds:
        """0, which keeps a sign; the mirror image of the other side; and for an error, some multiples of that."""
        bound, other, cap = bounds[k], bounds[k ^ 1], self.caps[k]
        if bound is None or other is None:
            return [cap]
        size = max(abs(bound), abs(other))
        wider = [fmpq(0), size, *(size * factor for factor in _GROWTH if len(self.forms[k].terms) > 1)]
        return [*(end for end in wider if end > bound and (cap is None or end < cap)), cap]

    def _kept(self, k: int, bound: fmpq | None) -> bool:
        return bound is None or bound == self.caps[k] or self.ensures(Atom(-self.forms[k] + bound))

    def ensures(self, atom: Atom) -> bool:
        """Whether the atom is proved to hold after a step from what is known now."""
        for tests, case in self._cases:
            with self.know.assuming(*tests):
                if not holds(self.know, at([atom], case), cuts=_CUTS):
                    return False
        return True

    @staticmethod
    def _exceeds(new: fmpq | None, old: fmpq | None) -> bool:
        return old is not None and (new is None or bool(new > old))

    @cached_property
    def _colours(self) -> list[dict[int, list[int]]]:
        """Groups of bounds that one evaluation of F can probe together, each with the bounds that depend on it."""
        users: dict[str, set[int]] = defaultdict(set)
        for k, images in enumerate(zip(*self._images, strict=True)):
            for name in self.know.base(list(images)):
                users[name].add(k)
        groups: list[tuple[dict[int, list[int]], set[int]]] = []
        for j, form in enumerate(self.forms):
            # A box uses a bound only where all its variables occur. A linear program chains bounds together.
            readers = set.intersection(*(users[name] for name in form.variables))
            readers = set(range(len(self.forms))) if self.strength else readers
            group = next((group for group in groups if group[1].isdisjoint(readers)), None)
            if group is None:
                groups.append(group := ({}, set()))
            group[0][j] = sorted(readers)
            group[1].update(readers)
        return [members for members, _ in groups]

    def _slopes(self, bounds: Bounds, after: Bounds) -> Slopes:
        """The Jacobian of F by finite differences."""
        entries = []
        for members in self._colours:
            moved, nudges = list(bounds), {}
            for j in members:
                bound, cap = bounds[j], self.caps[j]
                if bound is not None and (cap is None or bound < cap):
                    nudges[j] = decimal(self._units[j] * (1e-8 if self.strength == 0 else 1e-3), 1)
                    moved[j] = bound + nudges[j]
            if nudges:
                wanted = [k for j in nudges for k in members[j]]
                probed = dict(zip(wanted, self._some(wanted, moved), strict=True))
                for j, nudge in nudges.items():
                    for k in members[j]:
                        new, old = probed[k], after[k]
                        if new is not None and old is not None and new > old:
                            entries.append((k, j, real((new - old) / nudge)))
        rows, columns, values = zip(*entries, strict=True) if entries else ((), (), ())
        return np.array(rows, dtype=int), np.array(columns, dtype=int), np.array(values, dtype=float)

    def _newton(self, bounds: Bounds, after: Bounds, slopes: Slopes, margin: float) -> Bounds:
        """Add the least rise r >= 0 with r >= F(b) - b + J r, and a margin wherever the rise can spread."""
        rows, columns, values = slopes
        count = len(bounds)
        room = np.array(
            [0.0 if b is None else np.inf if c is None else real(c - b) for b, c in zip(bounds, self.caps, strict=True)]
        )
        excess = np.array([0.0 if b is None or a is None else real(a - b) for b, a in zip(bounds, after, strict=True)])
        spreading = (excess > 0) & (room > 0)
        floor = margin * self._units * np.max(excess / self._units, where=spreading, initial=0.0)
        for _ in range(count):
            reached = spreading | (np.bincount(rows, spreading[columns], count) > 0)
            if (reached == spreading).all():
                break
            spreading = reached
        excess += spreading * (floor + margin * np.abs(excess))
        values = values * np.where(rows == columns, 1.0, 1 + margin)
        room = np.minimum(room, 1e6 * self._units)
        rise = earlier = np.zeros(count)
        for turn in range(1, 20_001):
            rise = np.minimum(np.maximum(excess + np.bincount(rows, values * rise[columns], count), 0.0), room)
            if turn % 25 == 0:
                settled = rise - earlier <= 0.1 * floor + 1e-12 * rise
                if settled.all():
                    break
                earlier = rise
        raised: Bounds = []
        for k, bound in enumerate(bounds):
            if bound is None or rise[k] == 0:
                raised.append(bound)
            elif rise[k] >= room[k] or not settled[k]:
                raised.append(self.caps[k])
            else:
                raised.append(bound + decimal(rise[k], 12) if margin else max(bound, decimal(real(bound) + rise[k], 7)))
        return self.capped(raised)


def sides(polys: Sequence[Poly]) -> list[Poly]:
    return [side for poly in polys for side in (poly, -poly)]


def short_of_jumps(tests: Sequence[Poly], box: Knowledge, proved: Callable[[Atom], bool]) -> tuple[Atom, ...]:
    """Strict bounds for a box that ends just where a jump is. Closed, it would take in a point of the other branch."""
    touching = (Atom(-test, ">") for test in tests if supremum(test.terms, box.box) == 0)
    return tuple(filter(proved, touching))


def state_flow(system: PolynomialModel) -> Flow:
    """For boxes on the state of a single run."""
    know = Knowledge(system.lifting, system.in_x(system.x), system.in_u(system.u))
    return Flow(system, know, sides(list(system.x.values())), system.following)


def reachable(system: PolynomialModel, pieces: Iterable[Sequence[Formula]]) -> tuple[Atom, ...]:
    """A box that holds every run from some pieces of the initial set."""
    flow = state_flow(system)
    first = flow.around(pieces, {})
    return () if first is None else flow.atoms(flow.close(first))
