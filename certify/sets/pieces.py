"""Cuts a set with unions in it into pieces without, by a decision tree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from certify.checker.certificate import Branch, leaves
from certify.checker.exact.formulas import FALSE, TRUE, AllOf, AnyOf, Atom, Formula, Lifting, join, negation
from certify.polynomials.numeric import atoms_of, calls_in, conjuncts, is_affine
from certify.proving.knowledge import Knowledge, linear_in
from certify.proving.search import holds
from opacity_model.trusted.polynomials import Poly

S = TypeVar("S")
T = TypeVar("T")
Piece = tuple[Formula, ...]
"""Formulas that all hold. A union stays among them only if no polynomial test can split it."""

_MAX_DEPTH = 24
_MAX_KINKS = 4  # Each doubles the pieces.


def partition(lifting: Lifting, formula: Formula, depth: int = 0) -> Branch[Piece | None] | Piece | None:
    """A tree whose leaves are the pieces of the set. None marks a leaf that is proved empty."""
    parts = conjuncts(formula)
    atoms = [part for part in parts if isinstance(part, Atom)]
    know = Knowledge(lifting, *atoms)
    if holds(know, FALSE, cuts=0):
        return None
    choices = [_simplify(know, part) for part in parts if isinstance(part, AnyOf)]
    if FALSE in choices:
        return None
    rest = join(AllOf, [*atoms, *choices])
    if any(choice != TRUE and not isinstance(choice, AnyOf) for choice in choices):
        return partition(lifting, rest, depth)
    tests = [atom for choice in choices for atom in atoms_of(choice) if atom.poly.variables.isdisjoint(lifting.calls)]
    if not tests or depth >= _MAX_DEPTH:
        return tuple(conjuncts(rest))
    atom = tests[0]
    one_sided = atom.relation == "==" and _implied(know, Atom(atom.poly))
    test = Atom(-atom.poly if atom.relation == ">" or one_sided else atom.poly)
    sides = (partition(lifting, AllOf((rest, side)), depth + 1) for side in (test, negation(test)))
    return Branch(test.poly, *sides)


def unkinked(lifting: Lifting, formula: Formula, kinks: int = _MAX_KINKS) -> Branch[Piece | None] | Piece | None:
    """As `partition`, but cut at each abs, min and max too, so that `abs(x) >= 1` has two pieces."""
    formula = flattened(lifting, formula)
    calls = {name: lifting.calls[name] for name in calls_in(lifting, [atom.poly for atom in atoms_of(formula)])}
    ramps = [name for name, call in calls.items() if call.function == "ramp" and is_affine(lifting, call.argument)]
    stated = {name for atom in atoms_of(formula) for name in atom.poly.variables}
    if not kinks or (name := next(filter(stated.__contains__, ramps), None)) is None:
        return partition(lifting, formula)
    test = Atom(calls[name].argument)
    halves = (
        unkinked(lifting, AllOf((side, substituted(formula, {name: value}))), kinks - 1)
        for side, value in ((test, test.poly), (negation(test), Poly({})))
    )
    return Branch(test.poly, *halves)


def sliced(lifting: Lifting, formula: Formula, tests: Sequence[Poly]) -> Branch[Piece | None] | Piece | None:
    """As `unkinked`, but cut at the first few of these tests too."""
    if not (tests := tests[:_MAX_KINKS]):
        return unkinked(lifting, formula)
    sides = (Atom(tests[0]), negation(Atom(tests[0])))
    return Branch(tests[0], *(sliced(lifting, AllOf((formula, side)), tests[1:]) for side in sides))


def flattened(lifting: Lifting, formula: Formula) -> Formula:
    """The same set, with each convex kink written as two inequalities: `abs(x) <= 1` is `-1 <= x <= 1`."""
    if not isinstance(formula, Atom):
        return join(type(formula), (flattened(lifting, part) for part in formula.parts))
    poly = formula.poly
    ramps = [
        name for name in sorted(poly.variables) if name in lifting.calls and lifting.calls[name].function == "ramp"
    ]
    for name in ramps if formula.relation != "==" and len(ramps) <= _MAX_KINKS else ():
        if linear_in(poly, name) and poly.terms[(name,)] < 0:
            cases = (substituted(formula, {name: value}) for value in (Poly({}), lifting.calls[name].argument))
            return flattened(lifting, AllOf(tuple(cases)))
    return formula


def substituted(formula: Formula, values: dict[str, Poly]) -> Formula:
    if isinstance(formula, Atom):
        return Atom(formula.poly.substitute(values), formula.relation)
    return join(type(formula), (substituted(part, values) for part in formula.parts))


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


def pieces(lifting: Lifting, formula: Formula, tests: Sequence[Poly] = ()) -> list[Piece]:
    return [piece for _, piece in leaves(sliced(lifting, formula, tests)) if piece is not None]


def graft(tree: Branch[S] | S, grow: Callable[[S], Branch[T] | T]) -> Branch[T] | T:
    """The tree with each leaf replaced, from left to right."""
    if isinstance(tree, Branch):
        branch: Branch[S] = tree
        return Branch(branch.test, graft(branch.then, grow), graft(branch.otherwise, grow))
    return grow(tree)
