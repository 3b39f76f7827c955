"""The exact provers on jumps, powers, public inputs, precisions and horizons, and on slopes that leave no margin."""

import math
import time
from dataclasses import replace
from fractions import Fraction

import pytest
from deciding.known import case, decided
from falsify_tests.fixtures import model

from certify.solvers import conic
from opacert.deciding.partial import partial_answers
from opacert.results import Options, Result
from opacity_model import Variable

HEATED = "0.9*T+6+2*on"
DRIFT = model("p=[-inf,inf];r=[0,1]", "p=p+r;r=r", "p", "r > 0.9", initial="p == 0")
WEATHER = replace(
    model("T=[-inf,inf];wall=[-1,1]", "T=T/2+wall+w;wall=wall/2", "T", "wall > 0.8", "w=[-1,1]", initial="T == 0"),
    public=("w",),
)
HALVING = model("x=[0,1]", "x=x/2", "x", "x > 0.9")
SENSORS = replace(HALVING, outputs=dict.fromkeys("ab", HALVING.outputs["y0"]), norm="each")
OPAQUE = {
    "a relay": (model("T=[0,40]", "T=0.9*T+if(T<20,3,0)", "T", "T > 24", initial="15 <= T <= 25"), "3.1"),
    "hysteresis": (
        model(
            "T=[50,90];on=[0,1]", f"T={HEATED};on=if({HEATED}<65,1,if({HEATED}>75,0,on))", "T", "on > 0.5",
            initial="65 <= T <= 75",
        ),
        "21",
    ),
    "dry friction": (model("v=[-1,1]", "v=v-0.1*sign(v)", "v", "v > 0.9"), "0.25"),
    "a jump at the edge of the secret": (model("x=[0,1]", "x=if(x>0.9 or x<0.9,0.5,0)", "x", "x > 0.9"), "0.11"),
    "one decoy on the secret's branch": (model("x=[0,1]", "x=if(x<0.9,0.5,0)", "x", "x > 0.9"), "0.11"),
    "a branch that is undefined elsewhere": (model("x=[-1,1]", "x=if(x>0,sqrt(x+x)/4,0)", "x", "x > 0.9"), "0.11"),
    "a power down to 0": (model("x=[0,1]", "x=0.5*x^1.4", "x", "x > 0.9"), "0.11"),
    "a slope of 1 at rest": (model("x=[-1,1]", "x=x-0.1*x*abs(x)", "x", "x > 0.9"), "0.11"),
    "a distance": (model("x=[0,1];v=[-1,1]", "x=x/2;v=v/2", "sqrt(x^2+v^2)", "x > 0.9"), "0.15"),
    "a horizon": (replace(DRIFT, horizon=30), "3"),
    "a public input": (WEATHER, "0.21"),
    "two sensors": (SENSORS, "0.1"),
}  # fmt: skip


@pytest.mark.parametrize("name", OPAQUE)
def test_boxes_prove_it(name):
    assert decided(*OPAQUE[name], form="boxes", search=False).verdict == "opaque"


@pytest.mark.parametrize(
    ("subject", "delta", "form"),
    [
        (SENSORS, "0.1", "relation"),
        (SENSORS, "0.11", "stationary"),
        (replace(DRIFT, horizon=3), "0.33", "staged"),
        (WEATHER, "0.3", "stationary"),
    ],
)
def test_so_do_relations_and_barriers(subject, delta, form):
    assert decided(subject, delta, form=form, claim="opaque", search=False).verdict == "opaque"


def first_steps(subject, delta):
    unknown = Result(subject, Fraction(delta), "unknown", "", gap=math.inf)
    return [unknown, *partial_answers(unknown, Options(), time.monotonic() + 240)][-1].opaque_for


@pytest.mark.parametrize(("horizon", "longest"), [(None, 23), (11, 10)])
def test_the_first_steps_are_proved_as_far_as_they_are_opaque(horizon, longest):
    assert first_steps(replace(DRIFT, horizon=horizon), "2.35") == longest
    assert decided(replace(DRIFT, horizon=24), "2.35").verdict == "not_opaque"


def test_a_leak_at_step_0_leaves_no_first_steps():
    assert first_steps(HALVING, "0.09") is None


@pytest.mark.parametrize("top", [10**6, 10**30])
def test_a_huge_range_written_for_no_bound_does_not_set_the_scale(top):
    rooms = case("two_rooms")
    wide = replace(rooms, states=tuple(Variable(state.name, state.low, Fraction(top)) for state in rooms.states))
    assert decided(wide, 1, form="boxes", search=False).verdict == "opaque"


@pytest.mark.parametrize(("solved", "words"), [(True, "none of degree 4 was found"), (False, "the solver gave no")])
def test_a_failed_barrier_is_never_said_not_to_exist(solved, words, monkeypatch):
    if not solved:
        monkeypatch.setattr(conic, "solve", lambda problem: None)
    growing = model("x=[0,inf]", "x=1.001*x", "x", "x > 0.9", initial="x <= 1")
    result = decided(growing, "0.5", form="stationary", degree=4, claim="opaque", search=False)
    assert result.verdict == "unknown" and any(words in line for line in result.tried)
