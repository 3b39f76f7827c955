"""Plants whose sensors round or wrap, decided end to end."""

import pytest
from deciding.known import ANSWERS, case, decided

from opacity_model import loads

PENDULUM = """
[states]
a = [-2, 2]
w = [-3, 3]
[inputs]
u = [-1, 1]
[definitions]
reading = "floor({levels}*a)/{levels}"
[dynamics]
a = "a + 0.1*w"
w = "w + 0.1*(sin(a) - 3*reading - 2*w + 0.3*u)"
[outputs]
y = "reading"
[sets]
initial = "abs(a) <= 0.5 and abs(w) <= 0.1"
secret = "a > 0.4"
"""


@pytest.mark.parametrize("name", ["coarse_meter", "dial"])
def test_a_known_answer_is_proved(name):
    for _, delta, verdict in ANSWERS[name]["decide"]:
        assert decided(case(name), delta).verdict == verdict


@pytest.mark.parametrize(("delta", "verdict"), [("0.3", "opaque"), ("0.08", "not_opaque")])
def test_a_pendulum_that_is_held_up_by_feedback_from_a_million_levels_is_decided(delta, verdict):
    assert decided(loads(PENDULUM.format(levels=2**18)), delta).verdict == verdict
