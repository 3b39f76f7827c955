"""Stored certificates keep verifying and their decoys do their job. No mutant of one proves what is false."""

import base64
import json
import random
from dataclasses import replace
from fractions import Fraction

import pytest
from checker.bounds.forging import NAMES, stored
from checker.exact.examples import DROP, parts, put
from soundness.replay import replay
from soundness.test_mutants import accepted, changes

from certify import checker

# The first two have a proved leak there. In the others, the least secret start is too far from every decoy's.
FALSE_AT = {
    "metric": "0.05",
    "clock": "0.2",
    "signs": "0.499",
    "barrier": "0.405",
    "feedback": "0.499",
    "resting": "0.499",
}
JUNK = [None, True, -1, 10**30, 1e308, "", "1/0", "9" * 400, "1/" + "9" * 400, "@clock", [], {}, [[]], {"x": "1"}]


@pytest.mark.parametrize("name", NAMES)
def test_it_verifies_and_is_written_back_the_same(name):
    model, text = stored(name)
    checker.verify(model, certificate := checker.loads(text))
    assert checker.dumps(certificate) == text
    assert accepted(replace(model, horizon=3, norm="each"), certificate)
    assert not accepted(replace(model, opacity="infinite-step"), certificate)
    assert not accepted(model, replace(certificate, delta=Fraction(FALSE_AT[name])))


@pytest.mark.parametrize("name", NAMES)
def test_its_decoys_stay_close(name):
    model, text = stored(name)
    certificate, runs = checker.loads(text), 2 if name == "metric" else 8  # rk4 is slow in fractions.
    fault, compared = replay(model, certificate, random.Random(0), runs)
    assert fault is None and compared > 5 * runs
    assert "not close" in replay(model, replace(certificate, delta=certificate.delta / 1000), random.Random(0))[0]


def near_misses(path, part):
    yield from changes(part)
    if isinstance(part, float):
        yield from (-part, 0.0, part / 100, part * 0.9, part + 1)
    elif "cuts" in path and isinstance(part, str):
        tree = base64.b64decode(part)
        yield from (base64.b64encode(other).decode() for other in (b"\0", tree[:-2], tree[::-1]))


def edited(text, new_values, count):
    """Texts that differ from this one in one place of the argument."""
    places = [(path, part) for path, part in parts(json.loads(text)) if path[0] == "argument"]
    edits = [(path, new) for path, part in places for new in new_values(path, part)]
    for path, new in random.Random(text).sample(edits, min(count, len(edits))):
        put(data := json.loads(text), path, new)
        yield json.dumps(data)


def readable(texts):
    for text in texts:
        try:
            yield checker.loads(text)
        except checker.Unreadable:
            continue


@pytest.mark.parametrize("name", NAMES)
def test_no_mutant_proves_a_false_claim(name):
    model, text = stored(name)
    assert len(mutants := [*readable(edited(text, near_misses, 30 if name in ("metric", "clock") else 80))]) > 15
    assert not any(accepted(model, replace(mutant, delta=Fraction(FALSE_AT[name]))) for mutant in mutants)


@pytest.mark.parametrize("name", ["signs", "feedback", "resting"])
def test_a_mutant_that_is_accepted_has_good_decoys(name):
    model, text = stored(name)
    mutants = [*readable(edited(text, near_misses, 80))]
    assert 0 < len(survivors := [mutant for mutant in mutants if accepted(model, mutant)]) < len(mutants)
    assert [replay(model, mutant, random.Random(0), 3)[0] for mutant in survivors] == [None] * len(survivors)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["signs", "barrier", "feedback"])
def test_junk_anywhere_is_refused_without_a_crash(name):
    model, text = stored(name)
    assert 20 < len(mutants := [*readable(edited(text, lambda *_: [DROP, *JUNK], 300))]) < 150
    assert not any(accepted(model, replace(mutant, delta=Fraction(FALSE_AT[name]))) for mutant in mutants)


@pytest.mark.parametrize(
    "change", [{"format": 1}, {"format": 4}, {"verdict": "not_opaque"}, {"form": "nonlinear.check"}]
)
def test_the_head_must_fit_the_form(change):
    with pytest.raises(checker.Unreadable):
        checker.loads(json.dumps(json.loads(stored("signs")[1]) | change))
