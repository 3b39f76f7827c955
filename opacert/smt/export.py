"""A certificate's obligations as SMT-LIB, for a second opinion. A solver confirms a file by answering `unsat`.

The obligations are stated here afresh, from the model's own trees. The checker gives only the boxes around a
witness, and those are claims for the solver to confirm.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from certify.checker import MAX_STEP_WORK, MAX_WORK, Certificate, Rejected
from certify.checker.certificate import Branch, LeakAlongRun, LeakByDescent, Opacity
from certify.checker.formulas import Atom
from certify.checker.witness import observations
from opacert.smt.script import Script, Values, every, number, polynomial
from opacity_model import write_atomically
from opacity_model.model import Model
from opacity_model.trusted.metering import TooLarge, metered
from opacity_model.trusted.polynomials import Poly
from opacity_model.trusted.simulation import simulate

Files = Iterator[tuple[str, str]]
"""The name of each obligation, with its script."""


def export(model: Model, certificate: Certificate, folder: Path) -> list[Path]:
    """Write one file for each obligation. Raises `Rejected` if the argument is too malformed to have any."""
    paths = []
    for name, text in scripts(model, certificate):
        paths.append(folder / f"{name.replace(' ', '-')}.smt2")
        write_atomically(paths[-1], text)
    return paths


def scripts(model: Model, certificate: Certificate) -> Files:
    if certificate.delta < 0:
        raise Rejected("delta is negative")
    argument, delta = certificate.argument, number(certificate.delta)
    yield from _domains(model)
    if isinstance(argument, Opacity):
        yield from _opacity(model, argument, delta)
    elif isinstance(argument, LeakAlongRun):
        yield from _leak_along_run(model, argument, delta)
    elif isinstance(argument, LeakByDescent):
        yield from _leak_by_descent(model, argument, delta)


def _domains(model: Model) -> Files:
    s = Script(model)
    x, u = s.states("secret"), s.inputs("secret")
    s.in_x(x), s.in_u(u)
    if s.domains:
        yield s.finish("domain of the sets", [s.ranges(model.states, x), s.ranges(model.inputs, u)], s.domains)
    s = Script(model)
    x, u = s.states("secret"), s.inputs("secret")
    premises, known = [s.in_x(x), s.in_u(u)], len(s.domains)
    s.step(x, u), s.output(x), s.starts(x, secret=True)
    if needs := s.domains[known:]:
        yield s.finish("domain of the model", premises, needs)


def _opacity(model: Model, argument: Opacity, delta: str) -> Files:
    for k, (tests, move) in enumerate(_paths(argument.start)):
        s = Script(model)
        x = s.states("secret")
        decoy = _apply(s, move.values, model.state_names, x)
        goals = [s.starts(decoy, secret=False), _all(_pick(argument.modes, move.mode).invariant, _both(x, decoy))]
        yield s.finish(f"start {k}", [s.starts(x, secret=True), _route(tests, x)], goals)
    for m, mode in enumerate(argument.modes):
        s = Script(model)
        x, decoy = s.states("secret"), s.states("decoy")
        premises = [s.in_x(x), s.in_x(decoy), _all(mode.invariant, _both(x, decoy))]
        yield s.finish(f"close {m}", premises, [s.near(s.output(x), s.output(decoy), delta)])
        for k, (tests, move) in enumerate(_paths(mode.policy)):
            s = Script(model)
            x, decoy, u = s.states("secret"), s.states("decoy"), s.inputs("secret")
            known = _both(x, decoy) | u
            answer = _apply(s, move.values, model.input_names, known)
            x_next, decoy_next = s.step(x, u), s.step(decoy, answer)
            premises = [s.in_x(x), s.in_x(decoy), _all(mode.invariant, _both(x, decoy)), _route(tests, known)]
            entered = _all(_pick(argument.modes, move.mode).invariant, _both(x_next, decoy_next))
            goals = [s.in_u(answer), s.in_x(decoy_next), entered]
            yield s.finish(f"step {m}.{k}", [*premises, s.in_u(u), s.in_x(x_next)], goals)


def _leak_along_run(model: Model, argument: LeakAlongRun, delta: str) -> Files:
    witness, stages = argument.witness, (*argument.stages, ())
    if len(argument.stages) != len(witness.inputs):
        raise Rejected("there must be one stage for each input of the witness")
    try:
        with metered(2 * MAX_WORK, 2 * MAX_STEP_WORK):
            seen = observations(model, witness)
            boxes = simulate(model, witness, model.secret_starts)
    except TooLarge as error:
        raise Rejected(f"its witness is too large to check: {error}") from None

    def boxed(state: Values, t: int) -> str:
        return every(f"(<= {number(low)} {state[name]} {number(high)})" for name, (low, high) in boxes[t].items())

    def seen_at(s: Script, state: Values, t: int, slack: str) -> str:
        centre, radius = seen[t]
        return s.near(s.output(state), [number(y.constant) for y in centre], f"(+ {slack} {number(radius)})")

    def arrival(state: Values, index: int | None, t: int) -> list[str]:
        return ["false" if index is None else _all(_pick(stages[t], index).invariant, _both({}, state))]

    for t in range(len(stages)):
        s = Script(model)
        x = s.states("secret")
        goals = [s.in_x(x) if t else s.starts(x, secret=True), seen_at(s, x, t, "0.0")]
        if t == 0:
            goals.append(boxed(_point(s, witness.start, model.state_names), 0))
        if t < len(witness.inputs):
            u = _point(s, witness.inputs[t], model.input_names)
            goals += [s.in_u(u), boxed(s.step(x, u), t + 1)]
        yield s.finish(f"witness {t}", [boxed(x, t)], goals)
    for k, (tests, index) in enumerate(_paths(argument.start)):
        s = Script(model)
        decoy = s.states("decoy")
        premises = [s.starts(decoy, secret=False), seen_at(s, decoy, 0, delta), _route(tests, _both({}, decoy))]
        yield s.finish(f"start {k}", premises, arrival(decoy, index, 0))
    for t, cells in enumerate(argument.stages):
        for c, cell in enumerate(cells):
            for k, (tests, index) in enumerate(_paths(cell.following)):
                s = Script(model)
                decoy, u = s.states("decoy"), s.inputs("decoy")
                after = s.step(decoy, u)
                now = [s.in_x(decoy), seen_at(s, decoy, t, delta), _all(cell.invariant, _both({}, decoy)), s.in_u(u)]
                later = [s.in_x(after), seen_at(s, after, t + 1, delta), _route(tests, _both({}, after))]
                yield s.finish(f"step {t}.{c}.{k}", now + later, arrival(after, index, t + 1))


def _leak_by_descent(model: Model, argument: LeakByDescent, delta: str) -> Files:
    def height(x: Values, decoy: Values) -> str:
        return polynomial(argument.barrier, _both(x, decoy))

    def held(x: Values, decoy: Values) -> str:
        return every([_all(argument.invariant, _both(x, decoy)), f"(<= {height(x, decoy)} 0.0)"])

    def close(s: Script, x: Values, decoy: Values) -> str:
        return every([s.in_x(decoy), s.near(s.output(x), s.output(decoy), delta)])

    s, fall = Script(model), number(argument.fall)
    start = _point(s, argument.start, model.state_names)
    yield s.finish("witness 0", [], [s.starts(start, secret=True), f"(> {fall} 0.0)"])
    decoy = s.states("decoy")
    yield s.finish("start", [s.starts(decoy, secret=False), close(s, start, decoy)], [held(start, decoy)])

    s = Script(model)
    x, decoy = s.states("secret"), s.states("decoy")
    u = _apply(s, argument.policy, model.input_names, x)
    alive, x_next = [s.in_x(x), close(s, x, decoy), held(x, decoy)], s.step(x, u)
    yield s.finish("go on", alive, [f"(>= {height(x, decoy)} {number(argument.floor)})", s.in_u(u), s.in_x(x_next)])
    answer = s.inputs("decoy")
    decoy_next = s.step(decoy, answer)
    falls = f"(<= {height(x_next, decoy_next)} (- {height(x, decoy)} {fall}))"
    yield s.finish("step", [*alive, s.in_u(answer), close(s, x_next, decoy_next)], [held(x_next, decoy_next), falls])


def _paths(tree: Any) -> Iterator[tuple[list[tuple[str, Poly]], Any]]:
    """Each leaf of a decision tree, with how each test on the way compares with 0."""
    waiting: list[tuple[list[tuple[str, Poly]], Any]] = [([], tree)]
    while waiting:
        tests, node = waiting.pop()
        if isinstance(node, Branch):
            waiting += [([*tests, ("<", node.test)], node.otherwise), ([*tests, (">=", node.test)], node.then)]
        else:
            yield tests, node


def _route(tests: Iterable[tuple[str, Poly]], values: Values) -> str:
    return every(f"({relation.replace('==', '=')} {polynomial(poly, values)} 0.0)" for relation, poly in tests)


def _all(atoms: Iterable[Atom], values: Values) -> str:
    return _route(((atom.relation, atom.poly) for atom in atoms), values)


def _both(secret: Values, decoy: Values) -> Values:
    return secret | {f"{name}'": term for name, term in decoy.items()}


def _apply(script: Script, polys: Mapping[str, Poly], names: Sequence[str], values: Values) -> Values:
    if sorted(polys) != sorted(names):
        raise Rejected(f"a map gives {sorted(polys)}, but the model needs {sorted(names)}")
    return {name: script.define(polynomial(polys[name], values)) for name in names}


def _point(script: Script, numbers: Sequence[Fraction], names: Sequence[str]) -> Values:
    if len(numbers) != len(names):
        raise Rejected("the witness has the wrong number of states or inputs")
    return {name: script.define(number(value)) for name, value in zip(names, numbers, strict=True)}


def _pick(items: Sequence[Any], index: int) -> Any:
    if index not in range(len(items)):
        raise Rejected(f"there is no mode or cell {index}")
    return items[index]
