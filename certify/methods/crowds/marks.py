"""The steps in question for a witness that comes without them."""

from __future__ import annotations

from opacity_model.conditions import And
from opacity_model.model import Model
from opacity_model.notions import notion
from opacity_model.runs import Run
from opacity_model.trusted.intervals import holds
from opacity_model.trusted.simulation import NotARun, simulate

_MAX_GUESSES = 6  # Each costs an attempt at a proof.


def marks_for(model: Model, witness: Run) -> list[tuple[int, ...]]:
    """A strong notion marks its whole window. Otherwise one step is marked, at which the run is secret."""
    asked, length = notion(model.opacity), len(witness.inputs)
    window = range(0 if asked.steps is None else max(0, length - asked.steps), length + 1)
    if asked.strong:
        return [tuple(window)]
    try:
        states = simulate(model, witness, And((model.state_set, model.initial)))
    except NotARun:
        return [(length,)]  # The prover will say what is wrong with it.
    secret = [step for step in window if holds(model.secret, states[step])]
    # The last, the first, and then back from the last by growing strides, since an observer may need time to see it.
    guesses = [*secret[-1:], *secret[:1], *(secret[-1 - 2**k] for k in range(20) if 2**k < len(secret))]
    return [(step,) for step in [*dict.fromkeys(guesses)][:_MAX_GUESSES]]
