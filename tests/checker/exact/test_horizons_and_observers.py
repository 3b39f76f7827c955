"""What a horizon, public inputs, precisions and the notion change in the obligations, in the checker and in SMT-LIB."""

from dataclasses import replace
from fractions import Fraction

import pytest
from checker.exact import examples
from flint import fmpq
from soundness.solver import answers

from certify.checker import Certificate, Rejected, dumps, exact_obligations, verify
from certify.checker import loads as read
from certify.checker.certificate import Branch, LeakAlongRun, LeakByDescent, Mode, Move, Opacity, StageCell
from certify.checker.exact.check import modes_left
from certify.checker.exact.formulas import Atom
from certify.failures import NoProof
from certify.proving.search import certify, prove
from opacert.presenting.forms import scripts
from opacity_model import loads
from opacity_model.expressions import Var
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly

x, x_hat, k, k_hat, u = map(Poly.var, ("x", "x'", "k", "k'", "u"))
TENTH, ONE = fmpq(1, 10), Fraction(1)
# The secret is a rate k, which the decoy's input can make up for.
DRIFT = loads("""
    [states]
    x = [-inf, inf]
    k = [0, 1]
    [inputs]
    u = [-1, 1]
    [dynamics]
    x = "x + k + u"
    k = "k"
    [outputs]
    y = "x"
    [sets]
    initial = "x == 0"
    secret = "k > 0.9"
""")
START = Move({"x": x, "k": k - TENTH}, 0)


def after(steps):
    return Atom(x - x_hat - TENTH * steps, "=="), Atom(k - k_hat - TENTH, "==")


def drifting(steps, answer=u):
    return Opacity(START, tuple(Mode(after(t), Move({"u": answer}, min(t + 1, steps))) for t in range(steps + 1)))


def seen_by(*outputs, **changes):
    text = "".join(f'y{n} = "{y}"\n' for n, y in enumerate(outputs))
    model = loads(f'[states]\nx = [0, 1]\n[dynamics]\nx = "x"\n[outputs]\n{text}[sets]\nsecret = "x > 0.9"')
    return replace(model, **changes)


SHIFT = Opacity(Move({"x": x - TENTH}, 0), (Mode((Atom(x - x_hat - TENTH, "=="),), Move({}, 0)),))
EDGE = Opacity(
    Move({"x": Poly.const(8 * TENTH)}, 0), (Mode((Atom(x - 9 * TENTH), Atom(x_hat - 8 * TENTH)), Move({}, 0)),)
)
AT_ONCE = LeakAlongRun(Run((ONE,)), None, ())
LAGGING = LeakAlongRun(
    Run((Fraction(0), ONE), ((Fraction(0),),)), 0, ((StageCell((Atom(x_hat, "=="), Atom(-k_hat + 9 * TENTH)), None),),)
)
FALLING = LeakByDescent(
    (Fraction(0), ONE), {"u": Poly({})}, x_hat - x, (Atom(k - 1), Atom(-k_hat + 9 * TENTH)), TENTH, fmpq(-1)
)
WEATHER = replace(DRIFT, public=("u",))
STILL = replace(DRIFT, dynamics=(Var("x"), Var("k")))
EACH = seen_by("x", "x", norm="each")

# Each claim is true of the first model. On the second, the obligation named is false.
CLAIMS = {
    "a horizon one step longer": (replace(DRIFT, horizon=2), drifting(2), "0.2", replace(DRIFT, horizon=3), "step 2.0"),
    "no horizon": (replace(DRIFT, horizon=0), drifting(0), "0", DRIFT, "step 0.0"),
    "a policy that changes a public input": (STILL, drifting(0, -u), "0", replace(STILL, public=("u",)), "step 0.0"),
    "a public state that differs": (
        replace(DRIFT, horizon=0),
        drifting(0),
        "0",
        replace(DRIFT, horizon=0, public=("k",)),
        "close 0",
    ),
    "a public state that is close but not equal": (
        replace(DRIFT, horizon=1),
        drifting(1),
        "1",
        replace(DRIFT, horizon=1, public=("x",)),
        "close 1",
    ),
    "each output, in place of both together": (EACH, SHIFT, "0.1", seen_by("x", "x"), "close 0"),
    "the second output too far": (EACH, SHIFT, "0.1", seen_by("x", "-1.01*x", norm="each"), "close 0"),
    "a leak in both outputs together": (seen_by("x", "x"), AT_ONCE, "0.12", EACH, "start 0"),
    "a leak in one output": (
        seen_by("x/2", "x", norm="each"),
        AT_ONCE,
        "0.09",
        seen_by("x/2", "0.9*x", norm="each"),
        "start 0",
    ),
    "a leak that needs a public input": (WEATHER, LAGGING, "0.09", DRIFT, "step 0.0.0"),
    "a leak that needs a public state": (seen_by("x", public=("x",)), AT_ONCE, "1", seen_by("x"), "start 0"),
    "a descent that needs a public input": (WEATHER, FALLING, "1", DRIFT, "step"),
    "a strict test": (seen_by("if(x >= 0.8, 1, 0)"), EDGE, "0", seen_by("if(x > 0.8, 1, 0)"), "close 0"),
    "a steeper power": (seen_by("x^1.5"), SHIFT, "0.15", seen_by("x^2.5"), "close 0"),
}


