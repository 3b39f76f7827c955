"""The runs that reports draw are runs of the model, and the decoys among them are good ones."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq
from reports.answers import case, proved, suspected

import opacert
from certify.checker.certificate import Branch, Mode, Move, Opacity
from certify.checker.exact.formulas import Atom
from opacert.presenting.forms import decoy_of
from opacert.reports import decoys, pairs
from opacert.reports.plant import DrawnPlant
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly


@pytest.fixture(autouse=True)
def quiet_overflow():
    with np.errstate(all="ignore"):
        yield


def plane(secret, initial="x >= -5", scale=1):
    return opacert.loads(f"""
        states = {{ x = [{-5 * scale}, {5 * scale}], z = [{-5 * scale}, {5 * scale}] }}
        dynamics = {{ x = "x", z = "z" }}
        outputs = {{ y = "x" }}
        sets = {{ secret = "{secret}", initial = "{initial}" }}
    """)


def chase(result):
    return decoys.along_run(DrawnPlant(result.model), result.witness, result.delta, result.best_decoy)


def best_gap(found):
    return np.linalg.norm(found.decoys[0].outputs - found.secret.outputs, axis=1).max()


@pytest.mark.parametrize(
    ("secret", "holds"),
    [
        ("x^2 + z^2 < 0.0001", lambda x, z: x**2 + z**2 < 0.0001),
        ("x^2 + z^2 == 4", lambda x, z: abs(x**2 + z**2 - 4) < 1e-8),
        ("x == 2*z and z > 1", lambda x, z: (abs(x - 2 * z) < 1e-8) & (z > 1)),
        ("(x == 0 or x == 3) and z < x", lambda x, z: np.isin(x, [0, 3]) & (z < x)),
        ("x < -5 or sin(x) > 0.99", lambda x, z: np.sin(x) > 0.99),
    ],
)
def test_samples_of_thin_and_curved_sets_lie_in_them(secret, holds):
    points = DrawnPlant(plane(secret)).secret_starts.sample(np.random.default_rng(0), 200)
    assert len(np.unique(points.round(6), axis=1).T) >= 10
    assert holds(*points).all()


def test_the_edge_of_the_secret_set_is_no_decoy_start():
    found = chase(suspected(plane("-5 <= x <= 1"), 1, [-5, 0], []))
    assert 6 < best_gap(found) < 6.001


def test_decoys_obey_the_model_and_the_best_is_the_known_optimum():
    found = chase(suspected(case("two_rooms"), "0.05", [22, 22], [[1, 1]] * 3))

    def step(state, inputs):
        return (0.892 - 0.0036 * inputs) * state + 0.05 * state[::-1] + 0.18 * inputs - 0.008

    assert len(found.decoys) > 3
    for decoy in found.decoys:
        assert 21 <= decoy.states[0, 0] < 21.5 and 21 <= decoy.states[0, 1] <= 22
        assert ((decoy.inputs >= 0) & (decoy.inputs <= 1)).all()
        assert np.allclose([step(*now) for now in zip(decoy.states, decoy.inputs, strict=False)], decoy.states[1:])
        gaps = abs(decoy.states[:, 1] - found.secret.states[:, 1])
        assert (gaps[: decoy.lasting] <= 0.05 + 1e-9).all() and gaps[decoy.lasting] > 0.05
    # The system is monotone, so the best decoy is as warm as it may be.
    best = np.array([21.5, 22])
    for _ in range(3):
        best = step(best, np.ones(2))
    assert best_gap(found) == pytest.approx(found.secret.states[-1, 1] - best[1], rel=1e-4)


def test_the_best_decoy_is_found_in_a_sliver_of_the_initial_set():
    found = chase(suspected(case("island"), "0.18", [1, 0], [[]] * 6))
    assert found.decoys[0].states[0, 0] == pytest.approx(-0.9501)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_units_do_not_matter(scale):
    model = plane(f"x^2 + z^2 < {scale**2}", f"z >= {-5 * scale}", scale)
    assert best_gap(chase(suspected(model, scale / 2, [0, 4e-1 * scale], []))) < 1e-3 * scale
    model = plane(f"x^2 + z^2 < {scale**2}", "z == 0", scale)
    assert best_gap(chase(suspected(model, scale / 2, [0, 0], []))) == pytest.approx(scale, rel=1e-4)


def test_a_given_decoy_is_used_even_if_it_is_longer_than_the_witness():
    needle = opacert.loads("""
        states = { k = [0, 1], z = [0, 1] }
        dynamics = { k = "k", z = "max(0, 1 - 1e9*min(abs(k - 0.123456), abs(k - 1)))" }
        outputs = { y = "z" }
        sets = { initial = "z == 0", secret = "k > 0.9" }
    """)
    result = suspected(needle, "0.5", [1, 0], [[]])
    assert best_gap(chase(result)) == pytest.approx(1)
    hint = Run((Fraction("0.123456"), Fraction(0)), ((),) * 5)
    assert best_gap(chase(replace(result, best_decoy=hint))) < 1e-6


def test_a_chaotic_witness_is_the_exact_run():
    model = opacert.loads("""
        states = { x = [0, 1] }
        dynamics = { x = "1 - abs(2*x - 1)" }
        outputs = { y = "x" }
        sets = { secret = "x < 0.5" }
    """)
    found = chase(suspected(model, "0.1", ["2/5"], [[]] * 100))
    assert np.allclose(found.secret.outputs[-2:, 0], [0.8, 0.4])


def replay(model, argument):
    plant = DrawnPlant(model)
    return pairs.follow(plant, decoy_of(model, argument, plant.units), np.inf)


def test_a_leak_by_descent_is_followed_until_every_decoy_is_lost():
    result = proved("biased_filter", "0.3", "stationary")
    leak = result.certificate.argument
    found = decoys.under_feedback(DrawnPlant(result.model), leak.start, leak.policy, result.delta, None)
    assert 2 < max(decoy.lasting for decoy in found.decoys) < len(found.secret.states) < 20


@pytest.mark.parametrize(("name", "delta"), [("vehicle", "1"), ("corner", "0.51"), ("cascade", "0.135497")])
def test_certified_pairs_stay_within_delta_and_come_near_it(name, delta):
    result = proved(name, delta)
    gaps = replay(result.model, result.certificate.argument).gaps
    assert len(gaps) > 60 and not np.isnan(gaps).any()
    assert 0.9 * float(delta) < gaps.max() <= float(delta) + 1e-9


def test_replay_follows_branches_and_modes():
    model = opacert.loads("""
        states = { x = [-9, 9] }
        inputs = { u = [-1, 1] }
        dynamics = { x = "u" }
        outputs = { y = "x" }
        sets = { secret = "x > 0" }
    """)
    x, u = Poly.var("x"), Poly.var("u")
    copy_or_flip = Branch(u, Move({"u": u}, 1), Move({"u": -u}, 1))
    modes = (Mode((), copy_or_flip), Mode((), Move({"u": u * fmpq(1, 2)}, 0)))
    replayed = replay(model, Opacity(Move({"x": -x}, 0), modes))
    secret, decoy = replayed.secret, replayed.decoy
    assert (secret[0] > 0).all() and (secret[1] < 0).any() and (decoy[0] == -secret[0]).all()
    assert (decoy[1::2] == abs(secret[1::2])).all() and (decoy[2::2] == secret[2::2] / 2).all()


def test_a_pair_ends_before_rounding_drives_it_apart():
    model = opacert.loads("""
        states = { x = [0, 1] }
        dynamics = { x = "3.9*x*(1 - x)" }
        outputs = { y = "(x - 0.5)^2" }
        sets = { secret = "x < 0.4" }
    """)
    x, decoy = Poly.var("x"), Poly.var("x'")
    modes = (Mode((Atom(x + decoy - 1, "=="),), Move({}, 1)), Mode((Atom(x - decoy, "=="),), Move({}, 1)))
    gaps = replay(model, Opacity(Move({"x": -x + 1}, 0), modes)).gaps
    assert not np.isnan(gaps[:15]).any() and np.nanmax(gaps) < 1e-7
