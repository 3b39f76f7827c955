"""A model as polynomials and formulas, in the variables x, u of the secret run and x', u' of the decoy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from flint import fmpq

from certify.checker.certificate import hat
from certify.checker.exact.formulas import AllOf, Atom, Formula, Lifting, Rejected, join
from opacity_model.conditions import Condition
from opacity_model.model import Model
from opacity_model.trusted.polynomials import Poly

Values = Mapping[str, Poly]
"""A polynomial for each state, or for each input."""


class System:
    def __init__(self, model: Model) -> None:
        names = model.state_names + model.input_names
        if len(set(names)) != len(names) or not all(name.isidentifier() for name in names):
            raise Rejected("the model's states and inputs must have distinct identifiers as names")
        if model.norm not in ("euclidean", "each") or not set(model.public) <= set(names):
            raise Rejected("the model has an unknown norm, or calls public what is no state or input")
        self.model = model
        self.public_states = [name for name in model.state_names if name in model.public]
        self.public_inputs = [name for name in model.input_names if name in model.public]
        self.lifting = Lifting()
        self.x = {name: Poly.var(name) for name in model.state_names}
        self.u = {name: Poly.var(name) for name in model.input_names}
        self.x_hat = {name: Poly.var(hat(name)) for name in model.state_names}
        self.u_hat = {name: Poly.var(hat(name)) for name in model.input_names}

    def step(self, state: Values, inputs: Values) -> dict[str, Poly]:
        following = self.lifting.polys(self.model.dynamics, {**state, **inputs})
        return dict(zip(self.model.state_names, following, strict=True))

    def output(self, state: Values) -> list[Poly]:
        return self.lifting.polys(list(self.model.outputs.values()), state)

    def holds(self, condition: Condition, values: Values) -> Formula:
        return self.lifting.formula(condition, values)

    def in_x(self, state: Values) -> Formula:
        return self.holds(self.model.state_set, state)

    def in_u(self, inputs: Values) -> Formula:
        return self.holds(self.model.input_set, inputs)

    def near(self, first: Sequence[Poly], second: Sequence[Poly], delta: fmpq, sides: bool) -> Formula:
        """Two outputs are within delta of each other, in the model's norm. `sides` is as for `within`."""
        if self.model.norm == "each":
            return join(AllOf, (within([a], [b], delta, sides) for a, b in zip(first, second, strict=True)))
        return within(first, second, delta, sides)

    def close(self, secret: Values, decoy: Values, delta: fmpq, sides: bool) -> Formula:
        """The observer cannot tell two states apart: their outputs are near, and their public states are equal."""
        near = self.near(self.output(secret), self.output(decoy), delta, sides)
        return join(AllOf, (near, _equal(self.public_states, secret, decoy)))

    def same_inputs(self, secret: Values, decoy: Values) -> Formula:
        """The public inputs are equal."""
        return _equal(self.public_inputs, secret, decoy)


def _equal(names: Sequence[str], first: Values, second: Values) -> Formula:
    gaps = [second[name] - first[name] for name in names]
    return join(AllOf, (Atom(side) for gap in gaps for side in (gap, -gap)))


def pair(secret: Values, decoy: Values) -> dict[str, Poly]:
    """The substitution that puts a pair of states for x and x'."""
    return {**secret, **{hat(name): value for name, value in decoy.items()}}


def at(atoms: Sequence[Atom], values: Values) -> Formula:
    return join(AllOf, (Atom(atom.poly.substitute(values), atom.relation) for atom in atoms))


def within(first: Sequence[Poly], second: Sequence[Poly], delta: fmpq, sides: bool) -> Formula:
    """|first - second| <= delta. With `sides`, also the bounds on each component, which follow from it."""
    gaps = [a - b for a, b in zip(first, second, strict=True)]
    bounds = [Atom(side + delta) for gap in gaps for side in (gap, -gap)]
    if len(gaps) == 1:
        return join(AllOf, bounds)
    ball = Atom(Poly.const(delta * delta) - Poly.sum(gap * gap for gap in gaps))
    return join(AllOf, [ball, *bounds]) if sides else ball
