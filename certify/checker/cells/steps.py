"""What is known of a decoy that follows the witness to its end: where it starts, and the facts of each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from certify.checker.cells.argument import Symbols
from certify.checker.cells.covers import cover
from certify.checker.cells.pieces import ENTRIES_PER_UNIT, Indices, Pieces, along, exactly, extents, joined
from certify.checker.cells.remainders import Remainders
from certify.checker.cells.switches import Switched
from certify.checker.cells.tables import long_tables
from certify.checker.crowds.timing import check_exposed
from certify.checker.exact.formulas import Rejected
from certify.checker.exact.system import System
from certify.checker.exact.witness import Witness
from opacity_model.conditions import And, Compare, Condition, complement
from opacity_model.expressions import Const
from opacity_model.model import Model
from opacity_model.runs import Run
from opacity_model.trusted import affine
from opacity_model.trusted.affine import ROUNDING, TINY, Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.intervals import fraction, rational
from opacity_model.trusted.metering import spend

MAX_VARIABLES = 100
MAX_OUTPUTS = 100
_UNKNOWN = Affine(np.full(1, np.nan), np.zeros((1, 1)), np.full(1, np.nan))


@dataclass(frozen=True)
class Enclosed:
    """Vectors of forms on some pieces. At each point of a decoy, every finite fact is at least 0."""

    variables: Affine
    following: Affine
    """The next states. At the last step, which has none, they are the states themselves."""
    facts: Affine
    """0, the pieces' sides, closeness now and next, the next ranges, the model's sets, the switches, the remainders."""
    tests: Affine
    """One for each switch."""
    plain: int
    """How many facts come before those on remainders."""
    curved: int
    """How many curved operations there are."""

    def take(self, chosen: Indices) -> Enclosed:
        variables, following, facts, tests = (
            p[:, chosen] for p in (self.variables, self.following, self.facts, self.tests)
        )
        return Enclosed(variables, following, facts, tests, self.plain, self.curved)


class Steps:
    def __init__(
        self, model: Model, run: Run, exposed: Sequence[int], delta: Fraction, names: tuple[Sequence[str], ...]
    ) -> None:
        """`names` are the states and the inputs that are followed. Raises `Rejected`."""
        self.states, self.inputs = names
        for chosen, known in zip(names, (model.state_names, model.input_names), strict=True):
            if list(chosen) != [name for name in known if name in chosen]:
                raise Rejected("it follows variables that the model does not have, or not in the model's order")
        if not self.states or len(self.states) + len(self.inputs) > MAX_VARIABLES or len(model.outputs) > MAX_OUTPUTS:
            raise Rejected(f"cells follow from 1 to {MAX_VARIABLES} variables, and at most {MAX_OUTPUTS} outputs")
        check_exposed(model, exposed, len(run.inputs))
        self.model, self.exposed, self.delta, self.last = model, set(exposed), delta, len(run.inputs)
        starts = model.secret_starts if self.exposed == {0} else And((model.state_set, model.initial))
        self.witness = Witness(System(model), run, rational(delta), starts)
        self.outside = complement(model.secret)
        low, high = cover(model.state_set, self.states)
        self.ranges = np.concatenate([high.max(axis=1), -low.min(axis=1)])
        self._never_negative = {v.name for v in model.states + model.inputs if v.low is not None and v.low >= 0}
        self.tables = long_tables(model)
        self._input_boxes = cover(model.input_set, self.inputs)

    def seen(self, t: int) -> list[tuple[Fraction, Fraction]]:
        """The ends of intervals that hold the witness's outputs."""
        lows, width = self.witness.seen[t]
        return [(fraction(low.constant), fraction(low.constant + width)) for low in lows]

    def starts(self) -> Array:
        """The offsets of boxes that hold the starts of the close decoys, as [bound, box]."""
        close: list[Condition] = []
        for output, (low, high) in zip(self.model.outputs.values(), self.seen(0), strict=True):
            close += [Compare(output, ">=", Const(low - self.delta)), Compare(output, "<=", Const(high + self.delta))]
        lows, highs = cover(And((self.model.state_set, *self._conditions(0), *close)), self.states)
        return np.concatenate([highs, -lows])

    def entering(self, t: int, normals: Array, offsets: Array) -> Pieces:
        """Each cell with each box of inputs, cut down to X and to what is public."""
        count = len(self.states)
        above, below = np.split(np.minimum(offsets[: 2 * count], self._limits(t)[:, None]), 2)
        low, high = (ends.copy() for ends in self._input_boxes)
        for i, name in enumerate(self.inputs):
            if t < self.last and name in self.model.public:
                value = float(self.witness.run.inputs[t][self.model.input_names.index(name)])
                low[i], high[i] = np.nextafter(value, -np.inf), np.nextafter(value, np.inf)
        if t == self.last:  # No input is applied, so none may be ruled out: U itself might be empty.
            low = high = np.zeros((len(self.inputs), 1))
        spend(low.shape[1] * (normals.size + offsets.size + len(low) * offsets.shape[1]))
        cells, boxes = np.indices((offsets.shape[1], low.shape[1])).reshape(2, -1)
        low, high = np.vstack([-below[:, cells], low[:, boxes]]), np.vstack([above[:, cells], high[:, boxes]])
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            raise Rejected(f"a state or input of the decoys has no bound at step {t}")
        return Pieces(low, high, normals[..., cells], offsets[2 * count :, cells])

    def enclose(self, t: int, pieces: Pieces, views: Array, symbols: Symbols) -> Enclosed:
        model, remainders, tests = self.model, Remainders(pieces.low, pieces.high, symbols), list[Affine]()
        variables, unknown = remainders.variables, dict.fromkeys(model.state_names + model.input_names, _UNKNOWN)
        states, like = variables[: len(self.states)], variables[0]

        def at(names: Sequence[str], forms: Sequence[Affine]) -> Switched:
            values = dict(zip(names, forms, strict=True))
            enclosures = Switched(unknown | values, pieces.settings, tests, remainders, self.tables)
            enclosures.never_negative.update(form for name, form in values.items() if name in self._never_negative)
            return enclosures

        def vector(forms: Sequence[Affine]) -> Affine:
            spend(len(forms) * like.terms.size // ENTRIES_PER_UNIT)
            return affine.stack(forms, like) if forms else variables[:0]

        now = at([*self.states, *self.inputs], [variables[i] for i in range(len(pieces.low))])
        known = joined(
            [exactly(pieces.offsets, states) - along(pieces.normals, states), self._close(t, now, views, like)]
        )
        facts, margins, following = [exactly(np.zeros((1, 1)), states), known], [], states
        if t < self.last:
            forms = [now(model.dynamics[model.state_names.index(name)]) for name in self.states]
            later, following = at(self.states, forms), vector(forms)
            facts.append(self._close(t + 1, later, views, like))
            facts.append(exactly(self._limits(t + 1)[:, None], states) - extents(following))
            margins = now.margins(model.input_condition) + later.margins(And(self._conditions(t + 1)))
        facts.append(vector(margins + now.margins(And(self._conditions(t)))))
        settings = np.array([pieces.settings.get(k, np.zeros(len(pieces))) for k in range(len(tests))])
        switches = vector(tests)
        facts.append(switches.scaled(settings.reshape(len(tests), len(pieces))))
        plain = sum(len(part.centre) for part in facts)
        return Enclosed(
            variables, following, joined([*facts, *remainders.facts(known)]), switches, plain, remainders.curved
        )

    def _conditions(self, t: int) -> tuple[Condition, ...]:
        """What holds of a decoy's state at step t, besides its ranges and its closeness."""
        initial = [self.model.initial] if t == 0 else []
        return (self.model.state_condition, *initial, *([self.outside] if t in self.exposed else []))

    def _limits(self, t: int) -> Array:
        """Upper bounds on each state and on minus each: those of X, or the witness's value if it is public."""
        limits = self.ranges.copy()
        for i, name in enumerate(self.states):
            if name in self.model.public:
                low, high = (float(fraction(end)) for end in self.witness.public_state(t, name))
                limits[i], limits[i + len(self.states)] = np.nextafter([high, -low], np.inf)
        return limits

    def _close(self, t: int, state: Switched, views: Array, like: Affine) -> Affine:
        """delta |v| - v . (y' - y) for each view v, where |v| is the norm that is dual to the model's."""
        outputs = zip(self.model.outputs.values(), self.seen(t), strict=True)
        gaps = affine.stack([state(output) - affine.constant(*ends) for output, ends in outputs], like)
        spend(views.size)
        lengths = np.abs(views).sum(axis=0) if self.model.norm == "each" else np.sqrt((views * views).sum(axis=0))
        reach = (lengths * (1 + ROUNDING) + TINY) * affine.constant(self.delta).high * (1 + ROUNDING)
        return exactly(reach[:, None], gaps) - along(views[:, :, None], gaps)
