"""Time and peak memory of `opacert check` on dense linear plants of 30, 100 and 300 states, each beside the one before.

Time should grow no faster than the cube of the states, and memory than their square.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scaling import check
from table import Row, show

SIZES = (30, 100, 300)
ROWS = {0.8: "not_opaque", 1.25: "opaque"}  # As multiples of the threshold.
RADIUS = 0.97
STEPS = 500  # By which every response has died out.


def plant(states: int, folder: Path) -> tuple[Path, float]:
    """A random stable plant with no zero in A, B or C, and its threshold.

    The secret is x1 > 0.9 in a box of starts. A run that takes the output to its extreme at some step has no better
    decoy than the one that starts at x1 = 0.9 and copies the input, so that decoy's gap is the threshold.
    """
    rng = np.random.default_rng(states)
    a, b, c = rng.standard_normal((states, states)), rng.standard_normal((states, 2)), rng.standard_normal((1, states))
    a *= RADIUS / np.abs(np.linalg.eigvals(a)).max()
    np.savez(folder / f"dense_{states}.npz", A=a, B=b, C=c)
    error, threshold = 0.1 * np.eye(states)[0], 0.0
    for _ in range(STEPS):
        error, threshold = a @ error, max(threshold, abs(float(c[0] @ error)))
    names = [f"x{k}" for k in range(1, states + 1)]
    lines = ["[states]", *(f"{name} = [-inf, inf]" for name in names), "[inputs]", "u1 = [-1, 1]", "u2 = [-1, 1]"]
    lines += ["[linear]", f'file = "dense_{states}.npz"', "[sets]", 'secret = "x1 > 0.9"']
    lines += [f"initial = {json.dumps([f'abs({name}) <= 1' for name in names])}"]
    (path := folder / f"dense_{states}.toml").write_text("\n".join(lines))
    return path, threshold


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        plants = {states: plant(states, Path(folder)) for states in SIZES}
        check(plants[SIZES[0]][0], "1e-3")  # Compiles the kernels, if need be.
        for factor, expected in ROWS.items():
            before = None
            for states, (path, threshold) in plants.items():
                verdict, seconds, memory = check(path, f"{factor * threshold:.4g}")
                work = f"A dense plant of {states} states at {factor} times its threshold: {verdict.replace('_', ' ')}"
                ours = f"{seconds:.1f} s, {memory:.0f} MiB" + ("" if verdict == expected else ", not decided")
                if before is None:
                    yield work, ours, "-", "-"
                else:
                    powers = (
                        np.log(now / then) / np.log(states / before[0])
                        for now, then in zip((seconds, memory), before[1:], strict=True)
                    )
                    yield work, ours, f"{before[0]} states", "time as n^{:.1f}, memory as n^{:.1f}".format(*powers)
                before = states, seconds, memory


if __name__ == "__main__":
    show(measure())
