"""The solvers' own habits: what they take for infinity, how they count time, and how they fail."""

from contextvars import copy_context

import clarabel
import highspy
import numpy as np
import pytest
from flint import fmpq
from scipy import sparse

from certify.solvers import conic, linear
from certify.solvers.semidefinite import Problem
from opacity_model.floating.highs import Highs
from opacity_model.floating.programs import Infeasible, Program, Sum, Unsolved
from opacity_model.resumable import time_left

ONE = fmpq(1)


def test_a_program_that_highs_takes_for_infinite_has_no_optimum():
    program = linear.LinearProgram()
    program.row({program.column(0, 1): ONE}, fmpq(10**25), None)
    assert program.maximise({0: ONE}) is None and not program.infeasible


def test_one_bound_that_highs_refuses_does_not_drop_the_other_rows():
    program = Program()
    x = program.variables(2, 0.0, 10.0, cost=-1.0)
    program.require(Sum.of(x[0]), high=1.0)
    program.require(Sum.of(x[1]), high=-1e21)
    for _ in range(2):
        with pytest.raises(Unsolved, match="overflow"):
            program.solve()


def test_a_program_grows_between_solves_until_it_is_infeasible():
    program = Program()
    x = program.variables(2, 0.0, 10.0, cost=(-2.0, -1.0))
    program.require(Sum.of(x), high=12.0)
    assert program.solve() == pytest.approx([10, 2]) and program.multipliers() == pytest.approx([1])
    program.require_rows(x, np.array([[-1.0, 1.0]]), 0.0)
    assert program.solve() == pytest.approx([6, 6])
    program.fix(x[:1], 7.0)
    with pytest.raises(Infeasible):
        program.solve()


def test_each_solve_has_the_time_that_is_left(monkeypatch):
    """HiGHS counts its limit from its first solve, so a plain limit would fail every solve after that much work."""
    native = highspy.Highs()
    monkeypatch.setattr(highspy, "Highs", lambda: native)
    solver = Highs()
    solver.add_columns(np.ones(1), np.zeros(1), np.ones(1))
    for _ in range(3):
        before = native.getRunTime()
        assert solver.solve()
        assert native.getOptionValue("time_limit")[1] == before + time_left()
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
