"""Our own interior-point method, beside Clarabel on the same programs."""

import numpy as np
import pytest
from deciding.known import case, decided
from flint import fmpq

from certify.solvers import conic, interior
from certify.solvers.sos import Program, Unknown, monomial, monomials
from opacity_model.resumable import OutOfTime, until
from opacity_model.trusted.polynomials import Poly

x, y = Poly.var("x"), Poly.var("y")
ONE = Poly.const(1)


def upper_bound(seed, on_circle=False):
    """A program for the least upper bound of a random quartic on the square, or on a circle in it."""
    rng, program = np.random.default_rng(seed), Program()
    quartic = Poly.sum(monomial(m) * fmpq(int(rng.integers(-9, 10)), 10) for m in monomials("xy", 4))
    bound = program.number()
    program.nonnegative(bound - quartic, [ONE - x * x, ONE - y * y], [x * x + y * y - 1] * on_circle, extra=1)
    return program, bound


@pytest.mark.parametrize("on_circle", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_optimum_that_clarabel_does(seed, on_circle, monkeypatch):
    program, bound = upper_bound(seed, on_circle)
    expected = program.minimise(bound).number(bound)
    monkeypatch.setattr(conic, "solve", interior.solve)
    found = program.minimise(bound)
    assert found.number(bound) == pytest.approx(expected, abs=1e-5)
    assert min(np.linalg.eigvalsh(gram)[0] for gram in found.grams) > 0


def test_a_program_with_no_solution_gives_none(monkeypatch):
    monkeypatch.setattr(conic, "solve", interior.solve)
    program = Program()
    idle = program.number()
    program.nonnegative(Unknown({None: x * x - fmpq(1, 2)}), [ONE - x * x])
    assert program.minimise(idle * Poly.const(0)) is None


def test_it_stops_at_the_deadline(monkeypatch):
    monkeypatch.setattr(conic, "solve", interior.solve)
    program, bound = upper_bound(0)
    with pytest.raises(OutOfTime), until(0):
        program.minimise(bound)


def test_it_proves_a_barrier_of_degree_4(monkeypatch):
    sizes, solve = [], interior.solve
    monkeypatch.setattr(interior, "solve", lambda *given: sizes.append(max(given[0].blocks)) or solve(*given))
    assert decided(case("two_rooms"), 1, claim="opaque", form="stationary", degree=4).verdict == "opaque"
    assert sizes and min(sizes) > 30
