"""The worst that a secret run can do to a certificate's decoy, found without the checker.

Within one plan the decoy is affine in the secret start and inputs. So it is run on unit vectors, through the model's
own expressions, and a linear program then finds the secret run that takes each of its bounds furthest.
"""

import itertools

import numpy as np
from checker.matrices.plants import text
from scipy.optimize import linprog
from soundness.replay import value

from certify.checker.matrices.argument import LinearDecoy
from opacert.presenting.forms import decoy_of
from opacity_model import loads


def random_model(rng):
    """Stable, marginal or unstable, with offsets. X, U and the starts are boxes, and the secret is a half-space."""
    n, m, p = (int(rng.integers(low, high)) for low, high in ((1, 4), (0, 3), (1, 3)))
    a = rng.uniform(-1, 1, (n, n)) * (rng.random((n, n)) < 0.7)
    a *= rng.choice([0.5, 0.9, 0.97, 1.1]) / max(np.abs(np.linalg.eigvals(a)).max(), 0.5)
    if rng.random() < 0.3:
        a[:, 0] = np.eye(n)[0]
    names, inputs = [f"x{i}" for i in range(n)], [f"u{j}" for j in range(m)]
    form = lambda row, over: " + ".join(f"({c:.2f})*{x}" for c, x in zip(row, over, strict=True))  # noqa: E731
    rows = np.hstack([a, rng.choice([0, 0.1, -0.3, 1], (n, m)), rng.choice([0, 0, 0.1], (n, 1))])
    normal, cut = np.eye(n)[-1] + rng.choice([0, 0, 0.5, -0.5], n) * (np.arange(n) < n - 1), rng.choice([0.3, 0.8])
    top = [f"horizon = {rng.choice([3, 8, 10**5])}"] * (rng.random() < 0.3) + ['public = ["u0"]'] * (
        m and rng.random() < 0.2
    )
    source = text(
        {x: [-(wide := int(rng.choice([1, 2, 5, 30]))), wide + int(rng.integers(2))] for x in names},
        {u: [int(rng.choice([-1, 0])), 1] for u in inputs},
        [form(row, [*names, *inputs, "1"]) for row in rows],
        [form(row, names) for row in rng.choice([0, 1, 1, -0.5], (p, n)) + 0.1 * np.eye(p, n)],
        f"{form(normal, names)} {rng.choice(['>', '>='])} {cut}",
        " and ".join(f"abs({x}) <= 1" for x in names),
        "\n".join(top),
        "[precision]\ny0 = 1\ny1 = 1" * (p == 2 and rng.random() < 0.3),
    )
    return loads(source), normal, cut


def worst(model, plan, normal, cut, steps=10):
    """(how far the decoy can pass a face of X or U, its widest gap), over the runs of up to so many steps."""
    n, m, steps = len(model.states), len(model.inputs), min(steps, model.horizon or steps)
    lanes = np.eye(n + steps * m, 1 + n + steps * m, 1)
    evaluated = lambda roots, x, u=(): np.array(  # noqa: E731
        [value(f, dict(zip(model.state_names + model.input_names, [*x, *u], strict=False))) + 0 * x[0] for f in roots],
        float,
    )
    decoy, x = decoy_of(model, LinearDecoy((plan,)), {}), lanes[:n]
    other = decoy.start(x)
    region = [
        [float(poly.terms.get((name,), 0)) for name in model.state_names] @ x + float(poly.constant)
        for poly in plan.region
    ]
    given = [normal @ x - cut, *region, *(1 - x), *(1 + x), *inside(model.states, x)]
    excess, gap = -np.inf, 0.0

    def top(row):
        table = np.array(given)
        found = linprog(row[0] - row[1:], table[:, :1] - table[:, 1:], table[:, 0], bounds=(None, None))
        return row[0] - found.fun if found.status == 0 else -np.inf

    bounds = inside(model.states, other)
    for t in range(steps + 1):
        errors = evaluated(model.outputs.values(), other) - evaluated(model.outputs.values(), x)
        sides = [*np.eye(len(errors)), *-np.eye(len(errors))]
        if len(errors) == 2 and model.norm == "euclidean":
            sides += [np.array(signs) / 2**0.5 for signs in itertools.product((1, -1), repeat=2)]
        excess, gap = max([excess, *(top(-row) for row in bounds)]), max(gap, *(top(side @ errors) for side in sides))
        if t < steps:
            u = lanes[n + t * m : n + (t + 1) * m]
            answer = decoy.answer(t, x, other, u)
            x, other = evaluated(model.dynamics, x, u), evaluated(model.dynamics, other, answer)
            given += inside(model.inputs, u) + inside(model.states, x)
            same = [
                s * (answer[j] - u[j])
                for j, name in enumerate(model.input_names)
                if name in model.public
                for s in (1, -1)
            ]
            bounds = inside(model.inputs, answer) + inside(model.states, other) + same
    return excess, gap


def inside(entries, rows):
    """Rows that are at least 0 within the ranges."""
    return [side for v, row in zip(entries, rows, strict=True) for side in (row - float(v.low), float(v.high) - row)]
