"""Random models whose truth can be had another way. Nothing here imports opacert.

Each family writes a model as TOML, and keeps its own numbers to judge a verdict by.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog

MARGIN = 1e-5  # By which a floating-point oracle must be right before it speaks.


@dataclass(frozen=True)
class Case:
    text: str
    delta: Fraction
    leaks: Callable[[Fraction], bool]
    """Whether the model is certain to leak at a delta."""
    followed: Callable[[Fraction, tuple, tuple], bool]
    """Whether, at a delta, this start and these inputs are certain not to be a leak."""


def _toml(states, inputs, dynamics, outputs, sets):
    tables = {"states": states, "inputs": inputs, "dynamics": dynamics, "outputs": outputs, "sets": sets}
    lines = []
    for title, table in tables.items():
        lines += [f"[{title}]"] * bool(table)
        lines += [f"{key} = " + (f'"{v}"' if isinstance(v, str) else str(list(v))) for key, v in table.items()]
    return "\n".join(lines) + "\n"


def _among(name, values):
    return " or ".join(f"{name} == {value}" for value in values)


def _finite_case(rng, text, states, inputs, step, output, initial, secret):
    """Judged by a subset construction: each secret state, with the set of decoy states that are still close.

    Most random tables hide their secret perfectly. Few of those are kept, and None stands for the others.
    """

    def close(x, decoys, delta):
        gaps = {z: sum((a - b) ** 2 for a, b in zip(output(x), output(z), strict=True)) for z in decoys if z in states}
        return frozenset(z for z in gaps if gaps[z] <= delta**2)

    def advance(x, decoys, delta):
        return x, close(x, {step(z, u) for z in decoys for u in inputs}, delta)

    def leaks(delta):
        waiting, seen = [(x, close(x, initial - secret, delta)) for x in initial & secret], set()
        while waiting:
            x, decoys = node = waiting.pop()
            if not decoys:
                return True
            if node not in seen:
                seen.add(node)
                waiting += [advance(step(x, u), decoys, delta) for u in inputs if step(x, u) in states]
        return False

    def followed(delta, x, run):
        valid, decoys = x in initial & secret, close(x, initial - secret, delta)
        for (u,) in run:
            valid = valid and u in inputs and step(x, u) in states
            if valid:
                x, decoys = advance(step(x, u), decoys, delta)
        return not valid or bool(decoys)

    grid = [Fraction(k, 2) for k in range(13)]
    turn = next((delta for delta in grid if not leaks(delta)), grid[-1])
    if turn == 0 and rng.random() < 0.8:
        return None
    delta = max(turn + rng.choice([0, 0, Fraction(-1, 1000), Fraction(-1, 2), -1, 1]), Fraction(0))
    return Case(text, delta, leaks, followed)


def _through(values):
    """The polynomial in x that takes these values at 0, 1, 2, ..., in Newton's form."""
    terms, differences = [], list(values)
    for k in range(len(values)):
        terms.append("*".join([f"({differences[0]}/{math.factorial(k)})", *(f"(x - {j})" for j in range(k))]))
        differences = [b - a for a, b in itertools.pairwise(differences)]
    return f"({' + '.join(terms)})"


def automaton(rng):
    """Three or four states and two inputs, with random tables written as polynomials. A move may leave X."""
    count = rng.choice([3, 4])
    table = [[rng.choice([*range(count)] * 3 + [count]) for _ in range(count)] for _ in range(2)]
    shown = [rng.randrange(3) for _ in range(count)]
    order = rng.sample(range(count), count)
    secret, initial = order[: rng.randint(1, count - 2)], order[: rng.choice([count, count, count - 1])]
    sets = {"state": range(count), "initial": initial, "secret": secret}
    text = _toml(
        {"x": (0, count - 1)},
        {"u": (0, 1)},
        {"x": f"(1 - u)*{_through(table[0])} + u*{_through(table[1])}"},
        {"y": _through(shown)},
        {key: _among("x", values) for key, values in sets.items()} | {"input": _among("u", [0, 1])},
    )
    states, initial, secret = ({(x,) for x in values} for values in sets.values())
    step, output = lambda x, u: (table[int(u)][int(x[0])],), lambda x: (shown[int(x[0])],)
    return _finite_case(rng, text, states, [0, 1], step, output, initial, secret) or automaton(rng)


MOVES = {
    "a": lambda a, b, u: a,
    "b": lambda a, b, u: b,
    "u": lambda a, b, u: u,
    "a + u": lambda a, b, u: a + u,
    "b - u": lambda a, b, u: b - u,
    "2 - a": lambda a, b, u: 2 - a,
    "a*u": lambda a, b, u: a * u,
    "abs(a - b)": lambda a, b, u: abs(a - b),
    "min(b + u, 2)": lambda a, b, u: min(b + u, 2),
    "max(a - u, 0)": lambda a, b, u: max(a - u, 0),
}
VIEWS = {"a": lambda a, b: a, "b": lambda a, b: b, "a + b": lambda a, b: a + b, "a - b": lambda a, b: a - b}
SECRETS = {
    "a < 1": lambda a, b: a < 1,
    "a <= 1": lambda a, b: a <= 1,
    "a == 1": lambda a, b: a == 1,
    "a > b": lambda a, b: a > b,
    "a + b >= 3": lambda a, b: a + b >= 3,
    "not (a == 0 or b == 2)": lambda a, b: a != 0 and b != 2,
}


