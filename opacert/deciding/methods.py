"""Every method of proof, in the order in which a round gives them their turns.

A method is a function that lists its attempts at one effort, and a row of `METHODS` that says what it serves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

from certify.checker import Certificate, Rejected
from certify.checker.exact.system import System
from certify.failures import Followed, NoProof
from certify.methods.crowds.finite import automaton
from certify.scheduler import Attempt
from certify.strategies.plans import Target
from opacert.deciding.provers import Provers, Suggestion
from opacert.deciding.searching import Suspect
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction

OPAQUE, LEAK, EITHER = ("opaque",), ("not_opaque",), ("opaque", "not_opaque")
ANY_DEGREE = "barrier"
"""The form that `--degree` asks for by itself."""
EFFORTS = 8
_FEW_STATES = 3  # Up to here an exact proof of a linear model is quick, and easier to read than one in matrices.
_FEW_FOR_INVARIANTS = 4  # States. Beyond, the boxes that an invariant needs multiply, and a tube is the likelier.
_FEW_STEPS = 32  # Along a longer witness the exact provers seldom end within a brief turn.
_MOST_EXPANDED = 60  # States of a linear model. Beyond, polynomials have nothing to add to the matrices.

Attempts = Iterator[Attempt[Suggestion]]
Choice = Callable[[Provers, Fraction], list[Suspect]]
"""The witnesses to try at a delta."""


@dataclass(frozen=True)
class Method:
    attempts: Callable[[Provers, Target, int], Iterable[Attempt[Suggestion]]]
    """Those for a target and an effort. Rows that list the same attempt go on with the same work."""
    claims: tuple[str, ...]
    work: float
    """Nominal seconds for each attempt in the first round. They double each round."""
    serves: Callable[[Provers], bool] = lambda _: True
    """The models on which it is tried unasked."""
    forms: tuple[str, ...] = ()
    """The values of `--form` that ask for it."""
    efforts: int = 1
    """One that has ended is followed by the next, at most one a round."""
    before_search: bool = False
    """It needs nothing of the search, and has a single turn before it."""


def listing(provers: Provers, target: Target, _: int) -> Attempts:
    words = "a list of the model's finitely many states"

    def run() -> Iterator[Suggestion]:
        if (machine := automaton(System(provers.model))) is not None:
            yield machine.certificate(fraction(target.goal)), words

    yield Attempt(words, target.goal, run)


def exact_opacity(provers: Provers, target: Target, effort: int) -> Attempts:
    def run() -> Iterator[Suggestion]:
        cover = provers.cover()
        return (cover.certificate() for _ in cover.advance(target.below(provers.least_opaque), effort))

    yield Attempt("opacity by exact bounds", effort, run)


def bounds_on_boxes(provers: Provers, target: Target, effort: int) -> Attempts:
    def run() -> Iterator[Suggestion]:
        return provers.bounds.certificates(target.below(provers.least_opaque), provers.searching.hardest_runs, effort)

    yield Attempt("opacity by bounds on boxes", effort, run)


def tubes(provers: Provers, target: Target, _: int) -> Attempts:
    yield Attempt(
        "opacity by tubes", target.goal, lambda: provers.tubes.certificates(target.below(provers.least_opaque))
    )


def foresight(provers: Provers, target: Target, _: int) -> Attempts:
    from certify.methods.crowds.foresight import prove_with_foresight

    words = "opacity by a decoy that knows the first input"
    yield Attempt(words, target.goal, lambda: [prove_with_foresight(provers.polynomials, fraction(target.goal))])


def crowds(provers: Provers, target: Target, _: int) -> Attempts:
    def run(words: str, build: Callable[[Target], Certificate]) -> Iterator[Suggestion]:
        yield build(target.below(provers.least_opaque)), words

    for number, (words, build) in enumerate(provers.crowds.recipes):
        yield Attempt(f"opacity by {words}", (number, target.goal), partial(run, words, build))


def matrix_opacity(provers: Provers, target: Target, effort: int) -> Attempts:
    def run() -> Iterator[Suggestion]:
        yield from provers.matrices.prove_opacity(target.below(provers.least_opaque), effort)
        raise NoProof(provers.matrices.failure)

    yield Attempt("opacity by matrices", effort, run)


def matrix_leak(provers: Provers, target: Target, effort: int) -> Attempts:
    """For a target that is not fixed, the leak is proved at as high a delta as it can be."""
    delta, given = fraction(target.goal) if target.fixed else None, provers.options.witness

    def run() -> Iterator[Suggestion]:
        if given is not None and delta is not None:
            yield provers.matrices.prove_leak_along(given, delta)
        else:
            yield provers.matrices.prove_leak(delta, [one.run for one in provers.searching.suspects], effort)

    yield Attempt("a leak by a linear program", (delta, effort), run)


def along(way: str, choose: Choice) -> Callable[[Provers, Target, int], Attempts]:
    """A leak along each of some of the search's witnesses."""
    words = "a barrier that falls at each step" if way == "descent" else f"{way} along the witness"

    def attempts(provers: Provers, target: Target, _: int) -> Attempts:
        for suspect in choose(provers, fraction(target.goal)) if target.fixed else ():
            run = partial(_leak, provers, way, words, suspect, fraction(target.goal))
            yield Attempt(f"a leak by {words}", (suspect, target.goal), run)

    return attempts


