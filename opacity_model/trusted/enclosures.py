"""A model's own expressions and sets on many boxes at once, in affine arithmetic. Nothing is multiplied out."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import reduce
from operator import add, mul

import numpy as np

from opacity_model.conditions import And, Compare, Condition
from opacity_model.expressions import Const, Expr, Named, Power, Var
from opacity_model.trusted import affine
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array

ONE = affine.constant(Fraction(1))


class Enclosures:
    """Forms for expressions, given those of the variables. Each node is worked out once, and only if it is asked for.

    Where an expression may be undefined, its form is not finite.
    """

    def __init__(self, variables: Mapping[str, Affine]) -> None:
        self._variables = variables
        self._done: dict[int, tuple[Expr, Affine]] = {}  # The node is kept, so that its id is not used again.

    def __call__(self, node: Expr) -> Affine:
        if id(node) not in self._done:
            self._done[id(node)] = node, self._enclose(node)
        return self._done[id(node)][1]

    def _enclose(self, node: Expr) -> Affine:
        if isinstance(node, Const):
            return affine.constant(node.value)
        if isinstance(node, Var):
            return self._variables[node.name]
        if isinstance(node, Named):
            return self(node.body)
        if isinstance(node, Power):
            return power(self(node.base), node.exponent)
        args = [*map(self, node.args)]
        match node.op:
            case "add" | "mul":
                return reduce(add if node.op == "add" else mul, args)
            case "neg":
                return -args[0]
            case "div":
                return args[0] * affine.apply("recip", args[1])
            case "max":
                return reduce(affine.maximum, args)
            case "min":
                return -reduce(affine.maximum, (-arg for arg in args))
            case "if":
                return affine.choose(*args)
            case "pow":
                return affine.apply("exp", args[1] * affine.apply("log", args[0]))
        return affine.apply(node.op, *args)

    def slack(self, comparison: Compare) -> Affine:
        """The side that should be larger, less the other."""
        lead = self(comparison.left) - self(comparison.right)
        return -lead if comparison.op in ("<", "<=") else lead

    def depth(self, condition: Condition) -> Array:
        """Above 0 on the boxes all of whose points meet the condition. It may be NaN."""
        if isinstance(condition, Compare):
            slack = self.slack(condition)
            return np.minimum(slack.low, -slack.high) if condition.op == "==" else slack.low
        depths = map(self.depth, condition.parts)
        if isinstance(condition, And):
            return reduce(np.minimum, depths, np.full(1, np.inf))
        return reduce(np.fmax, depths, np.full(1, -np.inf))


def power(base: Affine, exponent: int) -> Affine:
    if exponent < 2:
        return base if exponent else base.scaled(0.0) + ONE  # What is undefined stays so.
    half = power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half
