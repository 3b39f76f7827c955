"""The barrier program of barrier.py, as a user of Drake or of SumOfSquares would write it.

It has full multipliers. It asks only for feasibility, since nothing is rounded, and that is several times quicker for
the peers than widening a margin.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from opacity_model.floating.tape import Array

MARGIN = 1e-3


def conditions(b: Callable[[Array], Any], names: Array, degree: int) -> list[tuple[Any, Array, int]]:
    """Each polynomial that must be at least 0 while some variables are in [-1, 1], and the degree of its identity.

    B < 0 at the start,  B > (gap/0.15)^2 - 16,  B(next) < 0.94 B
    """

    def step(rooms: Array, heat: Array) -> Array:
        return (0.892 - 0.0036 * heat) * rooms + 0.05 * rooms[::-1] + 0.18 * heat - 0.008

    e, x, v = names.reshape(3, 2)
    radii, rooms, heat = np.array([2.0, 0.6]), 25 + 25 * x, 0.5 + 0.5 * v
    following = (step(rooms + radii * e, 0.05 + 0.95 * heat) - step(rooms, heat)) / radii
    return [
        (-b(np.array([-0.25, 0])) - MARGIN, names[:0], 0),
        (b(e) + 16 - (radii[1] * e[1] / 0.15) ** 2 - MARGIN, e, degree),
        (0.94 * b(e) - b(following) - MARGIN, names, 2 * degree),
    ]


def drake(degree: int) -> bool:
    from pydrake import solvers
    from pydrake.symbolic import Expression, Polynomial, Variables

    program = solvers.MathematicalProgram()
    names = program.NewIndeterminates(6)
    barrier = program.NewFreePolynomial(Variables(names[:2]), degree).ToExpression()

    def b(errors: Array) -> Expression:
        return barrier.Substitute(dict(zip(names[:2], errors + Expression(0), strict=True)))

    for p, free, order in conditions(b, names, degree):
        if not order:
            program.AddLinearConstraint(p >= 0)
            continue
        over = Variables(free)
        poly = Polynomial(p, over)
        for z in free:
            poly -= program.NewSosPolynomial(over, order - 2)[0] * Polynomial(1 - z**2, over)
        program.AddSosConstraint(poly)
    # Clarabel is the quicker on the small program, and runs out of memory on the large one.
    solver = (solvers.ClarabelSolver if degree == 2 else solvers.ScsSolver)()
    for tolerance in ("eps_abs", "eps_rel"):
        program.SetSolverOption(solvers.ScsSolver.id(), tolerance, MARGIN / 10)
    return solver.Solve(program).is_success()


def sum_of_squares(degree: int) -> bool:
    import sympy
    from SumOfSquares import SOSProblem, poly_variable

    program, names = SOSProblem(), np.array(sympy.symbols("z:6"))
    barrier = poly_variable("b", list(names[:2]), degree)

    def b(errors: Array) -> sympy.Expr:
        return barrier.xreplace({z: sympy.expand(value) for z, value in zip(names[:2], errors, strict=True)})

    for p, free, order in conditions(b, names, degree):
        if not order:
            program.add_constraint(program.sp_to_picos(p) >= 0)
            continue
        for z in free:
            multiplier = poly_variable(f"s{len(free)}{z}", list(free), order - 2)
            if order > 2:
                program.add_sos_constraint(multiplier, list(free))
            else:
                program.add_constraint(program[multiplier] >= 0)
            p -= multiplier * (1 - z**2)
        program.add_sos_constraint(sympy.expand(p), list(free))
    return program.solve(solver="cvxopt").claimedStatus == "optimal"
