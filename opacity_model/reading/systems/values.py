"""Numbers and arrays that stand in for NumPy's floats, and build a sympy expression of all that is done to them.

A comparison gives a real `numpy.bool_`, chosen by the branch that is being traced. So logic is left to NumPy itself.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import sympy

from opacity_model.errors import ModelError
from opacity_model.formulas.numbers import exact
from opacity_model.functions import PRIMITIVES


class Stopped(BaseException):
    """The call cannot go on. This is no `Exception`, lest the function catch it."""


class Branch:
    """The answers that one call gets, in the order of its questions, and what stopped it."""

    def __init__(self, outcomes: Sequence[bool]) -> None:
        self._outcomes = iter(outcomes)
        self._known: dict[Any, bool] = {sympy.true: True, sympy.false: False}
        self.questions: list[Any] = []
        self.refusals: list[str] = []

    def holds(self, condition: Any) -> bool:
        if condition not in self._known:
            if (outcome := next(self._outcomes, None)) is None:
                self.questions.append(condition)
                raise Stopped
            self._known |= {condition: outcome, ~condition: not outcome}
        return self._known[condition]


BRANCH: ContextVar[Branch] = ContextVar("branch")


def _branch() -> Branch:
    if (branch := BRANCH.get(None)) is None:
        raise ModelError("it keeps values from one call to the next, which a model must hold in states")
    return branch


def _refuse(cause: str) -> NoReturn:
    _branch().refusals.append(cause)
    raise Stopped


def _copysign(size: Any, sign: Any) -> Any:
    """The reader knows that sign(d) g(|d|) has no jump if g(0) is 0."""
    return abs(size) * (sympy.sign(sign) if size.subs(sign, 0) == 0 else 2 * sympy.Heaviside(sign, 1) - 1)


def _kept(name: str, exactly: Callable[..., Any], in_floats: Any) -> Any:
    """A function that sympy leaves for the reader as it is. It goes by its name there."""

    def value(_: Any, *args: Any) -> Any:
        return sympy.sympify(exactly(*map(exact, args))) if all(arg.is_Rational for arg in args) else None

    members = {"is_real": True, "eval": classmethod(value), "_imp_": staticmethod(in_floats)}
    return type(name, (sympy.Function,), members)


def _round(a: Any, decimals: int = 0) -> Any:
    scale = Value(sympy.Integer(10) ** operator.index(decimals))
    return np.rint(a * scale) / scale


_NAMED_ALIKE = (*PRIMITIVES, "sinh", "cosh", "asin", "acos", "atan2", "asinh", "acosh", "atanh", "sign")
_COMPARISONS = {
    "less": sympy.Lt, "less_equal": sympy.Le, "greater": sympy.Gt, "greater_equal": sympy.Ge,
    "equal": sympy.Eq, "not_equal": sympy.Ne,
}  # fmt: skip
_UFUNCS: dict[str, Callable[..., Any]] = {
    **_COMPARISONS,
    **{getattr(np, name).__name__: getattr(sympy, name) for name in _NAMED_ALIKE},
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("absolute", "fabs"), sympy.Abs),
    **dict.fromkeys(("maximum", "fmax"), sympy.Max),
    **dict.fromkeys(("minimum", "fmin"), sympy.Min),
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * sympy.pi / 180),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * 180 / sympy.pi),
    "negative": operator.neg,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "heaviside": sympy.Heaviside,
    "copysign": _copysign,
    "floor": sympy.floor,
    "ceil": sympy.ceiling,
    "rint": _kept("Round", round, np.rint),
    "trunc": lambda x: sympy.sign(x) * sympy.floor(abs(x)),
    "floor_divide": lambda x, y: sympy.floor(x / y),
    "remainder": _kept("Mod", operator.mod, np.mod),
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: sympy.sign(x) * sympy.cbrt(abs(x)),
    "exp2": lambda x: 2**x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "expit": lambda x: 1 / (1 + sympy.exp(-x)),
    "log1p": lambda x: sympy.log(1 + x),
    "log2": lambda x: sympy.log(x) / sympy.log(2),
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "logaddexp": lambda x, y: sympy.log(sympy.exp(x) + sympy.exp(y)),
    "hypot": lambda x, y: sympy.sqrt(x**2 + y**2),
    "clip": lambda x, low, high: sympy.Min(sympy.Max(x, low), high),
}


def expression(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return expression(value.item())
    if isinstance(value, Value):
        return value.expression
    if value in (np.inf, -np.inf):
        return sympy.sympify(float(value))
    return sympy.Rational(*exact(int(value) if isinstance(value, bool | np.bool_) else value).as_integer_ratio())


def array_of(expressions: Any) -> Any:
    return _viewed(np.frompyfunc(Value, 1, 1)(np.array(expressions, object)))


def _viewed(result: Any) -> Any:
    return result.view(Array) if isinstance(result, np.ndarray) and result.dtype == object else result


def _applied(name: str, *args: Any) -> Any:
    """NumPy's function of this name, on single numbers and symbols."""
    if name not in _UFUNCS:
        _refuse(f"it uses {name}, for which a model has no formula")
    result = _UFUNCS[name](*map(expression, args))
    return np.bool_(_branch().holds(result)) if name in _COMPARISONS else Value(result)


