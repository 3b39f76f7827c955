"""A certificate's obligations as SMT-LIB, for a second opinion. A solver confirms a file by answering `unsat`.

The obligations are stated here afresh, from the model's own trees. The checker gives only the boxes around a
witness, and those are claims for the solver to confirm.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from fractions import Fraction

from certify.checker import MAX_STEP_WORK, MAX_WORK, Rejected
from certify.checker.certificate import LeakAlongRun, LeakByDescent, Opacity
from certify.checker.exact.system import System
from certify.checker.exact.witness import Witness
from opacert.presenting.smt.script import (
    Script,
    Values,
    all_of,
    apply,
    both,
    every,
    number,
    paths,
    pick,
    point,
    polynomial,
    route,
)
from opacity_model.conditions import And
from opacity_model.expressions import Var
from opacity_model.model import Model
from opacity_model.notions import notion
from opacity_model.trees import sides_of
from opacity_model.trusted.intervals import ZERO
from opacity_model.trusted.metering import TooLarge, metered

Files = Iterator[tuple[str, str]]
"""The name of each obligation, with its script."""


def modes_scripts(model: Model, argument: Opacity, delta: Fraction) -> Files:
    return _if_it_applies(model, notion(model.opacity).initial, _opacity(model, argument, number(delta)))


def run_scripts(model: Model, argument: LeakAlongRun, delta: Fraction) -> Files:
    watched = notion(model.opacity).steps
    applies = watched is None or len(argument.witness.inputs) <= watched
    return _if_it_applies(model, applies, leak_scripts(model, argument, number(delta)))


def descent_scripts(model: Model, argument: LeakByDescent, delta: Fraction) -> Files:
    applies = notion(model.opacity).steps is None and model.horizon is None
    return _if_it_applies(model, applies, _leak_by_descent(model, argument, number(delta)))


def _if_it_applies(model: Model, applies: bool, own: Files) -> Files:
    if not applies:
        raise Rejected("its form says nothing of the model's notion of opacity, or of its horizon")
    yield from domain_scripts(model)
    yield from own


def set_scripts(model: Model) -> Files:
    """Those of `domain_scripts` that are on the sets alone."""
    return domain_scripts(replace(model, dynamics=tuple(map(Var, model.state_names)), outputs={}))


def domain_scripts(model: Model) -> Files:
    s = Script(model)
    x, u = s.states("secret"), s.inputs("secret")
    if (need := s.defined(sides_of([model.state_condition, model.input_condition]), x | u)) != "true":
        yield s.finish("domain of the sets", [s.ranges(model.states, x), s.ranges(model.inputs, u)], [need])
    s = Script(model)
    x, u = s.states("secret"), s.inputs("secret")
    roots = [*model.dynamics, *model.outputs.values(), *sides_of([model.initial, model.secret])]
    if (need := s.defined(roots, x | u)) != "true":
        yield s.finish("domain of the model", [s.in_x(x), s.in_u(u)], [need])


def _modes_left(argument: Opacity, horizon: int | None) -> Collection[int]:
    """The modes in which a run can be before its last step."""
    if horizon is None:
        return range(len(argument.modes))
    left: set[int] = set()
    entered = {move.mode for _, move in paths(argument.start)}
    for _ in range(min(horizon, len(argument.modes))):
        left |= entered
        entered = {move.mode for m in entered for _, move in paths(pick(argument.modes, m).policy)} - left
    return left


def _opacity(model: Model, argument: Opacity, delta: str) -> Files:
    for k, (tests, move) in enumerate(paths(argument.start)):
        s = Script(model)
        x = s.states("secret")
        decoy = apply(s, move.values, model.state_names, x)
        goals = [s.starts(decoy, secret=False), all_of(pick(argument.modes, move.mode).invariant, both(x, decoy))]
        yield s.finish(f"start {k}", [s.starts(x, secret=True), route(tests, x)], goals)
    left = _modes_left(argument, model.horizon)
    for m, mode in enumerate(argument.modes):
        s = Script(model)
        x, decoy = s.states("secret"), s.states("decoy")
        premises = [s.in_x(x), s.in_x(decoy), all_of(mode.invariant, both(x, decoy))]
        yield s.finish(f"close {m}", premises, [s.close(x, decoy, delta)])
        for k, (tests, move) in enumerate(paths(mode.policy) if m in left else ()):
            s = Script(model)
            x, decoy, u = s.states("secret"), s.states("decoy"), s.inputs("secret")
            known = both(x, decoy) | u
            answer = apply(s, move.values, model.input_names, known)
            x_next, decoy_next = s.step(x, u), s.step(decoy, answer)
            premises = [s.in_x(x), s.in_x(decoy), all_of(mode.invariant, both(x, decoy)), route(tests, known)]
            entered = all_of(pick(argument.modes, move.mode).invariant, both(x_next, decoy_next))
            goals = [s.in_u(answer), s.in_x(decoy_next), s.same(u, answer), entered]
            yield s.finish(f"step {m}.{k}", [*premises, s.in_u(u), s.in_x(x_next)], goals)


def leak_scripts(model: Model, argument: LeakAlongRun, delta: str, marked: Collection[int] | None = None) -> Files:
    """With `marked`, the witness and its decoys start anywhere, and the decoys are not secret at those steps."""
    witness, stages = argument.witness, (*argument.stages, ())
    if model.horizon is not None and len(witness.inputs) > model.horizon:
        raise Rejected("the witness is longer than the horizon")
    if len(argument.stages) != len(witness.inputs):
        raise Rejected("there must be one stage for each input of the witness")
    try:
        with metered(2 * MAX_WORK, 2 * MAX_STEP_WORK):
            starts = model.secret_starts if marked is None else And((model.state_set, model.initial))
            followed = Witness(System(model), witness, ZERO, starts)
            seen, boxes = followed.seen, followed.states
    except TooLarge as error:
        raise Rejected(f"its witness is too large to check: {error}") from None

    def boxed(state: Values, t: int) -> str:
        return every(f"(<= {number(low)} {state[name]} {number(high)})" for name, (low, high) in boxes[t].items())

    def seen_at(s: Script, state: Values, t: int, slack: str) -> str:
        centre, radius = seen[t]
        near = s.near(s.output(state), [number(y.constant) for y in centre], f"(+ {slack} {number(radius)})")
        public = {name: followed.public_state(t, name) for name in state if name in model.public}
        return every([near, *(f"(<= {number(a)} {state[name]} {number(b)})" for name, (a, b) in public.items())])

    def follows(s: Script, decoy: Values, t: int) -> str:
        hidden = f"(not {s.holds(model.secret, decoy)})" if t in ((0,) if marked is None else marked) else "true"
        return every([seen_at(s, decoy, t, delta), hidden])

    def arrival(state: Values, index: int | None, t: int) -> list[str]:
        return ["false" if index is None else all_of(pick(stages[t], index).invariant, both({}, state))]

    for t in range(len(stages)):
        s = Script(model)
        x = s.states("secret")
        goals = [s.in_x(x), seen_at(s, x, t, "0.0")]
        if t == 0:
            goals.append(s.holds(starts, x))
            goals.append(boxed(point(s, witness.start, model.state_names), 0))
        if t < len(witness.inputs):
            u = point(s, witness.inputs[t], model.input_names)
            goals += [s.in_u(u), boxed(s.step(x, u), t + 1)]
        yield s.finish(f"witness {t}", [boxed(x, t)], goals)
    for k, (tests, index) in enumerate(paths(argument.start)):
        s = Script(model)
        decoy = s.states("decoy")
        premises = [s.in_x(decoy), s.holds(model.initial, decoy), follows(s, decoy, 0), route(tests, both({}, decoy))]
        yield s.finish(f"start {k}", premises, arrival(decoy, index, 0))
    for t, cells in enumerate(argument.stages):
        for c, cell in enumerate(cells):
            for k, (tests, index) in enumerate(paths(cell.following)):
                s = Script(model)
                decoy, u = s.states("decoy"), s.inputs("decoy")
                after = s.step(decoy, u)
                now = [
                    s.in_x(decoy),
                    seen_at(s, decoy, t, delta) if marked is None else follows(s, decoy, t),
                    all_of(cell.invariant, both({}, decoy)),
                    s.in_u(u),
                ]
                now.append(s.same(point(s, witness.inputs[t], model.input_names), u))
                later = [s.in_x(after), follows(s, after, t + 1), route(tests, both({}, after))]
                yield s.finish(f"step {t}.{c}.{k}", now + later, arrival(after, index, t + 1))


def _leak_by_descent(model: Model, argument: LeakByDescent, delta: str) -> Files:
    def height(x: Values, decoy: Values) -> str:
        return polynomial(argument.barrier, both(x, decoy))

    def held(x: Values, decoy: Values) -> str:
        return every([all_of(argument.invariant, both(x, decoy)), f"(<= {height(x, decoy)} 0.0)"])

    def close(s: Script, x: Values, decoy: Values) -> str:
        return every([s.in_x(decoy), s.close(x, decoy, delta)])

    s, fall = Script(model), number(argument.fall)
    start = point(s, argument.start, model.state_names)
    yield s.finish("witness 0", [], [s.starts(start, secret=True), f"(> {fall} 0.0)"])
    decoy = s.states("decoy")
    yield s.finish("start", [s.starts(decoy, secret=False), close(s, start, decoy)], [held(start, decoy)])

    s = Script(model)
    x, decoy = s.states("secret"), s.states("decoy")
    u = apply(s, argument.policy, model.input_names, x)
    alive, x_next = [s.in_x(x), close(s, x, decoy), held(x, decoy)], s.step(x, u)
    yield s.finish("go on", alive, [f"(>= {height(x, decoy)} {number(argument.floor)})", s.in_u(u), s.in_x(x_next)])
    answer = s.inputs("decoy")
    decoy_next = s.step(decoy, answer)
    falls = f"(<= {height(x_next, decoy_next)} (- {height(x, decoy)} {fall}))"
    stepping = [s.in_u(answer), s.same(u, answer), close(s, x_next, decoy_next)]
    yield s.finish("step", [*alive, *stepping], [held(x_next, decoy_next), falls])
