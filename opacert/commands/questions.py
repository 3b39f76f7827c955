"""The commands that ask a question of one model."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

import opacert
from opacert import Audit, Bracket, Certificate, Result, api, storage
from opacert.arguments import MAX_DEGREE, SOLVERS, VERDICTS, as_number
from opacert.commands import options as shared
from opacert.commands.options import Source, checked, model_argument
from opacert.commands.terminal import EXIT_CODES, UNKNOWN, print_json, progress_line, tell
from opacert.presenting import forms, phrases, wording
from opacert.results import FORMS
from opacert.storage import check_outputs
from opacity_model import format_number, write_atomically


@click.command()
@model_argument
@shared.delta_option
@shared.certificate_option
@shared.search_options(api.TIMEOUT)
def check(source: Source, delta: Fraction | None, timeout: float, seed: int, **output: Any) -> int:
    """Prove a model opaque or not opaque.

    Searches for a leak, then attempts the matching proof, then the other. Exits 0 if the model is opaque, 1 if it
    is not, and 3 if neither was proved.
    """
    check_outputs([output["certificate"], output["report"]], [source.path])
    with _working(source) as progress:
        result = opacert.check(source.model, delta, source.remaining(timeout), seed, progress=progress)
    advice = [f"Next: {source.command('threshold')}"] * (result.verdict != "opaque")
    return _conclude(result, advice, **output)


@click.command()
@model_argument
@click.option("--claim", type=click.Choice(VERDICTS), help="Try only this verdict.")
@click.option("--form", type=click.Choice(FORMS), help="Try only this kind of argument.")
@click.option("--degree", type=click.IntRange(1, MAX_DEGREE), metavar="N", help="Degree of the barrier.")
@click.option("--solver", type=click.Choice(SOLVERS), help="The semidefinite solver.")
@click.option("--witness", metavar="FILE", help="Prove that the secret run in this file leaks.")
@shared.delta_option
@shared.certificate_option
@shared.search_options(api.TIMEOUT)
def certify(source: Source, timeout: float, witness: str | None, **asked: Any) -> int:
    """Run the provers alone, and print the argument.

    Exits as `check` does.
    """
    output = {key: asked.pop(key) for key in ("as_json", "certificate", "report")}
    check_outputs([output["certificate"], output["report"]], [source.path, witness])
    if witness is not None:
        storage.load_witness(witness, source.model)  # Here, so that a fault in it is not laid at the model's door.
    with _working(source) as progress:
        result = opacert.certify(
            source.model, timeout=source.remaining(timeout), witness=witness, progress=progress, **asked
        )
    shown = []
    if result.certificate:
        for heading, lines in forms.sections(result.certificate.argument, source.model):
            shown += [f"{heading}:", *(f"  {line}" for line in lines)]
        shown.append(
            " ".join([*phrases.notation(source.model), "Numbers are rounded here, and exact in the certificate."])
        )
    return _conclude(result, shown, **output)


@click.command()
@model_argument
@shared.delta_option
@click.option("--widest", is_flag=True, help="Go on past a leak, to maximise the gap. It needs no delta.")
@click.option("--witness", metavar="FILE", help="Save the worst secret run, for `certify --witness`.")
@shared.search_options(api.TIMEOUT)
def falsify(
    source: Source, timeout: float, witness: str | None, widest: bool, as_json: bool, report: str | None, **asked: Any
) -> int:
    """Search for a leak, and prove nothing.

    Exits 1 if a leak is suspected, 0 if none was found or there is no delta, and 3 if the search was cut short.
    """
    check_outputs([witness, report], [source.path])
    with _working(source, "searching for a leak"):
        result = api.suspect(source.model, timeout=source.remaining(timeout), widest=widest, **asked)
    code = EXIT_CODES[result.suspected or "unknown"]
    proving = ["--delta", format_number(result.delta)]
    advice = source.command("check", *proving)
    if witness and result.witness and code == 1:
        advice = source.command("certify", *proving, "--witness", witness)
    data = opacert.as_json(result) | {"suspected_leak": code == 1}
    if asked["delta"] is None and source.model.delta is None:
        code = UNKNOWN if result.gap is None or "timeout" in result.doubts else 0
        data |= {"delta": None, "suspected": None, "suspected_leak": None}
        advice = source.command("threshold")
    _print(data, [wording.explain_search(result, widest), f"Next: {advice}"], code, as_json)
    if witness and result.witness:
        storage.save_witness(result.witness, source.model, witness, result.exposed)
    _write_report(result, report)
    return code


@click.command()
@model_argument
@shared.tolerance_option
@click.option("--certificate", metavar="NAME.json", help="Save the two as NAME.lower.json and NAME.upper.json.")
@shared.search_options(api.THRESHOLD_TIMEOUT)
def threshold(
    source: Source, timeout: float, as_json: bool, certificate: str | None, report: str | None, **asked: Any
) -> int:
    """Bracket the delta at which a model turns opaque.

    Each end of the bracket is proved. Exits 0.
    """
    check_outputs([certificate])
    stem, suffix = os.path.splitext(certificate or "")
    paths = [f"{stem}.{end}{suffix}" for end in ("lower", "upper") if certificate]
    check_outputs([*paths, report], [source.path])
    with _working(source) as progress:
        bracket = opacert.threshold(source.model, timeout=source.remaining(timeout), progress=progress, **asked)
    saving = dict(zip(paths, (bracket.lower_certificate, bracket.upper_certificate), strict=False))
    with _saved(saving) as notes:
        _print(opacert.as_json(bracket), [opacert.explain(bracket), *notes], 0, as_json)
    _write_report(bracket, report)
    return 0


@click.command()
@model_argument
@click.argument("candidate")
@shared.delta_option
@shared.timeout_option(api.TIMEOUT)
@shared.json_option
@shared.certificate_option
@shared.report_option
def audit(source: Source, candidate: str, delta: Fraction | None, timeout: float, **output: Any) -> int:
    """Prove or refute a barrier and policy from elsewhere.

    Exits 0 if they are proved, 1 if an exact point refutes them, and 3 if neither.
    """
    check_outputs([output["certificate"], output["report"]], [source.path, candidate])
    claimed = opacert.load_candidate(candidate, source.model)
    with _working(source, "auditing"):
        answer = opacert.audit(source.model, claimed, delta, source.remaining(timeout))
    return _conclude(answer, [], **output)


@click.command()
@model_argument
@click.argument("certificate")
@click.option("--delta", metavar="D", callback=checked(as_number), help="The verdict must also follow at D.")
@shared.timeout_option(None)
@shared.json_option
@click.option("--smt2", metavar="DIR", help="Write each obligation as SMT-LIB, for a second opinion.")
def verify(
    source: Source, certificate: str, delta: Fraction | None, timeout: float | None, as_json: bool, smt2: str | None
) -> int:
    """Check a certificate rigorously, with no solver.

    Exits 0 if it is valid, 1 if it is not, and 3 if --timeout ended the check.
    """
    claimed = opacert.load_certificate(certificate)
    if smt2 is not None:
        Path(smt2).mkdir(parents=True, exist_ok=True)
    at, left_out = claimed.delta if delta is None else delta, None
    try:
        with _working(source, "checking"):
            if smt2 is not None:
                forms.export(source.model, claimed, Path(smt2))
                left_out = forms.not_exported(claimed.argument, source.model)
            opacert.verify(source.model, claimed, delta, timeout and source.remaining(timeout))
        code, reason = 0, "every obligation is proved in exact arithmetic"
        reason += ", or with every rounding error bounded" * forms.in_floating_point(claimed.argument, source.model)
    except opacert.Rejected as error:
        code, reason = 1, phrases.in_own_names(source.model, str(error))
    except TimeoutError as error:
        code, reason = UNKNOWN, str(error)
    said = wording.claim(claimed.verdict, at) + phrases.scope(source.model.opacity, source.model.horizon)
    headline = {0: f"VALID: {said}", 1: f"INVALID: it does not prove {said}", UNKNOWN: "NOT CHECKED"}[code]
    lines = [headline, wording.sentence(reason), *wording.sampling_note(source.model)]
    lines += [f"SMT-LIB: {left_out}"] if left_out else []
    own = source.model.delta
    if code == 0 and own is not None and delta is None and (own < at if claimed.verdict == "opaque" else own > at):
        lines.append(f"It says nothing of the model's own delta, {format_number(own)}.")
    if code == 1 and delta is None:
        options = "--set, " * bool(source.model.parameters or source.model.ranged) + "--opacity or --horizon"
        lines.append(f"If it was made with {options}, give the same here.")
    valid = None if code == UNKNOWN else code == 0
    data = {"format": storage.FORMAT, "valid": valid, "claim": claimed.verdict, "delta": format_number(at)}
    _print(
        data | storage.question_of(source.model) | {"reason": reason, "not_exported": left_out}, lines, code, as_json
    )
    return code


COMMANDS = (check, certify, falsify, threshold, audit, verify)


@contextmanager
def _working(source: Source, status: str = "starting") -> Iterator[Any]:
    """Show progress, and give the function that interim answers are passed to."""
    with source.blamed(), progress_line(status) as update:
        yield lambda now: update(
            f"threshold {wording.span(now.lower, now.upper)}" if isinstance(now, Bracket) else now.reason
        )


def _print(data: Mapping[str, Any], lines: Sequence[str], code: int, as_json: bool) -> None:
    if as_json:
        print_json(data)
    else:
        tell("\n".join(lines), code)


@contextmanager
def _saved(certificates: Mapping[str, Certificate | None]) -> Iterator[list[str]]:
    """Save before printing, lest a closed pipe lose a proof; but fail after, lest a full disk lose the verdict."""
    notes, failure = [], None
    for path, certificate in certificates.items():
        if certificate is None:
            notes.append(f"There is no certificate, so {path} was not written.")
            continue
        try:
            opacert.save_certificate(certificate, path)
            notes.append(f"Certificate: {path}")
        except OSError as error:
            failure = error
    yield notes
    if failure:
        raise failure


def _write_report(answer: Result | Bracket | Audit, path: str | None) -> None:
    if path is not None:
        from opacert.reports import page

        write_atomically(path, page(answer))


def _conclude(
    answer: Result | Audit, more: Sequence[str], as_json: bool, certificate: str | None, report: str | None
) -> int:
    code = EXIT_CODES[answer.verdict]
    with _saved({certificate: answer.certificate} if certificate else {}) as notes:
        _print(opacert.as_json(answer), [opacert.explain(answer), *notes, *more], code, as_json)
    _write_report(answer, report)
    return code
