"""A tube's certificate as a user meets it: exported, in sympy, and reused."""

from dataclasses import replace

import pytest
import sympy
import z3
from front.driving import forbid
from front.driving import opacert as run
from methods.tubes.loops import CART, proved, tubes_in
from nightly.asking import nightly, rows
from soundness.solver import answers, solver_for

import opacert
from certify import checker
from certify.checker.tubes.argument import Tubes
from opacity_model.trusted.polynomials import Poly


def test_verify_exports_the_starts_and_says_that_it_leaves_out_the_steps(tmp_path):
    (tmp_path / "cart.toml").write_text(CART)
    (tmp_path / "cart.json").write_text(checker.dumps(proved("cart").certificate))
    done = run("verify cart.toml cart.json --smt2 out", tmp_path)
    assert done.returncode == 0 and "The steps of the tube are checked by verify alone." in done.stdout
    assert {path.name: solver_for(path.read_text()).check() for path in (tmp_path / "out").iterdir()} == {
        "start-0.smt2": z3.unsat
    }


@pytest.mark.parametrize("name", ["two pieces", "hoist", "effort"])
def test_z3_confirms_the_starts(name):
    found = answers(proved(name).model, proved(name).certificate)
    assert set(found.values()) == {"unsat"} and sum("start" in key for key in found) >= len(tubes_in(proved(name)))


def test_z3_breaks_a_secret_decoy_and_a_box_that_misses_some_starts():
    result = proved("cart")
    (tube,) = tubes_in(result)
    secret = replace(tube, start={**tube.start, "mass": Poly.var("mass")})
    narrow = replace(tube, coordinates=tuple(replace(one, high=(one.low + one.high) / 2) for one in tube.coordinates))
    for false in (secret, narrow):
        assert answers(result.model, replace(result.certificate, argument=Tubes(false))) == {"start 0": "sat"}


def test_in_sympy_each_piece_has_its_start_and_its_mode():
    result, mass = proved("two pieces"), sympy.Symbol("mass")
    proof = opacert.certificate_to_sympy(result.model, result.certificate)
    starts = [{mass: value, sympy.Symbol("position"): 0, sympy.Symbol("speed"): 0} for value in (1, 2)]
    assert [float(proof.start[proof.hat[mass]].subs(x)) for x in starts] == pytest.approx([1.05, 1.8], abs=0.01)
    assert {proof.first.subs(x) for x in starts} == {0, 1}
    wind = sympy.Symbol("wind")
    assert [(mode.policy, mode.invariant) for mode in proof.modes] == [({proof.hat[wind]: wind}, None)] * 2


def test_in_sympy_the_steered_decoy_is_never_secret():
    result = proved("effort")
    proof = opacert.certificate_to_sympy(result.model, result.certificate)
    muscle, flow, drive = sympy.symbols("muscle flow drive")
    policy = proof.modes[0].policy[proof.hat[drive]]
    x = {muscle: 1.0, flow: 0.0}
    pair = x | {v: value.subs(x) for v, value in proof.start.items()}
    for _ in range(result.model.horizon):
        answer = policy.subs(pair | {drive: 5})
        for m, f, u in ((muscle, flow, 5), (proof.hat[muscle], proof.hat[flow], answer)):
            pair |= {m: (pair[m] + u) / 2, f: 0.6 * pair[f] + 0.3 * sympy.tanh(0.4 * pair[m] - pair[f] / 4)}
        assert 0 <= answer <= 5 and pair[proof.hat[muscle]] <= 4
    assert pair[muscle] > 4 and abs(pair[flow] - pair[proof.hat[flow]]) <= 0.5


def test_a_night_proves_it_and_the_next_only_checks_it(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "cart.toml").write_text(CART)
    first = rows(nightly(tmp_path, "--timeout 250")[1])["cart"]
    second = rows(nightly(tmp_path, prelude=forbid(["falsify", "certify.methods.tubes", "highspy"]))[1])["cart"]
    assert "a tube" in first["reason"]
    assert [(row["status"], row["reused"]) for row in (first, second)] == [("pass", False), ("pass", True)]
