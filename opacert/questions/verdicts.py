"""Is the model opaque at this delta? The numerical libraries load in the child, and never in the caller's process."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from opacert import arguments as given
from opacert.arguments import TIMEOUT, ModelFile, Number, StrPath
from opacert.presenting.phrases import in_own_names
from opacert.presenting.wording import explain_search
from opacert.questions import answers
from opacert.questions.answers import Report, ask, delta_of
from opacert.results import FORMS, LEAK_FORMS, Options, Result
from opacert.storage import plain_float, plain_number, plain_run, read_witness
from opacity_model import Model, ModelError
from opacity_model.conditions import And
from opacity_model.notions import INITIAL_STATE, notion
from opacity_model.runs import Run
from opacity_model.trusted.simulation import NotARun, simulate

_FORMS_WITHOUT_BARRIER = ("relation", "boxes", "bounds", "tubes", "matrices")


def check(
    model: Model | StrPath,
    delta: Number | None = None,
    timeout: float = TIMEOUT,
    seed: int = 0,
    *,
    progress: Callable[[Result], None] | None = None,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Result:
    """Prove the model opaque or not opaque at `delta`, or answer `unknown` within `timeout` seconds."""
    source = given.as_source(model, opacity, horizon)
    return _ask(source, delta, Options(given.as_seed(seed)), None, timeout, progress)


def certify(
    model: Model | StrPath,
    delta: Number | None = None,
    timeout: float = TIMEOUT,
    seed: int = 0,
    *,
    claim: str | None = None,
    form: str | None = None,
    degree: int | None = None,
    solver: str | None = None,
    witness: Run | StrPath | None = None,
    progress: Callable[[Result], None] | None = None,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Result:
    """Run the provers alone. The falsifier runs only if a leak is to be proved and no witness is given."""
    source = given.as_source(model, opacity, horizon)
    if claim == "opaque" and (witness is not None or form == "run"):
        raise ModelError("claim: a witness and the form 'run' are for proving a leak. Claim not_opaque, or drop them.")
    if (claim == "not_opaque" or witness is not None) and form in FORMS and form not in LEAK_FORMS:
        raise ModelError(f"form: '{form}' can only prove opacity. For a leak, use one of {', '.join(LEAK_FORMS)}.")
    options = Options(
        seed=given.as_seed(seed),
        claim="not_opaque" if witness is not None and not claim else given.as_choice("claim", claim, given.VERDICTS),
        form=given.as_choice("form", form, FORMS),
        degree=None if degree is None else given.as_whole("degree", degree, 1, given.MAX_DEGREE),
        solver=given.as_choice("solver", solver, given.SOLVERS),
        search=False,
    )
    if witness is not None and not isinstance(witness, str | os.PathLike):
        witness = given.as_run("witness", witness)
    idle = []
    if degree is not None and form in _FORMS_WITHOUT_BARRIER:
        idle.append(f"The degree had no effect, since the form '{form}' has none to choose.")
        options = replace(options, degree=None)
    if solver is not None and form == "matrices":
        idle.append("The solver had no effect, since the form 'matrices' uses no semidefinite solver.")
    result = _ask(source, delta, options, witness, timeout, progress)
    return replace(result, warnings=(*idle, *result.warnings))


def _ask(
    source: Model | ModelFile, delta: Number | None, options: Options, witness: Any, timeout: float, progress: Any
) -> Result:
    at = given.as_optional_delta(delta)

    def blank(model: Model) -> Result:
        return Result(model, delta_of(model, at), "unknown", "", seed=options.seed)

    return ask(_decide_as_asked, source, (at, options, witness), timeout, blank, progress)


def _decide_as_asked(
    model: Model, at: Fraction | None, options: Options, witness: Run | StrPath | None, deadline: float, report: Report
) -> Result:
    if witness is not None:
        run, exposed = _secret_run(model, witness)
        options = replace(options, witness=run, exposed=exposed)
    return decide(model, given.as_delta(model, at), options, deadline, report)


def _secret_run(model: Model, witness: Run | StrPath) -> tuple[Run, tuple[int, ...]]:
    """The run, and the steps in question if its file gives them."""
    run, exposed = (witness, ()) if isinstance(witness, Run) else read_witness(witness, model)
    at_start = model.opacity == INITIAL_STATE
    try:
        simulate(model, run, model.secret_starts if at_start else And((model.state_set, model.initial)))
    except NotARun as error:
        raise ModelError(
            f"witness: it is not a secret run of this model, since {error}. Search for one anew."
        ) from None
    last = len(run.inputs)
    if model.horizon is not None and last > model.horizon:
        raise ModelError(f"witness: it has {last} steps, and the horizon is {model.horizon}. Search for one anew.")
    return run, exposed if notion(model.opacity).admits(exposed, last) else ()


def decide(model: Model, delta: Fraction, options: Options, deadline: float, report: Report) -> Result:
    from opacert.deciding.decide import decide

    # Before the work, so that an answer that the deadline cuts short has them too.
    slips = likely_slips(model)

    def completed(result: Result) -> Result:
        return replace(result, warnings=tuple(dict.fromkeys((*result.warnings, *slips))))

    return completed(decide(model, delta, options, deadline, lambda now: report(completed(now))))


def likely_slips(model: Model) -> tuple[str, ...]:
    from opacity_model.review import slips

    return tuple(slips.likely_slips(model))


@answers.own_keys.register
def _keys(answer: Result) -> dict[str, Any]:
    return {
        "verdict": answer.verdict,
        "delta": plain_number(answer.delta),
        "suspected": answer.suspected,
        "gap": plain_float(answer.gap),
        "witness": plain_run(answer.witness, answer.model),
        "best_decoy": plain_run(answer.best_decoy, answer.model),
        "exposed": list(answer.exposed),
        "doubts": list(answer.doubts),
        "opaque_from": plain_number(answer.opaque_from),
        "leaks_up_to": plain_number(answer.leaks_up_to),
        "opaque_for": answer.opaque_for,
        "advice": [in_own_names(answer.model, line) for line in answer.advice],
        "unfinished": answer.unfinished,
        "tried": [in_own_names(answer.model, line) for line in answer.tried],
        "warnings": list(answer.warnings),
        "seed": answer.seed,
    }


@dataclass(frozen=True)
class Opinion(Result):
    """The falsifier's alone: an `unknown` whose `suspected` is the search's guess, or None if it did not finish."""

    widest: bool = False
    has_delta: bool = True
    """A search for the widest gap needs none, and takes 0 in its place."""


def suspect(
    source: Model | ModelFile,
    delta: Fraction | None,
    timeout: float,
    seed: int,
    widest: bool,
    progress: Report | None = None,
) -> Opinion:
    """With `widest` the search goes on past a leak, to maximise the gap."""
    seed = given.as_seed(seed)
    return ask(search, source, (delta, seed, widest), timeout, lambda m: _no_opinion(m, delta, seed, widest), progress)


def _no_opinion(model: Model, delta: Fraction | None, seed: int, widest: bool) -> Opinion:
    at = delta_of(model, delta)
    return Opinion(model, at or Fraction(0), "unknown", "", seed=seed, widest=widest, has_delta=at is not None)


def search(model: Model, delta: Fraction | None, seed: int, widest: bool, deadline: float, report: Report) -> Opinion:
    blank = _no_opinion(model, delta if widest else given.as_delta(model, delta), seed, widest)
    import falsify

    blank = replace(blank, reason="searching for a leak", warnings=likely_slips(model))
    report(blank)

    def opinion(found: falsify.Found) -> Opinion:
        leaks = found.gap > blank.delta if widest else found.suspected_leak
        unfinished = "timeout" in found.doubts
        return replace(
            blank,
            suspected="not_opaque" if leaks else None if unfinished else "opaque",
            witness=found.witness,
            best_decoy=found.best_decoy,
            gap=None if unfinished and found.witness is None else found.gap,
            exposed=found.exposed,
            doubts=found.doubts,
            unfinished=unfinished,
        )

    seconds = max(deadline - time.monotonic(), 0.001)
    found = falsify.search(
        model, blank.delta, seed, timeout=seconds, widest=widest, report=lambda f: report(opinion(f))
    )
    reason = "the timeout cut the search short" if "timeout" in found.doubts else "a search alone proves nothing"
    return replace(opinion(found), reason=reason)


@answers.words.register
def _opinion_in_words(answer: Opinion, verbose: bool) -> str:
    return explain_search(answer, answer.widest)


@answers.own_keys.register
def _keys_of_opinion(answer: Opinion) -> dict[str, Any]:
    if not answer.has_delta:
        return _keys(answer) | dict.fromkeys(("delta", "suspected", "suspected_leak"))
    return _keys(answer) | {"suspected_leak": answer.suspected == "not_opaque"}
