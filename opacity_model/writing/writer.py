"""A model back to TOML that reads as the same model."""

from __future__ import annotations

import re
from collections.abc import Mapping

from opacity_model.conditions import EVERYWHERE, And, Condition
from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr, Named, children
from opacity_model.files import StrPath, write_atomically
from opacity_model.formulas.numbers import format_number
from opacity_model.formulas.printing import format_condition, format_expression, range_ends
from opacity_model.model import Model, Variable
from opacity_model.reading.documents import FORMAT
from opacity_model.trees import sides_of

_LINE = 100


def save(model: Model, path: StrPath) -> None:
    """Write `dumps(model)` to the file, atomically."""
    write_atomically(path, dumps(model))


def dumps(model: Model) -> str:
    """TOML that needs no other file. Matrices are written as formulas, and a sampled model as its discrete step."""
    settings = {"format": str(FORMAT), "name": _string(model.name)}
    if model.delta is not None:
        settings["delta"] = _number(format_number(model.delta))
    settings["expect"] = _string(model.expect)
    if model.sampling is not None:
        settings["sampled"] = _string(model.sampling)
    named = _named_formulas(model)
    tables = {
        "parameters": _formulas({name: named[name] for name in model.parameters}),
        "states": {state.name: _range(state) for state in model.states},
        "inputs": {entry.name: _range(entry) for entry in model.inputs},
        "definitions": _formulas({name: body for name, body in named.items() if name not in model.parameters}),
        "dynamics": _formulas(dict(zip(model.state_names, model.dynamics, strict=True))),
        "outputs": _formulas(model.outputs),
        "sets": {key: _set(part) for key, part in sets_of(model).items() if key == "secret" or part != EVERYWHERE},
    }
    blocks = [_lines(settings), *(f"[{key}]\n{_lines(entries)}" for key, entries in tables.items() if entries)]
    return "\n".join(blocks)


def sets_of(model: Model) -> dict[str, Condition]:
    """The model's conditions under their keys in [sets]."""
    keys = "state", "input", "initial", "secret"
    return dict(zip(keys, (model.state_condition, model.input_condition, model.initial, model.secret), strict=True))


def _named_formulas(model: Model) -> dict[str, Expr]:
    """What each name means. The trees have the last word, since they are what a verdict is about."""
    in_use: dict[str, Expr] = {}
    waiting = [*model.dynamics, *model.outputs.values(), *sides_of(list(sets_of(model).values()))]
    seen: set[int] = set()
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            waiting.extend(children(node))
            if isinstance(node, Named):
                first = in_use.setdefault(node.name, node.body)
                if first is not node.body and format_expression(first) != format_expression(node.body):
                    raise ModelError(f"{model.name}: the name '{node.name}' stands for two formulas. Rename one.")
    return {**model.parameters, **model.definitions, **in_use}


def _lines(entries: Mapping[str, str]) -> str:
    return "".join(
        f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _string(key)} = {v}\n" for key, v in entries.items()
    )


def _string(text: str) -> str:
    text = text.encode(errors="replace").decode()  # A file's name may hold a lone surrogate, which TOML cannot.
    escaped = (f"\\{c}" if c in '"\\' else c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(escaped)}"'


def _number(text: str) -> str:
    return _string(text) if "/" in text or len(text.lstrip("-")) > 18 and "." not in text else text


def _range(variable: Variable) -> str:
    return f"[{', '.join(map(_number, range_ends(variable)))}]"


def _formulas(formulas: Mapping[str, Expr]) -> dict[str, str]:
    return {name: (_number if isinstance(f, Const) else _string)(format_expression(f)) for name, f in formulas.items()}


def _set(condition: Condition) -> str:
    text = format_condition(condition)
    if not isinstance(condition, And) or (len(condition.parts) > 1 and len(text) <= _LINE):
        return _string(text)
    return "[" + "".join(f"\n    {_string(format_condition(part))}," for part in condition.parts) + "\n]"
