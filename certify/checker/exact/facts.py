"""The facts known at a node of a proof, and the ones that the checker establishes about calls of functions."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from flint import fmpq

from certify.checker.certificate import Enclose
from certify.checker.exact.bernstein import Span
from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Formula, Lifting, Rejected, direction
from certify.checker.exact.functions import STEP, image, slopes
from opacity_model.functions import PRIMITIVES
from opacity_model.trusted.intervals import Interval, Undefined, hull, widen
from opacity_model.trusted.metering import spend
from opacity_model.trusted.polynomials import Poly

_BITS = 64
# The value and the slope of the functions for which they are bounded on the whole line.
_EVERYWHERE = {
    "value": {STEP: (0, 1)} | {
        name: (math.floor(known.least), math.ceil(known.greatest))
        for name, known in PRIMITIVES.items() if known.least is not None and known.greatest is not None
    },
    "slope": {"ramp": (0, 1)} | {name: known.slopes for name, known in PRIMITIVES.items() if known.slopes},
}  # fmt: skip


class Facts:
    """A numbered list of atoms and disjunctions, with the range that they give each direction."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifting = lifting
        self.known: list[Atom | AnyOf] = []
        self.ranges: dict[str, Span] = {}
        self._earlier: list[tuple[str, Span]] = []

    def add(self, formula: Formula) -> None:
        if isinstance(formula, AllOf):
            for part in formula.parts:
                self.add(part)
            return
        if not isinstance(formula, Atom):
            spend(2)
        else:
            spend(2, (formula.poly.constant,))
            key, low, high = formula.limits
            self._earlier.append((key, old := self.box(key)))
            self.ranges[key] = (
                old[0] if low is None or (old[0] is not None and old[0] > low) else low,
                old[1] if high is None or (old[1] is not None and old[1] < high) else high,
            )
        self.known.append(formula)

    def forget(self, count: int) -> None:
        """Keep only the first `count` facts."""
        while len(self.known) > count:
            if isinstance(self.known.pop(), Atom):
                key, old = self._earlier.pop()
                self.ranges[key] = old

    @contextmanager
    def assuming(self, *formulas: Formula) -> Iterator[None]:
        """Know the formulas, and whatever is derived from them, for the length of a block."""
        count = len(self.known)
        try:
            for formula in formulas:
                self.add(formula)
            yield
        finally:
            self.forget(count)

    def atom(self, index: int) -> Atom:
        if not 0 <= index < len(self.known) or not isinstance(fact := self.known[index], Atom):
            raise Rejected(f"fact {index} is not an inequality or an equation")
        return fact

    def plain(self, poly: Poly) -> Poly:
        """A polynomial from the certificate, which must not use a name that a rule may yet make up."""
        for name in poly.variables:
            slope = re.fullmatch("slope#([0-9]{1,9})", name)
            taken = name in self.lifting.calls or (slope is not None and int(slope[1]) < len(self.known))
            if not taken and not name.removesuffix("'").isidentifier():
                raise Rejected(f"a proof uses the reserved name {name!r}")
        return poly

    def box(self, name: str) -> Span:
        return self.ranges.get(name, (None, None))

    def span(self, poly: Poly) -> Span:
        """The range of a polynomial, as far as single facts state it."""
        key, scale = direction(poly)
        if not key:
            return poly.constant, poly.constant
        low, high = (None if end is None else scale * end + poly.constant for end in self.box(key))
        return (low, high) if scale > 0 else (high, low)

    def enclose(self, request: Enclose) -> None:
        """Add what is true of w = function(a)."""
        if request.call not in self.lifting.calls:
            raise Rejected(f"no call is named {request.call}")
        call = self.lifting.calls[request.call]
        w, a = Poly.var(request.call), call.argument
        if request.kind == "definition":
            self.add(_definition(call.function, w, a))
        elif request.kind == "value":
            self._confine(w, "value", call.function, [a])
        elif request.kind == "level" and call.function == "floor" and (level := request.anchor) is not None:
            if level.variables or level.constant.q != 1:
                raise Rejected("a level must be a whole number")
            above, below = (Atom(a - level), Atom(w - level)), (Atom(level - a, ">"), Atom(level - w - 1))
            self.add(AnyOf((AllOf(above), AllOf(below))))
        elif request.kind == "slope" and request.anchor is not None:
            # The mean value theorem. The name is new, since a fact only mentions slopes up to its own number.
            # A call outlives the facts, so one whose argument held a slope could bring that name in too early.
            if any(name.startswith("slope#") for name in request.anchor.variables):
                raise Rejected("an anchor may not depend on a slope")
            slope = Poly.var(f"slope#{len(self.known)}")
            self._confine(slope, "slope", call.function, [a, self.plain(request.anchor)])
            self.add(Atom(w - self.lifting.call(call.function, request.anchor) - slope * (a - request.anchor), "=="))
        else:
            raise Rejected(f"no enclosure of the kind {request.kind}")

    def _confine(self, variable: Poly, kind: str, function: str, arguments: list[Poly]) -> None:
        spans = [self.span(argument) for argument in arguments]
        finite = [Interval(*sorted((low, high))) for low, high in spans if low is not None and high is not None]
        if len(finite) == len(spans):
            try:
                low, high = widen((image if kind == "value" else slopes)(function, hull(*finite)), _BITS)
            except Undefined as error:
                raise Rejected(f"cannot enclose the {kind} of {function}: {error}") from None
        elif function in _EVERYWHERE[kind]:
            low, high = map(fmpq, _EVERYWHERE[kind][function])
        else:
            raise Rejected(f"the argument of {function} has no known bounds")
        self.add(AllOf((Atom(variable - low), Atom(-variable + high))))


def _definition(function: str, w: Poly, a: Poly) -> Formula:
    if function == "ramp":
        cases = AnyOf((AllOf((Atom(a), Atom(w - a, "=="))), AllOf((Atom(-a), Atom(w, "==")))))
        return AllOf((Atom(w), Atom(w - a), cases))
    if function == STEP:
        cases = AnyOf((AllOf((Atom(a), Atom(w - 1, "=="))), AllOf((Atom(-a, ">"), Atom(w, "==")))))
        return AllOf((Atom(w), Atom(-w + 1), cases))
    if function == "floor":
        return AllOf((Atom(a - w), Atom(w + 1 - a, ">")))
    if function == "sqrt":
        return AnyOf((Atom(-a, ">"), AllOf((Atom(w), Atom(w * w - a, "==")))))
    if function == "recip":
        return AnyOf((Atom(a, "=="), Atom(w * a - 1, "==")))
    raise Rejected(f"{function} has no polynomial definition")
