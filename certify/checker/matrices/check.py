"""The rules for certificates in matrices. Claims about starts are exact obligations, and all later steps are balls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction

import numpy as np
from flint import fmpq

from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Rejected, join
from certify.checker.exact.obligations import Obligation, Rules, set_obligations
from certify.checker.exact.system import System
from certify.checker.matrices.argument import LinearDecoy, LinearLeak, Plan, Rationals
from certify.checker.matrices.decoys import BoundedDecoy
from certify.checker.matrices.leaks import check_leak
from certify.checker.matrices.plant import LinearPlant
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.trusted.intervals import rational, working_precision
from opacity_model.trusted.polynomials import Poly

MAX_PARTS = 256  # Plans or half-spaces.
_BITS = 53  # Of the coefficients that are not rational. They end up as doubles.


def _every_start_has_a_plan(model: Model, argument: LinearDecoy, delta: Fraction) -> Iterator[Obligation]:
    yield from set_obligations(model)  # Affine dynamics and outputs are defined everywhere.
    system = System(model)
    starts = system.holds(model.secret_starts, system.x)
    regions = [join(AllOf, (Atom(_of_states(system, p)) for p in plan.region)) for plan in argument.plans]
    if not any(not plan.region for plan in argument.plans):
        yield Obligation("cover", (starts,), join(AnyOf, regions), system.lifting)
    for k, (plan, region) in enumerate(zip(argument.plans, regions, strict=True)):
        decoy, claims = start_of(system, plan)
        goal = join(AllOf, (system.holds(model.decoy_starts, decoy), *claims))
        yield Obligation(f"start {k}", (starts, region), goal, system.lifting)


def start_of(system: System, plan: Plan) -> tuple[dict[str, Poly], list[Atom]]:
    """The decoy's start, and what the plan claims of the secret one."""
    s = [Poly.const(1), *(_of_states(system, feature) for feature in plan.features)]

    def times(rows: Rationals) -> list[Poly]:
        if len(rows) != len(s) or any(len(row) != len(system.x) for row in rows):
            raise Rejected("a matrix of the plan does not fit the model")
        return [_dot(s, column) for column in zip(*rows, strict=True)]

    decoy = {name: x * plan.ratio + w for (name, x), w in zip(system.x.items(), times(plan.offset), strict=True)}
    claims = [Atom(side + 1) for feature in s[1:] for side in (feature, -feature)]
    claims += [Atom(_dot(s, cut)) for cut in plan.cuts]
    if plan.reach.start is not None:
        if len(plan.reach.spread) != len(system.x):
            raise Rejected("its spread does not fit the model")
        for x, near, spread in zip(system.x.values(), times(plan.reach.start), plan.reach.spread, strict=True):
            claims += [Atom(x - near + spread), Atom(near - x + spread)]
    return decoy, claims


def _no_start_follows(model: Model, leak: LinearLeak, delta: Fraction) -> Iterator[Obligation]:
    """Each decoy start is within the extents of the witness's start, and outside one of the half-spaces."""
    yield from set_obligations(model)  # Affine dynamics and outputs are defined everywhere.
    system = System(model)
    if not len(leak.witness.start) == len(leak.extents) == len(system.x):
        raise Rejected("the witness does not fit the model")
    errors = [x - rational(start) for x, start in zip(system.x_hat.values(), leak.witness.start, strict=True)]
    pairs = zip(errors, leak.extents, strict=True)
    near = [Atom(side + extent) for error, extent in pairs if extent is not None for side in (error, -error)]
    outside = join(AnyOf, (Atom(_dot(errors, part.normal) - part.bound) for part in leak.separations))
    starts = system.holds(model.decoy_starts, system.x_hat)
    yield Obligation("start", (starts,), join(AllOf, (*near, outside)), system.lifting)


def _dot(polys: Sequence[Poly], weights: Sequence[fmpq]) -> Poly:
    if len(polys) != len(weights):
        raise Rejected("one of its rows has the wrong length")
    return Poly.sum(poly * weight for poly, weight in zip(polys, weights, strict=True) if weight)


def _of_states(system: System, poly: Poly) -> Poly:
    if stray := poly.variables - system.x.keys():
        raise Rejected(f"a region or a feature depends on {min(stray)!r}, which it may not use")
    return poly


@contextmanager
def _as_matrices(model: Model, parts: int) -> Iterator[LinearPlant]:
    """The plant is read anew, since the one that `plant_of` keeps has been in the hands of the provers."""
    if model.opacity != INITIAL_STATE or model.norm not in ("euclidean", "each"):
        raise Rejected("its form speaks only of initial-state opacity")
    if parts > MAX_PARTS:
        raise Rejected("it has too many parts")
    try:
        with working_precision(_BITS):
            yield LinearPlant(model)
    except np.linalg.LinAlgError:
        raise Rejected("one of its matrices is singular") from None


def _check_plans(model: Model, argument: LinearDecoy, delta: Fraction) -> None:
    with _as_matrices(model, len(argument.plans)) as plant:
        for plan in argument.plans:
            gap = BoundedDecoy(plant, plan).gap()
            if not (np.isfinite(gap) and Fraction(gap) <= delta):
                raise Rejected(f"it bounds the gap only by {gap:.9g}")


def _check_separations(model: Model, argument: LinearLeak, delta: Fraction) -> None:
    with _as_matrices(model, len(argument.separations)) as plant:
        check_leak(plant, argument, delta)


RULES = {
    LinearDecoy: Rules(_every_start_has_a_plan, _check_plans),
    LinearLeak: Rules(_no_start_follows, _check_separations),
}
