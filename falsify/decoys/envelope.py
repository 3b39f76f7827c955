"""A range that holds the outputs of all decoys at each step, by plain interval arithmetic.

No decoy's gap is less than the secret run's distance from these ranges. Where the dynamics are monotone some decoy
reaches that bound, and the search for a better one can stop. Rounding is ignored: this only saves work.
"""

from __future__ import annotations

import math

import numpy as np

from falsify.plants.plant import TapePlant
from falsify.problem import Problem
from opacity_model.floating.sets import FloatSet
from opacity_model.floating.tape import Array, to_float
from opacity_model.functions import PRIMITIVES, Domain
from opacity_model.kernels import interpreter as ops

Range = tuple[float, float]
_WHOLE, _EMPTY = (-math.inf, math.inf), (math.inf, -math.inf)
_WORK = 10_000  # Instructions in all, which take Python about as long as one serious search for a decoy.


class Envelope:
    def __init__(self, problem: Problem) -> None:
        plant, usable = problem.plant, problem.decoys.pieces and problem.inputs.pieces
        self._tape = plant.lean if usable and isinstance(plant, TapePlant) else None
        self._most = _WORK // plant.cost
        self._states, self._inputs = _hull(problem.decoys), _hull(problem.inputs)
        self._allowed = [
            (-math.inf if s.low is None else to_float(s.low), math.inf if s.high is None else to_float(s.high))
            for s in problem.model.states
        ]
        self._outputs = np.empty((0, plant.outputs, 2))

    def overshoot(self, target: Array) -> Array:
        """How far outputs, given as [step, output], lie outside the ranges. It is 0 where no range is known."""
        self._extend(min(len(target), self._most))
        known, beyond = self._outputs[: len(target)], np.zeros(target.shape)
        seen = target[: len(known)]
        beyond[: len(known)] = seen - np.minimum(np.maximum(seen, known[:, :, 0]), known[:, :, 1])
        return beyond

    def _extend(self, steps: int) -> None:
        tape = self._tape
        if tape is None or steps <= len(self._outputs):
            return
        code, constants, rows = tape.code.tolist(), [(c, c) for c in tape.constants.tolist()], []
        for _ in range(steps - len(self._outputs)):
            r = self._states + self._inputs + constants
            for op, _, a, b in code:
                r.append(_apply(op, r[a], r[b], a == b))
            rows.append([r[k] for k in tape.shown[:-1].tolist()])
            following = [r[k] for k in tape.carried.tolist()]
            self._states = [(max(a[0], b[0]), min(a[1], b[1])) for a, b in zip(following, self._allowed, strict=True)]
            if any(low > high for low, high in self._states):
                self._tape = None  # Every decoy has left X.
                break
        self._outputs = np.concatenate([self._outputs, rows])


def _hull(region: FloatSet) -> list[Range]:
    lows = zip(*(piece.low.tolist() for piece in region.pieces), strict=True)
    highs = zip(*(piece.high.tolist() for piece in region.pieces), strict=True)
    return list(zip(map(min, lows), map(max, highs), strict=True))


def _apply(op: int, a: Range, b: Range, same: bool) -> Range:
    if op in (ops.WHEN, ops.UNLESS):
        return b if (a[1] >= 0 if op == ops.WHEN else a[0] < 0) else _EMPTY
    try:
        low, high = _image(op, a, b, same)
    except (ArithmeticError, ValueError):
        return _WHOLE
    return (low, high) if low <= high else _WHOLE  # False for NaN.


def _image(op: int, a: Range, b: Range, same: bool) -> Range:
    match op:
        case ops.ADD:
            return a[0] + b[0], a[1] + b[1]
        case ops.EITHER:
            return min(a[0], b[0]), max(a[1], b[1])
        case ops.POW:
            return max(a[0], 0.0) ** b[0], max(a[1], 0.0) ** b[0]
        case ops.SUB:
            return a[0] - b[1], a[1] - b[0]
        case ops.MUL if not same:
            corners = [x * y if x and y else 0.0 for x in a for y in b]
            return min(corners), max(corners)
        case ops.MUL | ops.ABS:
            low, high = max(a[0], -a[1], 0.0), max(-a[0], a[1])
            return (low * low, high * high) if op == ops.MUL else (low, high)
        case ops.DIV if b[0] > 0 or b[1] < 0:
            return _image(ops.MUL, a, (1 / b[1], 1 / b[0]), False)
        case ops.MIN | ops.MAX:
            pick = min if op == ops.MIN else max
            return pick(a[0], b[0]), pick(a[1], b[1])
    return _called(ops.CALLED[op], a) if op in ops.CALLED else _WHOLE


def _called(name: str, a: Range) -> Range:
    known, ends = PRIMITIVES[name], [getattr(math, name)(end) for end in a]

    def passes(angle: float, period: float) -> bool:
        return (angle - a[0]) % period <= a[1] - a[0]

    if known.domain is Domain.BETWEEN_POLES and passes(math.pi / 2, math.pi):
        return _WHOLE
    if known.peak is not None:
        crest = known.peak * math.pi / 2
        ends += [top for top, angle in ((1.0, crest), (-1.0, crest + math.pi)) if passes(angle, math.tau)]
    return min(ends), max(ends)
