"""Polynomial formulas, and the translation of a model's expressions and sets into them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from hashlib import sha256
from operator import mul

from flint import fmpq

from certify.checker.exact.functions import STEP, image, power_function
from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Const, Expr, Power, Var, fold
from opacity_model.functions import PRIMITIVES
from opacity_model.trusted.intervals import Interval, Undefined, rational
from opacity_model.trusted.metering import spend
from opacity_model.trusted.polynomials import Poly

# `step` has none: step(-a) is 1 - step(a) everywhere but at a = 0, which is where a strict test differs.
_PARITY = {"recip": -1, "ramp": 1} | {name: known.parity for name, known in PRIMITIVES.items() if known.parity}
_LONGEST_REASON = 400
_ZERO = fmpq(0)


class Rejected(Exception):
    """The certificate does not prove its claim."""

    def __init__(self, reason: str) -> None:
        # A reason may quote the certificate, whose text must not flood a terminal or steer it.
        shown = "".join(letter if letter.isprintable() else "?" for letter in reason[:_LONGEST_REASON])
        super().__init__(shown + "..." * (len(reason) > _LONGEST_REASON))


def direction(poly: Poly) -> tuple[str, fmpq]:
    """(key, a) with poly = a q + constant, where the key names q. For one variable the key is its name."""
    terms = poly.terms
    if not (monomials := sorted(filter(None, terms))):
        return "", fmpq(1)
    spend(2 * len(monomials), terms.values())
    first, scale = "*".join(monomials[0]), terms[monomials[0]]
    return first + "".join([f" {terms[m] / scale} {'*'.join(m)}" for m in monomials[1:]]), scale


@dataclass(frozen=True)
class Atom:
    """`poly >= 0`, `poly > 0` or `poly == 0`."""

    poly: Poly
    relation: str = ">="

    def __post_init__(self) -> None:
        if self.relation not in (">=", ">", "=="):
            raise ValueError("a relation is one of >=, > and ==")

    @cached_property
    def limits(self) -> tuple[str, fmpq | None, fmpq | None]:
        """The direction that the atom bounds, with the lower and upper bound that it gives."""
        key, scale = direction(self.poly)
        bound, both = -self.poly.constant / scale, self.relation == "=="
        return (key, bound, bound) if both else (key, bound, None) if scale > _ZERO else (key, None, bound)


@dataclass(frozen=True)
class AllOf:
    parts: tuple[Formula, ...]


@dataclass(frozen=True)
class AnyOf:
    parts: tuple[Formula, ...]


Formula = Atom | AllOf | AnyOf
TRUE, FALSE = AllOf(()), AnyOf(())


def join(kind: type[AllOf] | type[AnyOf], parts: Iterable[Formula]) -> Formula:
    """A conjunction or disjunction, with those of the same kind inside it spliced in."""
    flat: list[Formula] = []
    for part in parts:
        flat.extend(part.parts if isinstance(part, kind) else [part])
    return flat[0] if len(flat) == 1 else kind(tuple(flat))


def negation(formula: Formula) -> Formula:
    if not isinstance(formula, Atom):
        return join(AnyOf if isinstance(formula, AllOf) else AllOf, map(negation, formula.parts))
    if formula.relation == "==":
        return AnyOf((Atom(formula.poly, ">"), Atom(-formula.poly, ">")))
    return Atom(-formula.poly, ">=" if formula.relation == ">" else ">")


@dataclass(frozen=True)
class Call:
    """A function of one argument. `recip` is 1/x and `ramp` is max(x, 0). functions.py has `step` and `pow(p)`."""

    function: str
    argument: Poly


class Lifting:
    """Makes expressions polynomial by naming each call of a function. Equal calls get the same variable.

    Outside its function's domain such a variable has an arbitrary value, and no rule says anything about it.
    """

    def __init__(self) -> None:
        self.calls: dict[str, Call] = {}

    def call(self, function: str, argument: Poly) -> Poly:
        if argument.degree == 0:
            try:
                low, high = image(function, Interval(argument.constant, argument.constant))
                if low == high:
                    return Poly.const(low)
            except Undefined:
                pass
        elif function in _PARITY and direction(argument)[1] < 0:
            # One sign for each argument, so that a call and its mirror image share a variable.
            mirrored = self.call(function, -argument) * _PARITY[function]
            return mirrored + argument if function == "ramp" else mirrored
        name = f"{function}#{sha256(repr(argument).encode()).hexdigest()[:12]}"
        if self.calls.setdefault(name, Call(function, argument)).argument != argument:
            raise Rejected(f"two different calls are both named {name}")
        return Poly.var(name)

    def polys(self, roots: Sequence[Expr], values: Mapping[str, Poly]) -> list[Poly]:
        return fold(roots, lambda node, args: self.apply(node, args, values))

    def apply(self, node: Expr, args: list[Poly], values: Mapping[str, Poly]) -> Poly:
        """One node of an expression, given the polynomials of its children."""
        if isinstance(node, Const):
            return Poly.const(rational(node.value))
        if isinstance(node, Var):
            return values[node.name]
        if isinstance(node, Power):
            return args[0] ** node.exponent
        match op := getattr(node, "op", ""):
            case "add":
                return Poly.sum(args)
            case "mul":
                return reduce(mul, args)
            case "neg":
                return -args[0]
            case "div":
                return args[0] * self.call("recip", args[1])
            case "abs":
                return self.call("ramp", args[0]) * 2 - args[0]
            case "max":
                return reduce(lambda a, b: b + self.call("ramp", a - b), args)
            case "min":
                return reduce(lambda a, b: a - self.call("ramp", a - b), args)
            case "if":
                test, then, otherwise = args
                return otherwise + self.call(STEP, test) * (then - otherwise)
            case "pow" if args[1].degree == 0 and args[1].constant > 0:
                return self.call(power_function(args[1].constant), args[0])
        if len(args) != 1:
            raise Rejected(f"no rule speaks of {op}")
        return self.call(op, args[0])

    def formula(self, condition: Condition, values: Mapping[str, Poly]) -> Formula:
        if not isinstance(condition, Compare):
            kind: type[AllOf] | type[AnyOf] = AllOf if isinstance(condition, And) else AnyOf
            return join(kind, (self.formula(part, values) for part in condition.parts))
        left, right = self.polys((condition.left, condition.right), values)
        if condition.op in ("<", "<="):
            return Atom(right - left, condition.op.replace("<", ">"))
        return Atom(left - right, condition.op)
