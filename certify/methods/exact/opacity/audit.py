"""Proves or refutes a barrier and a policy that someone else wrote."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from certify.checker import exact_obligations
from certify.checker.certificate import Branch, Certificate, Mode, Move, Opacity, hat, leaves
from certify.checker.exact.formulas import Atom, Formula, negation
from certify.checker.exact.obligations import Obligation
from certify.checker.exact.system import pair
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Function, real
from certify.proving.knowledge import Knowledge
from certify.proving.points import Point, breaking
from certify.proving.search import certify, holds
from certify.sets.pieces import graft
from certify.sets.regions import StartRegion, decoy_regions, secret_regions
from certify.strategies.plans import Values
from certify.strategies.starts import start_maps
from opacity_model.errors import ModelError
from opacity_model.expressions import Expr
from opacity_model.reading.candidates import Candidate
from opacity_model.resumable import checkpoint
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

_SPLITS = 3


@dataclass(frozen=True)
class Refutation:
    obligation: str
    """In words."""
    point: Point


def audit(system: PolynomialModel, candidate: Candidate, delta: Fraction) -> Certificate | Refutation:
    """Raises `NoProof` if there is neither a proof nor a point. The checker has not yet seen the certificate."""
    invariant = Atom(-_polynomial(system, candidate.barrier, "barrier") + rational(candidate.level))
    policy = {name: _polynomial(system, candidate.policy[name], f"[policy] {name}") for name in system.inputs}
    modes = (Mode((invariant,), Move(policy, 0)),)
    given = {name: _polynomial(system, x, f"[start] {name}") for name, x in (candidate.start or {}).items()}
    needed = list(exact_obligations(system.model, Opacity(Move(given or system.x, 0), modes), delta))
    needed = [one for one in needed if given or not one.name.startswith("start")]
    # A policy that cannot be carried out is the most basic fault, so steps are looked at first.
    needed.sort(key=lambda one: not one.name.startswith(("domain", "step")))
    constraints = [
        (one, words, constraint) for one in needed for words, constraint in _constraints(system, one, policy, invariant)
    ]

    def refutation(rounds: int) -> Refutation | None:
        for obligation, words, constraint in constraints:
            checkpoint()
            if (point := breaking(obligation, constraint, rounds)) is not None:
                return Refutation(words, point)
        return None

    if found := refutation(40):
        return found
    try:
        start = Move(given, 0) if given else _start(system, invariant)
        return start if isinstance(start, Refutation) else certify(system.model, Opacity(start, modes), delta)
    except NoProof:
        if found := refutation(600):
            return found
        raise


def _polynomial(system: PolynomialModel, expression: Expr, place: str) -> Poly:
    poly = system.lifting.polys([expression], pair(system.x, system.x_hat) | system.u)[0]
    if not poly.variables.isdisjoint(system.lifting.calls):
        raise ModelError(f"{place}: a candidate must be a polynomial. Expand or bound the functions in it.")
    return poly


def _constraints(
    system: PolynomialModel, obligation: Obligation, policy: Values, invariant: Atom
) -> Iterator[tuple[str, Formula]]:
    """The parts of an obligation's goal, each with what it asks in words."""
    kind = obligation.name.split()[0]
    if kind == "step":
        answer = system.step(system.x_hat, policy)
        yield "the policy must stay in U", system.in_u(policy)
        yield "the policy must copy the public inputs", system.same_inputs(system.u, policy)
        yield "the decoy must stay in X", system.in_x(answer)
        kept = Atom(invariant.poly.substitute(pair(system.following, answer)))
        yield "a step must keep the barrier at or below its level", kept
    else:
        words = {
            "start": "each secret start must be given a non-secret start, with the barrier at or below its level",
            "close": "the outputs must be within delta wherever the barrier is at or below its level",
        }
        yield words.get(kind, "each function must be applied inside its domain"), obligation.goal


def _start(system: PolynomialModel, invariant: Atom) -> Branch[Move] | Move | Refutation:
    """A start map into the level set, or a secret start that is proved to have no decoy start in it."""
    model, lifting = system.model, system.lifting
    decoys, secrets = decoy_regions(system), secret_regions(system)
    for secret in (region for _, region in leaves(secrets) if region is not None):
        for point in secret.exact_points(12):
            fixed = {name: Poly.const(value) for name, value in point.items()}
            know = Knowledge(lifting, system.holds(model.decoy_starts, system.x_hat))
            if holds(know, negation(Atom(invariant.poly.substitute(fixed))), squares=True):
                return Refutation(
                    "each secret start must have a non-secret start with the barrier at or below its level", point
                )

    def mapped(region: StartRegion | None, splits: int = _SPLITS) -> Branch[Move] | Move:
        if region is None:
            return Move(system.x, 0)
        know = Knowledge(lifting, *region.piece)
        for decoy in decoys:
            for values in start_maps(region, decoy, _lowest(region, decoy, invariant)):
                if holds(know, Atom(invariant.poly.substitute(pair(system.x, values))), squares=True):
                    return Move(values, 0)
        widths = {name: real(high - low) / system.units[name] for name, (low, high) in region.ranges.items()}
        if not splits or not widths:
            raise NoProof("no start map into the barrier's level set was found. Give one in a [start] table")
        return graft(region.halves(max(widths, key=widths.__getitem__)), partial(mapped, splits=splits - 1))

    return graft(secrets, mapped)


def _lowest(secret: StartRegion, decoy: StartRegion, invariant: Atom) -> Sequence[np.ndarray]:
    """The decoy start at which the barrier is lowest against the middle of the secret piece."""
    system, points = secret.system, decoy.points
    depth = Function([invariant.poly], [*system.states, *map(hat, system.states)], system.lifting)
    pairs = np.vstack([np.repeat(secret.centre[:, None], points.shape[1], axis=1), points])
    return [points[:, int(np.argmax(depth(pairs)[0]))]] if points.size else []
