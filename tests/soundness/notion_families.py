"""Random models under every notion, whose truth can be had another way. Nothing here imports opacert.

Each family has its own way to say whether a run has a decoy that is outside the secret set at given steps.
"""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog
from soundness.oracles import MARGIN, Case

NOTIONS = {
    "initial-state": None,
    "current-state": (0, False),
    **{f"{k}-step": (k, False) for k in (1, 2, 3)},
    **{f"strong {k}-step": (k, True) for k in (1, 2, 3)},
    "infinite-step": (math.inf, False),
    "strong infinite-step": (math.inf, True),
}
"""How many steps each looks back, and whether one decoy must serve them all."""


def questions(notion, length):
    """For a run of this many steps, each set of steps at which one decoy must be outside the secret set."""
    if NOTIONS[notion] is None:
        return [{0}]
    back, strong = NOTIONS[notion]
    window = [step for step in range(length + 1) if length - step <= back]
    return [set(window)] if strong else [{step} for step in window]


def _question(rng):
    notion, horizon = rng.choice([*NOTIONS]), rng.choice([None, None, None, 0, 1, 2, 4])
    return notion, horizon, f'opacity = "{notion}"\n' + (horizon is not None) * f"horizon = {horizon}\n"


def _among(name, values):
    return " or ".join(f"{name} == {value}" for value in values)


def _looked_up(name, values):
    """A formula that takes these values where the variable is 0, 1, 2, ..."""
    text = str(values[-1])
    for k in reversed(range(len(values) - 1)):
        text = f"if({name} <= {k}, {values[k]}, {text})"
    return text


