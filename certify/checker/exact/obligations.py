"""What must be true for an argument to give its verdict. All of it is derived here, from the model."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import TypeVar

from flint import fmpq

from certify.checker.certificate import Argument, Cell, LeakAlongRun, LeakByDescent, Opacity, Routing, hat, leaves
from certify.checker.exact.domains import domains
from certify.checker.exact.formulas import FALSE, TRUE, AllOf, Atom, Formula, Lifting, Rejected, join
from certify.checker.exact.system import System, Values, at, pair
from certify.checker.exact.witness import Witness, observations
from opacity_model.conditions import And, Condition, comparisons
from opacity_model.expressions import Expr
from opacity_model.model import Model, within_ranges
from opacity_model.notions import notion
from opacity_model.runs import Run
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

T = TypeVar("T")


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
    if not _speaks_of(model, argument):
        horizon = "" if model.horizon is None else f" with a horizon of {model.horizon}"
        raise Rejected(f"its form says nothing of {model.opacity} opacity{horizon}")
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


def _speaks_of(model: Model, argument: Argument) -> bool:
    """These arguments are about step 0. A leak there is one for each notion that still has step 0 in question."""
    asked = notion(model.opacity)
    if isinstance(argument, LeakAlongRun):
        return asked.initial or asked.steps is None or len(argument.witness.inputs) <= asked.steps
    if isinstance(argument, LeakByDescent):  # It does not say at which step the last decoy is lost.
        return model.horizon is None and (asked.initial or asked.steps is None)
    return asked.initial


def domain_obligations(model: Model) -> Iterator[Obligation]:
    """No function is applied outside its domain: on the ranges for X and U themselves, and on X and U for the rest."""
    for part in ("sets", "model"):
        system = System(model)
        roots: list[Expr] = []
        if part == "sets":
            sets = And((model.state_set, model.input_set))
            system.in_x(system.x), system.in_u(system.u)
            scope = [within_ranges(model.states), within_ranges(model.inputs)]
        else:
            roots, sets = [*model.dynamics, *model.outputs.values()], And((model.initial, model.secret))
            system.step(system.x, system.u), system.output(system.x)
            system.holds(model.initial, system.x), system.holds(model.secret, system.x)
            scope = [model.state_set, model.input_set]
        roots += [side for compare in comparisons(sets) for side in (compare.left, compare.right)]
        if (goal := domains(system.lifting, roots, system.x | system.u)) != TRUE:
            premises = tuple(system.holds(condition, system.x | system.u) for condition in scope)
            yield Obligation(f"domain of the {part}", premises, goal, system.lifting)


def _opacity(system: System, argument: Opacity, delta: fmpq) -> Iterator[Obligation]:
    """The start map enters an invariant, the policy keeps to one, and each invariant keeps the outputs close.

    x a secret start  =>  s(x) a decoy start, I(x, s(x))
    x, x' in X, I(x, x')  =>  |h(x) - h(x')| <= delta, equal public states
    x, x' in X, I(x, x'), u in U, f(x, u) in X  =>  p in U, f(x', p) in X, I_next(f(x, u), f(x', p)),
                                                    equal public inputs
    """
    model, x, x_hat, u = system.model, system.x, system.x_hat, system.u
    both = {*x, *map(hat, x)}
    starts = system.holds(model.secret_starts, x)
    for k, (path, move) in enumerate(leaves(argument.start)):
        only(x, path, complete(move.values, x).values())
        entered = at(item(argument.modes, move.mode).invariant, pair(x, move.values))
        goal = join(AllOf, (system.holds(model.decoy_starts, move.values), entered))
        yield Obligation(f"start {k}", (starts, *path), goal, system.lifting)

    inside = (system.in_x(x), system.in_x(x_hat))
    close = system.close(x, x_hat, delta, sides=False)
    following = system.step(x, u)
    stepping = (system.in_u(u), system.in_x(following))

    @lru_cache(maxsize=4)  # Stages often share a policy.
    def answer(*inputs: Poly) -> tuple[Formula, Values]:
        policy = dict(zip(u, inputs, strict=True))
        decoy = system.step(x_hat, policy)
        allowed = (system.in_u(policy), system.in_x(decoy), system.same_inputs(u, policy))
        return join(AllOf, allowed), pair(following, decoy)

    left = modes_left(argument, model.horizon)
    for m, mode in enumerate(argument.modes):
        only(both, mode.invariant)
        yield Obligation(f"close {m}", (*inside, *mode.invariant), close, system.lifting)
        for k, (path, move) in enumerate(leaves(mode.policy) if m in left else ()):
            policy = complete(move.values, u)
            only(both | {*u}, path, policy.values())
            allowed, arrival = answer(*policy.values())
            goal = join(AllOf, (allowed, at(item(argument.modes, move.mode).invariant, arrival)))
            yield Obligation(f"step {m}.{k}", (*inside, *mode.invariant, *stepping, *path), goal, system.lifting)


def modes_left(argument: Opacity, horizon: int | None) -> set[int]:
    """The modes from which a step may be taken: those that some path enters in fewer steps than the horizon."""
    if horizon is None:
        return set(range(len(argument.modes)))
    first = {move.mode: 0 for _, move in leaves(argument.start)}
    waiting = deque(first)
    while waiting and first[m := waiting.popleft()] < horizon:
        for _, move in leaves(item(argument.modes, m).policy):
            if move.mode not in first:
                first[move.mode] = first[m] + 1
                waiting.append(move.mode)
    return {m for m, steps in first.items() if steps < horizon}


def _leak_along_run(system: System, argument: LeakAlongRun, delta: fmpq) -> Iterator[Obligation]:
    witness = Witness(system, argument.witness, delta)
    return cell_obligations(witness, system.model.decoy_starts, argument.start, argument.stages)


def cell_obligations(
    witness: Witness,
    decoy_starts: Condition,
    start: Routing,
    stages: Sequence[Sequence[Cell]],
    also: Callable[[int, Values], Formula] = lambda _step, _state: TRUE,
) -> Iterator[Obligation]:
    """Each decoy that is still close lies in a cell, and the last step has no cell.

    x' a decoy start, close_0(x')  =>  x' in its cell
    x' in a cell, close_t(x'), u' in U, close_t+1(f(x', u')), equal public inputs  =>  f(x', u') in its cell

    `also(t, state)` is whatever else a decoy must satisfy at step t. It joins close_t.
    """
    system = witness.system
    if len(stages) != len(witness.run.inputs):
        raise Rejected("there must be one stage for each input of the witness")
    x_hat, u_hat, arrivals = system.x_hat, system.u_hat, (*stages, ())
    decoy = set(map(hat, x_hat))

    def close(t: int, state: Values, outputs: list[Poly]) -> Formula:
        return join(AllOf, (witness.close(t, state, outputs), also(t, state)))

    def arrive(
        name: str, premises: tuple[Formula, ...], state: Values, routing: Routing, cells: Sequence[Cell]
    ) -> Iterator[Obligation]:
        arrival = pair({}, state)
        for k, (path, index) in enumerate(leaves(routing)):
            only(decoy, path)
            goal = FALSE if index is None else at(item(cells, index).invariant, arrival)
            yield Obligation(f"{name}{k}", (*premises, at(path, arrival)), goal, system.lifting)

    now = system.output(x_hat)
    starts = (system.holds(decoy_starts, x_hat), close(0, x_hat, now))
    yield from arrive("start ", starts, x_hat, start, arrivals[0])
    following = system.step(x_hat, u_hat)
    later = system.output(following)
    stepping = (system.in_x(x_hat), system.in_u(u_hat), system.in_x(following))
    for t, cells in enumerate(stages):
        for c, cell in enumerate(cells):
            only(decoy, cell.invariant)
            watched = (close(t, x_hat, now), close(t + 1, following, later), witness.same_inputs(t, u_hat))
            premises = (*stepping, *watched, *cell.invariant)
            yield from arrive(f"step {t}.{c}.", premises, following, cell.following, arrivals[t + 1])


def _leak_by_descent(system: System, argument: LeakByDescent, delta: fmpq) -> Iterator[Obligation]:
    """V starts at 0 or below and falls by a fixed amount while a decoy is close, which it cannot do for ever.

    x' a decoy start, close(x0, x')  =>  J(x0, x'), which includes V <= 0
    close(x, x'), J(x, x')  =>  V >= floor, p(x) in U, f(x, p) in X
    close(x, x'), J(x, x'), u' in U, close(next)  =>  J(next), V(next) <= V - fall
    """
    model, x, x_hat, barrier = system.model, system.x, system.x_hat, argument.barrier
    policy = complete(argument.policy, system.u)
    invariant = (*argument.invariant, Atom(-barrier))
    only(x, (), policy.values())
    only({*x, *map(hat, x)}, invariant)
    if not argument.fall > 0:
        raise Rejected("the barrier must fall by a positive amount")
    observations(model, Run(argument.start))

    def close(secret: Values, decoy: Values) -> Formula:
        return system.close(secret, decoy, delta, sides=True)

    start = {name: Poly.const(rational(value)) for name, value in zip(x, argument.start, strict=True)}
    premises = (system.holds(model.decoy_starts, x_hat), close(start, x_hat))
    yield Obligation("start", premises, at(invariant, start), system.lifting)
    alive = (system.in_x(x), system.in_x(x_hat), close(x, x_hat), *invariant)
    secret, decoy = system.step(x, policy), system.step(x_hat, system.u_hat)
    goal = join(AllOf, (Atom(barrier - argument.floor), system.in_u(policy), system.in_x(secret)))
    yield Obligation("go on", alive, goal, system.lifting)
    falls = Atom(barrier - barrier.substitute(pair(secret, decoy)) - argument.fall)
    same = system.same_inputs(policy, system.u_hat)
    stepping = (system.in_u(system.u_hat), system.in_x(decoy), close(secret, decoy), same)
    # V(next) <= 0 needs no proof of its own: it follows from V <= 0 and the fall.
    goal = join(AllOf, (at(argument.invariant, pair(secret, decoy)), falls))
    yield Obligation("step", (*alive, *stepping), goal, system.lifting)


def item(items: Sequence[T], index: int) -> T:
    """The mode or cell that the certificate names."""
    if not 0 <= index < len(items):
        raise Rejected(f"there is no mode or cell {index}")
    return items[index]


def complete(values: Values, names: Mapping[str, Poly]) -> dict[str, Poly]:
    """A map of the certificate, which must give a value for exactly these names."""
    if values.keys() != names.keys():
        raise Rejected(f"a map gives {sorted(values)}, but the model needs {sorted(names)}")
    return {name: values[name] for name in names}


def only(allowed: Iterable[str], atoms: Iterable[Atom], polys: Iterable[Poly] = ()) -> None:
    """Reject a part of the certificate that uses a variable which it may not."""
    used = {name for poly in (*(atom.poly for atom in atoms), *polys) for name in poly.variables}
    if stray := used.difference(allowed):
        raise Rejected(f"a map, test or invariant depends on {min(stray)!r}, which it may not use")
