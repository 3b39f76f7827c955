"""Each row of the table of functions is true, and its function works in every part that meets a formula.

No function is named here, so a new row is tested as it is added. Python's `math` is the reference.
"""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy
import z3
from falsify_tests.fixtures import model

import opacert
from certify.checker.bounds.slopes import Slopes
from certify.checker.exact.domains import domains
from certify.checker.exact.formulas import TRUE, Lifting
from certify.polynomials.numeric import Function
from falsify.decoys.envelope import Envelope
from falsify.plants.plant import TapePlant
from falsify.posing import pose
from falsify.secrets.sweep import Pairs, sweep
from opacert.presenting.smt.script import Script, number
from opacity_model.expressions import Apply, Var
from opacity_model.floating.evaluation import Evaluator
from opacity_model.functions import PRIMITIVES, Domain
from opacity_model.reading.systems.tracing import traced
from opacity_model.review import spans
from opacity_model.trusted import affine, intervals
from opacity_model.trusted.polynomials import Poly

each_function = pytest.mark.parametrize("name", PRIMITIVES)
LOW, HIGH = Fraction(1, 2), Fraction(3, 4)  # In every domain.
POINTS = np.linspace(0.5, 0.75, 9)
INSIDE = {
    Domain.LINE: np.linspace(-9, 9, 721),
    Domain.NOT_NEGATIVE: np.linspace(0, 9, 361),
    Domain.POSITIVE: np.linspace(0.01, 9, 360),
    Domain.BETWEEN_POLES: np.linspace(-1.5, 1.5, 121),
}


def true(name, points):
    return np.array([getattr(math, name)(x) for x in points])


def true_slopes(name):
    return (true(name, POINTS + 1e-6) - true(name, POINTS - 1e-6)) / 2e-6


def call(name):
    return Apply(name, (Var("x"),))


def seen_through(name, states="x=[0.5,0.75]"):
    return model(states, "x=x", f"{name}(x)", "x > 0.625")


def holds(ends, values):
    """Whether the ends hold the values, and are not far wider."""
    low, high = map(float, ends)
    spread = np.ptp(values)
    return values.min() - spread <= low <= values.min() + 1e-9 and values.max() - 1e-9 <= high <= values.max() + spread


@each_function
def test_the_row_is_true(name):
    known, x = PRIMITIVES[name], INSIDE[PRIMITIVES[name].domain]
    y = true(name, x)
    if known.peak is None:
        assert (np.diff(y) > 0).all()
    else:
        assert known.peak in (0, 1) and y == pytest.approx(np.cos(x - known.peak * math.pi / 2), abs=1e-12)
    if known.parity is not None:
        assert true(name, -x) == pytest.approx(known.parity * y)
    if (known.least, known.greatest, known.slopes) != (None, None, None):
        far = np.append(y, true(name, [-500, 500]))
        assert known.domain is Domain.LINE
        assert known.least is None or known.least <= far.min()
        assert known.greatest is None or known.greatest >= far.max()
    if known.slopes is not None:
        assert known.slopes[0] <= min(np.diff(y) / np.diff(x)) and max(np.diff(y) / np.diff(x)) <= known.slopes[1]


@each_function
def test_it_is_read_written_and_passed_to_and_from_sympy(name):
    system, x = seen_through(name), sympy.Symbol("x")
    assert system.outputs == opacert.loads(opacert.dumps(system)).outputs == {"y0": call(name)}
    (formula,) = opacert.to_sympy(system).outputs.values()
    assert float(formula.subs(x, 0.5)) == pytest.approx(true(name, [0.5])[0])
    back = opacert.from_sympy(states={x: (0.5, 0.75)}, dynamics={x: x}, outputs={"y0": formula}, secret=x > 0.625)
    assert Evaluator([back.outputs["y0"]], ["x"])(POINTS[None])[0] == pytest.approx(true(name, POINTS))

    def in_numpy(values):
        return [getattr(np, name)(values[0])]

    assert traced(in_numpy, in_numpy, {x: (0.5, 0.75)}) == [formula]


@each_function
def test_its_values_and_slopes_in_floating_point(name):
    evaluator, (gradient,) = Evaluator([call(name)], ["x"]), Slopes(["x"])([call(name)])
    assert evaluator(POINTS[None])[0] == pytest.approx(true(name, POINTS), rel=1e-14)
    assert evaluator.slopes(POINTS[None])[:, 0, 0] == pytest.approx(true_slopes(name))
    assert Evaluator([gradient["x"]], ["x"])(POINTS[None])[0] == pytest.approx(true_slopes(name))
    constant = model("x=[0,1]", "x=x", f"x + {name}(0.5)", "x > 0.5").outputs["y0"]
    assert Evaluator([constant], ["x"])(np.zeros((1, 1)))[0] == pytest.approx(true(name, [0.5]))
    lifted = (lifting := Lifting()).call(name, Poly.var("x"))
    assert Function([lifted], ["x"], lifting)(POINTS[None])[0] == pytest.approx(true(name, POINTS))


