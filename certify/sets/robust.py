"""Linear constraints on unknown coefficients that make a polynomial nonnegative on a whole set, by Farkas' lemma."""

from __future__ import annotations

from flint import fmpq

from certify.proving.local import Local, norm
from certify.solvers.linear import LinearProgram
from certify.solvers.sos import Unknown
from opacity_model.trusted.polynomials import Monomial, Poly

_ZERO, _ONE = fmpq(0), fmpq(1)


class RobustProgram(LinearProgram):
    """The keys of its `Unknown` polynomials are its columns."""

    def number(self, low: int | None = None) -> Unknown:
        return Unknown({self.column(low, None): Poly.const(1)})

    def _coefficients(self, p: Unknown, local: Local) -> dict[Monomial, dict[int | None, fmpq]]:
        table: dict[Monomial, dict[int | None, fmpq]] = {(): {}}
        for key, poly in p.parts.items():
            for m, c in local.convert(poly).terms.items():
                table.setdefault(m, {})[key] = c
        return table

    def _add(self, entries: dict[int | None, fmpq], equation: bool) -> None:
        side = -entries.get(None, _ZERO)
        self.row({j: c for j, c in entries.items() if j is not None}, side, side if equation else None)

    def zero(self, p: Unknown, local: Local) -> None:
        for entries in self._coefficients(p, local).values():
            self._add(entries, equation=True)

    def nonnegative(self, p: Unknown, local: Local) -> None:
        """p - sum of y_i g_i = r with y >= 0, and the constant of r covers the sizes of its other coefficients."""
        table = self._coefficients(p, local)
        size = max(
            (abs(c) for entries in table.values() for key, c in entries.items() if key is not None), default=_ONE
        )
        names = {name for m in table for name in m}
        for i, fact in local.facts.items():
            if fact.degree == 1 and not local.implied(i) and not names.isdisjoint(fact.variables):
                weight = self.column(None if local.equation(i) else 0, None)
                for m, c in fact.terms.items():
                    table.setdefault(m, {})[weight] = -c * size / norm(fact)
        for m, entries in table.items():
            if m and local.free.isdisjoint(m):
                for sign in (1, -1):
                    part = self.column(0, None)
                    entries[part], table[()][part] = size * sign, -size
            if m:
                self._add(entries, equation=True)
        self._add(table[()], equation=False)

    def minimise_exactly(self, objective: Unknown) -> list[fmpq] | None:
        costs = {j: -poly.constant for j, poly in objective.parts.items() if j is not None}
        return None if self.maximise(costs) is None else self.exact_point()


def value(p: Unknown, point: list[fmpq]) -> Poly:
    return Poly.sum(poly if key is None else poly * point[key] for key, poly in p.parts.items())


def compose(poly: Poly, values: dict[str, Unknown]) -> Unknown | None:
    """The polynomial with unknown polynomials put for some variables, or None if that is not affine in them."""
    parts: dict[int | None, list[Poly]] = {}
    for m, c in poly.terms.items():
        open_names = [name for name in m if name in values]
        if len(open_names) > 1:
            return None
        rest = Poly({tuple(name for name in m if name not in values): c})
        for key, part in values[open_names[0]].parts.items() if open_names else [(None, Poly.const(1))]:
            parts.setdefault(key, []).append(part * rest)
    return Unknown({key: Poly.sum(polys) for key, polys in parts.items()})
