"""The provers in matrices: thresholds known by argument, and random plants against an adversary and an oracle."""

import random
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from checker.matrices.adversary import random_model, worst
from checker.matrices.plants import TEXTS, checked, highest, leaking, lowest, model, opaque
from flint import fmpq
from soundness.oracles import linear

from certify.checker import Rejected
from certify.checker.matrices.decoys import BoundedDecoy
from certify.checker.matrices.plant import is_linear, plant_of
from certify.failures import NoProof
from certify.methods.matrices.metrics import to_bytes
from certify.methods.matrices.prover import LinearProver
from certify.strategies.plans import Target
from opacert.presenting import forms
from opacity_model import from_matrices, loads
from opacity_model.runs import Run
from opacity_model.trusted.intervals import rational

# In each, the furthest secret start with the most extreme inputs has no better decoy than the nearest start's copy.
THRESHOLDS = {
    "spring": 0.1,
    "spring_both_seen": 0.1,
    "coasting": 0.5 / (1 - 0.9),
    "free_mass": 0.5,
    "unstable": 0.2,
    "middle": 0.2,
    "ends": 0.3,
    "weather": 0.2,
    "drift": 0.1 * 100,
    "bias": 0.1 / (1 - 0.5),
    "tied": 0.3,
    "irrational": 0.1 * 2**0.5,
    "draining": 0.1,
    "sensors": 0.1 / 0.2,
    "nanometres": 1e-11,
}


@pytest.mark.parametrize(("name", "threshold"), THRESHOLDS.items())
def test_the_two_programs_bracket_the_threshold(name, threshold):
    assert 0.999 * threshold < leaking(name).delta < threshold < opaque(name).delta < 1.002 * threshold


def test_a_decoy_steers_clear_of_the_end_of_the_road():
    [plan] = opaque("road").argument.plans
    assert plan.ratio < 1 and 0 < leaking("road").delta < opaque("road").delta < 0.2


def test_a_dense_plant_needs_no_polynomials_of_its_dynamics():
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(45)]
    a = rng.standard_normal((45, 45))
    a *= 0.95 / np.abs(np.linalg.eigvals(a)).max()
    plant = from_matrices(
        a,
        rng.standard_normal((45, 1)),
        c := rng.standard_normal((1, 45)),
        states=dict.fromkeys(names, (-1e4, 1e4)),
        inputs={"u": (-1, 1)},
        initial=[f"abs({x}) <= 1" for x in names],
        secret="x0 > 0.9",
    )
    threshold = max(0.1 * abs(c @ np.linalg.matrix_power(a, t))[0, 0] for t in range(200))
    [(certificate, _)] = LinearProver(plant).prove_opacity(Target(*[rational(1.01 * threshold)] * 2), 0)
    assert checked(plant, certificate).proofs.keys() == {"start 0"}
    assert 0.999 * threshold < highest(plant).delta < threshold


@pytest.mark.parametrize(("order", "step"), [(4, 0.02), (3, 0.002), (6, 0.2)])
def test_finely_sampled_lags_in_companion_form_are_bracketed(order, step):
    """They start at rest. The output is the last state, so no error in it outgrows that of the start, 0.1."""
    denominator, names = np.poly(np.exp(-step / np.arange(1, order + 1))), [f"x{k}" for k in range(order)]
    plant = from_matrices(
        np.vstack([-denominator[1:], np.eye(order - 1, order)]),
        np.eye(order, 1) * denominator.sum(),
        np.eye(order)[-1:],
        states=dict.fromkeys(names, (-np.inf, np.inf)),
        inputs={"u": (-1, 1)},
        initial=["abs(x0) <= 1", *(f"{x} == x0" for x in names[1:])],
        secret="x0 > 0.9",
    )
    assert 0.099 < highest(plant).delta < 0.1 < lowest(plant).delta < 0.101


def test_a_sampled_spring_that_rounding_makes_grow_needs_a_horizon():
    source = TEXTS["spring"].replace("0.8*p + 0.6*v", "v").replace("0.8*v - 0.6*p", "-p") + "[continuous]\ndt = 0.1\n"
    prover = LinearProver(loads(source))
    assert not [*prover.prove_opacity(Target(fmpq(1, 2), fmpq(1, 2)), 0)] and "horizon" in prover.failure
    assert lowest(loads(f"horizon = 1000000\n{source}")).delta < 0.1001
    # With this stiffness the rounded mode is just inside the circle, and an exact metric serves for ever.
    assert lowest(loads(source.replace('"-p"', '"-4*p"'))).delta < 0.1001


