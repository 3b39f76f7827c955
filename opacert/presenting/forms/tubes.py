"""Certificates by tubes: in words, in sympy, as SMT-LIB, as a decoy to run, and as bands to draw."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from certify.checker.bounds.motion import expression
from certify.checker.bounds.slopes import ZERO
from certify.checker.certificate import leaves
from certify.checker.tubes.argument import Tube, Tubes
from certify.checker.tubes.check import boxes_of
from certify.checker.tubes.pairs import ERROR, RUN
from certify.checker.tubes.stepping import Stepper
from opacert.presenting import formulas
from opacert.presenting.decoys import PiecewiseDecoy, Rule
from opacert.presenting.forms.bounds import script_of
from opacert.presenting.forms.view import Bands, View
from opacert.presenting.formulas import Section
from opacert.presenting.phrases import steps
from opacert.presenting.smt.export import Files, set_scripts
from opacert.presenting.symbolic.shapes import SymbolicCertificate, SymbolicMode
from opacity_model.conditions import And, Compare, Condition, Or
from opacity_model.expressions import Const, Var
from opacity_model.model import Model, Variable
from opacity_model.trees import substitute_in
from opacity_model.trusted.elementary import Array

if TYPE_CHECKING:
    from opacert.presenting.symbolic.polynomials import Converter


def _tubes(argument: Tubes) -> list[Tube]:
    return [tube for _, tube in leaves(argument.pieces) if tube is not None]


def _sections(model: Model, argument: Tubes) -> Iterator[Section]:
    def start(tube: Tube | None) -> list[str]:
        return ["no secret start"] if tube is None else formulas.decoy_values(tube.start)

    yield "Start map", formulas.tree(argument.pieces, start)
    for which, tube in formulas.first_parts(_tubes(argument), "piece"):
        policy = [f"hat({name}) = {name}" for name in model.input_names if name not in tube.steering]
        for name, rule in tube.steering.items():
            (line,) = formulas.decoy_values({name: rule.value})
            policy.append(f"{line}, cut to [{formulas.number(rule.low)}, {formulas.number(rule.high)}]")
        yield "Policy" + which, policy
        boxes = tube.cuts.count(0)
        lines = [f"the pairs from {boxes:,} {'box' if boxes == 1 else 'boxes'} of starts, for {steps(tube.steps)}"]
        if tube.period is not None:
            lines.append(f"then a box around them, which they are in again within {steps(tube.period)}")
        yield "Tube" + which, lines


def _symbolic(argument: Tubes, convert: Converter) -> SymbolicCertificate:
    """A mode for each piece of the secret starts. The tube itself is no formula."""
    import sympy

    tubes, modes = _tubes(argument), []
    numbers = {id(tube): convert.number(index) for index, tube in enumerate(tubes)}
    for tube in tubes:
        policy = {convert.hats[name]: convert.variable(name) for name in convert.model.input_names}
        for name, rule in tube.steering.items():
            above = sympy.Max(convert.expression(rule.value), convert.number(rule.low), evaluate=False)
            policy[convert.hats[name]] = sympy.Min(above, convert.number(rule.high), evaluate=False)
        modes.append(SymbolicMode(invariant=None, policy=policy, barrier=None, following=numbers[id(tube)]))
    start = convert.decoy_values(argument.pieces, convert.model.state_names, lambda tube: tube.start)
    first = convert.tree(argument.pieces, lambda tube: numbers[id(tube)])
    return SymbolicCertificate(convert.hat, start, tuple(modes), first)


def _scripts(model: Model, argument: Tubes, delta: Fraction) -> Files:
    yield from set_scripts(model)
    states = {name: Var(name) for name in model.state_names}
    for k, (path, tube) in enumerate(leaves(argument.pieces)):
        route = [model.secret_starts, *(Compare(expression(test.poly, states), test.relation, ZERO) for test in path)]
        goal: Condition = Or(())
        if tube is not None:
            decoy = {name: expression(value, states) for name, value in tube.start.items()}
            ends = [(one.value, op, end) for one in tube.coordinates for op, end in ((">=", one.low), ("<=", one.high))]
            inside = (Compare(expression(value, states), op, Const(end)) for value, op, end in ends)
            goal = And((substitute_in(model.decoy_starts, decoy), *inside))
        yield script_of(model, f"start {k}", model.state_names, route, goal)


def _not_exported(_: Tubes) -> str:
    return "Only the claims about the starts are exported. The steps of the tube are checked by verify alone."


def _decoy(model: Model, argument: Tubes, _: object) -> PiecewiseDecoy:
    def rule(tube: Tube) -> Rule:
        return Rule(tube.start, [(Variable(u, one.low, one.high), one.value) for u, one in tube.steering.items()])

    decoy = PiecewiseDecoy(model, [(path, rule(tube)) for path, tube in leaves(argument.pieces) if tube is not None])
    decoy.settling = max((tube.steps for tube in _tubes(argument)), default=0)
    return decoy


def _bands(model: Model, argument: Tubes, least: int) -> Bands:
    tubes = _tubes(argument)
    closes = max((tube.steps for tube in tubes if tube.period is not None), default=None)
    last = (model.horizon or 0) if closes is None else max(closes, least)
    hulls = [_hull(model, tube, last) for tube in tubes]
    ends = np.array([np.fmin.reduce([low for low, _ in hulls]), np.fmax.reduce([high for _, high in hulls])])
    return Bands(ends[..., RUN], ends[..., ERROR], closes)


def _hull(model: Model, tube: Tube, last: int) -> tuple[Array, Array]:
    """The outputs' bounds over all its boxes, as [step, output, side]. All later steps share those that close it."""
    low, high = np.full((2, tube.steps + 1, len(model.outputs), 3), np.nan)
    stepper, count = Stepper(model, tube), len(model.states)
    for now in (now for box in boxes_of(tube) for now in stepper.slices(*box) if now.alive.any()):
        step, outputs = min(now.step, tube.steps), now.values.roots[count : count + len(model.outputs)]
        low[step] = np.fmin(low[step], [y.low[now.alive].min(axis=0) for y in outputs])
        high[step] = np.fmax(high[step], [y.high[now.alive].max(axis=0) for y in outputs])
    shown = np.minimum(np.arange(last + 1), tube.steps)
    return low[shown], high[shown]


VIEWS = {Tubes: View(_sections, _scripts, _not_exported, _symbolic, _decoy, bands=_bands)}
