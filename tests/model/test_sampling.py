"""Zero-order hold digit for digit and at size, and substeps."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Context
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from flint import arb_mat, ctx, fmpq_mat

from opacity_model import ModelError, dumps, exact, from_matrices, loads
from opacity_model.floating.evaluation import coefficients
from opacity_model.reading.matrices import transition
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.linear import piecewise


def by_ball_arithmetic(generator):
    """How the first release had its digits, which stored certificates depend on."""
    with ctx.workprec(512):
        rows = arb_mat(generator).exp().tolist()
        units = [[int((ball.mid() * 10**40 + 0.5).mid().floor().unique_fmpz()) for ball in row] for row in rows]
    return [[Fraction(Context(prec=17).divide(count, 10**40)) for count in row] for row in units]


def plants():
    rng = np.random.default_rng(0)
    for size in (1, 2, 3, 6, 15):
        dense, units = rng.normal(size=(size, size)), 10.0 ** rng.integers(-8, 8, size)
        yield from (dense, 8 * dense, 1e-12 * dense, 1e6 * (dense - dense.T), -1e9 * dense @ dense.T)
        yield dense * units / units[:, None]
        yield 1e3 * np.triu(dense, 1)[:6, :6] - 30 * np.eye(min(size, 6))
        yield 0.01 * np.eye(size, k=1) - np.eye(size)


def test_the_digits_are_those_of_ball_arithmetic():
    for plant in plants():
        generator = fmpq_mat([[rational(exact(entry)) for entry in row] for row in plant.tolist()])
        assert transition.rounded_transition(generator) == by_ball_arithmetic(generator)


def held(A, **more):
    size = len(A)
    return from_matrices(
        A, np.ones(size), np.ones(size), states=(-np.inf, np.inf), inputs=(0, 1), secret="x1 > 0", **more
    )


def step_matrix(model):
    return coefficients(piecewise(model.dynamics), model.state_names + model.input_names)


def test_a_model_is_the_same_from_any_thread_and_at_any_precision():
    A = np.random.default_rng(0).normal(size=(6, 6))
    expected = held(A, dt=0.3)
    with ctx.workprec(20), ThreadPoolExecutor(4) as pool:
        assert all(model == expected for model in pool.map(lambda _: held(A, dt=0.3), range(40)))


def test_five_hundred_states_are_held_block_by_block():
    modes = [[[0, 1], [-(w**2), -0.1 * w]] for w in np.linspace(1, 50, 250)]
    order = np.random.default_rng(0).permutation(500)
    A = scipy.linalg.block_diag(*modes)[order][:, order]
    expected = scipy.linalg.expm(0.1 * np.block([[A, np.ones((500, 1))], [np.zeros((1, 501))]]))[:500]
    found = step_matrix(held(A, dt=0.1))
    assert np.abs(found - expected).max() < 1e-10 and np.count_nonzero(found) == 1500
    with pytest.raises(ModelError, match="limit of 600"):
        held(np.eye(600), dt=1)


def test_a_large_block_keeps_fewer_places(monkeypatch):
    A = np.random.default_rng(0).normal(size=(8, 8))
    fine = held(A, dt=1)
    monkeypatch.setattr(transition, "_LARGE_BLOCK", 4)
    assert np.abs(step_matrix(held(A, dt=1)) - step_matrix(fine)).max() < 1e-15


@pytest.mark.parametrize("rate", ["-2*pi*x + u", "u - x/(1/(8*atan(1)))", "-sqrt(4*pi^2)*x + u*exp(0)"])
def test_zero_order_hold_takes_any_constant(read, values, rate):
    model = read(dynamics=f'x = "{rate}"\nz = "pi*u"', continuous="dt = 0.1")
    expected = [np.exp(-0.2 * np.pi) + (1 - np.exp(-0.2 * np.pi)) / (2 * np.pi), 0.1 * np.pi]
    assert values(model.dynamics, x=1, z=0, u=1) == pytest.approx(expected, rel=1e-15) and "rounded" in model.sampling


@pytest.mark.parametrize("method", ["euler", "rk4"])
@pytest.mark.parametrize("bend", [0, 1])
def test_substeps_are_that_many_shorter_steps(read, values, method, bend):
    dynamics = f'x = "z"\nz = "u + 1 - 3*z - {"pull" if bend else "9*x"}"'
    tables = {"definitions": 'pull = "9*sin(x)"', "dynamics": dynamics}
    short = read(**tables, continuous=f'dt = 0.1\nmethod = "{method}"')
    model = read(**tables, continuous=f'dt = 0.7\nmethod = "{method}"\nsubsteps = 7')
    x, z = 0.4, 0.9
    for _ in range(7):
        x, z = values(short.dynamics, x=x, z=z, u=0.5)
    assert values(model.dynamics, x=0.4, z=0.9, u=0.5) == pytest.approx([x, z], rel=1e-15)
    assert loads(dumps(model)) == model and "7 " in model.sampling


def test_substeps_of_a_linear_plant_are_exact_while_they_are_short(read, values):
    few, many = (
        read(dynamics='x = "u - x"\nz = "0"', continuous=f'dt = 1\nmethod = "euler"\nsubsteps = {n}')
        for n in (20, 99999)
    )
    assert values(few.dynamics, x=1, z=0, u=0)[0] == Fraction(19, 20) ** 20 and "rounded" not in few.sampling
    assert (
        values(many.dynamics, x=1, z=0, u=0)[0] == pytest.approx((1 - 1 / 99999) ** 99999)
        and "rounded" in many.sampling
    )


def test_runge_kutta_on_rational_rates_is_never_multiplied_out(read):
    rates = 'x = "(1.6 + u)*x*(1 - x/125) - 3.2*x*z/(50 + x)"\nz = "1.92*x*z/(50 + x) - 0.56*z"'
    model = read(dynamics=rates, continuous='dt = 0.25\nmethod = "rk4"')
    assert loads(dumps(model)) == model
