"""The formulas behind a Python function, found by calling it with symbols in place of numbers.

Where it branches on a symbol it is called once for each outcome. The formulas are then compared with it on numbers, in
each branch: it may keep a state, draw random numbers, or do to a float what it does not do to a symbol.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from opacity_model.conditions import And
from opacity_model.errors import ModelError
from opacity_model.formulas.parser import Context, parse_condition
from opacity_model.formulas.scope import Scope
from opacity_model.formulas.symbolic import as_entry
from opacity_model.messages import listing
from opacity_model.reading.systems.values import BRANCH, Branch, Stopped, array_of, expression
from opacity_model.review.points import PointSearch
from opacity_model.review.spans import LINE, Span

Function = Callable[[Any], Any]
"""Of one array, with a value for each variable."""
Windows = Mapping[Any, tuple[float, float]]
"""Each variable's symbol, with a finite part of its range."""
Point = dict[int, float]
"""A value for some of the variables, by position."""

_MOST_BRANCHES = 256
_TRIALS = 32  # Points drawn from the whole of the windows.
# A branch's point is often 0 or 1, so it is also moved towards a random one.
_PULLS = (0, 0, 1e-6, 1e-3, 1e-3, 0.1, 0.1)
_AGREEMENT = 1e-7  # Relative. It lets a constant be in single precision.
_ROUNDING = 1e-12  # How far rounding may move a switch, or a sum that cancels, relative to the sizes about it.
_NUDGES = 12  # Random moves by that much, of which one all but surely crosses a switch that the point is on.
_LIBRARIES = (str(Path(np.__file__).parents[1]), str(Path(__file__).parents[2]))


def traced(function: Function, copy: Function, windows: Windows) -> list[Any]:
    """A sympy expression for each value that the function returns. The `copy` is traced if the function cannot be."""
    trial = _random_points(windows)[0]
    before = _values(function, trial)
    try:
        formulas = _attempt(function, function, windows)
    except ModelError:
        formulas = _attempt(copy, function, windows)
    if not np.array_equal(before, _values(function, trial), equal_nan=True):
        raise ModelError("it gives other values when called again, so it keeps a state or draws random numbers")
    return formulas


def _attempt(version: Function, function: Function, windows: Windows) -> list[Any]:
    branches: list[tuple[list[Any], list[Any]]] = []

    def explore(outcomes: list[bool], conditions: list[Any]) -> list[Any]:
        if max(len(branches) + 1, len(outcomes)) > _MOST_BRANCHES:
            raise ModelError(f"it branches in more than {_MOST_BRANCHES} ways")
        branch = Branch(outcomes)
        formulas = _call(version, list(windows), branch)
        if not branch.questions:
            branches.append((conditions, formulas))
            return formulas
        question = branch.questions[0]
        yes = explore([*outcomes, True], [*conditions, question])
        no = explore([*outcomes, False], [*conditions, ~question])
        if len(yes) != len(no):
            raise ModelError(f"it returns {len(yes)} values if {question}, and {len(no)} if not")
        return [a if a == b else sympy.Piecewise((a, question), (b, True)) for a, b in zip(yes, no, strict=True)]

    formulas = explore([], [])
    compare(function, formulas, windows, _points_of(branches, windows))
    return formulas


def _call(function: Function, symbols: list[Any], branch: Branch) -> list[Any]:
    """What stopped the call is read from the branch, since a bare `except` in the function would hide it."""
    formulas, place, token = [], "", BRANCH.set(branch)
    try:
        formulas = [expression(value) for value in np.asarray(function(array_of(symbols)), object).flat]
    except (Stopped, Exception) as error:  # The function is the user's, and may raise anything.
        if not branch.questions:
            branch.refusals.append(_cause(error))
            place = _place(error)
    finally:
        BRANCH.reset(token)
    if branch.refusals:
        raise ModelError(branch.refusals[0] + place)
    return formulas


def _cause(error: BaseException) -> str:
    text = str(error)[:200].rstrip(".")
    return text if isinstance(error, ModelError) else f"it raised {type(error).__name__}: {text}"


