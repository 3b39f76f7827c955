"""For each condition of the two forms in matrices, a certificate or a model that breaks it alone."""

import json
import random
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from checker.matrices.plants import TEXTS, highest, leaking, model, opaque
from flint import fmpq

from certify import checker
from certify.checker import Rejected
from certify.checker.floating import standard_arithmetic
from certify.checker.forms import rules_of
from certify.checker.matrices.argument import LinearDecoy, Metric, Reach
from certify.failures import NoProof
from certify.methods.matrices.metrics import to_bytes
from certify.proving.search import certify
from opacity_model import load, loads
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Poly

STORED = Path(__file__).parent / "stored"


def check(plant, argument, delta):
    """The rules in floating point, without the exact obligations."""
    with standard_arithmetic():
        rules_of(argument).check(plant, argument, delta)


def edited(name, old, new):
    assert old in TEXTS[name]
    return loads(TEXTS[name].replace(old, new))


def scaled(data, factor):
    return to_bytes(np.frombuffer(data) * factor)


def times(rows, factor):
    return tuple(tuple(x * fmpq(*factor.as_integer_ratio()) for x in row) for row in rows)


def with_plan(name, change):
    first, *rest = opaque(name).argument.plans
    return LinearDecoy((replace(first, **change(first)), *rest))


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("spring", lambda p: {"metric": replace(p.metric, lossless=None)}, "gap only by inf"),
        ("spring", lambda p: {"metric": replace(p.metric, basis=bytes(32))}, "singular"),
        ("spring", lambda p: {"metric": replace(p.metric, basis=scaled(p.metric.basis, 2))}, "gap only by inf"),
        ("spring", lambda p: {"metric": replace(p.metric, basis=scaled(p.metric.basis, np.nan))}, "not finite"),
        ("spring", lambda p: {"metric": Metric(b"")}, "does not fit"),
        ("spring", lambda p: {"steps": 0}, "steps"),
        ("spring", lambda p: {"steps": 10**9}, "steps"),
        ("spring", lambda p: {"offset": times(p.offset, 1.001)}, "gap only"),
        ("spring", lambda p: {"ratio": fmpq(999, 1000)}, "gap only by inf"),
        ("coasting", lambda p: {"steps": 1}, "gap only"),
        ("coasting", lambda p: {"input_ratios": (fmpq(999, 1000),)}, "gap only by inf"),
        ("coasting", lambda p: {"feedforward": to_bytes(np.frombuffer(p.feedforward) + 1e-300)}, "leave U|exact"),
        ("unstable", lambda p: {"feedback": scaled(p.feedback, 0)}, "leave"),
        ("unstable", lambda p: {"ratio": fmpq(11, 10)}, "from 0 to 1"),
        ("unstable", lambda p: {"input_ratios": (fmpq(-1, 10),)}, "from 0 to 1"),
        ("unstable", lambda p: {"input_ratios": ()}, "from 0 to 1"),
        ("road", lambda p: {"feedforward": scaled(p.feedforward, 3)}, "leave U"),
        ("road", lambda p: {"input_ratios": (p.ratio - fmpq(1, 10**9),)}, "leave X"),
        ("road", lambda p: {"steps": 1, "reach": Reach()}, "steps"),
        ("road", lambda p: {"steps": p.reach.tracks[0].steps - 1}, "more steps than the plan"),
        ("filter", lambda p: {"reach": Reach()}, "leave X"),
        ("filter", lambda p: {"reach": replace(p.reach, spread=(fmpq(9), fmpq(9)))}, "leave X"),
        (
            "filter",
            lambda p: {"reach": replace(p.reach, tracks=tuple(replace(t, steps=-1) for t in p.reach.tracks))},
            "steps",
        ),
        ("filter", lambda p: {"cuts": ((fmpq(1),),)}, "does not fit"),
        ("weather", lambda p: {"input_ratios": (fmpq(1, 2),)}, "public"),
    ],
)
def test_a_corrupted_plan_is_rejected(name, change, reason):
    with pytest.raises(Rejected, match=reason):
        check(model(name), with_plan(name, change), opaque(name).delta)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("spring", lambda p: {"offset": times(p.offset, 0.999)}),
        (
            "spring",
            lambda p: {
                "features": tuple(f * 2 for f in p.features),
                "offset": (p.offset[0], *times(p.offset[1:], 0.5)),
            },
        ),
        ("spring", lambda p: {"cuts": ((fmpq(1, 2), fmpq(-1)),)}),
        ("spring", lambda p: {"region": (Poly.var("p") - fmpq(95, 100),)}),
        ("spring", lambda p: {"region": (Poly.var("other"),)}),
        ("filter", lambda p: {"reach": replace(p.reach, start=times(p.reach.start, 0.5))}),
        ("middle", lambda p: {"region": tuple(poly - fmpq(1, 10**9) for poly in p.region)}),
    ],
)
def test_a_false_claim_about_the_starts_has_no_proof(name, change):
    argument, original = with_plan(name, change), opaque(name)
    with pytest.raises(Rejected, match="proof|may not use"):
        checker.verify(model(name), replace(original, argument=argument))
    with pytest.raises((NoProof, Rejected)):
        certify(model(name), argument, original.delta)


