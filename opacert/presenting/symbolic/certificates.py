"""A certificate's start map, policy and barrier as sympy expressions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import sympy

from certify import checker
from certify.checker.bounds.argument import BoxBounds
from certify.checker.certificate import Cell, Certificate, LeakAlongRun, LeakByDescent, Mode, Opacity, hat
from certify.checker.crowds.argument import Crowds, MarkedLeak, NeverSecret, SecretAtStart
from certify.checker.crowds.derived import derived
from certify.checker.matrices.argument import LinearDecoy
from opacert.presenting.symbolic.bounds import symbolic_bounds
from opacert.presenting.symbolic.crowds import symbolic_crowds
from opacert.presenting.symbolic.matrices import symbolic_plans
from opacert.presenting.symbolic.models import Symbolic, number
from opacert.presenting.symbolic.polynomials import Polynomials
from opacert.presenting.symbolic.shapes import SymbolicCertificate, SymbolicMode, Values
from opacert.results import witness_in
from opacity_model import Model, ModelError
from opacity_model.runs import Run


def symbolic_certificate(model: Model, certificate: Certificate) -> SymbolicCertificate:
    try:
        found = _converted(certificate, Polynomials(model))
    except (LookupError, ValueError, checker.Rejected):
        raise ModelError(
            "certificate: it does not fit the model. Is it for another model, or another notion?"
        ) from None
    if found is None:
        raise ModelError("certificate: it lists states, and has no formula. `opacert certify` prints a summary of it.")
    return found


def _converted(certificate: Certificate, polys: Polynomials) -> SymbolicCertificate | None:
    argument, model = certificate.argument, polys.model
    if isinstance(argument, Opacity):
        start = polys.decoy_values(argument.start, model.state_names, lambda move: move.values)
        first = polys.tree(argument.start, lambda move: sympy.Integer(move.mode))
        return SymbolicCertificate(polys.hat, start, tuple(_mode(mode, polys) for mode in argument.modes), first)
    if isinstance(argument, LeakByDescent):
        policy = {sympy.Symbol(name): polys.expression(argument.policy[name]) for name in model.input_names}
        mode = SymbolicMode(polys.all_of(argument.invariant), policy, polys.expression(argument.barrier))
        return SymbolicCertificate(polys.hat, _point(model.state_names, argument.start), (mode,))
    if (run := witness_in(certificate)) is not None:
        stages = argument.stages if isinstance(argument, LeakAlongRun | MarkedLeak) else None
        return SymbolicCertificate(polys.hat, _point(model.state_names, run.start), _steps(run, stages, polys))
    if isinstance(argument, LinearDecoy):
        return symbolic_plans(argument, polys)
    if isinstance(argument, BoxBounds):
        return symbolic_bounds(argument, polys)
    if isinstance(argument, Crowds):
        return symbolic_crowds(argument, polys)
    if isinstance(argument, NeverSecret | SecretAtStart) and argument.inner is not None:
        inner = Polynomials(derived(model, argument))
        # A state that the derived model adds is 1 on the secret run and 0 on its decoy.
        for role in inner.model.state_names[len(model.states) :]:
            inner.variables |= {role: sympy.S.One, hat(role): sympy.S.Zero}
        if found := _converted(checker.loads(argument.inner), inner):
            return replace(
                found, hat=polys.hat, start={x: found.start[x] for x in found.start if x in polys.hats.values()}
            )
    return None


def _point(names: Sequence[str], values: Sequence[Symbolic]) -> Values:
    return {sympy.Symbol(name): number(value) for name, value in zip(names, values, strict=True)}


def _mode(mode: Mode, polys: Polynomials) -> SymbolicMode:
    return SymbolicMode(
        invariant=polys.all_of(mode.invariant),
        policy=polys.decoy_values(mode.policy, polys.model.input_names, lambda move: move.values),
        barrier=polys.barrier(mode.invariant),
        following=polys.tree(mode.policy, lambda move: sympy.Integer(move.mode)),
    )


def _steps(run: Run, stages: Sequence[Sequence[Cell]] | None, polys: Polynomials) -> tuple[SymbolicMode, ...]:
    """A mode for each step, whose invariant holds the decoys that are still close. At the last there is none."""
    modes = [
        SymbolicMode(
            invariant=None if stages is None else sympy.Or(*(polys.all_of(cell.invariant) for cell in stages[step])),
            policy=_point(polys.model.input_names, inputs),
            following=sympy.Integer(step + 1),
        )
        for step, inputs in enumerate(run.inputs)
    ]
    return (*modes, SymbolicMode(sympy.false, {}, following=sympy.Integer(len(modes))))
