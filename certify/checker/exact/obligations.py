"""What must be true for an argument to give its verdict. All of it is derived here, from the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, TypeVar

from certify.checker.certificate import Routing, StageCell, hat, leaves
from certify.checker.exact.domains import domains
from certify.checker.exact.formulas import FALSE, TRUE, AllOf, Atom, Formula, Lifting, Rejected, join
from certify.checker.exact.system import System, Values, at, pair
from certify.checker.exact.witness import Witness
from opacity_model.conditions import And, Condition, comparisons
from opacity_model.expressions import Expr, Var
from opacity_model.model import Model, within_ranges
from opacity_model.trusted.polynomials import Poly

T = TypeVar("T")


@dataclass(frozen=True)
class Obligation:
    """For all values of the variables, the premises imply the goal. `lifting` says which variables are calls."""

    name: str
    premises: tuple[Formula, ...]
    goal: Formula
    lifting: Lifting


@dataclass(frozen=True)
class Rules:
    """Of one form. Between them they establish everything: the model's notion, horizon and domains too.

    Each takes the model, the argument and delta, and raises `Rejected` if the argument is malformed.
    """

    obligations: Callable[[Model, Any, Fraction], Iterator[Obligation]] | None
    """The part that the certificate's exact `proofs` must settle."""
    check: Callable[[Model, Any, Fraction], None] | None
    """The rest."""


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


def set_obligations(model: Model) -> Iterator[Obligation]:
    """Those of `domain_obligations` that are on the sets alone."""
    return domain_obligations(replace(model, dynamics=tuple(map(Var, model.state_names)), outputs={}))


def cell_obligations(
    witness: Witness,
    decoy_starts: Condition,
    start: Routing,
    stages: Sequence[Sequence[StageCell]],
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
        name: str, premises: tuple[Formula, ...], state: Values, routing: Routing, cells: Sequence[StageCell]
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
