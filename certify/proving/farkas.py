"""Linear programs over the facts: Farkas' lemma, and its extension to products of facts.

Each monomial is a column of its own. The multipliers of the rows are then the weights of an identity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

from flint import fmpq

from certify.checker.certificate import Proof, Squares, Term
from certify.polynomials.numeric import decimal, real
from certify.proving.local import Local, norm
from certify.solvers.linear import LinearProgram, Optimum
from certify.solvers.sos import monomial
from opacity_model.trusted.polynomials import Monomial, Poly

_ONE = fmpq(1)
_TANGENTS = (fmpq(-1, 2), fmpq(0), fmpq(1, 2))
_MAX_FACTORS = 36


@dataclass(frozen=True)
class _Origin:
    """Why a row holds: it is a product of facts, or the square of `root`."""

    facts: tuple[int, ...] = ()
    root: Poly | None = None


class Relaxation:
    """The facts of a `Local` as rows of a linear program, which may be shared with other relaxations."""

    def __init__(self, local: Local, program: LinearProgram | None = None) -> None:
        self.local, self.program = local, program or LinearProgram()
        self.columns: dict[Monomial, int] = {}
        self.origins: dict[int, _Origin] = {}

    def linear(self, poly: Poly) -> dict[int, fmpq]:
        """A polynomial in local coordinates as a row, without its constant."""
        return {self._column(m): c for m, c in poly.terms.items() if m}

    def _column(self, m: Monomial) -> int:
        if m not in self.columns:
            bounded = self.local.free.isdisjoint(m)
            self.columns[m] = self.program.column(*((-1, 1) if bounded else (None, None)))
            a, b = monomial(m[::2]), monomial(m[1::2])
            if len(m) > 1 and bounded:
                # These need no term in the proof, since the checker's bound on the box implies them.
                for p in (a + 1, -a + 1):
                    for q in (b + 1, -b + 1):
                        self.require(p * q, None)
            if a == b:
                for t in _TANGENTS:
                    self.require((a - t) * (a - t), _Origin(root=a - t))
        return self.columns[m]

    def require(self, poly: Poly, origin: _Origin | None, slack: int | None = None, equation: bool = False) -> int:
        row = self.linear(poly)
        if slack is not None:
            row[slack] = -norm(poly)
        index = self.program.row(row, -poly.constant, -poly.constant if equation else None)
        if origin is not None:
            self.origins[index] = origin
        return index

    def add_facts(self, slack: int | None = None, strict_only: bool = True, products: bool = False) -> None:
        """With `slack`, each inequality (or each strict one) must hold with that column's value to spare."""
        local = self.local
        for i, poly in local.facts.items():
            if local.implied(i) and not (local.strict(i) and slack is not None):
                continue
            if local.equation(i) and not strict_only:
                self.require(poly, _Origin((i,)), slack)
                self.require(-poly, _Origin((-i - 1,)), slack)
            else:
                spare = slack if local.strict(i) or not strict_only else None
                self.require(poly, _Origin((i,)), spare, local.equation(i))
        flat = [i for i, poly in local.facts.items() if poly.degree == 1]
        if products and len(flat) <= _MAX_FACTORS:
            for i, j in combinations_with_replacement(flat, 2):
                product = local.facts[i] * local.facts[j]
                spare = slack if local.strict(i) and local.strict(j) else None
                self.require(product, _Origin((i, j)), spare, local.equation(i) or local.equation(j))

    def proof(self, optimum: Optimum, objective: dict[int, fmpq], goal: list[Term]) -> Proof | None:
        """The optimum's multipliers as a proof: rounded if there is room for that, and else exact."""
        rough = {row: decimal(y, 12) for row, y in enumerate(optimum.multipliers.tolist()) if y}
        if not self.local.free and (proof := self.local.proof(goal + self._terms(rough))):
            return proof
        exact = self.program.exact_multipliers(objective)
        return None if exact is None else self.local.proof(goal + self._terms(exact))

    def _terms(self, multipliers: dict[int, fmpq]) -> list[Term]:
        terms = []
        for row, weight in multipliers.items():
            origin = self.origins.get(row)
            if origin is None or not weight or (weight < 0 and self.program.rows[row][1][1] is None):
                continue
            if origin.root is not None:
                square = Squares(tuple(origin.root.terms), (tuple(origin.root.terms.values()),), (weight,))
                terms.append(Term(square, ()))
            elif origin.facts[0] < 0:
                terms.append(Term(-weight, (-origin.facts[0] - 1,)))
            else:
                terms.append(Term(weight, origin.facts))
        return terms


def linear_upper_bounds(local: Local, polys: Sequence[Poly]) -> list[fmpq | None] | None:
    """Upper bounds that `refute` can prove, for polynomials in the model's variables. None if the facts conflict."""
    relaxation = Relaxation(local)
    relaxation.add_facts()
    program, scaled = relaxation.program, [local.convert(poly) for poly in polys]
    objectives = [relaxation.linear(poly) for poly in scaled]
    flat = all(len(m) == 1 for m in relaxation.columns)
    bounds: list[fmpq | None] = []
    for poly, objective in zip(scaled, objectives, strict=True):
        if (optimum := program.maximise(objective)) is None:
            if program.infeasible:
                return None
            bounds.append(None)
            continue
        value = real(poly.constant) + optimum.value
        spread = sum(abs(real(c)) * max(1.0, abs(optimum.point[j])) for j, c in objective.items())
        bound = poly.constant + decimal(optimum.value + (1e-8 if flat else 1e-7) * spread, 12)
        # A bound that looks like a short number may be one, and a tight proof would need it exactly.
        if flat and min(abs(real(decimal(value, 7)) - value), abs(value)) <= 1e-12 * spread + 1e-15 * abs(value):
            vertex = program.exact_point()
            if vertex is not None:
                bound = min(bound, poly.constant + sum(c * vertex[j] for j, c in objective.items()))
        bounds.append(bound)
    return bounds


class SharedRelaxation:
    """One linear program over an obligation's premises, solved again for each of its goals."""

    def __init__(self, local: Local, goals: Sequence[Poly]) -> None:
        self._relaxation = relaxation = Relaxation(local)
        relaxation.add_facts()
        self._objectives = {id(goal): relaxation.linear(local.convert(goal)) for goal in goals}

    def refute(self, goal: int) -> Proof | None:
        """Refute the fact numbered `goal`, whose polynomial was among the goals."""
        relaxation = self._relaxation
        objective = self._objectives[id(relaxation.local.know.atom(goal).poly)]
        optimum = relaxation.program.maximise(objective)
        return None if optimum is None else relaxation.proof(optimum, objective, [Term(_ONE, (goal,))])


def refute(local: Local, products: bool = False) -> Proof | None:
    """A proof that the facts contradict each other."""
    for strict_only in (True, False):
        relaxation = Relaxation(local)
        program = relaxation.program
        slack = program.column(None, 1)
        relaxation.add_facts(slack, strict_only, products)
        optimum = program.maximise({slack: _ONE})
        if optimum is None:
            continue
        if optimum.value > 1e-8:
            return None
        if proof := relaxation.proof(optimum, {slack: _ONE}, []):
            return proof
    return None
