"""The sides of the secret set: plain pieces of the states that are not secret, for a decoy to keep to."""

from __future__ import annotations

from certify.checker.certificate import leaves
from certify.checker.crowds.argument import Fence
from certify.checker.exact.formulas import AllOf, Atom, direction
from certify.checker.exact.system import System
from certify.polynomials.numeric import atoms_of, conjuncts
from certify.proving.knowledge import Knowledge
from certify.proving.search import best_upper_bound, holds
from certify.sets.pieces import flattened, unkinked
from certify.sets.propagation import shorten
from opacity_model.conditions import complement

Sides = tuple[Atom, ...]
"""Inequalities in x that, within X, hold only of states that are not secret."""


def sides_of_secret(system: System) -> list[Sides]:
    """The pieces of what is not secret. If one is curved, also the half-spaces beyond the secret set."""
    lifting, inside = system.lifting, system.in_x(system.x)
    outside = system.holds(complement(system.model.secret), system.x)
    ranges = [part for part in conjuncts(flattened(lifting, inside)) if isinstance(part, Atom)]

    def enough(atoms: list[Atom]) -> bool:
        return holds(Knowledge(lifting, inside, *atoms), outside, squares=True)

    found: list[Sides] = []
    curved = False
    for _, piece in leaves(unkinked(lifting, AllOf((*ranges, outside)))):
        if piece is None:
            continue
        own = [part for part in piece if part not in ranges]
        atoms = [part for part in own if isinstance(part, Atom) and part.poly.variables.isdisjoint(lifting.calls)]
        curved = curved or len(atoms) < len(own) or any(atom.poly.degree > 1 for atom in atoms)
        if len(atoms) == len(own):
            for atom in atoms.copy():
                if enough(fewer := [other for other in atoms if other is not atom]):
                    atoms = fewer
            found.append(tuple(atoms))
    return list(dict.fromkeys((_half_spaces(system) if curved else []) + found))


def _half_spaces(system: System) -> list[Sides]:
    secret = system.holds(system.model.secret, system.x)
    inside = Knowledge(system.lifting, system.in_x(system.x))
    know = Knowledge(system.lifting, system.in_x(system.x), secret)
    found: list[Sides] = []
    for name in sorted(know.base([atom.poly for atom in atoms_of(secret)])):
        for form in (system.x[name], -system.x[name]):
            top, limit = shorten(best_upper_bound(know, form)), inside.span(form)[1]
            if top is not None and (limit is None or top < limit):
                found.append((Atom(form - top, ">"),))
    return found


def fences(system: System, sides: Sides) -> tuple[Fence, ...]:
    """Each side, with by how much a state of X can break it. Units are those of the first state in it."""
    know, found = Knowledge(system.lifting, system.in_x(system.x)), []
    for side in sides:
        for poly in (side.poly, -side.poly) if side.relation == "==" else (side.poly,):
            poly *= 1 / abs(direction(poly)[1])
            reach = shorten(best_upper_bound(know, -poly))
            strict = side.relation == ">"
            # A strict side must hold strictly once its reach is added.
            room = reach if reach is None or not strict else 2 * abs(reach) or 1 + reach
            found.append(Fence(Atom(poly, ">" if strict else ">="), room))
    return tuple(found)
