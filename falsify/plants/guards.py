"""What a decoy owes a secret run besides close outputs, as more limits on its states.

It is outside the secret set at the steps in question, and it shares the run's public states and inputs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from falsify.plants.plant import FloatPlant, excess_of
from opacity_model.conditions import complement
from opacity_model.expressions import Var, variables
from opacity_model.floating.evaluation import TapeFunctions
from opacity_model.floating.tape import Array, Builder
from opacity_model.kernels import interpreter as ops
from opacity_model.model import Model
from opacity_model.notions import notion
from opacity_model.trees import meaning


class Guards:
    """Functions of the state. Unless the secret is the start, the first is the *depth* in the secret set."""

    def __init__(self, model: Model, scale: Array) -> None:
        public, self.hides = set(model.public), not notion(model.opacity).initial
        self.public_states = [i for i, name in enumerate(model.state_names) if name in public]
        for i in self.public_states:
            following = meaning(model.dynamics[i])
            if isinstance(following, Var) and following.name in model.input_names:
                public.add(following.name)
        self.public_inputs = [i for i, name in enumerate(model.input_names) if name in public]
        # A public state that follows from public values alone needs only the same start.
        loose = [i for i in self.public_states if not variables([model.dynamics[i]])[0] <= public]
        self.count = self.hides + 2 * len(loose)
        if self.count:
            builder = Builder()
            x = builder.fresh(len(scale))
            values = [excess_of(builder, model, complement(model.secret), x, scale)] if self.hides else []
            values += [
                builder.emit(ops.MUL, builder.constant(sign / scale[i]), x[i]) for i in loose for sign in (1, -1)
            ]
            self.functions = TapeFunctions(builder, x, values)

    def depth(self, states: Array) -> Array:
        """As [step, lane]. It is above 0 in the secret set."""
        return self.functions(states)[:, 0]

    def ceilings(self, states: Array, exposed: Sequence[int]) -> Array:
        """The most that each guard may be at each step, for the decoys of the run with these states."""
        ceilings = self.functions(states)
        if self.hides:
            ceilings[:, 0] = np.inf
            ceilings[list(exposed), 0] = 0
        return ceilings


class GuardedPlant(FloatPlant):
    """A plant whose last limits are guards, each less its ceiling at that step."""

    def __init__(self, inner: FloatPlant, guards: Guards, ceilings: Array) -> None:
        self.inner, self.guards, self.ceilings = inner, guards, ceilings
        self.outputs, self.jumps, self.cost = inner.outputs, inner.jumps, inner.cost
        self.limits = inner.limits + guards.count
        self.linear = inner.linear and guards.functions.linear
        self.smooth = inner.smooth and guards.functions.linear

    def from_step(self, step: int) -> FloatPlant:
        return GuardedPlant(self.inner, self.guards, self.ceilings[step:])

    def trace(self, starts: Array, inputs: Array) -> tuple[Array, Array]:
        states, channels = self.inner.trace(starts, inputs)
        ceilings = self.ceilings[: len(states)]
        guards = np.where(np.isinf(ceilings), -1.0, self.guards.functions(states) - ceilings)
        return states, np.concatenate([channels, guards], axis=1)

    def pull_back(
        self, states: Array, inputs: Array, weights: Array, on_states: Array | None = None
    ) -> tuple[Array, Array]:
        own, applies = -self.guards.count, np.isfinite(self.ceilings[: len(states)])
        direct = self.guards.functions.pull_back(states, weights[:, own:] * applies)
        return self.inner.pull_back(
            states, inputs, weights[:, :own], direct if on_states is None else direct + on_states
        )
