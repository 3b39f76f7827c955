"""Taylor expansions, products of matrices and the test of definiteness, against exact rationals."""

import itertools
from math import prod

import numpy as np
import pytest
from flint import fmpq, fmpq_mat

from certify.checker import Rejected
from certify.checker.bounds.argument import Polynomials
from certify.checker.bounds.matrices import _left_product, definiteness, growth, product, transposed
from certify.checker.bounds.taylor import Taylor
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.intervals import rational

SYMBOLS, LANES = 2, 40
exact = np.vectorize(lambda x: rational(float(x)), otypes=[object])


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def around(centre, rng, widest=0):
    """Forms that are points, a few roundings wide or wide. Half have no remainder, which could hide an error."""
    width = abs(centre).max(axis=tuple(range(centre.ndim - 1))) * 10 ** rng.uniform(-4, widest, centre.shape[-1])
    width *= rng.choice([0, 1e-14, 1, 1, 1], len(width))
    rest = rng.random(centre.shape) * width * rng.choice([0, 0.3], len(width))
    return Affine(centre, rng.uniform(-1, 1, (SYMBOLS, *centre.shape)) * width, rest)


def places(rng):
    return [*itertools.product((-1, 1), repeat=SYMBOLS), (0, 0), (1, 0), tuple(rng.uniform(-1, 1, SYMBOLS))]


def value(form, lane, symbols, own=0):
    linear = sum(exact(term[..., lane]) * rational(float(xi)) for term, xi in zip(form.terms, symbols, strict=True))
    return exact(form.centre[..., lane]) + linear + exact(form.rest[..., lane] * own)


def member(form, lane, symbols, rng):
    return value(form, lane, symbols, rng.choice([-1, 1], form.rest.shape[:-1]))


def finite_lanes(form):
    return np.flatnonzero(np.isfinite(form.size).reshape(-1, form.size.shape[-1]).all(axis=0))


def assert_holds(result, true_value, rng):
    assert len(lanes := finite_lanes(result)) > LANES // 2
    for lane, symbols in itertools.product(lanes, places(rng)):
        assert (abs(true_value(lane, symbols) - value(result, lane, symbols)) <= exact(result.rest[..., lane])).all()


def polynomials(kind, rng):
    if kind == "cancelling":  # 10^12 (z - 1)^7, near z = 1, beside two variables that it does not use.
        row = tuple(np.poly([1.0] * 7)[::-1] * 1e12)
        return Polynomials(tuple((0, k, 0) for k in range(8)), (row,)), 1 + rng.normal(size=(3, LANES)) * 1e-3
    degree = {"constant": 0, "quadratic": 2}.get(kind, 4)
    powers = [p for p in itertools.product(range(5), repeat=3) if sum(p) <= degree]
    if kind == "sparse":
        powers = [(16, 0, 0), (3, 0, 5), (0, 0, 1)]
    scale, size = {"subnormal": (1e-310, 1), "underflowing": (1e44, 1e-160), "huge": (1e44, 1e4)}.get(kind, (1, 1))
    rows = rng.uniform(-1, 1, (2, len(powers))) * scale
    return Polynomials(tuple(powers), tuple(map(tuple, rows))), rng.normal(size=(3, LANES)) * size


def evaluated(given, point):
    monomials = [prod(z**n for z, n in zip(point, powers, strict=True)) for powers in given.exponents]
    return np.array([sum(rational(c) * m for c, m in zip(row, monomials, strict=True)) for row in given.coefficients])


