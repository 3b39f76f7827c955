"""A certificate's start map, policy and barrier as sympy expressions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy

from certify.checker.anytime.argument import MarkedLeak, SecretAtStart
from certify import checker
from certify.checker.linear.argument import LinearDecoy
from certify.checker.certificate import Certificate, LeakAlongRun, LeakByDescent, Mode, Opacity
from opacert.symbolic.models import Symbolic, number
from opacert.symbolic.polynomials import Polynomials
from certify.checker.formulas import Atom
from certify.checker.system import System
from opacity_model.trusted.polynomials import Poly
from opacity_model import Model, ModelError

Values = Mapping[Symbolic, Symbolic]


@dataclass(frozen=True)
class SymbolicMode:
    """While the pair of runs is in this mode, `invariant` holds, and `policy` gives the inputs."""

    invariant: Symbolic | None
    """None if the proof follows the pair step by step in its place."""
    policy: Values
    barrier: Symbolic | None = None
    """For opacity, a function that is at most 0 on the invariant and only there. For a leak, one that must fall."""
    following: Symbolic = sympy.Integer(0)
    """The number of the next mode."""


@dataclass(frozen=True)
class SymbolicCertificate:
    """For opacity, `start` and each policy are the decoy's. For a leak, they are the secret run's."""

    hat: Values
    """The decoy's symbol for each state and input."""
    start: Values
    modes: Sequence[SymbolicMode]
    first: Symbolic = sympy.Integer(0)
    """The number of the first mode."""


def symbolic_certificate(model: Model, certificate: Certificate) -> SymbolicCertificate:
    argument, polys = certificate.argument, Polynomials(model)
    if isinstance(argument, SecretAtStart) and argument.inner is not None:
        return symbolic_certificate(model, checker.loads(argument.inner))
    hats = {sympy.Symbol(name): symbol for name, symbol in polys.hats.items()}
    try:
        if isinstance(argument, Opacity):
            start = polys.decoy_values(argument.start, model.state_names, lambda move: move.values)
            first = polys.tree(argument.start, lambda move: sympy.Integer(move.mode))
            return SymbolicCertificate(hats, start, tuple(_mode(mode, polys) for mode in argument.modes), first)
        if isinstance(argument, LeakByDescent):
            policy = {sympy.Symbol(name): polys.expression(argument.policy[name]) for name in model.input_names}
            mode = SymbolicMode(polys.all_of(argument.invariant), policy, polys.expression(argument.barrier))
            return SymbolicCertificate(hats, _point(model.state_names, argument.start), (mode,))
        if isinstance(argument, LeakAlongRun | MarkedLeak):
            return SymbolicCertificate(hats, _point(model.state_names, argument.witness.start), _steps(argument, polys))
        if isinstance(argument, LinearDecoy):
            return SymbolicCertificate(hats, *_plans(argument, polys))
    except (KeyError, ValueError, checker.Rejected):
        raise ModelError("certificate: its states and inputs are not the model's. Is it for another model?") from None
    raise ModelError(
        f"certificate: its form, {argument.form}, is a computation with no closed formula. `opacert certify` prints "
        "a summary of it. For formulas, ask `certify` for the form 'relation', 'stationary' or 'run'."
    )


def _point(names: Sequence[str], values: Sequence[Symbolic]) -> Values:
    return {sympy.Symbol(name): number(value) for name, value in zip(names, values, strict=True)}


def _mode(mode: Mode, polys: Polynomials) -> SymbolicMode:
    closed = mode.invariant and all(atom.relation != ">" for atom in mode.invariant)
    excesses = [
        sympy.Abs(polys.expression(atom.poly)) if atom.relation == "==" else -polys.expression(atom.poly)
        for atom in mode.invariant
    ]
    return SymbolicMode(
        invariant=polys.all_of(mode.invariant),
        policy=polys.decoy_values(mode.policy, polys.model.input_names, lambda move: move.values),
        # Unevaluated, since sympy would compare every pair of them.
        barrier=(excesses[0] if len(excesses) == 1 else sympy.Max(*excesses, evaluate=False)) if closed else None,
        following=polys.tree(mode.policy, lambda move: sympy.Integer(move.mode)),
    )


def _plans(argument: LinearDecoy, polys: Polynomials) -> tuple[Values, tuple[SymbolicMode, ...], Symbolic]:
    """A mode for each plan. The correction w(k) to an input is worked out step by step, and has no formula."""
    from certify.checker.linear.check import start_of
    from certify.checker.linear.decoys import Decoy
    from certify.checker.linear.plant import plant_of

    model, modes, starts = polys.model, [], []
    for index, plan in enumerate(argument.plans):
        decoy, policy = Decoy(plant_of(model), plan), {}
        for j, (name, ratio) in enumerate(zip(model.input_names, plan.input_ratios, strict=True)):
            steered = decoy.feedback[:, j].any() or decoy.feedforward[..., j].any()
            correction = sympy.Function(f"w_{name}")(sympy.Symbol("k", integer=True)) if steered else 0
            scaled = Poly.var(name) * ratio + (1 - ratio) * decoy.plant.centre[j]
            policy[polys.hats[name]] = polys.expression(scaled) + correction
        modes.append(SymbolicMode(None, policy, following=sympy.Integer(index)))
        starts.append(start_of(System(model), plan)[0])
    regions = [polys.all_of(map(Atom, plan.region)) for plan in argument.plans]

    def by_region(values: Iterable[Symbolic]) -> Symbolic:
        return sympy.Piecewise(*zip(values, regions, strict=True))

    start = {polys.hats[x]: by_region(polys.expression(each[x]) for each in starts) for x in model.state_names}
    return start, tuple(modes), by_region(range(len(modes)))


def _steps(argument: LeakAlongRun | MarkedLeak, polys: Polynomials) -> tuple[SymbolicMode, ...]:
    """A mode for each step, whose invariant holds the decoys that are still close. At the last there is none."""
    modes = [
        SymbolicMode(
            invariant=sympy.Or(*(polys.all_of(cell.invariant) for cell in cells)),
            policy=_point(polys.model.input_names, inputs),
            following=sympy.Integer(step),
        )
        for step, (cells, inputs) in enumerate(zip(argument.stages, argument.witness.inputs, strict=False), 1)
    ]
    return (*modes, SymbolicMode(sympy.false, {}, following=sympy.Integer(len(modes))))
