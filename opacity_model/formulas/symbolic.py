"""Python and sympy values as the entries of a model file. sympy is only ever inspected, never asked to parse."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.formulas.derived import DERIVED
from opacity_model.formulas.numbers import exact, format_number
from opacity_model.formulas.tokens import canonical_name
from opacity_model.functions import FUNCTIONS
from opacity_model.limits import MAX_DEPTH
from opacity_model.messages import quote
from opacity_model.trees import DELAY

_CONSTANTS = {"Pi": "(4*atan(1))", "Exp1": "exp(1)", "Infinity": "inf", "NegativeInfinity": "-inf"}
_SUM, _PRODUCT, _ATOM = range(3)
_CALLED = (*FUNCTIONS, *(name for name in DERIVED if name not in ("if", "clip", "interp")))
_WRITTEN_OUT = {
    "sec": "(1/cos({0}))",
    "csc": "(1/sin({0}))",
    "cot": "(cos({0})/sin({0}))",
    "coth": "(1/tanh({0}))",
    "sech": "(1/cosh({0}))",
    "asinh": "log({0} + sqrt({0}^2 + 1))",
    "acosh": "log({0} + sqrt({0}^2 - 1))",
    "atanh": "(log((1 + {0})/(1 - {0}))/2)",
    "ceiling": "ceil({0})",
    "frac": "mod({0}, 1)",
    "UnevaluatedExpr": "{0}",
    # sympy takes a plain symbol for complex, and so brings these in. A formula that is not real is still refused.
    "re": "{0}",
    "conjugate": "{0}",
    "im": "(0*{0})",
    "arg": "atan2(0, {0})",
}
_UNDEFINED = "1/0"  # The reader refuses it, with a point, if it is a branch that can be taken.


def is_sympy(value: object) -> bool:
    sympy = sys.modules.get("sympy")  # A caller who has not imported it cannot have passed one of its values.
    return sympy is not None and isinstance(value, sympy.Basic)


def is_signal(node: Any) -> bool:
    """Whether this is a function of time such as x(t), as `dynamicsymbols` makes, or a derivative of one."""
    if type(node).__name__ == "Derivative":
        return is_signal(node.expr) and set(node.variables) == set(node.expr.args)
    undefined = isinstance(node, sys.modules["sympy"].core.function.AppliedUndef)
    return undefined and len(node.args) == 1 and node.args[0].is_Symbol


def is_variable(node: Any) -> bool:
    return is_sympy(node) and (node.is_Symbol or _is_element(node) or is_signal(node))


def _is_element(node: Any) -> bool:
    return type(node).__name__ in ("Indexed", "MatrixElement") and all(index.is_Integer for index in node.args[1:])


def as_name(key: Any) -> str:
    r"""The name of a variable. \theta is theta, x_{1} and x[1] are x_1, x(t) is x, and its derivative is x_dot."""
    if not is_variable(key):
        return canonical_name(key)
    if _is_element(key):
        is_column = type(key).__name__ == "MatrixElement" and key.parent.shape[1] == 1
        return "_".join([_plain(str(key.args[0])), *map(str, key.args[1 : 2 if is_column else None])])
    if key.is_Derivative:
        return f"{as_name(key.expr)}_{'d' * (key.derivative_count - 1)}dot"
    return _plain(key.name)


def _plain(name: str) -> str:
    is_latex = re.fullmatch(r"[\w\\{}^,\[\]]+", name) and re.search(r"[\\{\[]", name)
    return canonical_name(re.sub(r"[\W_]+", "_", name).strip("_") if is_latex else name)


def is_matrix(value: object) -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.MatrixBase | sympy.MatrixExpr)


def as_entry(value: Any) -> Any:
    """Text for a sympy value, a list for a sequence, and anything else as it is."""
    if isinstance(value, bool):
        raise ModelError(f"found {value}. Python's == and != do not build a relation: use sympy.Eq or sympy.Ne.")
    if is_matrix(value):
        entries = [as_entry(entry) for entry in (value.as_explicit() if hasattr(value, "as_explicit") else value)]
        return entries[0] if len(entries) == 1 else entries
    if is_sympy(value):
        return _text(value, _SUM, 0)
    if isinstance(value, Mapping):
        return {key: item if isinstance(item, bool) else as_entry(item) for key, item in value.items()}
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
    if is_variable(node):
        text = as_name(node)
    elif kind == DELAY:
        text = f"{DELAY}({', '.join(map(below, node.args))})"
    elif isinstance(node, sys.modules["sympy"].core.function.AppliedUndef):
        raise unusable(node)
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
    elif node.is_Relational and any(type(side).__name__.endswith("Infinity") for side in node.args):
        # Any real number will do in place of the finite side.
        text, binding = below(node.func(*(side if side.is_infinite else 0 for side in node.args))), _PRODUCT
    elif node.is_Relational:
        text, binding = f"{below(node.lhs)} {node.rel_op} {below(node.rhs)}", _PRODUCT
    elif kind in ("And", "Or"):
        text, binding = f" {kind.lower()} ".join(below(part, _PRODUCT) for part in node.args), _SUM
    elif kind == "Not":
        text, binding = f"not {below(node.args[0], _ATOM)}", _PRODUCT
    elif kind in ("Implies", "Xor", "Equivalent", "ITE"):
        text = below(node.to_nnf(simplify=False), _ATOM)
    elif kind == "Contains" and hasattr(node.args[1], "as_relational"):
        text = below(node.args[1].as_relational(node.args[0]), _ATOM)
    elif kind == "Piecewise":
        *cases, (last, condition) = node.args
        text = below(last) if _covers_all(node) else f"if({below(condition)}, {below(last)}, {_UNDEFINED})"
        for value, condition in reversed(cases):
            text = f"if({below(condition)}, {below(value)}, {text})"
        binding = _ATOM if cases else _SUM
    elif kind == "Heaviside":
        x, at_zero = below(node.args[0]), node.args[1]
        exact_step = {1: f"if({x} >= 0, 1, 0)", 0: f"if({x} > 0, 1, 0)"}
        text = exact_step.get(at_zero) or f"if({x} > 0, 1, if({x} < 0, 0, {below(at_zero)}))"
    elif kind in _WRITTEN_OUT:
        text = _WRITTEN_OUT[kind].format(below(node.args[0], _ATOM))
    elif kind.lower() in _CALLED:
        text = f"{kind.lower()}({', '.join(map(below, node.args))})"
    elif kind in ("BooleanTrue", "BooleanFalse"):
        text, binding = "0 == 0" if node else "0 < 0", _PRODUCT
    else:
        raise unusable(node)
    return f"({text})" if binding < least else text


def unusable(node: Any) -> ModelError:
    known = " ".join([*_CALLED, "Piecewise", "Heaviside"])
    return ModelError(f"{quote(node)} cannot be used. Write it with symbols, + - * / ** and {known}.")


def _covers_all(piecewise: Any) -> bool:
    """Whether the last case is plainly all that the others leave."""
    sympy, conditions = sys.modules["sympy"], [condition for _, condition in piecewise.args]
    last, comparisons = conditions[-1], [condition.canonical for condition in conditions if condition.is_Relational]
    if last == sympy.true or (last.is_Relational and (~last).canonical in comparisons):
        return True
    try:
        return sympy.Or(*conditions).as_set() in (sympy.Reals, sympy.UniversalSet)
    except (NotImplementedError, TypeError, ValueError):  # sympy does this for one variable, and not always then.
        return False
