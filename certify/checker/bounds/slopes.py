"""The Jacobian of a model's expressions, as more expressions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce

from certify.checker.exact.formulas import Rejected
from opacity_model.expressions import Apply, Const, Expr, Power, Var, children, fold
from opacity_model.functions import PRIMITIVES

Gradient = dict[str, Expr]
"""A variable is left out if the expression does not mention it."""

ZERO, ONE = Const(Fraction(0)), Const(Fraction(1))


def plus(*parts: Expr) -> Expr:
    return Apply("add", parts) if len(parts) > 1 else parts[0] if parts else ZERO


def minus(a: Expr, b: Expr) -> Expr:
    return Apply("add", (a, Apply("neg", (b,))))


def times(*factors: Expr) -> Expr:
    factors = tuple(factor for factor in factors if factor is not ONE)
    return Apply("mul", factors) if len(factors) > 1 else factors[0] if factors else ONE


@dataclass
class Slopes:
    """Differentiates by `names`. The slopes hold along any path, at all but a null set of its points."""

    names: Sequence[str]
    kinks: dict[str, Expr] = field(default_factory=dict)
    """Variables in the slopes. Each is 1 where its expression is above 0, 0 where it is below, and else either."""

    def __call__(self, roots: Sequence[Expr]) -> list[Gradient]:
        return fold(roots, self._gradient)

    def _gradient(self, node: Expr, below: list[Gradient]) -> Gradient:
        if isinstance(node, Var):
            return {node.name: ONE} if node.name in self.names else {}
        if not any(below):
            return {}
        args = children(node)
        if isinstance(node, Power):
            lower = Power(node.base, max(node.exponent - 1, 0))
            return _chain([times(Const(Fraction(node.exponent)), lower)], below)
        op = getattr(node, "op", "")
        if op in ("min", "max"):
            return reduce(lambda a, b: self._pick(op, a, b), zip(args, below, strict=True))[1]
        if op == "if":
            if below[0]:
                raise Rejected("a metric says nothing across a jump")
            names = dict.fromkeys([*below[1], *below[2]])
            return {v: Apply("if", (args[0], below[1].get(v, ZERO), below[2].get(v, ZERO))) for v in names}
        return _chain(self._partials(op, node, args), below)

    def _kink(self, test: Expr) -> Expr:
        self.kinks[name := f"@side {len(self.kinks)}"] = test
        return Var(name)

    def _pick(self, op: str, a: tuple[Expr, Gradient], b: tuple[Expr, Gradient]) -> tuple[Expr, Gradient]:
        value = Apply(op, (a[0], b[0]))
        if not (a[1] or b[1]):
            return value, {}
        first = self._kink(minus(a[0], b[0]) if op == "max" else minus(b[0], a[0]))
        return value, _chain([first, minus(ONE, first)], [a[1], b[1]])

    def _partials(self, op: str, node: Expr, args: Sequence[Expr]) -> list[Expr]:
        a = args[0]
        match op:
            case "add":
                return [ONE] * len(args)
            case "neg":
                return [Const(Fraction(-1))]
            case "mul":
                return [times(*args[:k], *args[k + 1 :]) for k in range(len(args))]
            case "div":
                inverse = Apply("div", (ONE, args[1]))
                return [inverse, Apply("neg", (times(node, inverse),))]
            case "abs":
                return [minus(times(Const(Fraction(2)), self._kink(a)), ONE)]
            case _ if op in PRIMITIVES:
                return [PRIMITIVES[op].slope(a, node)]
            case "pow" if isinstance(args[1], Const):
                return [Apply("div", (times(args[1], node), a)), ZERO]
        raise Rejected(f"no slope is known for {op}")


def _chain(partials: Sequence[Expr], gradients: Sequence[Gradient]) -> Gradient:
    terms: dict[str, list[Expr]] = {}
    for partial, gradient in zip(partials, gradients, strict=True):
        for name, slope in gradient.items():
            terms.setdefault(name, []).append(times(partial, slope))
    return {name: plus(*parts) for name, parts in terms.items()}
