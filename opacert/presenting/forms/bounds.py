"""Certificates by bounds on boxes: in words, in sympy, as SMT-LIB, and as a decoy to run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

from certify.checker.bounds.argument import (
    CLOCK,
    Box,
    BoxBounds,
    Contraction,
    Feedback,
    Polynomials,
    Strategy,
    error,
)
from certify.checker.bounds.boxes import Claim
from certify.checker.bounds.check import claims_of, pieces_of
from certify.checker.bounds.claims import Claims
from certify.checker.bounds.motion import BETWEEN, expression, motion, shared, sources
from certify.checker.bounds.slopes import ONE, ZERO, plus, times
from certify.checker.certificate import hat, leaves
from opacert.presenting import formulas
from opacert.presenting.decoys import PiecewiseDecoy, Rule
from opacert.presenting.forms.view import View
from opacert.presenting.formulas import Section
from opacert.presenting.smt.export import Files, set_scripts
from opacert.presenting.smt.script import Script
from opacert.presenting.symbolic.shapes import Symbolic, SymbolicCertificate, SymbolicMode, Values
from opacity_model.conditions import And, Compare, Condition, Or
from opacity_model.expressions import Const, Expr, Power, Var, mentioned
from opacity_model.model import Model, Variable, within_ranges
from opacity_model.trees import substitute, substitute_in

if TYPE_CHECKING:
    from opacert.presenting.symbolic.polynomials import Converter

_Goal = Condition | tuple[Expr, ...]
"""A condition to meet, or expressions that must be defined."""


def _strategies(argument: BoxBounds) -> list[Strategy]:
    return [strategy for _, strategy in leaves(argument.pieces) if strategy is not None]


def _sections(model: Model, argument: BoxBounds) -> Iterator[Section]:
    def start(strategy: Strategy | None) -> list[str]:
        return ["no secret start"] if strategy is None else formulas.decoy_values(strategy.start)

    yield "Start map", formulas.tree(argument.pieces, start)
    for which, strategy in formulas.first_parts(_strategies(argument), "piece"):
        yield from ((heading + which, lines) for heading, lines in _parts(strategy, model))


def _parts(strategy: Strategy, model: Model) -> Iterator[Section]:
    decoy, shown = strategy.decoy, {CLOCK: "clock"}
    if isinstance(decoy, Feedback):
        for name in model.state_names:
            ratio = decoy.ratios.get(name, Fraction(1))
            factor = formulas.number(ratio)
            less = {"1": f" - {name}", "-1": f" + {name}", "0": ""}.get(factor, f" - {factor}*{name}")
            shown[error(name)] = f"hat({name}){less}"
        policy = formulas.decoy_values(decoy.policy, shown)
        yield "Policy", policy + ["each cut to its range"] * bool(policy)
    else:
        yield "Policy", [f"hat({name}) = {name}" for name in model.input_names]
    ends = {shown.get(name, name): [*map(formulas.number, both)] for name, both in strategy.box.items()}
    lines = [f"{low} <= {name} <= {high}" for name, (low, high) in ends.items()]
    lines += [f"a polynomial of degree {_degree(strategy.levels, row)} >= 0" for row in strategy.levels.coefficients]
    if strategy.clock is not None:
        lines.append(f"where clock = {formulas.number(strategy.clock)}^step")
    yield "Invariant of the pair" if isinstance(decoy, Feedback) else "Reach set", lines
    if isinstance(decoy, Contraction):
        degree = max((_degree(decoy.metric, row) for row in decoy.metric.coefficients), default=0)
        lines = [f"a matrix W of degree {degree}, with e e' <= W for the error e between neighbouring runs"]
        yield "Metric", lines + [f"hat({v}) {'>=' if sign > 0 else '<='} {v}" for v, sign in decoy.signs.items()]
    boxes = sum(cuts.count(0) for cuts in strategy.cuts.values())
    yield "Proof", [f"{len(strategy.cuts)} claims, shown on {boxes:,} boxes"]


def _degree(polynomials: Polynomials, row: Sequence[float]) -> int:
    return max((sum(exponent) for exponent, c in zip(polynomials.exponents, row, strict=True) if c), default=0)


def _symbolic(argument: BoxBounds, convert: Converter) -> SymbolicCertificate:
    """A mode for each piece of the secret starts. A pair stays in the mode that it starts in."""
    strategies = _strategies(argument)
    numbers = {id(strategy): convert.number(index) for index, strategy in enumerate(strategies)}
    start = convert.decoy_values(argument.pieces, convert.model.state_names, lambda strategy: strategy.start)
    modes = tuple(_symbolic_mode(strategy, numbers[id(strategy)], convert) for strategy in strategies)
    return SymbolicCertificate(
        convert.hat, start, modes, convert.tree(argument.pieces, lambda piece: numbers[id(piece)])
    )


def _symbolic_mode(strategy: Strategy, index: Symbolic, convert: Converter) -> SymbolicMode:
    import sympy

    model, decoy = convert.model, strategy.decoy
    values = {name: convert.variable(name) for name in model.state_names}
    values[CLOCK] = convert.variables[CLOCK] = convert.number(strategy.clock or Fraction(0)) ** convert.step
    policy = {convert.hats[name]: convert.variable(name) for name in model.input_names}
    if isinstance(decoy, Feedback):
        for name in model.state_names:
            ratio = convert.number(decoy.ratios.get(name, Fraction(1)))
            values[error(name)] = convert.variable(hat(name)) - ratio * values[name]
        for entry in model.inputs:
            answer = convert.expression(decoy.policy[entry.name])
            answer = answer if entry.low is None else sympy.Max(answer, convert.number(entry.low), evaluate=False)
            answer = answer if entry.high is None else sympy.Min(answer, convert.number(entry.high), evaluate=False)
            policy[convert.hats[entry.name]] = answer
    box = {name: strategy.box[name] for name in motion(model, strategy.start, decoy, strategy.clock).following}
    excesses = [-level for level in _evaluated(strategy.levels, box, values, convert)]
    for name, (low, high) in box.items():
        excesses += [convert.number(low) - values[name], values[name] - convert.number(high)]
    return SymbolicMode(
        invariant=sympy.And(*(excess <= 0 for excess in excesses)),
        policy=policy,
        barrier=convert.largest(excesses) if excesses else None,
        following=index,
        metric=_metric(strategy, decoy, box, values, convert) if isinstance(decoy, Contraction) else None,
    )


def _evaluated(rows: Polynomials, box: Box, values: Values, convert: Converter) -> list[Symbolic]:
    import sympy

    scaled = [
        (values[name] - convert.number((low + high) / 2)) * convert.number(2 / Fraction(high - low or 2))
        for name, (low, high) in box.items()
    ]
    monomials = [sympy.Mul(*(z**n for z, n in zip(scaled, powers, strict=True))) for powers in rows.exponents]
    return [
        sympy.Add(*(convert.number(c) * monomial for c, monomial in zip(row, monomials, strict=True)))
        for row in rows.coefficients
    ]


def _metric(strategy: Strategy, decoy: Contraction, box: Box, values: Values, convert: Converter) -> Values:
    model = convert.model
    same = shared(model, strategy.start, decoy)
    states = [values[name] for name in sources(model, mentioned([*model.outputs.values()])) if name not in same]
    return dict(
        zip(combinations_with_replacement(states, 2), _evaluated(decoy.metric, box, values, convert), strict=True)
    )


def _not_exported(argument: BoxBounds) -> str | None:
    if any(isinstance(strategy.decoy, Contraction) for strategy in _strategies(argument)):
        return "The claims on slopes, which are the metric's and the signs', are not exported. Only verify checks them."
    return None


def _scripts(model: Model, argument: BoxBounds, delta: Fraction) -> Files:
    """The claims are derived by the checker's own code, so these files test its arithmetic and not its logic."""
    pieces = pieces_of(model, argument)
    yield from set_scripts(model)
    states = {name: Var(name) for name in model.state_names}
    for k, (path, strategy) in enumerate(pieces):
        route = [model.secret_starts, *(Compare(expression(test.poly, states), test.relation, ZERO) for test in path)]
        if strategy is None:
            yield script_of(model, f"start {k}", model.state_names, route, Or(()))
            continue
        claims = claims_of(model, strategy, path, delta)
        yield script_of(model, f"start {k}", model.state_names, route, _started(model, claims))
        for number, claim in enumerate(claims.every()):
            if (stated := _stated(model, claims, claim)) is not None:
                yield script_of(model, f"piece {k} claim {number}", *stated)


