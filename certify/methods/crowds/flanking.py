"""Crowds of images of the run: one that is never secret, or one on each side of a secret zone."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeVar

from flint import fmpq

from certify.checker.certificate import Branch
from certify.checker.crowds.argument import ALWAYS, MARKED, OPEN, OUTSIDE, Child, CrowdMode, Crowds, Mark, Start, Step
from certify.checker.exact.formulas import Atom, direction
from certify.failures import NoProof
from certify.methods.crowds.images import FULL, SlabImages, image
from certify.methods.crowds.sides import Sides
from certify.methods.crowds.subsets import marking_for
from certify.polynomials.model import PolynomialModel
from certify.proving.knowledge import Knowledge
from certify.proving.search import best_upper_bound
from opacity_model.notions import notion
from opacity_model.trusted.polynomials import Poly

T = TypeVar("T")
_MAX_WINDOW = 200  # Steps. Each step of a strong notion's window takes a mode on each side.


def one_image(system: PolynomialModel, reach: Sequence[Atom], sides: Sides, shape: str) -> tuple[Crowds, fmpq]:
    """With its squared gap."""
    found = image(system, reach, [()], sides, shape)
    step = Step(0, (Child(0, found.policies[0, 0]),)) if found.policies else None
    mode = CrowdMode(OUTSIDE, None, tuple(reach), (_relation(system, found, 0),), step)
    return Crowds(ALWAYS, Start(0, (found.maps[0],)), (mode,)), found.squared_gap


def _relation(system: PolynomialModel, found: SlabImages, slab: int) -> tuple[Atom, ...]:
    return tuple(Atom(system.x_hat[name] - value, "==") for name, value in found.maps[slab].items())


def zones(sides: Sequence[Sides]) -> Iterator[tuple[Atom, Atom]]:
    """Pairs of parallel half-spaces, each scaled so that the two face each other: high first, then low."""
    flat = [atoms[0] for atoms in sides if len(atoms) == 1 and atoms[0].poly.degree == 1 and atoms[0].relation != "=="]
    for pair in combinations(flat, 2):
        high, low = sorted(pair, key=lambda atom: -direction(atom.poly)[1])
        (key, up), (other, down) = direction(high.poly), direction(low.poly)
        if key == other and down < 0 < up:
            yield Atom(high.poly * (1 / up), high.relation), Atom(low.poly * (-1 / down), low.relation)


def two_images(system: PolynomialModel, reach: Sequence[Atom], zone: tuple[Atom, Atom]) -> tuple[Crowds, fmpq]:
    """The decoy on the run's side of the zone's middle serves. Returns the squared gap too.

    For a strong notion it must serve for as far as the run can then drift within the window.
    """
    asked = notion(system.model.opacity)
    height = (zone[0].poly - zone[1].poly) * fmpq(1, 2)  # Above the middle.
    know = Knowledge(
        system.lifting, system.in_x(system.x), *reach, system.in_u(system.u), system.in_x(system.following)
    )
    flanks = []
    for side, depth in zip(zone, (height, -height), strict=True):
        drift, window = fmpq(0), 0
        if asked.strong:
            bound = best_upper_bound(know, depth - depth.substitute(system.following))
            window = min(k for k in (asked.steps, system.model.horizon, _MAX_WINDOW + 1) if k is not None)
            if bound is None or (bound > 0 and window > _MAX_WINDOW):
                raise NoProof("a run may cross the secret zone within the steps in question")
            drift, window = (bound, window) if bound > 0 else (fmpq(0), 0)
        duty = Atom(depth + drift * window)
        found = image(system, reach, [(duty,), (Atom(-duty.poly, ">"),)], (side,), FULL)
        flanks.append(_Flank(depth, drift, window, duty, found))
    return _Assembly(system, tuple(reach), flanks).crowds(), max(flank.image.squared_gap for flank in flanks)


@dataclass(frozen=True)
class _Flank:
    """A decoy on one side. `depth` is how far the run is on that side of the middle, and falls by `drift` at most."""

    depth: Poly
    drift: fmpq
    window: int
    duty: Atom
    """Where the decoy is not secret. It is slab 0 of its image."""
    image: SlabImages


Slabs = tuple[tuple[int, int], ...]
"""For each decoy of a mode, its flank and the slab that the run is in."""


class _Assembly:
    """Numbers the modes as they are first entered."""

    def __init__(self, system: PolynomialModel, reach: tuple[Atom, ...], flanks: Sequence[_Flank]) -> None:
        self.system, self.reach, self.flanks = system, reach, flanks
        self.strong = notion(system.model.opacity).strong
        self._keys: list[tuple[Slabs, int]] = []

    def _number(self, slabs: Slabs, age: int = 0) -> int:
        if (slabs, age) not in self._keys:
            self._keys.append((slabs, age))
        return self._keys.index((slabs, age))

    def crowds(self) -> Crowds:
        def start(slabs: Slabs) -> Start:
            return Start(self._number(slabs), tuple(self.flanks[k].image.maps[slab] for k, slab in slabs))

        first = self._by_slabs([0, 1], self.system.x, start)
        modes = tuple(self._mode(*key) for key in self._keys)  # The list grows as it is read.
        return Crowds(marking_for(self.system.model), first, modes)

    def _by_slabs(
        self, flanks: list[int], state: dict[str, Poly], leaf: Callable[[Slabs], T], slabs: Slabs = ()
    ) -> Branch[T | None] | T | None:
        if not flanks:
            # The two duties cover X, so the run is never outside both.
            return None if slabs == ((0, 1), (1, 1)) else leaf(slabs)
        halves = (self._by_slabs(flanks[1:], state, leaf, (*slabs, (flanks[0], slab))) for slab in (0, 1))
        return Branch(self.flanks[flanks[0]].duty.poly.substitute(state), *halves)

    def _mode(self, slabs: Slabs, age: int) -> CrowdMode:
        system, flanks = self.system, self.flanks
        decoys = tuple(_relation(system, flanks[k].image, slab) for k, slab in slabs)

        def step(later: Slabs, age: int = 0) -> Step | None:
            policies = [flanks[k].image.policies.get((a, b)) for (k, a), (_, b) in zip(slabs, later, strict=True)]
            children = tuple(Child(j, policy) for j, policy in enumerate(policies) if policy is not None)
            return Step(self._number(later, age), children) if len(children) == len(slabs) else None

        if self.strong and len(slabs) == 1:
            flank = flanks[slabs[0][0]]
            invariant = (*self.reach, Atom(flank.depth + flank.drift * age))
            if not flank.drift:
                return CrowdMode(OUTSIDE, None, invariant, decoys, step(slabs))
            following = step(slabs, age + 1) if age < flank.window else None
            return CrowdMode(OUTSIDE, flank.window - age, invariant, decoys, following)
        duties = [Atom(-flanks[k].duty.poly, ">") if slab else flanks[k].duty for k, slab in slabs]
        steps = self._by_slabs([k for k, _ in slabs], system.following, step)
        if len(slabs) == 1:
            return CrowdMode(MARKED, None, (*self.reach, *duties), decoys, steps)
        marks = (None if slab else Mark(self._number(((k, 0),)), (k,)) for k, slab in slabs)
        return CrowdMode(OPEN, None, (*self.reach, *duties), decoys, steps, Branch(flanks[0].depth, *marks))
