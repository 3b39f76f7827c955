"""Sparse polynomials with exact coefficients, in variables known by name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from flint import fmpq

from opacity_model.trusted.metering import TooLarge, spend

Monomial = tuple[str, ...]
"""Variable names in sorted order, each as often as its exponent. `()` is 1."""

MAX_PRODUCT_TERMS = 4_000_000
MAX_DEGREE = 2_000
_ZERO = fmpq(0)


class Poly:
    """A polynomial. Treat it as immutable; `terms` never holds a zero."""

    __slots__ = ("terms",)

    def __init__(self, terms: Mapping[Monomial, fmpq]) -> None:
        self.terms: dict[Monomial, fmpq] = {monomial: c for monomial, c in terms.items() if c}
        spend(len(terms), terms.values())

    @staticmethod
    def const(value: fmpq | int) -> Poly:
        return Poly({(): fmpq(value)})

    @staticmethod
    def var(name: str) -> Poly:
        return Poly({(name,): fmpq(1)})

    @staticmethod
    def sum(parts: Iterable[Poly]) -> Poly:
        total: dict[Monomial, fmpq] = {}
        for part in parts:
            for monomial, c in part.terms.items():
                total[monomial] = total[monomial] + c if monomial in total else c
        return Poly(total)

    @property
    def constant(self) -> fmpq:
        """The term without variables."""
        return self.terms.get((), _ZERO)

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @property
    def variables(self) -> set[str]:
        spend(len(self.terms))
        return {name for monomial in self.terms for name in monomial}

    def __add__(self, other: Poly | fmpq | int) -> Poly:
        if isinstance(other, Poly):
            return Poly.sum((self, other))
        return Poly(self.terms | {(): self.constant + other})

    def __neg__(self) -> Poly:
        return Poly({monomial: -c for monomial, c in self.terms.items()})

    def __sub__(self, other: Poly | fmpq | int) -> Poly:
        return self + -other

    def __mul__(self, other: Poly | fmpq | int) -> Poly:
        if not isinstance(other, Poly):
            if other == 1:
                return self
            spend(len(self.terms), [other] if isinstance(other, fmpq) else [])
            return Poly({monomial: c * other for monomial, c in self.terms.items()})
        count, degree = len(self.terms) * len(other.terms), self.degree + other.degree
        if count > MAX_PRODUCT_TERMS or degree > MAX_DEGREE:
            raise TooLarge(f"a product passes {MAX_PRODUCT_TERMS:,} terms or degree {MAX_DEGREE:,}")
        spend(count, self.terms.values(), other.terms.values(), degree=degree)
        total: dict[Monomial, fmpq] = {}
        for a, c in self.terms.items():
            for b, d in other.terms.items():
                monomial = tuple(sorted(a + b)) if a and b else a or b
                total[monomial] = total[monomial] + c * d if monomial in total else c * d
        return Poly(total)

    def __pow__(self, exponent: int) -> Poly:
        result = Poly.const(1)
        for _ in range(exponent):
            result = result * self
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Poly) and self.terms == other.terms

    def __hash__(self) -> int:
        # Hashing a rational is slow, and its numerator tells nearly all polynomials apart.
        return hash(frozenset((monomial, int(c.p)) for monomial, c in self.terms.items()))

    def __repr__(self) -> str:
        return " + ".join("*".join((str(c), *monomial)) for monomial, c in sorted(self.terms.items())) or "0"

    def substitute(self, values: Mapping[str, Poly]) -> Poly:
        """Replace all the given variables at once."""
        products: dict[Monomial, Poly] = {(): _ONE}
        total: dict[Monomial, fmpq] = {}
        for monomial, c in self.terms.items():
            replaced = tuple([name for name in monomial if name in values])
            kept = () if len(replaced) == len(monomial) else tuple([name for name in monomial if name not in values])
            if replaced not in products:
                spend(len(replaced), degree=len(replaced))
                for size in range(1, len(replaced) + 1):
                    if replaced[:size] not in products:
                        value = values[replaced[size - 1]]
                        products[replaced[:size]] = products[replaced[: size - 1]] * value if size > 1 else value
            product = products[replaced].terms
            spend(len(product) + 1, [c], product.values(), degree=len(monomial))
            for part, d in product.items():
                merged = tuple(sorted(kept + part)) if kept and part else kept or part
                total[merged] = total[merged] + c * d if merged in total else c * d
        return Poly(total)


_ONE = Poly.const(1)
