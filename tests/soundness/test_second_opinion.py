"""The SMT-LIB export, read by z3."""

from dataclasses import replace
from fractions import Fraction

import pytest
import z3
from checker.exact.examples import NAMES, STORED, certificate, model
from front.driving import opacert
from soundness.replay import nearly
from soundness.solver import answers, solver_for

from certify.checker import Rejected, exact_obligations, verify
from certify.checker.exact.formulas import AllOf, Atom, negation
from opacert.presenting.forms import scripts
from opacert.presenting.smt import script
from opacity_model import Variable
from opacity_model.conditions import Compare
from opacity_model.expressions import Var


@pytest.mark.parametrize("name", sorted({*NAMES} - {"run_sin"}))
def test_z3_confirms_each_obligation(name):
    found = answers(model(name), claimed := certificate(name))
    assert found.keys() >= claimed.proofs.keys() and set(found.values()) == {"unsat"}


@pytest.mark.parametrize(
    ("name", "change", "changes", "broken"),
    [
        ("relation", ('"x1 < 1"', '"x1 <= 1"'), {}, "start 0"),
        ("relation", (), {"delta": "99/100"}, "close 0"),
        ("relation", (), {"argument/modes/0/policy/values/u/u": "1"}, "step 0.0"),
        ("branches", (), {"argument/modes/1/policy/mode": 0}, "step 1.0"),
        ("kink", ("abs(x)", "max(x, -x/2)"), {}, "close 0"),
        ("kink", ("abs(x)", "min(x, -x/2)"), {}, "close 0"),
        ("kink", ("abs(x)", "0*sqrt(1 + x)/(2 - x)"), {}, None),
        ("run", (), {"delta": "1/10"}, "step 2.0.0"),
        ("run", (), {"argument/start": None}, "start 0"),
        ("descent", (), {"argument/start": ["1/2", "0"]}, "witness 0"),
        ("descent", (), {"argument/fall": "0"}, "witness 0"),
        ("descent", (), {"argument/floor": "0"}, "go on"),
        ("descent", (), {"argument/fall": "1"}, "step"),
    ],
)
def test_z3_breaks_what_is_corrupted(name, change, changes, broken):
    subject, claimed = model(name, *change), certificate(name, changes)
    found = answers(subject, claimed)
    assert found[broken] == "sat" if broken else set(found.values()) == {"unsat"}
    with pytest.raises(Rejected):
        verify(subject, claimed)


def test_z3_gives_the_point_that_breaks_an_obligation():
    solver = solver_for(dict(scripts(model("relation", '"x1 < 1"', '"x1 <= 1"'), certificate("relation")))["start 0"])
    assert solver.check() == z3.sat and solver.model()[z3.Real("secret.x1")].as_fraction() == 0


@pytest.mark.parametrize("formula", ["sqrt(1 + x)", "log(2 + x)", "1/(2 + x)", "tan(x)"])
def test_z3_finds_a_function_outside_its_domain(formula):
    subject = model("kink", "abs(x)", formula)
    wider = replace(subject, states=(Variable("x", Fraction(-2), Fraction(1)),))
    assert [answers(m, certificate("kink"))["domain of the model"] for m in (subject, wider)] == ["unsat", "sat"]


def as_z3(formula):
    if not isinstance(formula, Atom):
        return (z3.And if isinstance(formula, AllOf) else z3.Or)([as_z3(part) for part in formula.parts])
    total = z3.RealVal(0)
    for monomial, c in formula.poly.terms.items():
        symbols = (z3.Real(f"decoy.{v[:-1]}" if v.endswith("'") else f"secret.{v}") for v in monomial)
        total += z3.Product(z3.RealVal(str(c)), *symbols)
    return {">=": total >= 0, ">": total > 0, "==": total == 0}[formula.relation]