def lattice(rng):
    """Two counters on {0, 1, 2}, with kinks, products, and one or two outputs."""
    moves, views = rng.choices([*MOVES], k=2), rng.sample([*VIEWS], rng.choice([1, 1, 2]))
    secret, inputs = rng.choice([*SECRETS]), rng.choice([[0, 1], [0, 2], [-1, 0, 1]])
    sets = {"state": f"({_among('a', range(3))}) and ({_among('b', range(3))})", "input": _among("u", inputs)}
    outputs = {f"y{k}": view for k, view in enumerate(views)}
    dynamics = dict(zip("ab", moves, strict=True))
    text = _toml({"a": (0, 2), "b": (0, 2)}, {"u": (-1, 2)}, dynamics, outputs, sets | {"secret": secret})
    states = set(itertools.product(range(3), repeat=2))
    step, output = lambda x, u: tuple(MOVES[m](*x, u) for m in moves), lambda x: [VIEWS[v](*x) for v in views]
    hidden = {x for x in states if SECRETS[secret](*x)}
    return _finite_case(rng, text, states, inputs, step, output, states, hidden) or lattice(rng)


def _near(rng, threshold):
    factor = rng.choice([0.5, 0.9, 0.999, 1, 1.001, 1.1, 1.5, 3])
    return Fraction(f"{min(threshold, 5) * factor:.4f}")


def linear(rng):
    """Two states, one input, boxes and a half-plane of secrets. Judged by linear programs.

    The gap to the best decoy is convex in the secret run, so over a horizon it is greatest at a vertex.
    """
    a = np.array([[rng.randint(-9, 9), rng.randint(-4, 4)], [rng.randint(-5, 5), rng.randint(-9, 10)]]) / 10
    b = np.array([rng.choice([0, 0, 1, 3]), rng.choice([0, 1, 2, 5, 10])]) / 10
    c, cut = np.array(rng.choice([(0, 1), (0, 1), (1, 1), (1, 0), (0.2, -1)])), rng.randint(-5, 8) / 10
    low, wide = rng.choice([-1, 0]), rng.choice([1, 2, 10])
    text = _toml(
        {"p": (-wide, wide), "q": (-wide, wide)},
        {"u": (low, 1)},
        {name: f"({a[k, 0]})*p + ({a[k, 1]})*q + {b[k]}*u" for k, name in enumerate("pq")},
        {"y": f"{c[0]}*p + ({c[1]})*q"},
        {"initial": "-1 <= p <= 1 and -1 <= q <= 1", "secret": f"p {rng.choice(['>', '>='])} {cut}"},
    )

    def runs(steps, side, inset):
        """G z <= h for the runs z = (start, inputs) that start on one side of the cut, and their outputs as Y z."""
        unit = np.eye(2 + steps)
        states = [unit[:2]]
        for t in range(steps):
            states.append(a @ states[-1] + np.outer(b, unit[2 + t]))
        sides = [(unit[:2], -1, 1), (unit[2:], low, 1), *((x, -wide, wide) for x in states[1:])]
        g = np.vstack([-side * unit[:1], *(sign * rows for rows, _, _ in sides for sign in (1, -1))])
        h = [-side * cut - inset, *(end for rows, lo, hi in sides for end in (hi, -lo) for _ in rows)]
        return g, np.array(h), np.array([c @ x for x in states])

    def gap(run, inset):
        g, h, y = runs(len(run) - 2, -1, inset)
        ones = np.ones((len(y), 1))
        rows = np.block([[g, np.zeros((len(g), 1))], [y, -ones], [-y, -ones]])
        best = linprog(np.eye(len(run) + 1)[-1], rows, np.r_[h, y @ run, -y @ run], bounds=(None, None))
        return best.fun if best.status == 0 else math.inf

    def vertices(steps):
        g, h, _ = runs(steps, 1, MARGIN)
        chosen = np.array([*itertools.combinations(range(len(g)), 2 + steps)])
        chosen = chosen[np.abs(np.linalg.det(g[chosen])) > 1e-9]
        points = np.linalg.solve(g[chosen], h[chosen, None])[..., 0]
        return np.unique(points[(points @ g.T <= h + 1e-12).all(axis=1)].round(12), axis=0)

    def followed(delta, start, inputs):
        run = np.array([*start, *(u for (u,) in inputs)], dtype=float)
        g, h, _ = runs(len(inputs), 1, 0)
        return bool((g @ run > h + MARGIN).any()) or gap(run, MARGIN) < delta - MARGIN

    worst = max(gap(run, 0) for steps in (0, 2) for run in vertices(steps))
    return Case(text, _near(rng, worst), lambda delta: worst > delta + MARGIN, followed)


