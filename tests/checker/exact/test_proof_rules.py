"""For each proof rule, steps to accept and corrupted steps to reject. Each row gives facts and a refutation."""

import pytest
from flint import fmpq

from certify.checker import Rejected
from certify.checker.certificate import Cases, Derive, Enclose, Identity, Lemma, Split, Squares, Term
from certify.checker.exact.facts import Facts
from certify.checker.exact.formulas import FALSE, AllOf, AnyOf, Atom, Lifting
from certify.checker.exact.rules import refute
from opacity_model.trusted.polynomials import Poly

x, y, one = Poly.var("x"), Poly.var("y"), Poly.const(1)
HALF = fmpq(1, 2)
FUNCTIONS = ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "recip", "ramp")
sin, cos, tan, atan, tanh, exp, log, sqrt, recip, ramp = (Lifting().call(function, x) for function in FUNCTIONS)


def ge(poly):
    return Atom(poly)


def gt(poly):
    return Atom(poly, ">")


def eq(poly):
    return Atom(poly, "==")


def between(poly, low, high):
    return [ge(poly - low), ge(-poly + high)]


def total(*terms, where=()):
    """An identity. A term is a fact's number, or a multiplier and some numbers."""
    terms = [term if isinstance(term, tuple) else (1, term) for term in terms]
    return Identity(tuple(Term(fmpq(m) if isinstance(m, int) else m, tuple(facts)) for m, *facts in terms), where)


def squares(basis, *weighted):
    rows = tuple(tuple(map(fmpq, row)) for _, row in weighted)
    return Squares(tuple(map(tuple, basis)), rows, tuple(fmpq(weight) for weight, _ in weighted))


def ask(kind, call, anchor=None):
    return Enclose(kind, *call.variables, anchor)


def then(*steps):
    return Derive(steps[:-1], steps[-1])


def slope(k):
    return Poly.var(f"slope#{k}")


def run(facts, proof):
    lifting = Lifting()
    for function in FUNCTIONS:
        lifting.call(function, x)
    refute(Facts(lifting), AllOf(tuple(facts)), proof)


