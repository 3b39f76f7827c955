"""Opacity by boxes on x, x' and the error x' - r x: one box for each of the first steps, then one for ever after.

Each bound involves a state and its neighbours, so this scales to networks. For a monotone system it is tight.
"""

from __future__ import annotations

from dataclasses import dataclass

from flint import fmpq

from certify.budget import Budget, NoProof
from certify.checker.certificate import Mode
from certify.checker.system import pair
from certify.numeric import real
from certify.opacity.constraints import Constraints
from certify.opacity.plans import Plan, Strategy, Target
from certify.opacity.regions import Region
from certify.polynomial_model import PolynomialModel
from certify.propagation import Bounds, Flow, sides, upper_bounds
from certify.proving.boxes import highest, upper_bound
from certify.proving.knowledge import Knowledge, Trading
from opacity_model.trusted.polynomials import Poly

LONGEST_HORIZON = 5_000  # Steps. Each has a box and its proofs, at some milliseconds and a kilobyte.


@dataclass(frozen=True)
class BoxSettings:
    """How hard to try: the most boxes before the last, and the `strength` and `depth` of `upper_bounds`."""

    stages: int = 64
    strength: int = 0
    depth: int = 0
    totals: bool = False
    """Whether to bound the error in each of `PolynomialModel.totals` too, which takes a strength of 1."""
    shrinking: bool = False
    """Whether to take only the policies under which the error is measured from a shrunken secret run."""


def tube(
    region: Region, plan: Plan, constraints: Constraints, target: Target, settings: BoxSettings, budget: Budget
) -> Strategy:
    system, horizon = region.system, region.system.model.horizon
    # Within a horizon no box has to be kept for ever, so it pays to go on to the end.
    stages = horizon if horizon is not None and horizon <= LONGEST_HORIZON else settings.stages
    flow = Flow(
        system, constraints.know, _forms(system, plan, constraints, settings), constraints.cases, settings.strength
    )
    entry = pair(system.x, plan.start)
    first = upper_bounds(
        Knowledge(system.lifting, *region.piece), [form.substitute(entry) for form in flow.forms], 2, budget
    )
    history = [flow.capped(first or [fmpq(0)] * len(flow.forms))]
    peak, best, reason = fmpq(0), None, f"no box that steps keep was found within {stages} stages"

    def useful(bounds: Bounds) -> bool:
        gap = _squared_gap(system, flow, bounds)
        return target.admits(gap) and (best is None or gap < best[0])

    for stage in range(stages + 1):
        bounds = history[-1]
        gap = _squared_gap(system, flow, bounds)
        # Boxes that have grown far past the simulated gap do not suit this model.
        astray = gap is not None and target.limit is None and stage > 2 and real(gap) > 25 * plan.gap**2
        if gap is None or not target.admits(gap) or astray or (best is not None and gap >= best[0]):
            reason = f"the boxes allow a gap of {_root(gap)} at step {stage}"
            break
        if stage == horizon:
            best = (max(peak, gap), history)
            break
        if not constraints.met(flow.atoms(bounds), budget):
            reason = f"the boxes let the decoy leave X or U at step {stage}"
            break
        # While the gap climbs towards its peak, a later box closes at a smaller delta, which is often worth the wait.
        climbing = stage > 0 and real(gap) > 1.1 * real(peak) and (flow.costly or not target.fixed)
        peak = max(peak, gap)
        if (_checkpoint(stage) and not climbing and stage <= settings.stages) or stage == stages:
            last = flow.close(bounds, budget, useful)
            if settings.depth and best is None and not useful(last):
                last = flow.widen(bounds, budget, useful)
            total = highest(peak, _squared_gap(system, flow, last))
            better = total is not None and target.admits(total) and (best is None or total < best[0])
            if better and constraints.met(flow.atoms(last), budget):
                best = (total, [*history[:-1], last])
                if target.met(total) or (real(total) <= 1.001 * max(real(peak), plan.gap**2)):
                    break
        history.append(flow.capped(flow.step(bounds, budget, settings.depth)))
    if best is None:
        raise NoProof(reason)
    count = len(best[1])
    modes = tuple(Mode(flow.atoms(box), plan.policy.moves(min(k + 1, count - 1))) for k, box in enumerate(best[1]))
    staged = f" in {count} stages" if count > 1 else ""
    return Strategy(plan.start, modes, target.delta(best[0]), f"bounds on the error{staged}, under {plan.policy.words}")


def _checkpoint(stage: int) -> bool:
    """0, 2, 4, 8, 16, then two to each doubling: closing costs many steps."""
    return (
        stage == 0
        or (stage > 1 and stage.bit_count() == 1)
        or (stage > 16 and stage % 3 == 0 and (stage // 3).bit_count() == 1)
    )


def _root(squared: fmpq | None) -> str:
    return "any size" if squared is None else f"{real(squared) ** 0.5:.4g}"


def _forms(system: PolynomialModel, plan: Plan, constraints: Constraints, settings: BoxSettings) -> list[Poly]:
    """Bounds on the errors always, and on x and x' where the errors or the constraints may depend on them."""
    names = constraints.relevant(system)
    forms = [system.x_hat[name] - system.x[name] * plan.policy.ratios.get(name, 1) for name in names]
    if settings.totals:
        forms += [total.substitute(system.x_hat) - total for total in system.totals]
    if constraints.open or not system.linear or plan.policy.ratios or len(constraints.cases) > 1:
        forms += [system.x[name] for name in names]
    if constraints.open or system.lifting.calls or (not system.linear and len(names) <= 4):
        forms += [system.x_hat[name] for name in names]
    return sides(forms)


def _squared_gap(system: PolynomialModel, flow: Flow, bounds: Bounds) -> fmpq | None:
    with flow.know.assuming(*flow.atoms(bounds)):
        several = len(system.gaps) > 1 and system.model.norm == "euclidean"
        polys = system.squared_gaps if several else sides(system.gaps)
        size = highest(
            *(
                upper_bound(flow.know, poly, 0 if system.linear else 2, (Trading.PAIRS, Trading.EQUATIONS))
                for poly in polys
            )
        )
    return None if size is None else max(size, fmpq(0)) ** (1 if several else 2)
