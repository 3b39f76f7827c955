"""The commands. Each gives the exit code."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from opacert.arguments import MAX_DEGREE, SOLVERS, TIMEOUT, VERDICTS, as_number
from opacert.commands import options as shared
from opacert.commands.calls import Call, on_a_model
from opacert.commands.terminal import EXIT_CODES, UNKNOWN, print_json, progress_line, tell, warn
from opacert.presenting import forms, phrases
from opacert.presenting.wording import harmless
from opacert.questions import answers, certificates, models, thresholds, verdicts
from opacert.results import FORMS
from opacert.storage import check_outputs, witness_text
from opacity_model import TEMPLATE, ModelError, format_number, write_atomically


@on_a_model(searches=True)
@shared.delta_option
@shared.certificate_option
def check(call: Call, certificate: str | None, **asked: Any) -> int:
    """Prove a model opaque or not opaque.

    Searches for a leak, then attempts the matching proof, then the other. Exits 0 if the model is opaque, 1 if it
    is not, and 3 if neither was proved.
    """
    result = call.ask(verdicts.check, writes=[certificate], **asked)
    advice = [f"Next: {call.command('threshold')}"] * (result.verdict != "opaque")
    return call.conclude(result, EXIT_CODES[result.verdict], advice, {certificate: result.certificate})


@on_a_model(searches=True)
@click.option("--claim", type=click.Choice(VERDICTS), help="Try only this verdict.")
@click.option("--form", type=click.Choice(FORMS), help="Try only this kind of argument.")
@click.option("--degree", type=click.IntRange(1, MAX_DEGREE), metavar="N", help="Degree of the barrier.")
@click.option("--solver", type=click.Choice(SOLVERS), help="The semidefinite solver.")
@click.option("--witness", metavar="FILE", help="Prove that the secret run in this file leaks.")
@shared.delta_option
@shared.certificate_option
def certify(call: Call, certificate: str | None, **asked: Any) -> int:
    """Run the provers alone, and print the argument.

    Exits as `check` does.
    """
    result = call.ask(verdicts.certify, reads=[asked["witness"]], writes=[certificate], **asked)
    shown = []
    if result.certificate:
        for heading, lines in forms.sections(result.certificate.argument, result.model):
            shown += [f"{heading}:", *(f"  {line}" for line in lines)]
        rounding = "Numbers are rounded here, and exact in the certificate."
        shown.append(" ".join([*phrases.notation(result.model), rounding]))
    return call.conclude(result, EXIT_CODES[result.verdict], shown, {certificate: result.certificate})


@on_a_model(searches=True)
@shared.delta_option
@click.option("--widest", is_flag=True, help="Go on past a leak, to maximise the gap. It needs no delta.")
@click.option("--witness", metavar="FILE", help="Save the worst secret run, for `certify --witness`.")
def falsify(call: Call, witness: str | None, **asked: Any) -> int:
    """Search for a leak, and prove nothing.

    Exits 1 if a leak is suspected, 0 if none was found or there is no delta, and 3 if the search was cut short.
    """
    found = call.ask(verdicts.suspect, writes=[witness], **asked)
    code, at = EXIT_CODES[found.suspected or "unknown"], ["--delta", format_number(found.delta)]
    if not found.has_delta:
        code = UNKNOWN if found.gap is None or "timeout" in found.doubts else 0
        advice = call.command("threshold")
    elif witness and found.witness and code == 1:
        advice = call.command("certify", *at, "--witness", witness)
    else:
        advice = call.command("check", *at)
    text = witness_text(found.witness, found.model, found.exposed) if found.witness else None
    return call.conclude(found, code, [f"Next: {advice}"], {witness: text}, "witness")


@on_a_model(thresholds.TIMEOUT, searches=True)
@shared.tolerance_option
@click.option("--certificate", metavar="NAME.json", help="Save the two as NAME.lower.json and NAME.upper.json.")
def threshold(call: Call, certificate: str | None, **asked: Any) -> int:
    """Bracket the delta at which a model turns opaque.

    Each end of the bracket is proved. Exits 0. Ctrl-C gives the bracket so far.
    """
    check_outputs([certificate])
    stem, suffix = os.path.splitext(certificate or "")
    lower, upper = (certificate and f"{stem}.{end}{suffix}" for end in ("lower", "upper"))
    bracket = call.ask(thresholds.threshold, writes=[lower, upper], keep_interim=True, **asked)
    return call.conclude(bracket, 0, files={lower: bracket.lower_certificate, upper: bracket.upper_certificate})


@on_a_model()
@click.argument("candidate")
@shared.delta_option
@shared.certificate_option
@shared.report_option
def audit(call: Call, certificate: str | None, **asked: Any) -> int:
    """Prove or refute a barrier and policy from elsewhere.

    Exits 0 if they are proved, 1 if an exact point refutes them, and 3 if neither.
    """
    answer = call.ask(certificates.audit, reads=[asked["candidate"]], writes=[certificate], **asked)
    return call.conclude(answer, EXIT_CODES[answer.verdict], files={certificate: answer.certificate})


@on_a_model(timeout=None)
@click.argument("certificate")
@click.option("--delta", metavar="D", callback=shared.checked(as_number), help="The verdict must also follow at D.")
@click.option("--smt2", metavar="DIR", help="Write each obligation as SMT-LIB, for a second opinion.")
def verify(call: Call, certificate: str, delta: Fraction | None, smt2: str | None) -> int:
    """Check a certificate rigorously, with no solver.

    Exits 0 if it is valid, 1 if it is not, and 3 if --timeout ended the check.
    """
    folder = None if smt2 is None else Path(smt2)
    answer = call.ask(certificates.verification, certificate=certificate, delta=delta, smt2=folder)
    model, at, hints = answer.model, answer.delta, []
    if answer.valid and delta is None and model.delta is not None and at is not None:
        if model.delta < at if answer.claim == "opaque" else model.delta > at:
            hints.append(f"It says nothing of the model's own delta, {format_number(model.delta)}.")
    elif answer.valid is False and delta is None:
        options = "--set, " * bool(model.parameters or model.ranged) + "--opacity or --horizon"
        hints.append(f"If it was made with {options}, give the same here.")
    return call.conclude(answer, {True: 0, False: 1, None: UNKNOWN}[answer.valid], hints)


@on_a_model()
def show(call: Call) -> int:
    """Print a model as it was understood, and warn of likely slips.

    Exits 0, or 3 if --timeout came before the model was read.
    """

    def print_at_once(interim: models.Review) -> None:
        click.echo(harmless(str(interim.description).rstrip()))

    review = models.review(call.source, call.timeout, None if call.as_json else print_at_once)
    if call.as_json or review.description is None:
        return call.conclude(review, UNKNOWN if review.description is None else 0)
    if slips := answers.as_json(review)["warnings"]:
        click.echo(harmless("".join(f"\nWarning: {slip}" for slip in slips)))
    return 0


@click.command()
@click.argument("path", metavar="FILE")
def init(path: str) -> int:
    """Write a commented model to start from."""
    if os.path.lexists(path):
        raise ModelError(f"{path}: it exists already, and init never overwrites. Give another name.")
    check_outputs([path])
    write_atomically(path, TEMPLATE)
    click.echo(harmless(f"Wrote {path}.\nNext: edit it, then run {shlex.join(['opacert', 'check', path])}"))
    return 0


@click.command(cls=shared.Command)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--state", metavar="DIR", default=".opacert", show_default=True, help="Where the history is kept.")
@click.option("--jobs", type=int, metavar="N", help="Local processes at a time.  [default: one for each core]")
@shared.timeout_option(TIMEOUT, "A hard deadline for each step on a model.")
@shared.positive_option("--memory", "GIB", 4, "A limit for each model.")
@shared.delta_option
@shared.opacity_option
@shared.horizon_option
@shared.seed_option
@click.option("--thresholds", is_flag=True, help="Also track each model's threshold and margin.")
@shared.tolerance_option
@click.option("--scheduler", metavar="ADDRESS", help="Send the proof searches to this Dask cluster.")
@click.option("--junit", metavar="FILE", help="Write JUnit XML.")
@click.option("--markdown", metavar="FILE", help="Write a Markdown summary.")
@click.option("--report", metavar="DIR", help="Write index.html, and a page for each model.")
@click.option("--watch", is_flag=True, help="Stay, and recheck each model when it is saved.")
@shared.json_option
def nightly(paths: Sequence[str], watch: bool, as_json: bool, **asked: Any) -> int:
    """Check every model under the paths against its `expect`.

    Reuses stored certificates, and says what changed since the last run. Exits 1 if a model contradicts its
    `expect`, else 2 if one is unreadable or a result could not be saved, else 3 if one is unknown, else 0.
    """
    # Loaded here, so that the other commands do not wait for SQLite and XML.
    from opacert import nightly as service
    from opacert.nightly import summaries

    settings = service.Settings(**asked)
    with progress_line("looking for models") as update:
        for night in service.watch(paths, settings, update) if watch else [service.run(paths, settings, update)]:
            update("")
            if as_json:
                print_json(summaries.as_json(night))
                for problem in night.problems:
                    warn(problem)
            else:
                tell(summaries.text(night) + "\nWatching for changes. Ctrl-C stops.\n" * watch, night.exit_code)
    return night.exit_code


COMMANDS = (check, certify, falsify, threshold, audit, verify, show, init, nightly)
