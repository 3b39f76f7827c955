"""The polynomials, inequalities and decision trees of a certificate as sympy expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import sympy
from flint import fmpq

from certify.checker.certificate import Branch, hat
from certify.checker.exact.formulas import Atom, Call, Rejected
from certify.checker.exact.functions import STEP, exponent_of
from certify.checker.exact.system import System
from opacert.presenting.symbolic.models import RELATIONS, Symbolic
from opacity_model.model import Model
from opacity_model.trusted.polynomials import Poly

_CALLS: dict[str, Callable[[Symbolic], Symbolic]] = {
    "recip": lambda a: 1 / a,
    "ramp": lambda a: sympy.Max(a, 0),
    STEP: lambda a: sympy.Heaviside(a, 1),
}


def rational(value: fmpq) -> Symbolic:
    return sympy.Rational(int(value.p), int(value.q))


def largest(values: Sequence[Symbolic]) -> Symbolic:
    """Unevaluated, since sympy would compare every pair of them."""
    return values[0] if len(values) == 1 else sympy.Max(*values, evaluate=False)


def decoy_symbol(name: str) -> Symbolic:
    """It prints with a hat in LaTeX, and no name in a model can be the same."""
    return sympy.Symbol(rf"\hat{{{sympy.latex(sympy.Symbol(name))}}}")


class Polynomials:
    """Converts those in a model's variables, the decoy's, and the calls of functions that its formulas make."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.hats = {name: decoy_symbol(name) for name in (*model.state_names, *model.input_names)}
        self.hat = {sympy.Symbol(name): symbol for name, symbol in self.hats.items()}
        self.variables = {hat(name): symbol for name, symbol in self.hats.items()}
        system = System(model)
        self._calls = system.lifting.calls
        self._unlifted = [(system.x, system.u), (system.x_hat, system.u)]
        self._system = system

    def expression(self, poly: Poly) -> Symbolic:
        return sympy.Add(*(sympy.Mul(rational(c), *map(self.variable, names)) for names, c in poly.terms.items()))

    def all_of(self, atoms: Iterable[Atom]) -> Symbolic:
        return sympy.And(*(RELATIONS[atom.relation](self.expression(atom.poly), 0) for atom in atoms))

    def barrier(self, atoms: Sequence[Atom]) -> Symbolic | None:
        """A function that is at most 0 just where they all hold, if none is strict."""
        if not atoms or any(atom.relation == ">" for atom in atoms):
            return None
        sides = [(self.expression(atom.poly), atom.relation) for atom in atoms]
        return largest([sympy.Abs(side) if relation == "==" else -side for side, relation in sides])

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

    def variable(self, name: str) -> Symbolic:
        if name not in self.variables:
            call = None if name.isidentifier() else self._call(name)
            self.variables[name] = sympy.Symbol(name) if call is None else self._applied(call)
        return self.variables[name]

    def _call(self, name: str) -> Call | None:
        """The model is multiplied out only if a call is asked for, since that may be slow."""
        while name not in self._calls and self._unlifted:
            state, inputs = self._unlifted.pop(0)
            with suppress(Rejected, ArithmeticError):
                self._system.output(state)
                for condition in (self.model.secret, self.model.initial, self.model.state_condition):
                    self._system.holds(condition, state)
                self._system.step(state, inputs)
        return self._calls.get(name)

    def _applied(self, call: Call) -> Symbolic:
        argument = self.expression(call.argument)
        if (exponent := exponent_of(call.function)) is not None:
            return argument ** rational(exponent)
        return (_CALLS.get(call.function) or getattr(sympy, call.function))(argument)
