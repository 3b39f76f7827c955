"""The rules of a certificate by tubes: the starts are exact obligations, and every later step is bounded."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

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
from opacity_model.trusted.metering import scratch

LANES = 32  # Boxes at a time: enough to hide the cost of Python, and few enough to stay near the cache.
# The limits keep a hostile file from taking time or memory without end. Each is well above what the prover makes.
MAX_ORDER = 1_000
MAX_STEPS = 2_000  # For `steps`, and for `period`.
MAX_BOXES = 10_000
MAX_BITS = 4_096  # Of a numerator or a denominator.
MAX_PRODUCTS = 200  # In the steering. Each keeps up to a megabyte.
MAX_WORK = 2 * 10**7
"""Batches of boxes times `Stepper.work`, summed over the tubes."""


def obligations(model: Model, argument: Tubes, delta: Fraction) -> Iterator[Obligation]:
    """The sets are defined, and for x in a piece: s(x) is a decoy start, and each coordinate is in its range."""
    if model.opacity != INITIAL_STATE:
        raise Rejected(f"its form says nothing of {model.opacity} opacity")
    system = System(model)
    yield from set_obligations(model)
    starts = system.holds(model.secret_starts, system.x)
    for k, (path, tube) in enumerate(leaves(argument.pieces)):
        only(system.x, path)
        goal = FALSE if tube is None else _started(system, tube)
        yield Obligation(f"start {k}", (starts, *path), goal, system.lifting)


def _started(system: System, tube: Tube) -> AllOf:
    if tube.start.keys() != system.x.keys():
        raise Rejected("a start map does not give each state of the model")
    only(system.x, (), [*tube.start.values(), *(one.value for one in tube.coordinates)])
    sides = []
    for one in tube.coordinates:
        sides += [Atom(one.value - rational(one.low)), Atom(-one.value + rational(one.high))]
    return AllOf((system.holds(system.model.decoy_starts, tube.start), *sides))


def boxes_of(tube: Tube) -> Iterator[tuple[Array, Array]]:
    """The leaves of its cuts, as [coordinate, lane]."""
    box = valid({str(k): (one.low, one.high) for k, one in enumerate(tube.coordinates)})
    for low, high in cover(Claim("starts", box, (), EVERYWHERE), tube.cuts):
        yield from ((low[:, k : k + LANES], high[:, k : k + LANES]) for k in range(0, low.shape[1], LANES))


def check(model: Model, argument: Tubes, delta: Fraction) -> None:
    """From each box of each tube, no step has a fault or a gap above delta. The limits are tested first."""
    limit_sum(len(model.outputs))
    tubes, work = [tube for _, tube in leaves(argument.pieces) if tube is not None], 0
    for tube in tubes:
        if tube.period is None and (model.horizon is None or tube.steps < model.horizon):
            raise Rejected(f"its tube ends at step {tube.steps}, and the runs go on")
        _within_limits(tube)
        with scratch():
            work += Stepper(model, tube).work * sum(1 for _ in boxes_of(tube))
        if work > MAX_WORK:
            raise Rejected("its tubes pass the limit on work")
    for tube in tubes:
        with scratch():
            _follow(Stepper(model, tube), outward(delta, delta)[0])


def _follow(stepper: Stepper, delta: float) -> None:
    for low, high in boxes_of(stepper.tube):
        for now in stepper.slices(low, high):
            if now.faults:
                raise Rejected(f"at step {now.step} {next(iter(now.faults))}")
            if not (now.gaps <= delta).all():
                raise Rejected(f"at step {now.step} the outputs may be {now.gaps.max():.6g} apart")


def _within_limits(tube: Tube) -> None:
    if not 0 <= tube.steps <= MAX_STEPS:
        raise Rejected(f"its steps are not from 0 to {MAX_STEPS:,}")
    if tube.period is not None and not 1 <= tube.period <= MAX_STEPS:
        raise Rejected(f"its period is not from 1 to {MAX_STEPS:,}")
    if not 0 <= tube.order <= MAX_ORDER:
        raise Rejected(f"its order is not from 0 to {MAX_ORDER:,}")
    if len(tube.cuts) >= 2 * MAX_BOXES:
        raise Rejected(f"its cuts make more than {MAX_BOXES:,} boxes")
    if sum(len(names[1:]) for rule in tube.steering.values() for names in rule.value.terms) > MAX_PRODUCTS:
        raise Rejected(f"its steering has more than {MAX_PRODUCTS} products")
    ranged = [*tube.coordinates, *tube.steering.values()]
    numbers = [rational(end) for one in ranged for end in (one.low, one.high)]
    numbers += [c for poly in (*tube.start.values(), *(one.value for one in ranged)) for c in poly.terms.values()]
    if any(number.height_bits() > MAX_BITS for number in numbers):
        raise Rejected(f"one of its numbers has more than {MAX_BITS:,} bits")


RULES = {Tubes: Rules(obligations, check)}
