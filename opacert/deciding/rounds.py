"""Rounds of turns for the search and the methods, with twice the work each round. Each command is a client of these.

Every certificate leaves here through the checker, which is asked the whole question: the model, the claim and delta.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

from certify.checker import Rejected, verify
from certify.failures import NoProof
from certify.methods.domains import undefined
from certify.methods.rounding import WithoutRounding
from certify.scheduler import Attempt, Scheduler
from certify.solvers import conic
from certify.strategies.plans import Target
from opacert.deciding.methods import ANY_DEGREE, EFFORTS, METHODS, Method
from opacert.deciding.provers import Provers, Suggestion
from opacert.results import LEAK_FORMS, Options
from opacity_model.errors import ModelError
from opacity_model.model import Model
from opacity_model.resumable import work_done
from opacity_model.trusted.intervals import fraction, rational

if TYPE_CHECKING:
    from certify.methods.crowds.prover import Reduction

SEARCH_WORK = 8.0  # Nominal seconds in the first round. Most rounds of the search end far sooner.
_SEARCH_DUE = (0.0, 1.0, 9.0)  # The work in all by which each of its first rounds is to be under way.
_BETWEEN_TURNS = 1 / 4  # The share of its work that it then gets between two attempts.
_DOMAIN_WORK = 2.0  # For showing that the formulas are defined. Each certificate proves that again where it matters.
_UNLIKELY = 1 / 16  # The share of their work that the methods get for the verdict that the search does not suspect.
_LATER_REDUCTIONS = 1 / 4  # The same, for each derived model after the first.


@contextmanager
def provers_for(model: Model, options: Options, announce: Callable[[str], None]) -> Iterator[Provers]:
    token = conic.NAMED.set(options.solver)
    try:
        with closing(Scheduler(announce)) as scheduler:
            yield Provers(model, options, scheduler)
    finally:
        conic.NAMED.reset(token)


def obstacle(provers: Provers) -> str | None:
    """Why no verdict can be given, if a function is not provably in its domain."""
    attempt = Attempt("to show that the formulas are defined", provers, lambda: [undefined(provers.expansion)])
    return next(provers.scheduler.turn(attempt, _DOMAIN_WORK * 2**provers.round), None)


def search(provers: Provers, delta: Fraction | None, share: float = 1.0) -> None:
    provers.pass_on_counterexamples()
    provers.searching.take_turn(delta, share * SEARCH_WORK * 2**provers.round)


def proofs(
    provers: Provers, claims: Sequence[str], target: Target, share: float = 1.0, before_search: bool = False
) -> Iterator[Suggestion]:
    """One turn for each method that serves. It gives the certificates of use that the checker accepts."""
    for attempt, work in _turns(provers, claims, target, before_search):
        yield from _checked(provers, attempt, share * work, claims, target)


def _checked(
    provers: Provers, attempt: Attempt[Suggestion], work: float, claims: Sequence[str], target: Target
) -> Iterator[Suggestion]:
    for certificate, words in provers.scheduler.turn(attempt, work * 2**provers.round):
        is_opaque, least = certificate.verdict == "opaque", provers.least_opaque
        is_no_better = is_opaque and least is not None and certificate.delta >= fraction(least)
        if certificate.verdict not in claims or is_no_better:
            continue
        provers.scheduler.announce("checking a certificate")
        try:
            verify(provers.model, certificate, fraction(target.goal) if target.fixed else None)
        except Rejected as error:
            provers.scheduler.record(attempt.words, NoProof(f"the checker rejected it: {error}"))
            continue
        if is_opaque:
            provers.least_opaque = rational(certificate.delta)
        yield certificate, words


def _turns(
    provers: Provers, claims: Sequence[str], target: Target, before_search: bool
) -> Iterator[tuple[Attempt[Suggestion], float]]:
    derives = "opaque" in claims and not before_search
    if derives:
        yield from _derived_turns(provers, provers.unrounded, target)
    for method in METHODS:
        if method.before_search == before_search and any(_serves(method, provers, claim) for claim in claims):
            yield from ((attempt, method.work) for attempt in _open_attempts(method, provers, target))
    if derives:
        yield from _derived_turns(provers, provers.reduced, target)


def _derived_turns(
    provers: Provers, reduced: Sequence[tuple[Reduction | WithoutRounding, Provers]], target: Target
) -> Iterator[tuple[Attempt[Suggestion], float]]:
    """Those at the opacity of models from which this one's would follow."""
    for number, (reduction, inner) in enumerate(reduced):
        inner.round = provers.round
        if (own := reduction.target(target)) is not None:
            best = None if provers.least_opaque is None else reduction.target(Target(*[provers.least_opaque] * 2))
            inner.least_opaque = best and best.goal
            for attempt, work in _turns(inner, ["opaque"], own, False):
                attempt = replace(attempt, run=partial(_undone, reduction, attempt, target))
                yield attempt, work * _LATER_REDUCTIONS if number else work


