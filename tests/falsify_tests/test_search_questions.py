"""The search under each notion of opacity, a horizon, public values and either norm, against gaps known by argument."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from falsify_tests.fixtures import case, model

import falsify
import opacity_model
from falsify.plants.matrices import MatrixPlant
from falsify.plants.plant import TapePlant
from falsify.posing import pose
from opacity_model.conditions import And, Compare
from opacity_model.expressions import Const, Var
from opacity_model.trusted.simulation import simulate

# What enters is seen two steps later.
LINE = model("a=[0,1];b=[0,1];c=[0,1]", "a=u;b=a;c=b", "c", "a > 0.9", "u=[0,1]")
DELAY = replace(LINE, initial=And(tuple(Compare(Var(name), "==", Const(Fraction(0))) for name in "abc")))
WALK = model("x=[0,10]", "x=x+u", "x", "abs(x - 5) < 1", "u=[-0.5,0.5]")
WEATHER = model("s=[0,1];x=[-9,9];w=[-3,3]", "s=s;x=s+u;w=2*u", "x", "s > 0.8", "u=[-1,1]", initial="x == 0 and w == 0")


def widest(system, **changes):
    system = replace(system, **changes)
    found = falsify.search(system, rounds=1)
    simulate(system, found.witness, system.initial)
    return found


@pytest.mark.parametrize(
    ("notion", "gap"), [("current-state", 0), ("1-step", 0), ("2-step", 0.1), ("infinite-step", 0.1)]
)
def test_a_delayed_secret_shows_only_to_one_who_looks_far_enough_back(notion, gap):
    found = widest(DELAY, opacity=notion)
    assert found.gap == pytest.approx(gap, rel=1e-3)
    if gap:
        (step,) = found.exposed
        assert step == len(found.witness.inputs) - 2 and found.witness.inputs[step - 1] == (1,)
        assert found.exposures == (found.exposed,)


@pytest.mark.parametrize(
    ("notion", "gap"), [("current-state", 1), ("infinite-step", 1), ("strong 2-step", 1.5), ("strong infinite-step", 6)]
)
def test_a_decoy_that_must_keep_out_of_a_zone_cannot_cross_it(notion, gap):
    found = widest(WALK, opacity=notion)
    assert found.gap == pytest.approx(gap, rel=0.02)
    steps = len(found.witness.inputs)
    assert len(found.exposed) == {1: 1, 1.5: 3, 6: steps + 1}[gap]


def test_a_horizon_bounds_every_run():
    found = widest(model("v=[0,1];x=[0,99]", "v=v;x=x+v", "x", "v > 0.5", initial="x == 0"), horizon=7)
    assert found.gap == pytest.approx(3.5)
    assert max(len(run.inputs) for run in (*found.witnesses, *(pair.secret for pair in found.pairs))) == 7
    assert widest(case("two_rooms"), horizon=0).gap == 0


@pytest.mark.parametrize("public", ["u", "w"])
def test_a_decoy_shares_what_is_public(public):
    system = replace(WEATHER, outputs=model("x=[0,1]", "x=x", "min(x, 1.5)", "x > 0").outputs)
    assert widest(system).gap == 0
    assert widest(system, public=(public,)).gap == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize(("norm", "gap"), [("euclidean", 0.5), ("each", 0.4)])
def test_the_norm_is_the_models(norm, gap):
    assert widest(model("x=[0,1]", "x=x", "3*x;4*x", "x > 0.9"), norm=norm).gap == pytest.approx(gap, rel=1e-4)


def test_a_huge_range_stands_for_no_bound():
    rooms = case("two_rooms")
    wide = replace(rooms, states=tuple(replace(state, high=state.high * 10**29) for state in rooms.states))
    assert falsify.search(wide, rounds=1, widest=True).gap == pytest.approx(0.0899, rel=1e-3)


def test_a_dense_linear_plant_runs_by_products_just_as_by_its_formulas():
    rng, size = np.random.default_rng(0), 34
    a, b, c = ((rng.normal(size=shape) / 9).round(3).tolist() for shape in ((size, size), (size, 2), (2, size)))
    ranges = "".join(f"x{i} = [-5, 5]\n" for i in range(size))
    system = opacity_model.loads(
        f"[states]\n{ranges}[inputs]\nu = [-1, 1]\nv = [-1, 1]\n[linear]\nA = {a}\nB = {b}\nC = {c}\n"
        "[sets]\nsecret = 'x0 > 4'"
    )
    problem = pose(system)
    assert isinstance(problem.plant, MatrixPlant)
    starts, inputs = rng.normal(size=(size, 5)), rng.normal(size=(6, 2, 5))
    weights, on_states = rng.normal(size=(7, 2 + 2 * size, 5)), rng.normal(size=(7, size, 5))

    def results(plant):
        states, channels = plant.trace(starts, inputs)
        return states, channels, *plant.observe(starts, inputs), *plant.pull_back(states, inputs, weights, on_states)

    for ours, expected in zip(results(problem.plant), results(TapePlant(system, problem.scale)), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12)