@each_function
def test_the_sweep_and_the_envelope_of_the_search(name):
    problem = pose(system := seen_through(name), lambda scale: TapePlant(system, scale))
    none = np.empty((0, len(POINTS)))
    pairs = Pairs(POINTS[None], POINTS[None, ::-1], none, none, np.ones(len(POINTS), np.uint32))
    assert sweep(problem.plant, pairs, 1) == pytest.approx(abs(true(name, POINTS) - true(name, POINTS[::-1])))
    ends = [far - Envelope(problem).overshoot(np.full((1, 1), far)).item() for far in (-9.0, 9.0)]
    assert holds(ends, true(name, POINTS[POINTS <= 0.625]))


@each_function
def test_each_enclosure_holds_it(name):
    span = intervals.Interval(intervals.rational(LOW), intervals.rational(HIGH))
    assert holds(intervals.image(name, span), true(name, POINTS))
    assert holds(intervals.slopes(name, span), true_slopes(name))
    assert holds([end for end, _ in spans.apply(name, [spans.Span((LOW, 0), (HIGH, 0))])], true(name, POINTS))
    starts = INSIDE[PRIMITIVES[name].domain][1:-12]
    for width in (1e-6, 0.01, 0.25):
        with np.errstate(all="ignore"):
            form = affine.apply(name, affine.boxes(starts[None], starts[None] + width)[0])
        assert np.isfinite(form.rest).all() and np.median(form.rest / (1 + abs(form.centre))) < width**2 + 1e-8
        for xi in np.linspace(-1, 1, 5):
            missed = true(name, starts + width * (1 + xi) / 2) - form.centre - xi * form.terms[0]
            assert (abs(missed) <= form.rest).all()


@each_function
def test_its_domain_is_kept_by_the_review_the_checker_and_the_export(name):
    partial = PRIMITIVES[name].domain is not Domain.LINE
    (lifting := Lifting()).call(name, Poly.var("x"))
    assert (domains(lifting) != TRUE) == partial
    script = Script(seen_through(name))
    assert (script.defined([call(name)], script.states("secret")) != "true") == partial
    if partial:
        with pytest.raises(intervals.Undefined):
            intervals.image(name, intervals.Interval(intervals.rational(-2), intervals.rational(2)))
        with pytest.raises(opacert.ModelError, match=rf"{name}\(x\) .* x = "):
            seen_through(name, "x=[-2,2]")
    else:
        assert np.isfinite(true(name, [-50, 0, 50])).all()


@each_function
def test_the_laws_of_the_export_allow_its_true_values(name):
    script = Script(model("x=[0.5,0.75];z=[0.5,0.75]", "x=x;z=z", "x", "x > 0.625"))
    state = script.states("secret")
    terms = script.terms([call(name), Apply(name, (Var("z"),))], state)
    near = [f"(= {state['x']} 0.5)", f"(= {state['z']} 0.75)"]
    for term, value in zip(terms, true(name, [0.5, 0.75]), strict=True):
        near.append(f"(< {number(Fraction(value - 1e-6))} {term} {number(Fraction(value + 1e-6))})")
    solver = z3.SolverFor("QF_NRA")
    solver.from_string(script.finish("laws", near, ["false"])[1])
    assert solver.check() == z3.sat


@pytest.mark.parametrize(("share", "verdict"), [(0.5, "not_opaque"), (3, "opaque")])
def test_both_verdicts_are_proved_of_a_model_that_has_them_all(share, verdict):
    system = model("x=[0.5,0.75]", "x=x", "+".join(f"{name}(x)" for name in PRIMITIVES), "x > 0.625")
    outputs = sum(true(name, POINTS) for name in PRIMITIVES)
    gap = abs(outputs[POINTS > 0.625, None] - outputs[POINTS <= 0.625]).min(axis=1).max()
    assert opacert.check(system, round(float(share * gap), 3)).verdict == verdict


def test_a_function_that_is_not_in_the_table_is_refused_and_not_guessed():
    with pytest.raises(intervals.Undefined):
        intervals.image("gamma", intervals.point(2))  # Arb has it, and it does not rise.
    with pytest.raises(ArithmeticError):
        affine.apply("gamma", affine.constant(LOW))
    with pytest.raises(opacert.Rejected):
        Slopes(["x"])([call("gamma")])
    with pytest.raises(opacert.Rejected):
        Script(seen_through("abs")).terms([call("gamma")], {"x": "0.5"})
