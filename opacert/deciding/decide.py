"""`check` and `certify`: the first verdict that the rounds prove, or else an `unknown` with all that they found."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from certify.checker import Certificate
from opacert.deciding import diagnosis, rounds
from opacert.deciding.partial import partial_answers
from opacert.deciding.provers import Provers
from opacert.results import Options, Result
from opacity_model.errors import ModelError
from opacity_model.model import Model
from opacity_model.resumable import OutOfTime, until
from opacity_model.review.summary import trivialities

# Of the time, kept for what can be proved at other deltas and horizons, unless there are only a few seconds in all.
_SPARE_SHARE, _LEAST_TO_SPARE = 0.1, 5.0


def decide(
    model: Model, delta: Fraction, options: Options, deadline: float, report: Callable[[Result], None]
) -> Result:
    """`deadline` is on the clock of `time.monotonic`. `report` gets an `unknown` result before each piece of work."""
    claims, started = _claims(options), time.monotonic()
    spare = _SPARE_SHARE * (deadline - started) if options.search and deadline - started > _LEAST_TO_SPARE else 0.0

    def result(reason: str, certificate: Certificate | None = None) -> Result:
        return replace(_result(provers, delta, reason, certificate), seconds=time.monotonic() - started)

    with rounds.provers_for(model, options, lambda doing: report(result(doing))) as provers:
        try:
            with until(deadline - spare):
                if obstacle := rounds.obstacle(provers):
                    if options.search:
                        rounds.search(provers, delta)
                    return result(obstacle)
                for certificate, words in rounds.verdicts(provers, delta, claims):
                    proved = result(words, certificate)
                    has_decoys = proved.verdict == "opaque" or proved.best_decoy is not None
                    return replace(proved, warnings=tuple(trivialities(model, has_decoys)))
            unknown = result("every method was tried, and none found a proof")
        except OutOfTime:
            provers.searching.take_stock()
            unknown = replace(result("no proof was found before the timeout"), unfinished=True)
        unknown = replace(unknown, advice=diagnosis.advice(provers, delta))
    if spare:
        report(replace(unknown, reason="proving what it can at other deltas and horizons"))
        for unknown in partial_answers(unknown, options, deadline):  # noqa: B020
            report(replace(unknown, reason="proving what it can at other deltas and horizons"))
    return replace(unknown, seconds=time.monotonic() - started)


def _result(provers: Provers, delta: Fraction, reason: str, certificate: Certificate | None) -> Result:
    tried = tuple(map(str, provers.scheduler.outcomes))
    result = Result(provers.model, delta, "unknown", reason, tried=tried, seed=provers.options.seed)
    if (found := provers.searching.found) is not None:
        suspected = provers.searching.suspected(delta)
        result = replace(result, suspected=suspected, best_decoy=found.best_decoy, gap=found.gap, doubts=found.doubts)
        if suspected == "not_opaque":
            result = replace(result, witness=found.witness, exposed=found.exposed)
        elif certificate is None and not provers.searching.is_thorough and "timeout" not in found.doubts:
            result = replace(result, doubts=(*found.doubts, "timeout"))
    if certificate is None:
        return result
    return replace(
        result,
        verdict=certificate.verdict,
        certificate=certificate,
        witness=certificate.argument.secret_prefix,
        exposed=certificate.argument.exposed,
    )


def _claims(options: Options) -> list[str]:
    claims = [options.claim] if options.claim else ["opaque", "not_opaque"]
    if options.form not in (None, "stationary", "matrices"):
        claims = [claim for claim in claims if (claim == "not_opaque") == (options.form == "run")]
    if not claims:
        raise ModelError(f"the form '{options.form}' cannot prove the claim '{options.claim}'. Leave one of them out.")
    return claims
