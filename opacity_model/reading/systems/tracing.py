"""The formulas behind a Python function, found by calling it with symbols in place of numbers.

Where it branches on a symbol it is called once for each outcome. The formulas are then tested against it on numbers.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from opacity_model.errors import ModelError
from opacity_model.formulas.numbers import exact
from opacity_model.functions import PRIMITIVES

Function = Callable[[Any, Any, Any], Any]
"""Of the time, the states and the inputs."""

_MOST_PATHS = 256
_AGREEMENT = 1e-7
_OPERATORS = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv,
    "power": operator.pow, "float_power": operator.pow, "negative": operator.neg, "positive": operator.pos,
    "less": sympy.Lt, "less_equal": sympy.Le, "greater": sympy.Gt, "greater_equal": sympy.Ge,
    "equal": sympy.Eq, "not_equal": sympy.Ne,
}  # fmt: skip
_NAMED_ALIKE = (*PRIMITIVES, "sinh", "cosh", "asin", "acos", "atan2", "asinh", "acosh", "atanh")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{getattr(np, name).__name__: getattr(sympy, name) for name in _NAMED_ALIKE},
    **dict.fromkeys(("absolute", "fabs"), sympy.Abs),
    **dict.fromkeys(("maximum", "fmax"), sympy.Max),
    **dict.fromkeys(("minimum", "fmin"), sympy.Min),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * sympy.pi / 180),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * 180 / sympy.pi),
    "sign": sympy.sign,
    "heaviside": sympy.Heaviside,
    "square": lambda x: x**2,
    "conjugate": lambda x: x,
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "hypot": lambda x, y: sympy.sqrt(x**2 + y**2),
    "clip": lambda x, low, high: sympy.Min(sympy.Max(x, low), high),
}


def traced(function: Function, states: Sequence[Any], inputs: Sequence[Any], trials: Any) -> list[Any]:
    """A sympy expression for each value that the function returns. `trials` are points, as [point, variable]."""
    time = sympy.Dummy("t", real=True)
    calls = 0

    def explore(outcomes: list[bool]) -> list[Any]:
        nonlocal calls
        if (calls := calls + 1) > 2 * _MOST_PATHS:
            raise ModelError(f"it branches in more than {_MOST_PATHS} ways")
        path = _Path(outcomes)
        arrays = (np.array([_Value(s, path) for s in group], object).view(_Array) for group in (states, inputs))
        try:
            return [_expression(value) for value in np.asarray(function(_Value(time, path), *arrays), object).flat]
        except _Undecided as fork:
            branches = zip(explore([*outcomes, True]), explore([*outcomes, False]), strict=True)
            return [a if a == b else sympy.Piecewise((a, fork.condition), (b, True)) for a, b in branches]

    try:
        formulas = explore([])
        if any(formula.has(time) for formula in formulas):
            raise ModelError("it depends on the time t, which a model must count in a state")
        _compare(function, formulas, [*states, *inputs], len(states), trials)
    except ModelError:
        raise
    except Exception as error:  # The function is the user's, and may raise anything.
        raise ModelError(f"it raised {type(error).__name__}: {str(error)[:200]}") from None
    return formulas


def _compare(function: Function, formulas: list[Any], symbols: list[Any], count: int, trials: Any) -> None:
    """A function may keep a state, draw random numbers, or look at the type of what it is given."""
    for point in trials:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(0.0, point[:count].copy(), point[count:].copy()), float).ravel()
        except (ArithmeticError, ValueError):
            continue  # The point may be outside the model's sets.
        at_point = {symbol: _expression(value) for symbol, value in zip(symbols, point, strict=True)}
        for formula, value in zip(formulas, values, strict=True):
            found = complex(formula.subs(at_point)) if np.isfinite(value) else value
            if abs(found - value) > _AGREEMENT * (abs(value) + 1e-6 * np.abs(point).max()):
                raise ModelError(f"it gives {value:.9g} on numbers where its formula gives {found.real:.9g}")


class _Undecided(BaseException):
    """The function asks something new. This is no `Exception`, lest the function catch it."""

    def __init__(self, condition: Any) -> None:
        self.condition = condition


class _Path:
    """The answers that one call gets, in the order of its questions."""

    def __init__(self, outcomes: Sequence[bool]) -> None:
        self._outcomes = iter(outcomes)
        self._known: dict[Any, bool] = {sympy.true: True, sympy.false: False}

    def holds(self, condition: Any) -> bool:
        if condition not in self._known:
            if (outcome := next(self._outcomes, None)) is None:
                raise _Undecided(condition)
            self._known |= {condition: outcome, ~condition: not outcome}
        return self._known[condition]


def _expression(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _expression(value.item())
    if isinstance(value, _Value):
        return value.expression
    if value in (np.inf, -np.inf):
        return sympy.sympify(float(value))
    return sympy.Rational(*exact(int(value) if isinstance(value, bool | np.bool_) else value).as_integer_ratio())


def _applied(name: str, *args: Any) -> Any:
    """NumPy's function of this name, on numbers and symbols. A comparison gives plain True or False."""
    path = next((arg.path for arg in args if isinstance(arg, _Value)), _Path(()))
    result = (_OPERATORS | _FUNCTIONS)[name](*map(_expression, args))
    is_truth = result.is_Relational or result in (sympy.true, sympy.false)
    return path.holds(result) if is_truth else _Value(result, path)


