"""Mixtures of time, delays, slower outputs, digital parts and discrete values, against a listing of all their runs."""

import math
import random
from fractions import Fraction

import pytest
from deciding.known import decided
from soundness.loop_oracle import Loop, draw

from opacity_model import ModelError, dumps, loads
from opacity_model.written_runs import rewritten_run, written_run

SEEDS = range(8)
_STEP = Fraction(1, 1000)  # Less than the space between any two gaps that these models have.


def readable(rng):
    while True:
        text = draw(rng)
        try:
            return text, loads(text)
        except ModelError as error:
            assert "cannot have both the public input" in str(error) or "no initial state is secret" in str(error)


def spelled(run, loop):
    first, steps = run.points[0], run.points if loop.sees_inputs else run.points[:-1]
    return {x: first[x] for x in "xzp"}, [{u: point[u] for u in "uv"} for point in steps]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_loop_turns_opaque_where_a_listing_of_its_runs_does(seed):
    text, model = readable(random.Random(seed))
    assert loads(dumps(model)) == model
    loop = Loop(text)
    gaps = list(loop.squared_gaps())
    widest = max(gap for _, gap in gaps)
    threshold = Fraction(math.sqrt(min(widest, 10_000))).limit_denominator(10_000)
    if widest < math.inf:
        assert decided(model, threshold + _STEP).verdict == "opaque", text
    if widest > 0:
        delta = threshold - _STEP
        result = decided(model, delta)
        assert result.verdict == "not_opaque", text
        witness = written_run(model, result.witness)
        assert (witness.start, witness.inputs) in [spelled(run, loop) for run, gap in gaps if gap > delta**2], text
        assert written_run(model, rewritten_run(model, witness)) == witness
