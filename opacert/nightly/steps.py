"""The steps taken for one model, each in a child process. Certificates pass between them as text."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, Generic, TypeVar

from certify import checker
from opacert.arguments import as_delta
from opacert.nightly.discovery import is_something_else
from opacert.nightly.rows import Row, Settings
from opacert.presenting.wording import explain
from opacert.questions import thresholds, verdicts
from opacert.questions.answers import draw
from opacert.results import Bracket, Options, Result
from opacity_model import Model, ModelError, differences, dumps, load, loads
from opacity_model.messages import at

Answer = TypeVar("Answer", Result, Bracket)
ENDS = {"lower": "not_opaque", "upper": "opaque"}
_REUSED = "a stored certificate, which the checker accepts for today's model"


@dataclass(frozen=True)
class Stored:
    """What the history holds on a model. None of it is believed."""

    last: Row | None = None
    """Its row in the last finished run."""
    text: str | None = None
    """The model, when a finished run last read it."""
    failed_seed: int | None = None
    """The seed of the last try, if that gave `unknown`."""
    certificates: Mapping[str, str] = field(default_factory=dict)
    """By role, the newest first. A role is a verdict, or an end of the bracket."""
    bracketed: str | None = None
    """The `digest` of the system whose threshold was last bracketed."""


@dataclass(frozen=True)
class Reading:
    """Today's model, and what the stored certificates still prove of it."""

    model: Model
    delta: Fraction
    text: str
    differences: tuple[str, ...]
    verdict: Packed[Result] | None = None
    bracket: Packed[Bracket] | None = None


@dataclass(frozen=True)
class Packed(Generic[Answer]):
    """An answer whose certificates are held apart, as text by role, so that only those who need them parse them."""

    answer: Answer
    certificates: Mapping[str, str] = field(default_factory=dict)
    explanation: str = ""


def _fields(answer: Result | Bracket) -> dict[str, str]:
    """By role, the fields that hold certificates."""
    return {answer.verdict: "certificate"} if isinstance(answer, Result) else {e: f"{e}_certificate" for e in ENDS}


def _holding(answer: Answer, certificates: Mapping[str, Any]) -> Answer:
    held: dict[str, Any] = {name: certificates.get(role) for role, name in _fields(answer).items()}
    return replace(answer, **held)


def pack(answer: Answer, texts: Mapping[str, str] | None = None) -> Packed[Answer]:
    """`texts` are the certificates, if they are at hand as text."""
    held = {role: getattr(answer, name) for role, name in _fields(answer).items()}
    return Packed(_holding(answer, {}), texts or {r: checker.dumps(c) for r, c in held.items() if c}, explain(answer))


def unpack(packed: Packed[Answer]) -> Answer:
    return _holding(packed.answer, {role: checker.loads(text) for role, text in packed.certificates.items()})


def digest(model: Model) -> str:
    """Of all that bears on the threshold."""
    return hashlib.sha256(dumps(replace(model, delta=None, expect="opaque", name="model")).encode()).hexdigest()


def read(
    path: str, skippable: bool, stored: Stored, settings: Settings, _: float, report: Callable[..., None]
) -> Reading | None:
    """None if the file is no model. The interim answers outlast a certificate that takes the checker too long."""
    try:
        model = load(path, opacity=settings.opacity, horizon=settings.horizon)
    except ModelError:
        if skippable and is_something_else(path):
            return None
        raise
    with at(path, ", "):
        delta = as_delta(model, settings.delta)
    report(model)
    text = dumps(replace(model, delta=delta))
    reading = Reading(model, delta, text, _differences(stored.text, text))
    report(reading)
    # The other slips are found by simulation, which would take longer than most certificates do.
    slips = stored.last.warnings if stored.last and stored.text == text else model.notes
    reading = replace(reading, verdict=_settled(model, delta, stored.certificates.values(), _REUSED, slips))
    if not settings.thresholds:
        return reading
    report(reading)
    packed = _ends(model, stored.certificates, Bracket(model, reason="the stored certificates still hold"))
    lower, upper = packed.answer.lower, packed.answer.upper
    whole = packed.certificates and packed.certificates.keys() == ENDS.keys() & stored.certificates.keys()
    tight = upper == 0 or lower and upper and upper / lower - 1 <= settings.tolerance
    return replace(reading, bracket=packed) if tight or whole and stored.bracketed == digest(model) else reading


def _differences(old: str | None, new: str) -> tuple[str, ...]:
    if old is None or old == new:
        return ()
    try:
        return tuple(differences(loads(old), loads(new)))
    except ModelError:
        return ("the model has changed, but its stored copy cannot be read to say how",)


def _readable(texts: Iterable[str]) -> Iterator[tuple[str, checker.Certificate]]:
    for text in texts:
        with suppress(checker.Unreadable):
            yield text, checker.loads(text)


def _accepted(model: Model, certificate: checker.Certificate, delta: Fraction | None) -> bool:
    with suppress(checker.Rejected):
        checker.verify(model, certificate, delta)
        return True
    return False


def _settled(
    model: Model, delta: Fraction, texts: Iterable[str], reason: str, slips: tuple[str, ...]
) -> Packed[Result] | None:
    """The verdict of the first certificate that the checker accepts."""
    for text, certificate in _readable(texts):
        if _accepted(model, certificate, delta):
            result = Result(model, delta, certificate.verdict, reason, certificate, warnings=slips)
            result = replace(result, witness=certificate.argument.secret_run, exposed=certificate.argument.exposed)
            return pack(result, {certificate.verdict: text})
    return None


def _ends(model: Model, texts: Mapping[str, str], claimed: Bracket) -> Packed[Bracket]:
    """The bracket, with only those ends whose certificates the checker accepts."""
    held = {
        end: certificate
        for end, verdict in ENDS.items()
        for _, certificate in _readable([texts[end]] if end in texts else [])
        if certificate.verdict == verdict and _accepted(model, certificate, None)
    }
    lower, upper = held.get("lower"), held.get("upper")
    ends = (lower.delta if lower else None), (upper.delta if upper else None)
    bracket = Bracket(
        model, *ends, lower, upper, claimed.reason, claimed.estimate, claimed.seed, warnings=claimed.warnings
    )
    return pack(bracket, {end: texts[end] for end in held})


def _options(seed: int, earlier: Iterable[str]) -> Options:
    return Options(seed, earlier=tuple(certificate for _, certificate in _readable(dict.fromkeys(earlier))))


def decide(
    model: Model, delta: Fraction, seed: int, earlier: Iterable[str], deadline: float, report: Callable[..., None]
) -> Packed:
    return pack(verdicts.decide(model, delta, _options(seed, earlier), deadline, lambda now: report(pack(now))))


def bracket(
    model: Model, tolerance: float, seed: int, earlier: Iterable[str], deadline: float, report: Callable[..., None]
) -> Packed:
    return pack(thresholds.bracket(model, tolerance, _options(seed, earlier), deadline, lambda now: report(pack(now))))


def confirm(model: Model, delta: Fraction, claimed: Packed, *_: object) -> Packed:
    """What the checker makes of an answer from elsewhere, for our own copy of the model."""
    answer = claimed.answer
    if isinstance(answer, Bracket):
        return _ends(model, claimed.certificates, answer)
    if settled := _settled(model, delta, claimed.certificates.values(), answer.reason, answer.warnings):
        return settled
    reason = answer.reason if answer.verdict == "unknown" else "the checker rejected the certificate from the cluster"
    return pack(replace(answer, model=model, delta=delta, verdict="unknown", reason=reason, certificate=None))


def page(packed: Packed, *_: object) -> str:
    return draw(unpack(packed))
