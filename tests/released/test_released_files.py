"""Files that a release wrote. Those of format 1 are also in `tests/checker/exact/stored` and `tests/nightly`."""

import json
from fractions import Fraction
from pathlib import Path

import pytest
from front.driving import CASES, opacert

import opacert as api

STORED = Path(__file__).with_name("stored")


def test_a_witness_in_format_1_still_proves_its_leak(tmp_path):
    words = ["certify", CASES / "two_rooms.toml", "--delta", "0.05", "--witness", STORED / "witness_1.json", "--json"]
    answer = json.loads(opacert(words, tmp_path).stdout)
    assert (answer["verdict"], answer["witness"]["start"]) == ("not_opaque", {"T1": "22", "T2": "22"})


@pytest.mark.parametrize("name", ["rooms", "sampled", "matrices"])
def test_a_model_saved_in_format_1_is_the_model_that_its_certificate_was_made_for(name):
    model = api.load(STORED / f"model_1_{name}.toml")
    certificate = api.verify(model, STORED / f"model_1_{name}.json")
    assert certificate.delta == model.delta > Fraction(0)
    assert api.loads(api.dumps(model)) == model
