"""The names that a model declares, and the size of every node built from them.

Each node is measured as it is made, so a formula that passes a limit is refused before anything walks or expands it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

from opacity_model.errors import ModelError
from opacity_model.expressions import Apply, Const, Expr, Named, Power, Var, children
from opacity_model.formulas.numbers import LARGEST, exact
from opacity_model.limits import (
    MAX_COEFFICIENT_BITS,
    MAX_CONSTANT_BITS,
    MAX_DEGREE,
    MAX_DEPTH,
    MAX_MAGNITUDE,
    MAX_NODES,
    MAX_TERMS,
)

_CONSTANT_TOO_LONG = (
    f"a constant passes the limits of {MAX_CONSTANT_BITS:,} binary digits and a size of 1e{MAX_MAGNITUDE}. "
    "Round or rescale it."
)
_SMALLER = (
    "Use lower powers, or fewer products of sums. If the definitions are the stages of an integrator, give the "
    "derivatives with [continuous] in their place."
)


class _OutsideDomain(ModelError):
    """A function of constants has no value."""


class Size(NamedTuple):
    """Upper bounds for a node. A function's value, or a division by a variable, counts as one more variable."""

    depth: int = 1
    nodes: int = 1
    degree: int = 0
    terms: int = 1
    mentions: int = 0  # One bit for each state or input.
    functions: int = 0
    bits: int = 0  # A rough length of the longest coefficient.
    value: Fraction | None = None  # Of a rational constant.


class Scope:
    """Declared names, and a builder of nodes that keeps to the limits."""

    def __init__(self, powers_at_zero: bool = False) -> None:
        self.powers_at_zero = powers_at_zero
        self.has_real_powers = False
        self._branches = 0
        self.names: dict[str, Expr] = {}
        self.used: set[str] = set()
        self.notes: list[str] = []  # Likely slips, seen on reading.
        self._variables: list[str] = []
        # Holding the node keeps its id from being reused.
        self._sizes: dict[int, tuple[Expr, Size]] = {}

    def declare_variable(self, name: str) -> None:
        node = self.names[name] = Var(name)
        self._sizes[id(node)] = node, Size(degree=1, mentions=1 << len(self._variables))
        self._variables.append(name)

    @property
    def variable_count(self) -> int:
        return len(self._variables)

    def declare(self, name: str, body: Expr) -> Expr:
        self.names[name] = self.checked(Named(name, body))
        return self.names[name]

    def declare_stage(self, name: str, body: Expr) -> Expr:
        """Declare a stage of a sampling method. It counts as one more variable, since nothing multiplies it out."""
        node = self.names[name] = Named(name, body)
        size = self.size(body)
        stage = Size(degree=1, mentions=size.mentions, functions=1)
        self._sizes[id(node)] = node, stage if size.value is None else size._replace(depth=1, nodes=1)
        return node

    def linear(self, node: Apply, mentions: int, bits: int) -> Expr:
        """A sum of numbers times variables, measured whole, since term by term is slow for a dense matrix."""
        self._sizes[id(node)] = node, Size(4, 4 * len(node.args) + 1, 1, len(node.args), mentions, 0, bits)
        return node

    @contextmanager
    def branch(self) -> Iterator[None]:
        """Nodes made in here may never be evaluated, so a constant such as 1/0 is not refused on sight."""
        self._branches += 1
        try:
            yield
        finally:
            self._branches -= 1

    def mask(self, names: Iterable[str]) -> int:
        return sum(self.size(self.names[name]).mentions for name in names)

    def outsider(self, node: Expr, allowed: int) -> str | None:
        """A variable that the node mentions and the mask does not allow."""
        others = self.size(node).mentions & ~allowed
        return self._variables[others.bit_length() - 1] if others else None

    def checked(self, node: Expr) -> Expr:
        self.size(node)
        return node

    def size(self, node: Expr) -> Size:
        if id(node) not in self._sizes:
            if isinstance(node, Const):
                return Size(bits=_bits(node.value), value=node.value)
            if isinstance(node, Var):
                return self._sizes[id(self.names[node.name])][1]
            parts = [self.size(child) for child in children(node)]
            try:
                size = _measure(node, parts)
            except _OutsideDomain:
                if not self._branches:
                    raise
                size = _measure(node, [part._replace(value=None) for part in parts])
            _enforce(size)
            self._sizes[id(node)] = node, size
        return self._sizes[id(node)][1]

    def rational(self, node: Expr) -> Fraction:
        value = self.size(node).value
        if value is None:
            raise ModelError("this must be a rational number, and a function's value may not be. Write a decimal.")
        return value

    def apply(self, op: str, *args: Expr) -> Expr:
        """A signed literal, or a ratio of two, becomes one `Const`: -1 and 1/3 have the shape of any other number."""
        first, last = args[0], args[-1]
        if op in ("add", "mul") and len(args) == 1:
            return first
        if op == "neg" and first == Const(Fraction(0)):
            return first
        if op in ("neg", "div") and isinstance(first, Const) and isinstance(last, Const) and last.value:
            value = _value(op, [first.value, last.value])
            if value is not None:
                return Const(exact(value))
        return self.checked(Apply(op, args))

    def power(self, base: Expr, exponent: Expr) -> Expr:
        """Whole and half exponents use products, a division and sqrt. Any other is exp(exponent*log(base)).

        That form is undefined at 0, so with `powers_at_zero` a rational exponent above 0 gives `pow` in its place.
        """
        value = self.size(exponent).value
        if value is not None and abs(value) > MAX_DEGREE:
            raise ModelError(f"the exponent passes the limit of {MAX_DEGREE:,}.")
        if value is not None and value > 0 and value.denominator > 2:
            self.has_real_powers = True
            if self.powers_at_zero:
                return self.apply("pow", base, Const(exact(value)))
        if value is None or value.denominator > 2:
            return self.apply("exp", self.apply("mul", exponent, self.apply("log", base)))
        if value.denominator == 2:
            base = self.apply("sqrt", base)
        raised = base if abs(value.numerator) == 1 else self.checked(Power(base, abs(value.numerator)))
        return self.apply("div", Const(Fraction(1)), raised) if value < 0 else raised


