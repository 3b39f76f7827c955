"""A model back to TOML that reads as the same model."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from opacity_model.conditions import EVERYWHERE, And, Condition
from opacity_model.errors import ModelError
from opacity_model.expressions import Apply, Const, Expr, Named, walk
from opacity_model.files import StrPath, write_atomically
from opacity_model.formulas.numbers import format_number
from opacity_model.formulas.printing import format_condition, format_expression, range_ends
from opacity_model.model import Model, Variable
from opacity_model.notions import INITIAL_STATE
from opacity_model.rewriting import as_written
from opacity_model.trees import Call, sides_of

_LINE = 100


def save(model: Model, path: StrPath) -> None:
    """Write `dumps(model)` to the file, atomically."""
    write_atomically(path, dumps(model))


def dumps(model: Model) -> str:
    """TOML that needs no other file. Matrices are written as formulas, and a sampled model as its discrete step."""
    written = as_written(model)
    formulas = [*written.dynamics.values(), *written.outputs.values(), *sides_of(written.sets.values())]
    formulas += [part for delay in written.delays if delay.steps == 1 for part in (delay.formula, delay.first)]
    settings = {"format": str(_format(model, formulas)), "name": _string(model.name)}
    if model.delta is not None:
        settings["delta"] = _number(format_number(model.delta))
    settings["expect"] = _string(model.expect)
    if model.opacity != INITIAL_STATE:
        settings["opacity"] = _string(model.opacity)
    if model.horizon is not None:
        settings["horizon"] = str(model.horizon)
    if written.public:
        settings["public"] = f"[{', '.join(map(_string, written.public))}]"
    if written.time:
        settings["time"] = _string(written.time.name)
    if model.sampling is not None:
        settings["sampled"] = _string(model.sampling)
    named = _named_formulas(model, formulas)
    tables = {
        "parameters": _formulas({name: named[name] for name in model.parameters}) | _ranges(written.ranged),
        "states": _ranges(written.states),
        "inputs": _ranges(written.inputs),
        "definitions": _formulas({name: body for name, body in named.items() if name not in model.parameters}),
        "dynamics": _formulas(written.dynamics),
        "outputs": _formulas(written.outputs),
        "precision": {name: _number(format_number(value)) for name, value in written.precision.items()},
        "every": {name: str(period) for name, period in written.every.items()},
        "sets": {key: _set(part) for key, part in written.sets.items() if key == "secret" or part != EVERYWHERE},
    }
    blocks = [_lines(settings), *(f"[{key}]\n{_lines(entries)}" for key, entries in tables.items() if entries)]
    return "\n".join(blocks)


def _format(model: Model, formulas: Iterable[Expr]) -> int:
    """The earliest that has all that the model needs."""
    ends = [end for entry in model.states + model.inputs for end in entry.irrational if end]
    nodes = list(walk([*formulas, *ends, *model.parameters.values(), *model.definitions.values()]))
    return 3 if _needs_format_3(model, nodes) else 2 if _needs_format_2(model, nodes) else 1


def _needs_format_3(model: Model, nodes: Iterable[Expr]) -> bool:
    if model.every or model.time or model.delays:
        return True
    if any(isinstance(node, Apply) and node.op == "floor" for node in nodes):
        return True
    return any(entry.whole or entry.values or entry.change is not None for entry in model.states + model.inputs)


def _needs_format_2(model: Model, nodes: Iterable[Expr]) -> bool:
    if model.opacity != INITIAL_STATE or model.horizon is not None or model.norm != "euclidean":
        return True
    if model.public or model.precision or model.ranged or model.held:
        return True
    if any(any(entry.irrational) for entry in model.states + model.inputs):
        return True
    return any(isinstance(node, Call) or (isinstance(node, Apply) and node.op in ("if", "pow")) for node in nodes)


def _named_formulas(model: Model, formulas: list[Expr]) -> dict[str, Expr]:
    """What each name means. The trees have the last word, since they are what a verdict is about."""
    in_use: dict[str, Expr] = {}
    for node in walk(formulas):
        if isinstance(node, Named) and not isinstance(node, Call):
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


def _ranges(variables: Iterable[Variable]) -> dict[str, str]:
    return {variable.name: _declaration(variable) for variable in variables}


def _declaration(variable: Variable) -> str:
    texts = zip(range_ends(variable), variable.irrational, strict=True)
    ends = ", ".join(_number(text) if formula is None else _string(text) for text, formula in texts)
    values = ", ".join(_number(format_number(value)) for value in variable.values)
    entries = [f"values = [{values}]" if values else f"range = [{ends}]"]
    if variable.whole:
        entries.append("whole = true")
    if variable.change is not None:
        entries.append(f"change = {_number(format_number(variable.change))}")
    return f"{{ {', '.join(entries)} }}" if values or len(entries) > 1 else f"[{ends}]"


def _formulas(formulas: Mapping[str, Expr]) -> dict[str, str]:
    return {name: (_number if isinstance(f, Const) else _string)(format_expression(f)) for name, f in formulas.items()}


def _set(condition: Condition) -> str:
    text = format_condition(condition)
    if not isinstance(condition, And) or (len(condition.parts) > 1 and len(text) <= _LINE):
        return _string(text)
    return "[" + "".join(f"\n    {_string(format_condition(part))}," for part in condition.parts) + "\n]"
