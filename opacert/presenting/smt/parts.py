"""The parts of an argument as SMT-LIB terms: its trees, maps, invariants and points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

from certify.checker import Rejected
from certify.checker.certificate import Branch
from certify.checker.exact.formulas import Atom
from opacert.presenting.smt.script import Script, Values, every, number, polynomial
from opacity_model.trusted.polynomials import Poly


def paths(tree: Any) -> Iterator[tuple[list[tuple[str, Poly]], Any]]:
    """Each leaf of a decision tree, with how each test on the way compares with 0."""
    waiting: list[tuple[list[tuple[str, Poly]], Any]] = [([], tree)]
    while waiting:
        tests, node = waiting.pop()
        if isinstance(node, Branch):
            waiting += [([*tests, ("<", node.test)], node.otherwise), ([*tests, (">=", node.test)], node.then)]
        else:
            yield tests, node


def route(tests: Iterable[tuple[str, Poly]], values: Values) -> str:
    return every(f"({relation.replace('==', '=')} {polynomial(poly, values)} 0.0)" for relation, poly in tests)


def all_of(atoms: Iterable[Atom], values: Values) -> str:
    return route(((atom.relation, atom.poly) for atom in atoms), values)


def both(secret: Values, decoy: Values) -> Values:
    return secret | {f"{name}'": term for name, term in decoy.items()}


def apply(script: Script, polys: Mapping[str, Poly], names: Sequence[str], values: Values) -> Values:
    if sorted(polys) != sorted(names):
        raise Rejected(f"a map gives {sorted(polys)}, but the model needs {sorted(names)}")
    return {name: script.define(polynomial(polys[name], values)) for name in names}


def point(script: Script, numbers: Sequence[Fraction], names: Sequence[str]) -> Values:
    if len(numbers) != len(names):
        raise Rejected("the witness has the wrong number of states or inputs")
    return {name: script.define(number(value)) for name, value in zip(names, numbers, strict=True)}


def pick(items: Sequence[Any], index: int) -> Any:
    if index not in range(len(items)):
        raise Rejected(f"there is no mode or cell {index}")
    return items[index]
