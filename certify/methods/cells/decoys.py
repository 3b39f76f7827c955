"""The decoy that a chain suggests, as an exact run, and whether it really defeats the witness."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from certify.checker.cells.steps import Steps
from certify.polynomials.numeric import decimal
from opacity_model.conditions import And
from opacity_model.runs import Run
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.intervals import Interval, Undefined, evaluate, fraction, holds
from opacity_model.trusted.simulation import NotARun, simulate

_DIGITS = 12  # Fewer than a float has, so that a start which an equality fixes comes out exact.


def completed(steps: Steps, points: Array) -> Run:
    """From the followed variables at each step. In the others, and in what is public, it copies the witness."""
    model, witness = steps.model, steps.witness.run
    sizes = np.abs(points).max(axis=0)

    def filled(names: Sequence[str], own: Sequence[Fraction], point: Array) -> tuple[Fraction, ...]:
        values = zip([*steps.states, *steps.inputs], point, sizes, strict=True)
        found = {name: fraction(decimal(x, _DIGITS, scale=s)) for name, x, s in values if name not in model.public}
        return tuple(found.get(name, x) for name, x in zip(names, own, strict=True))

    inputs = (filled(model.input_names, own, point) for own, point in zip(witness.inputs, points, strict=False))
    return Run(filled(model.state_names, witness.start, points[0]), tuple(inputs))


def is_run(steps: Steps, decoy: Run) -> bool:
    return _states(steps, decoy) is not None


def follows(steps: Steps, decoy: Run) -> bool:
    model = steps.model
    if (states := _states(steps, decoy)) is None:
        return False
    for t, state in enumerate(states):
        if any(state[name] != steps.witness.states[t][name] for name in model.public if name in state):
            return False
        try:
            outputs = zip(evaluate([*model.outputs.values()], state), steps.seen(t), strict=True)
        except Undefined:
            return False
        gaps = [float(fraction(own.low) - seen) for own, (seen, _) in outputs]
        if np.linalg.norm(gaps, np.inf if model.norm == "each" else 2) > steps.delta:
            return False
    return True


def _states(steps: Steps, decoy: Run) -> list[dict[str, Interval]] | None:
    """None unless it is certain to be a run that is outside the secret set where it must be."""
    try:
        states = simulate(steps.model, decoy, And((steps.model.state_set, steps.model.initial)))
    except NotARun:
        return None
    return states if all(holds(steps.outside, states[t]) for t in steps.exposed) else None
