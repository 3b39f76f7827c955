"""Each claim and obligation is needed: a certificate that first goes wrong there is rejected for it."""

from dataclasses import replace
from fractions import Fraction

import pytest
from checker.bounds.forging import DELTA, U, X, Z, barrier, box, constants, forge, metric, number, plant, with_cuts

from certify import checker
from certify.checker.bounds.argument import CLOCK, BoxBounds, Feedback, Polynomials
from certify.checker.certificate import Branch
from opacity_model.trusted.polynomials import Poly

HALF = Fraction(1, 2)
EDGE = "x = [0, 2]"  # Runs reach the lower end.
TWO = "x = [-2, 2]\nz = [-2, 2]"
TWICE = 'y = "x"\nv = "x"'
WITH_Z = {"start": {"x": X + number("1/2"), "z": Z}, "starts": box("0 0.5", z="0 0.1"), "box": box(z="-1 1")}
BOTH_MOVE = WITH_Z | {"box": box("-1.5 1.5", z="-1 1"), "w": constants(0.265, 0, 0.2, variables=2)}
TIMED = {"clock": HALF, "box": box(clock="0 1")}
FADING = Polynomials(((0, 0), (0, 1)), ((0.14, 0.125),))  # From 0.265 at step 0 down to 0.015.
RESTING = {"policy": number("0"), "ratio": 0, "box": box(e="-0.1 1.1")}


def disc(radius):
    """Around the middle of the box, in halves of its width."""
    return Polynomials(((0,), (2,)), ((radius**2, -1.0),))


def widened(*dynamics, **parts):
    """The reader refuses a model that it finds undefined, so the input gets its whole range afterwards."""
    return replace(plant(*dynamics, inputs="u = [0, 0.4]", **parts), inputs=plant().inputs)


TRUE = {
    "a metric": (plant(), metric()),
    "a level": (plant(), metric(levels=disc(0.95))),
    "a level that keeps out what would break the metric": (
        plant("x/2 + u + 5*max(x - 1.5, 0)"),
        metric(box=box("-2 2"), levels=disc(0.6)),
    ),
    "a kink with two good slopes": (plant("abs(x)/2 + u"), metric()),
    "a jump in the input": (plant("if(u > 0, x/2, x/4) + u"), metric()),
    "a jump in a shared state": (plant("if(z > 0, x/2, x/4) + u", TWO, z="u"), metric(variables=2, **WITH_Z)),
    "a sign at an edge": (plant(states=EDGE), metric(signs={"x": 1}, box=box("0 1.1"))),
    "a clock": (plant(), metric(FADING, **TIMED)),
    "two errors": (plant("x/2 + z/10 + u", TWO, z="x/10 + z/2"), metric(**BOTH_MOVE)),
    "a state that nothing sees": (
        plant(states="x = [-2, 2]\nz = [-inf, inf]", z="2*z + x"),
        metric(start=WITH_Z["start"]),
    ),
    "a public input": (plant(public=("u",)), metric()),
    "two outputs, each alone": (plant(outputs=TWICE, norm="each"), metric()),
    "a clipped state": (plant("clip(x/2 + u, 0, 2)", EDGE), metric(box=box("0 1.1"))),
    "a barrier": (plant(), barrier()),
    "a barrier on two outputs, each alone": (plant(outputs=TWICE, norm="each"), barrier()),
    "a barrier across a jump": (plant("if(x > 0, 0.1, 0) + u"), barrier(box=box(e="-0.11 0.51"))),
    "feedback": (plant(), barrier(U + (X - Poly.var("x'")) * number("1/4"), box=box(e="-0.1 0.51"))),
}

