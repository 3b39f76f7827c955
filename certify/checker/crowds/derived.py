"""Models whose initial-state opacity gives another model's opacity at any time, and the obligations that link them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from certify.checker.crowds.argument import Fence, NeverSecret, SecretAtStart
from certify.checker.crowds.timing import shorter
from certify.checker.exact.formulas import TRUE, AllOf, Atom, Rejected, join
from certify.checker.exact.obligations import Obligation, item, only, set_obligations
from certify.checker.exact.system import System, at
from opacity_model.conditions import EVERYWHERE, And, Compare, Condition, Or, complement
from opacity_model.expressions import Apply, Const, Expr, Var
from opacity_model.model import Model, Variable
from opacity_model.notions import INITIAL_STATE, notion
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Poly

_ZERO, _ONE = Const(Fraction(0)), Const(Fraction(1))


def derived(model: Model, argument: NeverSecret | SecretAtStart) -> Model:
    if notion(model.opacity).initial:
        raise Rejected("its form is for a secret at any time, and the model asks for initial-state opacity")
    if isinstance(argument, NeverSecret):
        return fenced(model, argument.fences)
    # Step 0 is in question only for as long as the notion looks back.
    watch = notion(model.opacity).steps if argument.every_run else None
    return replace(model, opacity=INITIAL_STATE, horizon=shorter(model.horizon, watch))


def fenced(model: Model, fences: tuple[Fence, ...] | None) -> Model:
    """The model with a constant last state. It is 1 on the secret runs, which are all the model's runs.

    It is 0 on the decoys, whose X then ends at the fences.
    """
    name = "role"
    while name in (*model.state_names, *model.input_names, *model.outputs, *model.parameters, *model.definitions):
        name += "_"
    role = Var(name)
    is_run = Compare(role, ">", _ZERO)

    def kept(fence: Fence) -> Condition:
        side, relation = _expression(fence.side.poly), fence.side.relation
        if fence.reach is None:
            return Or((is_run, Compare(side, relation, _ZERO)))
        return Compare(Apply("add", (side, Apply("mul", (Const(fraction(fence.reach)), role)))), relation, _ZERO)

    only(model.state_names, [fence.side for fence in fences or ()])
    inside = (Or((is_run, complement(model.secret))),) if fences is None else tuple(map(kept, fences))
    return replace(
        model,
        states=(*model.states, Variable(name, Fraction(0), Fraction(1))),
        dynamics=(*model.dynamics, role),
        state_condition=And((model.state_condition, *inside)),
        initial=And((model.initial, Or((Compare(role, "==", _ZERO), Compare(role, "==", _ONE))))),
        secret=is_run,
        opacity=INITIAL_STATE,
    )


def _expression(poly: Poly) -> Expr:
    total: list[Expr] = []
    for monomial, c in sorted(poly.terms.items()):
        total.append(Apply("mul", (Const(fraction(c)), *map(Var, monomial))) if monomial else Const(fraction(c)))
    return Apply("add", tuple(total)) if len(total) > 1 else total[0] if total else _ZERO


def fence_obligations(model: Model, fences: tuple[Fence, ...] | None) -> Iterator[Obligation]:
    """x in X  =>  each side holds once its reach is added;   x in X, every side holds  =>  x is not secret."""
    if fences is None:
        return
    # The inner certificate sees to the domains of everything but the secret set.
    yield from set_obligations(replace(model, initial=EVERYWHERE))
    system, sides = System(model), [fence.side for fence in fences]
    only(system.x, sides)
    inside = system.in_x(system.x)
    widened = [Atom(fence.side.poly + fence.reach, fence.side.relation) for fence in fences if fence.reach is not None]
    yield Obligation("room", (inside,), join(AllOf, widened), system.lifting)
    yield Obligation("outside", (inside, *sides), system.holds(complement(model.secret), system.x), system.lifting)


def reach_obligations(system: System, argument: SecretAtStart) -> Iterator[Obligation]:
    """A step from a start enters the first set, a step from each enters the next, and no state in them is secret."""
    model, reach = system.model, argument.reach
    x, following = system.x, system.step(system.x, system.u)
    inside, stepping = system.in_x(x), (system.in_u(system.u), system.in_x(following))
    outside = system.holds(complement(model.secret), x)
    only(x, [atom for atoms in reach for atom in atoms])
    for t, known in enumerate([system.holds(model.initial, x), *(at(atoms, {}) for atoms in reach)]):
        if t > 0 or argument.inner is None:
            yield Obligation(f"outside {t}", (inside, known), outside, system.lifting)
        if model.horizon is None or t < model.horizon:
            arrival = at(item(reach, min(t, len(reach) - 1)), following)
            which = outside if t == 0 and not argument.every_run else TRUE
            yield Obligation(f"step {t}", (inside, known, which, *stepping), arrival, system.lifting)
