"""A certificate in matrices as sympy expressions."""

from __future__ import annotations

from collections.abc import Iterable

import sympy

from certify.checker.exact.formulas import Atom
from certify.checker.exact.system import System
from certify.checker.matrices.argument import LinearDecoy
from certify.checker.matrices.check import start_of
from certify.checker.matrices.decoys import Decoy
from certify.checker.matrices.plant import plant_of
from opacert.presenting.symbolic.models import Symbolic
from opacert.presenting.symbolic.polynomials import Polynomials
from opacert.presenting.symbolic.shapes import STEP_NUMBER, SymbolicCertificate, SymbolicMode
from opacity_model.trusted.polynomials import Poly


def symbolic_plans(argument: LinearDecoy, polys: Polynomials) -> SymbolicCertificate:
    """A mode for each plan. The correction w(k) to an input is worked out step by step, and has no formula."""
    model, modes, starts = polys.model, [], []
    for index, plan in enumerate(argument.plans):
        decoy, policy = Decoy(plant_of(model), plan), {}
        for j, (name, ratio) in enumerate(zip(model.input_names, plan.input_ratios, strict=True)):
            steered = decoy.feedback[:, j].any() or decoy.feedforward[..., j].any()
            correction = sympy.Function(f"w_{name}")(STEP_NUMBER) if steered else 0
            scaled = Poly.var(name) * ratio + (1 - ratio) * decoy.plant.centre[j]
            policy[polys.hats[name]] = polys.expression(scaled) + correction
        modes.append(SymbolicMode(None, policy, following=sympy.Integer(index)))
        starts.append(start_of(System(model), plan)[0])
    regions = [polys.all_of(map(Atom, plan.region)) for plan in argument.plans]

    def by_region(values: Iterable[Symbolic]) -> Symbolic:
        return sympy.Piecewise(*zip(values, regions, strict=True))

    start = {polys.hats[x]: by_region(polys.expression(each[x]) for each in starts) for x in model.state_names}
    return SymbolicCertificate(polys.hat, start, tuple(modes), by_region(range(len(modes))))