FALSE = {
    "a decoy that is secret": ("start 0", plant(), metric(start={"x": X + number("0.49")})),
    "a decoy that is no start": ("start 0", plant(), metric(start={"x": X + number("0.505")})),
    "starts that miss some": ("start 0", plant(), metric(starts=box("0.1 0.5"))),
    "a box without the decoy's start": ("start 0", plant(), metric(box=box("-1 0.9"))),
    "a box without the secret start": ("start 0", plant("x/2 + u/4 + 0.3"), metric(box=box("0.2 1.1"))),
    "a box without the first error": ("start 0", plant(), barrier(box=box(e="-0.01 0.4"))),
    "a wrong sign at the start": ("start 0", plant(), metric(signs={"x": -1})),
    "a level that misses a start": ("level 0 at the start", plant(), metric(levels=disc(0.85))),
    "a level that is left": ("level 0 is kept", plant("x/2 + 1.3*u"), metric(box=box("-1.1 1.1"), levels=disc(0.92))),
    "a level whose sign turns": (
        "level 0 is kept",
        plant("u/100 - x/2"),
        metric(levels=Polynomials(((0,), (1,)), ((0.1, 1.0),))),
    ),
    "an error that X does not bound": (
        "upper end of @error x",
        plant("x/2 + u + 0.5"),
        barrier(ratio=-1, box=box("-2 2", e="-2 2")),
    ),
    "a reach set that is left below": ("lower end of x", plant(), metric(box=box("-0.7 1.1"))),
    "a reach set that is left above": ("upper end of x", plant("x/2 + u + 0.2"), metric()),
    "an edge with no sign": ("lower end of x", plant(states=EDGE), metric(box=box("0 1.1"))),
    "a sign waives only its own side": (
        "upper end of x",
        plant("x/2 + u + 0.2", "x = [-2, 1.1]"),
        metric(signs={"x": 1}),
    ),
    "a sign waives only the edge of X": ("lower end of x", plant(), metric(signs={"x": 1}, box=box("0 1.1"))),
    "a sign that turns": ("sign of x", plant("0.5 - x/2 + u", EDGE), metric(signs={"x": 1}, box=box("0 1.1"))),
    "a sign that turns at a kink": (
        "sign of x",
        plant("abs(x - 0.01)/2 + u", EDGE),
        metric(signs={"x": 1}, box=box("0 1.1")),
    ),
    "a reach set outside X": ("in X 0", plant(states="x = [-0.5, 2]"), metric()),
    "a reach set outside a condition": ("in X 2", plant(sets='state = "x^2 >= 0.01 or x >= 0"'), metric()),
    "an output that is undefined": (
        "defined",
        replace(plant(states=EDGE, outputs='y = "sqrt(x)"'), states=plant().states),
        barrier(),
    ),
    "an unseen step that is undefined": (
        "defined",
        widened(states=TWO, z="sin(log(u + 0.3))/2"),
        metric(variables=2, **WITH_Z | {"box": box(z="-2 2")}),
    ),
    "a metric too small at the start": ("metric at the start", plant(), metric(0.2499)),
    "a negative metric": ("metric at the start", plant(), metric(0.0)),
    "a metric too large": ("metric covers outputs 0", plant(), metric(0.271)),
    "a steep output": ("metric covers outputs 0", plant(outputs='y = "max(x, 3*x - 2)"'), metric()),
    "two outputs together": ("metric covers outputs 0", plant(outputs=TWICE), metric()),
    "the second output alone": ("metric covers outputs 1", plant(outputs='y = "x"\nv = "2*x"', norm="each"), metric()),
    "an error that grows": ("metric is kept", plant("sin(3*x)/2 + u"), metric()),
    "an error that grows under some inputs": ("metric is kept", plant("sin(3*u*x)*0.9"), metric()),
    "a bad second slope of max": ("metric is kept", plant("max(x/5, 1.5*x - 1.4) + u"), metric()),
    "a bad first slope of max": ("metric is kept", plant("max(1.5*x - 1.4, x/5) + u"), metric()),
    "a bad slope of min": ("metric is kept", plant("min(x/5, 1.5*x + 1.25) + u"), metric()),
    "a bad slope of abs": ("metric is kept", plant("0.3*abs(x - 1.09) + 0.75*x + u/10 - 0.3"), metric()),
    "an error fed by another": (
        "metric is kept",
        plant("x/2 + 0.7*z + u/10", TWO, z="x/10 + z/2"),
        metric(**BOTH_MOVE | {"w": constants(0.265, 0, 0.5, variables=2)}),
    ),
    "a clock that runs too fast": ("metric is kept", plant(), metric(FADING, **TIMED | {"clock": Fraction(1, 10)})),
    "a gap above": ("close 0 from above", plant(), barrier(box=box(e="-0.01 0.53"))),
    "a gap below": ("close 0 from below", plant(), barrier(box=box(e="-0.53 0.51"))),
    "two gaps together": ("close", plant(outputs=TWICE), barrier()),
    "an error that leaves above": ("upper end of @error x", plant(), barrier(U + number("0.3"))),
    "an error that leaves below": ("lower end of @error x", plant(), barrier(U - number("0.1"))),
    "an input outside U": ("in U 0", plant(sets='input = "u^2 <= 0.09"'), barrier(U + number("0.05"))),
    "a decoy that leaves X": ("in X 1", plant("x/2 + u + 0.2", "x = [-2, 1.1]"), barrier()),
}

