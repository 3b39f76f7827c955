"""One linear program over all the steps of a chain of cells. Its multipliers are the affine barriers V_t.

The links x'(t+1) = f(x'(t), u'(t)) may each miss by s. If even the least s is positive, no decoy runs through the
chain, and the multipliers of the links say which form to bound at each step to show it.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import fmpq

from certify.checker.certificate import hat
from certify.methods.exact.leaks.stages import Node, Stages
from certify.polynomials.numeric import Array, affine, decimal, real
from certify.proving.farkas import Relaxation
from certify.proving.local import Local, norm
from certify.solvers.linear import LinearProgram
from opacity_model.resumable import checkpoint
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Poly

_ONE = fmpq(1)


def separate(stages: Stages, chain: Sequence[Node]) -> dict[int, Poly] | Run | None:
    """The form to bound at each step, or a decoy of the relaxation, or None if the solver fails."""
    system, program = stages.system, LinearProgram()
    slack = program.column(0, None)
    states = [Poly.var(hat(name)) for name in system.states]
    inputs = [Poly.var(hat(name)) for name in system.inputs]
    links: dict[tuple[int, str], tuple[int, int]] = {}
    readings = []
    leaving: list[tuple[dict[int, fmpq], fmpq]] = []
    for node in chain:
        checkpoint()
        arrival = [stages.arrival(node.time)[hat(name)] for name in system.states]
        with stages.arriving(node) as know, know.assuming():
            local = Local(know, [*arrival, *states, *(inputs if node.time else [])], proving=False)
            relaxation = Relaxation(local, program)
            relaxation.add_facts()
        if node.time:
            scaled = [local.convert(poly) for poly in (*states, *inputs)]
            here = [(relaxation.linear(poly), poly.constant) for poly in scaled]
            readings.append(here)
            for name, (before, offset), (after, centre), poly in zip(
                system.states, leaving, here, scaled, strict=False
            ):
                unit = norm(poly) if after else decimal(system.units[name], 1)
                difference = before | {j: -c for j, c in after.items()}
                links[node.time - 1, name] = (
                    program.row(difference | {slack: unit}, centre - offset, None),
                    program.row({j: -c for j, c in difference.items()} | {slack: unit}, offset - centre, None),
                )
        leaving = [(relaxation.linear(poly), poly.constant) for poly in map(local.convert, arrival)]
    if not readings or (optimum := program.maximise({slack: -_ONE})) is None:
        return None
    if optimum.value > -1e-10:
        rows = [tuple(_value(row, constant, optimum.point) for row, constant in here) for here in readings]
        return Run(rows[0][: len(states)], tuple(row[len(states) :] for row in rows))
    forms = {}
    for time in range(len(readings)):
        weights = {name: np.subtract(*optimum.multipliers[list(links[time, name])]) for name in system.states}
        if largest := max(abs(weight) * system.units[name] for name, weight in weights.items()):
            kept = {hat(n): w / largest for n, w in weights.items() if abs(w) * system.units[n] > 1e-11 * largest}
            forms[time] = affine(kept, digits=11)
    return forms


def _value(row: dict[int, fmpq], constant: fmpq, point: Array) -> Fraction:
    return fraction(decimal(real(constant) + sum(real(c) * point[j] for j, c in row.items()), 15))
