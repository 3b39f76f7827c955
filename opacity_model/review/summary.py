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
from opacity_model.rewriting import Written, as_written
from opacity_model.trees import sides_of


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
    if time := written.time:
        lines.append(f"{time.name} is the time, which starts at 0 and grows by {format_number(time.step)} in a step")
    seen = [_sensor(name, written) for name in written.outputs]
    subject = "A start" if at_start else "A step"
    sections = {
        "Parameters": [*_equations(model.parameters), *(f"{line}, a constant" for line in _ranges(written.ranged))],
        "States": [*_ranges(written.states), *_conditions(written.state_condition)],
        "Inputs": [*_ranges(written.inputs), *_conditions(written.input_condition)],
        **_motion(model, written.dynamics),
        "The observer sees": [*seen, *(f"{name}, exactly" for name in written.public)],
        "A run starts where": _conditions(written.initial) or ["any state will do"],
        f"{subject} is secret if": [format_condition(model.secret)],
        f"{subject} is a decoy's if": [format_condition(complement(model.secret))],
    }
    for title, entries in sections.items():
        lines += ["", title, *(f"  {entry}" for entry in entries)] if entries else []
    return "\n".join(lines)


def _sensor(name: str, written: Written) -> str:
    line = f"{name} = {format_expression(written.outputs[name])}"
    if written.precision:
        line += f", to within {format_number(written.precision[name])} times delta"
    if (period := written.every.get(name, 1)) > 1:
        line += f", only at steps 0, {period}, {2 * period} and so on"
    return line


def _motion(model: Model, step: Mapping[str, Expr]) -> dict[str, list[str]]:
    """The definitions and the step. With substeps, the derivatives stand in for their many stages."""
    origin = model.continuous
    digital = origin.digital if origin else ()
    held = {f"next {x}" if x in step else x: step.get(x) or model.definitions[x] for x in digital}
    flowing = {x: formula for x, formula in step.items() if x not in digital}
    rates = origin.rates if origin and origin.substeps > 1 else {}
    stages = _names_in(flowing) - _names_in(rates) if rates else set()
    definitions = {name: body for name, body in model.definitions.items() if name not in stages and name not in digital}
    return {
        "Definitions": _equations(definitions),
        "Worked out at each sample, and held until the next": _equations(held),
        "Derivatives": _equations({f"d{x}/dt": rate for x, rate in rates.items() if x in step}),
        "Dynamics": [] if stages else _equations({f"next {x}": formula for x, formula in flowing.items()}),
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
    written = as_written(model)
    delayed = [delay.source for delay in written.delays]
    driving = mentioned([*written.dynamics.values(), *delayed, *written.outputs.values(), *sides_of([model.secret])])
    driving |= mentioned(sides_of([model.held_set]))
    if idle := [entry.name for entry in written.inputs if entry.name not in driving]:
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
    facts |= {"the name of the time": written.time.name} if written.time else {}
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
    facts |= {f"the period of {name}": str(period) for name, period in written.every.items()}
    return facts | {f"the {key} set": format_condition(c) for key, c in written.sets.items() if c != EVERYWHERE}


def _around_change(old: str, new: str, most: int = 120) -> tuple[str, str]:
    """Both texts, cut down to the place where they first differ if they are long."""
    same = next((i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new)))
    start = max(same - most // 3, 0) if max(len(old), len(new)) > most else 0
    first, second = (
        "..." * bool(start) + text[start : start + most] + "..." * (len(text) > start + most) for text in (old, new)
    )
    return first, second