KINDS = ["constant", "quadratic", "quartic", "sparse", "cancelling", "subnormal", "underflowing", "huge"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_polynomial_and_its_change_are_enclosed(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    given, centre = polynomials(kind, rng)
    z, taylor = around(centre, rng), Taylor(given, 3)
    later = z + around(centre * rng.normal(size=centre.shape) * 10 ** rng.uniform(-8, 0, LANES), rng, 1)

    def at(form, lane, symbols):
        return evaluated(given, member(form, lane, symbols, rng))

    assert_holds(taylor(z), lambda *place: at(z, *place), rng)
    assert_holds(taylor.change(z, later), lambda *place: at(later, *place) - at(z, *place), rng)


def test_large_coefficients_that_cancel_cost_little():
    given = Polynomials(((0,), (1,), (2,), (3,)), ((-1e3, 3e3, -3e3, 1e3),))
    z = Affine(np.ones((1, 1)), np.full((1, 1, 1), 0.01), np.zeros((1, 1)))
    assert 1e-3 <= Taylor(given, 1)(z).high.item() < 1.001e-3


@pytest.mark.parametrize("centre", [np.nan, np.inf, 2.0**21])
def test_an_argument_out_of_reach_gives_no_bound(centre):
    z = Affine(np.full((1, 1), centre), np.zeros((1, 1, 1)), np.zeros((1, 1)))
    taylor = Taylor(Polynomials(((2,),), ((1.0,),)), 1)
    assert np.isnan(taylor(z).low).all() and np.isnan(taylor.change(z, z).low).all()


def test_a_polynomial_with_too_many_divisors_is_refused():
    with pytest.raises(Rejected, match="too many or too long"):
        Taylor(Polynomials(((1,) * 16,), ((1.0,),)), 16)


@pytest.mark.parametrize("sizes", [(1, 1), (1e-160, 1e-160), (1e-315, 1e300), (1e150, 1e150)])
def test_a_product_of_matrices_is_enclosed(sizes):
    rng = np.random.default_rng(1)
    a, b = (around(rng.normal(size=(rows, 3, LANES)) * size, rng) for rows, size in zip((2, 1), sizes, strict=True))
    assert_holds(product(a, transposed(b)), lambda *place: member(a, *place, rng) @ member(b, *place, rng).T, rng)
    whitened = _left_product(a.centre, transposed(b))
    assert_holds(whitened, lambda lane, xi: exact(a.centre[..., lane]) @ member(b, lane, xi, rng).T, rng)


def is_definite(matrix):
    return all(fmpq_mat(matrix[:k, :k].tolist()).det() > 0 for k in range(1, len(matrix) + 1))


def symmetric(form):
    parts = (form.centre, form.terms, form.rest)
    return Affine(*(part / 2 + part.swapaxes(-2, -3) / 2 for part in parts))


def symmetric_member(form, lane, symbols, rng):
    matrix = member(form, lane, symbols, rng)
    return (matrix + matrix.T) * fmpq(1, 2)


def nearly_singular(size, count, rng):
    """The least eigenvalue is of any size and of either sign, and often lost in the rounding."""
    turns = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    values = np.ones((count, size))
    values[:, 0] = rng.choice([-1, 1, 1], count) * 10 ** rng.choice([-17, -16, -9, -3, -2, -1, -0.5], count)
    return np.einsum("nij,nj,nkj->ikn", turns, values, turns)


@pytest.mark.parametrize(("size", "scale"), [(1, 1), (2, 1), (3, 1), (2, 1e-100), (3, 1e200)])
def test_only_definite_matrices_pass(size, scale):
    rng = np.random.default_rng(size)
    form = symmetric(around(nearly_singular(size, 200, rng) * scale, rng, 0.5))
    assert 30 < len(passed := np.flatnonzero(definiteness(form) > 0)) < 150
    for lane, symbols in itertools.product(passed, places(rng)):
        assert is_definite(symmetric_member(form, lane, symbols, rng))


@pytest.mark.parametrize(
    "entries", [[1, 1, 1], [0, 0, 0], [np.inf, 0, 1], [1, np.nan, 1], [-1, 0, -1], [1, 0, -5e-324]]
)
def test_a_singular_or_unknown_matrix_never_passes(entries):
    centre = np.array(entries, dtype=float)[[[0, 1], [1, 2]]][:, :, None]
    assert not definiteness(Affine(centre, np.zeros((1, 2, 2, 1)), np.zeros((2, 2, 1)))) > 0


@pytest.mark.parametrize(("size", "step"), [(1, 1), (2, 1), (2, 1e-6), (3, 0.1)])
def test_a_metric_passes_only_if_it_is_kept(size, step):
    """The change in W is within a nearly singular margin of just what the step needs."""
    rng, count = np.random.default_rng(size), 200
    w, e = nearly_singular(size, count, rng), rng.normal(size=(size, size, count)) * step
    j = e + np.eye(size)[:, :, None]
    change = np.einsum("ijn,jkn,lkn->iln", j, w, j) - w + nearly_singular(size, count, rng) * step
    change, w, e = symmetric(around(change, rng)), symmetric(around(w, rng)), around(e, rng)
    assert 20 < len(passed := np.flatnonzero(growth(change, w, e) > 0)) < 150
    for lane, symbols in itertools.product(passed, places(rng)):
        now, more = (symmetric_member(form, lane, symbols, rng) for form in (w, change))
        slope = member(e, lane, symbols, rng) + exact(np.eye(size))
        assert is_definite(now + more - slope @ now @ slope.T)
