"""The checker's rules for a secret at any time: what is stored verifies, and each rule rejects a corrupted copy."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from checker.crowds.stored_forms import NAMES, STORED, certificate, model
from soundness.solver import solver_for

from certify import checker
from certify.checker.crowds.argument import FORMS
from certify.proving.search import Unproved, prove
from opacert.presenting import forms


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_certificate_verifies_and_is_written_back_the_same(name):
    stored = (STORED / f"{name}.json").read_text()
    checker.verify(model(name), checker.loads(stored))
    assert checker.dumps(checker.loads(stored)) == stored


def test_every_form_is_stored():
    assert {type(certificate(name).argument) for name in NAMES} == set(FORMS)


@pytest.mark.parametrize("name", NAMES)
def test_a_solver_confirms_each_obligation_as_it_is_stated_afresh(name):
    subject, stored = model(name), certificate(name)
    scripts = dict(forms.scripts(subject, stored))
    assert scripts.keys() >= stored.proofs.keys()
    assert {str(solver_for(text).check()) for text in scripts.values()} == {"unsat"}


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("flanks", "decoy 1: hat(x) = 0.8*x"),
        ("turning", "decoy 0 goes on from the run"),
        ("marked_leak", "hat(a) <= 0.9"),
        ("listed_crowds", "marked, for 1 more step: the run at (1, 0, 0), decoys at (0, 0, 0)"),
        ("listed_leak", "(0, 0, 0)"),
        ("never_secret", "x <= 0.8"),
        ("secret_at_start", "x <= 0.7"),
    ],
)
def test_a_certificate_is_printed(name, line):
    assert line in [
        text.strip() for _, lines in forms.sections(certificate(name).argument, model(name)) for text in lines
    ]


def test_a_crowd_of_one_gives_a_decoy_to_simulate_and_a_larger_one_does_not():
    flanks = certificate("flanks").argument
    assert forms.decoy_of(model("flanks"), flanks, {}) is None
    start, step = flanks.start.then.then, flanks.modes[0].step.then.then
    lone = replace(flanks, start=replace(start, states=start.states[:1]), modes=(replace(flanks.modes[0], step=step),))
    decoy, x = forms.decoy_of(model("flanks"), lone, {}), np.array([[5.0, 10.0]])
    assert decoy.start(x).tolist() == [[6.0, 10.0]]
    assert decoy.answer(0, x, decoy.start(x), np.array([[1.0, 0.0]])).tolist() == [[0.8, 0.0]]


MODES = "argument/modes"
FIRST = f"{MODES}/0/step/then/then"
NOWHERE = [[{"1": "-1"}, ">="]]
PRECISE = {"[sets]": 'z = "x"\n[precision]\ny = 1\nz = 0.5\n[sets]'}
# The certificate, changes to its model, changes to itself, and the first obligation that is then false.
FALSE_OBLIGATIONS = [
    ("flanks", {}, {"argument/start/then/then": None}, "start 0"),
    ("flanks", {}, {"argument/start/then/then/states/0/x/1": "3"}, "start 0"),
    ("flanks", {}, {"argument/start/then/otherwise/mode": 2}, "start 1"),
    ("flanks", {"[sets]": '[sets]\ninitial = "x <= 5.5"'}, {}, "start 0"),
    ("foresight", {"s > 0.5": "s > 0.5 or c > 0.4 and c < 0.6 and s < 0.5"}, {}, "start 0"),
    ("flanks", {}, {"delta": "99/100"}, "close 0.0"),
    ("flanks", PRECISE, {}, "close 0.0"),
    ("flanks", {}, {FIRST: None}, "step 0.0"),
    ("turning", {}, {f"{MODES}/1/invariant": [[{"1": "1/2", "a": "-1"}, ">="]]}, "step 0.0"),
    ("turning", {}, {f"{MODES}/0/step/children/0/inputs/u": {"1": "1/2"}}, "step 0.0.0"),
    ("turning", {"u = [0, 1]": "u = [0.1, 1]"}, {}, "step 0.0.0"),
    ("turning", {"delta": 'public = ["u"]\ndelta'}, {}, "step 0.0.0"),
    ("flanks", {}, {f"{FIRST}/children/0/parent": 1}, "step 0.0.0"),
    ("flanks", {"[sets]": '[sets]\nstate = "x <= 0.5 or x >= 0.6"\ninitial = "x >= 3"'}, {}, "start 2"),
    ("turning", {"[sets]": '[sets]\nstate = "a >= b"'}, {}, "step 0.0.0"),
    ("flanks", {}, {f"{MODES}/0/mark/then": None}, "mark 0.0"),
    ("turning", {}, {f"{MODES}/2/invariant": [[{"1": "1/2", "b": "-1"}, ">="]]}, "mark 0.0"),
    ("flanks", {"4 < x < 6": "4 < x <= 6"}, {}, "mark 0.0.0"),
    ("flanks", {}, {f"{MODES}/0/mark/then/parents": [1]}, "mark 0.0.0"),
    ("flanks", {}, {f"{MODES}/0/mark/then/parents": [None]}, "mark 0.0.0"),
    ("window", {"4 < x < 6": "3.9 < x < 6"}, {}, r"close \d+.0"),
    ("marked_leak", {}, {"argument/exposed": [2]}, "step 0.0.0"),
    ("marked_leak", {}, {"delta": "1/10"}, "step 2.0.0"),
    ("marked_leak", {"a == 0 and": "a >= 0 and"}, {}, "start 0"),
    ("listed_leak", {"a == 0 and": "(a == 0 or a == 1) and"}, {}, "starts"),
    ("listed_leak", {"u == 1": "u == 1 or u == 0.5"}, {}, "inputs"),
    ("listed_crowds", {}, {"argument/listing/inputs": [["0"]]}, "inputs"),
    ("never_secret", {}, {"argument/fences/0/reach": "1/10"}, "room"),
    ("never_secret", {"x > 0.8": "x >= 0.8"}, {}, "outside"),
    ("secret_at_start", {}, {"argument/reach": [NOWHERE]}, "step 0"),
    ("secret_at_start", {}, {"argument/reach": [[]]}, "outside 1"),
    ("secret_at_start", {"0.4*x^2": "0.7*x^2"}, {"argument/reach/0/0/0/1": "4/5"}, "step 0"),
    ("secret_at_start", {"0.4*x^2": "0.9*x^2"}, {"argument/reach/0/0/0/1": "4/5", "argument/every_run": False},
     "step 0"),
    ("secret_at_start", {}, {"argument/inner": None}, "outside 0"),
    ("secret_at_start", {"0.4*x^2": "0.4*(1 - x)", "[sets]": '[sets]\ninitial = "x >= 0.5"'},
     {"argument/reach": [[[{"1": "1/2", "x": "-1"}, ">="]]]}, "step 1"),
]  # fmt: skip


@pytest.mark.parametrize(("name", "edits", "changes", "false"), FALSE_OBLIGATIONS)
def test_a_false_obligation_has_no_proof_old_or_new_and_a_solver_refutes_it(name, edits, changes, false):
    subject, corrupted = model(name, edits), certificate(name, changes)
    proofs, unproved = {}, None
    for obligation in checker.exact_obligations(subject, corrupted.argument, corrupted.delta):
        try:
            proofs[obligation.name] = prove(obligation)
        except Unproved:
            unproved = obligation.name
            break
    assert re.fullmatch(false, str(unproved))
    with pytest.raises(checker.Rejected, match=f"'{unproved}'"):
        checker.verify(subject, replace(corrupted, proofs=dict(corrupted.proofs) | proofs))
    script = next(text for title, text in forms.scripts(subject, corrupted) if title == unproved)
    assert str(solver_for(script).check()) == "sat"


LEAK = (STORED.parents[1] / "exact" / "stored" / "run.json").read_text()
MALFORMED = [
    ("turning", {}, {"argument/marking": "sometimes"}, "cannot be marked"),
    ("turning", {}, {"argument/marking": "never"}, "do not prove 1-step"),
    ("turning", {}, {f"{MODES}/0/kind": "marked"}, "need a mode that is open"),
    ("turning", {}, {f"{MODES}/1/kind": "marked"}, "need a mode that is open"),
    ("turning", {}, {f"{MODES}/1/lasts": 5}, "is good for ever"),
    ("turning", {}, {f"{MODES}/2/lasts": 0}, "is good for 1 steps"),
    ("turning", {}, {f"{MODES}/3/kind": "open"}, "need a mode that is marked"),
    ("turning", {}, {f"{MODES}/3/lasts": -1}, "is good for 0 steps"),
    ("turning", {}, {f"{MODES}/2/step/children/0/parent": None}, "only in an open mode"),
    ("turning", {}, {f"{MODES}/2/step/children/0/parent": 1}, "there is no"),
    ("turning", {}, {f"{MODES}/0/mark/parents": [], f"{MODES}/2/decoys": []}, "has no decoy"),
    ("turning", {}, {f"{MODES}/0/step/children/0/inputs/u": {"a'": "1"}}, "may not use"),
    ("turning", {}, {f"{MODES}/0/invariant": [[{"u": "1"}, ">="]]}, "may not use|fails"),
    ("flanks", {}, {f"{MODES}/0/step/test": {"x'": "1"}}, "may not use"),
    ("flanks", {}, {f"{MODES}/0/mark/test": {"u": "1"}}, "may not use"),
    ("window", {}, {f"{MODES}/3/kind": "marked"}, "need a mode that is outside"),
    ("marked_leak", {}, {"argument/exposed": []}, "marks 0 steps"),
    ("marked_leak", {}, {"argument/exposed": [1, 2]}, "marks 2 steps"),
    ("marked_leak", {}, {"argument/exposed": [0]}, "not in question"),
    ("marked_leak", {}, {"argument/exposed": [4]}, "not in question"),
    ("marked_leak", {}, {"argument/witness/start/0": "1"}, "is not a secret run"),
    ("listed_leak", {}, {"argument/exposed": [2]}, "a decoy follows"),
    ("listed_leak", {}, {"delta": "1"}, "a decoy follows"),
    ("listed_leak", {}, {"argument/witness/start/0": "1"}, "not an initial state"),
    ("listed_leak", {}, {"argument/witness/inputs/0": ["19/20"]}, "leaves U or X"),
    ("listed_leak", {'a = "u"': 'a = "sin(u)"'}, {}, "no exact value"),
    ("listed_crowds", {}, {f"{MODES}/0/decoys": [1]}, "a start leads to no mode"),
    ("listed_crowds", {}, {f"{MODES}/1/decoys": [0, 1, 2]}, "a step leads to no mode"),
    ("listed_crowds", {}, {f"{MODES}/2/decoys": [0, 1]}, "a mark leads to no mode"),
    ("listed_crowds", {}, {f"{MODES}/2/decoys": []}, "has no decoy"),
    ("listed_crowds", {}, {f"{MODES}/1/kind": "outside"}, "has a secret one"),
    ("listed_crowds", {}, {"argument/states/7/0": "2"}, "not in X"),
    ("listed_crowds", {"delta": 'public = ["u"]\ndelta'}, {}, "a step leads to no mode"),
    ("listed_crowds", {'y = "c"': 'y = "b"'}, {}, "a step leads to no mode"),
    ("never_secret", {}, {"delta": "1/10"}, "says nothing of 1/10"),
    ("never_secret", {}, {"argument/inner": LEAK}, "does not claim opacity"),
    ("never_secret", {}, {"argument/inner": "{}"}, "not a certificate"),
    ("never_secret", {}, {"argument/inner": (STORED / "never_secret.json").read_text()}, "fails|initial-state"),
    ("never_secret", {'"x == 0"': '"x == 0.9"'}, {}, "'start 0' fails"),
    ("secret_at_start", {'y = "x"': 'y = "2*x"'}, {}, "'close 0' fails"),
    ("secret_at_start", {}, {"argument/reach": []}, "there is no"),
]


@pytest.mark.parametrize(("name", "edits", "changes", "reason"), MALFORMED, ids=[row[3] for row in MALFORMED])
def test_a_corrupted_argument_is_rejected(name, edits, changes, reason):
    with pytest.raises(checker.Rejected, match=reason):
        checker.verify(model(name, edits), certificate(name, changes))


WEAK = ["current-state", "1-step", "2-step", "3-step", "infinite-step"]
STRONG = [f"strong {notion}" for notion in WEAK[1:]]
SETTLED = {
    ("flanks", None): [*WEAK, "initial-state"],
    ("window", None): [*WEAK[:3], *STRONG[:2]],
    ("turning", None): WEAK[:2],
    ("listed_crowds", None): WEAK[:2],
    ("foresight", None): ["initial-state"],
    ("never_secret", None): [*WEAK, *STRONG],
    ("secret_at_start", None): [*WEAK, *STRONG],
    ("marked_leak", None): [*WEAK[2:], *STRONG[1:]],
    ("marked_leak", 2): [],
    ("listed_leak", 3): [*WEAK[2:], *STRONG[1:]],
    ("listed_leak", 2): [],
}


@pytest.mark.parametrize(("name", "horizon"), SETTLED)
def test_a_certificate_settles_only_the_notions_that_it_implies(name, horizon):
    def accepted(notion):
        try:
            checker.verify(replace(model(name), opacity=notion, horizon=horizon), certificate(name))
        except checker.Rejected:
            return False
        return True

    assert list(filter(accepted, [*WEAK, *STRONG, "initial-state"])) == SETTLED[name, horizon]


@pytest.mark.parametrize(("every_run", "horizon"), [(True, 2), (False, None)])
def test_the_watch_is_cut_short_only_if_no_run_at_all_is_secret_after_its_start(every_run, horizon):
    subject = replace(model("secret_at_start"), opacity="2-step")
    argument = certificate("secret_at_start", {"argument/every_run": every_run}).argument
    assert forms.held_certificate(argument, subject)[0].horizon == horizon


def test_a_certificate_for_a_horizon_says_nothing_of_a_longer_one():
    short = certificate("turning", {f"{MODES}/0/lasts": 1, f"{MODES}/1/lasts": 0})
    checker.verify(replace(model("turning"), horizon=1), short, Fraction(0))
    for horizon in (2, None):
        with pytest.raises(checker.Rejected, match="is good for"):
            checker.verify(replace(model("turning"), horizon=horizon), short)