def _ufunc(_: Any, ufunc: Any, method: str, *args: Any, **more: Any) -> Any:
    name, targets = ufunc.__name__, more.pop("out", None)
    plain = [np.asarray(arg, object) for arg in args]
    if method == "__call__" and (name in _OPERATORS or name in _FUNCTIONS):
        result = np.frompyfunc(lambda *values: _applied(name, *values), len(args), 1)(*plain)
    else:
        result = getattr(ufunc, method)(*plain, **more)
    if targets:
        targets[0][...] = result
        return targets[0]
    if isinstance(result, np.ndarray) and all(isinstance(entry, bool) for entry in result.flat):
        return result.astype(bool)
    return result.view(_Array) if isinstance(result, np.ndarray) else result


class _Array(np.ndarray):
    __array_ufunc__ = _ufunc


class _Value:
    """Stands in for a float."""

    __array_ufunc__ = _ufunc

    def __init__(self, expression: Any, path: _Path) -> None:
        self.expression, self.path = expression, path

    def __bool__(self) -> bool:
        return self.path.holds(sympy.Ne(self.expression, 0))

    def __float__(self) -> float:
        raise ModelError(
            "it turns a state or an input into a float, as the module math does, and so does storing one in an array "
            "of floats. Use NumPy's functions, and return a list"
        )

    def clip(self, low: Any, high: Any, **_: Any) -> Any:
        return _applied("clip", self, -np.inf if low is None else low, np.inf if high is None else high)


def _add_methods() -> None:
    """Python's operators, and the methods that NumPy calls on the entries of a plain array of objects."""

    def method(name: str, reflected: bool = False) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            if any(isinstance(arg, np.ndarray) for arg in args):
                return _ufunc(None, getattr(np, name), "__call__", *args[:: -1 if reflected else 1])
            return _applied(name, *args[:: -1 if reflected else 1])

        return call

    arithmetic = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
    others = {"neg": "negative", "pos": "positive", "abs": "absolute", "eq": "equal", "ne": "not_equal"}
    others |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
    for short, name in (arithmetic | others).items():
        setattr(_Value, f"__{short}__", method(name))
    for short, name in arithmetic.items():
        setattr(_Value, f"__r{short}__", method(name, reflected=True))
    for name in _FUNCTIONS.keys() - {"clip"}:
        setattr(_Value, name, method(name))


_add_methods()
