"""Further symbols for what first-order forms leave out, and the facts that bind them.

One kind stands for the product of two variables' symbols, and the other for the remainder of one curved operation.
Either cancels wherever it is used twice. The facts make a product exact where a factor is at an end of its range.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from certify.checker.cells.argument import Symbols
from certify.checker.cells.pieces import ENTRIES_PER_UNIT, exactly, extents, joined
from certify.checker.exact.formulas import Rejected
from opacity_model.trusted import affine
from opacity_model.trusted.affine import ROUNDING, TINY, Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import spend

MAX_SYMBOLS = 400
_WITH_FACTS = ("mul", "max", "exp", "log", "sqrt", "recip")


class Remainders:
    """The symbols are those of the variables, then those of the pairs, then those of the operations."""

    def __init__(self, low: Array, high: Array, symbols: Symbols) -> None:
        pairs, count = symbols.pairs, len(low) + len(symbols.pairs) + len(symbols.operations)
        if count > MAX_SYMBOLS or len(set(pairs)) < len(pairs) or not all(0 <= i < j < len(low) for i, j in pairs):
            raise Rejected(
                f"its pairs must be of two variables in order and differ, with {MAX_SYMBOLS} symbols at most"
            )
        spend(count * low.size // ENTRIES_PER_UNIT)
        box = affine.boxes(low, high)
        self.variables = Affine(
            box.centre, np.concatenate([box.terms, np.zeros((count - len(low), *low.shape))]), box.rest
        )
        self._like, self._pairs = self.variables[0], np.array(pairs, int).reshape(-1, 2).T
        self._free = {number: len(low) + len(pairs) + k for k, number in enumerate(symbols.operations)}
        self._named: dict[str, list[tuple[Affine, ...]]] = {op: [] for op in _WITH_FACTS}
        self.constants: dict[tuple[int, int], Affine] = {}
        """One form for each number, by numerator and denominator. Switches with one test are known by that."""
        self.curved = 0
        """How many curved operations have been met."""

    def product(self, a: Affine, b: Affine) -> Affine:
        """Of the products of their symbols, a square lies in [0, 1], a pair has its symbol, and the rest is lost."""
        if not self._pairs.size or len(a.terms) != len(b.terms) or len(a.terms) == 1:
            return a * b
        (i, j), squares = self._pairs, a.terms * b.terms
        crossed = np.stack([a.terms[i] * b.terms[j], a.terms[j] * b.terms[i]])
        terms, first = a.centre * b.terms + b.centre * a.terms, len(self.variables.centre)
        terms[first : first + len(i)] += crossed.sum(axis=0)
        rest = np.abs(a.centre) * b.rest + np.abs(b.centre) * a.rest + a.radius * b.radius
        rest = rest - np.abs(squares).sum(axis=0) / 2 - np.abs(crossed).sum(axis=(0, 1))
        centre = a.centre * b.centre + squares.sum(axis=0) / 2
        return Affine(centre, terms, rest + (2 * ROUNDING * a.size * b.size + TINY))

    def named(self, op: str, value: Affine, *args: Affine) -> Affine:
        """The value of the next curved operation, with a symbol for its remainder if the certificate gives it one."""
        symbol, self.curved = self._free.get(self.curved), self.curved + 1
        if symbol is None:
            return value
        terms = np.broadcast_to(value.terms, self._like.terms.shape).copy()
        terms[symbol] += value.rest  # No form has used this symbol yet, so the sum is exact.
        value = Affine(np.broadcast_to(value.centre, terms.shape[1:]), terms, np.zeros(terms.shape[1:]))
        if op in self._named:
            self._named[op].append((value, *args))
        return value

    def facts(self, known: Affine) -> Iterator[Affine]:
        """Vectors of forms that are at least 0, given that those in `known` are."""
        count, pieces = self.variables.centre.shape
        unit = np.broadcast_to(np.eye(len(self._like.terms), count)[:, :, None], self.variables.terms.shape)
        faces = extents(Affine(np.zeros((count, pieces)), unit, np.zeros((count, pieces))))
        faces = Affine(faces.centre + 1, faces.terms, faces.rest)  # 1 plus and minus each variable's symbol.
        known = joined([faces, known])
        for j in np.unique(self._pairs[1]).tolist():
            spend(known.terms.size // 2)
            yield from (self.product(faces[side : side + 1], known) for side in (j, j + count))
        for op, named in self._named.items():
            if not named:
                continue
            spend(len(named) * self._like.terms.size)
            value, *args = (affine.stack(forms, self._like) for forms in zip(*named, strict=True))
            if op == "max":
                yield from (value - arg for arg in args)
            else:
                yield from _corners(value, *args) if op == "mul" else _tangents(op, value, *args)


def _corners(product: Affine, first: Affine, second: Affine) -> Iterator[Affine]:
    """McCormick's inequalities: (first - p)(second - q) keeps one sign, for each corner (p, q) of their ranges."""
    for p, first_sign in ((first.low, 1), (first.high, -1)):
        for q, second_sign in ((second.low, 1), (second.high, -1)):
            shifted = product - second.scaled(p) - (first - exactly(p, first)).scaled(q)
            yield shifted if first_sign == second_sign else -shifted


def _tangents(name: str, value: Affine, argument: Affine) -> Iterator[Affine]:
    """A convex function is above its tangents at the ends of a range on which it is defined, a concave one below."""
    defined = np.isfinite(value.size) & ((argument.low > 0) | (name in ("exp", "recip")))
    convex = np.sign(argument.centre) if name == "recip" else 1.0 if name == "exp" else -1.0
    for end in (argument.low, argument.high):
        point = exactly(np.where(defined, end, np.nan), argument)
        height = affine.apply(name, point)
        if name in ("log", "sqrt"):
            slope = affine.apply("recip", point if name == "log" else height + height)
        else:
            slope = height if name == "exp" else -(height * height)
        yield (value - height - slope * (argument - point)).scaled(convex)
