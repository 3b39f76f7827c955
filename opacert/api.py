"""The questions that can be asked of a model. Each is worked on in a child process, under a hard deadline."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeVar

from certify.checker import Certificate, Rejected
from opacert import arguments as given
from opacert.arguments import Number, StrPath
from opacert.deciding import in_child
from opacert.processes.parent import Task, run
from opacert.results import FORMS, LEAK_FORMS, Audit, Bracket, Options, Result
from opacert.storage import load_certificate, read_witness
from opacity_model import Candidate, Model, ModelError, load_candidate
from opacity_model.conditions import And
from opacity_model.notions import INITIAL_STATE, notion
from opacity_model.runs import Run
from opacity_model.trusted.simulation import NotARun, simulate

if TYPE_CHECKING:
    from opacert.presenting.symbolic.models import SymbolicModel
    from opacert.presenting.symbolic.shapes import SymbolicCertificate

TIMEOUT = 60
THRESHOLD_TIMEOUT = 120
TOLERANCE = 0.01
Answer = TypeVar("Answer", Result, Bracket, Audit)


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
    model = given.as_model(model, opacity, horizon)
    return _decide(model, given.as_delta(model, delta), Options(given.as_seed(seed)), timeout, progress)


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
    model = given.as_model(model, opacity, horizon)
    if claim == "opaque" and (witness is not None or form == "run"):
        raise ModelError("claim: a witness and the form 'run' are for proving a leak. Claim not_opaque, or drop them.")
    if (claim == "not_opaque" or witness is not None) and form in FORMS and form not in LEAK_FORMS:
        raise ModelError(f"form: '{form}' can only prove opacity. For a leak, use one of {', '.join(LEAK_FORMS)}.")
    run, exposed = (None, ()) if witness is None else _secret_run(model, witness)
    options = Options(
        seed=given.as_seed(seed),
        claim="not_opaque" if witness is not None and not claim else given.as_choice("claim", claim, given.VERDICTS),
        form=given.as_choice("form", form, FORMS),
        degree=None if degree is None else given.as_whole("degree", degree, 1, given.MAX_DEGREE),
        solver=given.as_choice("solver", solver, given.SOLVERS),
        witness=run,
        exposed=exposed,
        search=False,
    )
    return _decide(model, given.as_delta(model, delta), options, timeout, progress)


def _secret_run(model: Model, witness: Run | StrPath) -> tuple[Run, tuple[int, ...]]:
    """The run, and the steps in question if its file gives them."""
    witness, exposed = read_witness(witness, model) if isinstance(witness, str | os.PathLike) else (witness, ())
    at_start = model.opacity == INITIAL_STATE
    secret_run = given.as_run("witness", witness)
    try:
        simulate(model, secret_run, model.secret_starts if at_start else And((model.state_set, model.initial)))
    except NotARun as error:
        raise ModelError(
            f"witness: it is not a secret run of this model, since {error}. Search for one anew."
        ) from None
    last = len(secret_run.inputs)
    if model.horizon is not None and last > model.horizon:
        raise ModelError(f"witness: it has {last} steps, and the horizon is {model.horizon}. Search for one anew.")
    return secret_run, exposed if notion(model.opacity).admits(exposed, last) else ()


def _decide(model: Model, delta: Fraction, options: Options, timeout: float, progress: Any) -> Result:
    task = Task(in_child.decide, (model, delta, options), given.as_positive("timeout", timeout), progress=progress)
    return _answer(task, Result(model, delta, "unknown", "", seed=options.seed))


def suspect(
    model: Model, delta: Number | None = None, timeout: float = TIMEOUT, seed: int = 0, *, widest: bool = False
) -> Result:
    """The falsifier alone: an `unknown` whose `suspected` is the search's guess, or None if it did not finish.

    With `widest` it goes on past a leak, to maximise the gap. It then needs no delta, and takes 0 for none.
    """
    at = Fraction(0) if widest and delta is None and model.delta is None else given.as_delta(model, delta)
    seed = given.as_seed(seed)
    task = Task(in_child.suspect, (model, at, seed, widest), given.as_positive("timeout", timeout))
    return _answer(task, Result(model, at, "unknown", "", seed=seed))


def threshold(
    model: Model | StrPath,
    tolerance: float = TOLERANCE,
    timeout: float = THRESHOLD_TIMEOUT,
    seed: int = 0,
    *,
    progress: Callable[[Bracket], None] | None = None,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Bracket:
    """Bracket the delta at which the model turns opaque, until upper/lower - 1 <= `tolerance` or the time is up."""
    model, seed = given.as_model(model, opacity, horizon), given.as_seed(seed)
    asked = (model, given.as_positive("tolerance", tolerance), Options(seed))
    task = Task(in_child.bracket, asked, given.as_positive("timeout", timeout), progress=progress)
    return _answer(task, Bracket(model, seed=seed))


def audit(
    model: Model | StrPath,
    candidate: Candidate | StrPath,
    delta: Number | None = None,
    timeout: float = TIMEOUT,
    *,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Audit:
    """Prove someone's barrier and policy, or find an exact point at which one of their obligations fails."""
    model = given.as_model(model, opacity, horizon)
    candidate = candidate if isinstance(candidate, Candidate) else load_candidate(candidate, model)
    at = given.as_delta(model, delta)
    task = Task(in_child.audit, (model, candidate, at), given.as_positive("timeout", timeout))
    return _answer(task, Audit(model, at, "unknown", ""))


