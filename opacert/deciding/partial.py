"""What can still be proved when the question itself stays unknown: a leak at a smaller delta, and opacity at a larger
one or for the first steps. Each is a question for the same rounds, and they take turns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

from certify.polynomials.numeric import decimal
from certify.scheduler import Attempt, Scheduler
from certify.strategies.plans import Target
from opacert.deciding import rounds
from opacert.deciding.provers import Provers
from opacert.results import Options, Result
from opacity_model.resumable import OutOfTime, until
from opacity_model.trusted.intervals import fraction, rational

_BELOW = (0.8, 0.3)  # Shares of the search's gap at which a leak is tried, since one near the gap has just failed.
_ABOVE = (3, 20)  # Multiples of it at which opacity is.
_TURNS = (0.4, 0.8, 1.6, 3.2, 6.4)  # Nominal seconds for each question, in each pass over them.
_SHARE = 1 / 4  # Of their usual work, for the methods. These are meant to be easy questions.
_GROWTH = 4  # From one horizon to the next, until one fails. A proof's time grows with its horizon.
_LONGEST_HORIZON = 5_000
_STEPWISE = ("tubes", "boxes")  # The forms that gain from a horizon.

Fact = dict[str, Any]
"""A field of `Result`, with its value."""


def partial_answers(unknown: Result, options: Options, deadline: float) -> Iterator[Result]:
    """The answer with more and more filled in. The checker has accepted a certificate for each figure."""
    with rounds.provers_for(unknown.model, options, lambda _: None) as provers:
        scheduler, questions = provers.scheduler, _questions(unknown, options, provers.scheduler)
        with suppress(OutOfTime), until(deadline):
            for work in _TURNS:
                for choices in questions:
                    for place, attempt in enumerate(choices):
                        for fact in scheduler.turn(attempt, work):
                            del choices[place + 1 :]
                            yield (unknown := replace(unknown, **fact))


def _questions(unknown: Result, options: Options, scheduler: Scheduler) -> list[list[Attempt[Fact]]]:
    """For each fact, the ways to ask for it, of which the first says most."""

    def at(field: str, claim: str, delta: Fraction) -> Attempt[Fact]:
        def run() -> Iterator[Fact]:
            provers = Provers(unknown.model, replace(options, search=False, earlier=()), scheduler)
            if any(rounds.verdicts(provers, delta, [claim], _SHARE)):
                yield {field: delta}

        return Attempt(field, (field, delta), run)

    low, high = sorted([unknown.gap or 0.0, float(unknown.delta)])
    smaller = [fraction(decimal(share * low, 2, math.floor)) for share in _BELOW if low > 0]
    larger = [fraction(decimal(factor * high, 2)) for factor in _ABOVE if 0 < high < math.inf]
    return [
        [at("leaks_up_to", "not_opaque", delta) for delta in smaller],
        [Attempt("opaque_for", "opaque_for", partial(_first_steps, unknown, scheduler))],
        [at("opaque_from", "opaque", delta) for delta in larger],
    ]


def _first_steps(unknown: Result, scheduler: Scheduler) -> Iterator[Fact]:
    """Ever longer horizons. Each gets its own decoy, since what is best for a few steps need not be for many."""
    model, delta = unknown.model, rational(unknown.delta)
    proved, failed = 0, _LONGEST_HORIZON + 1 if model.horizon is None else model.horizon
    while proved + 1 < failed:
        horizon = min(_GROWTH * proved or 1, (proved + failed) // 2)
        shorter = (
            Provers(replace(model, horizon=horizon), Options(unknown.seed, form=form), scheduler) for form in _STEPWISE
        )
        if any(any(rounds.proofs(provers, ["opaque"], Target(delta, delta), _SHARE)) for provers in shorter):
            proved = horizon
            yield {"opaque_for": horizon}
        else:
            failed = horizon
