"""Jumps and real powers in floating point."""

from fractions import Fraction

import numpy as np

from opacity_model.expressions import Apply, Const, Var
from opacity_model.floating.evaluation import Evaluator

X = Var("x")


def test_a_branch_not_taken_spreads_no_nan():
    root = Apply("if", (X, Apply("sqrt", (X,)), Apply("log", (Apply("neg", (X,)),))))
    evaluator, points = Evaluator([root], ["x"]), np.array([[4.0, -2.0, 0.0, np.nan]])
    np.testing.assert_allclose(evaluator(points)[0], [2, np.log(2), 0, np.nan])
    np.testing.assert_allclose(evaluator.slopes(points[:, :2])[:, 0, 0], [0.25, -0.5])


def test_a_real_power_is_defined_from_zero_on():
    evaluator = Evaluator([Apply("pow", (X, Const(Fraction(3, 2))))], ["x"])
    points = np.array([[4.0, 0.0, -1.0]])
    np.testing.assert_allclose(evaluator(points)[0], [8, 0, np.nan])
    np.testing.assert_allclose(evaluator.slopes(points[:, :2])[:, 0, 0], [3, 0], atol=1e-12)
