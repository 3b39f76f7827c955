"""What must be true on boxes for a strategy to keep its decoy close. All of it is derived here, from the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce
from math import prod

import numpy as np

from certify.checker.bounds.argument import CLOCK, Box, Contraction, Polynomials, Strategy
from certify.checker.bounds.boxes import Claim, OnBoxes, cancelling, valid
from certify.checker.bounds.matrices import definiteness, growth, product, transposed
from certify.checker.bounds.motion import BETWEEN, expression, motion, shared, sources
from certify.checker.bounds.slopes import ONE, ZERO, Slopes, minus, plus, times
from certify.checker.bounds.taylor import MAX_MONOMIALS, Taylor
from certify.checker.exact.formulas import Rejected
from opacity_model.conditions import Compare, Condition, conjuncts
from opacity_model.expressions import Apply, Const, Expr, Power, Var, mentioned, walk
from opacity_model.model import Model
from opacity_model.trees import sides_of
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array

Goal = Condition | Callable[[OnBoxes], Array]
MAX_LEVELS = 16
_SHARES = (1.0, 0.25, 0.06, 0.015, 0.004)  # Tried for mu in `_level_kept`. Any number up to 1 would be sound.


class Claims:
    """`path` holds the tests that lead to the strategy."""

    def __init__(self, model: Model, strategy: Strategy, path: Sequence[Condition], delta: Fraction) -> None:
        self.model, self.strategy, self.delta = model, strategy, delta
        decoy = strategy.decoy
        self.motion = moving = motion(model, strategy.start, decoy, strategy.clock)
        if valid(strategy.box).keys() != moving.following.keys():
            raise Rejected(f"the invariant's variables must be {', '.join(moving.following)}")
        self.box = {name: strategy.box[name] for name in moving.following}
        self._starts = {name: strategy.starts[name] for name in model.state_names if name in strategy.starts}
        needed = mentioned(list(moving.entry.values())) - {BETWEEN}
        if not needed <= valid(self._starts).keys() or len(self._starts) != len(strategy.starts):
            raise Rejected("the box of the starts lacks a state that matters, or names what is no state")
        if (count := len(strategy.levels.coefficients)) > MAX_LEVELS:
            raise Rejected(f"an invariant has more than {MAX_LEVELS} levels")
        for polynomials in (strategy.levels, *([decoy.metric] if isinstance(decoy, Contraction) else [])):
            Taylor(polynomials, len(self.box), slice(0))  # Rejects bad monomials, even if no polynomial has them.
        self._levels = [Taylor(strategy.levels, len(self.box), slice(k, k + 1)) for k in range(count)]
        self.now, self.later, self.first = (
            [_scaled(values[name], *ends) for name, ends in self.box.items()]
            for values in ({name: Var(name) for name in self.box}, moving.following, moving.entry)
        )
        self._inputs = _inputs(
            model, [*moving.following.values(), *sides_of([*moving.given, *moving.stepping.values()])]
        )
        self._starting = tuple(
            part
            for part in (*conjuncts(model.secret_starts), *path)
            if mentioned(sides_of([part])) <= strategy.starts.keys()
        )
        conditions = [*moving.known, *moving.given, *moving.always.values(), *moving.stepping.values(), *self._starting]
        roots = [*self.later, *self.first, *moving.defined, *sides_of(conditions)]
        self._width = self._floats(roots, strategy.levels)

    def _floats(self, roots: Sequence[Expr], polynomials: Polynomials | None = None) -> int:
        """An estimate for `Claim.width`: a form for each node, and two expansions of each polynomial."""
        symbols = max(len(self.box) + len(self._inputs), len(self._starts) + 1)
        floats = sum(1 for _ in walk(roots)) * (symbols + 4)
        if polynomials is None:
            return floats
        monomials = min(sum(prod(n + 1 for n in powers) for powers in polynomials.exponents), MAX_MONOMIALS)
        return floats + len(polynomials.coefficients) * (4 * monomials + 6 * symbols**2)

    def __iter__(self) -> Iterator[Claim]:
        """Those that need cuts or an exact proof."""
        return (claim for claim in self.every() if not claim.evident)

    def of_invariant(self) -> Iterator[Claim]:
        """Those among them that hold for every metric and every delta."""
        return (claim for claim in self._invariance() if not claim.evident)

    def every(self) -> Iterator[Claim]:
        yield from self._invariance()
        if isinstance(decoy := self.strategy.decoy, Contraction):
            same = shared(self.model, self.strategy.start, decoy)
            yield from self._signs(decoy.signs, same)
            yield from self._contraction(decoy, same)
        else:
            yield from self._closeness()

    def _at_start(self, name: str, goal: Goal) -> Claim:
        between = {BETWEEN: (Fraction(0), Fraction(1))} if isinstance(self.strategy.decoy, Contraction) else {}
        return Claim(name, valid({**self._starts, **between}), self._starting, goal, width=self._width)

    def _on_invariant(
        self, name: str, goal: Goal, step: bool = False, given: bool = True, kinks: Mapping[str, Expr] | None = None
    ) -> Claim:
        """With `step`, for every input; and with `given` too, only for the steps that the secret run can take."""
        moving, box = self.motion, valid({**self.box, **(self._inputs if step else {})})
        premises = moving.known
        if step:
            premises += moving.given if given else tuple(conjuncts(self.model.input_condition))
        premises = tuple(premise for premise in premises if not _plain(premise, box))
        exactly = None if callable(goal) else ((*_within(box), *moving.known), goal)
        if name in moving.of_model:
            exactly = (self.model.state_set, self.model.input_set), moving.of_model[name]
        return Claim(name, box, premises, goal, self._level_values, kinks or {}, exactly, self._width)

    def _invariance(self) -> Iterator[Claim]:
        """Runs start in it, no step leads out of it, and on it the model is defined and the decoy is in X and U."""
        moving, box = self.motion, self.box
        for k in range(len(self._levels)):
            yield self._at_start(f"level {k} at the start", partial(self._level_entered, k))
            yield self._on_invariant(f"level {k} is kept", partial(self._level_kept, k), step=True)
        for name, (low, high) in box.items():
            later, (floor, top) = moving.following[name], moving.bounded.get(name, (None, None))
            if name == CLOCK:
                floor, top = Fraction(0), Fraction(1)
                if (low, high) != (floor, top):
                    raise Rejected("the clock's range must be from 0 to 1")
            if later != Var(name) and (floor is None or floor < low):
                yield self._on_invariant(f"lower end of {name}", Compare(later, ">=", Const(low)), step=True)
            if later != Var(name) and (top is None or top > high):
                yield self._on_invariant(f"upper end of {name}", Compare(later, "<=", Const(high)), step=True)
        yield self._on_invariant("defined", partial(_defined, moving.defined), step=True, given=False)
        yield from (self._on_invariant(name, goal) for name, goal in moving.always.items() if not _plain(goal, box))
        yield from (self._on_invariant(name, goal, step=True) for name, goal in moving.stepping.items())

    def _level_values(self, on: OnBoxes) -> list[Affine]:
        return [level(on.vector(self.now))[0] for level in self._levels]

    def _level_entered(self, k: int, on: OnBoxes) -> Array:
        return self._levels[k](on.vector(self.first))[0].low

    def _level_kept(self, k: int, on: OnBoxes) -> Array:
        """g(next) = (g(next) - g + mu g) + (1 - mu) g, which is at least 0 if the first part is and mu <= 1."""
        level, change = on.levels[k], self._levels[k].change(on.vector(self.now), on.vector(self.later))[0]
        shares: list[Array | float] = [*_SHARES, np.minimum(-cancelling(change, level), 1)]
        return reduce(np.fmax, ((change + level.scaled(share)).low for share in shares))

    def _closeness(self) -> Iterator[Claim]:
        gaps, delta = self.motion.gaps, Const(self.delta)
        if self.model.norm == "euclidean" and len(gaps) > 1:
            yield self._on_invariant("close", Compare(plus(*(Power(gap, 2) for gap in gaps)), "<=", Power(delta, 2)))
            return
        for k, gap in enumerate(gaps):
            yield self._on_invariant(f"close {k} from above", Compare(gap, "<=", delta))
            yield self._on_invariant(f"close {k} from below", Compare(Apply("neg", (gap,)), "<=", delta))

    def _signs(self, signs: Mapping[str, int], same: set[str]) -> Iterator[Claim]:
        """sign_i sign_j J_ij > 0 for each error j that feeds an error i with a sign, so that no sign changes."""
        apart = [name for name in self.box if name not in same and name != CLOCK]
        if not signs.keys() <= set(apart) or not set(signs.values()) <= {1, -1}:
            raise Rejected("a sign must be 1 or -1, and be that of a state with an error")
        for name, sign in signs.items():
            slopes = Slopes(apart)
            (row,) = slopes([self.motion.following[name]])
            if not row.keys() <= signs.keys():
                raise Rejected(f"the error in {name} has a sign, but one that feeds it has none")
            if entries := [times(Const(Fraction(sign * signs[other])), slope) for other, slope in row.items()]:
                goal = partial(_positive, entries)
                claim = self._on_invariant(f"sign of {name}", goal, step=True, given=False, kinks=slopes.kinks)
                yield replace(claim, width=claim.width + self._floats(entries))

    def _contraction(self, decoy: Contraction, same: set[str]) -> Iterator[Claim]:
        """Along the runs in between, the error e = dx/ds keeps to e e' <= W, and so |H e| <= delta.

        e0 e0' < W at the start,   J W J' < W(next),   H W H' < delta^2 I
        """
        outputs = list(self.model.outputs.values())
        names = [name for name in sources(self.model, mentioned(outputs)) if name not in same]
        if len(decoy.metric.coefficients) != len(names) * (len(names) + 1) // 2:
            raise Rejected(f"the metric must be a matrix over {', '.join(names) or 'no state'}")
        if not names:
            return
        metric, size = Taylor(decoy.metric, len(self.now)), len(names)
        square = np.zeros((size, size), dtype=int)
        square[np.triu_indices(size)] = square.T[np.triu_indices(size)] = np.arange(len(decoy.metric.coefficients))
        states = {name: Var(name) for name in self.model.state_names}
        errors = [minus(expression(self.strategy.start[name], states), Var(name)) for name in names]
        stepping, showing = Slopes(names), Slopes(names)
        rows = zip(names, stepping([self.motion.following[name] for name in names]), strict=True)
        drift = [[minus(row.get(v, ZERO), ONE) if v == own else row.get(v, ZERO) for v in names] for own, row in rows]
        seen = [[row.get(v, ZERO) for v in names] for row in showing(outputs)]

        def entered(on: OnBoxes) -> Array:
            error = on.vector(errors)[:, None]
            return definiteness(metric(on.vector(self.first))[(square,)] - product(error, transposed(error)))

        def kept(on: OnBoxes) -> Array:
            now = on.vector(self.now)
            change = metric.change(now, on.vector(self.later))
            return growth(change[(square,)], metric(now)[(square,)], _matrix(on, drift))

        def covers(rows: list[list[Expr]], on: OnBoxes) -> Array:
            h, limit = _matrix(on, rows), Const(self.delta**2)
            limits = _matrix(on, [[limit if i == j else ZERO for j in range(len(rows))] for i in range(len(rows))])
            return definiteness(limits - product(product(h, metric(on.vector(self.now))[(square,)]), transposed(h)))

        claims = [self._at_start("metric at the start", entered)]
        for k, some in enumerate([seen] if self.model.norm == "euclidean" else [[row] for row in seen]):
            claims.append(self._on_invariant(f"metric covers outputs {k}", partial(covers, some), kinks=showing.kinks))
        claims.append(self._on_invariant("metric is kept", kept, step=True, kinks=stepping.kinks))
        more = self._floats([slope for row in (*drift, *seen) for slope in row], decoy.metric)
        more += 8 * len(outputs) ** 2 * self._floats([ZERO])
        yield from (replace(claim, width=claim.width + more) for claim in claims)


def _scaled(value: Expr, low: Fraction, high: Fraction) -> Expr:
    return times(minus(value, Const((low + high) / 2)), Const(2 / Fraction(high - low or 2)))


def _inputs(model: Model, roots: Sequence[Expr]) -> Box:
    used, box = mentioned(roots), {}
    for entry in (entry for entry in model.inputs if entry.name in used):
        if entry.low is None or entry.high is None:
            raise Rejected(f"the input {entry.name} has no bound, so no box holds it")
        box[entry.name] = entry.low, entry.high
    return box


def _within(box: Box) -> list[Condition]:
    return [
        Compare(Var(v), op, Const(end)) for v, ends in box.items() for op, end in zip((">=", "<="), ends, strict=True)
    ]


def _plain(goal: Condition, box: Box) -> bool:
    """Whether the goal is a bound on one variable that the box meets."""
    if not (isinstance(goal, Compare) and isinstance(goal.left, Var) and isinstance(goal.right, Const)):
        return False
    (low, high), bound = box[goal.left.name], goal.right.value
    return (goal.op == ">=" and low >= bound) or (goal.op == "<=" and high <= bound)


def _defined(roots: Sequence[Expr], on: OnBoxes) -> Array:
    return np.where(np.isfinite(on.vector(roots).size).all(axis=0), 1.0, np.nan)


def _positive(roots: Sequence[Expr], on: OnBoxes) -> Array:
    return on.vector(roots).low.min(axis=0)


def _matrix(on: OnBoxes, rows: Sequence[Sequence[Expr]]) -> Affine:
    places = np.arange(len(rows) * len(rows[0])).reshape(len(rows), -1)
    return on.vector([entry for row in rows for entry in row])[(places,)]