def _started(model: Model, claims: Claims) -> Condition:
    strategy, states = claims.strategy, {name: Var(name) for name in model.state_names}
    decoy = {name: expression(value, states) for name, value in strategy.start.items()}
    goals = [substitute_in(model.decoy_starts, decoy), _inside(strategy.starts)]
    for end in (ZERO, ONE):
        entry = substitute(list(claims.motion.entry.values()), {BETWEEN: end})
        goals.append(substitute_in(_inside(claims.box), dict(zip(claims.motion.entry, entry, strict=True))))
    signs = strategy.decoy.signs if isinstance(strategy.decoy, Contraction) else {}
    goals += [Compare(decoy[name], ">=" if signs[name] > 0 else "<=", states[name]) for name in states if name in signs]
    return And(tuple(goals))


def _inside(box: Box) -> Condition:
    return within_ranges(tuple(Variable(name, *ends) for name, ends in box.items()))


def _stated(model: Model, claims: Claims, claim: Claim) -> tuple[Sequence[str], list[Condition], _Goal] | None:
    """Its variables, premises and goal."""
    exact = claim.name not in claims.strategy.cuts and not claim.evident
    if exact and claim.name in claims.motion.of_model and claim.exactly:
        return model.state_names + model.input_names, list(claim.exactly[0]), claim.exactly[1]
    levels = claims.strategy.levels
    premises = [_inside(claim.box), *claim.premises, *(_positive(levels, claims.now) if claim.levels else ())]
    if not callable(claim.goal):
        return list(claim.box), premises, claim.goal
    if claim.name == "defined":
        return list(claim.box), premises, claims.motion.defined
    if claim.name.startswith("level "):
        place = claims.later if claim.levels else claims.first
        return list(claim.box), premises, _positive(levels, place)[int(claim.name.split()[1])]
    return None


