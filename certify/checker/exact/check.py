"""The rules of the three forms of format 1, which have exact obligations and nothing else."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache

from certify.checker.certificate import LeakAlongRun, LeakByDescent, Opacity, hat, leaves
from certify.checker.exact.formulas import AllOf, Atom, Formula, Rejected, join
from certify.checker.exact.obligations import (
    Obligation,
    Rules,
    cell_obligations,
    complete,
    domain_obligations,
    item,
    only,
)
from certify.checker.exact.system import System, Values, at, pair
from certify.checker.exact.witness import Witness, observations
from opacity_model.model import Model
from opacity_model.notions import notion
from opacity_model.runs import Run
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly


def _require(model: Model, speaks_of_it: bool) -> None:
    """These arguments are about step 0. A leak there is one for each notion that still has step 0 in question."""
    if not speaks_of_it:
        horizon = "" if model.horizon is None else f" with a horizon of {model.horizon}"
        raise Rejected(f"its form says nothing of {model.opacity} opacity{horizon}")


def _opacity(model: Model, argument: Opacity, delta: Fraction) -> Iterator[Obligation]:
    """The start map enters an invariant, the policy keeps to one, and each invariant keeps the outputs close.

    x a secret start  =>  s(x) a decoy start, I(x, s(x))
    x, x' in X, I(x, x')  =>  |h(x) - h(x')| <= delta, equal public states
    x, x' in X, I(x, x'), u in U, f(x, u) in X  =>  p in U, f(x', p) in X, I_next(f(x, u), f(x', p)),
                                                    equal public inputs
    """
    _require(model, notion(model.opacity).initial)
    system = System(model)
    yield from domain_obligations(model)
    x, x_hat, u = system.x, system.x_hat, system.u
    both = {*x, *map(hat, x)}
    starts = system.holds(model.secret_starts, x)
    for k, (path, move) in enumerate(leaves(argument.start)):
        only(x, path, complete(move.values, x).values())
        entered = at(item(argument.modes, move.mode).invariant, pair(x, move.values))
        goal = join(AllOf, (system.holds(model.decoy_starts, move.values), entered))
        yield Obligation(f"start {k}", (starts, *path), goal, system.lifting)

    inside = (system.in_x(x), system.in_x(x_hat))
    close = system.close(x, x_hat, rational(delta), sides=False)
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


def _leak_along_run(model: Model, argument: LeakAlongRun, delta: Fraction) -> Iterator[Obligation]:
    asked = notion(model.opacity)
    _require(model, asked.initial or asked.steps is None or len(argument.witness.inputs) <= asked.steps)
    system = System(model)
    yield from domain_obligations(model)
    witness = Witness(system, argument.witness, rational(delta))
    yield from cell_obligations(witness, model.decoy_starts, argument.start, argument.stages)


def _leak_by_descent(model: Model, argument: LeakByDescent, delta: Fraction) -> Iterator[Obligation]:
    """V starts at 0 or below and falls by a fixed amount while a decoy is close, which it cannot do for ever.

    x' a decoy start, close(x0, x')  =>  J(x0, x'), which includes V <= 0
    close(x, x'), J(x, x')  =>  V >= floor, p(x) in U, f(x, p) in X
    close(x, x'), J(x, x'), u' in U, close(next)  =>  J(next), V(next) <= V - fall
    """
    asked = notion(model.opacity)
    # It does not say at which step the last decoy is lost.
    _require(model, model.horizon is None and (asked.initial or asked.steps is None))
    system = System(model)
    yield from domain_obligations(model)
    x, x_hat, barrier = system.x, system.x_hat, argument.barrier
    policy = complete(argument.policy, system.u)
    invariant = (*argument.invariant, Atom(-barrier))
    only(x, (), policy.values())
    only({*x, *map(hat, x)}, invariant)
    if not argument.fall > 0:
        raise Rejected("the barrier must fall by a positive amount")
    observations(model, Run(argument.start))

    def close(secret: Values, decoy: Values) -> Formula:
        return system.close(secret, decoy, rational(delta), sides=True)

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


RULES = {
    Opacity: Rules(_opacity, check=None),
    LeakAlongRun: Rules(_leak_along_run, check=None),
    LeakByDescent: Rules(_leak_by_descent, check=None),
}
