"""What can be said without a proof: the search's opinion, what was proved in its place, and what might help."""

from __future__ import annotations

import math

from opacert.presenting import phrases
from opacert.presenting.formulas import shortened
from opacert.results import Result
from opacity_model import Model, format_number
from opacity_model.conditions import EVERYWHERE
from opacity_model.expressions import Apply, walk
from opacity_model.notions import INITIAL_STATE

_MAX_TRIED = 8
_NEAR = 0.05  # Of delta. A gap this close to it leaves a proof little room.
_FEW_STATES = 3  # With more, a barrier of degree 4 is seldom found in time.
_OUT_OF_TIME = ("timeout", "deadline", "time ran out")
_DOUBTS = {
    "growing": "The gap still grew with the length of the run when the search stopped, so the true one may be wider.",
    "timeout": "The deadline cut the search short, so a wider gap may exist.",
    "rounding": "No gap could be told from rounding noise.",
}


def suspicion(result: Result) -> list[str]:
    """The search's opinion, if there was a search."""
    gap = result.gap
    if result.suspected == "opaque":
        worst = f" The worst needed a gap of {gap:.6g}." if gap is not None and math.isfinite(gap) else ""
        story = f"The search found a decoy for every secret run that it tried.{worst}"
    elif result.suspected == "not_opaque":
        story = f"The search suspects a leak. {worst_run(result)}".rstrip()
    elif result.witness is not None:
        story = f"This is the worst run so far. {worst_run(result)}"
    else:
        return []
    return [" ".join([story, *doubts(result)])]


def doubts(result: Result) -> list[str]:
    return [_DOUBTS[doubt] for doubt in result.doubts if doubt in _DOUBTS]


def worst_run(result: Result) -> str:
    model, run, gap = result.model, result.witness, result.gap
    if run is None:
        return ""
    when = f"Within {phrases.steps(len(run.inputs))}" if run.inputs else "Already at step 0"
    story = f"{phrases.recipe(model, run)} {when},"
    if gap is not None and math.isfinite(gap):
        story += f" the best decoy that it found is {phrases.distance(model, f'{gap:.6g}')}."
    else:
        story += " it found no decoy that lasts."
    if model.opacity != INITIAL_STATE and result.exposed:
        story += f" The question is whether the run was secret {phrases.at_steps(result.exposed)}."
    return story


def unknown(result: Result, verbose: bool) -> list[str]:
    """The lines under the headline of an `unknown`."""
    lines = [phrases.sentence(result.reason), *proved_instead(result), *suspicion(result)]
    if verbose and result.tried:
        lines += ["Tried:", *(f"  {attempt}" for attempt in shortened(result.tried, _MAX_TRIED, "attempts"))]
    ways = _help(result)
    return [*lines, *result.advice, *([f"What might help: {ways}."] if ways else [])]


def proved_instead(result: Result) -> list[str]:
    facts = []
    if result.opaque_from is not None:
        facts.append(f"opaque at delta = {format_number(result.opaque_from)} and above")
    if result.leaks_up_to is not None:
        facts.append(f"not opaque at delta = {format_number(result.leaks_up_to)} and below")
    if result.opaque_for is not None:
        facts.append(f"opaque at this delta for runs of up to {phrases.steps(result.opaque_for)}")
    return [f"Proved in its place: {'; '.join(facts)}."] if facts else []


def _help(result: Result) -> str:
    if result.tried and all(attempt.endswith("is not linear") for attempt in result.tried):
        return "another form, or none"
    if result.gap is not None and abs(result.gap - float(result.delta)) <= _NEAR * float(result.delta):
        return "delta is close to the threshold, where proofs are hardest; move it, or bracket the threshold"
    ways = ["a longer timeout"] * any(word in line for line in (result.reason, *result.tried) for word in _OUT_OF_TIME)
    ways += ["more memory"] * ("memory" in result.reason)
    ways += ["the other solver, as in `opacert certify --solver scs`"] * ("crashed" in result.reason)
    if result.suspected == "opaque":
        ways += _towards_opacity(result)
    elif result.suspected == "not_opaque":
        ways += ["a smaller delta", "another seed"]
    elif result.tried:
        ways += ["another form or degree", "for a leak, a longer witness"]
    return "; ".join(ways)


def _towards_opacity(result: Result) -> list[str]:
    model = result.model
    ways = ["a larger delta"]
    if result.advice:  # It names the cause, and general remedies would only bury it.
        return ways
    if result.opaque_for is not None:
        ways.append(f"`--horizon {result.opaque_for}`, if the observer watches no longer than that")
    elif model.horizon is None:
        ways.append("`--horizon N`, if the observer watches for only N steps")
    if model.initial == EVERYWHERE or any(x.low is None or x.high is None for x in model.states):
        ways.append("tighter ranges for the states, or a smaller initial set")
    operations = _operations(model)
    if "if" in operations:
        ways.append("a steep `clip` in place of a jump, where close runs can part")
    elif operations <= {"add", "mul", "neg"} and len(model.states) <= _FEW_STATES and model.opacity == INITIAL_STATE:
        ways.append("`opacert certify --degree 4`")
    return ways


def _operations(model: Model) -> set[str]:
    return {node.op for node in walk([*model.dynamics, *model.outputs.values()]) if isinstance(node, Apply)}