def _serves(method: Method, provers: Provers, claim: str) -> bool:
    form, degree = provers.options.form, provers.options.degree
    if claim != "opaque" and form not in LEAK_FORMS:
        form = None
    if degree is not None and (form is None if claim == "opaque" else degree > 1 and form in (None, "run")):
        form = ANY_DEGREE
    if claim not in method.claims:
        return False
    if form is None:
        return method.serves(provers)
    return form in method.forms and (provers.is_initial_state or claim != "opaque")


def _open_attempts(method: Method, provers: Provers, target: Target) -> list[Attempt[Suggestion]]:
    """Those of the least effort that has some left."""
    for effort in range(min(method.efforts, provers.round + 1)):
        attempts = [replace(one, key=(provers, one.words, one.key)) for one in method.attempts(provers, target, effort)]
        if attempts := [attempt for attempt in attempts if not provers.scheduler.has_ended(attempt.key)]:
            return attempts
    return []


def _undone(
    reduction: Reduction | WithoutRounding, attempt: Attempt[Suggestion], target: Target
) -> Iterator[Suggestion]:
    try:
        for inner, words in attempt.run():
            yield reduction.undo(inner, target), f"{reduction.words}: {words}"
    except ModelError as error:  # A derived model may have no secret start.
        raise NoProof(str(error)) from None


def rounds(provers: Provers) -> Iterator[int]:
    """Each round in turn, until one of the last effort finds no attempt to go on with."""
    for provers.round in count():
        before = provers.scheduler.turns_taken
        yield provers.round
        if provers.round >= EFFORTS - 1 and provers.scheduler.turns_taken == before:
            return


def verdicts(provers: Provers, delta: Fraction, claims: Sequence[str], share: float = 1.0) -> Iterator[Suggestion]:
    """Proofs of any of the claims at delta. The search says which gets most of the work."""
    options, target = provers.options, Target(rational(delta), rational(delta))
    for claim in claims:
        if any(old.verdict == claim for old in options.earlier):
            yield from proofs(provers, [claim], target, share / 4)
    yield from proofs(provers, claims, target, share, before_search=True)
    began = work_done()
    for number in rounds(provers):
        # With `search` off, the falsifier runs only once a leak is all that is left to try.
        needs_witness = "not_opaque" in claims and (number > 0 or len(claims) == 1) and options.form != "matrices"
        searches = options.witness is None and (options.search or needs_witness)
        if searches:
            search(provers, delta, share)
        if "opaque" in claims and not _suspects_leak(provers, delta, claims):
            for attempt, work in _turns(provers, ["opaque"], target, False):
                yield from _checked(provers, attempt, share * work, ["opaque"], target)
                if searches and _search_is_due(provers, work_done() - began):
                    search(provers, delta, share * _BETWEEN_TURNS)
                if _suspects_leak(provers, delta, claims):
                    break
        leaks = _suspects_leak(provers, delta, claims)
        if "not_opaque" in claims:
            yield from proofs(provers, ["not_opaque"], target, share if leaks else share * _UNLIKELY)
        if "opaque" in claims and leaks:
            yield from proofs(provers, ["opaque"], target, share * _UNLIKELY)


def _suspects_leak(provers: Provers, delta: Fraction, claims: Sequence[str]) -> bool:
    """Whether a leak is the likelier of the claims."""
    is_suggested = provers.options.witness is not None or provers.searching.suspected(delta) == "not_opaque"
    return "not_opaque" in claims and (is_suggested or len(claims) == 1)


def _search_is_due(provers: Provers, spent: float) -> bool:
    """A leak that `falsify` would find must not wait for a whole round of attempts at opacity."""
    level = provers.searching.level
    return level < len(_SEARCH_DUE) and spent >= _SEARCH_DUE[level]