@pytest.mark.parametrize(
    ("name", "old", "new", "reason"),
    [
        ("spring", "0.8*v", "0.8000000000000000000001*v", "grows"),
        ("spring", "0.8*v", "0.8*v + 1e-30*p*v", "not affine"),
        ("spring", "0.8*v", "sqrt(0.8)*sqrt(0.8)*v", "rational"),
        ("spring", "v = [-inf, inf]", "v = [-0.05, 0.05]", "leave X"),
        ("spring", "[states]", 'opacity = "current-state"\n[states]', "initial-state"),
        ("spring", "[states]", 'opacity = "2-step"\n[states]', "initial-state"),
        ("spring", "[sets]", '[sets]\nstate = "p^2 + v^2 >= 0.85"', "polyhedron"),
        ("spring", "[sets]", '[sets]\nstate = "abs(p) >= 0.01"', "polyhedron"),
        ("drift", "horizon = 100", "horizon = 101", "gap only"),
        ("drift", "horizon = 100", "", "gap only by inf"),
        ("bias", 'k = "k"', 'k = "1.0000000001*k"', "does not fit"),
        ("filter", "u = [0, 1]", "u = [0, 2]", "leave X"),
        ("filter", "- 0.25", "- 1.6", "leave X"),
        ("draining", 'a = "a/2"', 'a = "a/2 - 1e-30"', "leave X"),
        ("draining", "[sets]", '[sets]\nstate = "a > 0"', "leave X"),
        ("unstable", "[states]", 'public = ["u"]\n[states]', "public"),
        ("unstable", "[sets]", '[sets]\ninput = "u == -1 or u == 1"', "polyhedron"),
        ("sensors", "[precision]\ny0 = 0.2\ny1 = 2.5", "", "gap only"),
    ],
)
def test_a_plan_is_rejected_for_a_model_that_it_does_not_serve(name, old, new, reason):
    with pytest.raises(Rejected, match=reason):
        check(edited(name, old, new), opaque(name).argument, opaque(name).delta)


@pytest.mark.parametrize(
    ("name", "change"), [("sensors", {"norm": "euclidean"}), ("weather", {"public": ("air", "T")})]
)
def test_the_norm_and_public_states_are_honoured(name, change):
    with pytest.raises(Rejected, match="gap only|public"):
        check(replace(model(name), **change), opaque(name).argument, opaque(name).delta)


def with_weights(leak, change):
    return {
        "separations": tuple(
            replace(part, weights=to_bytes(change(np.frombuffer(part.weights)))) for part in leak.separations
        )
    }


