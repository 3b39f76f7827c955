"""The reader of format 2 takes each type in one spelling, and nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import pytest

from certify.checker.certificate import Branch
from certify.checker.exact.formulas import Atom
from certify.checker.records import record
from opacity_model.trusted.polynomials import Poly


@dataclass(frozen=True)
class Gain:
    gain: Fraction


@dataclass(frozen=True)
class Delay:
    steps: int
    name: str


TREE = Branch[Gain | None] | Gain | None
FORK = {"test": {"x": "1"}, "then": {"gain": "2"}, "otherwise": None}


@pytest.mark.parametrize(
    ("hint", "data", "wanted"),
    [
        (float, 5e-324, 5e-324),
        (bytes, "AQAA", b"\1\0\0"),
        (Fraction, "-3/4", Fraction(-3, 4)),
        (tuple[int, ...], [], ()),
        (tuple[int, bool], [1, True], (1, True)),
        (Mapping[str, tuple[int, ...]], {"a": [1, 2]}, {"a": (1, 2)}),
        (Gain | Delay, {"gain": "1"}, Gain(Fraction(1))),
        (Gain | Delay, {"name": "a", "steps": 2}, Delay(2, "a")),
        (Fraction | None, None, None),
        (TREE, FORK, Branch(Poly.var("x"), Gain(Fraction(2)), None)),
    ],
)
def test_what_is_read(hint, data, wanted):
    assert record(hint, data) == wanted


BAD = {
    int: [True, 1.0, "1", None],
    bool: [1, "true"],
    float: [1, "1.0", float("nan"), float("inf"), None],
    bytes: ["AQA", "AQ AA", "AQ\u00e9A", [1]],
    Fraction: [1, 0.5, "0.5", "1/0", "1/-2", " 1", "1\n", "1e3", "\u0661", ""],
    Poly: [[], {"y*x": "1"}, {"x": 1}],
    Atom: [[{"x": "1"}, "<"], [{"x": "1"}], {"x": "1"}],
    tuple[int, int]: [[1], [1, 2, 3], "12", {"a": 1, "b": 2}],
    tuple[str, ...]: ["ab", {}, [1]],
    Mapping[str, int]: [[], [["a", 1]], {"a": None}],
    Gain: [{}, {"gain": "1", "more": 1}, ["1"], None],
    Gain | Delay: [None, {"gain": "1", "steps": 2, "name": "a"}, {"steps": 2}, FORK],
    TREE: [FORK | {"more": 1}, FORK | {"then": 3}, FORK | {"test": None}, {"test": {}, "then": None}],
}


@pytest.mark.parametrize("hint", BAD, ids=str)
def test_what_is_refused(hint):
    for data in BAD[hint]:
        with pytest.raises((TypeError, ValueError, KeyError)):
            record(hint, data)