class Table:
    """A random automaton with two binary inputs, of which one may be public, and two outputs."""

    def __init__(self, rng):
        count = rng.randint(3, 6)
        self.states, self.inputs = range(count), list(itertools.product([0, 1], repeat=2))
        self.next = {u: [rng.choice([*self.states] * 4 + [count]) for _ in self.states] for u in self.inputs}
        self.shown = [[rng.randrange(3) for _ in self.states], [rng.choice([0, 0, 1]) for _ in self.states]]
        self.secret = set(rng.sample(self.states, rng.randint(1, count // 2)))
        self.initial = set(rng.sample(self.states, rng.randint(2, count))) | {min(self.secret)}
        self.public, self.each = rng.random() < 0.3, rng.random() < 0.3

    def text(self, head):
        moves = [_looked_up("v", [_looked_up("x", self.next[u, v]) for v in (0, 1)]) for u in (0, 1)]
        return f"""{head}{'public = ["v"]' * self.public}
[states]
x = [0, {len(self.states) - 1}]
[inputs]
u = [0, 1]
v = [0, 1]
[dynamics]
x = "{_looked_up("u", moves)}"
[outputs]
y = "{_looked_up("x", self.shown[0])}"
z = "{_looked_up("x", self.shown[1])}"
[sets]
input = "({_among("u", [0, 1])}) and ({_among("v", [0, 1])})"
initial = "{_among("x", self.initial)}"
secret = "{_among("x", self.secret)}"
{"[precision]" * self.each}
{"y = 1" * self.each}
{"z = 0.5" * self.each}
"""

    def close(self, x, other, delta):
        y, z = (abs(values[x] - values[other]) for values in self.shown)
        return max(y, 2 * z) <= delta if self.each else y * y + z * z <= delta * delta

    def answers(self, decoy, taken):
        allowed = [u for u in self.inputs if u[1] == taken[1] or not self.public]
        return {self.next[u][decoy] for u in allowed if self.next[u][decoy] in self.states}

    def has_decoy(self, start, inputs, marks, delta):
        x, decoys = start, self.initial
        for step, taken in enumerate([None, *inputs]):
            if taken is not None:
                x, decoys = self.next[taken][x], {z for decoy in decoys for z in self.answers(decoy, taken)}
            decoys = {z for z in decoys if self.close(x, z, delta) and not (step in marks and z in self.secret)}
        return bool(decoys)

    def is_run(self, x, inputs):
        valid = x in self.initial
        for taken in inputs:
            valid = valid and taken in self.inputs and (x := self.next[taken][int(x)]) in self.states
        return valid

    def leaks(self, notion, horizon, delta):
        """Search what an observer can know: the close decoys, and those that are left for each question still open."""
        back, strong = NOTIONS[notion] or (math.inf, False)

        def seen(x, decoys, asked, first):
            near = frozenset(z for z in decoys if self.close(x, z, delta))
            older = {(age, near & left - (self.secret if strong else set())) for age, left in asked if age <= back}
            fresh = {(0, near - self.secret)} if first or NOTIONS[notion] else set()
            return x, near, frozenset(older | fresh)

        def step(x, decoys, asked, taken):
            def after(states):
                return frozenset(z for decoy in states for z in self.answers(decoy, taken))

            aged = [(age + (back < math.inf), after(left)) for age, left in asked]
            return seen(self.next[taken][x], after(decoys), aged, False)

        level, known = {seen(x, self.initial, [], True) for x in self.initial}, set()
        for _ in itertools.count() if horizon is None else range(horizon + 1):
            if not level or any(not left for _, _, asked in level for _, left in asked):
                return bool(level)
            known |= level
            level = {step(*node, u) for node in level for u in self.inputs if self.next[u][node[0]] in self.states}
            level -= known
        return False


def table(rng):
    subject, (notion, horizon, head) = Table(rng), _question(rng)

    def followed(delta, start, inputs):
        if not subject.is_run(start[0], inputs) or (horizon is not None and len(inputs) > horizon):
            return True
        return all(subject.has_decoy(int(start[0]), inputs, marks, delta) for marks in questions(notion, len(inputs)))

    grid = [Fraction(k, 2) for k in range(6)]
    turn = next((delta for delta in grid if not subject.leaks(notion, horizon, delta)), grid[-1])
    delta = max(turn + rng.choice([0, 0, 0, Fraction(-1, 1000), Fraction(-1, 2)]), Fraction(0))
    return Case(subject.text(head), delta, lambda delta: subject.leaks(notion, horizon, delta), followed)


def _by_sampling(rng, text, notion, horizon, runs, is_run, has_decoy, widest):
    """A case that is judged on some extreme runs. `has_decoy` is given a slack, and errs on that slack's side."""

    def hides(delta, start, inputs, slack):
        return all(has_decoy(start, inputs, marks, delta, slack) for marks in questions(notion, len(inputs)))

    def allowed(start, inputs, slack):
        return is_run(start, inputs, slack) and (horizon is None or len(inputs) <= horizon)

    def leaks(delta):
        return any(allowed(*run, -1) and not hides(delta, *run, 1) for run in runs)

    def followed(delta, start, inputs):
        return not allowed(start, inputs, 1) or hides(delta, start, inputs, -1)

    low, high = Fraction(0), Fraction(widest)
    for _ in range(7):
        low, high = (middle, high) if leaks(middle := (low + high) / 2) else (low, middle)
    delta = Fraction(f"{float(high) * rng.choice([0.5, 0.9, 0.99, 1, 1.01, 1.1, 1.5, 3]):.4f}")
    return Case(text, delta, leaks, followed)


def walk(rng):
    """One state, seen directly, with a secret zone or a secret end. The close decoys fill intervals, known exactly."""
    notion, horizon, head = _question(rng)
    keep, push = Fraction(rng.choice([10, 10, 10, 9, 5, -10]), 10), Fraction(rng.choice([1, 3, 10]), 2)
    middle, half = rng.randint(-2, 2), Fraction(rng.randint(1, 4), 2)
    left, right = middle - half, rng.choice([middle + half, middle + half, 9])
    first, last = rng.choice([(-5, 5), (-5, 5), (-5, middle)])
    strict = rng.random() < 0.5
    below = "<" if strict else "<="
    spellings = [f"{left} {below} x {below} {right}", f"abs(x - {(left + right) / 2}) {below} {(right - left) / 2}"]
    text = f"""{head}[states]
x = [-5, 5]
[inputs]
u = [-1, 1]
[dynamics]
x = "({keep})*x + {push}*u"
[outputs]
y = "x"
[sets]
initial = "{first} <= x <= {last}"
secret = "{rng.choice(spellings)}"
"""

    def states(start, inputs):
        return itertools.accumulate(inputs, lambda x, u: keep * x + push * u[0], initial=start[0])

    def is_run(start, inputs, _slack):
        inside = all(abs(x) <= 5 for x in states(start, inputs)) and all(abs(u) <= 1 for (u,) in inputs)
        return inside and first <= start[0] <= last

    def has_decoy(start, inputs, marks, delta, slack):
        # Intervals are closed, so a closed secret set is taken a hair too small or too large.
        hair, spans = Fraction(not strict and slack < 0, 10**12), {(first, last)}
        for step, x in enumerate(states(start, inputs)):
            if step:
                spans = {(min(keep * a, keep * b) - push, max(keep * a, keep * b) + push) for a, b in spans}
            spans = {(max(a, -5, x - delta), min(b, 5, x + delta)) for a, b in spans}
            if step in marks:
                spans = {part for a, b in spans for part in ((a, min(b, left - hair)), (max(a, right + hair), b))}
            spans = {(a, b) for a, b in spans if a <= b}
        return bool(spans)

    starts = [first, last, middle, middle - push / 2, middle - push, middle - 3 * push / 2]
    runs = [((x,), ((u,),) * steps) for x in starts for u in (-1, 0, 1) for steps in (0, 1, 2, 3, 4, 8, 20)]
    return _by_sampling(rng, text, notion, horizon, runs, is_run, has_decoy, 10)


def chain(rng):
    """An input drives a secret state, which drives the state that is seen. Judged by linear programs."""
    notion, horizon, head = _question(rng)
    a = np.array([[rng.choice([0, 0, 2, 5, 8]), 0], [rng.choice([1, 5, 10]), rng.choice([0, 0, 3, -4])]]) / 10
    gain, cut, top = rng.choice([0.2, 1 - a[0, 0]]), rng.randint(3, 9) / 10, rng.choice([0, 0.5, 1, 1])
    top = 1 if notion == "initial-state" else top
    text = f"""{head}[states]
p = [-2, 2]
q = [-2, 2]
[inputs]
u = [0, 1]
[dynamics]
p = "{a[0, 0]}*p + {gain:.1f}*u"
q = "{a[1, 0]}*p + ({a[1, 1]})*q"
[outputs]
y = "q"
[sets]
initial = "0 <= p <= {top} and q == 0"
secret = "p {rng.choice([">", ">="])} {cut}"
"""

    def states(steps):
        """Each state as a matrix times (start of p, inputs). None of them can leave X."""
        unit = np.eye(1 + steps)
        found = [np.vstack([unit[0], 0 * unit[0]])]
        for t in range(steps):
            found.append(a @ found[-1] + np.outer([gain, 0], unit[1 + t]))
        return np.array(found)

    def is_run(start, inputs, _slack):
        return 0 <= start[0] <= Fraction(str(top)) and start[1] == 0 and all(0 <= u <= 1 for (u,) in inputs)

    gaps = {}

    def has_decoy(start, inputs, marks, delta, slack):
        if (key := (start, inputs, frozenset(marks), slack)) not in gaps:
            x, run = states(len(inputs)), np.array([start[0], *(u for (u,) in inputs)], dtype=float)
            y, ones = x[:, 1], np.ones((len(x), 1))
            rows = np.block([[x[sorted(marks), 0], np.zeros((len(marks), 1))], [y, -ones], [-y, -ones]])
            sides = np.r_[[cut + slack * MARGIN] * len(marks), y @ run, -y @ run]
            bounds = [(0, top), *[(0, 1)] * len(inputs), (0, None)]
            best = linprog(np.eye(len(run) + 1)[-1], rows, sides, bounds=bounds)
            gaps[key] = best.fun if best.status == 0 else math.inf
        return gaps[key] <= delta + slack * MARGIN

    runs = [((Fraction(str(top)), 0), ((1,),) * steps) for steps in (0, 1, 2, 4, 9)]
    return _by_sampling(rng, text, notion, horizon, runs, is_run, has_decoy, 1)


FAMILIES = {family.__name__: family for family in (table, walk, chain)}
