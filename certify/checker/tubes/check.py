"""The rules of a certificate by tubes: the starts are exact obligations, and every later step is bounded."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from certify.checker.bounds.boxes import Claim, cover, valid
from certify.checker.certificate import leaves
from certify.checker.exact.formulas import FALSE, AllOf, Atom, Rejected
from certify.checker.exact.obligations import Obligation, Rules, only, set_obligations
from certify.checker.exact.system import System
from certify.checker.tubes.argument import Tube, Tubes
from certify.checker.tubes.pairs import outward
from certify.checker.tubes.stepping import Stepper
from opacity_model.conditions import EVERYWHERE
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.trusted.affine import limit_sum
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.intervals import rational

LANES = 32  # Boxes at a time: enough to hide the cost of Python, and few enough to stay near the cache.
MAX_ORDER = 1_000
MAX_WORK = 10**9
"""Boxes times steps times operations. It is far above what the prover makes."""


def obligations(model: Model, argument: Tubes, delta: Fraction) -> Iterator[Obligation]:
    """The sets are defined, and for x in a piece: s(x) is a decoy start, and each coordinate is in its range."""
    if model.opacity != INITIAL_STATE:
        raise Rejected(f"its form says nothing of {model.opacity} opacity")
    system = System(model)
    yield from set_obligations(model)
    starts = system.holds(model.secret_starts, system.x)
    for k, (path, tube) in enumerate(leaves(argument.pieces)):
        only(system.x, path)
        yield Obligation(
            f"start {k}", (starts, *path), FALSE if tube is None else _started(system, tube), system.lifting
        )


def _started(system: System, tube: Tube) -> AllOf:
    if tube.start.keys() != system.x.keys():
        raise Rejected("a start map does not give each state of the model")
    only(system.x, (), [*tube.start.values(), *(one.value for one in tube.coordinates)])
    sides = [
        side for one in tube.coordinates for side in (one.value - rational(one.low), -one.value + rational(one.high))
    ]
    return AllOf((system.holds(system.model.decoy_starts, tube.start), *map(Atom, sides)))


def boxes_of(tube: Tube) -> Iterator[tuple[Array, Array]]:
    """The leaves of its cuts, as [coordinate, lane]."""
    box = valid({str(k): (one.low, one.high) for k, one in enumerate(tube.coordinates)})
    for low, high in cover(Claim("starts", box, (), EVERYWHERE), tube.cuts):
        yield from ((low[:, k : k + LANES], high[:, k : k + LANES]) for k in range(0, low.shape[1], LANES))


def check(model: Model, argument: Tubes, delta: Fraction) -> None:
    limit_sum(len(model.outputs))
    work, within = 0, outward(delta, delta)[0]
    for tube in (tube for _, tube in leaves(argument.pieces) if tube is not None):
        if tube.period is None and (model.horizon is None or tube.steps < model.horizon):
            raise Rejected(f"its tube ends at step {tube.steps}, and the runs go on")
        if tube.steps < 0 or not 0 <= tube.order <= MAX_ORDER or (tube.period is not None and tube.period < 1):
            raise Rejected(f"its steps or its period are too few, or its order is not from 0 to {MAX_ORDER:,}")
        stepper = Stepper(model, tube)
        work += (
            max(tube.cuts.count(0), LANES) * (tube.steps + (tube.period or 0) + 1) * (len(stepper.circuit.nodes) + 1)
        )
        if work > MAX_WORK:
            raise Rejected("its tubes pass the limit on work")
        with np.errstate(all="ignore"):
            for now in (now for box in boxes_of(tube) for now in stepper.slices(*box)):
                if now.faults:
                    raise Rejected(f"at step {now.step} {next(iter(now.faults))}")
                if not (now.gaps <= within).all():
                    raise Rejected(f"at step {now.step} the outputs may be {now.gaps.max():.6g} apart")


RULES = {Tubes: Rules(obligations, check)}
