"""A model in words: what was understood, what looks like a slip, and what changed between two versions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from opacity_model.conditions import EVERYWHERE, And, Condition, complement
from opacity_model.expressions import Expr, Named, mentioned, walk
from opacity_model.formulas.numbers import format_number
from opacity_model.formulas.printing import abridged, format_condition, format_expression, format_range
from opacity_model.messages import listing
from opacity_model.model import SAMPLING_WORDS, Model, Variable
from opacity_model.notions import INITIAL_STATE, notion
from opacity_model.review.points import PointSearch
from opacity_model.review.wellposed import ranges_of
from opacity_model.rewriting import as_written


def describe(model: Model) -> str:
    """The model as it was understood, as lines of plain text."""
    written = as_written(model)
    counts = {"state": len(written.states), "input": len(written.inputs), "output": len(written.outputs)}
    lines = [f"{model.name}: " + ", ".join(f"{n} {word}{'s' * (n != 1)}" for word, n in counts.items())]
    delta = "no delta" if model.delta is None else f"delta = {format_number(model.delta)}"
    lines.append(f"{delta}, expected {model.expect.replace('_', ' ')}")
    at_start = model.opacity == INITIAL_STATE
    if not at_start:
        lines.append(f"{model.opacity.capitalize()} opacity: {notion(model.opacity).question}")
    if model.horizon is not None:
        lines.append(f"Runs have at most {model.horizon:,} step{'s' * (model.horizon != 1)}")
    if SAMPLING_WORDS.fullmatch(model.sampling or ""):
        lines.append(f"A continuous-time model, {model.sampling}")
    seen = [
        equation + (f", to within {format_number(written.precision[name])} times delta" if written.precision else "")
        for name, equation in zip(written.outputs, _equations(written.outputs), strict=True)
    ]
    subject = "A start" if at_start else "A step"
    sections = {
        "Parameters": [*_equations(model.parameters), *(f"{line}, a constant" for line in _ranges(written.ranged))],
        "States": [*_ranges(written.states), *_conditions(written.state_condition)],
        "Inputs": [*_ranges(written.inputs), *_conditions(written.input_condition)],
        **_motion(model, written.dynamics),
        "The observer sees": [*seen, *(f"{name}, exactly" for name in written.public)],
        "A run starts where": _conditions(model.initial) or ["any state will do"],
        f"{subject} is secret if": [format_condition(model.secret)],
        f"{subject} is a decoy's if": [format_condition(complement(model.secret))],
    }
    for title, entries in sections.items():
        lines += ["", title, *(f"  {entry}" for entry in entries)] if entries else []
    return "\n".join(lines)


def _motion(model: Model, step: Mapping[str, Expr]) -> dict[str, list[str]]:
    """The definitions and the step. With substeps, the derivatives stand in for their many stages."""
    definitions, dynamics = model.definitions, _equations({f"next {x}": f for x, f in step.items()})
    if model.continuous is None or model.continuous.substeps == 1:
        return {"Definitions": _equations(definitions), "Dynamics": dynamics}
    rates = model.continuous.rates
    stages = _names_in(step) - _names_in(rates)
    return {
        "Definitions": _equations({name: body for name, body in definitions.items() if name not in stages}),
        "Derivatives": _equations({f"d{x}/dt": rate for x, rate in rates.items()}),
        "Dynamics": [] if stages else dynamics,
    }


def _names_in(formulas: Mapping[str, Expr]) -> set[str]:
    return {node.name for node in walk([*formulas.values()]) if isinstance(node, Named)}


def _ranges(entries: tuple[Variable, ...]) -> list[str]:
    return [f"{entry.name} in {format_range(entry)}" for entry in entries]


def _equations(formulas: Mapping[str, Expr]) -> list[str]:
    return [f"{name} = {format_expression(formula)}" for name, formula in formulas.items()]


def _conditions(condition: Condition) -> list[str]:
    text = format_condition(condition)
    if isinstance(condition, And) and (len(text) > 100 or not condition.parts):
        return list(map(format_condition, condition.parts))
    return [text]


def warnings(model: Model) -> list[str]:
    """Likely slips, a sentence or two each. A slip that is hard to show may be missed."""
    from opacity_model.review.slips import run_warnings  # It simulates runs, and so loads NumPy.

    found = [f"'{name}' is never used. Remove it, or check the formulas that should use it." for name in model.unused]
    driving = mentioned(model.dynamics)
    if idle := [name for name in model.input_names if name not in driving]:  # One that a state holds is in use.
        found.append(f"No equation uses the input {listing(idle)}. Remove it, or check [dynamics].")
    found += trivialities(model)
    return found + run_warnings(model)


def trivialities(model: Model, has_decoys: bool = False) -> Iterator[str]:
    """The slips that make a verdict say nothing of the plant. `has_decoys` spares the search for one."""
    if not model.public and not mentioned(model.outputs.values()):
        yield "No output depends on a state, so the observer learns only the length of a run."
    if model.input_condition != EVERYWHERE and PointSearch(ranges_of(model)).find(model.input_condition).empty:
        yield "No input lies in U, so no run takes a step. Check [inputs] and the set `input`."
    outside = And((complement(model.secret), model.initial, model.state_condition))
    if not has_decoys and PointSearch(ranges_of(model)).find(outside).empty:
        yield "The secret set covers every start, so there is no decoy and the model leaks at every delta."


def differences(old: Model, new: Model) -> list[str]:
    """What differs between two versions of a model, a phrase each. Its name, layout and comments do not count."""
    before, after = _facts(old), _facts(new)
    found = []
    for subject in {**after, **before}:
        if subject not in before:
            found.append(f"{subject} was added: {abridged(after[subject])}")
        elif subject not in after:
            found.append(f"{subject} was removed")
        elif before[subject] != after[subject]:
            found.append("{} changed from {} to {}".format(subject, *_around_change(before[subject], after[subject])))
    return found


def _facts(model: Model) -> dict[str, str]:
    written = as_written(model)
    facts = {} if model.delta is None else {"delta": format_number(model.delta)}
    facts["the expected verdict"] = model.expect
    facts["the notion of opacity"] = model.opacity
    facts |= {} if model.horizon is None else {"the horizon": str(model.horizon)}
    facts |= {"what is public": ", ".join(written.public)} if written.public else {}
    facts |= {"the sampling": model.sampling} if model.sampling else {}
    facts |= {f"parameter {name}": format_expression(body) for name, body in model.parameters.items()}
    facts |= {f"parameter {entry.name}": format_range(entry) for entry in written.ranged}
    for kind, entries in (("state", written.states), ("input", written.inputs)):
        facts |= {f"the range of {kind} {entry.name}": format_range(entry) for entry in entries}
    for kind, formulas in (
        ("definition", model.definitions),
        ("the equation of", written.dynamics),
        ("output", written.outputs),
    ):
        facts |= {f"{kind} {name}": format_expression(formula) for name, formula in formulas.items()}
    facts |= {f"the precision of {name}": format_number(value) for name, value in written.precision.items()}
    return facts | {f"the {key} set": format_condition(c) for key, c in written.sets.items() if c != EVERYWHERE}


def _around_change(old: str, new: str, most: int = 120) -> tuple[str, str]:
    """Both texts, cut down to the place where they first differ if they are long."""
    same = next((i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new)))
    start = max(same - most // 3, 0) if max(len(old), len(new)) > most else 0
    first, second = (
        "..." * bool(start) + text[start : start + most] + "..." * (len(text) > start + most) for text in (old, new)
    )
    return first, second
