"""Certificates in matrices: in words, in sympy, as SMT-LIB, and as a decoy to run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
from flint import fmpq

from certify.checker import Rejected
from certify.checker.exact.formulas import Atom, Lifting
from certify.checker.exact.system import System
from certify.checker.matrices.argument import LinearDecoy, LinearLeak, Plan
from certify.checker.matrices.check import start_of
from certify.checker.matrices.decoys import BoundedDecoy
from certify.checker.matrices.plant import plant_of
from certify.polynomials.numeric import Array, Function, real
from opacert.presenting import formulas
from opacert.presenting.decoys import CertifiedDecoy
from opacert.presenting.forms.exact import symbolic_run
from opacert.presenting.forms.view import View
from opacert.presenting.formulas import MAX_LINES, Section
from opacert.presenting.smt.export import Files, set_scripts
from opacert.presenting.smt.script import Script, Values, every, number, point, polynomial
from opacert.presenting.symbolic.shapes import Symbolic, SymbolicCertificate, SymbolicMode
from opacity_model.model import Model
from opacity_model.trusted.polynomials import Monomial, Poly

if TYPE_CHECKING:
    from opacert.presenting.symbolic.polynomials import Converter

_ONLY_THE_STARTS = (
    "Only the claims about starts are exported. The later steps are bounds on matrices, which only verify checks."
)


def _inputs(plan: Plan, model: Model) -> Iterator[tuple[str, Poly, bool]]:
    """Each input's name, the decoy's scaled copy of it, and whether a correction is added to that."""
    decoy = BoundedDecoy(plant_of(model), plan)
    for j, (name, ratio) in enumerate(zip(model.input_names, plan.input_ratios, strict=True)):
        steered = decoy.feedback[:, j].any() or decoy.feedforward[..., j].any()
        yield name, Poly.var(name) * ratio + (1 - ratio) * decoy.plant.centre[j], bool(steered)


def _decoy_sections(model: Model, argument: LinearDecoy) -> Iterator[Section]:
    for which, plan in formulas.first_parts(argument.plans, "plan"):
        yield from ((heading + which, lines) for heading, lines in _plan_sections(plan, model))


def _plan_sections(plan: Plan, model: Model) -> Iterator[Section]:
    yield "For the secret starts with", [f"{formulas.polynomial(poly)} >= 0" for poly in plan.region]
    start, _ = start_of(System(model), plan)
    changed = formulas.decoy_values({x: poly for x, poly in start.items() if poly != Poly.var(x)})
    yield "Decoy's start", ["as the secret start, but for"] * (len(changed) < len(start)) + changed
    correction = " + a correction that depends only on the start and the step"
    lines = [f"hat({u}) = {formulas.polynomial(copy)}{correction * added}" for u, copy, added in _inputs(plan, model)]
    yield "Decoy's input", lines
    difference = "hat(x) - x" if plan.ratio == 1 else f"hat(x) - {formulas.number(plan.ratio)}*x"
    lines = [f"{difference} is followed for {plan.steps:,} steps, with every rounding error bounded."]
    if model.horizon is None or plan.steps <= model.horizon:
        kind = "A quadratic norm" if plan.metric.lossless is None else "An exact quadratic norm that never grows"
        lines.append(f"{kind} bounds it from there on.")
    yield "Why it stays close, and in X and U", lines


def _leak_sections(model: Model, leak: LinearLeak) -> list[Section]:
    lines = []
    for part in leak.separations:
        terms: dict[Monomial, fmpq] = {(f"{name}'",): c for name, c in zip(model.state_names, part.normal, strict=True)}
        level = part.bound + sum(
            c * fmpq(*x.as_integer_ratio()) for c, x in zip(part.normal, leak.witness.start, strict=True)
        )
        lines.append(f"{formulas.polynomial(Poly(terms), max_terms=8)} < {formulas.number(level)}")
    heading = f"A run that stays close for the witness's {len(leak.witness.inputs):,} steps must start with"
    return [(heading, [*formulas.shortened(lines, MAX_LINES - 1, "lines"), "No start outside the secret set does."])]


def _symbolic(argument: LinearDecoy, convert: Converter) -> SymbolicCertificate:
    """A mode for each plan. The correction w(k) to an input is worked out step by step, and has no formula."""
    import sympy

    model, modes = convert.model, []
    for index, plan in enumerate(argument.plans):
        policy = {
            convert.hats[u]: convert.expression(copy) + (sympy.Function(f"w_{u}")(convert.step) if steered else 0)
            for u, copy, steered in _inputs(plan, model)
        }
        modes.append(SymbolicMode(None, policy, following=convert.number(index)))
    starts = [start_of(System(model), plan)[0] for plan in argument.plans]
    regions = [convert.all_of(map(Atom, plan.region)) for plan in argument.plans]

    def by_region(values: Iterable[Symbolic]) -> Symbolic:
        return sympy.Piecewise(*zip(values, regions, strict=True))

    start = {convert.hats[x]: by_region(convert.expression(each[x]) for each in starts) for x in model.state_names}
    return SymbolicCertificate(convert.hat, start, tuple(modes), by_region(range(len(modes))))


def _decoy_scripts(model: Model, argument: LinearDecoy, delta: Fraction) -> Files:
    yield from set_scripts(model)
    s = Script(model)
    x = s.states("secret")
    regions = " ".join(_in_region(plan, x) for plan in argument.plans)
    yield s.finish("cover", [s.starts(x, secret=True)], [f"(or false {regions})"])
    for k, plan in enumerate(argument.plans):
        s = Script(model)
        x = s.states("secret")
        row = ["1.0", *(s.define(polynomial(feature, x)) for feature in plan.features)]
        moved = zip(x, _times(row, plan.offset, len(x)), strict=True)
        decoy = {name: s.define(f"(+ (* {number(plan.ratio)} {x[name]}) {offset})") for name, offset in moved}
        goals = [s.starts(decoy, secret=False), *(_within(feature, fmpq(1)) for feature in row[1:])]
        goals += [f"(>= {_dot(row, cut)} 0.0)" for cut in plan.cuts]
        if plan.reach.start is not None:
            claims = zip(
                x.values(), _times(row, plan.reach.start, len(x)), _sized(plan.reach.spread, len(x)), strict=True
            )
            goals += [_within(f"(- {state} {near})", spread) for state, near, spread in claims]
        yield s.finish(f"start {k}", [s.starts(x, secret=True), _in_region(plan, x)], goals)


def _leak_scripts(model: Model, leak: LinearLeak, delta: Fraction) -> Files:
    yield from set_scripts(model)
    s = Script(model)
    yield s.finish("witness 0", [], [s.starts(point(s, leak.witness.start, model.state_names), secret=True)])
    s = Script(model)
    decoy = s.states("decoy")
    errors = [f"(- {x} {number(start)})" for x, start in zip(decoy.values(), leak.witness.start, strict=True)]
    extents = zip(errors, _sized(leak.extents, len(errors)), strict=True)
    near = [_within(error, extent) for error, extent in extents if extent is not None]
    outside = " ".join(f"(>= {_dot(errors, part.normal)} {number(part.bound)})" for part in leak.separations)
    yield s.finish("start", [s.starts(decoy, secret=False)], [*near, f"(or false {outside})"])


def _in_region(plan: Plan, x: Values) -> str:
    return every(f"(>= {polynomial(poly, x)} 0.0)" for poly in plan.region)


def _within(term: str, size: fmpq) -> str:
    return f"(<= {number(-size)} {term} {number(size)})"


def _sized(items: Sequence[fmpq], count: int) -> Sequence[fmpq]:
    if len(items) != count:
        raise Rejected("one of its rows has the wrong length")
    return items


def _dot(terms: Sequence[str], weights: Sequence[fmpq]) -> str:
    pairs = zip(terms, _sized(weights, len(terms)), strict=True)
    return f"(+ 0.0 0.0 {' '.join(f'(* {number(c)} {term})' for term, c in pairs if c)})"


def _times(row: Sequence[str], matrix: Sequence[Sequence[fmpq]], count: int) -> list[str]:
    return [_dot(row, [_sized(line, count)[i] for line in matrix]) for i in range(count)]


class _PlannedDecoy(CertifiedDecoy):
    def __init__(self, model: Model, argument: LinearDecoy) -> None:
        self._plant = plant_of(model)
        self._decoys = [BoundedDecoy(self._plant, plan) for plan in argument.plans]
        self._centre = np.array([*map(real, self._plant.centre)])
        self._lanes: list[tuple[BoundedDecoy, np.ndarray, Array, Array]] = []
        """For each plan: its lanes, their s, and their s W."""

    def _at(self, polys: Sequence[Poly], x: Array) -> Array:
        return Function(polys, self._plant.model.state_names, Lifting())(x)

    def start(self, x: Array) -> Array:
        depths = [self._at(decoy.plan.region, x).min(axis=0, initial=np.inf) for decoy in self._decoys]
        chosen, starts, self._lanes = np.argmax(depths, axis=0), np.empty(x.shape), []
        for k, decoy in enumerate(self._decoys):
            lanes = chosen == k
            s = self._at([Poly.const(1), *decoy.plan.features], x[:, lanes]).T
            offsets = s @ decoy.offset.mid
            starts[:, lanes] = real(decoy.plan.ratio) * x[:, lanes] + offsets.T
            self._lanes.append((decoy, lanes, s, offsets * decoy.followed))
        return starts

    def answer(self, step: int, x: Array, x_hat: Array, u: Array) -> Array:
        plant, answers = self._plant, np.empty(u.shape)
        for decoy, lanes, s, offsets in self._lanes:
            correction = offsets @ decoy.feedback + s @ decoy.feedforward[min(step, len(decoy.feedforward) - 1)]
            shrinks = np.array([real(1 - ratio) for ratio in decoy.plan.input_ratios])
            answers[:, lanes] = u[:, lanes] + (shrinks * (self._centre - u[:, lanes].T) + correction).T
            pull = real(1 - decoy.plan.ratio) * plant.pull.values.mid
            offsets[:] = (offsets @ plant.a.values.mid + correction @ plant.b.values.mid + pull) * decoy.followed
        return answers


VIEWS = {
    LinearDecoy: View(
        _decoy_sections,
        _decoy_scripts,
        lambda argument: _ONLY_THE_STARTS,
        _symbolic,
        lambda model, argument, units: _PlannedDecoy(model, argument),
    ),
    LinearLeak: View(_leak_sections, _leak_scripts, lambda leak: _ONLY_THE_STARTS, symbolic_run),
}
