"""The bounds and the forms of a tube hold exact values: of random expressions, and of whole pairs of runs."""

import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from checker.tubes.plants import DECOY_X, U, X, Z, bounded, even_cuts, finite, plant, q, tube

from certify.checker.tubes.check import boxes_of
from certify.checker.tubes.circuit import Circuit
from certify.checker.tubes.pairs import DECOY, ERROR, RUN, Symbols, middle, outward
from certify.checker.tubes.stepping import Stepper
from certify.checker.tubes.values import Values
from opacity_model.expressions import Apply, Const, Power, Var
from opacity_model.functions import PRIMITIVES
from opacity_model.trusted.intervals import Undefined, evaluate, fraction, point
from opacity_model.trusted.polynomials import Poly

BITS = 500
PARTIAL = ("div", "log", "sqrt", "pow")
UNDEFINED, UNKNOWN = "undefined", "too large or too near an edge to be worked out"


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def sides(run, decoy):
    """RUN, DECOY and ERROR, from two narrow intervals."""
    return [run, decoy, (decoy[0] - run[1], decoy[1] - run[0])]


def assert_within_bounds(pair, lane, side, exact):
    low, high = float(pair.low[lane, side]), float(pair.high[lane, side])
    assert low <= fraction(exact[1]), (side, low, exact)
    assert fraction(exact[0]) <= high, (side, high, exact)


def assert_within_forms(found, lane, known):
    """With the symbols in `known` at their values, the others must fit all the forms at once.

    So each form is tried alone, and less the multiple of each other one that cancels most of their symbols.
    Returns how many forms said something. Floats will do, since a form allows 2^13 roundings.
    """
    width = max([1 + max(known, default=0), *(pair.forms.terms.shape[2] for pair, _ in found)])
    terms, rests, values = np.zeros((2 * len(found), width)), [], []
    for k, (pair, exact) in enumerate(found):
        terms[2 * k : 2 * k + 2, : pair.forms.terms.shape[2]] = pair.forms.terms[lane]
        rests += [*pair.forms.rest[lane] + [float(fraction(exact[side][1] - exact[side][0])) for side in (RUN, ERROR)]]
        values += [float(fraction(exact[side][0])) for side in (RUN, ERROR)]
    sizes = np.abs(terms).sum(axis=1) + rests
    left = values - terms[:, 0] - terms[:, [*known]] @ np.array([*known.values()])
    terms[:, [0, *known]] = 0
    usable = sizes < 1e150
    terms, left, rests = terms[usable], left[usable], (rests + 2.0**-48 * sizes)[usable]
    assert (np.abs(left) <= np.abs(terms).sum(axis=1) + rests).all()
    ratios = np.nan_to_num(terms @ terms.T / (terms * terms).sum(axis=1), posinf=0, neginf=0)
    reach = np.abs(terms[:, None] - ratios[:, :, None] * terms).sum(axis=2) + rests[:, None] + np.abs(ratios) * rests
    assert not (np.abs(left[:, None] - ratios * left) > reach).any()
    return int(usable.sum())


def random_program(rng, unit):
    """Expressions, each one operation on the variables, on constants and on those before it."""
    nodes = [Var("a"), Var("b"), Var("c")]

    def constant():
        return Const(
            rng.choice([1, 1, unit, 1 / unit]) * Fraction(rng.choice([0, 1, -1, 2, 5, -7]), rng.choice([1, 3]))
        )

    def argument():
        return constant() if rng.random() < 0.2 else rng.choice([*nodes, nodes[-1], nodes[-1]])

    for _ in range(7):
        op = rng.choice([*PRIMITIVES, "pow", "neg", *["power", "abs", "min", "max", "mul", "div", "if", "add"] * 2])
        if op == "power":
            nodes.append(Power(argument(), rng.choice([0, 1, 2, 2, 3, 4, 7])))
        elif op == "pow":
            nodes.append(Apply(op, (argument(), Const(Fraction(rng.choice(["1/2", "1/3", "1", "7/5", "5/2"]))))))
        elif op in ("min", "max") and rng.random() < 0.5:
            nodes.append(Apply(op, (nodes[-1], constant())))
        else:
            count = {"div": 2, "if": 3}.get(op, rng.choice([2, 2, 3]) if op in ("add", "mul", "min", "max") else 1)
            nodes.append(Apply(op, tuple(argument() for _ in range(count))))
    return nodes


def exact_values(nodes, given):
    """By Arb, one operation at a time."""
    done = {id(node): point(value) for node, value in zip(nodes, given, strict=False)}
    for node in nodes[len(given) :]:
        args = (node.base,) if isinstance(node, Power) else node.args
        done[id(node)] = exact_step(node, [point(a.value) if isinstance(a, Const) else done[id(a)] for a in args])
    return [done[id(node)] for node in nodes]