def _positive(polynomials: Polynomials, at: Sequence[Expr]) -> list[Condition]:
    monomials = [
        times(*(Power(z, n) for z, n in zip(at, powers, strict=True) if n)) for powers in polynomials.exponents
    ]
    sums = [
        [times(Const(Fraction(c)), m) for c, m in zip(row, monomials, strict=True)] for row in polynomials.coefficients
    ]
    return [Compare(plus(*terms), ">=", ZERO) for terms in sums]


def script_of(
    model: Model, name: str, names: Sequence[str], premises: Sequence[Condition], goal: _Goal
) -> tuple[str, str]:
    script = Script(replace(model, states=tuple(Variable(v, None, None) for v in names), inputs=(), public=()))
    values = script.states("pair")
    wanted = script.defined(goal, values) if isinstance(goal, tuple) else script.holds(goal, values)
    return script.finish(name, [script.holds(premise, values) for premise in premises], [wanted])


def _decoy(model: Model, argument: BoxBounds, _: object) -> PiecewiseDecoy:
    def rule(strategy: Strategy) -> Rule:
        policy = strategy.decoy.policy if isinstance(strategy.decoy, Feedback) else {}
        return Rule(strategy.start, [(u, policy[u.name]) for u in model.inputs if policy], float(strategy.clock or 0))

    return PiecewiseDecoy(model, [(path, rule(one)) for path, one in leaves(argument.pieces) if one is not None])


VIEWS = {BoxBounds: View(_sections, _scripts, _not_exported, _symbolic, _decoy)}