def verify(
    model: Model | StrPath,
    certificate: Certificate | StrPath,
    delta: Number | None = None,
    timeout: float | None = None,
    *,
    opacity: str | None = None,
    horizon: int | None = None,
) -> Certificate:
    """Return the certificate if it proves its verdict for the model, at `delta` if given, or else raise `Rejected`.

    With a `timeout`, a check that does not finish raises `TimeoutError`.
    """
    model = given.as_model(model, opacity, horizon)
    if isinstance(certificate, str | os.PathLike):
        certificate = load_certificate(certificate)
    if not isinstance(certificate, Certificate):
        raise Rejected(f"expected a certificate or its path, found {type(certificate).__name__}")
    asked = (model, certificate, None if delta is None else given.as_number("delta", delta))
    if timeout is None:
        rejection = in_child.rejection(*asked)
    else:
        outcome = run(Task(in_child.rejection, asked, given.as_positive("timeout", timeout)))
        if outcome.stopped:
            raise TimeoutError(outcome.stopped)
        rejection = outcome.value
    if rejection is not None:
        raise Rejected(rejection)
    return certificate


def to_sympy(model: Model | StrPath, names: bool = False) -> SymbolicModel:
    """The model as sympy expressions. With `names`, parameters and definitions stay symbols."""
    from opacert.presenting.symbolic.models import symbolic_model

    return symbolic_model(given.as_model(model), names)


def certificate_to_sympy(model: Model | StrPath, certificate: Certificate | StrPath) -> SymbolicCertificate:
    """The certificate's start map, policies, invariants and barriers as sympy expressions. It is not checked."""
    from opacert.presenting.symbolic.certificates import symbolic_certificate

    if isinstance(certificate, str | os.PathLike):
        certificate = load_certificate(certificate)
    if not isinstance(certificate, Certificate):
        raise ModelError(f"certificate: expected a certificate or its path, found {type(certificate).__name__}.")
    return symbolic_certificate(given.as_model(model), certificate)


def _answer(task: Task, blank: Answer) -> Answer:
    outcome = run(task)
    answer = cut_short(outcome.value or blank, outcome.stopped) if outcome.stopped else outcome.value
    return replace(answer, model=blank.model, seconds=outcome.seconds)


def cut_short(interim: Answer, cause: str) -> Answer:
    """The last interim answer as the final one. Its reason said what was being done."""
    return replace(interim, reason=f"{cause}; the last step was: {interim.reason}" if interim.reason else cause)
