"""Cuts a set with unions in it into pieces without, by a decision tree."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from certify.budget import Budget
from certify.checker.certificate import Branch, leaves
from certify.checker.formulas import FALSE, TRUE, AllOf, AnyOf, Atom, Formula, Lifting, join, negation
from certify.numeric import atoms_of, conjuncts
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds

S = TypeVar("S")
T = TypeVar("T")
Piece = tuple[Formula, ...]
"""Formulas that all hold. A union stays among them only if no polynomial test can split it."""

_MAX_DEPTH = 24


def partition(
    lifting: Lifting, formula: Formula, budget: Budget, depth: int = 0
) -> Branch[Piece | None] | Piece | None:
    """A tree whose leaves are the pieces of the set. None marks a leaf that is proved empty."""
    parts = conjuncts(formula)
    atoms = [part for part in parts if isinstance(part, Atom)]
    know = Knowledge(lifting, *atoms)
    if holds(know, FALSE, budget, cuts=0):
        return None
    choices = [_simplify(know, part) for part in parts if isinstance(part, AnyOf)]
    if FALSE in choices:
        return None
    rest = join(AllOf, [*atoms, *choices])
    if any(choice != TRUE and not isinstance(choice, AnyOf) for choice in choices):
        return partition(lifting, rest, budget, depth)
    tests = [atom for choice in choices for atom in atoms_of(choice) if atom.poly.variables.isdisjoint(lifting.calls)]
    if not tests or depth >= _MAX_DEPTH:
        return tuple(conjuncts(rest))
    atom = tests[0]
    one_sided = atom.relation == "==" and _implied(know, Atom(atom.poly))
    test = Atom(-atom.poly if atom.relation == ">" or one_sided else atom.poly)
    sides = (partition(lifting, AllOf((rest, side)), budget, depth + 1) for side in (test, negation(test)))
    return Branch(test.poly, *sides)


def _implied(know: Knowledge, atom: Atom) -> bool:
    denial = negation(atom)
    return all(_excluded(know, part) for part in (denial.parts if isinstance(denial, AnyOf) else [denial]))


def _excluded(know: Knowledge, formula: Formula) -> bool:
    with know.assuming(formula):
        return know.conflict() is not None


def _simplify(know: Knowledge, formula: Formula) -> Formula:
    if isinstance(formula, Atom):
        return FALSE if _excluded(know, formula) else TRUE if _implied(know, formula) else formula
    parts = [_simplify(know, part) for part in formula.parts]
    decisive = FALSE if isinstance(formula, AllOf) else TRUE
    return decisive if decisive in parts else join(type(formula), parts)


def pieces(lifting: Lifting, formula: Formula, budget: Budget) -> list[Piece]:
    return [piece for _, piece in leaves(partition(lifting, formula, budget)) if piece is not None]


def graft(tree: Branch[S] | S, grow: Callable[[S], Branch[T] | T]) -> Branch[T] | T:
    """The tree with each leaf replaced, from left to right."""
    if isinstance(tree, Branch):
        branch: Branch[S] = tree
        return Branch(branch.test, graft(branch.then, grow), graft(branch.otherwise, grow))
    return grow(tree)