def _measure(node: Expr, parts: Sequence[Size]) -> Size:
    depth, nodes, mentions, functions = 0, 1, 0, 0
    for part in parts:
        depth, nodes = max(depth, part.depth + 1), nodes + part.nodes
        mentions, functions = mentions | part.mentions, functions + part.functions
    op = node.op if isinstance(node, Apply) else "add"
    values = [part.value for part in parts if part.value is not None]
    value, first = None, parts[0]
    if isinstance(node, Power):
        value = _raise(values[0], node.exponent) if values else None
        degree, terms = first.degree * node.exponent, _monomials(first.terms - 1, node.exponent)
    else:
        value = _value(op, values) if len(values) == len(parts) or (op == "div" and parts[1].value == 0) else None
        if op in ("add", "neg"):
            degree, terms = max(part.degree for part in parts), sum(part.terms for part in parts)
        elif op == "mul":
            degree, terms = sum(part.degree for part in parts), 1
            for part in parts:
                terms = min(terms * part.terms, MAX_TERMS + 1)
        elif op == "div":
            extra = int(parts[1].value is None)
            degree, terms, functions = first.degree + extra, first.terms, first.functions + extra
        else:
            degree, terms, functions = 1, 1, 1
    if value is not None:
        return Size(depth, nodes, bits=_bits(value), value=value)
    if terms > 2:
        terms = min(terms, _monomials(mentions.bit_count() + functions, degree))
    bits = (sum if op in ("mul", "div") else max)([part.bits for part in parts])
    bits *= node.exponent if isinstance(node, Power) else 1
    return Size(depth, nodes, degree, terms, mentions, functions, bits)


def _monomials(variables: int, degree: int) -> int:
    """How many there are up to the degree, or just over the limit if that is fewer."""
    return MAX_TERMS + 1 if min(variables, degree) > 20 else math.comb(variables + degree, degree)


def _enforce(size: Size) -> None:
    if size.depth > MAX_DEPTH:
        raise ModelError(f"with its definitions, the formula is deeper than the limit of {MAX_DEPTH} levels.")
    if size.degree > MAX_DEGREE:
        raise ModelError(f"the degree passes the limit of {MAX_DEGREE:,}. {_SMALLER}")
    if size.terms > MAX_TERMS:
        raise ModelError(f"multiplied out, this may pass the limit of {MAX_TERMS:,} terms. {_SMALLER}")
    if size.bits > MAX_COEFFICIENT_BITS:
        raise ModelError(f"multiplied out, a coefficient passes the limit of {MAX_COEFFICIENT_BITS:,} binary digits.")
    if size.nodes > MAX_NODES:
        raise ModelError(f"with its definitions written out, the formula passes the limit of {MAX_NODES:,} symbols.")


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _short(value: Fraction) -> Fraction:
    if _bits(value) > MAX_CONSTANT_BITS or abs(value.numerator) > LARGEST * value.denominator:
        raise ModelError(_CONSTANT_TOO_LONG)
    return value


def _raise(base: Fraction, exponent: int) -> Fraction:
    if (_bits(base) - 1) * exponent > MAX_CONSTANT_BITS:
        raise ModelError(_CONSTANT_TOO_LONG)
    return _short(base**exponent)


def _value(op: str, args: Sequence[Fraction]) -> Fraction | None:
    """The operation's value on rational constants, where it is known to be rational."""
    first = args[0]
    match op:
        case "add" | "mul":
            for other in args[1:]:
                first = _short(first + other if op == "add" else first * other)
            return first
        case "neg":
            return -first
        case "abs":
            return abs(first)
        case "floor":
            return Fraction(math.floor(first))
        case "min" | "max":
            return min(args) if op == "min" else max(args)
        case "div":
            if not args[-1]:
                raise _OutsideDomain("division by zero.")
            return _short(first / args[-1])
        case "sqrt":
            if first < 0:
                raise _OutsideDomain("the square root of a negative number.")
            root = Fraction(math.isqrt(first.numerator), math.isqrt(first.denominator))
            return root if root * root == first else None
        case "log" if first <= 0:
            raise _OutsideDomain("log, or a power that is not whole or half, of a number that is not positive.")
    return None
