"""Small finite models that round and wrap, against a subset construction in Python's own exact arithmetic."""

import random

import pytest
from deciding.known import decided
from soundness.oracles import rounding

from opacity_model import loads


@pytest.mark.parametrize("seed", range(30))
def test_a_finite_model_that_rounds_gets_the_verdict_of_the_oracle(seed):
    case = rounding(random.Random(seed))
    result = decided(loads(case.text), case.delta)
    assert result.verdict == ("not_opaque" if case.leaks(case.delta) else "opaque")
    if result.verdict == "not_opaque":
        assert not case.followed(case.delta, result.witness.start, result.witness.inputs)
