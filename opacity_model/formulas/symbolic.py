"""Python and sympy values as the entries of a model file. sympy is only ever inspected, never asked to parse."""

from __future__ import annotations

import sys
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.expressions import FUNCTIONS
from opacity_model.formulas.numbers import exact, format_number
from opacity_model.formulas.tokens import canonical_name
from opacity_model.limits import MAX_DEPTH
from opacity_model.messages import quote

_CONSTANTS = {"Pi": "(4*atan(1))", "Exp1": "exp(1)", "Infinity": "inf", "NegativeInfinity": "-inf"}
_SUM, _PRODUCT, _ATOM = range(3)


def is_sympy(value: object) -> bool:
    sympy = sys.modules.get("sympy")  # A caller who has not imported it cannot have passed one of its values.
    return sympy is not None and isinstance(value, sympy.Basic)


def as_name(key: Any) -> str:
    return canonical_name(key.name if is_sympy(key) and key.is_Symbol else key)


def as_entry(value: Any) -> Any:
    """Text for a sympy value, a list for a sequence, and anything else as it is."""
    if isinstance(value, bool):
        raise ModelError(f"found {value}. Python's == and != do not build a relation: use sympy.Eq or sympy.Ne.")
    if is_sympy(value):
        return _text(value, _SUM, 0)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return [as_entry(item) for item in value]
    return value


def _text(node: Any, least: int, depth: int) -> str:
    """The node as a formula, in brackets if it binds more loosely than `least`."""
    if depth > MAX_DEPTH:
        raise ModelError(f"the formula is deeper than the limit of {MAX_DEPTH} levels.")

    def below(child: Any, binding: int = _SUM) -> str:
        return _text(child, binding, depth + 1)

    kind, binding = type(node).__name__, _ATOM
    if node.is_Symbol:
        text = as_name(node)
    elif kind in _CONSTANTS:
        text = _CONSTANTS[kind]
    elif node.is_Rational or node.is_Float:
        # A Float made from a Python float means its shortest decimal. A longer one means its digits.
        text = format_number(exact(node if node.is_Rational else float(node) if node._prec == 53 else str(node)))
        binding = _PRODUCT if "/" in text or node < 0 else _ATOM
    elif node.is_Add:
        terms = [below(term, _PRODUCT) for term in node.args]
        text, binding = terms[0] + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in terms[1:]), _SUM
    elif node.is_Mul:
        first, *rest = node.args
        lead = "-" if first == -1 else below(first, _PRODUCT) + "*"
        text, binding = lead + "*".join(below(factor, _PRODUCT) for factor in rest), _PRODUCT
    elif node.is_Pow:
        text, binding = f"{below(node.base, _ATOM)}^{below(node.exp, _ATOM)}", _PRODUCT
    elif node.is_Relational:
        text, binding = f"{below(node.lhs)} {node.rel_op} {below(node.rhs)}", _PRODUCT
    elif kind in ("And", "Or"):
        text, binding = f" {kind.lower()} ".join(below(part, _PRODUCT) for part in node.args), _SUM
    elif kind == "Not":
        text, binding = f"not {below(node.args[0], _ATOM)}", _PRODUCT
    elif kind.lower() in FUNCTIONS and not isinstance(node, sys.modules["sympy"].core.function.AppliedUndef):
        text = f"{kind.lower()}({', '.join(map(below, node.args))})"
    elif kind in ("BooleanTrue", "BooleanFalse"):
        text, binding = "0 == 0" if node else "0 < 0", _PRODUCT
    else:
        raise ModelError(f"{quote(node)} cannot be used. Write it with symbols, + - * / ** and {' '.join(FUNCTIONS)}.")
    return f"({text})" if binding < least else text
