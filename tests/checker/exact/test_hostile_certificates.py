"""No file can make the checker raise anything but `Rejected`, or work without end."""

import json
from fractions import Fraction

import pytest
from checker.exact.examples import DROP, certificate, document, model, parts, put, text
from flint import fmpq
from hypothesis import given, settings
from hypothesis import strategies as st

from certify import checker
from certify.checker import encoding
from opacity_model.trusted.polynomials import Poly

seeded = settings(derandomize=True, database=None, deadline=None)
SMALL = {name: model(name) for name in ("relation", "run", "run_sin", "descent", "kink", "squares")}
PARTS = {name: list(parts(document(name))) for name in SMALL}
WORDS = sorted({key for found in PARTS.values() for path, _ in found for key in path if isinstance(key, str)})
strings = st.sampled_from([*WORDS, "0", "-1", "1/3", "9" * 300, ">", "==", "", "slope#0", "\ud800", "\x1b[2J"])
values = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 30) | st.integers() | st.floats() | strings,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(strings, inner, max_size=3),
    max_leaves=5,
)


def outcome(subject, source):
    try:
        checker.verify(subject, checker.loads(source), Fraction(1, 2) if len(source) % 8 == 0 else None)
    except checker.Rejected as error:
        return str(error)
    return "accepted"


@settings(seeded, max_examples=400)
@given(st.sampled_from([*SMALL]), st.randoms(use_true_random=True), values)
def test_any_change_of_a_part_ends_in_a_verdict_or_a_short_printable_reason(name, rng, value):
    path, old = rng.choice(PARTS[name])
    alike = [part for _, part in PARTS[rng.choice([*SMALL])] if type(part) is type(old)] or [old]
    put(data := document(name), path, rng.choice([value, DROP, *rng.choices(alike, k=3)]))
    reason = outcome(SMALL[name], json.dumps(data))
    assert reason.isprintable() and len(reason) < 500


@settings(seeded, max_examples=200)
@given(st.sampled_from([*SMALL]), st.integers(0, 1000), st.integers(0, 9), st.text('{}[]",:-/019\\ux ', max_size=4))
def test_so_does_any_change_of_the_text(name, place, length, inserted):
    source = text(name)
    assert outcome(SMALL[name], source[:place] + inserted + source[place + length :]).isprintable()


def test_a_reason_never_passes_on_control_characters_or_a_flood():
    step = {"kind": "value", "call": "\x1b[2J\ud800" + "x" * 10_000, "anchor": None}
    reason = outcome(SMALL["kink"], text("kink", {"delta": "1/2", "proofs/close 0/steps/0": step}))
    assert "no call is named ?[2J?xx" in reason and len(reason) < 500


def power(name, exponent):
    return "*".join([name] * exponent)


def proving(proof):
    return "kink", {"proofs/start 0": proof}


def assuming(test, exponent):
    return proving({"test": test, "then": {"terms": [["1", *[4] * exponent]]}, "otherwise": {"terms": []}})


def boxed(poly, low, high):
    """An identity of one term, beneath splits that give each of its variables a range."""
    proof = {"terms": [[{"basis": [poly], "rows": [["1"]], "weights": ["1"]}]]}
    for name in set(poly.split("*")):
        for test in ({name: "1", "1": f"-{low}"}, {name: "-1", "1": high}):
            proof = {"test": test, "then": proof, "otherwise": {"terms": []}}
    return proving(proof)


LONG = "7" * 100_000
WIDE = {f"v{k}": "1" for k in range(1500)}
BOMBS = {
    "a large basis": proving({"terms": [[{"basis": ["1"] * 50_000, "rows": [], "weights": []}]]}),
    "unrelated denominators": proving(
        {"terms": [[{"basis": ["1"] * 60, "rows": [[f"1/{10**900 + k}" for k in range(60)]], "weights": ["1"]}]]}
    ),
    "a power of a wide fact": assuming(WIDE, 3),
    "a power of a long number": assuming({"1": LONG}, 9999),
    "a long number in a direction": assuming(WIDE | {"a": LONG}, 0),
    "a power of a long bound": boxed(power("z", 1000), LONG, LONG),
    "a product of many ranges": boxed("*".join(f"v{k}" for k in range(10, 50)), "1", "3"),
    "a power of a start map": (
        "kink",
        {"argument/start/values/x": {"x": LONG, "1": "1"}, "argument/modes/0/invariant/0/0": {power("x'", 2000): "1"}},
    ),
    "a long witness": (
        "run_sin",
        {"argument/witness/inputs": [["1"]] * 50_000, "argument/stages": [[]] * 50_000},
    ),
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_a_small_file_that_asks_for_endless_work_is_rejected(bomb, monkeypatch):
    # The real limits would take seconds to reach.
    monkeypatch.setattr(checker, "MAX_WORK", 1_000_000)
    monkeypatch.setattr(checker, "MAX_STEP_WORK", 200_000)
    name, changes = BOMBS[bomb]
    with pytest.raises(checker.Rejected, match="too large to check"):
        checker.verify(SMALL[name], certificate(name, changes))


def test_length_alone_never_passes_the_limits(monkeypatch):
    monkeypatch.setattr(checker, "MAX_WORK", 1000)
    monkeypatch.setattr(checker, "MAX_STEP_WORK", 3000)
    checker.verify(model("stages"), certificate("stages"))
    assert Poly({("x",): fmpq(LONG)}) ** 3 != Poly({}), "nothing is counted once the check is over"


def test_a_deep_proof_is_checked_and_a_bottomless_one_refused():
    def nested(depth):
        source = text("kink", {"proofs/start 0": "?"})
        inner = json.dumps(document("kink")["proofs"]["start 0"])
        return source.replace('"?"', '{"steps": [], "proof": ' * depth + inner + "}" * depth)

    checker.verify(SMALL["kink"], checker.loads(nested(200)))
    for depth in (600, 100_000):
        with pytest.raises(checker.Rejected, match="recursion"):
            checker.verify(SMALL["kink"], checker.loads(nested(depth)))


def test_a_text_past_the_limit_is_not_parsed(monkeypatch):
    monkeypatch.setattr(encoding, "MAX_CHARACTERS", 100)
    with pytest.raises(checker.Unreadable, match="at most 100 characters"):
        certificate("kink")
