"""Random models with jumps, public inputs, precisions and horizons, and oracles. Nothing here imports opacert."""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog
from soundness.oracles import MARGIN, Case, _among, _near, _toml


def _settings(horizon, public):
    return f"horizon = {horizon}\n" * (horizon is not None) + f"public = {list(public)}\n" * bool(public)


def _precisions(values):
    return "[precision]\n" + "".join(f'y{k} = "{value}"\n' for k, value in enumerate(values))


def _sign(x):
    return (x > 0) - (x < 0)


MOVES = {
    "b": lambda a, b, u, w: b,
    "u + w": lambda a, b, u, w: u + w,
    "if(a > b, u, a)": lambda a, b, u, w: u if a > b else a,
    "if(a >= b, w, 2)": lambda a, b, u, w: w if a >= b else 2,
    "if(a == 1, b, a + w)": lambda a, b, u, w: b if a == 1 else a + w,
    "if(a < 2 and u == 1, a + 1, b)": lambda a, b, u, w: a + 1 if a < 2 and u == 1 else b,
    "if(b <= 0 or w > 0, a, 2/b)": lambda a, b, u, w: a if b <= 0 or w > 0 else 2 // b,
    "1 + sign(b - u - w)": lambda a, b, u, w: 1 + _sign(b - u - w),
    "a - sign(a - 1)*u": lambda a, b, u, w: a - _sign(a - 1) * u,
}
VIEWS = {
    "a": lambda a, b: a,
    "a - b": lambda a, b: a - b,
    "sign(a - b)": lambda a, b: _sign(a - b),
    "if(b > 1, 2, a)": lambda a, b: 2 if b > 1 else a,
    "if(b >= 1, 1, 0)": lambda a, b: int(b >= 1),
}
SECRETS = {"b < 1": lambda a, b: b < 1, "b == 1": lambda a, b: b == 1, "a > b": lambda a, b: a > b}


def switched(rng):
    """Two counters on {0, 1, 2} under two switches, with every test at its edge. Judged by a subset construction."""
    moves, views = rng.choices([*MOVES], k=2), rng.sample([*VIEWS], rng.choice([1, 2]))
    secret, horizon = rng.choice([*SECRETS]), rng.choice([None, None, 0, 1, 2])
    public = rng.choice([(), ("w",), ("u", "w")])
    precisions = rng.choice([None, [rng.choice([Fraction(1, 2), 1, 2]) for _ in views]])
    sets = {
        "state": f"({_among('a', range(3))}) and ({_among('b', range(3))})",
        "input": f"({_among('u', [0, 1])}) and ({_among('w', [0, 1])})",
        "secret": secret,
    }
    outputs, dynamics = {f"y{k}": view for k, view in enumerate(views)}, dict(zip("ab", moves, strict=True))
    text = _toml({"a": (0, 2), "b": (0, 2)}, {"u": (0, 1), "w": (0, 1)}, dynamics, outputs, sets)
    text = _settings(horizon, public) + text + (_precisions(precisions) if precisions else "")
    states, inputs = set(itertools.product(range(3), repeat=2)), [*itertools.product([0, 1], repeat=2)]
    hidden = {x for x in states if SECRETS[secret](*x)}

    def step(x, u):
        return tuple(MOVES[move](*x, *u) for move in moves)

    def near(x, z, delta):
        gaps = [abs(VIEWS[view](*x) - VIEWS[view](*z)) for view in views]
        if precisions:
            return all(gap <= delta * precision for gap, precision in zip(gaps, precisions, strict=True))
        return sum(gap**2 for gap in gaps) <= delta**2

    def close(x, decoys, delta):
        return x, frozenset(z for z in decoys & states if near(x, z, delta))

    def advance(x, decoys, u, delta):
        answers = [v for v in inputs if all(v[k] == u[k] for k, name in enumerate("uw") if name in public)]
        return close(step(x, u), {step(z, v) for z in decoys for v in answers}, delta)

    def leaks(delta):
        level, seen, steps = {close(x, states - hidden, delta) for x in hidden}, set(), 0
        while level and (horizon is None or steps <= horizon):
            if any(not decoys for _, decoys in level):
                return True
            seen |= level
            level = {advance(x, decoys, u, delta) for x, decoys in level for u in inputs if step(x, u) in states} - seen
            steps += 1
        return False

    def followed(delta, x, run):
        if x not in hidden or (horizon is not None and len(run) > horizon):
            return True
        x, decoys = close(x, states - hidden, delta)
        for u in run:
            if u not in inputs or step(x, u) not in states:
                return True
            x, decoys = advance(x, decoys, u, delta)
        return bool(decoys)

    grid = [Fraction(k, 2) for k in range(17)]
    turn = next((delta for delta in grid if not leaks(delta)), grid[-1])
    if turn == 0 and rng.random() < 0.8:
        return switched(rng)
    delta = max(turn + rng.choice([0, 0, Fraction(-1, 1000), Fraction(-1, 2), 1]), Fraction(0))
    return Case(text, delta, leaks, followed)


