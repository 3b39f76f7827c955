"""A model as sympy expressions, in its author's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import Any

import sympy

from opacity_model.conditions import And, Compare, Condition, Or
from opacity_model.expressions import Const, Expr, Named, Power, Var, walk
from opacity_model.functions import REMAINDERS
from opacity_model.model import Model, Variable
from opacity_model.rewriting import as_written
from opacity_model.trees import DELAY, SAME_AS, Argument, Call, as_printed, sides_of

Symbolic = Any  # sympy has no type annotations.
RELATIONS = {"<": sympy.Lt, "<=": sympy.Le, "==": sympy.Eq, ">=": sympy.Ge, ">": sympy.Gt}


@dataclass(frozen=True)
class SymbolicModel:
    """Each field means what the key of that name does in a model file. A set is a relation.

    A range is a pair, or a dict where the file has a table such as { values = [0, 2] }.
    """

    states: Mapping[Symbolic, Any]
    inputs: Mapping[Symbolic, Any]
    parameters: Mapping[Symbolic, Symbolic]
    definitions: Mapping[Symbolic, Symbolic]
    dynamics: Mapping[Symbolic, Symbolic]
    outputs: Mapping[Symbolic, Symbolic]
    precision: Mapping[Symbolic, Symbolic]
    public: tuple[Symbolic, ...]
    secret: Symbolic
    initial: Symbolic
    state: Symbolic
    input: Symbolic
    every: Mapping[Symbolic, int] = field(default_factory=dict)
    time: Symbolic | None = None


def symbolic_model(model: Model, names: bool) -> SymbolicModel:
    """With `names`, parameters and definitions stay symbols. Otherwise their values stand in their place."""
    written, convert = as_written(model), _Converter(names)

    def ranges(entries: Sequence[Variable]) -> dict[Symbolic, Any]:
        return {sympy.Symbol(entry.name): convert.declaration(entry) for entry in entries}

    def formulas(entries: Mapping[str, Expr]) -> dict[Symbolic, Symbolic]:
        return {sympy.Symbol(name): convert.expression(body) for name, body in entries.items()}

    return SymbolicModel(
        states=ranges(written.states),
        inputs=ranges(written.inputs),
        parameters=formulas(model.parameters if names else {}) | ranges(written.ranged),
        definitions=formulas(model.definitions if names else {}),
        dynamics=formulas(written.dynamics),
        outputs=formulas(written.outputs),
        precision={sympy.Symbol(name): number(value) for name, value in written.precision.items()},
        public=tuple(map(sympy.Symbol, written.public)),
        every={sympy.Symbol(name): period for name, period in written.every.items()},
        time=sympy.Symbol(written.time.name) if written.time else None,
        **{key: convert.condition(part) for key, part in written.sets.items()},
    )


def number(value: Fraction) -> Symbolic:
    return sympy.Rational(value.numerator, value.denominator)


def _table(x: Symbolic, xs: Sequence[Symbolic], ys: Sequence[Symbolic]) -> Symbolic:
    lines = [
        (low + (high - low) * (x - left) / (right - left), x < right)
        for (left, right), (low, high) in zip(pairwise(xs), pairwise(ys), strict=True)
    ]
    return sympy.Piecewise((ys[0], x < xs[0]), *lines, (ys[-1], True))


def _jump(condition: Symbolic, then: Symbolic, otherwise: Symbolic) -> Symbolic:
    return sympy.Piecewise((then, condition), (otherwise, True))


def _atan2(y: Symbolic, x: Symbolic) -> Symbolic:
    """0 at the origin, where sympy's has no value."""
    if y == 0:
        return _jump(x < 0, sympy.pi, 0)
    return _jump(sympy.Ne(y, 0) | sympy.Ne(x, 0), _real(sympy.atan2, y, x), 0)


