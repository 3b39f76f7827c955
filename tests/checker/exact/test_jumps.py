"""The rules for `if` and for fractional powers, held against the values that the functions really take."""

import itertools
from dataclasses import replace
from fractions import Fraction

import mpmath
import pytest
from flint import fmpq
from soundness.replay import poly_at

from certify.checker import Rejected
from certify.checker.certificate import Cases, Derive, Enclose, Identity, Term
from certify.checker.exact import functions
from certify.checker.exact.facts import Facts
from certify.checker.exact.formulas import AllOf, Atom, Lifting, negation
from certify.checker.exact.obligations import domain_obligations
from certify.checker.exact.rules import refute
from certify.failures import NoProof
from certify.proving.points import true_at
from certify.proving.search import prove
from opacity_model import loads
from opacity_model.expressions import Apply, Const, Var
from opacity_model.trusted.intervals import Interval, Undefined
from opacity_model.trusted.polynomials import Poly

x, ZERO = Poly.var("x"), Poly({})


def satisfied(formula, point):
    if isinstance(formula, Atom):
        value = poly_at(formula.poly, point)
        return {">=": value >= 0, ">": value > 0, "==": value == 0}[formula.relation]
    return (all if isinstance(formula, AllOf) else any)(satisfied(part, point) for part in formula.parts)


def facts_on(function, *known):
    facts = Facts(Lifting())
    [name] = facts.lifting.call(function, x).variables
    facts.add(AllOf(known))
    return facts, name


@pytest.mark.parametrize(("at", "value"), [*itertools.product([-1, 0, 1], [-1, 0, Fraction(1, 2), 1, 2])])
def test_the_definition_of_a_jump_allows_its_value_and_no_other(at, value):
    facts, name = facts_on("step")
    facts.enclose(Enclose("definition", name))
    assert satisfied(AllOf(tuple(facts.known)), {"x": at, name: value}) == (value == (at >= 0))


@pytest.mark.parametrize(
    ("known", "values"),
    [
        ((), (0, 1)),
        ((Atom(x), Atom(-x + 1)), (1, 1)),
        ((Atom(x + 1), Atom(-x)), (0, 1)),
        ((Atom(x + 2), Atom(-x - 1)), (0, 0)),
    ],
)
def test_the_value_of_a_jump_is_decided_only_by_a_range_on_one_side(known, values):
    facts, name = facts_on("step", *known)
    facts.enclose(Enclose("value", name))
    assert facts.box(name) == values


@pytest.mark.parametrize("known", [(), (Atom(x + 1), Atom(-x + 1))])
def test_a_jump_has_no_slope(known):
    facts, name = facts_on("step", *known)
    with pytest.raises(Rejected):
        facts.enclose(Enclose("slope", name, ZERO))


def test_a_jump_and_its_mirror_image_are_different_calls_and_are_both_1_at_0():
    lifting = Lifting()
    up, down = lifting.call("step", x), lifting.call("step", -x)
    assert len(lifting.calls) == 2 and true_at(Atom(up + down - 2, "=="), {"x": fmpq(0)}, lifting)
    assert [lifting.call("step", Poly.const(c)) for c in (-1, 0)] == [ZERO, Poly.const(1)]


@pytest.mark.parametrize(("relation", "accepted"), [(">", True), (">=", False)])
def test_a_proof_by_the_cases_of_a_jump_minds_which_side_has_the_edge(relation, accepted):
    """That x < 0 leaves the jump at 0 is true, and that x <= 0 does is not."""
    facts, name = facts_on("step", Atom(-x, relation))
    at_the_edge, on_the_value = (Identity(tuple(Term(fmpq(1), (k,)) for k in used)) for used in ((0, 5), (1,)))
    proof = Derive((Enclose("definition", name),), Cases(4, (at_the_edge, on_the_value)))
    if accepted:
        refute(facts, Atom(Poly.var(name), ">"), proof)
    else:
        with pytest.raises(Rejected, match="none of them is strict"):
            refute(facts, Atom(Poly.var(name), ">"), proof)


