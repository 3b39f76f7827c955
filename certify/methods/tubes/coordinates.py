"""Coordinates in which a piece of the starts is a box, or nearly: its equations and its own sides come first."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq, fmpq_mat

from certify.checker.exact.formulas import Atom
from certify.checker.tubes.argument import Bounded
from certify.failures import NoProof
from certify.polynomials.numeric import Array, is_affine, real
from certify.sets.propagation import sides, upper_bounds
from certify.sets.regions import StartRegion
from certify.strategies.plans import Values
from opacity_model.trusted.intervals import fraction, rational
from opacity_model.trusted.polynomials import Poly


@dataclass(frozen=True)
class Coordinates:
    names: list[str]
    """The states."""
    forms: tuple[Bounded, ...]

    @cached_property
    def scaled(self) -> list[Poly]:
        """The forms that vary, each over [-1, 1]."""
        wide = [(one.value, rational(one.low), rational(one.high)) for one in self.forms if one.low < one.high]
        return [(value - (low + high) / 2) * (2 / (high - low)) for value, low, high in wide]

    def states(self, scaled: list[Poly]) -> Values:
        """The states at which the scaled forms have these values."""
        given, values = iter(scaled), []
        for one in self.forms:
            low, high = rational(one.low), rational(one.high)
            value = next(given) * ((high - low) / 2) + (low + high) / 2 if low < high else Poly.const(low)
            values.append(value - one.value.constant)
        inverse = _matrix([one.value for one in self.forms], self.names).inv()
        return {name: Poly.sum(z * inverse[i, k] for k, z in enumerate(values)) for i, name in enumerate(self.names)}

    @cached_property
    def to_states(self) -> Array:
        """The matrix that takes 1 and the scaled forms to the states."""
        axes = [f"@{k}" for k in range(len(self.scaled))]
        return rows_of([*self.states([*map(Poly.var, axes)]).values()], axes)


def coordinates_of(region: StartRegion) -> Coordinates:
    system, know = region.system, region.knowledge()
    own = [
        one for one in region.piece if isinstance(one, Atom) and one.poly.degree and is_affine(system.lifting, one.poly)
    ]
    forms = [*(atom.poly for atom in own), *system.x.values()]
    if (ends := upper_bounds(know, sides(forms), 2)) is None:
        raise NoProof("a piece of the starts is empty")
    ranked = []
    for k, (form, high, below) in enumerate(zip(forms, ends[::2], ends[1::2], strict=True)):
        if high is not None and below is not None:
            is_side = k < len(own) and -below <= (high + below) / 10**6
            # A side that links states says more than a state's own range, which may only follow from it.
            rank = high != -below, not is_side, len(form.variables) == 1
            ranked.append((rank, Bounded(form, fraction(-below), fraction(high))))
    chosen: list[Bounded] = []
    for _, one in sorted(ranked, key=lambda entry: entry[0]):
        if _matrix([other.value for other in (*chosen, one)], system.states).rank() > len(chosen):
            chosen.append(one)
    if len(chosen) < len(system.states):
        raise NoProof("the starts have no bound")
    return Coordinates(list(system.states), tuple(chosen))


def rows_of(polys: list[Poly], names: list[str]) -> Array:
    """Affine polynomials in floating point, as rows with the constant first."""
    rows = [
        [real(poly.terms.get(monomial, fmpq(0))) for monomial in ((), *((name,) for name in names))] for poly in polys
    ]
    return np.array(rows).reshape(len(polys), 1 + len(names))


def _matrix(forms: list[Poly], names: list[str]) -> fmpq_mat:
    return fmpq_mat([[form.terms.get((name,), 0) for name in names] for form in forms])
