"""Refutes facts with sums of squares, and rounds the result to an exact identity.

goal + sum of s_i g_i + sum of q_j h_j + s_0 = -margin
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from flint import fmpq

from certify.checker.certificate import Identity, Proof, Term
from certify.checker.exact.rules import combination
from certify.polynomials.numeric import decimal, real
from certify.proving.local import Local, norm
from certify.solvers import rounding
from certify.solvers.sos import Decomposition, Program, Solution, Unknown, half_basis, monomial, times
from opacity_model.trusted.polynomials import Poly

_ONE = Poly.const(1)
_EXACT_BASIS = 36  # Factoring a larger Gram matrix exactly would take minutes.


@dataclass(frozen=True)
class Constraint:
    """A product of facts in local coordinates, multiplied by `scale` to bring it near size 1."""

    poly: Poly
    facts: tuple[int, ...]
    scale: fmpq


def constraints(local: Local, names: set[str], skip: int | None = None) -> tuple[list[Constraint], list[Constraint]]:
    """The inequalities and equations on the named coordinates. A box comes by its sides, and as their product."""
    inequalities, equations, sides = [], [], {}
    for i, poly in local.facts.items():
        if i == skip or not poly.variables or not poly.variables <= names:
            continue
        made = Constraint(poly * (1 / norm(poly)), (i,), 1 / norm(poly))
        if local.equation(i):
            equations.append(made)
            continue
        if not local.implied(i):
            inequalities.append(made)
        elif (
            len(poly.terms) == 2 and poly.degree == 1 and poly.constant == abs(sum(poly.terms.values()) - poly.constant)
        ):
            sides[(min(poly.variables), sum(poly.terms.values()) > 0)] = made
    for (name, lower), side in sides.items():
        inequalities.append(side)
        if lower and (other := sides.get((name, False))):
            inequalities.append(Constraint(side.poly * other.poly, side.facts + other.facts, side.scale * other.scale))
    return inequalities, equations


def scopes(local: Local, target: set[str]) -> list[set[str]]:
    """Ever larger sets of coordinates: the target's with one curved fact's, with all such, and with all facts'."""
    curved = [poly.variables for poly in local.facts.values() if poly.degree > 1 and poly.variables & target]
    wider = target.union(*curved)
    narrow = min((names for names in curved if target <= names), key=len, default=wider)
    return [narrow, wider, wider.union(*(poly.variables for poly in local.facts.values()))]


def refute(local: Local, goal: int | None, extra: int = 0) -> Proof | None:
    target = Poly({}) if goal is None else local.facts.get(goal) or local.convert(local.know.atom(goal).poly)
    options = [scope for scope in scopes(local, target.variables) if scope]
    for k, scope in enumerate(options):
        if k and (scope == options[k - 1] or (k == 2 and len(scope) > 8)):
            continue
        inequalities, equations = constraints(local, scope, goal)
        polys = [c.poly for c in inequalities], [c.poly for c in equations]
        program, free = Program(), local.free & scope
        margin, cushion = program.number(), _ONE
        if free:
            # Without a box, the Gram matrix is factored exactly, so it needs a margin in every direction.
            basis = half_basis(set(target.terms) | {()}, polys[0] + polys[1], extra)
            if len(basis) > _EXACT_BASIS:
                continue
            cushion = Poly.sum(monomial(times(m, m)) for m in basis)
        program.nonnegative(-margin + _ONE)
        parts = program.nonnegative(-(margin * cushion) - target * (1 / norm(target)), *polys, extra=extra)
        solution = program.minimise(-margin, accuracy=1e-5)
        if solution is None or solution.number(margin) <= 0:
            continue
        terms = [] if goal is None else [Term(1 / norm(target), (goal,))]
        terms += _multipliers(solution, parts, inequalities, equations)
        gram = solution.grams[parts.rest.index]
        if free:
            for k, m in enumerate(parts.rest.basis):
                gram[k, k] += solution.number(margin) * (1 if m else 0.5)
            total = combination(local.know, Identity(tuple(terms), local.where))[0]
            rest = rounding.projected(parts.rest.basis, gram, -total, free)
        else:
            rest = rounding.rounded(parts.rest.basis, gram)
        if proof := local.proof(terms if rest is None else [*terms, Term(rest, ())]):
            return proof
    return None


def _multipliers(
    solution: Solution, parts: Decomposition, inequalities: list[Constraint], equations: list[Constraint]
) -> list[Term]:
    terms = []
    for gram, constraint in zip(parts.squares, inequalities, strict=True):
        squares = None if gram is None else rounding.rounded(gram.basis, solution.grams[gram.index])
        if squares is not None:
            weights = tuple(weight * constraint.scale for weight in squares.weights)
            terms.append(Term(replace(squares, weights=weights), constraint.facts))
    for multiple, constraint in zip(parts.multiples, equations, strict=True):
        poly = Poly({m: rounding.dyadic(c) for m, c in solution.terms(multiple).items()})
        terms.append(Term(poly * constraint.scale, constraint.facts))
    return terms


def upper_bound(local: Local, poly: Poly, slack: float = 1e-4) -> fmpq | None:
    """An upper bound that `refute` should be able to prove, for a polynomial in the model's variables."""
    target = local.convert(poly)
    scale = norm(target)
    narrow, _, everything = scopes(local, target.variables)
    inequalities, equations = constraints(local, everything if len(everything) <= 3 else narrow)
    program = Program()
    bound = program.number()
    varying = (target - target.constant) * (1 / scale)
    program.nonnegative(bound - varying, [c.poly for c in inequalities], [c.poly for c in equations])
    if (solution := program.minimise(bound)) is None:
        return None
    value = solution.number(bound)
    return target.constant + decimal((value + slack * max(1e-2, abs(value))) * real(scale), 8)


def require(program: Program, local: Local, p: Unknown, everything: bool = False) -> None:
    """Ask that p, in local coordinates, is at least 0 where the facts on its coordinates (or all facts) hold."""
    scope = scopes(local, {name for m in p.support for name in m})[1 + everything]
    inequalities, equations = constraints(local, scope)
    program.nonnegative(p, [c.poly for c in inequalities], [c.poly for c in equations])
