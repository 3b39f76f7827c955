"""What can be said without a proof: what the search saw, what was proved in its place, and what to try next."""

from __future__ import annotations

import math

from opacert.presenting import phrases
from opacert.presenting.formulas import shortened
from opacert.results import Result
from opacity_model import format_number
from opacity_model.notions import INITIAL_STATE

_MAX_TRIED = 8
_DOUBTS = {
    "growing": "The gap still grew with the length of the run when the search stopped, so the true one may be wider.",
    "timeout": "The deadline cut the search short, so a wider gap may exist.",
    "rounding": "No gap could be told from rounding noise.",
}


def suspicion(result: Result) -> list[str]:
    """What the search saw, if there was one. It claims decoys for all only if it ended with its gap within delta."""
    gap = result.gap
    if result.suspected == "not_opaque":
        story = f"The search suspects a leak. {worst_run(result)}"
    elif result.suspected is None and result.witness is not None:
        story = f"This is the worst run so far. {worst_run(result)}"
    elif gap is None:
        return []
    elif float(f"{gap:.6g}") > float(f"{float(result.delta):.6g}"):
        story = f"The search saw a gap of {gap:.6g}, which is above delta, but could not confirm it as a leak."
    elif result.suspected is None or "timeout" in result.doubts:
        story = f"The widest gap that the search had seen was {gap:.6g}."
    else:
        story = f"The search found a decoy for every secret run that it tried. The worst needed a gap of {gap:.6g}."
    return [" ".join([story.rstrip(), *doubts(result)])]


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
    lines = [phrases.sentence(result.reason), *suspicion(result), *proved_instead(result), *result.advice]
    lines += _next_steps(result)
    if verbose and result.tried:
        lines += ["Tried:", *(f"  {attempt}" for attempt in shortened(result.tried, _MAX_TRIED, "attempts"))]
    return lines


def proved_instead(result: Result) -> list[str]:
    facts = []
    if result.opaque_for is not None:
        facts.append(f"opaque at this delta for runs of up to {phrases.steps(result.opaque_for)}")
    if result.opaque_from is not None:
        facts.append(f"opaque at delta = {format_number(result.opaque_from)} and above")
    if result.leaks_up_to is not None:
        facts.append(f"not opaque at delta = {format_number(result.leaks_up_to)} and below")
    return [f"Proved in its place: {'; '.join(facts)}."] if facts else []


def _next_steps(result: Result) -> list[str]:
    """Only what rests on something that was tried: a question that was proved, or an attempt that was under way."""
    ways = []
    if result.opaque_for is not None:
        ways.append(f"`--horizon {result.opaque_for}`, if the observer watches no longer")
    if result.opaque_from is not None:
        ways.append(f"`--delta {format_number(result.opaque_from)}`, if the observer is no more precise")
    if result.leaks_up_to is not None and result.suspected == "not_opaque":
        ways.append(f"`--delta {format_number(result.leaks_up_to)}`, to see a proved leak")
    if result.unfinished:
        ways.append("a longer `--timeout`, since some attempts were still at work")
    return [f"What might help: {'; or '.join(ways)}."] if ways else []
