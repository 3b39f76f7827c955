"""The solvers' own habits: what they take for infinity, how they count time, and how they fail."""

from contextvars import copy_context

import clarabel
import highspy
import numpy as np
import pytest
from flint import fmpq
from scipy import sparse

from certify.solvers import conic, highs, linear
from certify.solvers.semidefinite import Problem
from opacity_model.resumable import time_left

ONE = fmpq(1)


def test_a_program_that_highs_takes_for_infinite_has_no_optimum():
    program = linear.LinearProgram()
    program.row({program.column(0, 1): ONE}, fmpq(10**25), None)
    assert program.maximise({0: ONE}) is None and not program.infeasible


def test_each_solve_has_the_time_that_is_left():
    """HiGHS counts its limit from its first solve, so a plain limit would fail every solve after that much work."""
    solver = highspy.Highs()
    solver.silent()
    solver.addVars(1, np.zeros(1), np.ones(1))
    for _ in range(3):
        before = solver.getRunTime()
        highs.run(solver)
        assert solver.getOptionValue("time_limit")[1] == before + time_left()
    assert before > 0


@pytest.mark.parametrize("named", [None, "clarabel"])
def test_a_panic_in_clarabel_is_a_failure_to_solve(monkeypatch, named):
    def panic(*_, **__):
        raise type("PanicException", (BaseException,), {})()

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    problem = Problem(np.ones(1), sparse.csc_array(np.ones((1, 1))), np.ones(1), 0, (1,), 1e-6)
    context = copy_context()
    context.run(conic.NAMED.set, named)
    assert context.run(conic.solve, problem) is None
