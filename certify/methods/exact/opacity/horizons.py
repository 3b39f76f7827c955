"""Opacity for the first N steps, with N as large as the time allows."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from certify.budget import FAILURES, Budget, NoProof
from certify.checker.certificate import Certificate
from certify.methods.exact.opacity.attempts import Restrictions
from certify.methods.exact.opacity.boxes import LONGEST_HORIZON
from certify.methods.exact.opacity.cover import Cover
from certify.polynomials.model import PolynomialModel
from certify.strategies.plans import Target
from opacity_model.model import Model
from opacity_model.trusted.intervals import rational

_GROWTH = 4  # From one horizon to the next, until one fails. A proof's time grows with its horizon.


def first_steps(model: Model, delta: Fraction, budget: Budget) -> tuple[Certificate, int]:
    """A certificate of opacity for `replace(model, horizon=N)`, and N. Raises `NoProof` if even step 0 has none.

    Each horizon gets its own start map and policy, since what is best for a few steps need not be for many.
    """
    best: tuple[Certificate, int] | None = None
    failed = 1 + min(LONGEST_HORIZON, LONGEST_HORIZON if model.horizon is None else model.horizon)
    horizon = 0
    while budget.left > 0:
        try:
            # Half of the time, so that a horizon which is too long leaves some for a shorter one.
            best = _within(replace(model, horizon=horizon), delta, budget.at_most(budget.left / 2), budget), horizon
        except FAILURES:
            failed = horizon
        if best is None or best[1] + 1 == failed:
            break
        horizon = min(_GROWTH * (best[1] + 1), (best[1] + failed) // 2)
    if best is None:
        raise NoProof("no decoy was proved to be close even at step 0")
    return best


def _within(model: Model, delta: Fraction, turn: Budget, budget: Budget) -> Certificate:
    cover, goal = Cover(PolynomialModel(model), Restrictions("boxes"), turn, lambda _: None), rational(delta)
    if next(cover.advance(Target(goal, goal), 0, turn), None) is None:
        raise NoProof("no boxes were found")
    return cover.certificate(budget)[0]