MALFORMED = {
    "across a jump": (plant("x/2 + u + if(x > 0, 0.1, 0)"), metric()),
    "says nothing across": (plant(outputs='y = "if(x > 0.7, 9, 0)"'), metric()),
    "what is public": (plant(public=("x",)), metric()),
    "in what is public": (plant(public=("u",)), barrier(U * number("0.99"))),
    "differ from the secret run": (plant(states=TWO, z="x/2", public=("z",)), metric(variables=2, **WITH_Z)),
    "one that feeds it has none": (plant("x/2 + z/10 + u", TWO, z="x/10"), metric(signs={"x": 1}, **BOTH_MOVE)),
    "a sign must be": (plant(), metric(signs={"x": 0})),
    "of a state with an error": (plant(), metric(signs={"u": 1})),
    "a matrix over x, z": (plant("x/2 + z/10 + u", TWO, z="x/10"), metric(variables=2, **WITH_Z)),
    "variables must be x, z": (plant(states=TWO, z="2*z + x"), metric(start=WITH_Z["start"])),
    "must be x, z": (plant(states="x = [-2, 2]\nz = [-inf, inf]", z="1/(1 + z^2)"), metric(start=WITH_Z["start"])),
    "each state": (plant(), metric(start={})),
    "each input": (plant(), metric(decoy=Feedback({}, {}))),
    "depends on 'u'": (plant(), metric(start={"x": X + U})),
    "depends on '@clock'": (plant(), barrier(U + Poly.var(CLOCK))),
    "between 0 and 1": (plant(), metric(FADING, **TIMED | {"clock": Fraction(2)})),
    "clock's range": (plant(), metric(FADING, clock=HALF, box=box(clock="0.5 1"))),
    "not empty": (plant(), metric(box=box("1 -1"))),
    "box of the starts": (plant(), metric(starts=box("0 0.5", z="0 1"))),
    "has no bound": (plant("x/2 + sin(u)/4", inputs="u = [-inf, inf]"), metric()),
    "does not fit": (plant(), metric(levels=Polynomials(((1, 1),), ()))),
    "monomial does not": (plant(), metric(Polynomials(((-1,),), ((1.0,),)))),
    "one coefficient for each": (plant(), metric(Polynomials(((0,), (0,)), ((0.3, -0.04),)))),
    "too large": (plant(), metric(1e300)),
    "more than 16 levels": (plant(), metric(levels=constants(*[1] * 17))),
    "current-state": (plant(opacity="current-state"), metric()),
}


@pytest.mark.parametrize("name", TRUE)
def test_a_true_certificate_is_accepted(name):
    model, strategy = TRUE[name]
    certificate, failed = forge(model, strategy)
    assert not failed
    checker.verify(model, certificate)
    with pytest.raises(checker.Rejected):
        checker.verify(model, replace(certificate, delta=Fraction("0.499")))


