"""Random smooth and kinked plants of two states, for the proofs by bounds on boxes. Nothing here imports opacert."""

import itertools
from fractions import Fraction

import numpy as np
from soundness.oracles import MARGIN, Case, _toml

CURVES = {
    "sin(2*{0})": lambda x: np.sin(2 * x),
    "tanh(2*{0})": lambda x: np.tanh(2 * x),
    "{0}^2": lambda x: x**2,
    "exp({0} - 1)": lambda x: np.exp(x - 1),
    "log({0} + 3)": lambda x: np.log(x + 3),
    "sqrt({0} + 2.5)": lambda x: np.sqrt(x + 2.5),
    "1/({0} + 3)": lambda x: 1 / (x + 3),
    "atan(3*{0})": lambda x: np.arctan(3 * x),
    "abs({0})": np.abs,
    "min(max(2*{0}, -0.5), 0.5)": lambda x: np.clip(2 * x, -0.5, 0.5),
}
STEPS, GRID = 12, 4001


def plant(rng):
    """The input is public, so a decoy has only its start to choose.

    The start is a point on a line, and a fine grid of decoys finds the best.
    """
    first, second = rng.choices([*CURVES], k=2)
    a, b, c, d, e = (rng.randint(-limit, limit) / 10 for limit in (8, 3, 4, 7, 6))
    gain, cut, edge = rng.choice([0.1, 0.3]), rng.randint(2, 8) / 10, rng.choice([1, 2])
    dynamics = {
        "x": f"({a})*x + ({b})*{first.format('x')} + ({c})*z + {gain}*u",
        "z": f"({d})*z + ({e or 0.3})*{second.format('x')}",
    }
    sets = {"initial": "0 <= x <= 1 and z == 0", "secret": f"x > {cut}"}
    text = 'public = ["u"]\n' + _toml({"x": (-edge, edge), "z": (-2, 2)}, {"u": (-1, 1)}, dynamics, {"y": "z"}, sets)

    def run(x, inputs):
        """The outputs, and how far outside X each state is."""
        z, seen = 0 * x, [(0 * x, 0 * x - 1)]
        for u in inputs:
            x, z = a * x + b * CURVES[first](x) + c * z + gain * u, d * z + (e or 0.3) * CURVES[second](x)
            seen.append((z, np.maximum(abs(x) - edge, abs(z) - 2)))
            x, z = np.clip(x, -2.2, 2.2), np.clip(z, -3, 3)
        return np.array(seen).transpose(1, 0, 2)

    def gap(start, inputs, slack):
        """To the best decoy, over the steps that the secret run is surely in X. Decoys may leave X by `slack`."""
        (own, outside), (others, theirs) = run(np.array([start]), inputs), run(np.linspace(0, cut, GRID), inputs)
        steps = np.logical_and.accumulate(outside[:, 0] < (-MARGIN if slack > 0 else MARGIN))
        return np.where(theirs > slack, np.inf, abs(others - own))[steps].max(axis=0).min()

    signals = [[u] * k + [-u] * (STEPS - k) for u in (-1, 1) for k in (1, 3, STEPS)]
    # The grid misses the best decoy by its spacing times the growth of errors, so a leak must be clear of that.
    steepest = max(abs(np.diff(run(np.linspace(0, cut, GRID), inputs)[0])).max() for inputs in signals)
    widest = max(gap(start, inputs, 0.01) for start, inputs in itertools.product([cut + 0.01, 1.0], signals))

    def leaks(delta):
        return steepest < 0.005 and widest - 2 * steepest - MARGIN > delta

    def followed(delta, start, inputs):
        return gap(float(start[0]), [float(u) for (u,) in inputs], -MARGIN) < delta - MARGIN

    factor = rng.choice([0.8, 0.97, 0.99, 1.1, 1.3, 2, 3])
    return Case(text, Fraction(f"{min(max(widest, 0.001), 5) * factor:.3g}"), leaks, followed)


FAMILIES = {"plant": plant}
