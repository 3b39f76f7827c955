"""A crowd of decoys as sympy expressions. The second decoy's x is hat(x)^(2), and so on."""

from __future__ import annotations

import sympy

from certify.checker.crowds.argument import Child, CrowdMode, Crowds, Start, Step
from opacert.presenting.symbolic.models import Symbolic
from opacert.presenting.symbolic.polynomials import Polynomials
from opacert.presenting.symbolic.shapes import SymbolicCertificate, SymbolicMode, Values


def symbolic_crowds(argument: Crowds, polys: Polynomials) -> SymbolicCertificate:
    size = max((len(mode.decoys) for mode in argument.modes), default=0)
    crowd = [
        {x: sympy.Symbol(f"{own.name}^{{({k + 1})}}") if k else own for x, own in polys.hat.items()}
        for k in range(size)
    ]

    def start_of(k: int, name: str) -> Symbolic:
        def leaf(start: Start) -> Symbolic:
            return polys.expression(start.states[k][name]) if k < len(start.states) else None

        return polys.tree(argument.start, leaf)

    start = {crowd[k][sympy.Symbol(x)]: start_of(k, x) for k in range(size) for x in polys.model.state_names}
    modes = tuple(_mode(mode, crowd, polys) for mode in argument.modes)
    first = polys.tree(argument.start, lambda entry: sympy.Integer(entry.mode))
    return SymbolicCertificate(polys.hat, _given(start), modes, first, tuple(crowd))


def _mode(mode: CrowdMode, crowd: list[dict[Symbolic, Symbolic]], polys: Polynomials) -> SymbolicMode:
    def of_decoy(formula: Symbolic, k: int | None) -> Symbolic:
        """With decoy k, or the run itself, for the one decoy that a certificate's polynomials name."""
        return formula.xreplace({own: x if k is None else crowd[k][x] for x, own in polys.hat.items()})

    def of_child(k: int, name: str | None) -> Symbolic:
        """Its input of that name, or with None its parent."""

        def leaf(step: Step) -> Symbolic:
            if k >= len(step.children):
                return None
            child: Child = step.children[k]
            if name is None:
                return sympy.Integer(-1 if child.parent is None else child.parent)
            return of_decoy(polys.expression(child.inputs[name]), child.parent)

        return polys.tree(mode.step, leaf)

    places = range(len(crowd))
    invariants = [of_decoy(polys.all_of(atoms), k) for k, atoms in enumerate(mode.decoys)]
    return SymbolicMode(
        invariant=sympy.And(polys.all_of(mode.invariant), *invariants),
        policy=_given({crowd[k][sympy.Symbol(u)]: of_child(k, u) for k in places for u in polys.model.input_names}),
        following=polys.tree(mode.step, lambda step: sympy.Integer(step.mode)),
        parents=tuple(parent for k in places if (parent := of_child(k, None)) is not None),
    )


def _given(values: Values) -> Values:
    return {symbol: value for symbol, value in values.items() if value is not None}
