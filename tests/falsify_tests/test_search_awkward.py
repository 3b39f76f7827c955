"""Models built to mislead a search."""

import math
from fractions import Fraction

import pytest
from falsify_tests.fixtures import case, check_witnesses, model

import falsify
from opacity_model.runs import Run

CHAIN = range(1, 21)
LEAKS = {
    "a delay of twenty steps": model(
        "x0=[0,1];" + ";".join(f"x{i}=[0,1]" for i in CHAIN), "x0=x0;" + ";".join(f"x{i}=x{i - 1}" for i in CHAIN),
        "x20", "x0 > 0.5", initial=" and ".join(f"x{i} == 0" for i in CHAIN),
    ),
    "a dead zone that only a long push passes": model(
        "s=[0,1];z=[-1,1];w=[0,1]", "s=s;z=-0.9*z+0.1*u;w=s*max(10*z-8.5,0)/2", "w", "s > 0.5", "u=[-1,1]",
        initial="z == 0 and w == 0",
    ),
    "a lock that opens for one sequence": model(
        "s=[0,1];z=[0,1];w=[0,1]", "s=s;z=0.5*z+0.5*u;w=s*max(1-400*abs(z-0.69921875),0)", "w", "s > 0.5", "u=[0,1]",
        initial="z == 0 and w == 0", input="u == 0 or u == 1",
    ),
    "decoys that blow up": model("x=[-inf,inf]", "x=x^2", "x", "x < 1", initial="0.9 <= x <= 0.95 or 1.01 <= x <= 1.1"),
    "starts on a circle": model("a=[-1,1];b=[-1,1]", "a=b;b=a", "a+2*b", "a + 2*b > 1.5", initial="a^2 + b^2 == 1"),
    "starts on a line": model("a=[0,1];b=[0,1]", "a=b;b=a", "a", "a > 0.5", initial="3*a + 7*b == 3"),
    "a strict slanted edge": model("a=[0,1];b=[0,1]", "a=a;b=b", "a+b", "a + b > 1", initial="a + b < 1.5"),
    "a strict input": model("s=[0,1];z=[0,1]", "s=s;z=s*u", "z", "s > 0.5", "u=[0,1]", initial="z == 0", input="u < 1"),
    "a round input set": model(
        "s=[0,1];z=[-2,2]", "s=s;z=s*(u+v)", "z", "s > 0.75", "u=[-1,1];v=[-1,1]",
        initial="z == 0", input="u^2 + v^2 <= 1",
    ),
    "a very wide state set": model("x=[-1e6,1e6];v=[0,1]", "x=0.5*x+v;v=v", "x", "v > 0.8", initial="x == 0"),
    "no decoy at all": model("x=[0,1]", "x=x", "x", "x >= 0"),
}  # fmt: skip
SECRETS_KEPT = {
    "an unstable plant that feedback holds": model(
        "x=[-1,1];s=[0,1]", "x=2*x+0.1*s+u;s=s", "x", "s > 0.5", "u=[-3,3]"
    ),
    "a pendulum": model(
        "a=[-inf,inf];w=[-inf,inf]", "a=a+0.1*w;w=0.95*w-0.1*sin(a)+0.1*u", "a", "a > 0.3", "u=[-0.2,0.2]",
        initial="0 <= a <= 0.4 and w == 0",
    ),
    "a hidden state that overflows in every decoy": model(
        "h=[0,inf];z=[0,1]", "h=h^2;z=z", "z", "h < 1", initial="h <= 0.5 or 2 <= h <= 3"
    ),
    "a step that is undefined outside X": model("x=[0,1]", "x=sqrt(x)*0.9+u", "x", "x > 0.9", "u=[-0.5,0.5]"),
    "inputs with no bounds": model("x=[-inf,inf];v=[-inf,inf]", "x=x+v;v=v+u", "x", "v > 0.9", "u=[-inf,inf]",
        initial="x == 0 and 0 <= v <= 1"),
    "a decoy on an island of chaos": model("x=[-1,1]", "x=2*x^2-1", "x^2", "x > 0"),
    "a decoy with other switches": model(
        "s=[0,1];z=[0,1]", "s=s;z=s*u+(1-s)*(1-u)", "z", "s == 1", "u=[0,1]", initial="s == 0 or s == 1",
        input="u == 0 or u == 1",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", LEAKS)
def test_an_awkward_leak_is_found(name):
    found = falsify.search(LEAKS[name], 0.3)
    assert found.suspected_leak
    check_witnesses(LEAKS[name], found)


@pytest.mark.parametrize("name", SECRETS_KEPT)
def test_an_awkward_decoy_is_found(name):
    found = falsify.search(SECRETS_KEPT[name], 0.3, rounds=2)
    assert not found.suspected_leak
    check_witnesses(SECRETS_KEPT[name], found)


def test_a_plain_witness_is_preferred():
    found = falsify.search(case("two_rooms"), 0.05)
    assert found.witness.start == (22, 22)
    assert set(found.witness.inputs) == {(1, 1)}
    assert len(found.witness.inputs) <= 4
    assert found.best_decoy.start[0] == pytest.approx(21.5)


def test_a_run_may_end_on_the_edge():
    assert falsify.search(case("runway_fast"), 0.891).witness == Run((Fraction(1), Fraction(1)), ((),) * 9)


def test_outlasting_every_decoy_is_an_infinite_gap():
    found = falsify.search(case("runway_slow"))
    assert math.isinf(found.gap)
    assert len(found.best_decoy.inputs) < len(found.witness.inputs)


@pytest.mark.parametrize(("name", "suspected"), [("vehicle", False), ("vehicle_closed", True)])
def test_a_tie_is_listed_and_strictness_decides_it(name, suspected):
    found = falsify.search(case(name), 1, rounds=1)
    assert found.suspected_leak == suspected
    assert found.witnesses == (Run((Fraction(0), Fraction(0))),)
