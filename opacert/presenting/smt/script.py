"""One SMT-LIB script: a model's expressions and sets, and an argument's parts, as terms with nothing expanded."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, cast

from flint import fmpq, fmpz

from certify.checker import Rejected
from certify.checker.certificate import Branch
from certify.checker.exact.formulas import Atom
from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Apply, Const, Expr, Power, Var, fold
from opacity_model.model import Model, Variable
from opacity_model.trees import meaning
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
_ABOVE_ZERO = {"sqrt": ">=", "pow": ">=", "log": ">"}
"""How the argument must compare with 0, for each function that asks for it."""
POWER_LAW = "(=> (>= {a} 0.0) (and (>= {w} 0.0) (= (> {a} 0.0) (> {w} 0.0)) (= (> {a} 1.0) (> {w} 1.0))))"
POWER_PAIR_LAW = "(=> (and (>= {a} 0.0) (>= {b} 0.0)) (and (= (< {a} {b}) (< {w} {v})) (= (> {a} {b}) (> {w} {v}))))"
_EXACT_POWER = 100  # The largest numerator or denominator of an exponent whose equation is written out.
_PAIRS = 20  # Earlier calls that each call is compared with. All of them would make a large network's file quadratic.


def number(value: Fraction | fmpq) -> str:
    # Through FLINT, since Python refuses to print long integers.
    above, below = fmpz(abs(value.numerator)), fmpz(value.denominator)
    size = f"{above}.0" if below == 1 else f"(/ {above}.0 {below}.0)"
    return f"(- {size})" if value < 0 else size


def _joined(operator: str, terms: Iterable[str], empty: str) -> str:
    kept = [term for term in terms if term != empty] or [empty]
    return kept[0] if len(kept) == 1 else f"({operator} {' '.join(kept)})"


def _product(factors: Iterable[str]) -> str:
    return _joined("*", factors, "1.0")


def every(terms: Iterable[str]) -> str:
    return _joined("and", terms, "true")


def polynomial(poly: Poly, values: Values) -> str:
    if stray := [name for name in poly.variables if name not in values]:
        raise Rejected(f"a map, test or invariant depends on {min(stray)!r}, which it may not use")
    products = ([number(c), *(values[name] for name in monomial)] for monomial, c in poly.terms.items())
    return _joined("+", map(_product, products), "0.0")


class Script:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._loose: set[str] = set()
        """The functions of which only some laws are given."""
        self._logic = "QF_NRA"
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

    def define(self, term: str, sort: str = "Real") -> str:
        """A symbol for a term, so that a shared one is written once."""
        if term not in self._defined:
            self._defined[term] = f"t{len(self._defined)}"
            self._lines.append(f"(define-fun {self._defined[term]} () {sort} {term})")
        return self._defined[term]

    def _call(self, function: str, a: str) -> str:
        if function not in LAWS:
            raise Rejected(f"the export knows no law of {function}")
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
            self._loose |= {function} - {"sqrt"}
        return calls[a]

    def _power(self, a: str, exponent: Fraction) -> str:
        """w = a^(n/d) is the root of w^d = a^n that is at least 0."""
        calls = self._calls.setdefault(f"pow {exponent}", {})
        if a not in calls:
            w = f"pow.{len(self._lines)}"
            n, d = exponent.as_integer_ratio()
            if max(n, d) <= _EXACT_POWER:
                laws = [f"(=> (>= {a} 0.0) (and (>= {w} 0.0) (= {_product([w] * d)} {_product([a] * n)})))"]
            else:
                self._loose.add("pow")
                laws = [POWER_LAW.format(w=w, a=a)]
                laws += [POWER_PAIR_LAW.format(w=w, a=a, v=v, b=b) for b, v in list(calls.items())[-_PAIRS:]]
            self._lines += [f"(declare-const {w} Real) ; {a} to the {number(exponent)}", f"(assert {every(laws)})"]
            calls[a] = w
        return calls[a]

    def _operation(self, op: str, args: list[str]) -> str:
        if op == "if":
            return self.define(f"(ite (>= {args[0]} 0.0) {args[1]} {args[2]})")
        if op in _ARITHMETIC:
            return self.define(f"({_ARITHMETIC[op]} {' '.join(args)})")
        if op == "floor":
            self._logic = "QF_NIRA"
            return self.define(f"(to_real (to_int {args[0]}))")
        if op == "abs":
            return self._operation("max", [args[0], f"(- {args[0]})"])
        if op in ("min", "max"):
            return reduce(lambda a, b: self.define(f"(ite ({'<=' if op == 'min' else '>='} {a} {b}) {a} {b})"), args)
        return self._call(op, args[0])

    def _term(self, node: Expr, args: list[str], values: Values) -> str:
        if isinstance(node, Apply) and node.op == "pow":
            return self._power(args[0], cast(Const, meaning(node.args[1])).value)
        if isinstance(node, Apply):
            return self._operation(node.op, args)
        if isinstance(node, Power):
            return self.define(_product(args * node.exponent))
        return values[node.name] if isinstance(node, Var) else number(cast(Const, node).value)

    def terms(self, roots: Sequence[Expr], values: Values) -> list[str]:
        return fold(roots, lambda node, args: self._term(node, args, values))

    def defined(self, roots: Sequence[Expr], values: Values) -> str:
        """That each function in the expressions is inside its domain, in the branches that are taken."""

        def combine(node: Expr, below: list[tuple[str, str]]) -> tuple[str, str]:
            args, needs = [term for term, _ in below], [need for _, need in below]
            op = node.op if isinstance(node, Apply) else ""
            if op == "if" and needs[1:] != ["true", "true"]:
                needs = [needs[0], f"(ite (>= {args[0]} 0.0) {needs[1]} {needs[2]})"]
            elif op in _ABOVE_ZERO:
                needs.append(f"({_ABOVE_ZERO[op]} {args[0]} 0.0)")
            elif op in ("div", "tan"):
                needs.append(f"(distinct {args[1] if op == 'div' else self._call('cos', args[0])} 0.0)")
            need = every(dict.fromkeys(needs))
            return self._term(node, args, values), self.define(need, "Bool") if need.startswith("(") else need

        return every(dict.fromkeys(need for _, need in fold(roots, combine)))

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
        if len(gaps) == 1 or self.model.norm == "each":
            return every(f"(<= (- {distance}) {gap} {distance})" for gap in gaps)
        return f"(<= {_joined('+', (f'(* {gap} {gap})' for gap in gaps), '0.0')} (* {distance} {distance}))"

    def same(self, first: Values, second: Values) -> str:
        """The public ones among these states, or among these inputs, are equal."""
        return every(f"(= {first[name]} {second[name]})" for name in first if name in self.model.public)

    def close(self, secret: Values, decoy: Values, distance: str) -> str:
        return every([self.near(self.output(secret), self.output(decoy), distance), self.same(secret, decoy)])

    def finish(self, name: str, premises: Sequence[str], goals: Sequence[str]) -> tuple[str, str]:
        """The name, and a script that is unsatisfiable only if the premises imply the goals."""
        loose = ", ".join(sorted(self._loose))
        answer = f"sat shows nothing, as only some laws of {loose} are given" if loose else "sat refutes it"
        lines = [
            f"; opacert obligation '{name}', format 1. unsat confirms it; {answer}.",
            # After sat, this prints the point. (get-model) would make an error of every unsat.
            "(set-option :produce-models true)",
            "(set-option :dump-models true)",
            f"(set-logic {self._logic})",
            *self._lines,
            *(f"(assert {premise})" for premise in premises if premise != "true"),
            f"(assert (not {every(goals)}))",
            "(check-sat)\n",
        ]
        return name, "\n".join(lines)


def paths(tree: Any) -> Iterator[tuple[list[tuple[str, Poly]], Any]]:
    """Each leaf of a decision tree, with how each test on the way compares with 0."""
    waiting: list[tuple[list[tuple[str, Poly]], Any]] = [([], tree)]
    while waiting:
        tests, node = waiting.pop()
        if isinstance(node, Branch):
            waiting += [([*tests, ("<", node.test)], node.otherwise), ([*tests, (">=", node.test)], node.then)]
        else:
            yield tests, node


def route(tests: Iterable[tuple[str, Poly]], values: Values) -> str:
    return every(f"({relation.replace('==', '=')} {polynomial(poly, values)} 0.0)" for relation, poly in tests)


def all_of(atoms: Iterable[Atom], values: Values) -> str:
    return route(((atom.relation, atom.poly) for atom in atoms), values)


def both(secret: Values, decoy: Values) -> Values:
    return secret | {f"{name}'": term for name, term in decoy.items()}


def apply(script: Script, polys: Mapping[str, Poly], names: Sequence[str], values: Values) -> Values:
    if sorted(polys) != sorted(names):
        raise Rejected(f"a map gives {sorted(polys)}, but the model needs {sorted(names)}")
    return {name: script.define(polynomial(polys[name], values)) for name in names}


def point(script: Script, numbers: Sequence[Fraction], names: Sequence[str]) -> Values:
    if len(numbers) != len(names):
        raise Rejected("the witness has the wrong number of states or inputs")
    return {name: script.define(number(value)) for name, value in zip(names, numbers, strict=True)}


def pick(items: Sequence[Any], index: int) -> Any:
    if index not in range(len(items)):
        raise Rejected(f"there is no mode or cell {index}")
    return items[index]
