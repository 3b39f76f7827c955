"""What must be true for an argument to give its verdict. All of it is derived here, from the model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import TypeVar

from flint import fmpq

from certify.checker.certificate import Argument, Cell, LeakAlongRun, LeakByDescent, Opacity, Routing, hat, leaves
from certify.checker.formulas import FALSE, TRUE, AllOf, Atom, Formula, Lifting, Rejected, join
from certify.checker.system import System, Values, at, pair, within
from opacity_model.model import Model, within_ranges
from opacity_model.notions import INITIAL_STATE
from opacity_model.runs import Run
from opacity_model.trusted.intervals import Undefined, evaluate, rational, widen
from opacity_model.trusted.polynomials import Poly
from opacity_model.trusted.simulation import NotARun, precision, simulate

T = TypeVar("T")
_OUTPUT_BITS = 256


@dataclass(frozen=True)
class Obligation:
    """For all values of the variables, the premises imply the goal. `lifting` says which variables are calls."""

    name: str
    premises: tuple[Formula, ...]
    goal: Formula
    lifting: Lifting


def obligations(model: Model, argument: Argument, delta: Fraction) -> Iterator[Obligation]:
    """Raises `Rejected` if the argument is malformed, or its witness is not a secret run."""
    if delta < 0:
        raise Rejected("delta is negative")
    if (model.opacity, model.horizon, model.public, model.norm) != (INITIAL_STATE, None, (), "euclidean"):
        raise Rejected("its form says nothing of another notion, a horizon, public inputs or precisions")
    system = System(model)
    yield from domain_obligations(model)
    if isinstance(argument, Opacity):
        yield from _opacity(system, argument, rational(delta))
    elif isinstance(argument, LeakAlongRun):
        yield from _leak_along_run(system, argument, rational(delta))
    elif isinstance(argument, LeakByDescent):
        yield from _leak_by_descent(system, argument, rational(delta))
    else:
        raise Rejected("the argument has no form that these rules know")


def domain_obligations(model: Model) -> Iterator[Obligation]:
    """No function is applied outside its domain: on the ranges for X and U themselves, and on X and U for the rest."""
    for part in ("sets", "model"):
        system = System(model)
        if part == "sets":
            system.in_x(system.x), system.in_u(system.u)
            scope = [within_ranges(model.states), within_ranges(model.inputs)]
        else:
            system.step(system.x, system.u), system.output(system.x)
            system.holds(model.initial, system.x), system.holds(model.secret, system.x)
            scope = [model.state_set, model.input_set]
        if (goal := system.lifting.domains()) != TRUE:
            premises = tuple(system.holds(condition, system.x | system.u) for condition in scope)
            yield Obligation(f"domain of the {part}", premises, goal, system.lifting)


def _opacity(system: System, argument: Opacity, delta: fmpq) -> Iterator[Obligation]:
    """The start map enters an invariant, the policy keeps to one, and each invariant keeps the outputs close.

    x a secret start  =>  s(x) a decoy start, I(x, s(x))
    x, x' in X, I(x, x')  =>  |h(x) - h(x')| <= delta
    x, x' in X, I(x, x'), u in U, f(x, u) in X  =>  p in U, f(x', p) in X, I_next(f(x, u), f(x', p))
    """
    model, x, x_hat, u = system.model, system.x, system.x_hat, system.u
    both = {*x, *map(hat, x)}
    starts = system.holds(model.secret_starts, x)
    for k, (path, move) in enumerate(leaves(argument.start)):
        _only(x, path, _complete(move.values, x).values())
        entered = at(_item(argument.modes, move.mode).invariant, pair(x, move.values))
        goal = join(AllOf, (system.holds(model.decoy_starts, move.values), entered))
        yield Obligation(f"start {k}", (starts, *path), goal, system.lifting)

    inside = (system.in_x(x), system.in_x(x_hat))
    close = within(system.output(x), system.output(x_hat), delta, sides=False)
    following = system.step(x, u)
    stepping = (system.in_u(u), system.in_x(following))

    @lru_cache(maxsize=4)  # Stages often share a policy.
    def answer(*inputs: Poly) -> tuple[Formula, Values]:
        policy = dict(zip(u, inputs, strict=True))
        decoy = system.step(x_hat, policy)
        return join(AllOf, (system.in_u(policy), system.in_x(decoy))), pair(following, decoy)

    for m, mode in enumerate(argument.modes):
        _only(both, mode.invariant)
        yield Obligation(f"close {m}", (*inside, *mode.invariant), close, system.lifting)
        for k, (path, move) in enumerate(leaves(mode.policy)):
            policy = _complete(move.values, u)
            _only(both | {*u}, path, policy.values())
            allowed, arrival = answer(*policy.values())
            goal = join(AllOf, (allowed, at(_item(argument.modes, move.mode).invariant, arrival)))
            yield Obligation(f"step {m}.{k}", (*inside, *mode.invariant, *stepping, *path), goal, system.lifting)


def observations(model: Model, witness: Run) -> list[tuple[list[Poly], fmpq]]:
    """For each step of a secret run, a point y_t and a radius within which its output lies."""
    seen = []
    try:
        for state in simulate(model, witness, model.secret_starts):
            outputs = [widen(y, _OUTPUT_BITS) for y in evaluate([*model.outputs.values()], state, precision(witness))]
            radius = sum((y.high - y.low for y in outputs), fmpq(0))
            seen.append(([Poly.const(y.low) for y in outputs], radius))
    except (NotARun, Undefined) as error:
        raise Rejected(f"the witness is not a secret run: {error}") from None
    return seen


def _leak_along_run(system: System, argument: LeakAlongRun, delta: fmpq) -> Iterator[Obligation]:
    """Each decoy that is still close lies in a cell, and the last step has no cell.

    x' a decoy start, close_0(x')  =>  x' in its cell
    x' in a cell, close_t(x'), u' in U, close_t+1(f(x', u'))  =>  f(x', u') in its cell
    """
    model, x_hat = system.model, system.x_hat
    if len(argument.stages) != len(argument.witness.inputs):
        raise Rejected("there must be one stage for each input of the witness")
    seen, stages = observations(model, argument.witness), (*argument.stages, ())
    decoy = set(map(hat, x_hat))

    def close(outputs: list[Poly], t: int) -> Formula:
        return within(outputs, seen[t][0], delta + seen[t][1], sides=True)

    def arrive(
        name: str, premises: tuple[Formula, ...], state: Values, routing: Routing, cells: Sequence[Cell]
    ) -> Iterator[Obligation]:
        arrival = pair({}, state)
        for k, (path, index) in enumerate(leaves(routing)):
            _only(decoy, path)
            goal = FALSE if index is None else at(_item(cells, index).invariant, arrival)
            yield Obligation(f"{name}{k}", (*premises, at(path, arrival)), goal, system.lifting)

    now = system.output(x_hat)
    starts = (system.holds(model.decoy_starts, x_hat), close(now, 0))
    yield from arrive("start ", starts, x_hat, argument.start, stages[0])
    following = system.step(x_hat, system.u_hat)
    later = system.output(following)
    stepping = (system.in_x(x_hat), system.in_u(system.u_hat), system.in_x(following))
    for t, cells in enumerate(argument.stages):
        for c, cell in enumerate(cells):
            _only(decoy, cell.invariant)
            premises = (*stepping, close(now, t), close(later, t + 1), *cell.invariant)
            yield from arrive(f"step {t}.{c}.", premises, following, cell.following, stages[t + 1])


def _leak_by_descent(system: System, argument: LeakByDescent, delta: fmpq) -> Iterator[Obligation]:
    """V starts at 0 or below and falls by a fixed amount while a decoy is close, which it cannot do for ever.

    x' a decoy start, close(x0, x')  =>  J(x0, x'), which includes V <= 0
    close(x, x'), J(x, x')  =>  V >= floor, p(x) in U, f(x, p) in X
    close(x, x'), J(x, x'), u' in U, close(next)  =>  J(next), V(next) <= V - fall
    """
    model, x, x_hat, barrier = system.model, system.x, system.x_hat, argument.barrier
    policy = _complete(argument.policy, system.u)
    invariant = (*argument.invariant, Atom(-barrier))
    _only(x, (), policy.values())
    _only({*x, *map(hat, x)}, invariant)
    if not argument.fall > 0:
        raise Rejected("the barrier must fall by a positive amount")
    observations(model, Run(argument.start))

    def close(secret: Values, decoy: Values) -> Formula:
        return within(system.output(secret), system.output(decoy), delta, sides=True)

    start = {name: Poly.const(rational(value)) for name, value in zip(x, argument.start, strict=True)}
    premises = (system.holds(model.decoy_starts, x_hat), close(start, x_hat))
    yield Obligation("start", premises, at(invariant, start), system.lifting)
    alive = (system.in_x(x), system.in_x(x_hat), close(x, x_hat), *invariant)
    secret, decoy = system.step(x, policy), system.step(x_hat, system.u_hat)
    goal = join(AllOf, (Atom(barrier - argument.floor), system.in_u(policy), system.in_x(secret)))
    yield Obligation("go on", alive, goal, system.lifting)
    falls = Atom(barrier - barrier.substitute(pair(secret, decoy)) - argument.fall)
    stepping = (system.in_u(system.u_hat), system.in_x(decoy), close(secret, decoy))
    # V(next) <= 0 needs no proof of its own: it follows from V <= 0 and the fall.
    goal = join(AllOf, (at(argument.invariant, pair(secret, decoy)), falls))
    yield Obligation("step", (*alive, *stepping), goal, system.lifting)


def _item(items: Sequence[T], index: int) -> T:
    if not 0 <= index < len(items):
        raise Rejected(f"there is no mode or cell {index}")
    return items[index]


def _complete(values: Values, names: Mapping[str, Poly]) -> dict[str, Poly]:
    if values.keys() != names.keys():
        raise Rejected(f"a map gives {sorted(values)}, but the model needs {sorted(names)}")
    return {name: values[name] for name in names}


def _only(allowed: Iterable[str], atoms: Iterable[Atom], polys: Iterable[Poly] = ()) -> None:
    used = {name for poly in (*(atom.poly for atom in atoms), *polys) for name in poly.variables}
    if stray := used.difference(allowed):
        raise Rejected(f"a map, test or invariant depends on {min(stray)!r}, which it may not use")
