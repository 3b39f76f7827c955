"""The linear-quadratic regulator, against SciPy's solution of Riccati's equation."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from certify.polynomials.numeric import regulator


@pytest.mark.parametrize("seed", range(10))
def test_a_long_horizon_gives_the_stationary_gain(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    value = solve_discrete_are(a, b, np.eye(5), np.eye(2))
    wanted = -np.linalg.solve(np.eye(2) + b.T @ value @ b, b.T @ value @ a)
    assert regulator(a, b, np.eye(5), doublings=30) == pytest.approx(wanted, rel=1e-6)


def test_a_mode_that_the_input_cannot_hold_leaves_the_others_regulated():
    gain = regulator(np.diag([1.5, 2.0]), np.array([[0.0], [1.0]]), np.eye(2), doublings=30)
    assert gain[0] == pytest.approx([0, -(1 + 5**0.5) / 2])