def exact_step(node, args):
    op = getattr(node, "op", "power")
    if op == "if" and not isinstance(args[0], str):
        return args[1] if args[0].low >= 0 else args[2] if args[0].high < 0 else UNKNOWN
    if missing := [arg for arg in (args[:1] if op == "if" else args) if isinstance(arg, str)]:
        return UNDEFINED if UNDEFINED in missing else UNKNOWN
    if op == "exp" and max(-args[0].low, args[0].high) > 2000:
        return UNKNOWN
    names = tuple(Var(str(k)) for k in range(len(args)))
    formula = Power(names[0], node.exponent) if op == "power" else Apply(op, names)
    try:
        (value,) = evaluate([formula], {name.name: arg for name, arg in zip(names, args, strict=True)}, BITS)
    except Undefined:
        return UNDEFINED if op in PARTIAL and all(arg.low == arg.high for arg in args) else UNKNOWN
    is_narrow = (value.high - value.low) * 2**200 <= abs(value.high) < 2**5000
    return value if is_narrow else UNKNOWN


def random_ranges(rng, unit, same):
    """Of the run and of the error. They are thin or wide, and may end at 0 or at a knot."""
    start = unit * Fraction(rng.choice([0, 0, 1, -1, 2, rng.uniform(-3, 3), rng.uniform(0, 3)]))
    width = unit * Fraction(rng.choice([0, 1e-13, 1e-5, 0.01, 0.3, 1, 5]))
    error = unit * Fraction(rng.choice([0, 1e-9, 0.02, -0.02, 0.5, -0.5, 3]))
    spread = unit * Fraction(rng.choice([0, 0, 1e-7, 0.01, 0.4]))
    run = outward(*rng.choice([(start, start + width), (start - width, start)]))
    error = (0.0, 0.0) if same else outward(error, error + spread)
    return run, outward(*(Fraction(a) + Fraction(b) for a, b in zip(run, error, strict=True))), error


def random_point(rng, low, high):
    return Fraction(low) + (Fraction(high) - Fraction(low)) * Fraction(rng.choice([0, 1, 0, 1, 0.5, rng.random()]))


def try_program(seed, seen, lanes=4):
    rng = random.Random(seed)
    unit = Fraction(rng.choice([1, 1, 1, 1, 1, "1e-3", "1e4", "1e-17", "1e-162", "1e-310", "1e154", "1e307"]))
    nodes, symbols, variables = random_program(rng, max(unit, Fraction("1e-300"))), Symbols(1), {}
    for name in "abc":
        same = rng.random() < 0.25
        ends = np.array([random_ranges(rng, unit, same) for _ in range(lanes)])
        variables[name] = symbols.boxed(ends[:, :, 0], ends[:, :, 1], same)
    try:
        pairs = Values(Circuit(nodes), variables, symbols, {}).roots
    except OverflowError:  # A constant is beyond the floats, for which the checker rejects.
        return
    for lane in [*range(lanes)] * 2:
        runs, decoys, known = [], [], {}
        for pair in variables.values():
            run, error = (random_point(rng, pair.low[lane, side], pair.high[lane, side]) for side in (RUN, ERROR))
            runs.append(run)
            decoys.append(run + error)
            for value, (centre, *weights) in zip((run, error), pair.forms.terms[lane], strict=True):
                known |= {1 + k: float((value - Fraction(centre)) / Fraction(w)) for k, w in enumerate(weights) if w}
        found = []
        for node, pair, *both in zip(nodes, pairs, exact_values(nodes, runs), exact_values(nodes, decoys), strict=True):
            for side, exact in zip((RUN, DECOY), both, strict=True):
                if exact == UNDEFINED:
                    assert pair.undefined[lane, side]
                    seen[UNDEFINED] += 1
                elif exact != UNKNOWN:
                    assert_within_bounds(pair, lane, side, exact)
            if not any(isinstance(exact, str) for exact in both) and not pair.undefined[lane].any():
                exact = sides(*both)
                assert_within_bounds(pair, lane, ERROR, exact[ERROR])
                assert not pair.same or both[RUN] == both[DECOY]
                seen[getattr(node, "op", type(node).__name__)] += bool(np.isfinite(pair.forms.size[lane]).all())
                if all(abs(low) < 10**300 for low, _ in exact):
                    found.append((pair, exact))
        if found:
            assert_within_forms(found, lane, known)


@pytest.mark.parametrize("first", range(0, 450, 150))
def test_random_expressions_are_enclosed(first):
    seen = Counter()
    for seed in range(first, first + 150):
        try:
            try_program(seed, seen)
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise
    for kind in (*PRIMITIVES, "pow", "Power", "abs", "min", "max", "mul", "div", "if", "add", UNDEFINED):
        assert seen[kind] > 20, f"too few finite forms came from {kind}"


