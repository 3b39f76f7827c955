from fractions import Fraction

import pytest
from deciding.known import case, decided, rows
from disguises import disguise

LARGE = ("corridor_50", "ring_100")
DISGUISES = {
    "renamed and reordered": {"rename": True, "reverse": True},
    "times 1000": {"scale": lambda k: 1000, "output_scale": 1000},
    "in mixed units": {"scale": lambda k: [Fraction(1, 1000), 1000, -2][k % 3], "shift": lambda k: 273 * (k % 2)},
}


@pytest.mark.parametrize(("name", "delta", "verdict"), [row for row in rows(1, 2, 3, 4, 8) if row[0] not in LARGE])
def test_a_known_answer_is_proved(name, delta, verdict):
    assert decided(case(name), delta).verdict == verdict


@pytest.mark.parametrize(("delta", "verdict"), [("0.0869248", "not_opaque"), ("0.6", "opaque")])
def test_a_hundred_rooms_are_decided(delta, verdict):
    assert decided(case("ring_100"), delta).verdict == verdict


@pytest.mark.parametrize("how", DISGUISES)
@pytest.mark.parametrize(("name", "delta", "verdict"), rows(1))
def test_names_order_and_units_change_no_verdict(name, delta, verdict, how):
    scaled = Fraction(delta) * DISGUISES[how].get("output_scale", 1)
    assert decided(disguise(case(name), **DISGUISES[how]), scaled).verdict == verdict


@pytest.mark.parametrize(
    ("name", "delta", "verdict"),
    [("office", "2", "opaque"), ("quadrotor", "2.5", "opaque"), ("robot", "2.5", "opaque"),
     ("van_der_pol", "0.08", "not_opaque"), ("epidemic", "0.0005", "not_opaque"), ("anaesthesia", "0.5", "opaque")],
)  # fmt: skip
def test_a_benchmark_model_is_decided(name, delta, verdict):
    assert decided(case(f"open/{name}"), delta).verdict == verdict


def test_a_decoy_that_needs_the_future_is_not_mistaken_for_a_leak():
    result = decided(case("prophecy"), "0.1")
    assert (result.verdict, result.suspected) == ("opaque", "opaque")
