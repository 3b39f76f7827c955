"""Runs a certificate's policy against secret runs, in `Fraction`s and with an evaluator of its own."""

import math
import operator
from fractions import Fraction

import mpmath

from certify.checker.bounds.argument import CLOCK, BoxBounds, Feedback
from certify.checker.certificate import Branch, Opacity
from certify.checker.tubes.argument import Tubes
from opacity_model.conditions import And, Compare, comparisons
from opacity_model.expressions import Apply, Const, Named, Power, Var, variables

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
    if node.op == "if":
        return value(node.args[1 if value(node.args[0], point) >= 0 else 2], point)
    args = [value(arg, point) for arg in node.args]
    if node.op == "pow":
        return args[0] and nearly("exp", args[1] * nearly("log", args[0]))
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
        sizes = [b for a, b in pairs if a == Apply("abs", (Var(entry.name),))]
        others += [end for b in sizes for end in (b, Apply("neg", (b,)))]
        edges = [low, high, *(value(b, {}) for b in others if variables([b]) == [frozenset()])]
        nudged = rng.choice(edges) + Fraction(rng.choice([-1, 1]), 10**9)
        anywhere = low + (high - low) * Fraction(rng.randrange(1001), 1000)
        point[entry.name] = Fraction(rng.choice([*rng.choices(edges, k=4), nudged, anywhere, anywhere]))
    return point


def _leaf(tree, point):
    while isinstance(tree, Branch):
        tree = tree.then if poly_at(tree.test, point) >= 0 else tree.otherwise
    return tree


def _follow(tree, point):
    tree = _leaf(tree, point)
    return {name: poly_at(poly, point) for name, poly in tree.values.items()}, tree.mode


def _step(model, state, inputs):
    return {v.name: value(f, state | inputs) for v, f in zip(model.states, model.dynamics, strict=True)}


def _rounded_step(model, state, inputs):
    unit = 10**60
    return {name: Fraction(round(x * unit), unit) for name, x in _step(model, state, inputs).items()}


def _secret_run(model, rng, steps, step):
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
        moves = ((u, step(model, state, u)) for u in tries if inside(model.inputs, model.input_condition, u))
        inputs, state = next((m for m in moves if inside(model.states, model.state_condition, m[1])), (None, None))


class ByModes:
    def __init__(self, model, argument, state):
        self.argument = argument
        self.start, self.mode = _follow(argument.start, state)

    def answer(self, point):
        answer, self.mode = _follow(self.argument.modes[self.mode].policy, point)
        return answer


class ByBounds:
    def __init__(self, model, argument, state):
        self.model, self.strategy, self.clock = model, _leaf(argument.pieces, state), Fraction(1)
        self.start = {name: poly_at(poly, state) for name, poly in self.strategy.start.items()}

    def answer(self, point):
        if not isinstance(self.strategy.decoy, Feedback):
            return {u.name: point[u.name] for u in self.model.inputs}
        asked = {name: poly_at(poly, point | {CLOCK: self.clock}) for name, poly in self.strategy.decoy.policy.items()}
        self.clock *= self.strategy.clock or 0
        ends = {
            u.name: (-math.inf if u.low is None else u.low, math.inf if u.high is None else u.high)
            for u in self.model.inputs
        }
        return {name: min(max(x, ends[name][0]), ends[name][1]) for name, x in asked.items()}


class ByTubes:
    def __init__(self, model, argument, state):
        self.model, self.tube = model, _leaf(argument.pieces, state)
        self.start = {name: poly_at(poly, state) for name, poly in self.tube.start.items()}

    def answer(self, point):
        steered = {
            u: min(max(poly_at(rule.value, point), rule.low), rule.high) for u, rule in self.tube.steering.items()
        }
        return {u.name: point[u.name] for u in self.model.inputs} | steered


PLAYERS = {Opacity: ByModes, BoxBounds: ByBounds, Tubes: ByTubes}
WITH_MARGIN = (BoxBounds, Tubes)
"""Their runs may be rounded, and go on for as long as errors take to grow."""


def replay(model, certificate, rng, runs=20, steps=12):
    """(what the first failing decoy did wrong or None, how many pairs of states were compared)."""
    argument, compared = certificate.argument, 0
    step = _rounded_step if isinstance(argument, WITH_MARGIN) else _step
    for _ in range(runs):
        before = {}
        for inputs, state in _secret_run(
            model, rng, steps if model.horizon is None else min(steps, model.horizon), step
        ):
            if inputs is None:
                player = PLAYERS[type(argument)](model, argument, state)
                if not holds(model.initial, decoy := player.start) or holds(model.secret, decoy):
                    return f"the decoy of {state} does not start as one", compared
            else:
                answer = player.answer(before | inputs)
                if not inside(model.inputs, model.input_condition, answer):
                    return f"the decoy's input leaves U at {before}", compared
                if any(answer[name] != inputs[name] for name in inputs if name in model.public):
                    return f"the decoy changes a public input at {before}", compared
                decoy = step(model, decoy, answer)
            before, compared = state | {f"{name}'": x for name, x in decoy.items()}, compared + 1
            if not inside(model.states, model.state_condition, decoy):
                return f"the decoy leaves X at {before}", compared
            squares = [(value(h, state) - value(h, decoy)) ** 2 for h in model.outputs.values()]
            differs = any(decoy[name] != state[name] for name in state if name in model.public)
            if differs or (max if model.norm == "each" else sum)(squares) > certificate.delta**2:
                return f"the decoy is not close at {before}", compared
    return None, compared