@pytest.mark.parametrize("exponent", [fmpq(1, 3), fmpq(1), fmpq(7, 5), fmpq(5, 2)])
@pytest.mark.parametrize("ends", [(0, 1), (fmpq(1, 10**6), fmpq(1, 7)), (fmpq(1, 2), 30)])
def test_a_power_and_its_slopes_lie_in_their_enclosures(exponent, ends):
    def real(number):
        return mpmath.mpf(int(number.p)) / int(number.q)

    span, function = Interval(*map(fmpq, ends)), functions.power_function(exponent)
    with mpmath.workprec(400):
        shares = [fmpq(0), fmpq(1, 10**9), fmpq(1, 3), 1 - fmpq(1, 10**9), fmpq(1)]
        points = [real(span.low + (span.high - span.low) * share) for share in shares]
        values, slack = [point ** real(exponent) for point in points], mpmath.mpf(2) ** -300
        low, high = map(real, functions.image(function, span))
        assert low - slack <= min(values) <= low + 1e-30 and high - 1e-30 <= max(values) <= high + slack
        if exponent < 1 and span.low == 0:
            with pytest.raises(Undefined):
                functions.slopes(function, span)
            return
        low, high = map(real, functions.slopes(function, span))
        for (a, w), (b, v) in itertools.combinations(zip(points, values, strict=True), 2):
            assert low - slack <= (w - v) / (a - b) <= high + slack


@pytest.mark.parametrize("kind", ["value", "slope", "definition"])
def test_nothing_is_said_of_a_power_whose_base_may_be_negative(kind):
    facts, name = facts_on("pow(3/2)", Atom(x + 1), Atom(-x + 1))
    with pytest.raises(Rejected):
        facts.enclose(Enclose(kind, name, ZERO))


@pytest.mark.parametrize("exponent", [Const(Fraction(0)), Const(Fraction(-1, 2)), Var("x")])
def test_an_exponent_must_be_a_positive_number(exponent):
    with pytest.raises(Rejected, match="no rule speaks of pow"):
        Lifting().polys([Apply("pow", (Var("x"), exponent))], {"x": x})


def domain_of(formula):
    """The obligation for a model whose formula is read where it is defined, and then put on [-1, 1]."""
    text = '[states]\nx = [{}]\n[dynamics]\nx = "x"\n[outputs]\ny = "{}"\n[sets]\nsecret = "x > 0.5"'
    read = loads(text.format("0, 1" if "^" in formula else "0.25, 1", formula))
    [obligation] = domain_obligations(replace(read, states=loads(text.format("-1, 1", "x")).states))
    return obligation


@pytest.mark.parametrize(
    "formula",
    [
        "if(x > 0, log(x), 0)",
        "if(x >= 0, sqrt(x), 1/x)",
        "if(x == 0, 1, sin(x)/x)",
        "if(x < 0, 0, x^1.5)",
        "if(x > -0.5, if(x > 0, 1/x, 0), 1/x)",
        "if(x > 0, if(log(x) > -1, 1, 2), 0)",
    ],
)
def test_a_branch_need_be_defined_only_where_it_is_taken(formula):
    obligation = domain_of(formula)
    denial = AllOf((*obligation.premises, negation(obligation.goal)))
    refute(Facts(obligation.lifting), denial, prove(obligation))


@pytest.mark.parametrize(
    ("formula", "at"),
    [
        ("if(x >= 0, log(x), 0)", 0),
        ("if(x > 0, 0, 1/x)", 0),
        ("if(x > 0, 0, 1/-x)", 0),
        ("if(x > -0.5, x^1.5, 0)", fmpq(-1, 4)),
        ("if(x > 0, log(x), 0) + log(x)", -1),
        ("log(x) + if(x > 0, log(x), 0)", -1),
        ("if(x > 0, sqrt(x), 0) + if(x < -0.5, sqrt(x), 0)", -1),
        ("if(x > 0, 1/x, if(x < 0, 1, 1/x))", 0),
        ("if(1/x > 0, 1/x, 0)", 0),
    ],
)
def test_a_call_that_is_reached_outside_its_domain_breaks_the_obligation(formula, at):
    obligation = domain_of(formula)
    goal = obligation.goal
    needs = goal.parts if isinstance(goal, AllOf) else [goal]
    assert any(true_at(negation(need), {"x": fmpq(at)}, obligation.lifting) for need in needs)
    with pytest.raises(NoProof):
        prove(obligation)
