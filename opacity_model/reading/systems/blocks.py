"""The formulas of a nonlinear system of python-control. An interconnection is traced block by block, and then wired."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from opacity_model.errors import ModelError
from opacity_model.messages import at
from opacity_model.reading.systems.rebinding import rebound
from opacity_model.reading.systems.tracing import Function, compare, traced
from opacity_model.reading.systems.values import expression

Formulas = tuple[list[Any], list[Any]]
"""The dynamics and the outputs."""
_TIME = sympy.Dummy("t", real=True)


class Tracer:
    """Takes tables of ranges by name. The `parameters` take the place of the system's `params`, as symbols."""

    def __init__(self, states: Mapping[str, Any], inputs: Mapping[str, Any], parameters: Mapping[str, Any]) -> None:
        self._x, self._u, self._parameters = (
            [sympy.Symbol(name, real=True) for name in table] for table in (states, inputs, parameters)
        )
        self._ranges = {
            sympy.Symbol(name, real=True): ends for name, ends in {**states, **inputs, **parameters}.items()
        }
        self.notes: list[str] = []

    def formulas(self, system: Any) -> Formulas:
        dynamics, outputs = self._block(system, self._x, self._u, {})
        # python-control has the last word on how the blocks are wired, and on a subclass with methods of its own.
        for method, formulas in ((system.dynamics, dynamics), (system.output, outputs)):
            with at(f"its method {method.__name__} is not as its parts say"):
                compare(self._of_array(method, self._x, self._u, {}), formulas, self._windows(self._x, self._u))
        return dynamics, outputs

    def _block(self, system: Any, x: list[Any], u: list[Any], outer: dict[str, Any]) -> Formulas:
        """The `params` of an outer system take the place of its blocks' own."""
        params = system.params | outer
        if hasattr(system, "syslist") and not hasattr(system, "A"):
            return self._wired(system, x, u, params)
        with at(f"the update function of '{system.name}' cannot be traced", ", since "):
            dynamics = self._function(system.updfcn, x, u, params, len(x)) if x else []
        if system.outfcn is None:
            return dynamics, x[: system.noutputs]
        with at(f"the output function of '{system.name}' cannot be traced", ", since "):
            return dynamics, self._function(system.outfcn, x, u, params, system.noutputs, may_edit=False)

    def _wired(self, system: Any, x: list[Any], u: list[Any], params: dict[str, Any]) -> Formulas:
        dynamics, outputs, inputs = [], [], []
        for block, first in zip(system.syslist, system.state_offset, strict=True):
            own = [sympy.Dummy(f"{block.name}.{label}", real=True) for label in block.input_labels]
            steps, seen = self._block(block, x[first : first + block.nstates], own, params)
            dynamics += steps
            outputs += seen
            inputs += own
        fed = dict(zip(inputs, _product(np.hstack([system.connect_map, system.input_map]), outputs + u), strict=True))
        needs = {signal: [other for other in inputs if other in fed[signal].free_symbols] for signal in inputs}
        try:
            for signal in graphlib.TopologicalSorter(needs).static_order():
                fed[signal] = fed[signal].xreplace(fed)
        except graphlib.CycleError as error:
            circle = " -> ".join(signal.name for signal in error.args[1])
            raise ModelError(f"it has an algebraic loop, {circle}, which no state breaks") from None
        for key in params.keys() - {symbol.name for symbol in self._parameters}:
            values = [block.params[key] for block in system.syslist if key in block.params]
            if any(value is not values[0] and not np.array_equal(value, values[0]) for value in values):
                self.notes.append(
                    f"The blocks of '{system.name}' have different values of params['{key}'], but python-control gives "
                    f"them all {params[key]}, and so does this model. If each should keep its own, rename them."
                )
        seen = _product(system.output_map, outputs + inputs)
        return [formula.xreplace(fed) for formula in dynamics], [formula.xreplace(fed) for formula in seen]

    def _function(
        self,
        function: Any,
        x: list[Any],
        u: list[Any],
        params: dict[str, Any],
        count: int | None,
        may_edit: bool = True,
    ) -> list[Any]:
        own, copy = (self._of_array(version, x, u, params, may_edit) for version in (function, rebound(function)))
        formulas = traced(own, copy, self._windows(x, u))
        if any(formula.has(_TIME) for formula in formulas):
            raise ModelError("it depends on the time t, which a model must count in a state")
        if count not in (None, len(formulas)):
            raise ModelError(f"it should return {count} values, and returns {len(formulas)}")
        return formulas

    def _of_array(
        self, function: Callable[..., Any], x: list[Any], u: list[Any], params: dict[str, Any], may_edit: bool = True
    ) -> Function:
        """As in a simulation, the calls share one copy of `params`."""
        params = dict(params)

        def call(values: Any) -> Any:
            before = list(values)
            time, states, inputs, parameters = np.split(values, np.cumsum([1, len(x), len(u)]))
            params.update(zip((symbol.name for symbol in self._parameters), parameters.tolist(), strict=True))
            result = function(time[0], states, inputs, params)
            if not may_edit and list(map(expression, values)) != list(map(expression, before)):
                raise ModelError("it changes x or u in place, and with that the run. Work on a copy")
            return result

        return call

    def _windows(self, x: list[Any], u: list[Any]) -> dict[Any, tuple[float, float]]:
        return {_TIME: (0, 0)} | {symbol: _window(self._ranges.get(symbol)) for symbol in (*x, *u, *self._parameters)}


def _product(matrix: Any, signals: list[Any]) -> list[Any]:
    return [sympy.Add(*(expression(row[i]) * signals[i] for i in np.flatnonzero(row))) for row in matrix]


def _window(ends: Any) -> tuple[float, float]:
    """A finite part of a range. Any will do where the ends are formulas, or are not known."""
    try:
        low, high = map(float, ends if isinstance(ends, list) else (ends, ends))
    except (TypeError, ValueError):
        return -1.0, 1.0
    low = low if abs(low) < 1e15 else min(max(high, -1e15), 1.0) - 2
    return low, high if low <= high < 1e15 else abs(low) + 1
