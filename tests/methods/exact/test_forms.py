"""Each kind of argument, asked for by name."""

from contextvars import copy_context
from fractions import Fraction

import pytest
from deciding.known import case, decided

from certify.checker import verify
from certify.checker.certificate import Branch, LeakByDescent, Move
from certify.failures import Followed, NoProof
from certify.methods.exact.leaks.along_run import prove_leak
from certify.polynomials.model import PolynomialModel
from certify.solvers.conic import NAMED, choose
from opacity_model import loads
from opacity_model.errors import ModelError
from opacity_model.runs import Run

HOLD = Run((Fraction(1), Fraction(0)), ((Fraction(1),),) * 4)


@pytest.mark.parametrize(("name", "delta"), [("two_rooms", 1), ("paper/vehicle_unbounded", "1.005")])
@pytest.mark.parametrize("solver", [None, "scs", "clarabel"])
def test_the_stationary_form_is_one_barrier_with_one_policy(name, delta, solver):
    argument = decided(case(name), delta, form="stationary", claim="opaque", solver=solver).certificate.argument
    (mode,) = argument.modes
    assert [atom.poly.degree for atom in mode.invariant] == [2]
    assert isinstance(mode.policy, Move) and isinstance(argument.start, Move)


def test_the_stationary_form_proves_a_leak_by_descent():
    result = decided(case("biased_filter"), "0.3", form="stationary", degree=1)
    assert isinstance(result.certificate.argument, LeakByDescent)
    assert result.certificate.argument.barrier.degree == 1


def test_staged_barriers_beat_the_best_stationary_one():
    assert len(decided(case("two_rooms"), "0.165", form="staged").certificate.argument.modes) > 1


def test_the_vehicle_gets_its_exact_relation():
    (mode,) = decided(case("vehicle"), 1, form="relation").certificate.argument.modes
    scaling = mode.policy.values["u"].terms[("u",)]
    assert [repr(atom.poly) for atom in mode.invariant] == [f"-1 + -{scaling}*x1 + 1*x1'", f"-{scaling}*x2 + 1*x2'"]


def test_a_secret_in_the_middle_is_split():
    assert isinstance(decided(case("disc"), "0.45").certificate.argument.start, Branch)


@pytest.mark.parametrize("method", ["boxes", "polytopes", "barriers"])
def test_each_way_to_prove_a_leak_works_below_the_threshold_and_fails_above(method):
    model = case("cascade")
    verify(model, prove_leak(PolynomialModel(model), HOLD, Fraction("0.12"), method))
    with pytest.raises(Followed):
        prove_leak(PolynomialModel(model), HOLD, Fraction("0.14"), method)


def test_a_witness_that_is_no_secret_run_proves_nothing():
    result = decided(case("cascade"), "0.12", claim="not_opaque", witness=Run((Fraction(0), Fraction(0))))
    assert result.verdict == "unknown" and "not a secret run" in result.tried[0]


def test_a_stored_witness_or_policy_spares_the_search():
    model = case("two_rooms")
    for old, new in (("0.05", "0.049"), ("1", "0.9")):
        earlier = decided(model, old)
        again = decided(model, new, earlier=(earlier.certificate,))
        assert (again.verdict, again.suspected) == (earlier.verdict, None)


def test_a_program_too_large_for_memory_is_refused_before_it_is_built():
    assert choose([28, 7]) == "clarabel" and choose([210]) == "scs"
    named = copy_context()
    named.run(NAMED.set, "clarabel")
    with pytest.raises(NoProof, match="GiB"):
        named.run(choose, [210])


def test_states_that_cannot_affect_the_output_drop_out():
    model = loads("""
        [states]
        x = [0, 1]
        wild = [-inf, inf]
        [dynamics]
        x = "x^2/2"
        wild = "2*wild^2 + x"
        [outputs]
        y = "x"
        [sets]
        initial = "wild == 1"
        secret = "x > 0.9"
    """)
    modes = decided(model, "0.11", form="boxes").certificate.argument.modes
    assert {name for mode in modes for atom in mode.invariant for name in atom.poly.variables} == {"x", "x'"}


@pytest.mark.parametrize(("delta", "verdict"), [("0", "not_opaque"), ("1", "opaque")])
def test_a_finite_model_is_decided_by_listing_its_states(delta, verdict):
    model = loads("""
        [states]
        x = [0, 2]
        [inputs]
        u = [0, 1]
        [dynamics]
        x = "(1 - u)*x + u*(2 - x)"
        [outputs]
        y = "x"
        [sets]
        state = "x == 0 or x == 1 or x == 2"
        input = "u == 0 or u == 1"
        secret = "x == 2"
    """)
    result = decided(model, delta)
    assert result.verdict == verdict and "finitely many" in result.reason


def test_a_secret_set_that_only_a_proof_shows_empty_is_refused():
    text = '[states]\nx = [0, 1]\nz = [0, 1]\n[dynamics]\nx = "x"\nz = "z"\n[outputs]\ny = "x"\n'
    with pytest.raises(ModelError, match="no initial state is secret"):
        decided(loads(text + '[sets]\nsecret = "x > z and z > x"'), 1)


def test_a_pendulum_gets_an_invariant_of_its_own_and_a_barrier():
    (mode,) = decided(case("pendulum"), "0.25", claim="opaque", degree=2).certificate.argument.modes
    curved = [atom.poly.variables for atom in mode.invariant if atom.poly.degree == 2]
    assert curved == [{"angle", "rate", "angle'", "rate'"}, {"angle", "rate"}]


def test_a_pole_at_no_rational_point_gives_unknown_with_that_reason():
    text = '[states]\nx = [0, 4]\n[dynamics]\nx = "1/(1 + cos(2*x))"\n[outputs]\ny = "x"\n[sets]\nsecret = "x > 3.9"'
    result = decided(loads(text), "0.3", seconds=6)
    assert result.verdict == "unknown" and "could not be shown to be defined" in result.reason
