"""For each part of each obligation, a certificate or a model that is corrupted in just that part."""

from dataclasses import replace
from fractions import Fraction

import mpmath
import pytest
from checker.exact.examples import DROP, NAMES, certificate, document, model
from flint import fmpq

from certify.checker import Rejected, exact_obligations, verify
from certify.checker.exact.formulas import Atom
from certify.checker.exact.witness import observations
from opacity_model import Variable, loads
from opacity_model.runs import Run

STRAY, NO_ITEM, NO_RUN = "which it may not use", "there is no mode or cell", "not a secret run"
POLICY, CELL = "argument/modes/0/policy", "argument/stages/0/0"
CORRUPTED = [
    ("relation", {"delta": "-1"}, "delta is negative"),
    ("relation", {"delta": "99/100"}, "'close 0' fails"),
    ("relation", {"argument/start/values/x1/1": "99/100"}, "'start 0' fails"),
    ("relation", {"argument/start/values/x2": {"x2'": "1"}}, STRAY),
    ("relation", {"argument/start/values/x2": {"u": "1"}}, STRAY),
    ("relation", {"argument/start/values/x2": DROP}, "a map gives"),
    ("relation", {"argument/start/values/x3": {}}, "a map gives"),
    ("relation", {"argument/start/mode": -1}, NO_ITEM),
    ("relation", {"argument/modes": []}, NO_ITEM),
    ("relation", {f"{POLICY}/mode": 1}, NO_ITEM),
    ("relation", {f"{POLICY}/values/u": {"u": "1"}}, "'step 0.0' fails"),
    ("relation", {f"{POLICY}/values/u": {"u'": "1"}}, STRAY),
    ("relation", {f"{POLICY}/values": {}}, "a map gives"),
    ("branches", {"argument/start/test": {"x1'": "1"}}, STRAY),
    ("branches", {f"{POLICY}/mode": 1}, "'step 0.0' fails"),
    ("branches", {"delta": "49/100"}, "'close .' fails"),
    ("kink", {f"{POLICY}/test": {"u'": "1"}}, STRAY),
    ("run", {"delta": "1/10"}, "fails"),
    ("run", {"argument/witness/start": ["21", "22"]}, NO_RUN),
    ("run", {"argument/witness/start": ["23", "22"]}, NO_RUN),
    ("run", {"argument/witness/start": ["22"]}, NO_RUN),
    ("run", {"argument/witness/inputs/2": ["1", "101/100"]}, NO_RUN),
    ("run", {"argument/witness/inputs/2": ["1"]}, NO_RUN),
    ("run", {"argument/witness/inputs/2": DROP}, "one stage for each input"),
    ("run", {"argument/stages/2": DROP}, "one stage for each input"),
    ("run", {"argument/stages/2": DROP, "argument/witness/inputs/2": DROP}, NO_ITEM),
    ("run", {"argument/start": None}, "'start 0' fails"),
    ("run", {"argument/start": -1}, NO_ITEM),
    ("run", {"argument/start": {"test": {"T1": "1"}, "then": 0, "otherwise": 0}}, STRAY),
    ("run", {f"{CELL}/following": {"test": {"v1'": "1"}, "then": 0, "otherwise": 0}}, STRAY),
    ("run", {f"{CELL}/following": None}, "'step 0.0.0' fails"),
    ("run", {"argument/stages/2/0/following": 0}, NO_ITEM),
    ("descent", {"delta": "1/2"}, "fails"),
    ("descent", {"argument/fall": "0"}, "fall by a positive amount"),
    ("descent", {"argument/fall": "1"}, "'step' fails"),
    ("descent", {"argument/floor": "0"}, "'go on' fails"),
    ("descent", {"argument/barrier/1": "1"}, "'start' fails"),
    ("descent", {"argument/barrier/u": "1"}, STRAY),
    ("descent", {"argument/invariant/0/0/u": "1"}, STRAY),
    ("descent", {"argument/start": ["4/5", "0"]}, NO_RUN),
    ("descent", {"argument/policy/u": {}}, "a map gives"),
]
CHANGED = [
    ("relation", '"x1 < 1"', '"x1 <= 1"', "'start 0' fails"),
    ("relation", "u = [-0.05, 0.05]", "u = [0.01, 0.05]", "'step 0.0' fails"),
    ("relation", "x1 = [0, 10]", "x1 = [0, 4]", "fails"),
    ("relation", '"x2 == 0"', '"x2 == 0.1"', "'start 0' fails"),
    ("run", "T2 = [0, 50]", "T2 = [21.9, 50]", NO_RUN),
    ("run", ">= 21.5", ">= 21.99", "fails"),
    ("descent", "z = [0, 2]", "z = [0, 1.2]", "'go on' fails"),
    ("descent", "k > 0.8", "k > 0.9", "'start' fails"),
]


@pytest.mark.parametrize(("name", "changes", "reason"), CORRUPTED, ids=[f"{r[0]} {[*r[1]][0]}" for r in CORRUPTED])
def test_a_corrupted_argument_is_rejected(name, changes, reason):
    with pytest.raises(Rejected, match=reason):
        verify(model(name), certificate(name, changes))


@pytest.mark.parametrize(("name", "old", "new", "reason"), CHANGED)
def test_a_certificate_for_another_model_is_rejected(name, old, new, reason):
    with pytest.raises(Rejected, match=reason):
        verify(model(name, old, new), certificate(name))


