"""The loop that decides a model: the falsifier and the provers take turns, each with more effort every round."""

from __future__ import annotations

import time
from collections.abc import Callable
from fractions import Fraction

from certify.budget import Budget, NoProof
from certify.checker import Certificate
from certify.opacity.plans import Target
from opacert.provers import LAST_EFFORT, Provers
from opacert.results import Options, Result
from opacity_model.intervals import rational
from opacity_model.model import Model

_FIRST_SHARE = 4.0  # Seconds that a turn may take in the first round, unless it is the side that the search suspects.
# Of the time left, for the suspected side. A leak proof is one long piece of work, which is lost if it is cut short.
_LIKELY_SHARE = {"opaque": 0.7, "not_opaque": 0.9}


def decide(
    model: Model, delta: Fraction, options: Options, deadline: float, report: Callable[[Result], None]
) -> Result:
    """`deadline` is on the clock of `time.monotonic`. `report` gets an `unknown` result before each piece of work."""
    started, budget = time.monotonic(), Budget(deadline, options.solver)

    def result(reason: str, certificate: Certificate | None = None) -> Result:
        found, leak = provers.found, certificate is not None and certificate.verdict == "not_opaque"
        witness = provers.witness_of(certificate) if leak else found.witness if found and found.suspected_leak else None
        return Result(
            model,
            delta,
            "unknown" if certificate is None else certificate.verdict,
            reason,
            certificate,
            suspected=None if found is None else "not_opaque" if found.suspected_leak else "opaque",
            witness=None if certificate is not None and not leak else witness,
            best_decoy=None if found is None else found.best_decoy,
            gap=None if found is None else found.gap,
            tried=provers.tried(),
            seed=options.seed,
            seconds=time.monotonic() - started,
        )

    provers = Provers(model, options, budget, lambda doing: report(result(doing)))
    target = Target(rational(delta), rational(delta))
    claims = _claims(options)

    def turn(claim: str, effort: int, share: Budget) -> tuple[Certificate, str] | None:
        if claim == "not_opaque":
            return provers.prove_leak(delta, effort, share)
        return next(provers.prove_opacity(target, effort, share), None)

    try:
        for old in options.earlier:
            if old.verdict in claims and (proved := turn(old.verdict, 0, budget.at_most(budget.left / 4))):
                return result(proved[1], proved[0])
        listed = (
            None
            if options.form or options.witness
            else provers.by_enumeration(delta, budget.at_most(budget.left * 0.8))
        )
        if listed and listed[0].verdict in claims:
            return result(listed[1], listed[0])
        efforts = dict.fromkeys(claims, 0)
        for round_ in range(2 * LAST_EFFORT + 2):
            share = _FIRST_SHARE * 2**round_
            if options.witness is None and (options.search or "not_opaque" in claims and (round_ or len(claims) == 1)):
                provers.search(
                    delta, budget.at_most(max(share, budget.left / 4) if round_ == 0 else min(share, budget.left / 4))
                )
            suspected = (
                "not_opaque" if options.witness or (provers.found and provers.found.suspected_leak) else "opaque"
            )
            for claim in sorted(claims, key=lambda claim: claim != suspected):
                # What the search suspects gets most of the time, and moves on to dearer methods sooner.
                likely = claim == suspected or len(claims) == 1
                if efforts[claim] <= LAST_EFFORT and (likely or round_ % 2 == 1 or claim == "not_opaque"):
                    seconds = (
                        max(share, _LIKELY_SHARE[claim] * budget.left) if likely else min(share / 4, budget.left / 4)
                    )
                    if proved := turn(claim, efforts[claim], budget.at_most(seconds)):
                        return result(proved[1], proved[0])
                    efforts[claim] += 1
            budget.check()
            if all(effort > LAST_EFFORT for effort in efforts.values()):
                break
    except NoProof:
        return result("no proof was found before the timeout")
    return result("every method was tried, and none found a proof")


def _claims(options: Options) -> list[str]:
    claims = [options.claim] if options.claim else ["opaque", "not_opaque"]
    if options.form not in (None, "stationary"):
        claims = [claim for claim in claims if (claim == "not_opaque") == (options.form == "run")]
    return claims
