"""What can still be proved when the question itself stays unknown: a leak at a smaller delta, and opacity at a larger
one or for the first steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from certify.budget import FAILURES, Budget
from certify.checker import verify
from certify.polynomials.numeric import decimal
from certify.strategies.plans import Target
from opacert.deciding.choosing import provers_for
from opacert.results import Options, Result
from opacity_model.notions import INITIAL_STATE
from opacity_model.trusted.intervals import fraction

_BELOW = (0.8, 0.3)  # Shares of the search's gap at which a leak is tried, since one near the gap has just failed.
_ABOVE = (3, 20)  # Multiples of it at which opacity is.


def partial_answers(unknown: Result, options: Options, budget: Budget) -> Iterator[Result]:
    """The answer with more and more filled in. The checker has accepted a certificate for each figure."""
    facts = (("leaks_up_to", _smaller_leak, 0.3), ("opaque_from", _larger_opacity, 0.7), ("opaque_for", _steps, 1.0))
    for field, prove, share in facts:
        with suppress(*FAILURES):
            if (found := prove(unknown, options, budget.at_most(share * budget.left))) is not None:
                yield (unknown := replace(unknown, **{field: found}))  # type: ignore[arg-type]


def _smaller_leak(unknown: Result, options: Options, budget: Budget) -> Fraction | None:
    provers, top = provers_for(unknown.model, options, budget, lambda _: None), min(unknown.gap or 0, unknown.delta)
    for share in _BELOW if top else ():
        budget.check()
        delta = fraction(decimal(share * float(top), 2, math.floor))
        provers.search(delta, budget.at_most(budget.left / 3))
        if provers.prove_leak(delta, 0, budget.at_most(budget.left / 2)):
            return delta
    return None


def _larger_opacity(unknown: Result, options: Options, budget: Budget) -> Fraction | None:
    least = max(unknown.gap or 0, float(unknown.delta))
    for factor in _ABOVE if 0 < least < math.inf else ():
        budget.check()
        provers, delta = provers_for(unknown.model, options, budget, lambda _: None), decimal(factor * least, 2)
        if next(provers.prove_opacity(Target(delta, delta), 0, budget.at_most(0.7 * budget.left)), None):
            return fraction(delta)
    return None


def _steps(unknown: Result, options: Options, budget: Budget) -> int | None:
    from certify.methods.exact.opacity.horizons import first_steps
    from certify.polynomials.expansion import Expansion

    if unknown.model.opacity != INITIAL_STATE:
        return None
    certificate, steps = first_steps(Expansion(unknown.model).within(0).model, unknown.delta, budget)
    verify(replace(unknown.model, horizon=steps), certificate, unknown.delta)
    return steps or None
