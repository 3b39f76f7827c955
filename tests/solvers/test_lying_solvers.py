"""Solvers and provers that report success with garbage cost a verdict, and never give a wrong one."""

from fractions import Fraction

import numpy as np
import pytest
from deciding.known import case, decided

from certify.checker.certificate import Identity
from certify.proving import search
from certify.solvers import conic, linear
from opacity_model.resumable import checkpoint
from opacity_model.runs import Run


@pytest.mark.parametrize("garbage", [np.zeros, np.ones, np.random.default_rng(0).standard_normal])
def test_a_semidefinite_solver_that_lies_gives_unknown(monkeypatch, garbage):
    calls = []

    def solve(problem):
        checkpoint()
        calls.append(problem)
        return garbage(len(problem.cost))

    monkeypatch.setattr(conic, "solve", solve)
    result = decided(
        case("paper/vehicle_unbounded"), "1.005", seconds=4, form="stationary", claim="opaque", search=False
    )
    assert calls and result.verdict == "unknown" and result.certificate is None


def test_a_linear_solver_that_lies_gives_unknown(monkeypatch):
    honest, calls = linear.LinearProgram.exact_point, []

    def exact_point(program):
        calls.append(program)
        return [x * 0 for x in honest(program)]

    monkeypatch.setattr(linear.LinearProgram, "exact_point", exact_point)
    result = decided(case("vehicle"), "0.5", seconds=4, form="relation", search=False)
    assert calls and result.verdict == "unknown"


def test_the_checker_stops_a_prover_that_proves_anything(monkeypatch):
    monkeypatch.setattr(search, "prove", lambda obligation: Identity(()))
    result = decided(case("vehicle"), "0.99", form="run", witness=Run((Fraction(0), Fraction(0))))
    assert result.verdict == "unknown" and any("the checker rejected it" in line for line in result.tried)
