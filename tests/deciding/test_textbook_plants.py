"""Small plants as an engineer would write them, each of which needs one of the provers' less obvious moves."""

import pytest
from deciding.known import case, decided
from falsify_tests.fixtures import model

from certify.polynomials.model import PolynomialModel
from opacity_model.resumable import checkpoint
from opacity_model.trusted.metering import TALLY

QUEUE = model(
    "a=[0,10];b=[0,10]", "a=a+r-min(0.5*a,2);b=0.6*b+min(0.5*a,2)", "b", "a > 5", "r=[0,1.5]",
    initial="0 <= a <= 6 and 0 <= b <= 1",
)  # fmt: skip


def invariants(result):
    assert result.verdict == "opaque"
    return [atom.poly for mode in result.certificate.argument.modes for atom in mode.invariant]


def test_a_tank_that_can_run_dry_is_opaque_though_its_slope_has_no_bound():
    tank = model("h=[0,2]", "h=h+(q-0.3*sqrt(h))/2", "h", "h > 1.2", "q=[0,0.4]", initial="0.5 <= h <= 1.5")
    assert decided(tank, "0.5", form="boxes").verdict == "opaque"


def test_a_flow_between_two_states_cancels_in_their_total():
    assert [str(total) for total in PolynomialModel(QUEUE).totals] == ["1*a + 1*b"]
    assert {"a", "b", "a'", "b'"} in [poly.variables for poly in invariants(decided(QUEUE, "0.68", form="boxes"))]


def test_a_chain_has_a_total_for_each_stretch_and_a_linear_model_none():
    chain = model("a=[0,1];b=[0,1];c=[0,1]", "a=a-a^2/4;b=b+a^2/2-b^2/4;c=c+b^2/4", "c", "a > 0.5")
    assert "1*a + 1/2*b + 1/2*c" in map(str, PolynomialModel(chain).totals)
    assert PolynomialModel(case("corner")).totals == []


@pytest.mark.parametrize(("top", "delta", "shrinks"), [(50, "0.37", False), (20, "1", True)])
def test_a_motor_gets_a_decoy_that_shrinks_the_run_if_it_can_overspeed(top, delta, shrinks):
    """Full voltage takes it to a speed of 22.5."""
    motor = model(
        f"i=[-10,10];w=[-{top},{top}]", "i=0.8*i-0.02*w+0.1*V;w=0.95*w+0.3*i", "i", "w > 8", "V=[-12,12]",
        initial="-1 <= i <= 1 and 0 <= w <= 10",
    )  # fmt: skip
    (plan,) = decided(motor, delta, claim="opaque", form="matrices").certificate.argument.plans
    assert (plan.ratio < 1) == shrinks


def test_a_filter_before_a_curve_is_proved_below_what_copying_the_input_allows():
    # Under the same input, the best start leaves a gap of 0.06615.
    found = invariants(decided(case("cascade_sin"), "0.064", form="boxes"))
    assert any(poly.variables == {"x1", "x1'"} and abs(poly.terms[("x1",)]) != 1 for poly in found)


@pytest.mark.parametrize("dragging", ["relations.relation", "attempts.boxes"])
def test_an_attempt_that_never_ends_leaves_work_for_the_others(dragging, monkeypatch):
    def drag(*_):
        while True:
            TALLY.units += 1e5
            checkpoint()

    monkeypatch.setattr(f"certify.methods.exact.opacity.{dragging}", drag)
    assert decided(case("corner"), "0.51").verdict == "opaque"
