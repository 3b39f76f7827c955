"""What the observer sees of a witness, and so what a decoy must do to stay close to it."""

from __future__ import annotations

from collections.abc import Sequence

from flint import fmpq

from certify.checker.exact.formulas import AllOf, Atom, Formula, Rejected, join
from certify.checker.exact.system import System, Values
from opacity_model.conditions import Condition
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted.intervals import Interval, Undefined, evaluate, rational, widen
from opacity_model.trusted.polynomials import Poly
from opacity_model.trusted.simulation import NotARun, precision, simulate

_SEEN_BITS = 256
Observation = tuple[list[Poly], fmpq]
"""A point y_t, and a radius within which the output lies."""


class Witness:
    """A run that is certain to start in `starts` (by default the secret starts), and to be within the horizon."""

    def __init__(self, system: System, run: Run, delta: fmpq, starts: Condition | None = None) -> None:
        model = system.model
        if model.horizon is not None and len(run.inputs) > model.horizon:
            raise Rejected(f"the witness has {len(run.inputs)} steps, and the horizon is {model.horizon}")
        self.system, self.run, self.delta = system, run, delta
        self.states, self.seen = _followed(model, run, model.secret_starts if starts is None else starts)

    def close(self, t: int, state: Values, outputs: Sequence[Poly]) -> Formula:
        """What holds of a decoy that is close at step t, given its state and its outputs there."""
        centre, radius = self.seen[t]
        parts = [self.system.near(outputs, centre, self.delta + radius, sides=True)]
        for name in self.system.public_states:
            low, high = self.public_state(t, name)
            parts += [Atom(state[name] - low), Atom(-state[name] + high)]
        return join(AllOf, parts)

    def public_state(self, t: int, name: str) -> Interval:
        """The witness's state is only enclosed, so all that is known of a decoy's is that it lies in here."""
        return widen(self.states[t][name], _SEEN_BITS)

    def same_inputs(self, t: int, inputs: Values) -> Formula:
        """That the public ones among a decoy's inputs from step t to t + 1 are the witness's."""
        own = dict(zip(self.system.u, self.run.inputs[t], strict=True))
        known = {name: Poly.const(rational(own[name])) for name in self.system.public_inputs}
        return self.system.same_inputs(known, inputs)


def observations(model: Model, witness: Run) -> list[Observation]:
    """What is seen at each step of a secret run."""
    return _followed(model, witness, model.secret_starts)[1]


def _followed(model: Model, run: Run, starts: Condition) -> tuple[list[dict[str, Interval]], list[Observation]]:
    seen = []
    try:
        for state in (states := simulate(model, run, starts)):
            outputs = [widen(y, _SEEN_BITS) for y in evaluate([*model.outputs.values()], state, precision(run))]
            radius = sum((y.high - y.low for y in outputs), fmpq(0))
            seen.append(([Poly.const(y.low) for y in outputs], radius))
    except (NotARun, Undefined) as error:
        raise Rejected(f"the witness is not a secret run: {error}") from None
    return states, seen
