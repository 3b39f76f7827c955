"""Balls, norms and recursions against exact rationals, on seeded and awkward numbers."""

import math
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx, fmpq, fmpq_mat

from certify.checker import Rejected
from certify.checker.matrices.argument import Metric
from certify.checker.matrices.balls import Ball, length, up
from certify.checker.matrices.decoys import supremum
from certify.checker.matrices.recursion import Norm, Recursion
from certify.methods.matrices.metrics import fit_metric, to_bytes

SEEDS = range(25)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
exactly = np.vectorize(Fraction, otypes=[object])


def awkward(rng, shape):
    """Numbers of one size, which cancel, or of all sizes from subnormal to nearly overflowing."""
    low, high = [(0, 1), (-1074, -1000), (-560, -500), (-60, 60), (-1074, 500)][rng.integers(5)]
    values = np.ldexp(
        rng.choice([1, -1, 1 + 2**-52, -1 + 2**-53, 1 / 3, -0.1, 0], shape), rng.integers(low, high, shape)
    )
    return np.where(rng.random(shape) < 0.3, values * rng.standard_normal(shape), values)


def ball_and_member(rng, shape):
    mid = awkward(rng, shape)
    rad = np.abs(mid) * rng.choice([0, 2**-52, 0.5]) + np.abs(awkward(rng, shape)) * rng.integers(2)
    return Ball(mid, rad), exactly(mid) + exactly(rad) * rng.choice([-1, 1], shape).astype(object)