def test_a_given_witness_is_used_as_it_is():
    prover, run = LinearProver(model("weather")), Run((Fraction(0), Fraction(9, 10)), ((Fraction(1, 3),),))
    leak, _ = prover.prove_leak_along(run, Fraction(9, 100))
    assert checked(model("weather"), leak).argument.witness == run
    with pytest.raises(Rejected, match="may start outside"):
        checked(replace(model("weather"), public=()), leak)
    with pytest.raises(NoProof, match="follows the witness within 0.1"):
        prover.prove_leak_along(run, Fraction(11, 100))


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("x/2", True),
        ("(0*x)/2", True),
        ("(x - 1)^1*exp(1)/3", True),
        ("x*x", False),
        ("abs(x)", False),
        ("1/(x + 2)", False),
        ("sin(x)", False),
    ],
)
def test_which_models_are_linear(step, expected):
    assert is_linear(loads(TEXTS["middle"].replace("x/2", step))) is expected


def mutants(plan, rng):
    shake = lambda x: x * (1 + rng.choice([-0.2, -0.01, 0.01, 0.2]))  # noqa: E731
    yield plan
    yield replace(plan, feedforward=to_bytes([*map(shake, np.frombuffer(plan.feedforward))]))
    yield replace(plan, input_ratios=tuple(min(fmpq(1), rational(shake(float(r)))) for r in plan.input_ratios))
    yield replace(
        plan,
        reach=replace(plan.reach, tracks=tuple(replace(t, steps=2) for t in plan.reach.tracks)),
        steps=3,
        feedforward=plan.feedforward[: 8 * len(plan.offset) * len(plan.input_ratios)],
    )


def trial(seed, steps=5):
    """Returns how many plans the checker accepted and the adversary could not fault."""
    rng = np.random.default_rng(seed)
    plant, normal, cut = random_model(rng)
    if (certificate := lowest(plant)) is None:
        return 0
    with suppress(NoProof):
        assert highest(plant).delta < certificate.delta
    accepted = 0
    for plan in mutants(certificate.argument.plans[0], rng):
        with suppress(Rejected), np.errstate(all="ignore"):
            bound = BoundedDecoy(plant_of(plant), plan).gap()
            excess, gap = worst(plant, plan, normal, cut, steps)
            assert excess < 1e-7 and gap < bound + 1e-7
            accepted += 1
    return accepted


def test_no_secret_run_beats_a_plan_that_the_checker_accepts():
    assert sum(map(trial, range(6))) >= 4


def test_random_plants_agree_with_the_oracle():
    decided = 0
    for seed in range(6):
        case = linear(random.Random(f"matrices {seed}"))
        plant = loads(case.text)
        if (certificate := lowest(plant)) is not None:
            decided += 1
            assert not case.leaks(certificate.delta)
        with suppress(NoProof):
            leak = highest(plant)
            decided += 1
            assert not case.followed(leak.delta, leak.argument.witness.start, leak.argument.witness.inputs)
    assert decided >= 8


@pytest.mark.parametrize("name", ["middle", "filter", "road"])
def test_z3_confirms_the_claims_about_starts_and_refutes_them_for_another_secret(name):
    z3 = pytest.importorskip("z3")

    def answers(plant, certificate):
        for _, script in forms.scripts(plant, certificate):
            (solver := z3.Solver()).from_string(script)
            yield str(solver.check())

    flipped = replace(model(name), secret=model(name).decoy_starts)
    for certificate in (opaque(name), leaking(name)):
        assert set(answers(model(name), certificate)) == {"unsat"} and "sat" in answers(flipped, certificate)


def test_a_certificate_reads_in_words():
    said = dict(forms.sections(opaque("spring").argument, model("spring")))
    assert (
        said["Decoy's start"][-1].startswith("hat(p) = ") and "exact" in said["Why it stays close, and in X and U"][1]
    )
    [(heading, lines)] = forms.sections(leaking("drift").argument, model("drift"))
    assert "100 steps" in heading and "hat(r)" in lines[0]