def false_obligations(model, argument, delta):
    """Those that the prover cannot prove, which must be those that z3 refutes as the export states them."""
    found = set()
    for obligation in exact_obligations(model, argument, delta):
        try:
            prove(obligation)
        except NoProof:
            found.add(obligation.name)
    refuted = answers(model, Certificate(delta, argument, {}))
    assert {name for name, answer in refuted.items() if answer != "unsat"} == found
    assert all(refuted[name] == "sat" for name in found)
    return found


@pytest.mark.parametrize("name", CLAIMS)
def test_a_certificate_serves_its_own_model_and_not_the_changed_one(name):
    model, argument, delta, changed, broken = CLAIMS[name]
    certificate = read(dumps(certify(model, argument, Fraction(delta))))
    verify(model, certificate)
    assert set(answers(model, certificate).values()) == {"unsat"}
    assert broken in false_obligations(changed, argument, Fraction(delta))
    with pytest.raises(Rejected):
        verify(changed, certificate)


def test_the_last_step_of_a_horizon_must_be_close_too():
    assert false_obligations(replace(DRIFT, horizon=2), drifting(2), Fraction("0.19")) == {"close 2"}


@pytest.mark.parametrize(
    ("horizon", "left"), [(0, set()), (1, {0}), (2, {0, 1, 2}), (3, {0, 1, 2, 3}), (9, {0, 1, 2, 3})]
)
def test_a_mode_is_left_if_its_shortest_path_is_within_the_horizon(horizon, left):
    policies = [Branch(u, Move({"u": u}, 1), Move({"u": u}, 2)), *(Move({"u": u}, m) for m in (2, 3, 0, 4))]
    argument, model = Opacity(START, tuple(Mode((), policy) for policy in policies)), replace(DRIFT, horizon=horizon)
    exported = {name for name, _ in scripts(model, Certificate(ONE, argument, {}))}
    assert modes_left(argument, horizon) == left
    assert exported == {obligation.name for obligation in exact_obligations(model, argument, ONE)}


def test_a_public_state_that_is_only_enclosed_shuts_out_no_decoy_that_equals_it():
    text = '[states]\nx = [0, 3]\nk = [0, 1]\n[dynamics]\nx = "sqrt(x)"\nk = "k"\n[outputs]\ny = "x"\n'
    model = replace(loads(text + '[sets]\nsecret = "k > 0.9"'), public=("x",))
    argument = LeakAlongRun(Run((Fraction(2), ONE), ((),)), 0, ((StageCell((Atom(x_hat - 2, "=="),), None),),))
    assert false_obligations(model, argument, ONE) == {"step 0.0.0"}


@pytest.mark.parametrize(
    ("name", "changes", "accepted"),
    [
        ("run", {"horizon": 3}, True),
        ("run", {"horizon": 2}, False),
        ("run", {"opacity": "infinite-step"}, True),
        ("run", {"opacity": "strong 3-step"}, True),
        ("run", {"opacity": "2-step"}, False),
        ("run", {"opacity": "current-state"}, False),
        ("descent", {"opacity": "strong infinite-step"}, True),
        ("descent", {"opacity": "999999-step"}, False),
        ("descent", {"horizon": 10**9}, False),
        ("relation", {"horizon": 7}, True),
        ("relation", {"opacity": "infinite-step"}, False),
        ("relation", {"opacity": "current-state", "horizon": 0}, False),
    ],
)
def test_a_stored_certificate_serves_another_question_only_if_it_implies_the_verdict(name, changes, accepted):
    model, certificate = replace(examples.model(name), **changes), examples.certificate(name)
    if accepted:
        verify(model, certificate)
        assert list(scripts(model, certificate))
    else:
        for judge in (verify, lambda *given: list(scripts(*given))):
            with pytest.raises(Rejected, match=r"says nothing|horizon"):
                judge(model, certificate)


@pytest.mark.parametrize("changes", [{"public": ("nobody",)}, {"norm": "taxicab"}])
def test_an_unknown_name_or_norm_is_refused(changes):
    with pytest.raises(Rejected, match="unknown norm"):
        verify(replace(examples.model("relation"), **changes), examples.certificate("relation"))
