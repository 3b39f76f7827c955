"""One SMT-LIB script: a model's expressions and sets as terms, with nothing expanded."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import cast

from flint import fmpq, fmpz

from certify.checker import Rejected
from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Power, Var, fold
from opacity_model.model import Model, Variable
from opacity_model.trusted.polynomials import Poly

Values = dict[str, str]
"""A term for each name."""

_ARITHMETIC = {"add": "+", "mul": "*", "neg": "-", "div": "/"}
_BETWEEN = "(or (<= 0.0 {w} {a}) (<= {a} {w} 0.0))"
_NO_STEEPER = "(or (<= (- {a} {b}) (- {w} {v}) (- {b} {a})) (<= (- {b} {a}) (- {w} {v}) (- {a} {b})))"
_RISING = "(or (<= 0.0 (- {w} {v}) (- {a} {b})) (<= (- {a} {b}) (- {w} {v}) 0.0))"
LAWS = {
    "sqrt": "(=> (>= {a} 0.0) (and (>= {w} 0.0) (= (* {w} {w}) {a})))",
    "sin": "(and (<= (- 1.0) {w} 1.0) (let ((c (- {a} (/ (* {a} {a} {a}) 6.0)))) (or (<= c {w} {a}) (<= {a} {w} c))))",
    "cos": "(and (<= (- 1.0) {w} 1.0) (>= {w} (- 1.0 (/ (* {a} {a}) 2.0))))",
    "tan": "(=> (< (- 1.5) {a} 1.5) (or (<= 0.0 {a} {w}) (<= {w} {a} 0.0)))",
    "atan": f"(and (< (- 1.571) {{w}} 1.571) {_BETWEEN})",
    "tanh": f"(and (<= (- 1.0) {{w}} 1.0) {_BETWEEN})",
    "exp": "(and (> {w} 0.0) (>= {w} (+ 1.0 {a})) (<= (* {w} (- 1.0 {a})) 1.0))",
    "log": "(=> (> {a} 0.0) (<= {w} (- {a} 1.0) (* {a} {w})))",
}
"""What is asserted of w = function(a). Only the first pins w down."""
PAIR_LAWS = {
    "sin": _NO_STEEPER,
    "cos": _NO_STEEPER,
    "tan": "(=> (= {a} {b}) (= {w} {v}))",
    "atan": _RISING,
    "tanh": _RISING,
    "exp": "(<= (* {v} (- {a} {b})) (- {w} {v}) (* {w} (- {a} {b})))",
    "log": "(=> (and (> {a} 0.0) (> {b} 0.0)) (<= (* {b} (- {w} {v})) (- {a} {b}) (* {a} (- {w} {v}))))",
}
"""The same, with v = function(b)."""
_PAIRS = 20  # Earlier calls that each call is compared with. All of them would make a large network's file quadratic.


def number(value: Fraction | fmpq) -> str:
    # Through FLINT, since Python refuses to print long integers.
    above, below = fmpz(abs(value.numerator)), fmpz(value.denominator)
    size = f"{above}.0" if below == 1 else f"(/ {above}.0 {below}.0)"
    return f"(- {size})" if value < 0 else size


def _joined(operator: str, terms: Iterable[str], empty: str) -> str:
    kept = [term for term in terms if term != empty] or [empty]
    return kept[0] if len(kept) == 1 else f"({operator} {' '.join(kept)})"


def every(terms: Iterable[str]) -> str:
    return _joined("and", terms, "true")


def polynomial(poly: Poly, values: Values) -> str:
    if stray := [name for name in poly.variables if name not in values]:
        raise Rejected(f"a map, test or invariant depends on {min(stray)!r}, which it may not use")
    products = ([number(c), *(values[name] for name in monomial)] for monomial, c in poly.terms.items())
    return _joined("+", (_joined("*", factors, "1.0") for factors in products), "0.0")


class Script:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.domains: list[str] = []
        """That each function applied so far is inside its domain."""
        self._lines: list[str] = []
        self._defined: dict[str, str] = {}
        self._calls: dict[str, dict[str, str]] = {}

    def states(self, side: str) -> Values:
        return self._declare(side, self.model.state_names, 0)

    def inputs(self, side: str) -> Values:
        return self._declare(side, self.model.input_names, len(self.model.states))

    def _declare(self, side: str, names: Sequence[str], first: int) -> Values:
        """A name becomes part of a symbol only if it is plain, and is otherwise only quoted in a comment."""
        symbols = {}
        for k, name in enumerate(names, first):
            plain = re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name)
            symbols[name] = f"{side}.{name if plain else k}"
            self._lines.append(f"(declare-const {symbols[name]} Real)" + ("" if plain else f" ; {name!a}"))
        return symbols

    def define(self, term: str) -> str:
        """A symbol for a term, so that a shared one is written once."""
        if term not in self._defined:
            self._defined[term] = f"t{len(self._defined)}"
            self._lines.append(f"(define-fun {self._defined[term]} () Real {term})")
        return self._defined[term]

    def _call(self, function: str, a: str) -> str:
        calls = self._calls.setdefault(function, {})
        if a not in calls:
            w = f"{function}.{len(calls)}"
            pairs = list(calls.items())[-_PAIRS:] if function in PAIR_LAWS else []
            laws = [
                LAWS[function].format(w=w, a=a),
                *(PAIR_LAWS[function].format(w=w, a=a, v=v, b=b) for b, v in pairs),
            ]
            self._lines += [f"(declare-const {w} Real) ; {function} of {a}", f"(assert {every(laws)})"]
            calls[a] = w
        return calls[a]

    def _operation(self, op: str, args: list[str]) -> str:
        if op in ("sqrt", "log"):
            self.domains.append(f"({'>=' if op == 'sqrt' else '>'} {args[0]} 0.0)")
        elif op in ("div", "tan"):
            self.domains.append(f"(distinct {args[1] if op == 'div' else self._call('cos', args[0])} 0.0)")
        if op in _ARITHMETIC:
            return self.define(f"({_ARITHMETIC[op]} {' '.join(args)})")
        if op == "abs":
            return self._operation("max", [args[0], f"(- {args[0]})"])
        if op in ("min", "max"):
            return reduce(lambda a, b: self.define(f"(ite ({'<=' if op == 'min' else '>='} {a} {b}) {a} {b})"), args)
        return self._call(op, args[0])

    def terms(self, roots: Sequence[Expr], values: Values) -> list[str]:
        def combine(node: Expr, args: list[str]) -> str:
            if isinstance(node, Apply):
                return self._operation(node.op, args)
            if isinstance(node, Power):
                return self.define(_joined("*", args * node.exponent, "1.0"))
            return values[node.name] if isinstance(node, Var) else number(cast(Const, node).value)

        return fold(roots, combine)

    def holds(self, condition: Condition, values: Values) -> str:
        if isinstance(condition, Compare):
            left, right = self.terms([condition.left, condition.right], values)
            return f"({condition.op.replace('==', '=')} {left} {right})"
        parts = [self.holds(part, values) for part in condition.parts]
        return every(parts) if isinstance(condition, And) else _joined("or", parts, "false")

    @staticmethod
    def ranges(entries: Sequence[Variable], values: Values) -> str:
        ends = [(op, v.name, end) for v in entries for op, end in ((">=", v.low), ("<=", v.high))]
        return every(f"({op} {values[name]} {number(end)})" for op, name, end in ends if end is not None)

    def in_x(self, state: Values) -> str:
        return every([self.ranges(self.model.states, state), self.holds(self.model.state_condition, state)])

    def in_u(self, inputs: Values) -> str:
        return every([self.ranges(self.model.inputs, inputs), self.holds(self.model.input_condition, inputs)])

    def starts(self, state: Values, secret: bool) -> str:
        hidden = self.holds(self.model.secret, state)
        return every([self.in_x(state), self.holds(self.model.initial, state), hidden if secret else f"(not {hidden})"])

    def step(self, state: Values, inputs: Values) -> Values:
        return dict(zip(self.model.state_names, self.terms(self.model.dynamics, state | inputs), strict=True))

    def output(self, state: Values) -> list[str]:
        return self.terms(list(self.model.outputs.values()), state)

    def near(self, first: Sequence[str], second: Sequence[str], distance: str) -> str:
        gaps = [self.define(f"(- {a} {b})") for a, b in zip(first, second, strict=True)]
        if len(gaps) == 1:
            return f"(<= (- {distance}) {gaps[0]} {distance})"
        return f"(<= {_joined('+', (f'(* {gap} {gap})' for gap in gaps), '0.0')} (* {distance} {distance}))"

    def finish(self, name: str, premises: Sequence[str], goals: Sequence[str]) -> tuple[str, str]:
        """The name, and a script that is unsatisfiable only if the premises imply the goals."""
        loose = ", ".join(sorted(self._calls.keys() - {"sqrt"}))
        meaning = f"sat shows nothing, as only some laws of {loose} are given" if loose else "sat refutes it"
        lines = [
            f"; opacert obligation '{name}', format 1. unsat confirms it; {meaning}.",
            "(set-logic QF_NRA)",
            *self._lines,
            *(f"(assert {premise})" for premise in premises if premise != "true"),
            f"(assert (not {every(goals)}))",
            "(check-sat)\n",
        ]
        return name, "\n".join(lines)
