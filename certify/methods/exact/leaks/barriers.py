"""Polynomial barriers along a chain of cells, from one sum-of-squares program.

V_0 < 0 on the close starts,  V_t+1(f(x', u')) < V_t(x') on each step,  V_T-1 > 0 wherever the last step is close
"""

from __future__ import annotations

from collections.abc import Sequence

from certify.checker.certificate import hat
from certify.methods.exact.leaks.stages import Node, Stages
from certify.proving.local import Local, scaling
from certify.proving.squares import require
from certify.solvers.sos import Program, monomials
from opacity_model.trusted.polynomials import Poly


def barriers(stages: Stages, chain: Sequence[Node], degree: int) -> dict[int, Poly] | None:
    """A V_t for each cell of the chain but the last, which they show to be empty."""
    program = Program()
    margin = program.number()
    units = {hat(name): stages.system.units[name] for name in stages.system.states}
    scalings = [scaling(stages.box(node), units) for node in chain[:-1]]
    unknowns = [program.bounded(monomials(forms, degree)) for forms in scalings]
    for node in chain:
        time, arrival = node.time, stages.arrival(node.time)
        with stages.arriving(node) as know, know.assuming():
            local = Local(know, [*arrival.values(), *map(Poly.var, arrival)], proving=False)
            drop = -margin
            if time > 0:
                drop += local.place(unknowns[time - 1], scalings[time - 1], {})
            if time < len(unknowns):
                drop -= local.place(unknowns[time], scalings[time], arrival)
            require(program, local, drop, everything=True)
    solution = program.minimise(-margin)
    if solution is None or solution.number(margin) < 1e-7:
        return None
    return {
        time: solution.rounded(unknown, solution.number(margin) * 1e-4).substitute(forms)
        for time, (unknown, forms) in enumerate(zip(unknowns, scalings, strict=True))
    }
