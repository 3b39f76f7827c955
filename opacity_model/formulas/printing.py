"""Trees to text that the parser reads back as the same tree."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Context as Rounding
from fractions import Fraction
from itertools import pairwise
from typing import cast

from opacity_model.conditions import And, Compare, Condition, Or
from opacity_model.expressions import Apply, Const, Expr, Named, Power, Var
from opacity_model.formulas.numbers import format_number
from opacity_model.model import Variable
from opacity_model.trees import SAME_AS, Argument, Call

_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(5)


def format_expression(node: Expr) -> str:
    """The expression as a model file has it. Parameters and definitions keep their names; x' is hat(x)."""
    return _format(node, _SUM)


def _format(node: Expr, least: int) -> str:
    """The node's text, in brackets if it binds more loosely than `least`."""
    match node:
        case Const(value):
            text = format_number(value)
            binding = _PRODUCT if "/" in text else _SIGNED if value < 0 else _ATOM
        case Call(name, _, (Apply() as written,)) if name == SAME_AS:
            return _format(written, least)
        case Call("%", _, arguments):
            x, period = cast(tuple[Expr, Expr], arguments)
            text, binding = f"{_format(x, _PRODUCT)} % {_format(period, _POWER)}", _PRODUCT
        case Call(name, _, arguments):
            text, binding = f"{name}({', '.join(map(_argument, arguments))})" if arguments else name, _ATOM
        case Var(name) | Named(name):
            text, binding = f"hat({name[:-1]})" if name.endswith("'") else name, _ATOM
        case Power(base, exponent):
            text, binding = f"{_format(base, _ATOM)}^{exponent}", _POWER
        case Apply("add", (first, *rest)):
            text, binding = _format(first, _PRODUCT) + "".join(map(_later_term, rest)), _SUM
        case Apply("mul", (first, *rest)):
            lead = _format(first, _SIGNED if _is_product(first) else _PRODUCT)
            text, binding = "*".join([lead, *(_format(factor, _POWER) for factor in rest)]), _PRODUCT
        case Apply("div", (above, below)):
            text, binding = f"{_format(above, _PRODUCT)}/{_format(below, _POWER)}", _PRODUCT
        case Apply("neg", (operand,)):
            text, binding = f"-{_format(operand, _POWER)}", _SIGNED
        case Apply("pow", (base, fractional)):
            text, binding = f"{_format(base, _ATOM)}^{_format(fractional, _ATOM)}", _POWER
        case Apply("if", (test, *branches)):
            text, binding = f"if({_format(test, _SUM)} >= 0, {', '.join(map(format_expression, branches))})", _ATOM
        case Apply(function, args):
            text, binding = f"{function}({', '.join(map(format_expression, args))})", _ATOM
    return f"({text})" if binding < least else text


def _is_product(node: Expr) -> bool:
    return node.name == SAME_AS if isinstance(node, Call) else isinstance(node, Apply) and node.op == "mul"


def _argument(argument: Argument) -> str:
    if isinstance(argument, Compare | And | Or):
        return format_condition(argument)
    if isinstance(argument, tuple):
        return f"[{', '.join(map(format_expression, argument))}]"
    return format_expression(argument)


def _later_term(term: Expr) -> str:
    if isinstance(term, Apply) and term.op == "neg":
        return f" - {_format(term.args[0], _PRODUCT)}"
    if isinstance(term, Const) and term.value < 0:
        return f" - {format_number(-term.value)}"
    return f" + {_format(term, _PRODUCT)}"


def format_condition(condition: Condition) -> str:
    """The condition as a model file has it."""
    if isinstance(condition, Compare):
        return f"{format_expression(condition.left)} {condition.op} {format_expression(condition.right)}"
    if not condition.parts:
        return "0 == 0" if isinstance(condition, And) else "0 < 0"
    if links := _chain(condition):
        rest = "".join(f" {link.op} {format_expression(link.right)}" for link in links)
        return format_expression(links[0].left) + rest
    texts = []
    for part in condition.parts:
        bare = isinstance(part, Compare) or _chain(part) or len(condition.parts) == 1
        bare = bare or (isinstance(condition, Or) and isinstance(part, And))
        texts.append(format_condition(part) if bare else f"({format_condition(part)})")
    return (" and " if isinstance(condition, And) else " or ").join(texts)


def _chain(condition: And | Or) -> list[Compare]:
    """The links, if the condition has the form a <= b < c."""
    links = [part for part in condition.parts if isinstance(part, Compare)]
    joined = all(format_expression(a.right) == format_expression(b.left) for a, b in pairwise(links))
    return links if isinstance(condition, And) and len(links) == len(condition.parts) and joined else []


def range_ends(variable: Variable) -> tuple[str, str]:
    def end(bound: Fraction | None, formula: Expr | None, unbounded: str) -> str:
        return unbounded if bound is None else format_expression(formula or Const(bound))

    return end(variable.low, variable.irrational[0], "-inf"), end(variable.high, variable.irrational[1], "inf")


def format_range(variable: Variable) -> str:
    """The values that it may take, as in `[0, 6], whole numbers only` or `{0, 2}`."""
    text = f"[{', '.join(range_ends(variable))}]"
    if variable.values:
        text = f"{{{', '.join(map(format_number, variable.values))}}}"
    if variable.whole:
        text += ", whole numbers only"
    if variable.change is not None:
        text += f", changing by at most {format_number(variable.change)} in a step"
    return text


def format_point(point: Mapping[str, Fraction], digits: int = 20) -> str:
    """`x = 1, u = 0.5`, with any number that is longer than `digits` rounded."""
    shown = []
    for name, value in point.items():
        if len(format_number(value)) > digits:
            value = Fraction(Rounding(prec=digits).divide(value.numerator, value.denominator))
        shown.append(f"{name} = {format_number(value)}")
    return ", ".join(shown)


def abridged(text: str, most: int = 120) -> str:
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"
