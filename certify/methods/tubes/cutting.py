"""Cuts the box of secret starts until the tube from each part keeps its decoys close."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from certify.checker.bounds.boxes import halves
from certify.checker.tubes.argument import Tube
from certify.checker.tubes.check import LANES, boxes_of
from certify.checker.tubes.pairs import Mask
from certify.checker.tubes.stepping import Slice, Stepper
from certify.failures import NoProof
from certify.polynomials.numeric import Array
from opacity_model.model import Model
from opacity_model.resumable import checkpoint

_HALVINGS = 3  # Of a box that fails, before its parts are tried. A few lanes cost no more than one.
_MOST_BOXES = 600
_MARGIN = 1e-4  # Of delta, so that another machine's last bits cannot turn the certificate.
_PROBES = 2  # Single starts that go with the first parts. If the tube of one fails, no cut can help.
_LOOK_EVERY = 3  # Steps between looks at which coordinates cause the remainders.


@dataclass(eq=False)
class _Box:
    low: Array
    high: Array
    axis: int | None = None
    parts: list[_Box] = field(default_factory=list)

    def cut(self, blame: Array, halvings: int) -> list[_Box]:
        """Each time across the coordinate that is most to blame. Returns the leaves."""
        if not halvings:
            return [self]
        self.axis = int(blame.argmax())
        low, high = halves(self.low[:, None], self.high[:, None], np.array([self.axis]))
        self.parts = [_Box(*ends) for ends in zip(low.T, high.T, strict=True)]
        blame = blame / np.where(np.arange(len(blame)) == self.axis, 2, 1)
        return [leaf for part in self.parts for leaf in part.cut(blame, halvings - 1)]

    def cuts(self) -> bytes:
        nodes = [self]
        for node in nodes:
            nodes += node.parts
        return bytes(0 if node.axis is None else 1 + node.axis for node in nodes)


@dataclass
class _Trial:
    """What became of some boxes."""

    failed: Mask
    blame: Array
    """[lane, coordinate]."""
    reasons: dict[int, str] = field(default_factory=dict)
    gap: float = 0.0
    """The widest of the lanes that held."""


def with_cuts(model: Model, tube: Tube, delta: float) -> tuple[Tube, float]:
    """The tube with cuts that prove it at delta, and its bound on the gap. Raises `NoProof` with the first fault."""
    stepper, (low, high) = Stepper(model, tube), next(boxes_of(replace(tube, cuts=bytes(1))))
    root = _Box(low[:, 0], high[:, 0])
    corners = np.where(np.random.default_rng(0).random((_PROBES, len(low))) < 0.5, root.low, root.high)
    waiting, probes, count, gap = [root], [_Box(point, point) for point in corners], 0, 0.0
    while waiting:
        # The latest first, so that a part which no cut can mend is met early.
        batch, waiting = waiting[-LANES:], waiting[:-LANES]
        is_second = count == 1
        trial, count = _follow(stepper, batch, probes if is_second else [], delta), count + len(batch)
        for lane in np.flatnonzero(trial.failed).tolist():
            waiting += batch[lane].cut(trial.blame[lane], _HALVINGS if trial.failed.sum() <= LANES >> _HALVINGS else 2)
            if count + len(waiting) > _MOST_BOXES:
                raise NoProof(f"with the starts in {count} boxes, {trial.reasons[lane]}")
        gap = max(gap, trial.gap)
    return replace(tube, cuts=root.cuts()), gap


def _follow(stepper: Stepper, batch: list[_Box], probes: list[_Box], delta: float) -> _Trial:
    """Raises `NoProof` if a probe fails."""
    boxes = [*batch, *probes]
    low, high = np.array([box.low for box in boxes]).T, np.array([box.high for box in boxes]).T
    trial, gaps = _Trial(np.zeros(len(boxes), bool), np.where(high > low, 1e-9, 0.0).T), np.zeros(len(boxes))
    for now in stepper.slices(low, high):
        checkpoint()
        too_far = ~(now.gaps <= delta * (1 - _MARGIN))
        for words, lanes in (*now.faults.items(), ("the bound on the gap passes delta", too_far)):
            for lane in np.flatnonzero(lanes & ~trial.failed).tolist():
                trial.failed[lane], trial.reasons[lane] = True, f"at step {now.step} {words}"
                if lane >= len(batch):
                    raise NoProof(f"even from a single start, {trial.reasons[lane]}")
        gaps = np.fmax(gaps, now.gaps)
        if now.step % _LOOK_EVERY == 0 and now.step < stepper.tube.steps:
            trial.blame += _blame(stepper, now) * ~trial.failed[:, None]
        if trial.failed.all():
            break
    trial.gap = float(gaps[~trial.failed].max(initial=0.0))
    return trial


def _blame(stepper: Stepper, now: Slice) -> Array:
    """Each coordinate's share in the width of each operation's arguments, weighed by that operation's remainder."""
    count = len(now.states)
    blame = np.zeros((len(now.gaps), count))
    for number, node in stepper.circuit.nodes.items():
        if args := [now.values.of(arg).forms for arg in node.args]:
            result, known = now.values.nodes[number].forms, max(arg.terms.shape[2] for arg in args)
            remainder = (np.abs(result.terms[:, :, known:]).sum(axis=2) / result.radii[:, ::2]).sum(axis=1)
            for arg in (arg for arg in args if arg.terms.shape[2] > count):
                shares = (np.abs(arg.terms[:, :, 1 : 1 + count]) / arg.radii[:, ::2].sum(axis=1)[:, None, None]).sum(
                    axis=1
                )
                blame += np.nan_to_num(remainder[:, None] * shares, posinf=0)
    return blame