@pytest.mark.parametrize("name", FALSE)
def test_one_false_claim_is_enough(name):
    claim, model, strategy = FALSE[name]
    certificate, failed = forge(model, strategy)
    assert failed[0] == claim
    with pytest.raises(checker.Rejected, match=f"'{claim}'"):
        checker.verify(model, certificate)


@pytest.mark.parametrize("words", MALFORMED)
def test_a_strategy_that_does_not_fit_its_model_is_rejected(words):
    with pytest.raises(checker.Rejected, match=words):
        forge(*MALFORMED[words])


@pytest.mark.parametrize("name", [name for name in FALSE if "slope of" in name])
def test_a_kink_inside_one_box_needs_both_slopes(name):
    """The box's centre, and nearly all of it, lie on the good side."""
    _, model, strategy = FALSE[name]
    with pytest.raises(checker.Rejected, match="metric is kept"):
        checker.verify(model, with_cuts(forge(model, strategy)[0], metric_is_kept=b"\0"))


def test_a_box_with_too_many_kinks_must_be_cut():
    model = plant(" + ".join(f"abs(x - {k}/5)/20" for k in range(5)) + " + u")
    certificate, _ = forge(model, metric())
    checker.verify(model, certificate)
    with pytest.raises(checker.Rejected, match="metric is kept"):
        checker.verify(model, with_cuts(certificate, metric_is_kept=b"\0"))


def test_a_resting_decoy_is_bounded_by_x_only_if_it_stays_in_x():
    strategy, delta = barrier(**RESTING | {"box": box("-1 1.1", e="-2 2")}), Fraction(4)
    checker.verify(plant(), forge(plant(), strategy, delta)[0])
    model = plant("1.5*x + u")
    certificate, failed = forge(model, replace(strategy, box=box("-2 2", e="-2 2")), delta)
    assert failed == ["in X 0", "in X 1"]
    with pytest.raises(checker.Rejected, match="in X 0"):
        checker.verify(model, certificate)


def test_a_claim_with_no_margin_may_have_an_exact_proof():
    model, strategy = plant(), barrier(box=box(e="0 0.5"))
    assert forge(model, strategy, HALF)[1]
    tight = ["lower end of @error x", "close 0 from above"]
    certificate, _ = forge(model, strategy, HALF, exactly=tight)
    checker.verify(model, certificate)
    with pytest.raises(checker.Rejected, match="proof of '0: close 0 from above' fails"):
        checker.verify(model, replace(certificate, delta=HALF - Fraction(1, 10**30)))
    with pytest.raises(checker.Rejected, match="proof of '0: lower end of @error x' fails"):
        checker.verify(plant("-x/2 + u"), certificate)


def test_an_exact_proof_that_x_is_kept_is_about_every_step():
    strategy = barrier(box=box("-1 1", e="-0.01 0.51"))
    keeps, leaves = (plant(f"x/2 + {gain}*u", "x = [-1, 1]") for gain in ("1.25", "1.26"))
    certificate, _ = forge(keeps, strategy, exactly=["in X 0", "in X 1"])
    checker.verify(keeps, certificate)
    with pytest.raises(checker.Rejected, match="0: in X"):
        checker.verify(leaves, certificate)


def test_each_piece_answers_for_its_own_starts():
    model, (certificate, _) = plant(), forge(plant(), metric())
    strategy, proofs = certificate.argument.pieces, {f"start {k}": certificate.proofs["start 0"] for k in range(2)}
    for pieces in (None, Branch(X - number("1/4"), None, strategy)):
        with pytest.raises(checker.Rejected, match="start 0"):
            checker.verify(model, checker.Certificate(DELTA, BoxBounds(pieces), proofs))
    with pytest.raises(checker.Rejected, match="depends on 'u'"):
        checker.verify(model, checker.Certificate(DELTA, BoxBounds(Branch(U, strategy, strategy)), proofs))


def test_the_sets_must_be_defined():
    model = replace(plant(states="x = [-1.2, 2]", sets='state = "sqrt(x + 1.5) >= 0"'), states=plant().states)
    with pytest.raises(checker.Rejected, match="domain of the sets"):
        checker.verify(model, forge(plant(), metric())[0])
