"""From the linear program's solution to a plan that the checker accepts: exact ratios and offsets, a metric, steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from flint import fmpq

from certify.checker import Rejected
from certify.checker.matrices.argument import Metric, Plan, Rationals
from certify.checker.matrices.decoys import BoundedDecoy
from certify.checker.matrices.recursion import MAX_STEPS
from certify.failures import NoProof
from certify.methods.matrices.metrics import MARGINAL, fit_metric, to_bytes
from certify.methods.matrices.program import DecoyProgram, Solution
from certify.methods.matrices.setting import Setting
from certify.polynomials.numeric import decimal
from certify.solvers.linear import solve_exactly
from opacity_model.floating.highs import TOLERANCE
from opacity_model.resumable import checkpoint

_DIGITS = 13
_NEAR = 1e-3  # A gap this near the program's own is not worth more steps.
_FIRST_STEPS = 64
_ROUNDED = "a mode is on the unit circle but for the rounding of the sampled matrices. Give a horizon, however long"
_PRODUCTS = 4e9  # Multiplications in the decoy's recursion, at the least thoroughness: some seconds.


def plan_of(program: DecoyProgram, solution: Solution, enough: float) -> tuple[Plan, float]:
    """A plan with no region yet, and its gap as the checker bounds it. Steps are added until the gap is `enough`."""
    setting, plant = program.setting, program.setting.plant
    ratio = 1 - decimal(solution.shrink, _DIGITS) if solution.shrink > TOLERANCE / 10 else fmpq(1)
    ratios = [
        ratio if tied else 1 - decimal(x, _DIGITS) for x, tied in zip(solution.input_shrinks, program.tied, strict=True)
    ]
    for face in plant.u.normals.pattern.T:
        for j in np.flatnonzero(face):
            ratios[j] = ratios[int(np.argmax(face))]
    held = np.searchsorted(setting.blocks, np.arange(setting.blocks[-1] + 1), "right") - 1
    steps = max(len(held), len(setting.secret.swings) - 1, _FIRST_STEPS)
    features = tuple(setting.chart.coordinate(j, plant.model.state_names) for j in setting.features)
    matrices = to_bytes(setting.feedback), to_bytes(solution.feedforward[held])
    offset, blank = _offset(setting, solution, ratio), Metric(b"")
    plan = Plan((), features, setting.cuts, ratio, tuple(ratios), offset, *matrices, steps, blank, setting.reach)

    decoy, horizon = BoundedDecoy(plant, plan), plant.model.horizon
    moving = decoy.followed & ~plant.still
    work = setting.width * max(moving.sum(), 1) * (moving.sum() + len(decoy.rows.tops) + 1)
    outputs, rows = 2 * decoy.rows.outputs, decoy.rows.matrix.values.mid
    most = int(min(_PRODUCTS * setting.style.thoroughness / work, MAX_STEPS, 1e7 / setting.width / (len(rows.T) + 4)))
    units = setting.units @ np.abs(rows)
    units[:outputs] = max(solution.gap, 1e-6 * program.scale)
    exact = None if setting.feedback.any() or (horizon or np.inf) < 1e8 else lambda: plant.exactly(moving)
    span = min(most if horizon is None else max(horizon, 1), 10**9)
    flow, starts = setting.flow[moving][:, moving], solution.offset[:, moving]
    plan = replace(plan, metric=fit_metric(flow, setting.units[moving], starts, rows[moving] / units, span, exact))
    most = most if horizon is None else min(most, horizon + 1)
    best, failure = (plan, np.inf), "its bound on the gap is not finite"
    while True:
        checkpoint()
        try:
            gap = BoundedDecoy(plant, plan).gap()
            # With no decay, more steps change nothing.
            stalled = gap > best[1] * (1 - _NEAR / 10) and plan.steps > 4 * program.steps
            best = min(best, (plan, gap), key=lambda pair: pair[1])
            if stalled or gap <= enough or (gap <= solution.gap * (1 + _NEAR) and not gap <= enough * (1 + _NEAR)):
                break
        except Rejected as error:
            failure = str(error)
            if "or later" not in failure or plan.steps > 16 * program.steps:
                break
        if plan.steps >= most or (best[1] == np.inf and plan.steps > 16 * program.steps):
            break
        plan = replace(plan, steps=min(4 * plan.steps, most))
    if best[1] == np.inf:
        drifts = horizon is None and abs(setting.rate - 1) < MARGINAL and plant.model.sampling
        raise NoProof(_ROUNDED if drifts else failure)
    return best


def _offset(setting: Setting, solution: Solution, ratio: fmpq) -> Rationals:
    """In short decimals, but for one state in each equality of the decoy starts, which makes that hold exactly."""
    rows = []
    flat = {direction: slab.low for direction, slab in setting.decoys.slabs.items() if slab.width == 0}
    sides = {direction: setting.chart.along(direction) for direction in flat}
    moved = solution.offset.any(axis=0) | (ratio != 1)
    for column, values in zip(setting.columns, solution.offset, strict=True):
        row = [
            decimal(x, _DIGITS) if abs(x) > 1e-13 * unit else fmpq(0)
            for x, unit in zip(values, setting.units, strict=True)
        ]
        equations = []
        for direction, level in flat.items():
            wanted = (level if column == 0 else 0) - ratio * sides[direction][column]
            equations.append(({i: c for i, c in direction if moved[i]}, wanted - sum(c * row[i] for i, c in direction)))
        if (change := solve_exactly(equations)) is None:
            raise NoProof("its start cannot meet the equalities of the initial set")
        rows.append(tuple(x + change.get(i, 0) for i, x in enumerate(row)))
    return tuple(rows)
