"""A decoy that rests at an equilibrium outside the secret set, whatever the run does.

It serves for a delta as wide as the outputs can stray from there, and needs no stability: a balanced pole will do.
"""

from __future__ import annotations

from itertools import product

from flint import fmpq

from certify.checker.crowds.argument import ALWAYS, OUTSIDE, Child, CrowdMode, Crowds, Start, Step
from certify.checker.exact.formulas import Atom
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.proving.knowledge import Knowledge
from certify.proving.search import best_upper_bound
from certify.strategies.plans import Values
from opacity_model.model import Model, Variable
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction, rational
from opacity_model.trusted.polynomials import Poly
from opacity_model.trusted.simulation import NotARun, simulate


def equilibrium(model: Model) -> tuple[Values, Values] | None:
    """An exact one among the decoy starts, with its input. It is sought at 0, and at the ranges' middles and ends."""
    for start, inputs in product(_usual(model.states), _usual(model.inputs)):
        try:
            before, after = simulate(
                model, Run(tuple(map(fraction, start)), (tuple(map(fraction, inputs)),)), model.decoy_starts
            )
        except NotARun:
            continue
        if before == after:
            return _constants(model.state_names, start), _constants(model.input_names, inputs)
    return None


def _usual(entries: tuple[Variable, ...]) -> list[tuple[fmpq, ...]]:
    lows, highs = (tuple(rational(getattr(entry, end) or 0) for entry in entries) for end in ("low", "high"))
    middles = tuple((low + high) / 2 for low, high in zip(lows, highs, strict=True))
    return list(dict.fromkeys([(fmpq(0),) * len(entries), middles, lows, highs]))


def _constants(names: tuple[str, ...], point: tuple[fmpq, ...]) -> Values:
    return {name: Poly.const(value) for name, value in zip(names, point, strict=True)}


def at_rest(system: PolynomialModel, state: Values, inputs: Values) -> tuple[Crowds, fmpq]:
    """With its squared gap."""
    know, squares = Knowledge(system.lifting, system.in_x(system.x)), []
    for output, seen in zip(system.outputs, system.output(state), strict=True):
        above, below = (best_upper_bound(know, side) for side in (output - seen, seen - output))
        if above is None or below is None:
            raise NoProof("an output has no bound on X")
        squares.append(max(above, below) ** 2)
    invariant = tuple(Atom(system.x_hat[name] - value, "==") for name, value in state.items())
    mode = CrowdMode(OUTSIDE, None, (), (invariant,), Step(0, (Child(0, inputs),)))
    gap = max(squares) if system.model.norm == "each" else sum(squares, fmpq(0))
    return Crowds(ALWAYS, Start(0, (state,)), (mode,)), gap
