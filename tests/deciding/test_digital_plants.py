"""Loops whose delays, periods and whole ranges are longer than those of the known answers."""

import pytest
from deciding.known import TESTS, decided

from opacity_model import loads

DRIVEN = {
    "h = [0, 1]": "h = [-inf, inf]",
    "s = [0, 1]": "s = [-inf, inf]\n[inputs]\nu = [0, 1]",
    "0.5*h": "0.5*h + u",
    "s == 0": "s == 0 and 0 <= h <= 1",
}
CROWD = {"[0, 6]": "[0, 1000]", "4.5": "998.5", "[0, 10]": "[0, inf]"}


@pytest.mark.parametrize(
    ("name", "changes", "delta", "verdict"),
    [
        ("echo", {"x, 2, 0": "x, 100, 0"}, "0.21", "opaque"),
        ("echo", {"x, 2, 0": "x, 100, 0"}, "0.19", "not_opaque"),
        ("slow_meter", DRIVEN, "0.027", "opaque"),
        ("slow_meter", {"period = 3": "period = 100", "0.5*h": "0.99*h"}, "0.035", "not_opaque"),
        ("head_count", {"[0, 6]": "[0, 30]", "4.5": "28.5"}, "0.21", "opaque"),
        ("head_count", CROWD, "0.21", "opaque"),
        ("head_count", CROWD, "0.19", "not_opaque"),
    ],
)
def test_a_longer_loop_is_decided(name, changes, delta, verdict):
    text = (TESTS.parent / "cases" / f"{name}.toml").read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    assert decided(loads(text), delta).verdict == verdict
