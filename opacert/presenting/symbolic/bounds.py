"""A certificate by bounds on boxes as sympy expressions."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from itertools import combinations_with_replacement

import sympy

from certify.checker.bounds import argument as bounds
from certify.checker.bounds.motion import motion, shared, sources
from certify.checker.certificate import hat, leaves
from opacert.presenting.symbolic.models import Symbolic, number
from opacert.presenting.symbolic.polynomials import Polynomials, largest
from opacert.presenting.symbolic.shapes import STEP_NUMBER, SymbolicCertificate, SymbolicMode, Values
from opacity_model.expressions import mentioned
from opacity_model.model import Model


def symbolic_bounds(argument: bounds.BoxBounds, polys: Polynomials) -> SymbolicCertificate:
    """A mode for each piece of the secret starts. A pair stays in the mode that it starts in."""
    strategies = [strategy for _, strategy in leaves(argument.pieces) if strategy is not None]
    numbers = {id(strategy): sympy.Integer(index) for index, strategy in enumerate(strategies)}
    start = polys.decoy_values(argument.pieces, polys.model.state_names, lambda strategy: strategy.start)
    modes = tuple(_mode(strategy, numbers[id(strategy)], polys) for strategy in strategies)
    return SymbolicCertificate(polys.hat, start, modes, polys.tree(argument.pieces, lambda piece: numbers[id(piece)]))


def _mode(strategy: bounds.Strategy, index: Symbolic, polys: Polynomials) -> SymbolicMode:
    model, decoy = polys.model, strategy.decoy
    values = {name: polys.variable(name) for name in model.state_names}
    values[bounds.CLOCK] = polys.variables[bounds.CLOCK] = number(strategy.clock or Fraction(0)) ** STEP_NUMBER
    policy = {polys.hats[name]: polys.variable(name) for name in model.input_names}
    if isinstance(decoy, bounds.Feedback):
        for name in model.state_names:
            ratio = number(decoy.ratios.get(name, Fraction(1)))
            values[bounds.error(name)] = polys.variable(hat(name)) - ratio * values[name]
        for entry in model.inputs:
            answer = polys.expression(decoy.policy[entry.name])
            answer = answer if entry.low is None else sympy.Max(answer, number(entry.low), evaluate=False)
            answer = answer if entry.high is None else sympy.Min(answer, number(entry.high), evaluate=False)
            policy[polys.hats[entry.name]] = answer
    box = {name: strategy.box[name] for name in motion(model, strategy.start, decoy, strategy.clock).following}
    excesses = [-level for level in _evaluated(strategy.levels, box, values)]
    for name, (low, high) in box.items():
        excesses += [number(low) - values[name], values[name] - number(high)]
    return SymbolicMode(
        invariant=sympy.And(*(excess <= 0 for excess in excesses)),
        policy=policy,
        barrier=largest(excesses) if excesses else None,
        following=index,
        metric=_metric(model, strategy, decoy, box, values) if isinstance(decoy, bounds.Contraction) else None,
    )


def _evaluated(rows: bounds.Polynomials, box: bounds.Box, values: Mapping[str, Symbolic]) -> list[Symbolic]:
    scaled = [
        (values[name] - number((low + high) / 2)) * number(2 / Fraction(high - low or 2))
        for name, (low, high) in box.items()
    ]
    monomials = [sympy.Mul(*(z**n for z, n in zip(scaled, powers, strict=True))) for powers in rows.exponents]
    return [
        sympy.Add(*(number(Fraction(c)) * monomial for c, monomial in zip(row, monomials, strict=True)))
        for row in rows.coefficients
    ]


def _metric(
    model: Model, strategy: bounds.Strategy, decoy: bounds.Contraction, box: bounds.Box, values: Mapping[str, Symbolic]
) -> Values:
    same = shared(model, strategy.start, decoy)
    states = [values[name] for name in sources(model, mentioned([*model.outputs.values()])) if name not in same]
    return dict(zip(combinations_with_replacement(states, 2), _evaluated(decoy.metric, box, values), strict=True))