# An end of an interval is (x, side): x itself for side 0, and just above or below it for 1 and -1.
_SIDES = {
    ">": lambda c: (((c, 1), (math.inf, 0)), ((-math.inf, 0), (c, 0))),
    ">=": lambda c: (((c, 0), (math.inf, 0)), ((-math.inf, 0), (c, -1))),
    "<": lambda c: _SIDES[">="](c)[::-1],
    "<=": lambda c: _SIDES[">"](c)[::-1],
}


def _meet(*intervals):
    low, high = max(low for low, _ in intervals), min(high for _, high in intervals)
    return [(low, high)] if low <= high else []


def _around(x, radius):
    return (x - radius, 0), (x + radius, 0)


def _union(intervals):
    merged = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            low, high = merged[-1][0], max(high, merged.pop()[1])
        merged.append((low, high))
    return merged


def jumping(rng):
    """One state, seen directly, on either of two lines. The close decoys are a union of intervals, kept exactly.

    The test is often at the edge of the secret, where it matters whether either is strict.
    """

    def tenths(low, high):
        return Fraction(rng.randint(low, high), 10)

    cut, secret, test = tenths(0, 9), rng.choice([">", ">="]), rng.choice([*_SIDES])
    edge, gain = rng.choice([cut, cut, 0, 1, tenths(-9, 9)]), rng.choice([0, 0, Fraction(1, 20), Fraction(1, 5)])
    lines = [(tenths(-7, 9), tenths(-3, 3)) for _ in range(2)]
    horizon, public = rng.choice([None, None, 1, 2, 5]), rng.choice([(), ("u",)])
    then, otherwise = (f"({slope})*x + ({offset})" for slope, offset in lines)
    dynamics = {"x": f"if(x {test} {edge}, {then}, {otherwise}) + ({gain})*u"}
    text = _toml({"x": (-1, 1)}, {"u": (-1, 1)}, dynamics, {"y": "x"}, {"secret": f"x {secret} {cut}"})
    whole, (hidden, shown) = _around(0, 1), _SIDES[secret](cut)

    def image(interval, least, most):
        for side, (slope, offset) in zip(_SIDES[test](edge), lines, strict=True):
            for part in _meet(interval, side):
                (low, below), (high, above) = sorted((slope * x + offset, _sign(slope) * nudge) for x, nudge in part)
                yield (low + gain * least, below), (high + gain * most, above)

    def followed(delta, start, inputs):
        (x,) = start
        if not _meet(_around(x, 0), hidden, whole) or (horizon is not None and len(inputs) > horizon):
            return True
        decoys = _meet(_around(x, delta), shown, whole)
        for (u,) in inputs:
            [((x, _), _)] = image(_around(x, 0), u, u)
            if abs(x) > 1 or abs(u) > 1:
                return True
            reached = (part for decoy in decoys for part in image(decoy, *((u, u) if public else (-1, 1))))
            decoys = _union(kept for part in reached for kept in _meet(part, _around(x, delta), whole))
        return bool(decoys)

    def leaks(delta):
        starts = {1, cut, cut + Fraction(1, 1000), edge, edge + Fraction(1, 1000), (1 + cut) / 2}
        runs = [run for steps in range(4) for run in itertools.product([(-1,), (1,)] if gain else [(0,)], repeat=steps)]
        runs += [((u,),) * (horizon or 12) for u in (-1, 0, 1)]
        return any(not followed(delta, (x,), run) for x in starts for run in runs)

    low, high = Fraction(0), Fraction(2)
    for _ in range(8):
        low, high = (middle, high) if leaks(middle := (low + high) / 2) else (low, middle)
    return Case(_settings(horizon, public) + text, _near(rng, float(high)), leaks, followed)


