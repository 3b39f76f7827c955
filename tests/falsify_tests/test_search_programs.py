"""The compiled simplex method against HiGHS."""

import sys

import numpy as np
import pytest
from scipy.optimize import linprog

from certify.methods.cells.programs import Programs
from falsify.decoys import programs
from falsify.decoys.programs import Rows, minimax
from opacity_model.trusted.affine import Affine


def program(seed):
    rng = np.random.default_rng(seed)
    aims, limits, walls, size = rng.integers(1, 30), rng.integers(20), rng.integers(4), rng.integers(1, 40)
    values = np.concatenate([rng.normal(size=aims), rng.normal(size=limits) - 1, -rng.random(walls)])
    slopes = rng.normal(size=(len(values), size)) * (rng.random((len(values), size)) < 0.6)
    low, high = rng.random((2, size)) * (rng.random((2, size)) < 0.7)
    return Rows(values, slopes, aims, limits), -low, high


def test_the_kernel_and_highs_find_the_same_optimum(monkeypatch):
    for seed in range(60):
        rows, low, high = program(seed)
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "opacity_model.floating.highs", None)
            ours = minimax(rows, low, high, 30.0)
        with monkeypatch.context() as patch:
            patch.setattr(programs, "compiled", lambda *_: lambda *_: -1)  # A kernel that solves nothing.
            theirs = minimax(rows, low, high, 30.0)
        assert ours.value + 30 * ours.excess == pytest.approx(theirs.value + 30 * theirs.excess, abs=1e-6)
        assert (rows.values + rows.slopes @ ours.move)[: rows.aims].max() == pytest.approx(ours.value, abs=1e-8)
        assert (low - 1e-9 <= ours.move).all() and (ours.move <= high + 1e-9).all()
        assert ours.prices.sum() == pytest.approx(1, abs=1e-6)


def test_the_programs_of_cells_get_the_bounds_and_the_emptiness_that_highs_does():
    rng, pieces = np.random.default_rng(0), 60
    slopes, offsets, goals = rng.normal(size=(4, 7, pieces)), rng.normal(size=(7, pieces)), rng.normal(size=(4, pieces))
    slopes[:, 0], offsets[0] = 0, -0.5  # The first fact is always that 0 >= 0.
    cells = Programs(Affine(offsets + 0.5, slopes, 0 * offsets))
    bounds = cells.bounds(Affine(np.zeros((1, pieces)), goals[:, None], np.zeros((1, pieces))))[0][0]
    solved = [linprog(-goals[:, k], -slopes[:, :, k].T, offsets[:, k] + 0.5, bounds=(-1, 1)) for k in range(pieces)]
    empty = np.array([result.status == 2 for result in solved])
    assert 10 < empty.sum() < 50 and (cells.emptiness()[0] == empty).all()
    assert bounds[~empty] == pytest.approx([-result.fun for result in solved if result.success], abs=1e-5)


def test_numbers_that_a_solver_would_take_for_infinity_give_no_step():
    rows = Rows(np.array([1e25, 1.0]), np.array([[1e26], [1.0]]), 2, 0)
    assert minimax(rows, -np.ones(1), np.ones(1), 30.0) is None