def _place(error: BaseException) -> str:
    """The last line of the user's own that was run."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_LIBRARIES)]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""


def compare(function: Function, formulas: list[Any], windows: Windows, found: Iterable[Point] = ()) -> None:
    """Raise `ModelError` with a point at which the function and the formulas differ."""
    if not formulas:
        return
    points = list(spread := _random_points(windows))
    for point in found:
        for pull, target in zip(_PULLS, spread, strict=False):
            start = np.array([point.get(i, value) for i, value in enumerate(target)])
            points.append(start + pull * (target - start))
    plain = sympy.Tuple(*formulas)
    for kind, name in ((sympy.Max, "maximum"), (sympy.Min, "minimum")):  # sympy 1.13's own code does not broadcast.
        plain = plain.replace(kind, lambda *args, name=name: reduce(sympy.Function(name, real=True), args))
    evaluate = sympy.lambdify([list(windows)], list(plain), "numpy", dummify=True, docstring_limit=0)
    nudges = _ROUNDING * np.random.default_rng(0).uniform(-1, 1, (_NUDGES, 1, len(windows)))
    nearby = np.array([points, *(points + nudges * (np.abs(points) + np.abs(spread).max(axis=0)))]).T
    with np.errstate(all="ignore"):  # These are as [formula, point, nudge].
        expected = np.array([np.broadcast_to(values, nearby.shape[1:]) for values in evaluate(nearby)], complex)
        sizes = np.nan_to_num(np.abs(expected[:, :_TRIALS, 0]), posinf=0).max(axis=1) + np.abs(spread).max()
        for point, options in zip(points, expected.swapaxes(0, 1), strict=True):
            if len(values := _values(function, point)) not in (0, len(formulas)):
                raise ModelError(f"it returns {len(values)} values on numbers, and {len(formulas)} on symbols")
            for value, formula, near, size in zip(values, formulas, options, sizes, strict=False):
                allowed, place = _AGREEMENT * abs(value) + _ROUNDING * size, dict(zip(windows, point, strict=True))
                # A nan passes, since the point may be outside the model's sets. The reader looks into that.
                if np.abs(near - value).min() > allowed and not abs(_exactly(formula, place) - value) <= allowed:
                    where = listing(f"{symbol.name} = {number:.6g}" for symbol, number in place.items())
                    raise ModelError(
                        f"it gives {value:.9g} where its formula gives {near[0].real:.9g}, at {where}. Perhaps it "
                        "keeps a state, draws random numbers, or looks at the type of a value"
                    )


def _exactly(formula: Any, place: Mapping[Any, float]) -> complex:
    """In floats an equality may hold for the function, and just fail for the formula."""
    return complex(formula.subs({symbol: sympy.nsimplify(value, rational=True) for symbol, value in place.items()}))


def _values(function: Function, point: Any) -> Any:
    """There are none where the function is undefined."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(point.copy()), float).ravel()
    except Exception as error:
        if isinstance(error, ArithmeticError | ValueError | RuntimeError) and not isinstance(error, ModelError):
            return np.empty(0)
        raise ModelError(_cause(error) + _place(error)) from None


def _random_points(windows: Windows) -> Any:
    low, high = np.array(list(windows.values())).T
    return np.random.default_rng(0).uniform(low, high, (_TRIALS, len(windows)))


def _points_of(branches: list[tuple[list[Any], list[Any]]], windows: Windows) -> Iterator[Point]:
    """A point in each branch, and on each side of each abs, sign, min and max of each formula."""
    done = set()
    for conditions, formulas in branches:
        if (point := _point_in(conditions, windows)) is None:
            continue
        yield point
        for formula in formulas:
            for node in sympy.ordered(formula.atoms(sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Min, sympy.Max)):
                rivals = node.args if isinstance(node, sympy.Min | sympy.Max) else (node.args[0], 0)
                for side in (a > b for a, b in permutations(rivals, 2)):
                    if (formula, side) not in done and (point := _point_in([*conditions, side], windows)):
                        done.add((formula, side))
                        yield point


def _point_in(conditions: Sequence[Any], windows: Windows) -> Point | None:
    """Off the switches and in the windows, or else anywhere."""
    scope = Scope(powers_at_zero=True)
    renamed = {symbol: sympy.Symbol(f"v{i}", real=True) for i, symbol in enumerate(windows)}
    inside = {renamed[symbol].name: Span(*((Fraction(end), 0) for end in ends)) for symbol, ends in windows.items()}
    for name in inside:
        scope.declare_variable(name)
    strict = [getattr(condition, "strict", condition) for condition in conditions]
    for parts, box in ((strict, inside), (conditions, dict.fromkeys(inside, LINE))):
        with suppress(ModelError):  # The reader refuses such a condition, with its place, if it counts.
            parsed = And(tuple(parse_condition(as_entry(part.xreplace(renamed)), Context(scope)) for part in parts))
            if (point := PointSearch(box).find(parsed).point) is not None:
                return {int(name[1:]): float(value) for name, value in point.items()}
    return None