APART = [ge(x + y - 1), ge(-x - y)]
OPEN = [gt(x + y), ge(-x - y)]
EITHER = [AnyOf((ge(x - 2), ge(-x - 1))), *between(x, 0, 1)]
BELOW = (gt(-((x - y) ** 2)),)
ERROR = [*between(y - x, 0, 1), gt(y - x - 1)]
ACCEPTED = {
    "a sum that is negative": (APART, total(0, 1)),
    "a sum of 0 with a strict fact": (OPEN, total(0, 1)),
    "a false constant": ([ge(-one)], total(0)),
    "a product of facts": ([ge(x), ge(y), gt(-x * y)], total((1, 0, 1), 2)),
    "a product of strict facts": ([gt(x), gt(y), ge(-x * y)], total((1, 0, 1), 2)),
    "an equation with a negative weight": ([eq(x + y), gt(x + y)], total((-1, 0), 1)),
    "an equation times a polynomial": ([eq(x - y), gt(x * x - y * y)], total((-x - y, 0), 1)),
    "squares": (BELOW, total((squares("xy", (1, [1, -1])),), 0)),
    "weighted squares": ([gt(-x * x * 2 - y * y * 3)], total((squares("xy", (2, [1, 0]), (3, [0, 1])),), 0)),
    "no squares": (APART, total(0, 1, (squares("xy"),))),
    "a remainder that the box bounds": ([*between(x, 0, 1), *between(y, 0, 1), gt(x * y - 1)], total(4)),
    "the tighter of two bounds": ([ge(-x + 1), ge(-x + 5), ge(x), ge(x + 5), gt(x * x - 1)], total(4)),
    "an equation bounds both sides": ([eq(x - 1), ge(x * x - 2)], total(1)),
    "a trade for a polynomial": (ERROR, total(2, where=(("y", y - x),))),
    "a trade for a scaled polynomial": (ERROR, total(2, where=(("y", x * 3 - y * 3 + 7),))),
    "a trade for a fact": (ERROR, total(2, where=(("y", 1),))),
    "a trade that uses a later one": ([eq(y - x), eq(x - 1), gt(y - 1)], total(2, where=(("y", 0), ("x", 1)))),
    "a split": ([gt(-x * x)], Split(x, total(0, (1, 1, 1)), total(0, (1, 1, 1)))),
    "the other side of a split is strict": ([ge(x), ge(-one - x)], Split(x, total(1, 2), total(0, 2))),
    "a split on a call": (APART, Split(sin, total(0, 1), total(0, 1))),
    "cases": (EITHER, Cases(0, (total(3), total(3)))),
    "no cases": ([FALSE], Cases(0, ())),
    "a lemma": ([ge(x - 1), ge(-x)], then(Lemma(gt(x), total(0, 2)), total(1, 2))),
    "a lemma that is an equation": (
        [*between(x, 0, 0), gt(x * y)],
        then(Lemma(eq(x), Cases(3, (total(4), total(4)))), total(2, (-y, 3))),
    ),
    "a value on a range": ([*between(x, 0, 1), ge(exp - 3)], then(ask("value", exp), total(2))),
    "a value everywhere": ([gt(sin - 1)], then(ask("value", sin), total(0))),
    "a slope on a range": (
        [*between(x, 0, 1), gt(exp - 1 - x * 3)],
        then(ask("slope", exp, Poly({})), total(2, (-1, 5), (1, 4, 0))),
    ),
    "a slope everywhere": ([ge(x), gt(sin - x)], then(ask("slope", sin, Poly({})), total(1, (-1, 4), (1, 3, 0)))),
    "a split on a slope in force": (APART, then(ask("slope", sin, y), Split(slope(2), total(0, 1), total(0, 1)))),
    "ramp is above its argument": ([gt(x - ramp)], then(ask("definition", ramp), total(0, 2))),
    "ramp is one of two things": (
        [gt(ramp), gt(ramp - x)],
        then(ask("definition", ramp), Cases(4, (total(1, (-1, 6)), total(0, (-1, 6))))),
    ),
    "a square root": (
        [ge(x), gt(sqrt * sqrt - x)],
        then(ask("definition", sqrt), Cases(2, (total(0, 3), total(1, (-1, 4))))),
    ),
    "a reciprocal": ([gt(x), ge(-recip * x)], then(ask("definition", recip), Cases(2, (total(0), total(1, 3))))),
}
POSITIVE, NOT_STRICT, NO_FACT = "may have a positive sum", "none of them is strict", "not an inequality"
RESERVED = "reserved name"
REJECTED = {
    "a term is dropped": (APART, total(0), POSITIVE),
    "a sum that is barely positive": ([ge(x + y + fmpq(1, 10**40)), gt(-x - y)], total(0, 1), POSITIVE),
    "no terms": (APART, total(), NOT_STRICT),
    "a sum of 0 without a strict fact": ([ge(x + y), ge(-x - y)], total(0, 1), NOT_STRICT),
    "a strict fact with weight 0": ([gt(x)], total((0, 0)), NOT_STRICT),
    "a strict fact times a weak one": ([gt(x), ge(y), ge(-x * y)], total((1, 0, 1), 2), NOT_STRICT),
    "a strict fact times an equation": ([gt(x), eq(y)], total((1, 0, 1), (-x, 1)), NOT_STRICT),
    "a strict fact times squares": ([gt(x), ge(-x * y * y)], total((squares("y", (1, [1])), 0), 1), NOT_STRICT),
    "a negative weight": ([gt(x), gt(x)], total(0, (-1, 1)), "negative"),
    "a weight just below 0": ([], total((-HALF,)), "negative"),
    "a negative weight among squares": ([gt(x * x)], total(0, (squares("x", (1, [0]), (-1, [1])),)), "negative"),
    "a polynomial times an inequality": ([gt(x)], total(0, (-one, 0)), "only an equation"),
    "a polynomial times nothing": ([], total((-one,)), "only an equation"),
    "a wrong square": (BELOW, total((squares("xy", (1, [1, 1])),), 0), POSITIVE),
    "a short row": (BELOW, total((squares("xy", (1, [1])),), 0), "wrong shape"),
    "a row without a weight": (BELOW, total((Squares((("x",),), ((HALF,),), ()),), 0), "wrong shape"),
    "a fact past the end": (APART, total(0, 2), NO_FACT),
    "a fact from the end": (APART, total(0, -1), NO_FACT),
    "a disjunction as a factor": (EITHER, total(0), NO_FACT),
    "a box that is open on one side": ([ge(x), gt(x - 1)], total(1), POSITIVE),
    "a peak inside the box": ([*between(x, 0, 1), gt(x - x * x)], total(2), POSITIVE),
    "a bound on a sum is none on its parts": ([*between(x + y, 0, 1), gt(x - 1)], total(2), POSITIVE),
    "a bound on a square is none on its root": ([ge(x * x - 1), gt(-x)], total(1), POSITIVE),
    "a bound in another direction": ([*ERROR[:2], gt(y + x - 1)], total(2, where=(("y", y + x),)), POSITIVE),
    "a trade keeps the far end": ([*ERROR[:2], gt(y - x)], total(2, where=(("y", x - y),)), POSITIVE),
    "a trade of an absent variable": (ERROR, total(2, where=(("z", 1),)), "cannot trade"),
    "a variable is traded twice": ([*between(x, 0, 0)], total(0, where=(("x", x), ("x", x - 1))), "cannot trade"),
    "a trade that mentions a new variable": (ERROR, total(2, where=(("y", y + Poly.var("@y")),)), RESERVED),
    "a split on a new variable": (APART, Split(Poly.var("@x"), total(0, 1), total(0, 1)), RESERVED),
    "a split on a name that spells a direction": (APART, Split(Poly.var("x 1 y"), total(0, 1), total(0, 1)), RESERVED),
    "a split on the next slope": (APART, Split(slope(2), total(0, 1), total(0, 1)), RESERVED),
    "a split on a call not yet made": (APART, Split(Lifting().call("sin", y), total(0, 1), total(0, 1)), RESERVED),
    "a split with a bad first side": ([ge(x)], Split(x, total(0), total(0, 1)), POSITIVE),
    "a split with a bad second side": ([gt(-x)], Split(x, total(0, 1), total(0, 1)), POSITIVE),
    "a split that loses its boundary": ([*between(x, 0, 0)], Split(x, total(1, 2), total(0, 2)), NOT_STRICT),
    "a side of a split is remembered": ([gt(-x)], Split(x, total(0, 1), total(0)), POSITIVE),
    "a case is dropped": (EITHER, Cases(0, (total(3),)), "not a disjunction"),
    "a case too many": (EITHER, Cases(0, (total(3),) * 3), "not a disjunction"),
    "a bad last case": (EITHER[:1] + EITHER[2:], Cases(0, (total(2), total(2))), POSITIVE),
    "a bad first case": (EITHER[:2], Cases(0, (total(2), total(2))), POSITIVE),
    "cases of an atom": (APART, Cases(0, ()), "not a disjunction"),
    "cases past the end": ([FALSE], Cases(1, ()), "not a disjunction"),
    "cases from the end": ([FALSE], Cases(-1, ()), "not a disjunction"),
    "a false lemma": ([ge(x)], then(Lemma(ge(-one), total(0)), total(1)), POSITIVE),
    "a lemma that assumes itself": ([], then(Lemma(ge(-one), total(0)), total(0)), POSITIVE),
    "a lemma that is too strict": ([*between(x, 0, 0)], then(Lemma(gt(x), total(0, 2)), total(1, 2)), NOT_STRICT),
    "half of an equation": ([ge(x)], then(Lemma(eq(x), Cases(1, (total(2), total(2)))), total(0)), POSITIVE),
    "a lemma and no refutation": ([ge(x - 1)], then(Lemma(gt(x), total(0, 1)), total(1)), POSITIVE),
    "a lemma on a reserved name": (APART, then(Lemma(ge(slope(9)), total(0, 1)), total(0, 1)), RESERVED),
    "a value that is reached": ([*between(x, 0, 1), ge(exp - 2)], then(ask("value", exp), total(2)), POSITIVE),
    "a value at a turning point": ([*between(x, 1, 2), ge(sin - 1)], then(ask("value", sin), total(2)), NOT_STRICT),
    "a value without bounds": ([ge(x), ge(exp - 3)], then(ask("value", exp), total(1)), "no known bounds"),
    "a log at 0": (between(x, 0, 1), then(ask("value", log), total()), "cannot enclose"),
    "a root below 0": (between(x, -1, 1), then(ask("value", sqrt), total()), "cannot enclose"),
    "a pole of tan": (between(x, 1, 2), then(ask("value", tan), total()), "cannot enclose"),
    "a pole of recip": (between(x, 0, 1), then(ask("value", recip), total()), "cannot enclose"),
    "a slope to an anchor without bounds": (between(x, 0, 1), then(ask("slope", exp, y), total()), "no known bounds"),
    "a slope across a pole": (between(x, 1, 2), then(ask("slope", recip, -one), total()), "cannot enclose"),
    "a slope without an anchor": (APART, then(ask("slope", sin), total(0, 1)), "no enclosure"),
    "an anchor on a new variable": (APART, then(ask("slope", sin, Poly.var("@x")), total(0, 1)), RESERVED),
    "another kind of enclosure": (APART, then(ask("curvature", sin, y), total(0, 1)), "no enclosure"),
    "an unknown call": (APART, then(ask("value", y), total(0, 1)), "no call"),
    "a definition of sin": (APART, then(ask("definition", sin), total(0, 1)), "no polynomial definition"),
    "a root of a negative is no contradiction": (
        [ge(-x - 1)],
        then(ask("definition", sqrt), Cases(1, (total(2), total(3, (1, 2, 2))))),
        POSITIVE,
    ),
    "a reciprocal of 0 is no contradiction": (
        [eq(x)],
        then(ask("definition", recip), Cases(1, (total(2), total(2, (-recip, 0))))),
        NOT_STRICT,
    ),
    "something else": (APART, None, "not a proof"),
}