CURVES = {
    "x^2": np.square,
    "x^3": lambda x: x**3,
    "abs(x)": np.abs,
    "max(min(2*x, 1), -1)": lambda x: np.clip(2 * x, -1, 1),
    "sin(2*x)": lambda x: np.sin(2 * x),
    "cos(1 - x)": lambda x: np.cos(1 - x),
    "tan(-x/2)": lambda x: np.tan(-x / 2),
    "tanh(-2*x)": lambda x: np.tanh(-2 * x),
    "atan(x)": np.arctan,
    "exp(-x)": lambda x: np.exp(-x),
    "log(2 - x)": lambda x: np.log(2 - x),
    "sqrt(x + 2)": lambda x: np.sqrt(x + 2),
    "1/(2 - x)": lambda x: 1 / (2 - x),
}


def curved(rng):
    """One state, seen directly, under each function in turn. The close decoys fill an interval at every step."""
    curve, (a, b) = rng.choice([*CURVES]), (rng.randint(-10, 10) / 10 for _ in range(2))
    gain, cut = rng.choice([0, 0.05, 0.2, 0.5]), rng.randint(0, 9) / 10
    dynamics, secret = {"x": f"({a})*x + ({b})*{curve} + {gain}*u"}, f"x {rng.choice(['>', '>='])} {cut}"
    text = _toml({"x": (-1, 1)}, {"u": (-1, 1)}, dynamics, {"y": "x"}, {"secret": secret})

    def drift(x):
        return a * x + b * CURVES[curve](x)

    def survives(delta, x, inputs, slack):
        """Whether a decoy follows: surely if so with a negative slack, and surely not if not with a positive one."""
        low, high = max(-1, x - delta - slack), min(cut + slack, x + delta + slack)
        for u in inputs:
            x = drift(x) + gain * u
            if low > high or abs(x) > 1 - slack:
                return low <= high
            # The grid misses a peak by its spacing times the slope at most, which `slack` covers when it matters.
            reach = drift(np.linspace(low, high, 400))
            low = max(reach.min() - gain - max(slack, 0), -1 - slack, x - delta - slack)
            high = min(reach.max() + gain + max(slack, 0), 1 + slack, x + delta + slack)
        return low <= high

    def leaks(delta):
        secrets = itertools.product([cut + 0.01, 1], itertools.product([-1, 1], repeat=3))
        return any(not survives(float(delta), x, inputs, 0.008) for x, inputs in secrets)

    def followed(delta, start, inputs):
        return start[0] < cut - MARGIN or survives(
            float(delta), float(start[0]), [float(u) for (u,) in inputs], -MARGIN
        )

    low, high = 0.0, 2.0
    for _ in range(9):
        low, high = (middle, high) if leaks(middle := (low + high) / 2) else (low, middle)
    return Case(text, _near(rng, high + 0.008), leaks, followed)


FAMILIES = {family.__name__: family for family in (automaton, lattice, linear, curved)}


ROUNDED_MOVES = {
    "(x + u + 3) % 7 - 3": lambda x, u: (x + u + 3) % 7 - 3,
    "round(x/2) + u": lambda x, u: round(Fraction(x, 2)) + u,
    "floor((x + u)/2)": lambda x, u: math.floor(Fraction(x + u, 2)),
    "ceil(-2*x/3) - u": lambda x, u: math.ceil(Fraction(-2 * x, 3)) - u,
    "mod(2*x + u, -4) + 1": lambda x, u: (2 * x + u) % -4 + 1,
}
ROUNDED_VIEWS = {
    "round(x/2)": lambda x: round(Fraction(x, 2)),
    "floor(x/3)": lambda x: math.floor(Fraction(x, 3)),
    "ceil(3*x/4)/2": lambda x: Fraction(math.ceil(Fraction(3 * x, 4)), 2),
    "x % 2.5": lambda x: x % Fraction(5, 2),
    "mod(x, -3)": lambda x: x % -3,
}


def rounding(rng):
    """A counter from -3 to 3 that is rounded and wrapped, with ties and negative periods."""
    move, view, values = rng.choice([*ROUNDED_MOVES]), rng.choice([*ROUNDED_VIEWS]), range(-3, 4)
    initial = rng.sample(values, rng.randint(2, 5))
    sets = {"state": values, "initial": initial, "secret": initial[: rng.randint(1, len(initial) - 1)]}
    written = {key: _among("x", some) for key, some in sets.items()} | {"input": _among("u", [0, 1])}
    text = _toml({"x": (-3, 3)}, {"u": (0, 1)}, {"x": move}, {"y": view}, written)
    states, initial, secret = ({(x,) for x in some} for some in sets.values())
    step, output = lambda x, u: (ROUNDED_MOVES[move](*x, u),), lambda x: (ROUNDED_VIEWS[view](*x),)
    return _finite_case(rng, text, states, [0, 1], step, output, initial, secret) or rounding(rng)
