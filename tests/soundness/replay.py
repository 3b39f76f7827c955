"""Runs a certificate's policy against secret runs, in `Fraction`s and with an evaluator of its own."""

import math
import operator
from fractions import Fraction

import mpmath

from certify.checker.certificate import Branch
from opacity_model.conditions import And, Compare, comparisons
from opacity_model.expressions import Const, Named, Power, Var, variables

OPERATIONS = {
    "add": sum,
    "mul": math.prod,
    "min": min,
    "max": max,
    "neg": lambda args: -args[0],
    "abs": lambda args: abs(args[0]),
    "div": lambda args: args[0] / args[1],
}
RELATIONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, ">=": operator.ge, ">": operator.gt}
LONGEST = 4000  # Bits. A nonlinear map doubles the length of exact states at each step.


def fraction(number):
    return Fraction(int(number.numerator), int(number.denominator))


def nearly(function, argument):
    """The function's value to 1,000 bits."""
    with mpmath.workprec(1000):
        value = getattr(mpmath, function)(mpmath.mpf(argument.numerator) / argument.denominator)
    return Fraction(*map(int, mpmath.libmp.to_rational(value._mpf_)))


def value(node, point):
    if isinstance(node, Const):
        return node.value
    if isinstance(node, Var):
        return point[node.name]
    if isinstance(node, Named):
        return value(node.body, point)
    if isinstance(node, Power):
        return value(node.base, point) ** node.exponent
    args = [value(arg, point) for arg in node.args]
    return OPERATIONS[node.op](args) if node.op in OPERATIONS else nearly(node.op, args[0])


def holds(condition, point):
    if isinstance(condition, Compare):
        return RELATIONS[condition.op](value(condition.left, point), value(condition.right, point))
    return (all if isinstance(condition, And) else any)(holds(part, point) for part in condition.parts)


def poly_at(poly, point):
    return sum((fraction(c) * math.prod(point[name] for name in term) for term, c in poly.terms.items()), Fraction(0))


def inside(entries, condition, point):
    ranges = (
        (v.low is None or v.low <= point[v.name]) and (v.high is None or point[v.name] <= v.high) for v in entries
    )
    return all(ranges) and holds(condition, point)


def _draw(entries, conditions, rng):
    """A point that favours the ends of each range and the numbers that the conditions compare with."""
    point = {}
    pairs = [(c.left, c.right) for condition in conditions for c in comparisons(condition)]
    for entry in entries:
        low, high = -100 if entry.low is None else entry.low, 100 if entry.high is None else entry.high
        others = [b for pair in pairs for a, b in (pair, pair[::-1]) if a == Var(entry.name)]
        edges = [low, high, *(value(b, {}) for b in others if variables([b]) == [frozenset()])]
        nudged = rng.choice(edges) + Fraction(rng.choice([-1, 1]), 10**9)
        anywhere = low + (high - low) * Fraction(rng.randrange(1001), 1000)
        point[entry.name] = Fraction(rng.choice([*rng.choices(edges, k=4), nudged, anywhere, anywhere]))
    return point


def _follow(tree, point):
    while isinstance(tree, Branch):
        tree = tree.then if poly_at(tree.test, point) >= 0 else tree.otherwise
    return {name: poly_at(poly, point) for name, poly in tree.values.items()}, tree.mode


def _step(model, state, inputs):
    return {v.name: value(f, state | inputs) for v, f in zip(model.states, model.dynamics, strict=True)}


def _secret_run(model, rng, steps):
    """Each state with the input that led to it. Half of the runs keep one input for as long as they can."""
    starts = (_draw(model.states, [model.state_condition, model.initial, model.secret], rng) for _ in range(300))
    secret = And((model.state_condition, model.initial, model.secret))
    state = next((x for x in starts if inside(model.states, secret, x)), None)
    inputs, steady = None, rng.random() < 0.5
    for _ in range(steps + 1):
        if state is None or any(x.denominator.bit_length() > LONGEST for x in state.values()):
            return
        yield inputs, state
        tries = [inputs] * (steady and inputs is not None)
        tries += [_draw(model.inputs, [model.input_condition], rng) for _ in range(8)]
        moves = ((u, _step(model, state, u)) for u in tries if inside(model.inputs, model.input_condition, u))
        inputs, state = next((m for m in moves if inside(model.states, model.state_condition, m[1])), (None, None))


def replay(model, certificate, rng, runs=20, steps=12):
    """(what the first failing decoy did wrong or None, how many pairs of states were compared)."""
    argument, compared = certificate.argument, 0
    for _ in range(runs):
        before = {}
        for inputs, state in _secret_run(model, rng, steps):
            if inputs is None:
                decoy, mode = _follow(argument.start, state)
                if not holds(model.initial, decoy) or holds(model.secret, decoy):
                    return f"the decoy of {state} does not start as one", compared
            else:
                answer, mode = _follow(argument.modes[mode].policy, before | inputs)
                if not inside(model.inputs, model.input_condition, answer):
                    return f"the decoy's input leaves U at {before}", compared
                decoy = _step(model, decoy, answer)
            before, compared = state | {f"{name}'": x for name, x in decoy.items()}, compared + 1
            if not inside(model.states, model.state_condition, decoy):
                return f"the decoy leaves X at {before}", compared
            if sum((value(h, state) - value(h, decoy)) ** 2 for h in model.outputs.values()) > certificate.delta**2:
                return f"the decoy is not close at {before}", compared
    return None, compared
