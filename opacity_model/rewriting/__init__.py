"""Between a model as its author wrote it, and the smaller language that the search, the provers and the checker meet.

| Written                                  | Rewritten                                                              |
|------------------------------------------|------------------------------------------------------------------------|
| A precision for each output              | The output divided by it, and each output judged alone                 |
| A constant known only by its range       | A state that never changes                                             |
| An end of a range that is not rational   | A rational end just outside it, and a comparison in the set            |
| Whole or listed values                   | The conditions of `ranges`                                             |
| An output or a secret that uses input u  | A state u that holds this step's input, and an input u_next that fills |
| An input u whose change is limited       | A state u that holds it, and an input u_change that is added to it     |
| Time, slower outputs and delays          | The states of `memory`                                                 |

With inputs held, a run x0, u0, ..., xn, un is the run (x0, u0), ..., (xn, un) under the inputs u1, ..., un. Runs match
one for one and step for step, so every notion of opacity and every horizon keeps its meaning. Where nothing sees un,
any run can take un = un-1, so it does not matter that the author's last step has no input.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction

from opacity_model.conditions import EVERYWHERE, And, Compare, Condition, conjuncts
from opacity_model.errors import ModelError
from opacity_model.expressions import Apply, Const, Expr, Var, children, mentioned
from opacity_model.model import Model, Variable
from opacity_model.rewriting import ranges
from opacity_model.rewriting.memory import clocks_for, memories, reported, unreported
from opacity_model.rewriting.written import Written, fresh
from opacity_model.trees import sides_of, substitute_in

__all__ = ["Written", "as_written", "rewritten", "sees_inputs"]


def rewritten(written: Written, taken: Collection[str] = ()) -> Model:
    """The model that means the same. No name that it adds is among those `taken`."""
    known = {*taken, *written.outputs, *(entry.name for entry in written.states + written.ranged + written.inputs)}
    holders, held_set = _inputs_to_hold(written)
    drivers = {entry.name: _driver(entry, known) for entry in holders}
    clocks = clocks_for(written.every, known)
    memory = list(memories(written, clocks))
    states = (*written.states, *(one.state for one in memory), *written.ranged, *holders)
    inputs = tuple(drivers.get(entry.name, entry) for entry in written.inputs)
    dynamics = (
        *written.dynamics.values(),
        *(one.following for one in memory),
        *(Var(entry.name) for entry in written.ranged),
        *(_following(entry, drivers[entry.name]) for entry in holders),
    )
    outputs = {
        name: _scaled(reported(output, clocks.get(written.every.get(name, 1))), written.precision.get(name))
        for name, output in written.outputs.items()
    }
    in_u = [] if held_set == EVERYWHERE else [held_set]
    starts: list[Condition] = [Compare(Var(one.state.name), "==", one.first) for one in memory]
    starts += ranges.of_starts(states, And((written.secret, written.initial)))
    return Model(
        states=states,
        inputs=inputs,
        dynamics=dynamics,
        outputs=outputs,
        secret=written.secret,
        initial=_narrowed(written.initial, starts),
        state_condition=_narrowed(written.state_condition, [*in_u, *ranges.of_states(states, inputs, dynamics)]),
        input_condition=_narrowed(_of_next_inputs(written, drivers), ranges.of_inputs(inputs)),
        public=written.public + tuple(drivers[name].name for name in written.public if name in drivers),
        norm="each" if len(written.precision) > 1 else "euclidean",  # For one output the two are the same.
        precision=written.precision,
        ranged=tuple(entry.name for entry in written.ranged),
        held={name: driver.name for name, driver in drivers.items()},
        held_set=held_set,
        every=written.every,
        clocks=clocks,
        time=written.time,
        delays=written.delays,
    )


def as_written(model: Model) -> Written:
    """The inverse of `rewritten`."""
    added = {*model.memory, *model.ranged, *model.held}
    states = tuple(x for x in model.states if x.name not in added)
    holders = {model.held[x.name]: x for x in model.states if x.name in model.held}
    holds_u = model.held_set != EVERYWHERE
    in_u = model.held_set if holds_u else _unnarrowed(model.input_condition, bool(ranges.of_inputs(model.inputs)))
    x_narrowed = holds_u or bool(ranges.of_states(model.states, model.inputs, model.dynamics))
    step = dict(zip(model.state_names, model.dynamics, strict=True))
    outputs = {name: children(y)[0] if name in model.precision else y for name, y in model.outputs.items()}
    return Written(
        states=states,
        ranged=tuple(x for x in model.states if x.name in model.ranged),
        inputs=tuple(holders.get(entry.name, entry) for entry in model.inputs),
        dynamics={x.name: step[x.name] for x in states},
        outputs={name: unreported(y, model.every.get(name, 1)) for name, y in outputs.items()},
        precision=model.precision or dict.fromkeys(model.outputs if model.norm == "each" else (), Fraction(1)),
        every=model.every,
        time=model.time,
        delays=model.delays,
        public=tuple(name for name in model.public if name not in holders),
        secret=model.secret,
        initial=_unnarrowed(model.initial, bool(model.memory) or any(map(ranges.is_unlisted, model.states))),
        state_condition=_unnarrowed(model.state_condition, x_narrowed),
        input_condition=in_u,
    )


def sees_inputs(model: Model) -> bool:
    """Whether an output or the secret uses an input, so that the last step of a run has inputs too."""
    return bool(model.held) and not _seen(model).isdisjoint(model.held)


def _seen(model: Model | Written) -> set[str]:
    return mentioned([*model.outputs.values(), *sides_of([model.secret])])


def _inputs_to_hold(written: Written) -> tuple[tuple[Variable, ...], Condition]:
    """The inputs that states must hold, and U if those states must lie in it.

    Any input that the set U mentions is held with the rest, since U ties together inputs of one step. An input that is
    left is free in its own range, so it does not matter that the last step has none.
    """
    seen = _seen(written) & {entry.name for entry in written.inputs}
    slow = {entry.name for entry in written.inputs if entry.change is not None}
    tied = mentioned(sides_of([written.input_condition]))
    # The run's public input at the last step, which the author's run does not have, could then rule out a decoy.
    if not seen and (private := slow & tied - {*written.public}) and (public := tied & {*written.public}):
        raise ModelError(
            f"[sets] input: this set cannot have both the public input '{min(public)}' and '{min(private)}', which is "
            "not public and has a limit on its change. Put one of the two conditions in that input's range."
        )
    holds_u = bool(seen or slow & tied)
    names = seen | slow | (tied if holds_u else set())
    holders = tuple(entry for entry in written.inputs if entry.name in names)
    return holders, written.input_condition if holds_u else EVERYWHERE


def _driver(holder: Variable, taken: set[str]) -> Variable:
    """The input that gives the holder its next value."""
    if holder.change is None:
        return replace(holder, name=fresh(f"{holder.name}_next", taken))
    return ranges.change_of(holder, holder.change, fresh(f"{holder.name}_change", taken))


def _following(holder: Variable, driver: Variable) -> Expr:
    return Var(driver.name) if holder.change is None else Apply("add", (Var(holder.name), Var(driver.name)))


def _of_next_inputs(written: Written, drivers: Mapping[str, Variable]) -> Condition:
    """U, for the inputs that remain. What it says of an input with a limited change is left to X, which says it too."""
    slow = {entry.name for entry in written.inputs if entry.change is not None}
    condition = written.input_condition
    if not slow.isdisjoint(mentioned(sides_of([condition]))):
        condition = And(tuple(part for part in conjuncts(condition) if slow.isdisjoint(mentioned(sides_of([part])))))
    return substitute_in(condition, {name: Var(driver.name) for name, driver in drivers.items()})


def _scaled(output: Expr, precision: Fraction | None) -> Expr:
    return output if precision is None else Apply("div", (output, Const(precision)))


def _narrowed(condition: Condition, more: list[Condition]) -> Condition:
    return And((condition, *more)) if more else condition


def _unnarrowed(condition: Condition, narrowed: bool) -> Condition:
    return condition.parts[0] if narrowed and isinstance(condition, And) else condition
