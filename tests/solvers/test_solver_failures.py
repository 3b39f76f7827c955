"""The solvers' own habits: what they take for infinity, how they count time, and how they fail."""

import numpy as np
import pytest
from flint import fmpq
from scipy import sparse

from certify.budget import Budget
from certify.solvers import conic, linear
from certify.solvers.semidefinite import Problem

ONE = fmpq(1)


def test_a_program_that_highs_takes_for_infinite_has_no_optimum():
    program = linear.LinearProgram()
    program.row({program.column(0, 1): ONE}, fmpq(10**25), None)
    assert program.maximise({0: ONE}) is None and not program.infeasible


def test_each_solve_has_its_own_time():
    program = linear.LinearProgram()
    program.row({program.column(0, 1): ONE, program.column(0, 1): ONE}, None, ONE)
    for column in (0, 1, 0):
        before = program._solver.getRunTime() if program._solver else 0
        assert program.maximise({column: ONE}).value == 1
        assert program._solver.getOptionValue("time_limit")[1] == before + linear._SOLVE_SECONDS
    assert before > 0


@pytest.mark.parametrize(("named", "route"), [(None, "_clarabel"), ("clarabel", "_cvxpy")])
def test_a_panic_in_clarabel_is_a_failure_to_solve(monkeypatch, named, route):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})()

    monkeypatch.setattr(conic, route, panic)
    problem = Problem(np.ones(1), sparse.csc_array(np.ones((1, 1))), np.ones(1), 0, (1,), 1e-6)
    assert conic.solve(problem, Budget(solver=named)) is None