@pytest.mark.parametrize("name", NAMES)
def test_every_proof_is_needed_and_read(name):
    subject = model(name)
    for obligation in document(name)["proofs"]:
        for proof, reason in ((DROP, "has no proof"), ({"terms": []}, "fails")):
            with pytest.raises(Rejected, match=f"'{obligation}' {reason}"):
                verify(subject, certificate(name, {f"proofs/{obligation}": proof}))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("relation", {"argument/modes/0/invariant/0/0/u": "1"}),
        ("run", {f"{CELL}/invariant/0/0/v1'": "1"}),
        ("run", {f"{CELL}/invariant/0/0/T1": "1"}),
    ],
)
def test_an_invariant_may_speak_only_of_its_own_states(name, changes):
    claimed = certificate(name, changes)
    with pytest.raises(Rejected, match=STRAY):
        list(exact_obligations(model(name), claimed.argument, claimed.delta))


def test_the_secret_policy_of_a_descent_keeps_to_u_and_may_not_watch_the_decoy():
    driven = model("descent", "[dynamics]", "[inputs]\nu = [0, 1]\n[dynamics]")
    with pytest.raises(Rejected, match=STRAY):
        verify(driven, certificate("descent", {"argument/policy/u": {"z'": "1"}}))
    for u, allowed in (("1", True), ("2", False)):
        claimed = certificate("descent", {"argument/policy/u": {"1": u}})
        go_on = next(o for o in exact_obligations(driven, claimed.argument, claimed.delta) if o.name == "go on")
        constants = [atom.poly.constant for atom in go_on.goal.parts if not atom.poly.variables]
        assert (min(constants) >= 0) == allowed


@pytest.mark.parametrize(("name", "way"), [("relation", 1), ("run", -1), ("descent", -1)])
def test_a_verdict_carries_to_other_deltas_in_one_direction_only(name, way):
    subject, claimed, nudge = model(name), certificate(name), Fraction(way, 10**30)
    verify(subject, claimed, claimed.delta)
    verify(subject, claimed, claimed.delta + nudge)
    with pytest.raises(Rejected, match="says nothing of"):
        verify(subject, claimed, claimed.delta - nudge)


@pytest.mark.parametrize("name", ["x1", "x1'", "@x1", "x1*x2", "slope#3"])
def test_a_model_whose_names_could_be_confused_is_rejected(name):
    with pytest.raises(Rejected, match="distinct identifiers"):
        verify(replace(model("relation"), inputs=(Variable(name, None, None),)), certificate("relation"))


@pytest.mark.parametrize(
    ("old", "new", "obligation"),
    [
        ('x = "u"', 'x = "u + 0*sqrt(2 + u)"', "model"),
        ("x^2", "x^2 + 0*log(2 + x)", "model"),
        ("x > 0", "x > 0*tan(x)", "model"),
        ("[sets]", '[sets]\ninitial = "0/(2 + x) == 0"', "model"),
        ("[sets]", '[sets]\nstate = "0/(2 + x) == 0"', "sets"),
        ("[sets]", '[sets]\ninput = "0/(2 + u) == 0"', "sets"),
    ],
)
def test_a_partial_function_needs_a_proof_of_its_domain(old, new, obligation):
    with pytest.raises(Rejected, match=f"'domain of the {obligation}' has no proof"):
        verify(model("kink", old, new), certificate("kink"))


@pytest.mark.parametrize(("function", "relation"), [("sqrt", ">="), ("log", ">")])
def test_a_set_is_not_assumed_in_proving_its_own_domain(function, relation):
    narrowed = model("kink", "[sets]", f'[sets]\nstate = "{function}(2 + x) >= 0"')
    first = next(exact_obligations(narrowed, certificate("kink").argument, Fraction(0)))
    assert isinstance(first.goal, Atom) and (repr(first.goal.poly), first.goal.relation) == ("2 + 1*x", relation)
    assert "#" not in repr(first.premises)


def test_an_inexact_witness_is_enclosed_and_widens_what_counts_as_close():
    tables = '[states]\nx = [0, 1]\n[dynamics]\nx = "3.9*x*(1 - x)"\n[outputs]\ny = "x"\nz = "sin(x)"\n'
    chaotic = loads(tables + '[sets]\nsecret = "x < 0.5"')
    seen = observations(chaotic, Run((Fraction(1, 3),), ((),) * 60))
    with mpmath.workprec(4000):
        x = mpmath.mpf(1) / 3
        for centre, radius in seen:
            y, z, r = (mpmath.mpf(int(q.p)) / int(q.q) for q in (*(poly.constant for poly in centre), radius))
            assert mpmath.hypot(y - x, z - mpmath.sin(x)) <= r < 1e-20
            x = 39 * x * (1 - x) / 10

    claimed, subject = certificate("run_sin"), model("run_sin")
    *_, last = exact_obligations(subject, claimed.argument, claimed.delta)
    above, below = last.premises[4].parts
    radius = observations(subject, claimed.argument.witness)[-1][1]
    assert radius > 0 and (above.poly + below.poly).terms == {(): 2 * (fmpq(str(claimed.delta)) + radius)}


def test_a_witness_on_which_a_formula_is_undefined_is_no_run():
    for old, new in (('x = "u"', 'x = "1/(3 + x)"'), ("x^2", "1/(3 + x)")):
        wide = replace(model("kink", old, new), states=(Variable("x", None, None),), secret=model("kink").initial)
        with pytest.raises(Rejected, match=NO_RUN):
            observations(wide, Run((Fraction(-3),), ((Fraction(0),),)))
