"""Formulas to trees, by recursive descent. From the loosest binding to the tightest:

    or,  and,  not,  comparisons (chained),  + -,  * / % (left to right),  signs,  ^ (right to left)

One grammar reads expressions and conditions, since a bracket may open either.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from opacity_model.conditions import And, Compare, Condition, Or, complement
from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr
from opacity_model.formulas import derived, mends
from opacity_model.formulas.delays import ARGUMENTS, Delays
from opacity_model.formulas.derived import DERIVED
from opacity_model.formulas.numbers import exact
from opacity_model.formulas.scope import Scope
from opacity_model.formulas.tokens import Token, tokenize
from opacity_model.functions import FUNCTIONS
from opacity_model.limits import MAX_NESTING
from opacity_model.messages import excerpt, quote, suggestion
from opacity_model.trees import DELAY, Argument, is_delay

_COMPARISONS = ("<", "<=", "==", "!=", ">=", ">")
_PRODUCTS = ("*", "/", "%")
_LOOK_AHEAD = 30  # Characters after a name that may show it to have an index.


@dataclass(frozen=True)
class Context:
    """Where a formula stands: the mask of variables that it may mention, and that rule in words."""

    scope: Scope
    allowed: int = -1
    rule: str = ""
    hats: bool = False
    delays: Delays | None = None


def parse_expression(text: str, context: Context) -> Expr:
    parser = _Parser(text, context)
    return parser.number_valued(parser.whole(), 0)


def parse_condition(text: str, context: Context) -> Condition:
    parser = _Parser(text, context)
    return parser.truth_valued(parser.whole(), 0)


class _Parser:
    def __init__(self, text: str, context: Context) -> None:
        self.text, self.context, self.scope = text, context, context.scope
        self.tokens = tokenize(text)
        self.next = next(self.tokens)
        self.last = Token("start", "", 0, 0)
        self.nesting = 0

    def take(self) -> Token:
        self.last, self.next = self.next, next(self.tokens, self.next)
        return self.last

    def ahead(self) -> str:
        return self.text[self.next.start : self.next.start + _LOOK_AHEAD]

    def fail(self, cause: str, start: int, end: int | None = None) -> NoReturn:
        raise ModelError(cause + excerpt(self.text, start, self.last.end if end is None else end)) from None

    def build(self, start: int, make: Callable[..., Expr], *args: object) -> Expr:
        try:
            return make(*args)
        except ModelError as error:
            self.fail(str(error), start)

    def nested(self, rule: Callable[[], Expr | Condition]) -> Expr | Condition:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(f"brackets, signs or powers are nested deeper than the limit of {MAX_NESTING}.", self.last.start)
        node = rule()
        self.nesting -= 1
        return node

    def number_valued(self, node: Expr | Condition, start: int) -> Expr:
        if isinstance(node, Compare | And | Or):
            self.fail(f"expected a number here, found a condition. It does not count as 1 or 0. {mends.JUMP}", start)
        return node

    def truth_valued(self, node: Expr | Condition, start: int) -> Condition:
        if not isinstance(node, Compare | And | Or):
            self.fail("expected a condition here. Compare this with something, as in x > 0.", start)
        return node

    def whole(self) -> Expr | Condition:
        node = self.joined()
        self.expect("end")
        return node

    def expect(self, kind: str) -> None:
        found = self.next
        if found.kind == kind:
            self.take()
            return
        if found.kind == "name" and found.text not in self.scope.names and (mend := mends.WORDS.get(found.text)):
            self.fail(f"'{found.text}' cannot stand between two values. {mend}", found.start, found.end)
        if found.kind in ("number", "name", "("):
            cause = f"an operator is missing before {quote(found.text)}. Write a product with *, as in 2*x."
            self.fail(cause, self.last.start, found.end)
        cause = {
            ",": "unexpected comma. Write decimals with a point, as in 0.5, and join conditions with 'and'.",
            ")": "this bracket closes nothing. Remove it, or add a '('.",
            "end": f"a bracket is left open. Add a '{kind}'.",
            "[": f"unexpected character '['. {mends.ROUND_BRACKETS}",
        }.get(found.kind, f"unexpected {quote(found.text)}.")
        self.fail(cause, found.start, found.end)

    def joined(self, word: str = "or") -> Expr | Condition:
        parts: list[Condition] = []
        while True:
            start = self.next.start
            node = self.joined("and") if word == "or" else self.comparison()
            if not parts and self.next.kind != word:
                return node
            parts.append(self.truth_valued(node, start))
            if self.next.kind != word:
                return Or(tuple(parts)) if word == "or" else And(tuple(parts))
            self.take()

    def comparison(self) -> Expr | Condition:
        start = self.next.start
        if self.next.kind == "not":
            self.take()
            return complement(self.truth_valued(self.nested(self.comparison), start))
        node = self.sum()
        links: list[Condition] = []
        while self.next.kind in _COMPARISONS:
            left = self.number_valued(node, start)
            op, start = self.take().kind, self.next.start
            node = self.number_valued(self.sum(), start)
            links.append(complement(Compare(left, "==", node)) if op == "!=" else Compare(left, op, node))
        return node if not links else links[0] if len(links) == 1 else And(tuple(links))

    def sum(self) -> Expr | Condition:
        first = self.next.start
        node = self.product()
        if self.next.kind not in ("+", "-"):
            return node
        terms = [self.number_valued(node, first)]
        while self.next.kind in ("+", "-"):
            sign, start = self.take().kind, self.next.start
            term = self.number_valued(self.product(), start)
            terms.append(term if sign == "+" else self.build(start, self.scope.apply, "neg", term))
        return self.build(first, self.scope.apply, "add", *terms)

    def product(self) -> Expr | Condition:
        first = self.next.start
        node = self.signed()
        if self.next.kind not in _PRODUCTS:
            return node
        factors = [self.number_valued(node, first)]
        while self.next.kind in _PRODUCTS:
            op, start = self.take().kind, self.next.start
            factor = self.number_valued(self.signed(), start)
            if op == "*":
                factors.append(factor)
            else:
                above = self.build(first, derived.product, self.scope, factors)
                divide = partial(self.scope.apply, "div") if op == "/" else partial(derived.remainder, self.scope)
                factors = [self.build(first, divide, above, factor)]
        return self.build(first, derived.product, self.scope, factors)

    def signed(self) -> Expr | Condition:
        start = self.next.start
        if self.next.kind in ("+", "-"):
            sign = self.take().kind
            operand = self.number_valued(self.nested(self.signed), start)
            return operand if sign == "+" else self.build(start, self.scope.apply, "neg", operand)
        node = self.atom()
        if self.next.kind not in ("^", "raised"):
            return node
        base = self.number_valued(node, start)
        if self.take().kind == "raised":
            exponent = self.literal(self.last)
        else:
            exponent = self.number_valued(self.nested(self.signed), start)
        return self.build(start, self.scope.power, base, exponent)

    def literal(self, token: Token) -> Expr:
        return self.build(token.start, lambda: Const(exact(token.text)))

    def atom(self) -> Expr | Condition:
        before, token = self.last, self.take()
        if token.kind == "number":
            return self.literal(token)
        if token.kind == "name":
            return self.call(token) if self.next.kind == "(" else self.lookup(token.text, token.start)
        if token.kind == "(":
            node = self.nested(self.joined)
            self.expect(")")
            return node
        found = "the end" if token.kind == "end" else quote(token.text)
        mend = " For an absolute value, write abs(x)." if token.text == "|" else ""
        if before.kind == token.kind == "/":
            mend = " To divide and round down, write floor(a/b)."
        if token.kind == "[":
            mend = f" {mends.ROUND_BRACKETS}"
        if before.kind in _COMPARISONS and token.kind in _COMPARISONS:
            mend = f" The comparisons are {' '.join(_COMPARISONS)}."
        self.fail(f"expected a number, a name or '(', found {found}.{mend}", token.start)

    def lookup(self, name: str, start: int) -> Expr:
        if name not in self.scope.names:
            if name in ("pi", "π"):
                return derived.pi(self.scope)
            if name in FUNCTIONS or name in DERIVED:
                mend = mends.WORDS.get(name) or f"Write {name}(...)."
                self.fail(f"'{name}' is a function. {mend}", start)
            known = [word for word, node in self.scope.names.items() if word.isidentifier() and not is_delay(node)]
            self.fail(f"unknown name {quote(name)}. {mends.for_name(name, known)}", start)
        if self.next.kind == "[":
            self.fail(f"'{name}' takes no index. {mends.for_index(name, self.ahead())} {mends.ROUND_BRACKETS}", start)
        node = self.scope.names[name]
        if other := self.scope.outsider(node, self.context.allowed):
            shown = f"hat({other[:-1]})" if other.endswith("'") else other
            shown = "a delay" if is_delay(self.scope.names[other]) else shown
            subject = f"'{shown}'" if other == name else f"'{name}' depends on '{shown}', which"
            self.fail(f"{subject} cannot be used here: {self.context.rule}.", start)
        self.scope.used.add(name)
        return node

    def call(self, function: Token) -> Expr:
        name, start = function.text, function.start
        if name == "hat" and self.context.hats:
            return self.decoy_state(start)
        if name == DELAY:
            return self.delayed(start)
        if name in self.scope.names and name not in FUNCTIONS:
            mend = mends.for_index(name, self.ahead())
            mend += f" To use the function {name}, rename this one." * (name in DERIVED)
            self.fail(f"'{name}' is not a function. {mend}", start)
        if name in DERIVED:
            return self.derived_call(name, start)
        if name not in FUNCTIONS:
            mend = "Write pi*(...)." if name in ("pi", "π") else mends.for_function(name, (*FUNCTIONS, *DERIVED))
            self.fail(f"unknown function {quote(name)}. {mend}", start)
        args: list[Expr] = []
        split_decimal = False
        while not args or self.next.kind == ",":
            before, after = self.last, (self.take(), self.next)[1]
            split_decimal |= before.kind == after.kind == "number" and before.end + 1 == after.start
            args.append(self.number_valued(self.nested(self.joined), after.start))
        self.expect(")")
        several = name in ("min", "max")
        if split_decimal and len(args) > 1 + several:
            self.fail("this may be a decimal comma. Write 0.5 for a half, or put a space after the comma.", start)
        if several != (len(args) > 1):
            self.fail(f"{name} takes {'two or more arguments' if several else 'one argument'}, not {len(args)}.", start)
        return self.build(start, self.scope.apply, name, *args)

    def derived_call(self, name: str, start: int) -> Expr:
        return self.build(start, derived.call, self.scope, name, *self.arguments(name, DERIVED[name][0], start))

    def delayed(self, start: int) -> Expr:
        """The formula is about an earlier step, so it may use an input even where the present step may not."""
        outer = self.context
        if outer.delays is None:
            self.fail(f"a delay cannot be used here: {outer.rule or 'only a model has delays'}.", start)
        self.context = Context(self.scope, delays=outer.delays)
        args = self.arguments(DELAY, ARGUMENTS, start)
        self.context = outer
        return self.build(start, outer.delays.call, *args)

    def arguments(self, name: str, wanted: tuple[str, ...], start: int) -> list[Argument]:
        usage = f"Write {name}({', '.join(wanted)})."
        args: list[Argument] = []
        for kind in wanted:
            if args and self.next.kind == ")":
                self.fail(f"{name} has too few arguments. {usage}", start, self.next.end)
            self.expect("," if args else "(")
            first = self.next.start
            if kind == "condition":
                with self.scope.branch():
                    args.append(self.truth_valued(self.nested(self.joined), first))
            elif kind.startswith("["):
                args.append(self.table(usage))
            else:
                with self.scope.branch() if name == "if" else nullcontext():
                    args.append(self.number_valued(self.nested(self.joined), first))
        if self.next.kind == ",":
            self.fail(f"{name} has too many arguments. {usage} Decimals have a point, as in 0.5.", start, self.next.end)
        self.expect(")")
        return args

    def table(self, usage: str) -> tuple[Expr, ...]:
        if self.next.kind != "[":
            self.fail(f"expected a list in square brackets. {usage}", self.next.start, self.next.end)
        entries: list[Expr] = []
        while not entries or self.next.kind == ",":
            self.take()
            first = self.next.start
            entries.append(self.number_valued(self.nested(self.joined), first))
        self.expect("]")
        return tuple(entries)

    def decoy_state(self, start: int) -> Expr:
        self.take()
        name = self.take().text + "'"
        if name not in self.scope.names or self.take().kind != ")":
            states = [known[:-1] for known in self.scope.names if known.endswith("'")]
            self.fail(f"hat(...) takes the name of one state. {suggestion(name[:-1], states)}", start)
        return self.lookup(name, start)