def _ufunc(_: Any, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
    """NumPy itself broadcasts, reduces, and minds `out` and `where`, with `_applied` for each entry."""
    name = ufunc.__name__
    # As for a float, `x += 1` makes a new value.
    targets = [target for target in keywords.pop("out", ()) if not isinstance(target, Value)]
    is_truth = name in _COMPARISONS or name.startswith("logical")
    if np.dtype(keywords.pop("dtype", None) or object) not in (object, bool if is_truth else float):
        _refuse(f"it asks {name} for a dtype other than float")
    if targets:
        keywords["out"] = tuple(map(np.asarray, targets))
    if method == "__call__":
        keywords["casting"] = "unsafe"  # A symbol that is cast to a float then refuses for itself.
        if "where" in keywords and not targets:
            _refuse(f"it gives {name} a where= without an out=, which leaves entries unset")
    elif "where" in keywords and ufunc.identity is not None:
        keywords.setdefault("initial", ufunc.identity)
    plain = [np.asarray(arg, object) if isinstance(arg, Array | Value) else arg for arg in args]
    if name.startswith("logical"):
        plain = [np.asarray(arg, bool) for arg in plain]
    elif not ufunc.signature:  # Those with one are products of matrices, which work on any objects.
        ufunc = np.frompyfunc(lambda *values: _applied(name, *values), ufunc.nin, 1, identity=ufunc.identity)
    result = getattr(ufunc, method)(*plain, **keywords)
    return targets[0] if targets else result.astype(bool) if is_truth else _viewed(result)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """The first value, plus a ramp from each point by as much as the slope changes there."""
    table = [(expression(place), expression(value)) for place, value in zip(xp, fp, strict=True)]
    if period is not None or not all((b - a).is_positive for (a, _), (b, _) in pairwise(table)):
        _refuse("it uses interp with a period, or with points that are not rising constants")
    slopes = [0, *((high - low) / (b - a) for (a, low), (b, high) in pairwise(table)), 0]
    bends = {place: after - before for (place, _), (before, after) in zip(table, pairwise(slopes), strict=True)}

    def at(entry: Any) -> Any:
        if left is not None and entry < xp[0]:
            return left
        if right is not None and entry > xp[-1]:
            return right
        ramps = (bend * sympy.Max(expression(entry) - place, 0, evaluate=False) for place, bend in bends.items())
        return Value(sympy.Add(table[0][1], *ramps))

    return np.frompyfunc(at, 1, 1)(np.asarray(x, object))


def _matrix(a: Any) -> Any:
    return sympy.Matrix([[expression(entry) for entry in row] for row in a])


def _inverse(a: Any) -> Any:
    """By the adjugate, since elimination would divide by pivots that may be 0 where the matrix is regular."""
    matrix = _matrix(a)
    inverse = matrix.adjugate("berkowitz") / matrix.det("berkowitz") if matrix.free_symbols else matrix.inv()
    return array_of(inverse.tolist())


# NumPy's own code for these needs floats.
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.interp: _interp,
    **dict.fromkeys((np.round, np.around), _round),
    np.linalg.inv: _inverse,
    np.linalg.solve: lambda a, b: _inverse(a) @ b,
    np.linalg.det: lambda a: Value(_matrix(a).det("berkowitz")),
}


def called(function: Any, args: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """A function of NumPy's that is no ufunc."""
    if function in _FUNCTIONS:
        return _viewed(_FUNCTIONS[function](*args, **keywords))
    arrays = tuple(np.array(arg, object).view(Array) if isinstance(arg, Value) else arg for arg in args)
    return _viewed(np.empty(0).__array_function__(function, (), arrays, keywords))


def _function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    return called(func, args, kwargs)


class Array(np.ndarray):
    """Stands in for an array of floats."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def astype(self, dtype: Any, *args: Any, **keywords: Any) -> Any:
        is_float = np.dtype(dtype) in (float, object)
        return super().astype(object, *args, **keywords) if is_float else np.asarray(self).astype(dtype)


class Value(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for a float."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function
    __class__ = np.float64  # type: ignore[assignment]  # So that a test by isinstance hides no branch.

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __getattr__(self, name: str) -> Any:
        """NumPy calls `sin` and the like on the entries of a plain array of objects, and a scalar has array methods."""
        if name in _UFUNCS and name != "clip":
            return partial(_applied, name, self)
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.array(self, object).view(Array), name)

    def __bool__(self) -> bool:
        return _branch().holds(sympy.Ne(self.expression, 0))

    def __round__(self, digits: int | None = None) -> Any:
        return _round(self, digits or 0)

    def __floor__(self) -> Any:
        return _applied("floor", self)

    def __ceil__(self) -> Any:
        return _applied("ceil", self)

    def __trunc__(self) -> Any:
        return _applied("trunc", self)

    def __int__(self) -> int:
        _refuse("it makes an int of a variable. Use np.floor or np.trunc, which keep it a float")

    def __hash__(self) -> int:
        _refuse("it looks a variable up in a set, a dict or a cache")

    def __float__(self) -> float:
        if not self.expression.is_number:
            _refuse("it hands a variable to code that needs a plain float, or stores one in an array of floats")
        return float(self.expression)
