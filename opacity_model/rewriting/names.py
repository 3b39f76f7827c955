"""What to call the states and inputs that rewriting adds, where an answer has to speak of them."""

from __future__ import annotations

import re

from opacity_model.formulas.printing import format_expression
from opacity_model.model import Model


def spoken_names(model: Model) -> dict[str, str]:
    slow = {x.name for x in model.states if x.change is not None}
    names = {added: f"{'change' if name in slow else 'next'}({name})" for name, added in model.held.items()}
    for name, period in reversed([*model.every.items()]):
        if period in model.clocks:
            names[model.clocks[period]] = f"wait({name})"
    for delay in model.delays:
        formula, first = format_expression(delay.formula), format_expression(delay.first)
        names[delay.state.name] = f"delay({formula}, {delay.steps}, {first})"
    return names


def in_own_names(model: Model, text: str) -> str:
    names = spoken_names(model)
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), text) if names else text


def glossary(model: Model) -> list[str]:
    """A sentence on each kind of spoken name that a model file does not have."""
    slow = [x.name for x in model.states if x.change is not None]
    others = [name for name in model.held if name not in slow]
    outputs = [name for name, period in model.every.items() if period in model.clocks]
    return [
        *(f"{name} is the input of this step, and next({name}) that of the next." for name in others[:1]),
        *(f"{name} is the input of this step, and change({name}) what the next adds to it." for name in slow[:1]),
        *(f"wait({name}) is the number of steps until {name} is next seen." for name in outputs[:1]),
    ]