@pytest.mark.parametrize("row", ACCEPTED)
def test_a_sound_step_is_accepted(row):
    facts, proof = ACCEPTED[row]
    run(facts, proof)
    with pytest.raises(Rejected):
        run([ge(one)] * len(facts), proof)


@pytest.mark.parametrize("row", REJECTED)
def test_a_corrupted_step_is_rejected(row):
    facts, proof, reason = REJECTED[row]
    with pytest.raises(Rejected, match=reason):
        run(facts, proof)


def test_a_slope_cannot_be_mentioned_before_it_is_made():
    """A call on slope#8 outlives its lemma, and would let a proof split on the next slope#8 before choosing it."""
    hidden, zero = Lifting().call("ramp", slope(8)), Poly({})
    smuggle = Lemma(ge(one), then(*[ask("value", cos)] * 3, ask("slope", ramp, slope(8)), total(2)))
    # On [0, 1] the slope of cos is at most 0, and that of exp at least 1. Facts 3 to 5 define `hidden`.
    pad = Lemma(ge(one), total(7))
    high = then(pad, ask("slope", cos, zero), Cases(5, (total(6, (-1, 12)),) * 2))
    low = then(pad, ask("slope", exp, zero), total(4, 6))
    with pytest.raises(Rejected, match="anchor may not depend on a slope"):
        run(between(x, 0, 1), then(smuggle, ask("definition", hidden), Split(hidden - HALF, high, low)))
