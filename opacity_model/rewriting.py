"""Between a model as its author wrote it, and the smaller language that the search, the provers and the checker meet.

| Written                                  | Rewritten                                                              |
|------------------------------------------|------------------------------------------------------------------------|
| A precision for each output              | The output divided by it, and each output judged alone                 |
| A constant known only by its range       | A state that never changes                                             |
| An end of a range that is not rational   | A rational end just outside it, and a comparison in the set            |
| An output or a secret that uses input u  | A state u that holds this step's input, and an input u_next that fills |

With inputs held, a run x0, u0, ..., xn, un is the run (x0, u0), ..., (xn, un) under the inputs u1, ..., un. Runs match
one for one and step for step, so every notion of opacity and every horizon keeps its meaning.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from opacity_model.conditions import EVERYWHERE, And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Var, children, mentioned
from opacity_model.model import Model, Variable
from opacity_model.trees import sides_of, substitute_in


@dataclass(frozen=True)
class Written:
    """The parts of a model that rewriting changes, in its author's terms."""

    states: tuple[Variable, ...]
    ranged: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    dynamics: Mapping[str, Expr]
    outputs: Mapping[str, Expr]
    precision: Mapping[str, Fraction]
    public: tuple[str, ...]
    secret: Condition
    initial: Condition
    state_condition: Condition
    input_condition: Condition

    @property
    def sets(self) -> dict[str, Condition]:
        """The conditions under their keys in [sets]."""
        conditions = self.state_condition, self.input_condition, self.initial, self.secret
        return dict(zip(("state", "input", "initial", "secret"), conditions, strict=True))


def rewritten(written: Written, taken: Collection[str] = ()) -> Model:
    """The model that means the same. No name that it adds is among those `taken`."""
    held = _inputs_to_hold(written, taken)
    holders = tuple(entry for entry in written.inputs if entry.name in held)
    states = written.states + written.ranged + holders
    inputs = tuple(replace(entry, name=held.get(entry.name, entry.name)) for entry in written.inputs)
    following = {name: Var(new) for name, new in held.items()}
    in_u = [written.input_condition] if held and written.input_condition != EVERYWHERE else []
    return Model(
        states=states,
        inputs=inputs,
        dynamics=(*written.dynamics.values(), *(Var(entry.name) for entry in written.ranged), *following.values()),
        outputs={name: _scaled(output, written.precision.get(name)) for name, output in written.outputs.items()},
        secret=written.secret,
        initial=written.initial,
        state_condition=_narrowed(written.state_condition, [*in_u, *_exact_ends(states)]),
        input_condition=_narrowed(substitute_in(written.input_condition, following), _exact_ends(inputs)),
        public=written.public + tuple(held[name] for name in written.public if name in held),
        norm="each" if len(written.precision) > 1 else "euclidean",  # For one output the two are the same.
        precision=written.precision,
        ranged=tuple(entry.name for entry in written.ranged),
        held=held,
    )


def as_written(model: Model) -> Written:
    """The inverse of `rewritten`."""
    original = {new: name for name, new in model.held.items()}
    states = tuple(x for x in model.states if x.name not in model.ranged and x.name not in model.held)
    in_u = _unnarrowed(model.input_condition, bool(_exact_ends(model.inputs)))
    x_narrowed = bool(_exact_ends(model.states)) or (bool(model.held) and in_u != EVERYWHERE)
    step = dict(zip(model.state_names, model.dynamics, strict=True))
    return Written(
        states=states,
        ranged=tuple(x for x in model.states if x.name in model.ranged),
        inputs=tuple(replace(entry, name=original.get(entry.name, entry.name)) for entry in model.inputs),
        dynamics={x.name: step[x.name] for x in states},
        outputs={name: children(y)[0] if name in model.precision else y for name, y in model.outputs.items()},
        precision=model.precision or dict.fromkeys(model.outputs if model.norm == "each" else (), Fraction(1)),
        public=tuple(name for name in model.public if name not in original),
        secret=model.secret,
        initial=model.initial,
        state_condition=_unnarrowed(model.state_condition, x_narrowed),
        input_condition=substitute_in(in_u, {new: Var(name) for new, name in original.items()}),
    )


def _inputs_to_hold(written: Written, taken: Collection[str]) -> dict[str, str]:
    """Each input that a state must hold, with a new name for its next value.

    Any input that the set U mentions is held with the rest, since U ties together inputs of one step. An input that is
    left is free in its own range, so it does not matter that the last step has none.
    """
    names = [entry.name for entry in written.inputs]
    used = mentioned([*written.outputs.values(), *sides_of([written.secret])])
    if used.isdisjoint(names):
        return {}
    used |= mentioned(sides_of([written.input_condition]))
    known = {*taken, *written.outputs, *(entry.name for entry in written.states + written.ranged + written.inputs)}
    held = {}
    for name in filter(used.__contains__, names):
        held[name] = f"{name}_next"
        while held[name] in known:
            held[name] += "_"
        known.add(held[name])
    return held


def _scaled(output: Expr, precision: Fraction | None) -> Expr:
    return output if precision is None else Apply("div", (output, Const(precision)))


def _exact_ends(entries: Iterable[Variable]) -> list[Condition]:
    return [
        Compare(Var(entry.name), op, end)
        for entry in entries
        for op, end in zip((">=", "<="), entry.irrational, strict=True)
        if end is not None
    ]


def _narrowed(condition: Condition, more: list[Condition]) -> Condition:
    return And((condition, *more)) if more else condition


def _unnarrowed(condition: Condition, narrowed: bool) -> Condition:
    return condition.parts[0] if narrowed and isinstance(condition, And) else condition
