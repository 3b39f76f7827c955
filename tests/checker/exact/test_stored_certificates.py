"""Format 1 for ever: these files must verify unchanged in every release. And what the reader refuses."""

import json

import pytest
from checker.exact.examples import DROP, NAMES, STORED, certificate, document, model, parts, put, text

from certify import checker


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_certificate_verifies_and_is_written_back_the_same(name):
    stored = (STORED / f"{name}.json").read_text()
    checker.verify(model(name), checker.loads(stored))
    assert checker.dumps(checker.loads(stored)) == stored


def test_every_form_and_rule_is_stored():
    found = [(path, part) for name in NAMES for path, part in parts(document(name))]
    assert {part for path, part in found if path == ("form",)} == {"modes", "run", "descent"}
    assert {part for path, part in found if path[-1] == "kind"} == {"value", "slope", "definition"}
    rules = {path[-1] for path, _ in found if path[0] == "proofs"}
    assert rules >= {"terms", "where", "basis", "poly", "test", "fact", "steps", "atom"}


TERM = "proofs/start 0/proofs/0/terms/0"
UNREADABLE = [
    ({"format": 4}, "has format 4"),
    ({"format": True}, "expected int"),
    ({"format": 1.0}, "expected int"),
    ({"verdict": "not_opaque"}, "can only prove opaque"),
    ({"form": "guess"}, "its form is not"),
    ({"delta": 1}, "expected str"),
    *(({"delta": bad}, "not a whole number") for bad in ["0.5", "1e3", "1/0", "1/-2", "+1", " 1", "1\n", "", "\u0663"]),
    ({"delta": "1" * 5000}, "delta has more than"),
    ({f"{TERM}/0": "1" * 100_001}, "not a whole number"),
    ({f"{TERM}/1": True}, "expected int"),
    ({f"{TERM}/1": "0"}, "expected int"),
    ({TERM: []}, "not enough values"),
    ({"argument/start/mode": False}, "expected int"),
    ({"argument/start/mode": DROP}, "'mode' is missing"),
    ({"argument/modes/0/invariant/0/1": "<="}, "a relation is"),
    ({"argument/start/values/x1": {"x2*x1": "1"}}, "not in order"),
    ({"argument/start/values/x1": {"*".join(["x1"] * 2001): "1"}}, "too long"),
    ({"proofs/start 0/terms": []}, "'fact' is out of place"),
]


@pytest.mark.parametrize(("changes", "reason"), UNREADABLE, ids=[reason for _, reason in UNREADABLE])
def test_a_misshapen_certificate_is_unreadable(changes, reason):
    with pytest.raises(checker.Unreadable, match=reason):
        certificate("relation", changes)


@pytest.mark.parametrize("bad", ["", "[]", "null", "{", "[" * 100_000, '{"format": ' + "9" * 5000 + "}"], ids=len)
def test_other_text_is_unreadable(bad):
    with pytest.raises(checker.Unreadable, match="not a certificate"):
        checker.loads(bad)


def test_a_repeated_key_is_unreadable():
    with pytest.raises(checker.Unreadable, match="repeats a key"):
        checker.loads(text("relation").replace('"delta"', '"delta": "0", "delta"'))


@pytest.mark.parametrize("name", ["kink", "descent", "run_sin", "squares"])
def test_a_stray_key_is_unreadable_in_every_object(name):
    for path in [(), *(path for path, part in parts(document(name)) if isinstance(part, dict))]:
        put(data := document(name), (*path, "stray"), None)
        with pytest.raises(checker.Unreadable):
            checker.loads(json.dumps(data))
