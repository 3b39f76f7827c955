"""From a kernel's Python source to LLVM's assembly. It takes milliseconds, where a general compiler takes seconds.

A kernel is plain Python on whole numbers, floats and contiguous arrays. It may use:

- assignments, `if`, `while`, `for` over a rising `range`, `break` and `return`;
- `+ - * / **`, shifts, `^`, comparisons, `and`, `or`, `not` and `a if test else b`;
- `len`, `.shape[k]`, `abs`, `min`, `max`, the functions of `math`, and the constants and functions in its module;
- `on_stack(type, size)` for an array of its own, and `low_32` and `signed_32` for a generator of random numbers.

Anything else is refused. An index is never negative and never checked, and arithmetic follows IEEE 754 and never
raises. A variable keeps the type of its first value, and a name for an array is bound once.
"""

from __future__ import annotations

import ast
import inspect
import math
import sys
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

from opacity_model.kernels.assembly import KINDS, REAL, TRUTH, WHOLE, Body, Value, number, words
from opacity_model.kernels.kernel import Layout

ENTRY = "entry"


def translate(source: str, layout: Layout, name: str) -> str:
    """A module whose function `ENTRY` is the source's `name`. It takes each array as its address and then its shape."""
    module, texts = _Module(source, "kernel"), dict[str, str]()
    arguments = [Value(KINDS[kind], "", (number(0),) * axes or None) for kind, axes in layout]
    texts[ENTRY] = _Function(module, texts).text(module.functions[name], ENTRY, arguments)
    return "\n".join(texts.values())


class _Module:
    def __init__(self, source: str, name: str) -> None:
        self.name, tree = name, ast.parse(source)
        self.functions = {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}
        tree.body = [node for node in tree.body if not isinstance(node, ast.FunctionDef)]
        self.constants: dict[str, Any] = {}
        exec(compile(tree, name, "exec"), self.constants)


@cache
def _imported(name: str) -> _Module:
    return _Module(inspect.getsource(sys.modules[name]), name)


def _result(function: ast.FunctionDef) -> str:
    return {"float": REAL, "int": WHOLE}.get(getattr(function.returns, "id", ""), "void")


def _negated(nodes: Sequence[ast.expr]) -> bool:
    return any(isinstance(node, ast.UnaryOp) for node in nodes)