def with_inputs(leak, value, more=0):
    return {"witness": Run(leak.witness.start, ((Fraction(value),),) * (len(leak.witness.inputs) + more))}


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("coasting", lambda x: with_weights(x, lambda w: 1.01 * w), "may start outside"),
        ("coasting", lambda x: with_weights(x, lambda w: w[::-1]), "may start outside"),
        ("coasting", lambda x: with_weights(x, lambda w: w[1:]), "does not fit"),
        ("coasting", lambda x: with_inputs(x, "0.99"), "may start outside"),
        ("coasting", lambda x: with_inputs(x, "1.01"), "outside U"),
        (
            "coasting",
            lambda x: {"witness": replace(x.witness, start=(Fraction(1), Fraction(1, 2)))},
            "not a secret run",
        ),
        ("coasting", lambda x: {"extents": (None, None)}, "may start outside"),
        ("coasting", lambda x: {"extents": (fmpq(1, 10), fmpq(1, 10))}, "proof"),
        ("coasting", lambda x: {"separations": ()}, "proof"),
        ("coasting", lambda x: {"separations": tuple(replace(s, bound=s.bound + 1) for s in x.separations)}, "proof"),
        (
            "coasting",
            lambda x: {"separations": tuple(replace(s, bound=s.bound - 1) for s in x.separations)},
            "may start outside",
        ),
        ("middle", lambda x: {"separations": x.separations[:1]}, "proof"),
        ("road", lambda x: with_weights(x, lambda w: w - 1e-12), "negative weight"),
        ("road", lambda x: with_inputs(x, "0.5"), "stay in X"),
    ],
)
def test_a_corrupted_leak_is_rejected(name, change, reason):
    leak = leaking(name)
    argument = replace(leak.argument, **change(leak.argument))
    with pytest.raises(Rejected, match=reason):
        check(model(name), argument, leak.delta)
        checker.verify(model(name), replace(leak, argument=argument))


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("drift", {"horizon": 99}, "horizon"),
        ("drift", {"opacity": "current-state"}, "initial-state"),
        ("spring_both_seen", {"state_condition": loads(TEXTS["middle"].replace("x", "p")).decoy_starts}, "polyhedron"),
    ],
)
def test_a_leak_is_rejected_for_a_model_that_it_does_not_serve(name, change, reason):
    with pytest.raises(Rejected, match=reason):
        check(replace(model(name), **change), leaking(name).argument, leaking(name).delta)


def test_a_leak_in_the_euclidean_norm_says_nothing_of_each_output():
    both = replace(model("sensors"), norm="euclidean")
    leak = highest(both)
    with pytest.raises(Rejected, match="may start outside"):
        checker.verify(model("sensors"), leak)


@pytest.mark.parametrize("name", ["road_decoy", "road_leak", "spring_decoy"])
def test_a_stored_certificate_stays_valid(name):
    certificate = checker.loads((STORED / f"{name}.json").read_text())
    checker.verify(load(STORED / f"{name.partition('_')[0]}.toml"), certificate)
    assert certificate.argument.form == f"linear.{name.partition('_')[2]}"


@pytest.mark.parametrize("name", ["road_decoy", "road_leak", "spring_decoy"])
def test_a_mangled_file_is_rejected_or_still_true_and_never_crashes(name):
    """Delta is moved past the threshold, so that nothing may pass."""
    rng, plant = random.Random(name), load(STORED / f"{name.partition('_')[0]}.toml")
    for _ in range(60):
        data = json.loads((STORED / f"{name}.json").read_text())
        data["delta"], holder, key = "1/100" if "decoy" in name else "10", data, "argument"
        while isinstance(part := holder[key], dict | list) and part and (holder is data or rng.random() < 0.85):
            holder, key = part, rng.choice([*part] if isinstance(part, dict) else range(len(part)))
        options = {
            str: ["", "0", "-1", "1/3", "9" * 400, "AAAAAAAA8H8="],
            int: [-1, 0, 1, 10**30],
            list: [[], part * 2 if isinstance(part, list) else []],
        }
        holder[key] = rng.choice(options.get(type(part), [None, {}]))
        with pytest.raises(Rejected):
            certificate = checker.loads(json.dumps(data))
            # Asked without its exact proofs, so that every change reaches the rules in matrices.
            with suppress(ArithmeticError):
                check(plant, certificate.argument, certificate.delta)
            checker.verify(plant, certificate)