SHIFTED = {"x": X * q("0.9") + Z * q("0.2") + q("0.52"), "z": Z * q("0.5")}
SLANTED = bounded(X + Z * 2 + 1, 1, "1.7"), bounded(-Z, "-0.1", 0)
FEEDBACK = {"u": bounded(U * q("0.9") + (X - DECOY_X) * q("0.4") + X * Z, "-0.3", "0.4")}
RUNS = {
    "saturation": (plant("x + 0.3*z", "z + 0.3*(clip(-2*x - 2*z, -1, 1) + u)"), finite(14, cuts=even_cuts(1))),
    "jump": (plant("if(x > 0.6, 0.7*x - z, 0.8*x + 0.2) + u/9", "0.5*z + 0.1*abs(x)"), finite(10, start=SHIFTED)),
    "constant": (plant("x - (0.2 + z)*x/(1 + x^2) + exp(1/3)*u/9"), finite(12, start=SHIFTED, coordinates=SLANTED)),
    "a constant with a symbol": (plant("x/2 + u + if(exp(1e-20) >= 1, 0.3, -0.3)", "z/2"), finite(9, order=0)),
    "steering": (plant("0.9*x + u*cos(z)/3", "0.8*z + 0.2*sin(x)"), finite(12, steering=FEEDBACK)),
    "no symbols kept": (plant("0.7*x - 0.6*z + u", "0.6*x + 0.7*tanh(z)", ("x", "x*z")), finite(10, order=0)),
    "few symbols kept": (plant("0.7*x - 0.6*z + u", "0.6*x + 0.7*z + 0.02*x^2", ("x", "z")), finite(13, order=3)),
    "tank": (plant("max(x - 0.4*sqrt(x) + u, 0)", "interp(x, [0, 1, 2], [0, 2, 1])", ranges="[0, 9]"), finite(8)),
    "runs that end": (plant("0.9*x - 0.2 + u", "z + x/9", ranges="[0, 5]"), finite(10)),
    "for ever": (plant("0.6*x + 0.2*sin(z) + u", "0.8*z + 0.3*clip(x, -1, 1)", ("z",)), tube(steps=1, period=10)),
}


def at(poly, values):
    return fraction(poly.substitute({name: Poly.const(q(value)) for name, value in values.items()}).constant)


def pair_of_runs(model, tube, start, inputs):
    """The states at each step, while the secret run is in X. They are rounded far below the floats."""
    run, decoy = start, {name: at(poly, start) for name, poly in tube.start.items()}
    for u in inputs:
        if not all(state.low <= run[state.name] <= state.high for state in model.states):
            return
        yield run, decoy
        answer = u
        if rule := tube.steering.get("u"):
            wanted = at(rule.value, run | {"u": u} | {f"{name}'": value for name, value in decoy.items()})
            answer = min(max(wanted, rule.low), rule.high)
        following = [values_of(model.dynamics, state | {"u": v}) for state, v in ((run, u), (decoy, answer))]
        run, decoy = (dict(zip(model.state_names, values, strict=True)) for values in following)


def values_of(formulas, values):
    return [fraction(one.low) for one in evaluate(formulas, {name: point(v) for name, v in values.items()}, 200)]


@pytest.mark.parametrize("name", RUNS)
def test_pairs_of_runs_stay_in_each_slice(name):
    (model, tube), rng, tried = RUNS[name], random.Random(0), 0
    ((low, high),) = boxes_of(tube)
    slices, outputs = [*Stepper(model, tube).slices(low, high)], [*model.outputs.values()]
    assert not any(now.faults for now in slices)
    widest = max(now.gaps.max() for now in slices)
    assert widest < 20
    for trial in range(24):
        start = {"x": random_point(rng, 0, "1/2"), "z": random_point(rng, 0, "1/10")}
        place = np.array([[float(at(one.value, start))] for one in tube.coordinates])
        lane = np.flatnonzero(((low <= place) & (place <= high)).all(axis=0))[0]
        centre, radius = middle(low, high)
        known = dict(enumerate(((place - centre) / radius)[:, lane], 1))
        steps = range(40 if tube.period else tube.steps + 1)
        held = [Fraction("0.4") * (-1) ** (trial + t // (1 + trial)) for t in steps]
        inputs = held if trial < 16 else [random_point(rng, "-0.4", "0.4") for _ in steps]
        for step, (run, decoy) in enumerate(pair_of_runs(model, tube, start, inputs)):
            gap = sum((a - b) ** 2 for a, b in zip(values_of(outputs, run), values_of(outputs, decoy), strict=True))
            assert gap <= Fraction(widest if step > tube.steps else slices[step].gaps[lane]) ** 2
            if step <= tube.steps:
                assert slices[step].alive[lane]
                exact = [sides(point(run[name]), point(decoy[name])) for name in model.state_names]
                found = [*zip(slices[step].states, exact, strict=True)]
                for pair, values in found:
                    for side, value in enumerate(values):
                        assert_within_bounds(pair, lane, side, value)
                assert assert_within_forms(found, lane, known) == 4
            tried += 1
    assert tried > 40
