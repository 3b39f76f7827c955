"""The envelope of all decoys: it holds every one of them, and spares the search only where it is met."""

import numpy as np
import pytest
from falsify_tests.fixtures import case, model

import falsify
from falsify.decoys.envelope import Envelope
from falsify.decoys.search import DecoySearch
from falsify.plants.plant import TapePlant
from falsify.posing import pose
from falsify.problem import lengths
from falsify.secrets.seeds import patterned
from falsify.snapping import as_path


def posed(system):
    return pose(system, lambda scale: TapePlant(system, scale))


@pytest.mark.parametrize(
    "formula",
    [
        "sin(3*x)", "cos(3*x - u)", "sin(x/2) - cos(x/2 + 2)", "tan(x/2)", "atan(x)*u", "tanh(x) - u", "exp(-x)", "x^2",
        "(x - 3)^2/9", "x^3/4", "log(3 + x)", "sqrt(2 + x)", "u/(3 + x)", "u/(x - 3)", "abs(x)", "abs(x - 3)/3",
        "min(x, u)", "max(x, u, 0.2)", "x - 0.5*x*u",
    ],
)  # fmt: skip
def test_no_decoy_is_outside_the_envelope_and_a_far_run_is(formula):
    problem = posed(model("x=[-2,2]", f"x={formula}", "x", "x > 0.7", "u=[-1,0.5]", initial="-0.6 <= x <= 1"))
    decoys = patterned(problem, np.random.default_rng(0), problem.decoys, 5, 400)
    outputs, excess = problem.plant.observe(decoys.starts, decoys.inputs)
    envelope, reach = Envelope(problem), lengths(outputs, excess)
    assert reach.max() == 5
    for lane, steps in enumerate(reach):
        assert np.abs(envelope.overshoot(outputs[: steps + 1, :, lane])).max() < 1e-12
    assert (envelope.overshoot(np.full((6, 1), 3.0)) >= 1).all()


@pytest.mark.parametrize(("name", "delta", "spared"), [("cascade", "0.12", True), ("two_rooms", "0.085", False)])
def test_the_search_for_decoys_stops_only_at_the_bound(name, delta, spared, monkeypatch):
    system = case(name)
    secret = as_path(falsify.search(system, delta).witness, len(system.inputs))

    def work():
        problem = posed(system)
        with np.errstate(all="ignore"):
            DecoySearch(problem, np.random.default_rng(0)).reply(secret, effort=2)
        return problem.spent

    with_bound = work()
    monkeypatch.setattr(Envelope, "overshoot", lambda _, target: np.zeros(target.shape))
    assert (with_bound < work()) == spared


def test_the_bound_changes_no_gap(monkeypatch):
    with_bound = falsify.Search(case("cascade")).advance(None).gap
    monkeypatch.setattr(Envelope, "overshoot", lambda _, target: np.zeros(target.shape))
    assert falsify.Search(case("cascade")).advance(None).gap == pytest.approx(with_bound, rel=1e-6)