def _real(function: Symbolic, *args: Symbolic) -> Symbolic:
    """The function's value, but left as it is written where sympy would spell it out for complex symbols."""
    value = function(*args)
    return function(*args, evaluate=False) if value.has(sympy.re, sympy.im, sympy.conjugate, sympy.I) else value


# Whatever is in neither table has the same name in sympy.
OPERATIONS: dict[str, Callable[..., Symbolic]] = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "neg": lambda a: -a,
    "div": lambda a, b: a / b,
    "abs": lambda a: _real(sympy.Abs, a),
    "min": sympy.Min,
    "max": sympy.Max,
    "pow": sympy.Pow,
    "if": lambda test, a, b: _jump(test >= 0, a, b),
}
_CALLS: dict[str, Callable[..., Symbolic]] = {
    SAME_AS: lambda written: written,
    "pi": lambda: sympy.pi,
    "if": _jump,
    DELAY: sympy.Function(DELAY),
    "clip": lambda x, low, high: sympy.Min(sympy.Max(x, low), high),
    "interp": _table,
    "atan2": _atan2,
    "ceil": sympy.ceiling,
    "round": lambda x: sympy.floor(x / 2 + sympy.Rational(1, 4)) + sympy.ceiling(x / 2 - sympy.Rational(1, 4)),
    **dict.fromkeys(REMAINDERS, lambda x, period: sympy.Mod(x, period, evaluate=False)),
    "log10": lambda x: sympy.log(x, 10),
    "hypot": lambda x, y: sympy.sqrt(x**2 + y**2),
}


class _Converter:
    def __init__(self, names: bool) -> None:
        self._names = names
        self._done: dict[int, tuple[Expr, Symbolic]] = {}  # Holding the node keeps its id from being reused.

    def expression(self, root: Expr) -> Symbolic:
        for node in walk([root], self._needed):
            if id(node) not in self._done:
                self._done[id(node)] = node, self._node(node)
        return self._done[id(root)][1]

    def condition(self, condition: Condition) -> Symbolic:
        if isinstance(condition, Compare):
            return RELATIONS[condition.op](*map(self.expression, sides_of([condition])))
        return (sympy.And if isinstance(condition, And) else sympy.Or)(*map(self.condition, condition.parts))

    def declaration(self, entry: Variable) -> Any:
        entries: dict[str, Any] = (
            {"values": [*map(number, entry.values)]} if entry.values else {"range": self.ends(entry)}
        )
        if entry.whole:
            entries["whole"] = True
        if entry.change is not None:
            entries["change"] = number(entry.change)
        return entries["range"] if entries.keys() == {"range"} else entries

    def ends(self, entry: Variable) -> tuple[Symbolic, Symbolic]:
        low, high = (
            side * sympy.oo if bound is None else self.expression(formula or Const(bound))
            for side, bound, formula in zip((-1, 1), (entry.low, entry.high), entry.irrational, strict=True)
        )
        return low, high

    def _needed(self, node: Expr) -> Sequence[Expr]:
        if id(node) in self._done or (self._names and type(node) is Named):
            return ()
        return as_printed(node)[1:] if isinstance(node, Call) else as_printed(node)

    def _node(self, node: Expr) -> Symbolic:
        if isinstance(node, Const):
            return number(node.value)
        if isinstance(node, Call):
            return (_CALLS.get(node.name) or getattr(sympy, node.name))(*map(self._argument, node.args))
        if isinstance(node, Named):
            return sympy.Symbol(node.name) if self._names else self.expression(node.body)
        if isinstance(node, Var):
            return sympy.Symbol(node.name)
        if isinstance(node, Power):
            return self.expression(node.base) ** node.exponent
        return (OPERATIONS.get(node.op) or getattr(sympy, node.op))(*map(self.expression, node.args))

    def _argument(self, argument: Argument) -> Symbolic:
        if isinstance(argument, Compare | And | Or):
            return self.condition(argument)
        return [*map(self.expression, argument)] if isinstance(argument, tuple) else self.expression(argument)
