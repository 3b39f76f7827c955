"""LLVM's assembly language, written as text: numbers, arrays, variables and jumps."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

TRUTH, WHOLE, REAL = "i1", "i64", "double"
KINDS = {"uint32": "i32", "int64": WHOLE, "float64": REAL}
_CASTS = {
    (TRUTH, WHOLE): "zext",
    ("i32", WHOLE): "zext",
    (WHOLE, "i32"): "trunc",
    ("i32", REAL): "sitofp",
    (WHOLE, REAL): "sitofp",
}
# `contract` allows fused operations. The other fast-math flags would make `NaN <= 1` true.
_ON_REALS = {
    "Add": "fadd contract", "Sub": "fsub contract", "Mult": "fmul contract", "Div": "fdiv",
    "Lt": "fcmp olt", "LtE": "fcmp ole", "Gt": "fcmp ogt", "GtE": "fcmp oge", "Eq": "fcmp oeq", "NotEq": "fcmp une",
}  # fmt: skip
_ON_WHOLES = {
    "Add": "add nsw", "Sub": "sub nsw", "Mult": "mul nsw", "LShift": "shl", "RShift": "ashr", "BitXor": "xor",
    "Lt": "icmp slt", "LtE": "icmp sle", "Gt": "icmp sgt", "GtE": "icmp sge", "Eq": "icmp eq", "NotEq": "icmp ne",
}  # fmt: skip


class Value(NamedTuple):
    """A number. With a `shape` it is the address of a contiguous array, and with an empty one that of a number."""

    kind: str
    name: str
    shape: tuple[Value, ...] | None = None

    def __str__(self) -> str:
        return f"{self.kind}{'' if self.shape is None else '*'} {self.name}"


def number(value: float) -> Value:
    if isinstance(value, int):
        return Value(WHOLE, str(int(value)))
    return Value(REAL, "0x" + struct.pack(">d", value).hex())


def words(arguments: Sequence[Value]) -> str:
    """A list of arguments, in which each array is followed by its shape."""
    return ", ".join(str(word) for value in arguments for word in (value, *(value.shape or ())))


class Body:
    """The instructions of one function. Each variable lives in memory, until LLVM moves it to a register."""

    def __init__(self) -> None:
        self.reserved: list[str] = []
        self.lines: list[str] = []
        self._numbers = count()

    def fresh(self) -> str:
        return f"%v{next(self._numbers)}"

    def emit(self, kind: str, instruction: str, shape: tuple[Value, ...] | None = None) -> Value:
        name = self.fresh()
        self.lines.append(instruction if kind == "void" else f"{name} = {instruction}")
        return Value(kind, name, shape)

    def reserve(self, kind: str, size: int | None = None) -> Value:
        """A variable, or with a `size` an array that starts on a cache line."""
        self.reserved.append(f"{(name := self.fresh())} = alloca {kind}" + (f", i64 {size}, align 64" if size else ""))
        return Value(kind, name, (number(size),) if size else ())

    def load(self, place: Value) -> Value:
        value = self.emit(place.kind, f"load {place.kind}, {place}")
        return self.cast(value, WHOLE) if place.kind == "i32" else value

    def store(self, place: Value, value: Value) -> None:
        self.lines.append(f"store {self.cast(value, place.kind)}, {place}")

    def part(self, array: Value, indices: Sequence[Value]) -> Value:
        """An entry of the array, or with fewer indices than it has axes a smaller array."""
        if len(indices) > len(shape := array.shape or ()):
            raise TypeError("too many indices")
        offset = number(0)
        for axis, length in enumerate(shape):
            offset = self.operate("Mult", offset, length)
            if axis < len(indices):
                offset = self.operate("Add", offset, self.cast(indices[axis], WHOLE))
        return self.emit(array.kind, f"getelementptr inbounds {array.kind}, {array}, {offset}", shape[len(indices) :])

    def cast(self, value: Value, kind: str) -> Value:
        if value.kind == kind:
            return value
        if kind == TRUTH:
            return self.operate("NotEq", value, number(0))
        return self.emit(kind, f"{_CASTS[value.kind, kind]} {value} to {kind}")

    def operate(self, operator: str, a: Value, b: Value) -> Value:
        """`operator` is the name of a class in Python's `ast`."""
        kind = REAL if REAL in (a.kind, b.kind) or operator == "Div" else WHOLE
        instruction = (_ON_REALS if kind == REAL else _ON_WHOLES)[operator]
        result = TRUTH if "cmp" in instruction else kind
        return self.emit(result, f"{instruction} {self.cast(a, kind)}, {self.cast(b, kind).name}")

    def go_to(self, label: str, following: str | None = None) -> None:
        self.lines += [f"br label {label}", f"{(following or self.fresh())[1:]}:"]

    def go_unless(self, test: Value, label: str) -> None:
        following = self.fresh()
        self.lines += [f"br {self.cast(test, TRUTH)}, label {following}, label {label}", f"{following[1:]}:"]

    def place(self, label: str) -> None:
        self.go_to(label, label)