def holds(ball, values):
    near = np.abs(exactly(ball.mid) - values) <= exactly(ball.rad)
    return near.all() and (values <= exactly(ball.upper)).all() and (np.abs(values) <= exactly(ball.size)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_each_operation_holds_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    for _ in range(6):
        (a, x), (b, y), (c, z) = (ball_and_member(rng, shape) for shape in ((3, 9), (3, 9), (9, 2)))
        assert holds(a + b, x + y) and holds(a - b, x - y) and holds(a * b, x * y)
        assert holds(a @ c, x @ z) and holds(a.sum(), x.sum(axis=1))
        assert holds(Ball.exact(a.mid) @ Ball.exact(c.mid), exactly(a.mid) @ exactly(c.mid))
        assert (exactly(length(a.size)) ** 2 >= (x * x).sum(axis=1)).all()


def test_a_long_sum_of_terms_that_each_round_away_is_still_bounded():
    terms = np.array([1.0, *[2.0**-54] * 5000])
    exact = 1 + Fraction(5000, 2**54)
    assert Fraction(float(up(np.cumsum(terms)[-1], len(terms)))) >= exact
    assert holds(Ball.exact(terms[None]).sum(), np.array([exact]))


@pytest.mark.parametrize("bad", [math.inf, -math.inf, math.nan, -1.7e308])
def test_an_overflow_or_nan_never_gives_a_finite_bound(bad):
    ball = Ball.exact([[bad, bad]])
    for result in (ball + ball, ball * Ball.exact([[2.0, 2.0]]), ball.sum(), ball.sum() - ball.sum()):
        assert (result.upper == math.inf).all() and (result.size == math.inf).all()
    assert ball.norm() == math.inf and supremum(ball + ball, Ball.exact([[1.0, 1.0]]))[0] == math.inf


def test_constants_enter_as_intervals():
    numbers = [fmpq(1, 3), fmpq(-1, 10), fmpq(1, 10**320), fmpq(1, 10**400), fmpq(10**300, 7), fmpq(2**53 + 1)]
    assert holds(Ball.around(numbers), np.array([Fraction(int(x.p), int(x.q)) for x in numbers]))
    wide = Ball.around([arb(1, 0.25), arb(2).sqrt()])
    with ctx.workprec(200):
        assert wide.rad[0] >= 0.25 and abs(arb(2).sqrt() - wide.mid[1]) < wide.rad[1] < 1e-14
    with pytest.raises(OverflowError):
        Ball.around([fmpq(10**309)])


def is_semidefinite(matrix):
    """By symmetric elimination, which shares nothing with the checker's test."""
    while len(matrix):
        if matrix[0, 0] < 0 or (matrix[0, 0] == 0 and matrix[0].any()):
            return False
        matrix = (matrix - (np.outer(matrix[0], matrix[0]) / matrix[0, 0] if matrix[0, 0] else 0))[1:, 1:]
    return True


@pytest.mark.parametrize("seed", SEEDS)
def test_the_spectral_norm_is_bounded_and_tight(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    for ball, member in (ball_and_member(rng, (4, 3)), (Ball.exact(turn), exactly(turn))):
        if (bound := ball.norm()) < math.inf:
            assert is_semidefinite(np.eye(member.shape[1], dtype=int) * Fraction(bound) ** 2 - member.T @ member)
    assert bound < 1 + 1e-13


@pytest.mark.parametrize("seed", SEEDS)
def test_the_bound_over_a_cut_box_is_the_linear_programs(seed):
    from scipy.optimize import linprog

    rng = np.random.default_rng(seed)
    values, cut = rng.standard_normal(5), rng.standard_normal(5) * rng.integers(0, 2, 5)
    cut[0] = rng.uniform(-0.9, 0.9) * np.abs(cut[1:]).sum()
    best = values[0] - linprog(-values[1:], -cut[None, 1:], cut[:1], bounds=(-1, 1)).fun
    assert supremum(Ball.exact(values), Ball.exact(cut[None])) == pytest.approx(best, abs=1e-9)


def rational_ball(values):
    return Ball.around([fmpq(x.numerator, x.denominator) for x in values.ravel()], values.shape)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_recursion_holds_the_exact_run_at_each_step_and_after_the_last(seed):
    """With a constant state, any units, growth or decay, and a metric that is good, or a poor one."""
    rng = np.random.default_rng(seed)
    draw = lambda *shape: rng.integers(-9, 10, shape).astype(object) * Fraction(1, 7)  # noqa: E731
    flow, still, units = (
        draw(4, 4),
        np.arange(4) == 0,
        np.array([Fraction(10) ** int(k) for k in rng.integers(-5, 6, 4)]),
    )
    flow *= Fraction(
        rng.choice([0.5, 0.97, 1.1]) / max(np.abs(np.linalg.eigvals(flow[1:, 1:].astype(float))))
    ).limit_denominator(99)
    flow[:, 0] = [1, 0, 0, 0]
    flow, start, forcing, rows = (
        flow * units / units[:, None],
        draw(2, 4) * units,
        draw(3, 2, 4) * units,
        draw(4, 2) / units[:, None],
    )
    forcing[..., 0], steps, horizon = 0, int(rng.integers(2, 25)), [None, 40][seed % 2]
    moving = flow[1:, 1:].astype(float)
    metric = fit_metric(moving, units[1:].astype(float), start[:, 1:].astype(float), rows[1:].astype(float), 40)
    metric = Metric(to_bytes(rng.standard_normal((3, 3)) * units[1:].astype(float))) if seed % 5 == 0 else metric
    recursion = Recursion(rational_ball(flow), still, rational_ball(rows), metric)
    found = recursion.enclose(rational_ball(start), rational_ball(forcing), steps, horizon)
    assert seed % 5 == 0 or found.rad[:-1].max() < 1e-7
    for t in range(41):
        if np.isfinite((ball := found[min(t, steps)]).rad).all():
            assert holds(ball, start @ rows)
        start = start @ flow + forcing[min(t, 2)]


def test_a_rate_just_above_one_is_never_taken_for_one():
    flow = Ball.around([1 + fmpq(1, 10**30)], (1, 1))
    norm = Norm(Metric(to_bytes([[1.0]])), flow)
    assert norm.powers(None) == (math.inf, math.inf) and 1 < norm.powers(10**6)[0] < 1 + 1e-6


TURN = [[fmpq(4, 5), fmpq(3, 5)], [fmpq(-3, 5), fmpq(4, 5)]]
ONE, ZERO, HAIR = fmpq(1), fmpq(0), fmpq(1, 10**40)


@pytest.mark.parametrize(
    ("flow", "weights", "reason"),
    [
        (TURN, ((ONE, ZERO), (ZERO, ONE)), None),
        ([[x * (1 + HAIR) for x in row] for row in TURN], ((ONE, ZERO), (ZERO, ONE)), "grows"),
        (TURN, ((ONE, ZERO), (ZERO, 1 + HAIR)), "grows"),
        ([[ONE, HAIR], [ZERO, ONE]], ((ONE, ZERO), (ZERO, ONE)), "grows"),
        (TURN, ((ONE, HAIR), (-HAIR, ONE)), "symmetric"),
    ],
)
def test_an_exact_metric_allows_no_growth_at_all(flow, weights, reason):
    make = lambda: Norm(Metric(to_bytes(np.eye(2)), weights), rational_ball(np.array(flow)), fmpq_mat(flow))  # noqa: E731
    if reason is None:
        assert make().powers(None)[0] == 1 and make().overshoot < 1 + 1e-12
    else:
        with pytest.raises(Rejected, match=reason):
            make()


def test_an_exact_metric_that_is_not_definite_bounds_nothing():
    flow = [[ONE, ZERO], [ZERO, 2 * ONE]]
    for weights in (((ONE, ZERO), (ZERO, ZERO)), ((ONE, ZERO), (ZERO, -ONE))):
        assert (
            Norm(Metric(to_bytes(np.eye(2)), weights), rational_ball(np.array(flow)), fmpq_mat(flow)).overshoot
            == math.inf
        )