@pytest.mark.parametrize(
    ("name", "change", "changes"),
    [
        ("relation", (), {"delta": "1/2", "argument/modes/0/policy/values/u": {"x1'": "1", "u": "2", "x2": "1"}}),
        ("relation", (), {"argument/modes/0/invariant": [], "argument/start/values/x1": {"x1": "-2"}}),
        ("kink", ("abs(x) + x^2", "x"), {"argument/modes/0/policy/then/values/u": {"x": "2"}}),
        ("branches", ("y2 =", "#"), {"delta": "1/10", "argument/start/then/mode": 1}),
        ("run", ("alpha_h = 0.0036", "alpha_h = 0"), {"delta": "1", "argument/stages/1/0/invariant": []}),
        ("descent", ("z = [0, 2]", "z = [0, 1.2]"), {"argument/barrier": {"z'": "9", "k": "-2"}}),
        (
            "descent",
            (),
            {"argument/barrier": {"z'": "1", "z": "-1"}, "argument/invariant": [], "argument/floor": "-1/9"},
        ),
    ],
)
def test_the_checker_and_the_export_are_broken_at_the_same_points(name, change, changes):
    subject, claimed = model(name, *change), certificate(name, changes)
    exported = dict(scripts(subject, claimed))
    assert "sat" in answers(subject, claimed).values()
    for obligation in exact_obligations(subject, claimed.argument, claimed.delta):
        denial = as_z3(AllOf((*obligation.premises, negation(obligation.goal))))
        solver = z3.Solver()
        solver.add(denial != z3.And(solver_for(exported[obligation.name]).assertions()))
        assert solver.check() == z3.unsat, obligation.name


@pytest.mark.parametrize("function", script.LAWS)
def test_the_laws_of_each_function_are_true(function):
    law = script.every([script.LAWS[function], script.PAIR_LAWS.get(function, "true")])
    points = [Fraction(k, 4) for k in (-40, -7, -5, -1, 0, 1, 4, 9, 25) if function not in ("sqrt", "log") or k > 0]
    values = {a: nearly(function, a) for a in points}
    for a, w in values.items():
        for b, v in values.items():
            terms = {key: script.number(x) for key, x in {"a": a, "w": w, "b": b, "v": v}.items()}
            assert z3.is_true(z3.simplify(z3.parse_smt2_string(f"(assert {law.format(**terms)})")[0])), (a, b)


def test_a_script_says_when_sat_shows_nothing():
    exported = dict(scripts(model("run_sin"), certificate("run_sin")))
    assert "sat shows nothing" in exported["step 0.0.0"] and "sat refutes it" in exported["start 0"]
    assert solver_for(exported["start 0"]).check() == z3.unsat


@pytest.mark.parametrize("name", ["and", "t0", "\u03b8", "a|b", "x)\n(assert false) ;"])
def test_a_name_stays_text(name):
    state, kink = Var(name), model("kink")
    secret = Compare(state, ">", kink.secret.right)
    renamed = replace(kink, states=(replace(kink.states[0], name=name),), outputs={name: state}, secret=secret)
    changes = {"argument/start/values": {name: {name: "-1"}}, "argument/modes/0/invariant": []}
    claimed = certificate("kink", changes)
    assert all(text.isascii() for _, text in scripts(renamed, claimed))
    assert answers(renamed, claimed) == {"start 0": "unsat", "close 0": "sat", "step 0.0": "unsat", "step 0.1": "unsat"}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("kink", {"delta": "-1"}),
        ("kink", {"argument/start/mode": -1}),
        ("kink", {"argument/start/values": {}}),
        ("kink", {"argument/start/values/x": {"x'": "1"}}),
        ("run", {"argument/stages": []}),
        ("run", {"argument/witness/start/0": "0"}),
        ("descent", {"argument/start": []}),
    ],
)
def test_a_malformed_argument_has_no_obligations(name, changes):
    with pytest.raises(Rejected):
        list(scripts(model(name), certificate(name, changes)))


def test_the_command_writes_a_file_for_each_obligation(tmp_path):
    done = opacert(["verify", str(STORED / "kink.toml"), str(STORED / "kink.json"), "--smt2", "out"], tmp_path)
    found = {path.name: solver_for(path.read_text()).check() for path in (tmp_path / "out").iterdir()}
    assert done.returncode == 0
    assert found == dict.fromkeys(["start-0.smt2", "close-0.smt2", "step-0.0.smt2", "step-0.1.smt2"], z3.unsat)
