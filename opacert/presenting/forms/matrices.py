"""Certificates in matrices, for people and for other tools: in words, as SMT-LIB, and as a decoy that can be run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from flint import fmpq

from certify.checker import Rejected
from certify.checker.exact.system import System
from certify.checker.matrices.argument import LinearDecoy, LinearLeak, Plan
from certify.checker.matrices.check import start_of
from certify.checker.matrices.decoys import Decoy
from certify.checker.matrices.plant import plant_of
from certify.polynomials.numeric import Array, real
from opacert.presenting import formulas
from opacert.presenting.formulas import MAX_LINES, MAX_PARTS, Section
from opacert.presenting.smt.export import domain_scripts
from opacert.presenting.smt.parts import point
from opacert.presenting.smt.script import Script, Values, every, number, polynomial
from opacity_model.expressions import Var
from opacity_model.model import Model
from opacity_model.trusted.polynomials import Monomial, Poly


def sections(argument: LinearDecoy | LinearLeak, model: Model) -> list[Section]:
    if isinstance(argument, LinearLeak):
        return _leak_sections(argument, model)
    found = []
    for k, plan in enumerate(argument.plans[:MAX_PARTS]):
        which = f" (plan {k + 1} of {len(argument.plans)})" * (len(argument.plans) > 1)
        found += [(heading + which, _at_most(lines)) for heading, lines in _plan_sections(plan, model) if lines]
    return found


def _plan_sections(plan: Plan, model: Model) -> Iterator[Section]:
    yield "For the secret starts with", [f"{formulas.polynomial(poly)} >= 0" for poly in plan.region]
    start, _ = start_of(System(model), plan)
    changed = [f"hat({x}) = {formulas.polynomial(poly)}" for x, poly in start.items() if poly != Poly.var(x)]
    yield "Decoy's start", ["as the secret start, but for"] * (len(changed) < len(start)) + changed
    decoy, lines = Decoy(plant_of(model), plan), []
    for j, (name, ratio) in enumerate(zip(model.input_names, plan.input_ratios, strict=True)):
        scaled = formulas.polynomial(Poly.var(name) * ratio + (1 - ratio) * decoy.plant.centre[j])
        steered = decoy.feedback[:, j].any() or decoy.feedforward[..., j].any()
        lines.append(
            f"hat({name}) = {scaled}" + " + a correction that depends only on the start and the step" * int(steered)
        )
    yield "Decoy's input", lines
    difference = "hat(x) - x" if plan.ratio == 1 else f"hat(x) - {formulas.number(plan.ratio)}*x"
    lines = [f"{difference} is followed for {plan.steps:,} steps, with every rounding error bounded."]
    if model.horizon is None or plan.steps <= model.horizon:
        kind = "A quadratic norm" if plan.metric.lossless is None else "An exact quadratic norm that never grows"
        lines.append(f"{kind} bounds it from there on.")
    yield "Why it stays close, and in X and U", lines


def _leak_sections(leak: LinearLeak, model: Model) -> list[Section]:
    lines = []
    for part in leak.separations:
        terms: dict[Monomial, fmpq] = {(f"{name}'",): c for name, c in zip(model.state_names, part.normal, strict=True)}
        level = part.bound + sum(
            c * fmpq(*x.as_integer_ratio()) for c, x in zip(part.normal, leak.witness.start, strict=True)
        )
        lines.append(f"{formulas.polynomial(Poly(terms), max_terms=8)} < {formulas.number(level)}")
    heading = f"A run that stays close for the witness's {len(leak.witness.inputs):,} steps must start with"
    return [(heading, [*_at_most(lines), "No start outside the secret set does."])]


def _at_most(lines: list[str]) -> list[str]:
    return lines if len(lines) <= MAX_LINES else [*lines[:MAX_LINES], f"... ({len(lines) - MAX_LINES} more)"]


def not_exported(argument: LinearDecoy | LinearLeak) -> str | None:
    return (
        "Only the claims about starts are exported. The later steps are bounds on matrices, which only verify checks."
    )


def scripts(model: Model, argument: LinearDecoy | LinearLeak, delta: Fraction) -> Iterator[tuple[str, str]]:
    yield from domain_scripts(replace(model, dynamics=tuple(map(Var, model.state_names)), outputs={}))
    if isinstance(argument, LinearLeak):
        yield from _leak_scripts(model, argument)
        return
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


def _leak_scripts(model: Model, leak: LinearLeak) -> Iterator[tuple[str, str]]:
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


class LinearStrategy:
    """The decoy of a certificate. Arrays are indexed [variable, lane], and steps must come in order after `start`."""

    def __init__(self, model: Model, argument: LinearDecoy) -> None:
        self._plant = plant_of(model)
        self._decoys = [Decoy(self._plant, plan) for plan in argument.plans]
        self._centre = np.array([*map(real, self._plant.centre)])
        self._lanes: list[tuple[Decoy, np.ndarray, Array, Array]] = []
        """For each plan: its lanes, their s, and their s W."""

    def _at(self, polys: Sequence[Poly], x: Array) -> Array:
        states, values = dict(zip(self._plant.model.state_names, x, strict=True)), np.zeros((len(polys), x.shape[1]))
        for value, poly in zip(values, polys, strict=True):
            for monomial, c in poly.terms.items():
                value += real(c) * np.prod([states[name] for name in monomial], axis=0)
        return values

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


def strategy(model: Model, argument: LinearDecoy | LinearLeak) -> LinearStrategy | None:
    return LinearStrategy(model, argument) if isinstance(argument, LinearDecoy) else None
