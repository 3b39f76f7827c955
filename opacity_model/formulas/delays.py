"""delay(formula, N, first), as the last of a chain of N states. Delays of one formula share their chain."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from zlib import crc32

from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr, Var
from opacity_model.formulas.printing import format_expression
from opacity_model.formulas.scope import Scope
from opacity_model.limits import MAX_VARIABLES
from opacity_model.model import Delay, Variable
from opacity_model.trees import DELAY, Call

ARGUMENTS = ("formula", "steps", "first")


class Delays:
    """The chains of one model. `constants` is the mask of its parameters with a range."""

    def __init__(self, scope: Scope, constants: int, taken: Iterable[str]) -> None:
        self._scope, self._constants, self._taken = scope, constants, set(taken)
        self.chains: dict[tuple[str, str], list[Delay]] = {}
        """By the text of the formula and of its first value. Each comes after those that its formula uses."""

    def call(self, formula: Expr, steps: Expr, first: Expr) -> Expr:
        scope = self._scope
        count = scope.size(steps).value
        if count is None or count.denominator != 1 or count < 0:
            raise ModelError("the length of a delay must be a whole number of steps, at least 0, that never changes.")
        if other := scope.outsider(first, self._constants):
            found = format_expression(scope.names[other])
            raise ModelError(
                f"the first value of a delay is made of numbers and parameters, and cannot use '{found}'. "
                "For the value at the start, add a parameter with a range, and tie the two in the initial set."
            )
        if not scope.size(first).mentions and scope.size(first).value is None:
            raise ModelError("the first value of a delay must be a rational number. Write a decimal.")
        if count == 0:
            return formula
        key = format_expression(formula), format_expression(first)
        chain = self.chains.setdefault(key, [])
        if scope.variable_count + count - len(chain) > MAX_VARIABLES:
            raise ModelError(f"each step of a delay is a state, and the states pass the limit of {MAX_VARIABLES:,}.")
        while len(chain) < count:
            name = self._name(*key, len(chain) + 1)
            source = Var(chain[-1].state.name) if chain else formula
            chain.append(Delay(Variable(name, None, None), source, formula, len(chain) + 1, first))
            scope.declare_variable(name)
            scope.names[name] = scope.checked(Call(DELAY, Var(name), (formula, Const(Fraction(len(chain))), first)))
        return scope.checked(Call(DELAY, Var(chain[int(count) - 1].state.name), (formula, steps, first)))

    def _name(self, formula: str, first: str, steps: int) -> str:
        """It does not depend on the order of reading, so that a saved model has the same states."""
        is_plain = formula.isidentifier() and first == "0"
        name = f"{formula}_delay{steps}" if is_plain else f"delay{steps}_{crc32(f'{formula}, {first}'.encode()):08x}"
        while name in self._taken or name in self._scope.names:
            name += "_"
        return name