def watched(rng):
    """Two linear states under two inputs, seen by two sensors with precisions. Judged by a linear program.

    The gap to the best decoy is convex in the secret run, so it is greatest with the start and inputs at corners.
    """
    a = np.array([[rng.randint(-9, 11), rng.randint(-4, 4)], [rng.randint(-9, 9), rng.randint(-9, 10)]]) / 10
    b = np.array([[rng.choice([0, 0, 1]), rng.choice([0, 2])], [rng.choice([0, 1, 5]), rng.choice([1, 5, 10])]]) / 10
    c = np.array([(0, 1), rng.choice([(1, 1), (1, 0), (0.2, -1), (0, 2)])])
    precisions, cut = [rng.choice([0.5, 1, 2, 10]) for _ in c], rng.randint(-5, 8) / 10
    horizon, public = rng.choice([None, 0, 1, 3, 6]), rng.choice([(), ("w",), ("w",), ("u", "w")])
    text = _toml(
        {"p": (-math.inf, math.inf), "q": (-math.inf, math.inf)},
        {"u": (-1, 1), "w": (-1, 1)},
        {name: f"({a[k, 0]})*p + ({a[k, 1]})*q + {b[k, 0]}*u + {b[k, 1]}*w" for k, name in enumerate("pq")},
        {f"y{k}": f"{row[0]}*p + ({row[1]})*q" for k, row in enumerate(c)},
        {"initial": "-1 <= p <= 1 and -1 <= q <= 1", "secret": f"p {rng.choice(['>', '>='])} {cut}"},
    )

    def gap(run, inset):
        """`run` is the start and then each step's inputs. So is the decoy, with the gap after it."""
        unit, states = np.eye(len(run)), [np.eye(len(run))[:2]]
        for first in range(2, len(run), 2):
            states.append(a @ states[-1] + b @ unit[first : first + 2])
        y = np.vstack([c @ x / np.array(precisions)[:, None] for x in states])
        bounds = [(-1, cut - inset), (-1, 1)]
        bounds += [(u, u) if "uw"[k % 2] in public else (-1, 1) for k, u in enumerate(run[2:])]
        rows = np.block([[y, -np.ones((len(y), 1))], [-y, -np.ones((len(y), 1))]])
        return linprog(np.eye(len(run) + 1)[-1], rows, np.r_[y @ run, -y @ run], bounds=[*bounds, (0, None)]).fun

    def followed(delta, start, inputs):
        run = np.array([*start, *itertools.chain(*inputs)], dtype=float)
        invalid = run[0] < cut - MARGIN or np.abs(run).max() > 1 or (horizon is not None and len(inputs) > horizon)
        return invalid or gap(run, MARGIN) < delta - MARGIN

    steps = 8 if horizon is None else horizon
    held = [[1, q, *[u, w] * steps] for q, u, w in itertools.product([-1, 1], repeat=3)]
    mixed = [[1, *rng.choices([-1, 1], k=1 + 2 * steps)] for _ in range(8)]
    worst = max(gap(np.array(run, dtype=float), 0) for run in held + mixed)
    text = _settings(horizon, public) + text + _precisions(precisions)
    return Case(text, _near(rng, worst), lambda delta: worst > delta + MARGIN, followed)


LANGUAGE_FAMILIES = {family.__name__: family for family in (switched, jumping, watched)}