def _shortest(provers: Provers, delta: Fraction) -> list[Suspect]:
    return provers.searching.shortest(delta)


def _first(count: int, most_steps: float = math.inf) -> Choice:
    return lambda provers, _: [one for one in provers.searching.suspects[:count] if len(one.run.inputs) <= most_steps]


def _tested(witnesses: slice) -> Choice:
    """For a long turn, which a thin margin gets only once the search has tried to widen or refute it."""
    return lambda provers, delta: (
        provers.searching.suspects[witnesses] if provers.searching.widen(delta) or provers.round else []
    )


def _leak(provers: Provers, way: str, words: str, suspect: Suspect, delta: Fraction) -> Iterator[Suggestion]:
    failure: Exception = NoProof("the witness is not secret at any step in question")
    for exposed in _steps_in_question(provers, suspect):
        try:
            certificate = _leak_at(provers, way, suspect.run, exposed, delta)
        except (NoProof, Rejected) as error:
            failure = error
            if isinstance(error, Followed) and error.decoy is not None and provers.searching.found is not None:
                provers.searching.search.add_decoy(error.decoy)
        else:
            yield certificate, words
            return
    raise failure


def _steps_in_question(provers: Provers, suspect: Suspect) -> list[tuple[int, ...]]:
    """The choices that are worth a proof. The search says which; for a witness from elsewhere they are guessed."""
    if provers.is_initial_state:
        return [()]
    from certify.methods.crowds.marks import marks_for

    return [suspect.exposed] if suspect.exposed else marks_for(provers.model, suspect.run)


def _leak_at(provers: Provers, way: str, witness: Run, exposed: tuple[int, ...], delta: Fraction) -> Certificate:
    degree = provers.options.degree or 2
    if way == "cells":
        from certify.methods.cells import prover

        return prover.prove_leak(provers.model, witness, delta, exposed)
    if way != "descent":
        from certify.methods.exact.leaks.along_run import prove_leak

        return prove_leak(provers.polynomials, witness, delta, way, degree, exposed)
    if exposed:
        raise NoProof("a leak by descent is for initial-state opacity")
    from certify.methods.exact.leaks.descent import prove_descent

    return prove_descent(provers.polynomials, witness, delta, degree)


def _is_linear(provers: Provers) -> bool:
    return provers.is_linear


def is_large_linear(provers: Provers) -> bool:
    """Matrices find their own witness. On a small model the search is as quick, and tells more."""
    return len(provers.model.states) > _FEW_STATES and provers.is_linear


def _suits_exact_first(provers: Provers) -> bool:
    return provers.is_initial_state and not is_large_linear(provers)


def _suits_polynomials(provers: Provers) -> bool:
    return provers.is_initial_state and (len(provers.model.states) <= _MOST_EXPANDED or not provers.is_linear)


