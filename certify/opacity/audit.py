"""Proves or refutes a barrier and a policy that someone else wrote."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from certify.budget import Budget, NoProof, OutOfTime
from certify.checker.certificate import Branch, Certificate, Mode, Move, Opacity, hat
from certify.checker.formulas import Atom, Formula, negation
from certify.checker.obligations import Obligation, obligations
from certify.checker.system import pair
from certify.numeric import Function
from certify.opacity.plans import Values
from certify.opacity.regions import Region
from certify.opacity.starts import start_maps
from certify.pieces import Piece, graft, partition, pieces
from certify.proving.boxes import middle_of
from certify.proving.knowledge import Knowledge
from certify.proving.points import Point, breaking
from certify.proving.search import certify, holds
from certify.setting import Setting
from opacity_model.candidates import Candidate
from opacity_model.errors import ModelError
from opacity_model.expressions import Expr
from opacity_model.intervals import fraction, rational
from opacity_model.polynomials import Poly

_SPLITS = 3


@dataclass(frozen=True)
class Refutation:
    obligation: str
    """In words."""
    point: Point


def audit(setting: Setting, candidate: Candidate, delta: Fraction, budget: Budget) -> Certificate | Refutation:
    """Raises `NoProof` if there is neither a proof nor a point. The checker has not yet seen the certificate."""
    invariant = Atom(-_polynomial(setting, candidate.barrier, "barrier") + rational(candidate.level))
    policy = {name: _polynomial(setting, candidate.policy[name], f"[policy] {name}") for name in setting.inputs}
    modes = (Mode((invariant,), Move(policy, 0)),)
    given = {name: _polynomial(setting, x, f"[start] {name}") for name, x in (candidate.start or {}).items()}
    needed = list(obligations(setting.model, Opacity(Move(given or setting.x, 0), modes), delta))
    needed = [one for one in needed if given or not one.name.startswith("start")]
    # A policy that cannot be carried out is the most basic fault, so steps are looked at first.
    needed.sort(key=lambda one: not one.name.startswith(("domain", "step")))
    duties = [(one, words, duty) for one in needed for words, duty in _duties(setting, one, policy, invariant)]

    def refutation(rounds: int) -> Refutation | None:
        for obligation, words, duty in duties:
            budget.check()
            if (point := breaking(obligation, duty, rounds)) is not None:
                return Refutation(words, point)
        return None

    if found := refutation(40):
        return found
    try:
        start = Move(given, 0) if given else _start(setting, invariant, budget)
        return start if isinstance(start, Refutation) else certify(setting.model, Opacity(start, modes), delta, budget)
    except OutOfTime:
        raise
    except NoProof:
        if found := refutation(600):
            return found
        raise


def _polynomial(setting: Setting, expression: Expr, place: str) -> Poly:
    poly = setting.lifting.polys([expression], pair(setting.x, setting.x_hat) | setting.u)[0]
    if not poly.variables.isdisjoint(setting.lifting.calls):
        raise ModelError(f"{place}: a candidate must be a polynomial. Expand or bound the functions in it.")
    return poly


def _duties(setting: Setting, obligation: Obligation, policy: Values, invariant: Atom) -> Iterator[tuple[str, Formula]]:
    """The parts of an obligation's goal, each with what it asks in words."""
    kind = obligation.name.split()[0]
    if kind == "step":
        answer = setting.step(setting.x_hat, policy)
        yield "the policy must stay in U", setting.in_u(policy)
        yield "the decoy must stay in X", setting.in_x(answer)
        kept = Atom(invariant.poly.substitute(pair(setting.following, answer)))
        yield "a step must keep the barrier at or below its level", kept
    else:
        words = {
            "start": "each secret start must be given a non-secret start, with the barrier at or below its level",
            "close": "the outputs must be within delta wherever the barrier is at or below its level",
        }
        yield words.get(kind, "each function must be applied inside its domain"), obligation.goal


def _start(setting: Setting, invariant: Atom, budget: Budget) -> Branch[Move] | Move | Refutation:
    """A start map into the level set, or a secret start that is proved to have no decoy start in it."""
    model, lifting = setting.model, setting.lifting
    decoys = [Region(setting, p, budget) for p in pieces(lifting, setting.holds(model.decoy_starts, setting.x), budget)]
    for piece in pieces(lifting, setting.holds(model.secret_starts, setting.x), budget):
        secret = Region(setting, piece, budget)
        for point in secret.exact_points(12):
            fixed = {name: Poly.const(value) for name, value in point.items()}
            know = Knowledge(lifting, setting.holds(model.decoy_starts, setting.x_hat))
            if holds(know, negation(Atom(invariant.poly.substitute(fixed))), budget, squares=True):
                return Refutation(
                    "each secret start must have a non-secret start with the barrier at or below its level", point
                )

    def mapped(piece: Piece | None, splits: int = _SPLITS) -> Branch[Move] | Move:
        if piece is None:
            return Move(setting.x, 0)
        region, know = Region(setting, piece, budget), Knowledge(lifting, *piece)
        for decoy in decoys:
            for values in start_maps(region, decoy, _lowest(region, decoy, invariant)):
                if holds(know, Atom(invariant.poly.substitute(pair(setting.x, values))), budget, squares=True):
                    return Move(values, 0)
        spans = [(n, a, b) for n, (a, b) in region.hull.items() if a is not None and b is not None and a < b]
        if not splits or not spans:
            raise NoProof("no start map into the barrier's level set was found. Give one in a [start] table")
        name, low, high = max(spans, key=lambda span: float(fraction(span[2] - span[1])) / setting.units[span[0]])
        test = Atom(Poly.var(name) - middle_of(low, high))
        return Branch(test.poly, *(mapped((*piece, side), splits - 1) for side in (test, negation(test))))

    return graft(partition(lifting, setting.holds(model.secret_starts, setting.x), budget), mapped)


def _lowest(secret: Region, decoy: Region, invariant: Atom) -> Sequence[np.ndarray]:
    """The decoy start at which the barrier is lowest against the middle of the secret piece."""
    setting, points = secret.setting, decoy.points
    depth = Function([invariant.poly], [*setting.states, *map(hat, setting.states)], setting.lifting)
    pairs = np.vstack([np.repeat(secret.centre[:, None], points.shape[1], axis=1), points])
    return [points[:, int(np.argmax(depth(pairs)[0]))]] if points.size else []