class _Function:
    def __init__(self, module: _Module, texts: dict[str, str]) -> None:
        """`texts` gets the declaration or definition of each function that this one calls."""
        self._module, self._texts, self._body = module, texts, Body()
        self._names: dict[str, Value] = {}
        self._loop_ends: list[str] = []
        self._result = "void"

    def text(self, function: ast.FunctionDef, name: str, like: Sequence[Value]) -> str:
        """The function's definition, for arguments of the same types as `like`."""
        body, self._result = self._body, _result(function)
        arguments = [
            Value(kind, body.fresh(), shape and tuple(Value(WHOLE, body.fresh()) for _ in shape))
            for kind, _, shape in like
        ]
        for argument, value in zip(function.args.args, arguments, strict=True):
            self._assign(ast.Name(argument.arg), value)
        self._run(function.body)
        head = f"{self._result} @{name}({words(arguments)})"
        head = head if name == ENTRY else f"internal {head} alwaysinline"
        last = "ret void" if self._result == "void" else f"ret {self._result} zeroinitializer"
        return "\n".join([f"define {head} nounwind {{", *body.reserved, *body.lines, last, "}"])

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except (KeyError, TypeError) as error:
                line = ast.unparse(statement).splitlines()[0]
                raise SyntaxError(f"a kernel cannot hold `{line}` (line {statement.lineno}): {error}") from None

    def _statement(self, node: ast.stmt) -> None:
        body = self._body
        match node:
            case ast.Expr(ast.Constant()):
                pass
            case ast.Expr(call):
                self._value(call)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(parts)):
                for target, value in zip(targets, [*map(self._value, parts)], strict=True):
                    self._assign(target, value)
            case ast.Assign(targets, source):
                value = self._value(source)
                for target in targets:
                    self._assign(target, value)
            case ast.AugAssign(target, operator, source):
                self._assign(target, self._value(ast.BinOp(target, operator, source)))
            case ast.If(test, then, otherwise):
                self._branch(self._value(test), lambda: self._run(then), lambda: self._run(otherwise))
            case ast.While(test, statements, []):
                self._loop(lambda: self._value(test), statements)
            case ast.For(target, ast.Call(ast.Name("range"), limits), statements, []) if not _negated(limits[2:]):
                self._loop(self._counter(target, [*map(self._value, limits)]), statements)
            case ast.Break():
                body.go_to(self._loop_ends[-1])
            case ast.Return(source):
                result = "void" if source is None else body.cast(self._value(source), self._result)
                body.lines += [f"ret {result}", f"{body.fresh()[1:]}:"]
            case _:
                raise TypeError("no such statement is known")

    def _assign(self, target: ast.expr, value: Value) -> None:
        if not isinstance(target, ast.Name):
            self._body.store(self._place(target), value)
        elif value.shape:
            if self._names.setdefault(target.id, value) is not value:
                raise TypeError(f"{target.id} is bound twice")
        else:
            if target.id not in self._names:
                self._names[target.id] = self._body.reserve(REAL if value.kind == REAL else WHOLE)
            self._body.store(self._names[target.id], value)

    def _branch(self, test: Value, then: Callable[[], None], otherwise: Callable[[], None]) -> None:
        second, end = self._body.fresh(), self._body.fresh()
        self._body.go_unless(test, second)
        then()
        self._body.go_to(end, second)
        otherwise()
        self._body.place(end)

    def _loop(self, goes_on: Callable[[], Value], statements: Sequence[ast.stmt]) -> None:
        top, end = self._body.fresh(), self._body.fresh()
        self._body.place(top)
        self._body.go_unless(goes_on(), end)
        self._loop_ends.append(end)
        self._run(statements)
        self._body.go_to(top, self._loop_ends.pop())

    def _counter(self, target: ast.expr, limits: list[Value]) -> Callable[[], Value]:
        """The test of a loop over `range(*limits)`, which also moves `target` on."""
        start, stop, step, *_ = (number(0), *limits, number(1)) if len(limits) == 1 else (*limits, number(1))
        body, counter = self._body, self._body.reserve(WHOLE)
        body.store(counter, start)

        def goes_on() -> Value:
            now = body.load(counter)
            body.store(counter, body.operate("Add", now, step))
            self._branch(inside := body.operate("Lt", now, stop), lambda: self._assign(target, now), lambda: None)
            return inside

        return goes_on

    def _place(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Subscript):
            indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
            if _negated(indices):
                raise TypeError("an index does not count from the end")
            return self._body.part(self._value(node.value), [*map(self._value, indices)])
        return self._names[ast.unparse(node)]

    def _value(self, node: ast.expr) -> Value:
        body = self._body
        match node:
            case ast.Constant(int(value) | float(value)):
                return number(value)
            case ast.Name(name) if name not in self._names:
                return number(self._module.constants[name] + 0)
            case ast.Attribute(ast.Name("math"), name):
                return number(getattr(math, name))
            case ast.Subscript(ast.Attribute(array, "shape"), ast.Constant(int(axis))):
                return (self._value(array).shape or ())[axis]
            case ast.Name() | ast.Subscript():
                place = self._place(node)
                return place if place.shape else body.load(place)
            case ast.UnaryOp(ast.USub(), operand):
                return body.operate("Mult", number(-1), self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return body.operate("Eq", self._value(operand), number(0))
            case ast.BinOp(left, ast.Pow(), right):
                return self._of_c("pow", [self._value(left), self._value(right)])
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return body.operate(type(operator).__name__, self._value(left), self._value(right))
            case ast.Compare(left, [first, second], [middle, right]):
                return self._decided(
                    True, [ast.Compare(left, [first], [middle]), ast.Compare(middle, [second], [right])]
                )
            case ast.BoolOp(operator, parts):
                return self._decided(isinstance(operator, ast.And), parts)
            case ast.IfExp(test, then, otherwise):
                chosen = ast.Name(body.fresh())
                self._branch(
                    self._value(test),
                    lambda: self._assign(chosen, self._value(then)),
                    lambda: self._assign(chosen, self._value(otherwise)),
                )
                return self._value(chosen)
            case ast.Call(ast.Name("on_stack"), [ast.Constant(str(kind)), ast.Constant(int(size))]):
                return body.reserve(KINDS[kind], size)
            case ast.Call(function, arguments, []):
                return self._call(function, [*map(self._value, arguments)])
        raise TypeError("no such expression is known")

    def _decided(self, every: bool, parts: Sequence[ast.expr]) -> Value:
        """Whether every part holds, or else any. As in Python, the first part that settles it is the last looked at."""
        body, answer, end = self._body, self._body.reserve(TRUTH), self._body.fresh()
        for part in parts:
            body.store(answer, self._value(part))
            body.go_unless(body.operate("Eq", body.load(answer), number(every)), end)
        body.place(end)
        return body.load(answer)

    def _call(self, function: ast.expr, arguments: list[Value]) -> Value:
        body = self._body
        match function, arguments:
            case ast.Name("len"), [Value(shape=(length, *_))]:
                return length
            case ast.Name("abs"), [Value(kind="double")]:
                return self._of_c("fabs", arguments)
            case ast.Name("min" | "max" as name), [_, _, *_]:
                return reduce(lambda a, b: self._better("Lt" if name == "min" else "Gt", a, b), arguments)
            case ast.Name("low_32"), [value]:  # The low 32 bits of a whole number,
                return body.cast(body.cast(value, "i32"), WHOLE)
            case ast.Name("signed_32"), [value]:  # and the same with a sign, as a float.
                return body.cast(body.cast(value, "i32"), REAL)
            case ast.Attribute(ast.Name("math"), name), _:
                return self._of_c(name, arguments)
            case ast.Subscript(ast.Name(table), index), _:  # One of a tuple of functions from `math`.
                result, chosen = body.reserve(REAL), self._value(index)
                for k, entry in enumerate(self._module.constants[table]):
                    body.go_unless(body.operate("Eq", chosen, number(k)), skipped := body.fresh())
                    body.store(result, self._of_c(entry.__name__, arguments))
                    body.place(skipped)
                return body.load(result)
        return self._of_ours(ast.unparse(function), arguments)

    def _of_ours(self, name: str, arguments: Sequence[Value]) -> Value:
        """A call of a function that the module defines or imports. It is written once for each list of types."""
        if name not in (module := self._module).functions:
            module, name = _imported(module.constants[name].__module__), module.constants[name].__name__
        function = module.functions[name]
        symbol = ".".join([module.name, name, *(f"{value.kind}_{len(value.shape or ())}" for value in arguments)])
        if symbol not in self._texts:
            self._texts[symbol] = _Function(module, self._texts).text(function, symbol, arguments)
        return self._body.emit(_result(function), f"call {_result(function)} @{symbol}({words(arguments)})")

    def _better(self, comparison: str, a: Value, b: Value) -> Value:
        return self._body.emit(a.kind, f"select {self._body.operate(comparison, b, a)}, {b}, {a}")

    def _of_c(self, name: str, arguments: Sequence[Value]) -> Value:
        """A call of the C library."""
        kinds = ", ".join([REAL] * len(arguments))
        self._texts[name] = f"declare double @{name}({kinds}) nounwind readnone willreturn"
        return self._body.emit(REAL, f"call double @{name}({words([self._body.cast(a, REAL) for a in arguments])})")