def _suits_tubes_first(provers: Provers) -> bool:
    model = provers.model
    return _suits_polynomials(provers) and (model.horizon is not None or len(model.states) > _FEW_FOR_INVARIANTS)


def _has_little_margin(provers: Provers) -> bool:
    """So it is with what matrices leave of a linear model, and with an upper end that is being lowered."""
    return _suits_polynomials(provers) and (provers.is_linear or provers.least_opaque is not None)


_EXACT_FORMS = ("relation", "boxes", "stationary", "staged", ANY_DEGREE)

METHODS = (
    # Finite models and large linear ones are decided either way with no search.
    Method(listing, EITHER, 32.0, lambda provers: provers.options.witness is None, before_search=True),
    Method(matrix_opacity, OPAQUE, 16.0, is_large_linear, before_search=True),
    Method(matrix_leak, LEAK, 16.0, is_large_linear, before_search=True),
    # A brief exact turn settles monotone and symmetric models at once, even at their threshold.
    Method(exact_opacity, OPAQUE, 1.5, lambda provers: provers.round == 0 and _suits_exact_first(provers)),
    Method(matrix_opacity, OPAQUE, 16.0, _is_linear, ("matrices",), efforts=4),
    Method(exact_opacity, OPAQUE, 8.0, _has_little_margin, efforts=EFFORTS),
    # A tube needs no margin in the dynamics, and one in a few states either holds at once or seldom at all.
    Method(tubes, OPAQUE, 0.7, _suits_polynomials),
    Method(tubes, OPAQUE, 12.0, _suits_tubes_first),
    # Two turns, so that the search can have one between them.
    Method(bounds_on_boxes, OPAQUE, 8.0, _suits_polynomials, efforts=EFFORTS),
    Method(bounds_on_boxes, OPAQUE, 12.0, _suits_polynomials, ("bounds",), EFFORTS),
    Method(tubes, OPAQUE, 6.0, _suits_polynomials, ("tubes",)),
    # Exact again, for what has no margin, many states or jumps, and for the sums of squares.
    Method(exact_opacity, OPAQUE, 4.0, _suits_polynomials, _EXACT_FORMS, EFFORTS),
    Method(foresight, OPAQUE, 2.0, _suits_polynomials),
    # Crowds are quick, or else they seldom succeed.
    Method(crowds, OPAQUE, 4.0, lambda provers: not provers.is_initial_state),
    Method(matrix_leak, LEAK, 16.0, is_large_linear, efforts=EFFORTS),
    # The shortest leak says soonest when the secret is out, but its margin is thin, so its turns are brief.
    Method(along("boxes", _shortest), LEAK, 0.2, forms=("run",)),
    Method(along("cells", _shortest), LEAK, 0.5),
    # Boxes are exact, the easiest to read, and enough for most monotone models.
    Method(along("boxes", _first(1)), LEAK, 0.5, forms=("run",)),
    # Cells follow hundreds of steps in seconds, and are cut ever finer for strong nonlinearity.
    Method(along("cells", _first(1)), LEAK, 4.0),
    # Exact again, for what has no margin, or inputs and starts with no bound.
    Method(along("boxes", _first(2, _FEW_STEPS)), LEAK, 0.5, forms=("run",)),
    Method(along("polytopes", _first(1, _FEW_STEPS)), LEAK, 1.0, forms=("run",)),
    Method(along("cells", _tested(slice(1))), LEAK, 16.0),
    Method(along("cells", _tested(slice(1, 3))), LEAK, 2.0),
    Method(along("boxes", _first(3)), LEAK, 1.0, forms=("run",)),
    Method(along("polytopes", _first(3)), LEAK, 2.0, forms=("run",)),
    # Sums of squares, for curved sets in few states.
    Method(along("barriers", _first(1)), LEAK, 1.0, lambda provers: provers.round >= 2, ("run", ANY_DEGREE)),
    Method(along("descent", _first(1)), LEAK, 16.0, lambda _: False, ("stationary",)),
    Method(matrix_leak, LEAK, 4.0, _is_linear, ("matrices",), EFFORTS),
)
