"""Random loops with a saturation and a secret gain, for the proofs by tubes. Nothing here imports opacert."""

import itertools
from fractions import Fraction

import numpy as np
from soundness.oracles import MARGIN, Case, _toml

DT, STEPS, GRID = 0.2, 25, 2001


def loop(rng):
    """A first-order plant is brought to 1 by a saturating controller. Each gain on a fine grid is a decoy's.

    Either the disturbance is public, and the gain settles the decoy's run. Or the controller has no integral part, and
    the close decoys of one gain fill an interval at every step, since the step rises with the state.
    """
    is_public, horizon = rng.random() < 0.5, rng.choice([None, None, 3, 10, STEPS])
    kp, ki = rng.randint(5, 20) / 10, rng.choice([0, 0.1, 0.2]) * is_public
    drag, limit, push = rng.randint(1, 5) / 10, rng.choice([0.4, 0.7, 1.2]), rng.choice([0.02, 0.05, 0.2])
    top, side, cut = rng.choice([0.9, 3, 3]), rng.choice([1, -1]), rng.randint(12, 18) / 10
    dynamics = {
        "x": f"x + {DT}*(gain*clip({kp}*(1 - x) + z, -{limit}, {limit}) - {drag}*x + {push}*u)",
        "z": f"0.8*z + {ki}*(1 - x)",
    }
    sets = {"initial": "x == 0 and z == 0", "secret": f"gain {'>' if side > 0 else '<'} {cut}"}
    text = 'public = ["u"]\n' * is_public + f"horizon = {horizon}\n" * (horizon is not None)
    text += "[parameters]\ngain = [1, 2]\n" + _toml(
        {"x": (-3, top), "z": (-9, 9)}, {"u": (-1, 1)}, dynamics, {"y": "x"}, sets
    )
    gains = np.linspace(1, cut, GRID) if side > 0 else np.linspace(cut, 2, GRID)

    def step(gain, x, z, u):
        command = np.clip(kp * (1 - x) + z, -limit, limit)
        return x + DT * (gain * command - drag * x + push * u), 0.8 * z + ki * (1 - x)

    def survives(delta, gain, inputs, slack):
        """Whether a decoy follows: surely if so with a negative slack, and surely not if not with a positive one."""
        x = z = low = high = decoy_z = 0.0
        alive = np.ones(GRID, bool)
        for u in inputs[:horizon]:
            x, z = step(gain, x, z, u)
            if x > top - np.sign(slack) * MARGIN:
                break
            least, most = (u, u) if is_public else (-1, 1)
            (low, _), (high, decoy_z) = step(gains, low, decoy_z, least), step(gains, high, decoy_z, most)
            low, high = np.maximum(low, x - delta - slack), np.minimum(high, min(x + delta, top) + slack)
            alive &= low <= high
        return alive.any()

    # A gain between two of the grid moves a step by at most DT * limit times half the spacing. This is twice their sum.
    missed = (horizon or STEPS) * DT * limit * np.ptp(gains) / (GRID - 1) + MARGIN
    signals = [[u] * k + [-u] * (STEPS - k) for u in (-1, 1) for k in (2, 6, STEPS)]

    def leaks(delta, slack=missed):
        secrets = itertools.product([cut + side * 0.01, 1.5 + side / 2], signals)
        return any(not survives(float(delta), gain, inputs, slack) for gain, inputs in secrets)

    def followed(delta, start, inputs):
        return survives(float(delta), float(start[-1]), [float(u) for (u,) in inputs], -MARGIN)

    low, high = 0.0, 1.0
    for _ in range(12):
        low, high = (middle, high) if leaks(middle := (low + high) / 2, MARGIN) else (low, middle)
    return Case(text, Fraction(f"{high * rng.choice([0.8, 0.97, 1.05, 1.25, 1.5, 2, 3]):.3g}"), leaks, followed)


FAMILIES = {"loop": loop}
