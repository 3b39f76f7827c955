"""The polynomials, inequalities and decision trees of a certificate as sympy expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import sympy

from certify.checker.certificate import Branch, hat
from certify.checker.exact.formulas import Atom
from opacert.presenting.symbolic.models import RELATIONS
from opacert.presenting.symbolic.shapes import Symbolic, Values
from opacity_model.model import Model
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Poly


class Converter:
    """For polynomials in a model's variables and the decoy's."""

    step = sympy.Symbol("k", integer=True)  # It differs from a plain k.

    def __init__(self, model: Model) -> None:
        self.model = model
        names = (*model.state_names, *model.input_names)
        # These print with a hat in LaTeX, and no name in a model can be the same.
        self.hats = {name: sympy.Symbol(rf"\hat{{{sympy.latex(sympy.Symbol(name))}}}") for name in names}
        self.hat = {sympy.Symbol(name): symbol for name, symbol in self.hats.items()}
        self.variables = {hat(name): symbol for name, symbol in self.hats.items()}

    def number(self, value: Fraction | float) -> Symbolic:
        return sympy.Rational(*value.as_integer_ratio())

    def variable(self, name: str) -> Symbolic:
        return self.variables.get(name, sympy.Symbol(name))

    def point(self, names: Sequence[str], values: Sequence[Fraction]) -> Values:
        return {sympy.Symbol(name): self.number(value) for name, value in zip(names, values, strict=True)}

    def expression(self, poly: Poly) -> Symbolic:
        terms = (sympy.Mul(self.number(fraction(c)), *map(self.variable, names)) for names, c in poly.terms.items())
        return sympy.Add(*terms)

    def all_of(self, atoms: Iterable[Atom]) -> Symbolic:
        return sympy.And(*(RELATIONS[atom.relation](self.expression(atom.poly), 0) for atom in atoms))

    def any_of(self, cases: Iterable[Iterable[Atom]]) -> Symbolic:
        return sympy.Or(*map(self.all_of, cases))

    def largest(self, values: Sequence[Symbolic]) -> Symbolic:
        """Unevaluated, since sympy would compare every pair of them."""
        return values[0] if len(values) == 1 else sympy.Max(*values, evaluate=False)

    def barrier(self, atoms: Sequence[Atom]) -> Symbolic | None:
        """A function that is at most 0 just where they all hold, if none is strict."""
        if not atoms or any(atom.relation == ">" for atom in atoms):
            return None
        sides = [(self.expression(atom.poly), atom.relation) for atom in atoms]
        return self.largest([sympy.Abs(side) if relation == "==" else -side for side, relation in sides])

    def tree(self, node: Any, leaf: Callable[[Any], Symbolic]) -> Symbolic:
        """A decision tree as one expression. A leaf of None, which nothing reaches, is left out."""
        if not isinstance(node, Branch):
            return None if node is None else leaf(node)
        then, otherwise = self.tree(node.then, leaf), self.tree(node.otherwise, leaf)
        if then is None or otherwise is None:
            return otherwise if then is None else then
        return sympy.Piecewise((then, self.expression(node.test) >= 0), (otherwise, True))

    def decoy_values(
        self, node: Any, names: Iterable[str], values: Callable[[Any], Mapping[str, Poly]]
    ) -> dict[Symbolic, Symbolic]:
        """By the decoy's symbols, what the leaves of a tree give them."""

        def of(name: str) -> Symbolic:
            return self.tree(node, lambda leaf: self.expression(values(leaf)[name]))

        return {self.hats[name]: of(name) for name in names}
