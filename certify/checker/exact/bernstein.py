"""An exact upper bound of a polynomial on a box."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from math import comb

from flint import fmpq

from opacity_model.trusted.metering import spend
from opacity_model.trusted.polynomials import Monomial, Poly

Span = tuple[fmpq | None, fmpq | None]
"""A closed range. None stands for no bound."""
Box = Callable[[str], Span]
Terms = dict[Monomial, fmpq]

_WORK = 8_000  # Terms to spend on Bernstein coefficients before the coarser bound takes over.
_ZERO = fmpq(0)


def supremum(terms: Terms, box: Box, work: int = _WORK) -> fmpq | None:
    """A number that the polynomial never exceeds on the box, or None. Exact if no variable is squared."""
    total = terms.get((), _ZERO)
    for group in _groups(terms):
        if len(group) == 1 and len(monomial := next(iter(group))) == 1:
            end = box(monomial[0])[group[monomial] > _ZERO]
            part = None if end is None else group[monomial] * end
        else:
            part = _coupled(group, box, work)
        if part is None:
            return None
        total += part
        spend(2, [total])
    return total


def _groups(terms: Terms) -> list[Terms]:
    """The non-constant terms, in groups that share no variable."""
    leader: dict[str, str] = {}

    def find(name: str) -> str:
        while name in leader:
            leader[name] = leader.get(leader[name], leader[name])  # Halving the path keeps every path short.
            name = leader[name]
        return name

    for monomial in terms:
        for name in monomial[1:]:
            if (a := find(name)) != (b := find(monomial[0])):
                leader[a] = b
    groups: dict[str, Terms] = {}
    for monomial, c in terms.items():
        if monomial and c:
            groups.setdefault(find(monomial[0]), {})[monomial] = c
    return list(groups.values())


def _coupled(terms: Terms, box: Box, work: int) -> fmpq | None:
    """As a polynomial in one variable, p is a convex combination of its Bernstein coefficients: bound each."""
    counts = Counter(name for monomial in terms for name in monomial)
    spend(counts.total())
    spans = {name: box(name) for name in counts}
    bounded = [name for name, (low, high) in spans.items() if low is not None and high is not None]
    if not bounded:
        return None
    name = max(bounded, key=lambda name: (spans[name][0] == spans[name][1], counts[name], name))
    low, high = spans[name]
    degree = max(monomial.count(name) for monomial in terms)
    branches = 1 if low == high else degree + 1
    if branches * len(terms) * degree > work:
        return _centred(terms, spans) if len(bounded) == len(spans) else None
    spend(branches * (degree * degree + len(terms)), [low, high], power=degree)
    spend(branches * len(terms), terms.values())
    split = [(tuple(v for v in monomial if v != name), monomial.count(name), c) for monomial, c in terms.items()]
    bounds = []
    for j in range(branches):
        powers = _blossom(low, high, degree, j)
        rest: Terms = {}
        for monomial, exponent, c in split:
            rest[monomial] = rest.get(monomial, _ZERO) + c * powers[exponent]
        if (bound := supremum(rest, box, work // branches)) is None:
            return None
        bounds.append(bound)
    return max(bounds)


def _blossom(low: fmpq, high: fmpq, degree: int, j: int) -> list[fmpq]:
    """The j-th Bernstein coefficient on [low, high] of each of 1, v, ..., v^degree."""
    if degree == 1:
        return [fmpq(1), high if j else low]
    sums = [fmpq(1)]
    for end in [high] * j + [low] * (degree - j):
        sums = [a + end * b for a, b in zip([*sums, _ZERO], [_ZERO, *sums], strict=True)]
    return [total / comb(degree, k) for k, total in enumerate(sums)]


def _centred(terms: Terms, spans: dict[str, Span]) -> fmpq:
    """Scale the box to [-1, 1], and add up the sizes of the coefficients."""
    scaling = {
        name: Poly({(): (low + high) / 2, (name,): (high - low) / 2})
        for name, (low, high) in spans.items()
        if low is not None and high is not None and (low, high) != (-1, 1)
    }
    scaled = Poly(terms).substitute(scaling)
    return scaled.constant + sum((abs(c) for monomial, c in scaled.terms.items() if monomial), _ZERO)
