"""z3's answers on exported scripts."""

import z3

from opacert.presenting.forms import scripts

EFFORT = 3_000_000  # z3's own count of steps, which unlike a time limit is the same on every machine.


def solver_for(text):
    solver = z3.SolverFor("QF_NRA") if "QF_NRA" in text else z3.Solver()
    solver.set(rlimit=EFFORT)
    solver.from_string(text)
    return solver


def answers(model, certificate):
    return {name: str(solver_for(text).check()) for name, text in scripts(model, certificate)}
